"""Lets a running step wait for the analysis of a trace. The step `survey` decides by these results.

The online analysis runs in another process. Its results are read from the run's folder, so a fault in the
analysis cannot reach the runner.
"""

import time
from collections.abc import Callable
from pathlib import Path

from labrtn.clock import Clock, sleep
from labrtn.core.records import ResultLine, TraceEntry
from labrtn.engine.execution.history import Cycle, cycle_of
from labrtn.store.journal import Journal
from labrtn.store.results import Key, ResultReader, key_of

_TIMEOUT = 120.0  # real seconds with no new result at all; compiling the analysis takes up to a minute
_POLL = 0.02  # real seconds


class OnlineResults:
    """A reader of the results that the online analysis writes for a run's RTN traces."""

    def __init__(self, run: Path, analysis_is_running: Callable[[], bool]) -> None:
        self._run, self._analysis_is_running = run, analysis_is_running
        self._readers: tuple[Journal, ResultReader] | None = None
        self._traces: dict[Cycle, TraceEntry] = {}
        self._results: dict[Key, ResultLine] = {}
        self._traces_read = 0
        self._last_progress = 0.0  # by `time.monotonic`
        self._timed_out = False

    def wait_for(self, cycle: Cycle, clock: Clock) -> tuple[bool, ResultLine | None]:
        """Wait for the analysis of a cycle's trace. Return whether the trace is flagged, and its result.

        A trace is flagged if the runner noted a fault during its measurement.
        The result is None if the analysis of the trace failed, or if the analysis has stopped or timed out.
        """
        self._last_progress = time.monotonic()
        while True:
            expects_results = self._analysis_is_running() and not self._timed_out
            trace = self._refresh(cycle)
            flagged = bool(trace and trace["flags"])
            if trace and (key_of(trace) in self._results or not expects_results):
                result = self._results.get(key_of(trace), {})
                return flagged, result if "noise" in result else None  # only a fitted trace has a noise
            if time.monotonic() - self._last_progress > _TIMEOUT:
                self._timed_out = True  # later calls do not wait for the analysis until a result comes
                return flagged, None
            sleep(clock, 0)  # lets a stop request act
            time.sleep(_POLL)

    def _refresh(self, cycle: Cycle) -> TraceEntry | None:
        """Read the new traces and results.

        Return the cycle's journal entry, or None if it is not stored yet.
        """
        if self._readers is None:
            self._readers = Journal(self._run), ResultReader(self._run)
        journal, results = self._readers
        journal.refresh()
        new_traces = journal.traces[self._traces_read :]
        self._traces_read = len(journal.traces)
        self._traces |= {cycle_of(trace): trace for trace in new_traces if trace["kind"] == "rtn"}
        if new_results := results.refresh():
            self._results |= {key_of(result): result for result in new_results if result["kind"] == "rtn"}
            self._last_progress, self._timed_out = time.monotonic(), False
        return self._traces.get(cycle)
