"""File operations that survive a power cut, or another program that holds the file open for a moment."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

_RETRY_WAITS = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)  # seconds


def with_retries(action: Callable[[], T]) -> T:
    """Call `action` and return its result. Retry for about four seconds while it raises PermissionError.

    On Windows, a reader, a virus scanner or a sync client can make an open or a rename fail for a moment.
    """
    for wait in _RETRY_WAITS:
        try:
            return action()
        except PermissionError:
            time.sleep(wait)
    return action()


def write_durably(path: Path, data: bytes | memoryview) -> None:
    """Write a file atomically, so that after a power cut it has either all the new bytes or the old ones."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        with_retries(lambda: partial.replace(path))
    finally:
        partial.unlink(missing_ok=True)
    if os.name != "nt":  # Windows cannot sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
