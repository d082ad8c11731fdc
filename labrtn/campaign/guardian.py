"""The guardian: a process that makes the bench safe if the runner is killed or hangs.

Its standard input carries a byte for each of the runner's heartbeats, and closes when the runner dies.
"""

import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

import psutil

from labrtn.campaign.children import reap, spawn, tell
from labrtn.campaign.locks import guardian_lock
from labrtn.campaign.setup import Setup
from labrtn.campaign.stopping import STOP_SIGNALS
from labrtn.clock import RealClock
from labrtn.drivers.bench import Shutdown
from labrtn.drivers.benchfile import BenchFile
from labrtn.errors import BenchError
from labrtn.store.layout import JOURNAL
from labrtn.store.lines import LineWriter

_BEAT = 0.25  # real seconds
_ATTEMPTS = 3
_SETTINGS = (
    "guardian.json"  # the bench as this runner has it, whose addresses may differ from the first start's
)


class Guardian:
    """The runner's end of the pipe."""

    def __init__(self, bench: BenchFile, run: Path, origin: float) -> None:
        self._file = run.resolve() / _SETTINGS
        self._file.write_text(bench.model_dump_json(), "utf-8")
        self._arguments = str(run.resolve()), repr(origin), str(os.getpid())
        self._next_beat = 0.0
        self._start()

    def wait_until_ready(self) -> None:
        if not (self._process.stdout and self._process.stdout.readline()):
            raise BenchError("the guardian process did not start, so the run would be unprotected")

    def beat(self) -> None:
        if time.monotonic() > self._next_beat:
            self._next_beat = time.monotonic() + _BEAT
            if not tell(self._process, b"."):
                reap(self._process)
                self._start()

    def dismiss(self) -> None:
        reap(self._process)
        self._file.unlink(missing_ok=True)

    def _start(self) -> None:
        self._process = spawn(
            "labrtn.campaign.guardian", *self._arguments, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        )


def _guard(run: Path, origin: float, pid: int) -> None:
    bench = BenchFile.model_validate_json((run / _SETTINGS).read_bytes())
    with guardian_lock(bench):
        if (runner := _report_ready(pid)) is None:
            return  # a new runner may have the bench by now
        cause = _wait_for_trouble(runner, bench.hang_timeout)
        clock = RealClock(origin)
        for _ in range(_ATTEMPTS):
            try:
                with Setup(bench).connect(clock) as connected:
                    shutdown = connected.make_safe()
            except BenchError as error:
                shutdown = Shutdown(None, [str(error)])
            if not shutdown.faults:
                break
        outcome = (
            f"could not make the bench safe: {'; '.join(shutdown.faults)}"
            if shutdown.faults
            else "made the bench safe"
        )
        journal = LineWriter(run / JOURNAL)
        if shutdown.sources_off is not None:
            journal.append({"event": "sources_off", "t": shutdown.sources_off})
        journal.append(
            {
                "event": "ended",
                "t": clock.now(),
                "state": "interrupted",
                "reason": f"{cause}; the guardian {outcome}",
            }
        )
        journal.close()


def _report_ready(pid: int) -> psutil.Process | None:
    """The runner, unless it has died already. It turns nothing on before it hears this."""
    try:
        runner = psutil.Process(pid)
        os.write(sys.stdout.fileno(), b"ready\n")
    except (psutil.Error, OSError):
        return None
    return runner


def _wait_for_trouble(runner: psutil.Process, hang_timeout: float) -> str:
    heard, closed = threading.Event(), threading.Event()

    def listen() -> None:
        with suppress(OSError):
            while os.read(sys.stdin.fileno(), 4096):
                heard.set()
        closed.set()

    threading.Thread(target=listen, daemon=True).start()
    silent = 0  # counted in waits, not by the clock, so that a stall of the whole host is no hang
    while not closed.wait(_BEAT) and runner.is_running():
        silent = 0 if heard.is_set() else silent + 1
        heard.clear()
        if silent * _BEAT >= hang_timeout:
            with suppress(psutil.Error):
                runner.kill()  # were it to wake, it would carry on against a dead bench
            closed.wait(2)
            return "the runner hung"
    return "the runner died"


if __name__ == "__main__":
    for stop_signal in STOP_SIGNALS:
        signal.signal(stop_signal, signal.SIG_IGN)
    _guard(Path(sys.argv[1]), float(sys.argv[2]), int(sys.argv[3]))
    os._exit(0)
