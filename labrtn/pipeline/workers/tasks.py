"""A job with all that it takes to do it in another process, or on another computer."""

import os
import pickle
import sys
from collections.abc import Iterable
from contextlib import suppress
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

_READY = "ready"


@dataclass(frozen=True)
class OnDiskSamples:
    """Travels as a path, so that each local worker reads its own samples."""

    run: Path
    groups: tuple[tuple[str, Group], ...]

    def read(self, entry: TraceEntry) -> StoredSamples:
        return self._reader.read(entry)

    @cached_property
    def _reader(self) -> SampleReader:
        return SampleReader(self.run, dict(self.groups))

    def __reduce__(self) -> tuple[Any, ...]:
        return _opened_once, (self.run, self.groups)


@lru_cache(maxsize=1)
def _opened_once(run: Path, groups: tuple[tuple[str, Group], ...]) -> OnDiskSamples:
    return OnDiskSamples(run, groups)


@dataclass(frozen=True)
class InMemorySamples:
    """Samples that travel with their task, or the reason why they could not be read."""

    samples: dict[Key, StoredSamples | DamagedRunError]

    @classmethod
    def taken(cls, source: SampleSource, entries: Iterable[TraceEntry]) -> "InMemorySamples":
        taken = cls({})
        for entry in entries:
            try:
                taken.samples[key_of(entry)] = source.read(entry)
            except DamagedRunError as error:
                taken.samples[key_of(entry)] = error
        return taken

    def read(self, entry: TraceEntry) -> StoredSamples:
        found = self.samples[key_of(entry)]
        if isinstance(found, DamagedRunError):
            raise found
        return found


@dataclass(frozen=True)
class Task:
    job: Job
    samples: SampleSource
    settings: Settings

    @property
    def size(self) -> int:
        return int(self.job.trace["n_valid"])

    def packed(self) -> "Task":
        """For a worker that cannot see the run's folder."""
        entries = filter(None, (self.job.trace, self.job.curve))
        return Task(self.job, InMemorySamples.taken(self.samples, entries), self.settings)

    def perform(self) -> ResultLine:
        """The result line, as it will read back."""
        line: ResultLine = to_strict_json(
            TraceAnalyzer(self.samples, **asdict(self.settings)).analyze(self.job)
        )
        return line


@cache
def blas() -> Any:
    """The number of threads sets the order of a sum, and so its last digits. All workers use one."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def serve() -> None:
    """A local worker's life. It ends when its input closes, however its parent ended."""
    with suppress(EOFError, OSError, pickle.UnpicklingError), os.fdopen(os.dup(1), "wb") as replies:
        os.dup2(2, 1)  # a library's stray print must not land among the replies
        reply: object = _READY
        while True:
            pickle.dump(reply, replies)
            replies.flush()
            reply = pickle.load(sys.stdin.buffer).perform()
