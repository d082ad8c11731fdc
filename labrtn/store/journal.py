"""Reads the journal of a run, and works out the run's state from it.

The journal has one line for each event, such as the start of a stress or a stored trace. It is the commit
record: a trace counts as stored only once its line is there. Nothing in this module reads the sample arrays
or writes to the run, so any process can use it while the run goes on. `labrtn.store.writer` does the writing.
"""

import json
import os
import socket
import time
from collections.abc import Iterator
from pathlib import Path

import psutil

from labrtn.core.records import EventDetails, EventName, JournalEvent, RunAttributes, RunState, TraceEntry
from labrtn.errors import DamagedRunError, InputError
from labrtn.store.layout import DATA, FORMAT_VERSION, JOURNAL, SWEEPS, Group
from labrtn.store.lines import LineReader

# A runner on another computer counts as dead after this many seconds without a line. It writes every minute.
_MAX_SILENCE = 600.0
_CREATION_TOLERANCE = 2.0  # seconds; a process's creation time is not exactly repeatable


def this_process() -> EventDetails:
    """Return what identifies this process. The creation time is needed because process ids are reused."""
    return {"host": socket.gethostname(), "pid": os.getpid(), "born": psutil.Process().create_time()}


def is_run(path: Path) -> bool:
    """Return True if the folder holds a run, even a damaged one."""
    return (path / JOURNAL).exists() or (path / DATA / "zarr.json").exists()


def trace_name(entry: TraceEntry) -> str:
    """Return the name that users see: an imported trace's own name, or else one such as "recovery/12"."""
    return entry.get("name") or f"{entry['kind']}/{entry['row']}"


def journal_lines(run: Path) -> LineReader[JournalEvent]:
    """Return a reader of a run's journal, placed at the first line."""
    return LineReader(run / JOURNAL)


class Journal:
    """The state of a run as its journal tells it. Call `refresh` to read the lines added since.

    With `keep_traces=False`, the list `traces` stays empty, so that memory does not grow with the run. The
    constructor raises InputError if the folder is not a run that this version can read, and DamagedRunError
    if the run's attributes are damaged.
    """

    def __init__(self, path: Path, *, keep_traces: bool = True) -> None:
        self.path, self._keep_traces = path, keep_traces
        self.attributes = _read_attributes(path)
        self.groups = {kind: Group(**group) for kind, group in self.attributes["groups"].items()}
        self.traces: list[TraceEntry] = []  # in the order stored, sweeps included
        self.latest: dict[EventName, JournalEvent] = {}  # the last line of each kind of event
        self.retired: dict[int, str] = {}  # the reason, by device
        self.last_time = 0.0  # of the latest event, in seconds since the run was created
        # The latest estimate of the remaining seconds, and the time at which it was made.
        self._estimate: float | None = self.attributes.get("plan", {}).get("duration_s")
        self._estimate_time = 0.0
        self._unneeded = 0  # planned traces that a step has decided not to take
        self._lines = journal_lines(path)
        self.refresh()

    def refresh(self) -> None:
        """Read the lines that were added since the last call."""
        for entry in self._lines.new_entries():
            self.latest[entry["event"]] = entry
            self.last_time = max(self.last_time, entry.get("t", 0.0))
            if "remaining" in entry or entry["event"] == "started":  # no work is done between two sessions
                self._estimate = entry.get("remaining", self._estimate)
                self._estimate_time = entry.get("t", 0.0)
            if entry["event"] == "trace" and self._keep_traces:
                self.traces.append(entry)
            elif entry["event"] == "retired":
                self.retired[entry["device"]] = entry["reason"] or ""
            elif "unneeded" in entry:
                self._unneeded += entry["unneeded"]
            elif entry["event"] == "started":
                self.latest.pop("ended", None)

    def events(self) -> Iterator[JournalEvent]:
        """Yield every event from the first, read anew from the file."""
        return journal_lines(self.path).new_entries()

    @property
    def damaged_lines(self) -> list[int]:
        """The numbers of the lines whose checksum does not match, from 1."""
        return self._lines.damaged

    def state(self) -> RunState:
        """Refresh, and return the run's state. A run whose runner died before it ended is "interrupted"."""
        alive = "ended" not in self.latest and self._runner_is_alive()
        self.refresh()  # the runner may have written its last line just before it exited
        if "ended" in self.latest:
            return self.latest["ended"]["state"]
        return "running" if alive else "interrupted"

    def now(self, state: RunState) -> float:
        """Return the run's age in seconds: up to now if it runs in real time, else up to its last event."""
        real_time = (
            state == "running" and "origin" in self.attributes and not self.attributes.get("simulator")
        )
        return max(time.time() - self.attributes["origin"], self.last_time) if real_time else self.last_time

    def remaining(self, state: RunState) -> float | None:
        """Return the planned seconds until the run ends, counted down from the runner's last estimate."""
        if state == "finished":
            return 0.0
        if self._estimate is None or state != "running":
            return self._estimate
        return max(self._estimate - (self.now(state) - self._estimate_time), 0.0)

    def counts(self, *, sweeps: bool) -> tuple[int, int]:
        """Return the planned and the stored number of sweeps, or else of traces in time."""
        planned = sum(group.rows for kind, group in self.groups.items() if (kind in SWEEPS) == sweeps)
        stored = sum((entry["kind"] in SWEEPS) == sweeps for entry in self.traces)
        if not sweeps:
            planned -= self._unneeded
        return planned, stored

    def _runner_is_alive(self) -> bool:
        """Return True if the process that began the latest session still runs, as far as can be told."""
        started = self.latest.get("started")
        if not started:
            return False
        if started["host"] != socket.gethostname():
            return time.time() - (self.path / JOURNAL).stat().st_mtime < _MAX_SILENCE
        try:
            process = psutil.Process(started["pid"])
            is_same = abs(process.create_time() - started["born"]) < _CREATION_TOLERANCE
            return bool(is_same and process.status() != psutil.STATUS_ZOMBIE)
        except psutil.Error:
            return False


def _read_attributes(path: Path) -> RunAttributes:
    """Read the root attributes of the arrays as plain JSON, which avoids the slow import of Zarr."""
    if not is_run(path):
        raise InputError(f"{path} is not a run folder" if path.exists() else f"{path} does not exist")
    try:
        attributes: RunAttributes = json.loads((path / DATA / "zarr.json").read_bytes())["attributes"]
        version = int(attributes["format_version"])
        if version <= FORMAT_VERSION:
            for group in attributes["groups"].values():
                Group(**group)  # raises TypeError if a key is damaged
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise DamagedRunError(f"{path / DATA / 'zarr.json'} is missing or damaged: {error!r}") from error
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}; this labrtn reads up to {FORMAT_VERSION}. Upgrade labrtn"
        )
    return attributes
