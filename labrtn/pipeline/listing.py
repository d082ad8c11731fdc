"""The results of files or of a run, trace by trace, in one form."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from labrtn.pipeline.importing.importer import Imported
from labrtn.pipeline.result_sets.writer import stored_traces
from labrtn.pipeline.trace.jobs import Job
from labrtn.pipeline.trace.settings import Settings
from labrtn.pipeline.workers.executor import Executor
from labrtn.pipeline.workers.tasks import InMemorySamples, Task
from labrtn.store.journal import trace_name
from labrtn.store.lines import Entry
from labrtn.store.results import ResultReader, key_of

_OF_THE_ENTRY = ("source", "chosen", "label", "device", "cycle", "dt", "vg", "vd", "stress_time")
_INTERNAL = ("event", "row", "device", "flags", "crc", "curve")


def analyze_files(items: Iterable[Imported], settings: Settings, executor: Executor) -> Iterator[Entry]:
    """With the same jobs as if the files had been collected into a run first."""
    tasks = (file_task(item, settings) for item in items)
    return (record(done.job.trace, line) for done, line in executor.results(tasks))


def file_task(item: Imported, settings: Settings) -> Task:
    samples = InMemorySamples({key_of(part.entry): part.samples for part in (item, item.curve) if part})
    return Task(Job(item.entry, item.curve.entry if item.curve else None), samples, settings)


def list_run(run: Path, file: Path, selected: Callable[[Entry], bool]) -> Iterator[Entry]:
    results = ResultReader(run, file).caught_up()
    for entry in filter(selected, stored_traces(run)):
        if line := results.get(key_of(entry)):
            yield record(entry, line)


def record(entry: Entry, line: Entry) -> Entry:
    about = {name: entry[name] for name in _OF_THE_ENTRY if entry.get(name) is not None}
    found = {name: value for name, value in line.items() if name not in _INTERNAL}
    for name in {"traps", "emissions"} & set(found):
        found[name] = [{key: number(value) for key, value in item.items()} for item in found[name]]
    return {"name": trace_name(entry), **about, **found} | {
        name: number(found[name]) for name in ("noise", "detection_limit") if name in found
    }


def number(stored: Any) -> Any:
    """A result line holds NaN as null, and an infinity as text."""
    return float("nan" if stored is None else stored) if stored is None or isinstance(stored, str) else stored
