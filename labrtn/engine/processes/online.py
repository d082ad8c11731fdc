"""Keeps the online analysis alive beside the runner. No fault in it can reach the runner."""

import os
import subprocess
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import psutil

from labrtn.engine.processes.children import kill_and_wait, send, spawn

_MAX_STARTS = 4
_POLL = 0.1


class OnlineAnalysis:
    def __init__(self, run: Path) -> None:
        self._run = run
        self._finishing, self._stopping = threading.Event(), threading.Event()
        self.failure: str | None = None
        self._thread = threading.Thread(target=self._supervise, name="labrtn-online", daemon=True)
        self._thread.start()

    def is_alive(self) -> bool:
        return self._thread.is_alive()

    def catch_up(self, give_up: Callable[[], bool]) -> None:
        self._finishing.set()
        while self._thread.is_alive() and not give_up():
            self._thread.join(_POLL)

    def stop(self) -> None:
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
        """Runs the process to its end, and returns its last words if it died."""
        with tempfile.TemporaryFile() as errors:
            process = spawn(
                "labrtn.pipeline.result_sets.online", str(self._run), stdout=subprocess.DEVNULL, stderr=errors
            )
            with suppress(psutil.Error):  # the runner's timing comes first
                psutil.Process(process.pid).nice(
                    getattr(psutil, "BELOW_NORMAL_PRIORITY_CLASS", 0) if os.name == "nt" else 5
                )
            told = False
            while process.poll() is None and not self._stopping.wait(_POLL):
                told = told or (self._finishing.is_set() and send(process, b"\n"))
            kill_and_wait(process)
            if process.returncode == 0 or self._stopping.is_set():
                return None
            errors.seek(0)
            return (
                [f"exit code {process.returncode}", *errors.read().decode(errors="replace").splitlines()]
            )[-1]
