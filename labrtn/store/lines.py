"""Append-only files of JSON lines, each with a checksum, which other processes can follow."""

import json
import math
import os
import threading
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

Entry = dict[str, Any]

_ENDING = b',"crc":"%08x"}\n'
_ENDING_LENGTH = len(_ENDING % 0)


def to_strict_json(value: Any) -> Any:
    """Strict JSON: NaN becomes null, and an infinity the text "inf" or "-inf"."""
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
    body = json.dumps(to_strict_json(entry), separators=(",", ":")).encode()[:-1]
    return body + _ENDING % zlib.crc32(body)


def _decode(line: bytes) -> Entry | None:
    body = line[:-_ENDING_LENGTH]
    if not body or line[-_ENDING_LENGTH:] != _ENDING % zlib.crc32(body):
        return None
    entry: Entry = json.loads(body + b"}")
    return entry


class LineReader:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.position = 0
        self.damaged: list[int] = []  # line numbers
        self._line = 0

    def new_entries(self) -> Iterator[Entry]:
        """Those added since the last call. A last line that is still being written is left for the next."""
        if not self.path.exists():
            return
        with self.path.open("rb") as file:
            file.seek(self.position)
            for line in file:
                if not line.endswith(b"\n") and not _decode(line[:-1] + b"\n"):
                    return
                self.position, self._line = self.position + len(line), self._line + 1
                if entry := _decode(line):
                    yield entry
                else:
                    self.damaged.append(self._line)


class LineWriter:
    """A line outlives the process once appended, and a power cut once synced. Threads may share it."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("a+b", buffering=0)
        self._lock = threading.Lock()
        self._size = self._file.seek(0, os.SEEK_END)
        self._unsynced = False
        self._drop_torn_line()

    def append(self, entry: Mapping[str, Any]) -> None:
        line = _encode(entry)
        with self._lock:
            try:
                written = 0
                while written < len(line):
                    written += self._file.write(line[written:])
            except OSError:
                self._file.truncate(self._size)
                raise
            self._size, self._unsynced = self._size + len(line), True

    def sync(self) -> None:
        if self._unsynced:
            self._unsynced = False
            os.fsync(self._file.fileno())

    def close(self) -> None:
        with self._file:
            self.sync()

    def _drop_torn_line(self) -> None:
        self._file.seek(max(self._size - 2**24, 0))
        torn = self._file.read().rpartition(b"\n")[2]
        if torn and not _decode(torn[:-1] + b"\n"):
            self._size = self._file.truncate(self._size - len(torn))
