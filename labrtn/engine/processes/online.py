"""Supervises the online analysis: the child process that analyzes a run's traces as they are stored.

The two processes share only the run's folder, so no fault in the analysis can reach the runner. If the child
dies, it is started again a few times.
"""

import subprocess
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import psutil

from labrtn.engine.processes.children import kill_and_wait, send, spawn

_MAX_STARTS = 4
_POLL = 0.1  # real seconds
_LOW_PRIORITY = getattr(psutil, "BELOW_NORMAL_PRIORITY_CLASS", 5)  # Windows' class, or else a Unix niceness


class OnlineAnalysis:
    """The runner's handle on the online analysis. Creating it starts the process.

    Attributes:
        failure: The last line of the child's error output if its last attempt failed, or else None.
    """

    def __init__(self, run: Path) -> None:
        self._run = run
        self._finishing, self._stopping = threading.Event(), threading.Event()
        self.failure: str | None = None
        self._thread = threading.Thread(target=self._supervise, name="labrtn-online", daemon=True)
        self._thread.start()

    def is_alive(self) -> bool:
        """Return whether more results may come."""
        return self._thread.is_alive()

    def catch_up(self, give_up: Callable[[], bool]) -> None:
        """Tell the child that no more traces will come.

        Wait until it has finished, or `give_up` returns True.
        """
        self._finishing.set()
        while self._thread.is_alive() and not give_up():
            self._thread.join(_POLL)

    def stop(self) -> None:
        """End the child at once."""
        self._stopping.set()
        self._thread.join()

    def _supervise(self) -> None:
        for _ in range(_MAX_STARTS):
            try:
                self.failure = self._attempt()
            except OSError as error:
                self.failure = str(error)
            if self.failure is None:
                return

    def _attempt(self) -> str | None:
        """Run the child until it ends.

        Return the last line of its error output if it failed, or else None.
        """
        with tempfile.TemporaryFile() as errors:
            process = spawn(
                "labrtn.pipeline.result_sets.online", str(self._run), stdout=subprocess.DEVNULL, stderr=errors
            )
            with suppress(psutil.Error):  # the runner's timing comes first
                psutil.Process(process.pid).nice(_LOW_PRIORITY)
            told_to_finish = False
            while process.poll() is None and not self._stopping.wait(_POLL):
                if self._finishing.is_set() and not told_to_finish:
                    told_to_finish = send(process, b"\n")
            kill_and_wait(process)
            if process.returncode == 0 or self._stopping.is_set():
                return None
            errors.seek(0)
            lines = errors.read().decode(errors="replace").splitlines()
            return lines[-1] if lines else f"exit code {process.returncode}"
