"""Starting the runner's helper processes."""

import os
import subprocess
import sys
from typing import IO, Any


def spawn(module: str, *arguments: str, stdout: int, stderr: int | IO[bytes]) -> "subprocess.Popen[bytes]":
    """Deaf to the terminal's Ctrl-C, and blind to modules in the user's folder. Its input is a pipe."""
    apart: dict[str, Any] = {"start_new_session": True}
    if sys.platform == "win32":
        apart = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW}
    one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    return subprocess.Popen(
        [sys.executable, "-P", "-m", module, *arguments],
        stdin=subprocess.PIPE,
        stdout=stdout,
        stderr=stderr,
        bufsize=0,
        env=os.environ | one_thread,
        **apart,
    )


def tell(process: "subprocess.Popen[bytes]", message: bytes) -> bool:
    """Whether the process was there to take it."""
    try:
        return process.stdin is not None and process.stdin.write(message) == len(message)
    except OSError:
        return False


def reap(process: "subprocess.Popen[bytes]") -> None:
    with process:  # closes its pipes, and waits
        process.kill()
