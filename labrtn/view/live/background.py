"""Runs the live page's slow work in other threads and processes, so that no request has to wait for it.

There are three kinds: building the empty Bokeh plots (`FrameStore`), fitting the trace on screen
(`BackgroundCache`), and fitting the statistics of the whole run (`PopulationWorker`).
"""

import gc
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextlib import suppress
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypedDict, TypeVar

import psutil

from labrtn.errors import InputError

if TYPE_CHECKING:
    from labrtn.view.charts.chart import Chart

T = TypeVar("T")

_MAX_CACHED = 4  # fits; one of a million samples takes tens of megabytes
_REST_FACTOR = 2.0  # after an update, the worker rests this many times as long as the update took
_FRAMES = [  # in the order in which the page needs them
    f"{shape}-{across}-{up}"
    for up in ("linear", "lanes", "log")
    for across in ("linear", "log")
    for shape in ("wide", "narrow")
]
_NICENESS = 10  # the worker's low priority, on systems other than Windows


def _spawn(work: Callable[..., None], *arguments: Any) -> tuple[Connection, BaseProcess]:
    """Start a process that runs `work(pipe, *arguments)`. Return our end of the pipe, and the process."""
    ours, theirs = multiprocessing.Pipe()
    worker = multiprocessing.get_context("spawn").Process(target=work, args=(theirs, *arguments), daemon=True)
    worker.start()
    theirs.close()
    return ours, worker


class FrameStore:
    """Holds the empty plots of `frames.py`. Another process builds them, since Bokeh is slow to import."""

    def __init__(self) -> None:
        self._made: dict[str, Future[Any]] = {name: Future() for name in _FRAMES}
        threading.Thread(target=self._receive, args=_spawn(_send_frames), daemon=True).start()

    def get(self, name: str) -> Any:
        """Return the frame with this name, and wait for it if it is not built yet."""
        if name not in self._made:
            raise InputError(f"there is no frame {name!r}")
        return self._made[name].result()

    def _receive(self, pipe: Connection, worker: BaseProcess) -> None:
        with pipe:
            for made in self._made.values():
                try:
                    made.set_result(pipe.recv())
                except (EOFError, OSError):
                    made.set_exception(RuntimeError("Bokeh failed to start. Start `labrtn watch` again"))
        worker.join()


