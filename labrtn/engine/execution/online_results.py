"""The online analysis's results, as a step that decides by them reads them."""

import time
from collections.abc import Callable
from pathlib import Path

from labrtn.clock import Clock, sleep
from labrtn.core.records import ResultLine, TraceEntry
from labrtn.engine.execution.history import Cycle, cycle_of
from labrtn.store.journal import Journal
from labrtn.store.results import Key, ResultReader, key_of

_TIMEOUT = 120.0  # real seconds with no new result at all; the first use compiles for up to a minute
_POLL = 0.02


class OnlineResults:
    """Reads the online results through the store, as any other process would."""

    def __init__(self, run: Path, analysis_is_running: Callable[[], bool]) -> None:
        self._run, self._analysis_is_running = run, analysis_is_running
        self._readers: tuple[Journal, ResultReader] | None = None
        self._traces: dict[Cycle, TraceEntry] = {}
        self._results: dict[Key, ResultLine] = {}
        self._seen, self._last_progress, self._timed_out = 0, 0.0, False

    def wait_for(self, cycle: Cycle, clock: Clock) -> tuple[bool, ResultLine | None]:
        """Whether the trace is flagged, and its result unless the analysis has failed."""
        self._last_progress = time.monotonic()
        while True:
            coming, trace = self._analysis_is_running() and not self._timed_out, self._refresh(cycle)
            if trace and (key_of(trace) in self._results or not coming):
                result = self._results.get(key_of(trace), {})
                return bool(trace["flags"]), result if "noise" in result else None
            if time.monotonic() - self._last_progress > _TIMEOUT:
                self._timed_out = True  # wait no more until a result comes
                return False, None
            sleep(clock, 0)
            time.sleep(_POLL)

    def _refresh(self, cycle: Cycle) -> TraceEntry | None:
        journal, results = self._readers = self._readers or (Journal(self._run), ResultReader(self._run))
        journal.refresh()
        fresh, self._seen = journal.traces[self._seen :], len(journal.traces)
        self._traces |= {cycle_of(trace): trace for trace in fresh if trace["kind"] == "rtn"}
        if new := results.refresh():
            self._results |= {key_of(result): result for result in new if result["kind"] == "rtn"}
            self._last_progress, self._timed_out = time.monotonic(), False
        return self._traces.get(cycle)
