"""Append-only files of JSON lines, which other processes can read while they grow.

The journal, the result sets and the corrections of a run are such files. Each line is a JSON object whose
last key, `crc`, is the CRC-32 of the bytes before that key. A reader can therefore tell a damaged line, and a
last line that is only partly written, from a good one.
"""

import json
import math
import os
import threading
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Generic, TypeVar

Line = TypeVar("Line")

_ENDING = b',"crc":"%08x"}\n'
_ENDING_LENGTH = len(_ENDING % 0)
_MAX_LINE_BYTES = 2**24  # how far back a writer looks for the start of a partly written last line


def to_strict_json(value: Any) -> Any:
    """Return a copy of `value` as it reads back from a line.

    Arrays and tuples become lists, NaN becomes None, and an infinity becomes the text "inf" or "-inf".
    """
    if isinstance(value, Mapping):
        return {key: to_strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [to_strict_json(item) for item in value]
    if hasattr(value, "tolist"):
        return to_strict_json(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def _encode(entry: Mapping[str, Any]) -> bytes:
    """Return the bytes of a line. The object's closing brace is replaced by the `crc` key and a brace."""
    body = json.dumps(to_strict_json(entry), separators=(",", ":")).encode()[:-1]
    return body + _ENDING % zlib.crc32(body)


def _decode(line: bytes) -> Any:
    """Return the object in a line, without its `crc`, or None if the checksum does not match."""
    body = line[:-_ENDING_LENGTH]
    if not body or line[-_ENDING_LENGTH:] != _ENDING % zlib.crc32(body):
        return None
    return json.loads(body + b"}")


def _is_partial(line: bytes) -> bool:
    """Return True if the line is only partly written. A whole line whose newline is damaged is not."""
    return not line.endswith(b"\n") and not _decode(line[:-1] + b"\n")


class LineReader(Generic[Line]):
    """Reads the lines of a file that may still grow, or may not exist yet. `Line` is the type of a line."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.position = 0  # the byte at which the next line begins
        self.damaged: list[int] = []  # the numbers of the damaged lines so far, from 1
        self._line_number = 0

    def new_entries(self) -> Iterator[Line]:
        """Yield the good lines added since the last call. A partly written last line waits for the next."""
        if not self.path.exists():
            return
        with self.path.open("rb") as file:
            file.seek(self.position)
            for line in file:
                if _is_partial(line):
                    return
                self.position += len(line)
                self._line_number += 1
                if entry := _decode(line):
                    yield entry
                else:
                    self.damaged.append(self._line_number)


class LineWriter:
    """Appends lines to a file. Several threads may share one writer.

    A line survives the death of the process once it is appended, and a power cut once it is synced. If a
    crash has left a partly written last line, opening the writer removes it.
    """

    def __init__(self, path: Path) -> None:
        self._file = path.open("a+b", buffering=0)
        self._lock = threading.Lock()
        self._size = self._file.seek(0, os.SEEK_END)
        self._unsynced = False
        self._drop_partial_line()

    def append(self, entry: Mapping[str, Any]) -> None:
        """Append one line. If that raises OSError, as on a full disk, no part of the line remains."""
        line = _encode(entry)
        with self._lock:
            try:
                written = 0
                while written < len(line):
                    written += self._file.write(line[written:])
            except OSError:
                self._file.truncate(self._size)
                raise
            self._size += len(line)
            self._unsynced = True

    def sync(self) -> None:
        """Wait until every appended line is on the disk."""
        if self._unsynced:
            self._unsynced = False
            os.fsync(self._file.fileno())

    def close(self) -> None:
        with self._file:
            self.sync()

    def _drop_partial_line(self) -> None:
        self._file.seek(max(self._size - _MAX_LINE_BYTES, 0))
        _, _, tail = self._file.read().rpartition(b"\n")
        if tail and _is_partial(tail):
            self._size = self._file.truncate(self._size - len(tail))
