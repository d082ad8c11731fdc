"""A bounded log of the instruments' traffic, kept with the run for bug reports."""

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
    """Neither a full disk nor a program that holds the file open may disturb the run, or cost a line."""

    def __init__(self, path: Path) -> None:
        self._path, self._rotate_at, self._size = path, _MAX_BYTES, 0
        self._file: BinaryIO | None = None
        self._waiting: deque[bytes] = deque(maxlen=_MAX_WAITING)

    def add(self, line: str) -> None:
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
        """Start a new file. Windows cannot rename one that is open elsewhere, so that grows for now."""
        self._close_file()
        self._rotate_at = self._path.stat().st_size + _MAX_BYTES // 10
        self._path.replace(self._path.with_name(self._path.name + ".1"))
        self._rotate_at = _MAX_BYTES

    def _close_file(self) -> None:
        file, self._file = self._file, None
        with suppress(OSError):
            if file:
                file.close()


@contextmanager
def traffic_log(path: Path, clock: Clock) -> Iterator[Log]:
    log = _TrafficLog(path)
    try:
        yield lambda line: log.add(f"{clock.now():.4f} {line}")
    finally:
        log.close()
