"""Pairs each stored trace with the Id-Vg sweep that converts its currents to threshold shifts.

Such a pair is a `Job`, which is what `TraceAnalyzer` takes.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import cast

from labrtn.core.records import TraceEntry
from labrtn.store.layout import SAME_CELSIUS, SWEEP, Flag

HISTORY_FLAGS = Flag.INTERRUPTED | Flag.LATE  # these concern the stress history; the samples are still good

# A long run has many sweeps, so only these values of each are kept, as a tuple: a tenth of the entry's size.
_SWEEP_KEYS = ("row", "n_valid", "checksum", "device", "vd", "temperature_c")
_PackedSweep = tuple[object, ...]


@dataclass(frozen=True)
class Job:
    """A trace or sweep to analyze."""

    trace: TraceEntry
    curve: TraceEntry | None  # enough of its Id-Vg sweep's entry to read and to fit that sweep


def is_imported(entry: TraceEntry) -> bool:
    """Return True if the trace came from a file, and not from a measurement by labrtn."""
    return "source" in entry


class JobMaker:
    """Makes the jobs of one run. It must see every entry of the journal, in order, to know the sweeps.

    A measured trace gets its device's first valid sweep at the same drain voltage and temperature. Only
    earlier sweeps count, so the choice is the same during the run as after it. An imported trace names its
    own sweep.
    """

    def __init__(self) -> None:
        self._by_device: dict[int, list[_PackedSweep]] = {}  # measured sweeps
        self._by_row: dict[int, _PackedSweep] = {}  # imported sweeps

    def jobs(self, entries: Iterable[TraceEntry]) -> Iterator[Job]:
        """Yield a job for each of the entries, which follow those of the previous call."""
        for entry in entries:
            if entry["kind"] != SWEEP:
                yield Job(entry, self._curve_for(entry))
                continue
            packed = tuple(entry.get(key) for key in _SWEEP_KEYS)
            if is_imported(entry):
                self._by_row[entry["row"]] = packed
            elif not entry["flags"] & ~HISTORY_FLAGS:
                self._by_device.setdefault(entry.get("device", -1), []).append(packed)
            yield Job(entry, None)

    def _curve_for(self, trace: TraceEntry) -> TraceEntry | None:
        """Return the sweep that converts a trace's currents, if there is one."""
        if is_imported(trace):
            return _unpack(self._by_row[trace["curve"]]) if trace.get("curve") in self._by_row else None
        sweeps = map(_unpack, self._by_device.get(trace.get("device", -1), ()))
        return next((sweep for sweep in sweeps if _same_conditions(sweep, trace)), None)


def _unpack(packed: _PackedSweep) -> TraceEntry:
    return cast(TraceEntry, {"kind": SWEEP, **dict(zip(_SWEEP_KEYS, packed, strict=True))})


def _same_conditions(sweep: TraceEntry, trace: TraceEntry) -> bool:
    degrees_apart = abs((sweep.get("temperature_c") or 0) - (trace.get("temperature_c") or 0))
    return sweep["vd"] == trace.get("vd") and degrees_apart <= SAME_CELSIUS
