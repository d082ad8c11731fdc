"""Slow work for the live page, kept away from its requests."""

import gc
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any, Generic, TypeVar

import psutil

from labrtn.errors import InputError

T = TypeVar("T")

_KEPT = 4  # fits; one of a million samples takes tens of megabytes
_REST = 2.0  # after an update of the population, this many times as long as it took
_FRAMES = [  # those that the page needs first come first
    f"{shape}-{across}-{up}"
    for up in ("linear", "lanes", "log")
    for across in ("linear", "log")
    for shape in ("wide", "narrow")
]


def _spawn(work: Callable[..., None], *arguments: Any) -> tuple[Connection, BaseProcess]:
    """Our end of a pipe, and a process that runs `work` with the other end as its first argument."""
    ours, theirs = multiprocessing.Pipe()
    worker = multiprocessing.get_context("spawn").Process(target=work, args=(theirs, *arguments), daemon=True)
    worker.start()
    theirs.close()
    return ours, worker


class FrameStore:
    """From a short-lived process, since importing Bokeh takes a second."""

    def __init__(self) -> None:
        self._made: dict[str, Future[Any]] = {name: Future() for name in _FRAMES}
        threading.Thread(target=self._receive, args=_spawn(_send_frames), daemon=True).start()

    def get(self, name: str) -> Any:
        if name not in self._made:
            raise InputError(f"there is no frame {name!r}")
        return self._made[name].result()

    def _receive(self, pipe: Connection, worker: BaseProcess) -> None:
        with pipe:
            for made in self._made.values():
                try:
                    made.set_result(pipe.recv())
                except (EOFError, OSError):
                    made.set_exception(RuntimeError("Bokeh failed to start; start `labrtn watch` again"))
        worker.join()


def _send_frames(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.disable()
    from labrtn.view.live.frames import frame

    with suppress(OSError):  # the server has ended
        for name in _FRAMES:
            pipe.send(frame(name))


class BackgroundCache(Generic[T]):
    """Computes one thing at a time on a thread, and keeps the last few. Nothing queues: callers ask again."""

    def __init__(self, compute: Callable[[str], T]) -> None:
        self._compute, self._lock = compute, threading.Lock()
        self._done: dict[str, T | Exception] = {}
        self._thread: threading.Thread | None = None

    @property
    def has_any(self) -> bool:
        return bool(self._done)

    def get(self, key: str, patience: float) -> T | None:
        """None if it is not ready within `patience` seconds."""
        deadline = time.monotonic() + patience
        while True:
            with self._lock:
                if key in self._done:
                    self._done[key] = found = self._done.pop(key)  # now the most recent
                    if isinstance(found, Exception):
                        raise found
                    return found
                if not (self._thread and self._thread.is_alive()):
                    self._thread = threading.Thread(target=self._work, args=(key,), daemon=True)
                    self._thread.start()
                busy = self._thread
            if (left := deadline - time.monotonic()) <= 0:
                return None
            busy.join(left)

    def _work(self, key: str) -> None:
        found: T | Exception
        try:
            found = self._compute(key)
        except Exception as error:
            found = error
        with self._lock:
            self._done[key] = found
            if len(self._done) > _KEPT:
                del self._done[next(iter(self._done))]


class PopulationWorker:
    """The findings and the population's charts, from a process of low priority.

    The fits take seconds. It works only when asked and rests in between, so that the runner keeps its cores.
    """

    def __init__(self, run: Path, results: str, taking: dict[str, Any]) -> None:
        self.version = 0
        self.latest: dict[str, Any] = _nothing()
        self.is_behind = True
        self._arguments, self._wanted, self._asked = (run, results, taking), "", threading.Event()
        self._worker: BaseProcess | None = None
        self._closed = False
        threading.Thread(target=self._work, name="labrtn-population", daemon=True).start()

    def ask(self, stamp: str) -> None:
        """For the run as it stands at this stamp."""
        if stamp != self._wanted:
            self._wanted, self.is_behind = stamp, True
            self._asked.set()

    def close(self) -> None:
        self._closed = True
        if self._worker:
            self._worker.terminate()

    def _work(self) -> None:
        while self._asked.wait() and not self._closed:
            ours, worker = _spawn(_serve, *self._arguments)
            self._worker = worker
            with suppress(EOFError, OSError), ours:
                self._follow(ours)
            worker.join()
            self._publish(
                _nothing("The statistics' process has died. The next result starts it again."), True
            )

    def _follow(self, pipe: Connection) -> None:
        while self._asked.wait():
            self._asked.clear()
            began, final = time.monotonic(), False
            pipe.send(None)
            while not final:
                latest, final = pipe.recv()
                self._publish(latest, final)
            time.sleep(_REST * (time.monotonic() - began))

    def _publish(self, latest: dict[str, Any], final: bool) -> None:
        self.latest, self.is_behind = latest, not final or self._asked.is_set()
        self.version += 1


def _nothing(statistics_error: str = "") -> dict[str, Any]:
    return {"charts": [], "findings": [], "traces": None, "statistics_error": statistics_error}


def _serve(pipe: Connection, run: Path, results: str, taking: dict[str, Any]) -> None:
    """Ends when the server does, however that ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with suppress(psutil.Error):
        psutil.Process().nice(getattr(psutil, "BELOW_NORMAL_PRIORITY_CLASS", 10))
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")
    from labrtn.pipeline.run import open_run
    from labrtn.reports.findings import findings
    from labrtn.reports.report_data import ReportData
    from labrtn.reports.statistics import Options
    from labrtn.view.charts.population import population_charts

    def shown(data: ReportData) -> dict[str, Any]:
        groups = [{**vars(group), "rows": [row._asdict() for row in group.rows]} for group in findings(data)]
        counts = {"traces": int(data.traces["analyzed"].sum()), "statistics_error": ""}
        # Plain values, so that the server need not import the statistics to read them.
        return {"charts": population_charts(data), "findings": groups, **counts}

    first = True
    with suppress(EOFError, OSError):
        while pipe.recv() is None:
            try:
                data = ReportData.of(open_run(run, results=results), Options(**taking))
                if first:  # something to look at while the fits are made
                    pipe.send((shown(data), first := False))
                latest = shown(data.with_statistics())
            except Exception as error:  # the rest of the page must go on
                latest = _nothing(f"The statistics failed: {error!r}")
            pipe.send((latest, True))
