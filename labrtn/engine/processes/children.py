"""Starting the runner's helper processes."""

import os
import subprocess
import sys
import threading
from contextlib import suppress
from typing import IO, Any

_THREAD_COUNTS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def spawn(module: str, *arguments: str, stdout: int, stderr: int | IO[bytes]) -> "subprocess.Popen[bytes]":
    """Start a module, deaf to the terminal and blind to modules in the user's folder. Its input is a pipe."""
    python, environment = sys.executable, os.environ | dict.fromkeys(_THREAD_COUNTS, "1")
    if sys.platform == "win32" and sys.prefix != sys.base_prefix:
        # A venv's python.exe is a launcher, which a logoff would end early, and the real process with it.
        python, environment["__PYVENV_LAUNCHER__"] = getattr(sys, "_base_executable", python), python

    def start(**apart: Any) -> "subprocess.Popen[bytes]":
        command, pipe = [python, "-P", "-m", module, *arguments], subprocess.PIPE
        return subprocess.Popen(
            command, 0, stdin=pipe, stdout=stdout, stderr=stderr, env=environment, **apart
        )

    if sys.platform == "win32":
        own_console = subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW
        with suppress(PermissionError):  # a terminal may end its whole job when it closes, so try to leave it
            return start(creationflags=own_console | subprocess.CREATE_BREAKAWAY_FROM_JOB)
        return start(creationflags=own_console)
    return start(start_new_session=True)


def detach(process: "subprocess.Popen[bytes]") -> None:
    """Close a process's pipes, and leave it to end in its own time."""
    for pipe in (process.stdin, process.stdout):
        with suppress(OSError):
            if pipe:
                pipe.close()
    threading.Thread(target=process.wait, name="labrtn-child", daemon=True).start()


def send(process: "subprocess.Popen[bytes]", message: bytes) -> bool:
    """Whether the process was there to take it."""
    try:
        return process.stdin is not None and process.stdin.write(message) == len(message)
    except OSError:
        return False


def kill_and_wait(process: "subprocess.Popen[bytes]") -> None:
    with process:  # closes its pipes, and waits
        process.kill()
