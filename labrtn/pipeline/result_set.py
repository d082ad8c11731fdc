"""Fills a result set: analyses the stored traces that it lacks, in the order stored."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from labrtn.errors import InputError
from labrtn.pipeline.analyse import Job, JobMaker
from labrtn.pipeline.running import RunningStatistics
from labrtn.store.journal import Journal
from labrtn.store.lines import Entry, LineWriter
from labrtn.store.results import ResultReader, key_of, writing_results
from labrtn.store.writer import versions

_SUMMARY_PERIOD = 0.5  # real seconds


class ResultSet:
    def __init__(self, journal: Journal, name: str, method: str, lines: LineWriter) -> None:
        self.journal, self._lines = journal, lines
        self._maker, self._offered = JobMaker(), 0
        self._statistics, self._summary_due, self._changed = RunningStatistics(), 0.0, False
        earlier = ResultReader(journal.path, name)
        results, self._done = earlier.refresh(), earlier.done
        journal.refresh()
        traces = {key_of(trace): trace for trace in journal.traces}
        for result in results:
            if key_of(result) in traces:
                self._statistics.add(traces[key_of(result)], result)
                self._changed = True
        if not earlier.about:
            lines.append({"event": "about", "method": method, "versions": versions()})
        elif earlier.about["method"] != method:
            raise InputError(
                f"the result set '{name}' was made with method {earlier.about['method']}; use another name"
            )

    def new_jobs(self) -> list[Job]:
        self.journal.refresh()
        entries, self._offered = self.journal.traces[self._offered :], len(self.journal.traces)
        return [job for job in self._maker.jobs(entries) if key_of(job.trace) not in self._done]

    def add(self, job: Job, result: Entry) -> None:
        self._lines.append(result)
        self._statistics.add(job.trace, result)
        self._changed = True
        if time.monotonic() > self._summary_due:
            self.summarise()

    def summarise(self) -> None:
        if self._changed:
            self._lines.append(self._statistics.line())
            self._summary_due, self._changed = time.monotonic() + _SUMMARY_PERIOD, False


@contextmanager
def filling(run: Path, name: str, method: str = "auto", *, patience: float = 0.0) -> Iterator[ResultSet]:
    journal = Journal(run)
    with writing_results(run, name, patience=patience) as lines:
        results = ResultSet(journal, name, method, lines)
        yield results
        results.summarise()
