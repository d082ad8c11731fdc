"""Adds results to a result set: it offers the stored traces that the set lacks, and stores their results.

The online analysis (`online`) and a reanalysis (`reanalysis`) both write through `open_set`. A set can be
continued at any time, because only its missing and its failed traces are offered.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

from labrtn.core.records import AboutLine, ResultLine, SelectionLine, TraceEntry
from labrtn.errors import InputError
from labrtn.pipeline.result_sets.summary import RunningStatistics
from labrtn.pipeline.trace.jobs import Job, JobMaker
from labrtn.pipeline.trace.settings import Settings
from labrtn.store.journal import Journal, journal_lines
from labrtn.store.lines import LineWriter
from labrtn.store.results import Key, ResultReader, SetName, fingerprint, key_of, writing_results
from labrtn.store.writer import versions

_SUMMARY_PERIOD = 0.5  # real seconds between two summary lines


def stored_traces(run: Path) -> Iterator[TraceEntry]:
    """Yield the journal's entry of each stored trace and sweep, without holding them all in memory."""
    return (event for event in journal_lines(run).new_entries() if event["event"] == "trace")


class ResultSetWriter:
    """Begins or continues one result set. `open_set` makes one.

    If `settings` are given, an existing set must have been made with them and with this version of labrtn.
    Without them, the set continues with its own settings under any version, so that a run can be resumed
    after an upgrade.
    """

    def __init__(self, journal: Journal, name: SetName, settings: Settings | None, lines: LineWriter) -> None:
        self.journal, self._lines = journal, lines
        self._maker = JobMaker()
        self._events = journal_lines(journal.path)
        self._statistics = RunningStatistics()
        self._summary_due = 0.0  # on the monotonic clock
        self._earlier = ResultReader(journal.path, name)
        self._failed: set[Key] = set()  # these are tried again
        for result in self._earlier.new_results():
            if result.get("failed"):
                self._failed.add(key_of(result))
            else:
                self._failed.discard(key_of(result))
                self._statistics.add(result)
        self._summary_is_behind = self._earlier.summary_is_behind
        about = self._earlier.about
        began_with = Settings(about.get("method", "auto"), **about.get("settings", {}))
        self.settings = settings or began_with
        if not about:
            self._write_about()
        elif settings:
            self._check_same(began_with, about["versions"]["labrtn"])

    def lacks(self, entry: TraceEntry) -> bool:
        """Return True if the set had no result for this trace when it was opened, or a failed one."""
        return key_of(entry) not in self._earlier.done or key_of(entry) in self._failed

    def new_jobs(self) -> Iterator[Job]:
        """Yield a job for each trace that the set lacks and that no earlier call has offered."""
        entries = (event for event in self._events.new_entries() if event["event"] == "trace")
        return (job for job in self._maker.jobs(entries) if self.lacks(job.trace))

    def note_selection(self, conditions: list[str]) -> None:
        """Record that only the traces which meet these conditions were asked for."""
        self._lines.append(SelectionLine(event="selection", select=conditions))

    def add(self, result: ResultLine) -> None:
        """Store a result, and the running statistics if they are due."""
        self._lines.append(result)
        self._statistics.add(result)
        self._summary_is_behind = True
        if time.monotonic() > self._summary_due:
            self.summarize()

    def summarize(self) -> None:
        """Store the running statistics, unless the last stored ones are up to date."""
        if self._summary_is_behind:
            self._lines.append(self._statistics.line())
            self._summary_due = time.monotonic() + _SUMMARY_PERIOD
            self._summary_is_behind = False

    def _write_about(self) -> None:
        about = AboutLine(
            event="about",
            method=self.settings.method,
            settings=self.settings.changed,
            versions=versions(),
            created=datetime.now(UTC).isoformat(timespec="seconds"),
            run=fingerprint(self.journal.path),
        )
        self._lines.append(about)

    def _check_same(self, settings: Settings, version: str) -> None:
        """Raise InputError unless the set's stored settings and version are those in use now."""
        prefix = f"the result set '{self._earlier.name}' was made with"
        if settings != self.settings:
            raise InputError(f"{prefix} {settings}, not {self.settings}; use another --name")
        if version != versions()["labrtn"]:
            raise InputError(f"{prefix} labrtn {version}, whose numbers may differ; use another --name")


@contextmanager
def open_set(
    run: Path, name: SetName, settings: Settings | None = None, *, timeout: float = 0.0
) -> Iterator[ResultSetWriter]:
    """Lock a result set and yield its writer. Wait up to `timeout` seconds for another writer to leave."""
    journal = Journal(run, keep_traces=False)
    with writing_results(run, name, timeout=timeout) as lines:
        results = ResultSetWriter(journal, name, settings, lines)
        yield results
        results.summarize()
