"""The watchdog: a process that makes the bench safe if the runner is killed or hangs.

Its standard input carries a byte for each of the runner's heartbeats, and closes when the runner dies.
It keeps trying for as long as a source or a rail may be on.
"""

import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

from labrtn.clock import Clock, RealClock
from labrtn.config.bench import BenchFile
from labrtn.core.pipes import read_waiting
from labrtn.drivers.bench import Shutdown
from labrtn.engine.connection.setup import Setup
from labrtn.engine.connection.traffic import traffic_log
from labrtn.engine.processes.children import detach, kill_and_wait, send, spawn
from labrtn.engine.processes.notify import notify
from labrtn.engine.safety.locks import bench_is_held, requesting_stop, watchdog_lock
from labrtn.engine.safety.stopping import STOP_SIGNALS, delaying_exit
from labrtn.errors import BenchError
from labrtn.store.layout import JOURNAL, TRAFFIC
from labrtn.store.lines import LineWriter

UNSAFE = "COULD NOT BE MADE SAFE"

_BEAT, _POLL, _RETRY = 0.25, 0.02, 3.0  # real seconds
_HAND_OVER = b"!"
_ATTEMPTS = 3
_BENCH_FILE = (
    "guardian.json"  # the bench as this runner has it, whose addresses may differ from the first start's
)


class Watchdog:
    """The runner's end of the pipe."""

    def __init__(self, bench: BenchFile, run: Path, origin: float) -> None:
        self._file = run.resolve() / _BENCH_FILE
        self._file.write_text(bench.model_dump_json(), "utf-8")
        self._arguments = str(run.resolve()), repr(origin), str(os.getpid())
        self._next_beat = 0.0
        self._start()

    def wait_until_ready(self) -> None:
        if not (self._process.stdout and self._process.stdout.readline()):
            raise BenchError("the watchdog process did not start, so the run would be unprotected")

    def beat(self) -> None:
        if time.monotonic() > self._next_beat:
            self._next_beat = time.monotonic() + _BEAT
            if not send(self._process, b"."):
                kill_and_wait(self._process)
                self._start()

    def dismiss(self) -> None:
        kill_and_wait(self._process)
        self._file.unlink(missing_ok=True)

    def hand_over(self) -> None:
        """Leave it to go on trying to switch off a bench that the runner could not."""
        send(self._process, _HAND_OVER)
        detach(self._process)

    def _start(self) -> None:
        self._process = spawn(
            "labrtn.engine.safety.watchdog",
            *self._arguments,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )


def _watch(run: Path, origin: float, pid: int) -> None:
    bench = BenchFile.model_validate_json((run / _BENCH_FILE).read_bytes())
    session_ends = threading.Event()
    with watchdog_lock(bench), delaying_exit(lambda _: session_ends.set(), last=True):
        if (runner := _report_ready(pid)) is None:
            return  # a new runner may have the bench by now
        cause, clock = _wait_for_trouble(runner, bench.hang_timeout, session_ends), RealClock(origin)
        for _ in range(_ATTEMPTS):
            if not (shutdown := _make_safe(bench, clock, run)).faults:
                break
        if cause:
            _report(bench, run, clock, cause, shutdown)
        while not shutdown.powered_down:
            time.sleep(_RETRY)
            if not _is_still_ours(bench, run):
                return
            if (shutdown := _make_safe(bench, clock, run)).powered_down and cause:
                _report(bench, run, clock, cause, shutdown)
        if not cause:
            _report(bench, run, clock, "the runner could not switch the bench off", shutdown)


def _make_safe(bench: BenchFile, clock: Clock, run: Path) -> Shutdown:
    try:
        with traffic_log(run / TRAFFIC, clock) as log, Setup(bench).connect(clock, log=log) as connected:
            return connected.make_safe()
    except BenchError as error:
        # A simulated bench that takes no connection has been ended, and its chip with it.
        return Shutdown([str(error)], powered_down=bench.simulator_port is not None)


def _is_still_ours(bench: BenchFile, run: Path) -> bool:
    """Return False once `labrtn safe` or another run wants the bench, or the run has been deleted."""
    return (run / JOURNAL).exists() and not bench_is_held(bench)


def _report(bench: BenchFile, run: Path, clock: Clock, cause: str, shutdown: Shutdown) -> None:
    """Tell people first, since the journal's disk may be what failed."""
    faults = "; ".join(shutdown.faults)
    outcome = f"could not make the bench safe: {faults}" if faults else "made the bench safe"
    reason = f"{cause}; the watchdog {outcome}"
    notify(
        bench.notify_variables,
        run,
        UNSAFE if faults else "stopped, and the watchdog made the bench safe",
        reason,
    )
    with suppress(OSError):
        journal = LineWriter(run / JOURNAL)
        if shutdown.stress_off is not None:
            journal.append({"event": "sources_off", "t": shutdown.stress_off})
        journal.append({"event": "ended", "t": clock.now(), "state": "interrupted", "reason": reason})
        journal.close()


def _report_ready(pid: int) -> psutil.Process | None:
    """The runner, unless it has died already. It turns nothing on before it hears this."""
    try:
        runner = psutil.Process(pid)
        os.write(sys.stdout.fileno(), b"ready\n")
    except (psutil.Error, OSError):
        return None
    return runner


def _wait_for_trouble(
    runner: psutil.Process, hang_timeout: float, session_ends: threading.Event
) -> str | None:
    """Wait until the runner is gone, and return why; None if it handed the bench over."""
    silent = 0  # counted in waits, not by the clock, so that a stall of the host is no hang
    handed_over = False
    with ExitStack() as stack:
        while (heard := read_waiting(sys.stdin.fileno())) is not None and runner.is_running():
            silent, handed_over = 0 if heard else silent + 1, handed_over or _HAND_OVER in heard
            if session_ends.is_set():
                session_ends.clear()
                with suppress(OSError, psutil.Error):
                    stack.enter_context(requesting_stop(runner))
            if silent * _POLL >= hang_timeout:
                with suppress(psutil.Error):
                    runner.kill()  # were it to wake, it would carry on against a dead bench
                    runner.wait(2)
                return "the runner hung"
            time.sleep(_POLL)
    return None if handed_over else "the runner died"


if __name__ == "__main__":
    for stop_signal in STOP_SIGNALS:
        signal.signal(stop_signal, signal.SIG_IGN)
    _watch(Path(sys.argv[1]), float(sys.argv[2]), int(sys.argv[3]))
    os._exit(0)
