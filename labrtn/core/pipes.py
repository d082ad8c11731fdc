"""Reads a pipe without ever waiting in the read.

On Windows, a thread that waits in a read of standard input can hang every other thread that loads a library.
"""

import os
import select
import sys

_BLOCK = 4096


def read_waiting(descriptor: int) -> bytes | None:
    """Return the bytes that are waiting, which may be none, or None once the other end has closed."""
    try:
        if sys.platform == "win32":
            import _winapi
            import msvcrt

            waiting = bool(_winapi.PeekNamedPipe(msvcrt.get_osfhandle(descriptor), 0)[0])
        else:
            waiting = bool(select.select([descriptor], [], [], 0)[0])
        return (os.read(descriptor, _BLOCK) or None) if waiting else b""
    except OSError:
        return None
