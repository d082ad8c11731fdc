"""The watchdog: a separate process that switches the bench off if the runner is killed or hangs.

A session starts it through the class `Watchdog`, and the rest of this module runs in the new process. The
runner writes a heartbeat byte to the watchdog's standard input. If that pipe closes, the runner has died. If
it stays silent, the runner hangs. The watchdog then connects to the instruments itself, and keeps trying for
as long as a source or a rail may be on.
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

UNSAFE = "COULD NOT BE MADE SAFE"  # the outcome in the title of a notification

_BEAT = 0.25  # real seconds between heartbeats
_POLL = 0.02  # real seconds between reads of the pipe
_RETRY = 3.0  # real seconds between attempts to switch off
_KILL_TIMEOUT = 2  # real seconds to wait for a killed runner to end
_HAND_OVER = b"!"  # sent by a runner that ends without having switched the bench off
_ATTEMPTS = 3  # made at once, before the user is told
# This session's bench, in the run's folder; its addresses may differ from the first session's.
_BENCH_FILE = "guardian.json"


class Watchdog:
    """The runner's handle on the watchdog process. Creating it starts the process.

    `origin` is the Unix time at which the run was created, from which the journal's times count.
    """

    def __init__(self, bench: BenchFile, run: Path, origin: float) -> None:
        self._file = run.resolve() / _BENCH_FILE
        self._file.write_text(bench.model_dump_json(), "utf-8")
        self._arguments = str(run.resolve()), repr(origin), str(os.getpid())
        self._next_beat = 0.0
        self._start()

    def wait_until_ready(self) -> None:
        """Wait until the process is watching. Raises BenchError if it did not start."""
        if not (self._process.stdout and self._process.stdout.readline()):
            raise BenchError("the watchdog process did not start, so the run would be unprotected")

    def beat(self) -> None:
        """Send a heartbeat if one is due. If the watchdog process has died, start another."""
        if time.monotonic() > self._next_beat:
            self._next_beat = time.monotonic() + _BEAT
            if not send(self._process, b"."):
                kill_and_wait(self._process)
                self._start()

    def dismiss(self) -> None:
        """End the watchdog, once the bench is off."""
        kill_and_wait(self._process)
        self._file.unlink(missing_ok=True)

    def hand_over(self) -> None:
        """Let the watchdog go on trying to switch off a bench that the runner could not."""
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
    """Run the watchdog: wait until the runner with this process id is gone, and then make the bench safe."""
    bench = BenchFile.model_validate_json((run / _BENCH_FILE).read_bytes())
    logging_off = threading.Event()
    with watchdog_lock(bench), delaying_exit(lambda _: logging_off.set(), last=True):
        if (runner := _report_ready(pid)) is None:
            return  # a new runner may have the bench by now
        # There is no cause if the runner handed the bench over. It has then told the user already.
        cause = _wait_for_trouble(runner, bench.hang_timeout, logging_off)
        clock = RealClock(origin)
        for _ in range(_ATTEMPTS):
            shutdown = _make_safe(bench, clock, run)
            if not shutdown.faults:
                break
        if cause:
            _report(bench, run, clock, cause, shutdown)
        while not shutdown.powered_down:
            time.sleep(_RETRY)
            if not _is_still_ours(bench, run):
                return
            shutdown = _make_safe(bench, clock, run)
            if shutdown.powered_down and cause:
                _report(bench, run, clock, cause, shutdown)
        if not cause:
            _report(bench, run, clock, "the runner could not switch the bench off", shutdown)


def _make_safe(bench: BenchFile, clock: Clock, run: Path) -> Shutdown:
    """Connect to the bench, and try once to switch it off."""
    try:
        with traffic_log(run / TRAFFIC, clock) as log, Setup(bench).connect(clock, log=log) as connected:
            return connected.make_safe()
    except BenchError as error:
        # A simulated bench that refuses the connection has been ended, so nothing is left to switch off.
        return Shutdown([str(error)], powered_down=bench.simulator_port is not None)


def _is_still_ours(bench: BenchFile, run: Path) -> bool:
    """Return False once `labrtn safe` or another run wants the bench, or the run has been deleted."""
    return (run / JOURNAL).exists() and not bench_is_held(bench)


def _report(bench: BenchFile, run: Path, clock: Clock, cause: str, shutdown: Shutdown) -> None:
    """Notify the user of the outcome, and then journal it.

    The journal comes last, as its disk may have failed.
    """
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
    """Tell the runner that it may switch outputs on. Return its process, or None if it has died already."""
    try:
        runner = psutil.Process(pid)
        os.write(sys.stdout.fileno(), b"ready\n")
    except (psutil.Error, OSError):
        return None
    return runner


def _wait_for_trouble(
    runner: psutil.Process, hang_timeout: float, logging_off: threading.Event
) -> str | None:
    """Wait until the runner is gone, and return the cause. Return None if it handed the bench over.

    A runner that is silent for `hang_timeout` seconds is killed. At a Windows logoff, it is asked to stop.
    """
    silent = 0  # counts polls, not time, so that a pause of the whole computer is not taken for a hang
    handed_over = False
    with ExitStack() as stack:
        while (heard := read_waiting(sys.stdin.fileno())) is not None and runner.is_running():
            silent = 0 if heard else silent + 1
            handed_over = handed_over or _HAND_OVER in heard
            if logging_off.is_set():
                logging_off.clear()
                with suppress(OSError, psutil.Error):
                    stack.enter_context(requesting_stop(runner))
            if silent * _POLL >= hang_timeout:
                with suppress(psutil.Error):
                    runner.kill()  # if it woke up, it would go on measuring with the bench off
                    runner.wait(_KILL_TIMEOUT)
                return "the runner hung"
            time.sleep(_POLL)
    return None if handed_over else "the runner died"


if __name__ == "__main__":
    for stop_signal in STOP_SIGNALS:
        signal.signal(stop_signal, signal.SIG_IGN)
    _watch(Path(sys.argv[1]), float(sys.argv[2]), int(sys.argv[3]))
    os._exit(0)
