"""Logs the messages to and from the instruments in the run's folder, for bug reports.

Only about the last two megabytes are kept. When the file is full, it is renamed to end in ".1".
"""

from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from labrtn.clock import Clock
from labrtn.drivers.bus import Log

_MAX_BYTES = 1_000_000  # in each of two files
_MAX_WAITING = 50_000  # lines kept in memory while the file cannot be written


class _TrafficLog:
    """A rotating log file that never raises an error.

    While the disk is full, or another program has locked the file, the lines wait in memory.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._size = 0  # bytes in the file
        self._rotate_at = _MAX_BYTES
        self._file: BinaryIO | None = None
        self._waiting: deque[bytes] = deque(maxlen=_MAX_WAITING)

    def add(self, line: str) -> None:
        """Write a line, and any lines that are still waiting."""
        self._waiting.append(line.encode() + b"\n")
        with suppress(OSError):
            if self._flush() > self._rotate_at:
                self._rotate()

    def close(self) -> None:
        with suppress(OSError):
            if self._waiting:
                self._flush()
        self._close_file()

    def _flush(self) -> int:
        """Write the waiting lines, and return the file's size."""
        if self._file is None:
            self._file = self._path.open("ab", buffering=0)
            self._size = self._file.tell()
        while self._waiting:
            self._size += self._file.write(self._waiting[0])
            self._waiting.popleft()
        return self._size

    def _rotate(self) -> None:
        """Start a new file. Windows cannot rename a file that is open elsewhere, so then try again later."""
        self._close_file()
        self._rotate_at = self._path.stat().st_size + _MAX_BYTES // 10  # in case the renaming fails
        self._path.replace(self._path.with_name(self._path.name + ".1"))
        self._rotate_at = _MAX_BYTES

    def _close_file(self) -> None:
        file, self._file = self._file, None
        with suppress(OSError):
            if file:
                file.close()


@contextmanager
def traffic_log(path: Path, clock: Clock) -> Iterator[Log]:
    """Yield a function that writes a line to the log at `path`, with the clock's time in front."""
    log = _TrafficLog(path)
    try:
        yield lambda line: log.add(f"{clock.now():.4f} {line}")
    finally:
        log.close()
