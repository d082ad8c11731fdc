"""Writes that survive a power cut, and patience with files that another program holds open."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

_WAITS = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)


def with_retries(action: Callable[[], T]) -> T:
    """On Windows a reader, virus scanner or sync client makes an open or a rename fail for a moment."""
    for wait in _WAITS:
        try:
            return action()
        except PermissionError:
            time.sleep(wait)
    return action()


def write_durably(path: Path, data: bytes | memoryview) -> None:
    """The file appears whole or not at all."""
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
