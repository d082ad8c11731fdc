"""Fills a result set: offers the stored traces that it lacks, in order, and takes their results."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path

from labrtn.errors import InputError
from labrtn.pipeline.result_sets.summary import RunningStatistics
from labrtn.pipeline.trace.jobs import Job, JobMaker
from labrtn.pipeline.trace.settings import Settings
from labrtn.store.journal import Journal
from labrtn.store.layout import JOURNAL
from labrtn.store.lines import Entry, LineReader, LineWriter
from labrtn.store.results import Key, ResultReader, SetName, fingerprint, key_of, writing_results
from labrtn.store.writer import versions

_SUMMARY_PERIOD = 0.5  # real seconds


def stored_traces(run: Path) -> Iterator[Entry]:
    """The journal's traces and sweeps, one at a time."""
    return (entry for entry in LineReader(run / JOURNAL).new_entries() if entry["event"] == "trace")


class ResultSet:
    """With no `settings`, it goes on as the set began, under any version: a run must survive an upgrade."""

    def __init__(self, journal: Journal, name: SetName, settings: Settings | None, lines: LineWriter) -> None:
        self.journal, self._lines = journal, lines
        self._maker, self._stored = JobMaker(), LineReader(journal.path / JOURNAL)
        self._statistics, self._summary_due = RunningStatistics(), 0.0
        self._earlier = ResultReader(journal.path, name)
        self._failed: set[Key] = set()  # these are tried again
        for result in self._earlier.new_results():
            if result.get("failed"):
                self._failed.add(key_of(result))
            else:
                self._failed.discard(key_of(result))
                self._statistics.add(result)
        self._changed = self._earlier.summary_is_behind
        about = self._earlier.about
        began_with = Settings(about.get("method", "auto"), **about.get("settings", {}))
        self.settings = settings or began_with
        if not about:
            self._begin()
        elif settings:
            self._check_same(began_with, about["versions"]["labrtn"])

    def lacks(self, entry: Entry) -> bool:
        return key_of(entry) not in self._earlier.done or key_of(entry) in self._failed

    def new_jobs(self) -> Iterator[Job]:
        entries = (entry for entry in self._stored.new_entries() if entry["event"] == "trace")
        return (job for job in self._maker.jobs(entries) if self.lacks(job.trace))

    def note_selection(self, conditions: list[str]) -> None:
        self._lines.append({"event": "selection", "select": conditions})

    def add(self, result: Entry) -> None:
        self._lines.append(result)
        self._statistics.add(result)
        self._changed = True
        if time.monotonic() > self._summary_due:
            self.summarise()

    def summarise(self) -> None:
        if self._changed:
            self._lines.append(self._statistics.line())
            self._summary_due, self._changed = time.monotonic() + _SUMMARY_PERIOD, False

    def _begin(self) -> None:
        self._lines.append(
            {
                "event": "about",
                "method": self.settings.method,
                "settings": self.settings.changed,
                "versions": versions(),
                "created": datetime.now(UTC).isoformat(timespec="seconds"),
                "run": fingerprint(self.journal.path),
            }
        )

    def _check_same(self, settings: Settings, version: str) -> None:
        made = f"the result set '{self._earlier.name}' was made with"
        if settings != self.settings:
            raise InputError(f"{made} {settings}, not {self.settings}; use another --name")
        if version != versions()["labrtn"]:
            raise InputError(f"{made} labrtn {version}, whose numbers may differ; use another --name")


@contextmanager
def filling(
    run: Path, name: SetName, settings: Settings | None = None, *, patience: float = 0.0
) -> Iterator[ResultSet]:
    journal = Journal(run, keep_traces=False)
    with writing_results(run, name, patience=patience) as lines:
        results = ResultSet(journal, name, settings, lines)
        yield results
        results.summarise()
