"""Defines a task: a job together with its settings and a source of its samples.

A task can be pickled, so an `Executor` can run it in another process or on another computer.
"""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from functools import cache, cached_property, lru_cache
from pathlib import Path
from typing import Any

from labrtn.core.records import ResultLine, TraceEntry
from labrtn.errors import DamagedRunError
from labrtn.pipeline.trace.analyzer import SampleSource, TraceAnalyzer
from labrtn.pipeline.trace.jobs import Job
from labrtn.pipeline.trace.settings import Settings
from labrtn.store.arrays import StoredSamples
from labrtn.store.layout import Group
from labrtn.store.lines import to_strict_json
from labrtn.store.reader import SampleReader
from labrtn.store.results import Key, key_of


@dataclass(frozen=True)
class OnDiskSamples:
    """The samples of a run's folder. Only the path is pickled, so each local worker reads for itself."""

    run: Path
    groups: tuple[tuple[str, Group], ...]

    def read(self, entry: TraceEntry) -> StoredSamples:
        return self._reader.read(entry)

    @cached_property
    def _reader(self) -> SampleReader:
        return SampleReader(self.run, dict(self.groups))

    def __reduce__(self) -> tuple[Any, ...]:
        return _cached_samples, (self.run, self.groups)


@lru_cache(maxsize=1)
def _cached_samples(run: Path, groups: tuple[tuple[str, Group], ...]) -> OnDiskSamples:
    """Unpickle `OnDiskSamples`, so that a worker opens a run's arrays once and not for every task."""
    return OnDiskSamples(run, groups)


@dataclass(frozen=True)
class InMemorySamples:
    """Samples that are pickled with their task. A damaged trace is held as the error that it raised."""

    samples: dict[Key, StoredSamples | DamagedRunError]

    @classmethod
    def read_from(cls, source: SampleSource, entries: Iterable[TraceEntry]) -> "InMemorySamples":
        """Read the samples of these entries into memory."""
        held = cls({})
        for entry in entries:
            try:
                held.samples[key_of(entry)] = source.read(entry)
            except DamagedRunError as error:
                held.samples[key_of(entry)] = error
        return held

    def read(self, entry: TraceEntry) -> StoredSamples:
        held = self.samples[key_of(entry)]
        if isinstance(held, DamagedRunError):
            raise held
        return held


@dataclass(frozen=True)
class Task:
    """The analysis of one trace or sweep."""

    job: Job
    samples: SampleSource
    settings: Settings

    @property
    def n_samples(self) -> int:
        return int(self.job.trace["n_valid"])

    def with_samples(self) -> "Task":
        """Return the task with its samples in memory, for a worker that cannot see the run's folder."""
        entries = filter(None, (self.job.trace, self.job.curve))
        return Task(self.job, InMemorySamples.read_from(self.samples, entries), self.settings)

    def run(self) -> ResultLine:
        """Analyze the trace, and return its result line as it will read back from a result set."""
        line: ResultLine = to_strict_json(
            TraceAnalyzer(self.samples, **asdict(self.settings)).analyze(self.job)
        )
        return line


@cache
def blas_threads() -> Any:
    """Return the controller with which the number of BLAS threads is limited to one.

    The number of threads changes the order of a sum, and so its last digits. With one thread everywhere, the
    results do not depend on where a task runs.
    """
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
