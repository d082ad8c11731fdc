"""Reads from a pipe without blocking. The child processes of a run use it for their standard input.

On Windows, a thread that is blocked in a read of standard input can hang every thread that loads a library.
"""

import os
import select
import sys

_BLOCK = 4096  # bytes in one read


def read_waiting(descriptor: int) -> bytes | None:
    """Return the bytes that are waiting, which may be none, or None once the other end has closed."""
    try:
        if sys.platform == "win32":
            import _winapi
            import msvcrt

            waiting = bool(_winapi.PeekNamedPipe(msvcrt.get_osfhandle(descriptor), 0)[0])
        else:
            waiting = bool(select.select([descriptor], [], [], 0)[0])
        if not waiting:
            return b""
        return os.read(descriptor, _BLOCK) or None  # a closed pipe is ready, but gives no bytes
    except OSError:
        return None