def _send_frames(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.disable()
    from labrtn.view.live.frames import frame

    with suppress(OSError):  # the server has ended
        for name in _FRAMES:
            pipe.send(frame(name))


class BackgroundCache(Generic[T]):
    """Computes one value at a time on a thread, and keeps the four most recently used.

    There is no queue. A caller whose value is not ready asks again later, so nothing is computed for a trace
    that the user has already left.
    """

    def __init__(self, compute: Callable[[str], T]) -> None:
        self._compute, self._lock = compute, threading.Lock()
        self._done: dict[str, T | Exception] = {}
        self._thread: threading.Thread | None = None

    @property
    def has_any(self) -> bool:
        """Whether any computation has finished."""
        return bool(self._done)

    def get(self, key: str, timeout: float) -> T | None:
        """Return the value for `key`, or None if it is not ready within `timeout` seconds.

        If the computation raised an exception, raise that.
        """
        deadline = time.monotonic() + timeout
        while True:
            with self._lock:
                if key in self._done:
                    outcome = self._done.pop(key)
                    self._done[key] = outcome  # now the most recent
                    if isinstance(outcome, Exception):
                        raise outcome
                    return outcome
                if not (self._thread and self._thread.is_alive()):
                    self._thread = threading.Thread(target=self._work, args=(key,), daemon=True)
                    self._thread.start()
                busy = self._thread
            if (remaining := deadline - time.monotonic()) <= 0:
                return None
            busy.join(remaining)

    def _work(self, key: str) -> None:
        outcome: T | Exception
        try:
            outcome = self._compute(key)
        except Exception as error:
            outcome = error
        with self._lock:
            self._done[key] = outcome
            if len(self._done) > _MAX_CACHED:
                del self._done[next(iter(self._done))]


class PopulationUpdate(TypedDict):
    """What the worker sends. Its values are plain, so the server need not import the statistics."""

    charts: "list[Chart]"
    findings: list[dict[str, Any]]  # each `FindingGroup` as a dictionary, for the template
    traces: int | None  # how many are analyzed; None until the results have been read
    statistics_error: str


class PopulationWorker:
    """Computes the findings and the population charts in a process of low priority.

    The fits take seconds. The worker runs only when asked and rests between updates, so that it leaves the
    processor to the measurement.
    """

    def __init__(self, run: Path, results: str, options: Mapping[str, Any]) -> None:
        self.version = 0  # counts the updates
        self.latest: PopulationUpdate = _no_population()
        self.is_behind = True  # whether a newer update is on its way
        self._arguments = run, results, options
        self._wanted = ""  # the run's stamp at the last request
        self._asked = threading.Event()  # set while a request waits
        self._worker: BaseProcess | None = None
        self._closed = False
        threading.Thread(target=self._work, name="labrtn-population", daemon=True).start()

    def ask(self, stamp: str) -> None:
        """Request an update if `stamp` shows that the run has changed. The update arrives in `latest`."""
        if stamp != self._wanted:
            self._wanted, self.is_behind = stamp, True
            self._asked.set()

    def close(self) -> None:
        """Stop the worker process."""
        self._closed = True
        if self._worker:
            self._worker.terminate()

    def _work(self) -> None:
        """Start the worker process on the first request, and again on the next request if it dies."""
        while self._asked.wait() and not self._closed:
            ours, worker = _spawn(_population_loop, *self._arguments)
            self._worker = worker
            with suppress(EOFError, OSError), ours:
                self._request_updates(ours)
            worker.join()
            self._publish(
                _no_population(
                    "The process that computes the statistics has stopped. It restarts with the next result."
                ),
                final=True,
            )

    def _request_updates(self, pipe: Connection) -> None:
        while self._asked.wait():
            self._asked.clear()
            began, final = time.monotonic(), False
            pipe.send(None)
            while not final:
                latest, final = pipe.recv()
                self._publish(latest, final)
            time.sleep(_REST_FACTOR * (time.monotonic() - began))

    def _publish(self, latest: PopulationUpdate, final: bool) -> None:
        self.latest, self.is_behind = latest, not final or self._asked.is_set()
        self.version += 1


def _no_population(statistics_error: str = "") -> PopulationUpdate:
    return {"charts": [], "findings": [], "traces": None, "statistics_error": statistics_error}


def _population_loop(pipe: Connection, run: Path, results: str, options: Mapping[str, Any]) -> None:
    """Run the worker: answer each request with the current statistics, until the server's pipe closes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with suppress(psutil.Error):
        psutil.Process().nice(getattr(psutil, "BELOW_NORMAL_PRIORITY_CLASS", _NICENESS))
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    from labrtn.pipeline.run import open_run
    from labrtn.reports.findings import findings
    from labrtn.reports.report_data import ReportData
    from labrtn.reports.statistics import Options
    from labrtn.view.charts.population import population_charts

    def update_of(data: ReportData) -> PopulationUpdate:
        groups = [{**vars(group), "rows": [row._asdict() for row in group.rows]} for group in findings(data)]
        analyzed = int(data.traces["analyzed"].sum())
        return PopulationUpdate(
            charts=population_charts(data), findings=groups, traces=analyzed, statistics_error=""
        )

    first = True
    with suppress(EOFError, OSError):
        while pipe.recv() is None:
            try:
                data = ReportData.of(open_run(run, results=results), Options(**options))
                if first:  # something to look at while the fits are made
                    early = update_of(data)
                    first = False
                    pipe.send((early, False))  # False: this update is not the final one
                latest = update_of(data.with_statistics())
            except Exception as error:  # the rest of the page must go on
                latest = _no_population(f"The statistics failed: {error!r}")
            pipe.send((latest, True))
