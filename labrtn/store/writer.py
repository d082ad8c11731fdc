"""Writes a run. Samples go first, then the journal line that commits them, then the columns in batches."""

import errno
import os
import queue
import threading
import time
import zlib
from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path
from typing import Any

from labrtn.errors import BenchError, DamagedRunError
from labrtn.store.arrays import Arrays, StoredSamples, create_arrays
from labrtn.store.journal import Journal, this_process
from labrtn.store.layout import DATA, FORMAT_VERSION, JOURNAL, Group
from labrtn.store.lines import Entry, LineWriter

_RESERVE = "reserve"  # freed when the disk fills, so that what is in hand can still be saved
_QUEUE_LENGTH = 4
_COLUMN_PERIOD = 5.0  # real seconds
_IDLE = 0.5


def versions() -> dict[str, str]:
    import platform

    packages = ("labrtn", "numpy", "scipy", "numba", "zarr", "pyvisa", "nidaqmx")
    return {"python": platform.python_version(), **{name: version(name) for name in packages}}


def create_run(path: Path, attributes: Mapping[str, Any], groups: Mapping[str, Group]) -> None:
    """The metadata never change afterwards, so the journal's first line holds their checksums."""
    described = {
        "format_version": FORMAT_VERSION,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": versions(),
        "groups": {kind: asdict(group) for kind, group in groups.items()},
    }
    create_arrays(path / DATA, {**described, **attributes}, groups)
    files = {
        file.relative_to(path).as_posix(): zlib.crc32(file.read_bytes())
        for file in (path / DATA).rglob("zarr.json")
    }
    lines = LineWriter(path / JOURNAL)
    lines.append({"event": "created", "files": files})
    lines.close()


class RunWriter:
    """The caller holds the run's lock. Disk work happens on a thread, so that it cannot delay a switch."""

    def __init__(self, journal: Journal) -> None:
        if journal.damaged_lines:
            raise DamagedRunError(
                f"{journal.path / JOURNAL} is damaged at line {journal.damaged_lines[0]}, so the "
                "devices' history is unknown and the run cannot go on. Its traces can still be read"
            )
        self._path = journal.path
        self._arrays = Arrays(self._path / DATA, journal.groups, writable=True)
        self._lines = LineWriter(self._path / JOURNAL)
        self._committed = {kind: [t for t in journal.traces if t["kind"] == kind] for kind in journal.groups}
        self._in_columns: Counter[str] = Counter()
        self._queue: queue.Queue[tuple[Entry, StoredSamples] | None] = queue.Queue(_QUEUE_LENGTH)
        self._failure: str | None = None
        largest = max((group.samples for group in journal.groups.values()), default=0)
        (self._path / _RESERVE).write_bytes(
            os.urandom(2**20) * (1 + min(13 * largest * (_QUEUE_LENGTH + 2) >> 20, 255))
        )
        self._thread = threading.Thread(target=self._work, name="labrtn-store", daemon=True)
        self._thread.start()

    def start(self, **details: Any) -> None:
        self.note(
            {
                "event": "started",
                "unix_time": time.time(),
                **this_process(),
                "versions": versions(),
                **details,
            }
        )

    def note(self, entry: Entry) -> None:
        """Add a journal line now. Raises if it cannot be written."""
        try:
            self._making_room(lambda: self._lines.append(entry))
        except OSError as error:
            raise BenchError(f"the journal cannot be written: {error}") from error

    def add(self, entry: Entry, samples: StoredSamples) -> None:
        """Queue a trace. `entry` holds its `kind` and its columns."""
        self._queue.put((entry, samples))

    def raise_if_failed(self) -> None:
        if self._failure:
            raise BenchError(self._failure)

    def finish(self) -> None:
        """Wait until every queued trace is on disk."""
        if self._thread.is_alive():
            self._queue.put(None)
            self._thread.join()

    def close(self) -> None:
        self.finish()
        (self._path / _RESERVE).unlink(missing_ok=True)
        self._lines.close()

    def _work(self) -> None:
        columns_due = 0.0
        while True:
            with suppress(queue.Empty):
                if (item := self._queue.get(timeout=_IDLE)) is None:
                    break
                self._commit(*item)
            with suppress(OSError):
                self._lines.sync()
            if time.monotonic() > columns_due:
                self._write_columns()
                columns_due = time.monotonic() + _COLUMN_PERIOD
        self._write_columns()

    def _commit(self, entry: Entry, samples: StoredSamples) -> None:
        kind, committed = entry["kind"], self._committed[entry["kind"]]
        line = {"event": "trace", **entry, "row": len(committed), "n_valid": len(samples.signal)}

        def write() -> None:
            line["checksum"] = self._arrays.write_samples(kind, line["row"], samples)
            self._lines.append(line)

        try:
            self._making_room(write)
            committed.append(line)
        except Exception as error:  # the runner must hear of any fault, or it would stress in vain
            self._failure = f"a trace of device {entry.get('device')} could not be saved: {error}"

    def _write_columns(self) -> None:
        """The journal has all that the columns have, so a failure here waits for the next batch."""
        for kind, committed in self._committed.items():
            if self._in_columns[kind] < len(committed):
                with suppress(OSError):
                    self._arrays.write_columns(kind, committed, self._in_columns[kind])
                    self._in_columns[kind] = len(committed)

    def _making_room(self, write: Callable[[], None]) -> None:
        try:
            write()
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise
            self._failure = self._failure or f"the disk of {self._path} is full"
            (self._path / _RESERVE).unlink(missing_ok=True)
            write()
