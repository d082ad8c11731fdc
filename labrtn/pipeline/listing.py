"""Lists results trace by trace for `labrtn analyze`, in the same form for files and for stored runs.

Each item is what `labrtn analyze --json` prints for one trace: its name and conditions, and its result.
"""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from labrtn.core.records import Json, ResultLine, TraceEntry, to_float
from labrtn.pipeline.importing.importer import Imported
from labrtn.pipeline.result_sets.writer import stored_traces
from labrtn.pipeline.trace.jobs import Job
from labrtn.pipeline.trace.settings import Settings
from labrtn.pipeline.workers.executor import Executor
from labrtn.pipeline.workers.tasks import InMemorySamples, Task
from labrtn.store.journal import trace_name
from labrtn.store.results import ResultReader, key_of

_SHOWN_ENTRY_KEYS = ("source", "chosen", "label", "device", "cycle", "dt", "vg", "vd", "stress_time")
_HIDDEN_RESULT_KEYS = ("event", "row", "device", "flags", "curve")


def analyze_files(items: Iterable[Imported], settings: Settings, executor: Executor) -> Iterator[Json]:
    """Analyze imported traces without storing them. The results equal those of a run made of the files."""
    tasks = (file_task(item, settings) for item in items)
    return (listed_result(task.job.trace, line) for task, line in executor.results(tasks))


def file_task(item: Imported, settings: Settings) -> Task:
    """Return the task of analyzing an imported trace, with its samples and those of its sweep."""
    samples = InMemorySamples({key_of(part.entry): part.samples for part in (item, item.curve) if part})
    return Task(Job(item.entry, item.curve.entry if item.curve else None), samples, settings)


def list_run(run: Path, file: Path, selected: Callable[[TraceEntry], bool]) -> Iterator[Json]:
    """Yield the results that the result set in `file` has for the selected traces of a run."""
    results = ResultReader(run, file).caught_up()
    for entry in filter(selected, stored_traces(run)):
        if line := results.get(key_of(entry)):
            yield listed_result(entry, line)


def listed_result(entry: TraceEntry, line: ResultLine) -> Json:
    """Join a trace's name and conditions with its result. NaN and infinity become floats again."""
    conditions = {name: entry.get(name) for name in _SHOWN_ENTRY_KEYS if entry.get(name) is not None}
    result: Json = {name: value for name, value in line.items() if name not in _HIDDEN_RESULT_KEYS}
    for name in {"traps", "emissions"} & set(result):
        result[name] = [
            {key: value if key in ("switches", "sources") else to_float(value) for key, value in item.items()}
            for item in result[name]
        ]
    for name in {"noise", "detection_limit"} & set(result):
        result[name] = to_float(result[name])
    return {"name": trace_name(entry), **conditions, **result}
