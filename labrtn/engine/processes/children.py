"""Starts and ends the runner's child processes: the watchdog, the online analysis and the notifier."""

import os
import subprocess
import sys
import threading
from contextlib import suppress
from typing import IO, Any

_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def spawn(module: str, *arguments: str, stdout: int, stderr: int | IO[bytes]) -> "subprocess.Popen[bytes]":
    """Start `python -m module` with a pipe as its standard input.

    The child does not get the terminal's Ctrl-C, so it can outlive the runner. It does not import from the
    current folder, where the user may have a file such as `numpy.py`. Its numerical libraries use one thread.
    """
    python, environment = sys.executable, os.environ | dict.fromkeys(_THREAD_COUNTS, "1")
    if sys.platform == "win32" and sys.prefix != sys.base_prefix:
        # A venv's python.exe is a launcher, which a logoff would end early, and the real process with it.
        environment["__PYVENV_LAUNCHER__"] = python
        python = getattr(sys, "_base_executable", python)

    def start(**isolation: Any) -> "subprocess.Popen[bytes]":
        command = [python, "-P", "-m", module, *arguments]
        return subprocess.Popen(
            command,
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=stdout,
            stderr=stderr,
            env=environment,
            **isolation,
        )

    if sys.platform == "win32":
        own_console = subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW
        with suppress(PermissionError):  # a terminal may end its whole job when it closes, so try to leave it
            return start(creationflags=own_console | subprocess.CREATE_BREAKAWAY_FROM_JOB)
        return start(creationflags=own_console)
    return start(start_new_session=True)


def detach(process: "subprocess.Popen[bytes]") -> None:
    """Close a process's pipes, and let it end by itself."""
    for pipe in (process.stdin, process.stdout):
        with suppress(OSError):
            if pipe:
                pipe.close()
    threading.Thread(target=process.wait, name="labrtn-child", daemon=True).start()


def send(process: "subprocess.Popen[bytes]", message: bytes) -> bool:
    """Write to a process's standard input. Return False if the process has gone."""
    try:
        return process.stdin is not None and process.stdin.write(message) == len(message)
    except OSError:
        return False


def kill_and_wait(process: "subprocess.Popen[bytes]") -> None:
    """Kill a process, close its pipes, and wait until it has ended."""
    with process:
        process.kill()
