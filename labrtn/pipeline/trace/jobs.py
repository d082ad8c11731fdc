"""Pairs each trace with the sweep that turns its currents into threshold shifts."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from labrtn.store.layout import SAME_CELSIUS, SWEEP, Flag
from labrtn.store.lines import Entry

HISTORY_FLAGS = Flag.INTERRUPTED | Flag.LATE  # these concern the device's history, not the samples
_KEPT_OF_A_SWEEP = ("row", "n_valid", "checksum", "device", "vd", "temperature_c")


@dataclass(frozen=True)
class Job:
    trace: Entry
    curve: Entry | None  # enough of its sweep's entry to read and to fit it


def is_imported(entry: Entry) -> bool:
    return "source" in entry


class JobMaker:
    """Takes the device's first sound sweep at the trace's drain voltage and temperature.

    Only earlier sweeps count, so the choice is the same during the run as after it. An imported trace names
    its sweep's row instead.
    """

    def __init__(self) -> None:
        self._by_device: dict[int, list[tuple[object, ...]]] = {}
        self._by_row: dict[int, tuple[object, ...]] = {}

    def jobs(self, entries: Iterable[Entry]) -> Iterator[Job]:
        for entry in entries:
            if entry["kind"] != SWEEP:
                yield Job(entry, self._curve_for(entry))
                continue
            kept = tuple(map(entry.get, _KEPT_OF_A_SWEEP))  # a tenth of the entry's size
            if is_imported(entry):
                self._by_row[entry["row"]] = kept
            elif not entry["flags"] & ~HISTORY_FLAGS:
                self._by_device.setdefault(entry.get("device", -1), []).append(kept)
            yield Job(entry, None)

    def _curve_for(self, trace: Entry) -> Entry | None:
        if is_imported(trace):
            return _entry(self._by_row[trace["curve"]]) if trace.get("curve") in self._by_row else None
        sweeps = map(_entry, self._by_device.get(trace.get("device", -1), ()))
        return next((sweep for sweep in sweeps if _same_conditions(sweep, trace)), None)


def _entry(kept: tuple[object, ...]) -> Entry:
    return {"kind": SWEEP, **dict(zip(_KEPT_OF_A_SWEEP, kept, strict=True))}


def _same_conditions(sweep: Entry, trace: Entry) -> bool:
    apart = abs((sweep.get("temperature_c") or 0) - (trace.get("temperature_c") or 0))
    return bool(sweep["vd"] == trace.get("vd") and apart <= SAME_CELSIUS)
