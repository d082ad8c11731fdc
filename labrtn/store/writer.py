"""Creates a run, and stores its traces and events as they come.

The runner and the import of files both write through this module. A trace is written in an order that leaves
it whole or absent after a crash: first its samples, then the journal line that commits it. The per-trace
columns of the arrays repeat what the journal says, for programs that read Zarr, and follow in batches.
"""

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
from typing import Unpack

from labrtn.core.records import EventDetails, JournalEvent, RunAttributes, TraceEntry, trace_event
from labrtn.errors import BenchError, DamagedRunError
from labrtn.store.arrays import Arrays, StoredSamples, create_arrays
from labrtn.store.journal import Journal, this_process
from labrtn.store.layout import DATA, FORMAT_VERSION, JOURNAL, Group
from labrtn.store.lines import LineWriter

# A file of random bytes that is deleted when the disk fills up, so that the queued traces can still be saved.
_RESERVE = "reserve"
_MIB = 2**20  # bytes
_MAX_RESERVE_MIB = 256
_BYTES_PER_SAMPLE = 13  # a float32 value, a float64 time and a status byte
_QUEUE_LENGTH = 4  # traces
_COLUMN_PERIOD = 5.0  # real seconds between two batches of columns
_SYNC_PERIOD = 0.5  # real seconds between two syncs of the journal, while no trace comes


def versions() -> dict[str, str]:
    """Return the versions of Python, of labrtn and of the packages that can affect the data."""
    import platform

    packages = ("labrtn", "numpy", "scipy", "numba", "zarr", "pyvisa", "nidaqmx")
    return {"python": platform.python_version(), **{name: version(name) for name in packages}}


def create_run(path: Path, attributes: RunAttributes, groups: Mapping[str, Group]) -> None:
    """Create the empty arrays and the journal of a run in the folder `path`.

    The arrays' metadata never change afterwards, so the journal's first line holds their checksums.
    """
    general: RunAttributes = {
        "format_version": FORMAT_VERSION,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "versions": versions(),
        "groups": {kind: asdict(group) for kind, group in groups.items()},
    }
    create_arrays(path / DATA, general | attributes, groups)
    files = {
        file.relative_to(path).as_posix(): zlib.crc32(file.read_bytes())
        for file in (path / DATA).rglob("zarr.json")
    }
    lines = LineWriter(path / JOURNAL)
    lines.append(JournalEvent(event="created", files=files))
    lines.close()


class RunWriter:
    """Appends traces and events to a run. The caller must hold the run's lock, and call `close` at the end.

    A background thread writes the traces, so that a slow disk does not delay the switching of a device. `add`
    waits only if several traces are queued already. The caller learns of a failure in that thread through
    `raise_if_failed`.
    """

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
        self._in_columns: Counter[str] = Counter()  # by kind: how many of those the columns have too
        self._queue: queue.Queue[tuple[TraceEntry, StoredSamples] | None] = queue.Queue(_QUEUE_LENGTH)
        self._failure: str | None = None
        self._write_reserve(max((group.samples for group in journal.groups.values()), default=0))
        self._thread = threading.Thread(target=self._work, name="labrtn-store", daemon=True)
        self._thread.start()

    def start(self, **details: Unpack[EventDetails]) -> None:
        """Write the event `started`, with which a session begins."""
        self.note(
            {
                "event": "started",
                "unix_time": time.time(),
                **this_process(),
                "versions": versions(),
                **details,
            }
        )

    def note(self, event: JournalEvent) -> None:
        """Append a line to the journal now. Raise BenchError if it cannot be written."""
        try:
            self._write_using_reserve(lambda: self._lines.append(event))
        except OSError as error:
            raise BenchError(f"the journal cannot be written: {error}") from error

    def add(self, entry: TraceEntry, samples: StoredSamples) -> None:
        """Queue a trace for storage. The writer adds `row`, `n_valid` and `checksum` to its entry."""
        self._queue.put((entry, samples))

    def raise_if_failed(self) -> None:
        """Raise BenchError if a trace could not be saved, or if the disk has filled up."""
        if self._failure:
            raise BenchError(self._failure)

    def finish(self) -> None:
        """Wait until every queued trace is on the disk. After this, only events can be added."""
        if self._thread.is_alive():
            self._queue.put(None)
            self._thread.join()

    def close(self) -> None:
        self.finish()
        (self._path / _RESERVE).unlink(missing_ok=True)
        self._lines.close()

    def _work(self) -> None:
        """Run the background thread: store the queued traces until None arrives."""
        columns_due = 0.0
        while True:
            with suppress(queue.Empty):
                item = self._queue.get(timeout=_SYNC_PERIOD)
                if item is None:
                    break
                self._commit(*item)
            with suppress(OSError):
                self._lines.sync()
            if time.monotonic() > columns_due:
                self._write_columns()
                columns_due = time.monotonic() + _COLUMN_PERIOD
        self._write_columns()

    def _commit(self, entry: TraceEntry, samples: StoredSamples) -> None:
        """Write a trace's samples, and then its journal line."""
        kind = entry["kind"]
        committed = self._committed[kind]
        line = trace_event(entry | {"row": len(committed), "n_valid": len(samples.signal)})

        def write() -> None:
            line["checksum"] = self._arrays.write_samples(kind, line["row"], samples)
            self._lines.append(line)

        try:
            self._write_using_reserve(write)
            committed.append(line)
        except Exception as error:  # the runner must learn of any fault, or it would stress devices in vain
            self._failure = f"a trace of device {entry.get('device')} could not be saved: {error}"

    def _write_columns(self) -> None:
        """Bring the columns up to date. A failure loses nothing, and the next batch tries again."""
        for kind, committed in self._committed.items():
            if self._in_columns[kind] < len(committed):
                with suppress(OSError):
                    self._arrays.write_columns(kind, committed, self._in_columns[kind])
                    self._in_columns[kind] = len(committed)

    def _write_reserve(self, max_samples: int) -> None:
        """Reserve disk space for a full queue, the trace being written, and the one being measured."""
        needed = _BYTES_PER_SAMPLE * max_samples * (_QUEUE_LENGTH + 2)
        mebibytes = min(1 + needed // _MIB, _MAX_RESERVE_MIB)
        (self._path / _RESERVE).write_bytes(os.urandom(_MIB) * mebibytes)

    def _write_using_reserve(self, write: Callable[[], None]) -> None:
        """Call `write`. If the disk is full, record that failure, free the reserve and call it again."""
        try:
            write()
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise
            self._failure = self._failure or f"the disk of {self._path} is full"
            (self._path / _RESERVE).unlink(missing_ok=True)
            write()
