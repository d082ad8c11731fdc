"""Turns users' files into the journal entries and the samples that a measured run would have.

`labrtn analyze FILE...` uses this. `labrtn.formats` reads each file. This module adds the conditions that the
user gave or that the file's name holds, numbers the devices, steps and cycles, and pairs each trace with its
Id-Vg sweep. The outcome is either analyzed in memory, or stored as a run by `collecting`.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import chain
from pathlib import Path
from typing import Any, cast

import numpy as np

from labrtn.core.arrays import Floats
from labrtn.core.readings import MISSING, NORMAL
from labrtn.core.records import Json, TraceEntry
from labrtn.errors import InputError
from labrtn.formats import Trace, on_grid, read_traces
from labrtn.pipeline.importing.filenames import NamePattern, labels
from labrtn.pipeline.importing.sweeps import SAME_VOLTS, matching_sweep, read_idvg, why_not_idvg
from labrtn.pipeline.trace.diagnostics import stored_quality_warnings
from labrtn.store.apertures import aperture_entry
from labrtn.store.arrays import StoredSamples
from labrtn.store.layout import SWEEP

_RTN_IN_NAME = re.compile(r"(?<![a-z])rt[ns](?![a-z])")  # the word RTN or RTS
_MIN_UNIX_TIME = 1e9  # s; a larger time is a date, as no recovery is recorded for thirty years


@dataclass(frozen=True, kw_only=True)
class ImportOptions:
    """What the user says about the files. A run that is made of them stores these fields."""

    reading: dict[str, Any] = field(default_factory=dict)  # the options of `read_traces`
    conditions: dict[str, float] = field(default_factory=dict)  # of every file, such as vg and stated_gm
    names: str | None = None  # a `NamePattern` that reads each file's conditions from its name
    idvg: str | None = None  # the file of Id-Vg sweeps; it may contain {device}


@dataclass(frozen=True)
class Imported:
    """One trace or sweep from a file."""

    entry: TraceEntry  # as the journal would store it
    samples: StoredSamples
    curve: "Imported | None" = None  # the sweep that converts its currents


@dataclass(frozen=True)
class _File:
    """A file to import, with what is known before it is read."""

    path: Path
    label: str
    conditions: TraceEntry
    idvg: Path | None = None


class Importer:
    """Imports files, and numbers their traces as a run would.

    Each trace counts as a device of its own, unless the files' names give the device. A file or a trace that
    cannot be imported is passed to `refuse` with its error, and the others are still imported.
    """

    def __init__(self, options: ImportOptions, refuse: Callable[[Path, InputError], None]) -> None:
        self._options, self._refuse = options, refuse
        self._pattern = NamePattern(options.names) if options.names is not None else None
        self._rows = Counter[str]()  # the traces so far, by kind
        self._cycles = Counter[tuple[int, int]]()  # the traces so far, by device and step
        self._devices: dict[object, int] = {}
        self._steps: dict[tuple[object, ...], int] = {}
        self._curves: dict[tuple[Path, str], Imported] = {}  # the sweeps of --idvg files, once taken
        self._read_idvg = lru_cache(maxsize=1)(read_idvg)
        if options.idvg and "{device}" in options.idvg and "{device}" not in (options.names or ""):
            raise InputError("--idvg can use {device} only if --names gives it")

    def take(self, paths: Sequence[Path]) -> Iterator[Imported]:
        """Return an iterator over the files' traces. A sweep comes before the traces that it converts."""
        files = self._describe_files(paths)
        sources = {file.idvg for file in files if file.idvg}
        if len(sources) == 1:
            self._read_idvg(*sources)  # fail now, because every file depends on this one
        return chain.from_iterable(map(self._import_file, files))

    def _describe_files(self, paths: Sequence[Path]) -> list[_File]:
        """Read the files' names, and sort the files by the cycle and the stress time in them."""
        files, errors = [], {}
        for path, label in labels(paths).items():
            try:
                conditions = self._conditions(path)
                files.append(_File(path, label, conditions, self._idvg_for(path, conditions)))
            except InputError as error:
                errors[path] = error
        sources = {file.idvg.resolve() for file in files if file.idvg}
        for path, problem in errors.items():
            if path.resolve() not in sources:
                self._refuse(path, problem)
        positions = {path: position for position, path in enumerate(paths)}
        return sorted(
            files,
            key=lambda f: (
                f.conditions.get("cycle", 0),
                f.conditions.get("stress_time", 0),
                positions[f.path],
            ),
        )

    def _conditions(self, path: Path) -> TraceEntry:
        """Return the conditions that the user gave, overridden by those in the file's name."""
        conditions: Json = self._options.conditions | (self._pattern.read(path) if self._pattern else {})
        if "device" in conditions:  # in an entry, `device` is the number that `_numbers` gives
            conditions["label"] = conditions.pop("device")
        return cast(TraceEntry, conditions)

    def _idvg_for(self, path: Path, conditions: TraceEntry) -> Path | None:
        """Return the file of sweeps for a data file: in the current folder, or else beside that file."""
        if not self._options.idvg:
            return None
        source = Path(self._options.idvg.replace("{device}", conditions.get("label", ""))).expanduser()
        return source if source.exists() else path.parent / source

    def _import_file(self, file: _File) -> Iterator[Imported]:
        """Yield the traces and sweeps of one file, apart from the sweeps that are imported already."""
        is_idvg = file.idvg is not None and file.idvg.resolve() == file.path.resolve()
        try:
            traces = self._read_idvg(file.idvg) if is_idvg else []
            if not traces or any(trace.kind != "sweep" for trace in traces):
                traces = read_traces(file.path, **self._options.reading)
        except InputError as error:
            self._refuse(file.path, error)
            return
        for trace in traces:
            try:
                if trace.kind != "sweep":
                    yield from self._import_trace(file, trace)
                elif (file.path.resolve(), trace.name) not in self._curves:
                    yield self._import_sweep(file, trace, is_idvg=is_idvg)
            except InputError as error:
                self._refuse(file.path, InputError(f"{file.path}: {error}"))

    def _import_trace(self, file: _File, trace: Trace) -> Iterator[Imported]:
        """Yield a trace in time, preceded by its sweep if that has not been imported yet."""
        notes = list(trace.warnings)
        kind_is_known = "kind" in self._options.reading or bool(_RTN_IN_NAME.search(file.label.lower()))
        if trace.kind == "rtn" and "stress_time" in file.conditions and not kind_is_known:
            trace = replace(trace, kind="recovery")
            notes.append("read as a recovery, because it has a stress time; if it is RTN, give --kind rtn")
        entry = _describe_trace(trace, file.conditions, notes) | {"kind_guessed": not kind_is_known}
        curve = None
        if file.idvg and trace.quantity == "current":
            sweep = matching_sweep(self._read_idvg(file.idvg), file.idvg, entry["vd"], trace, notes)
            curve = self._curves.get((file.idvg.resolve(), sweep.name))
            if not curve:
                folder = ""
                if file.idvg.parent == file.path.parent:  # then their labels name the same folders
                    folder = file.label[: file.label.rfind("/") + 1]
                source = _File(file.idvg, folder + file.idvg.stem, file.conditions)
                curve = self._import_sweep(source, sweep, is_idvg=True)
                yield curve
            entry["curve"] = curve.entry["row"]
            # If the sweep may have been misread, the shifts that it gives cannot be trusted either.
            inherited = [
                replace(d, message=f"--idvg: {d.message}") for d in sweep.diagnostics if d.withholds_trust
            ]
            entry["doubts"] = stored_quality_warnings([*trace.diagnostics, *inherited])
            notes += [warning.message for warning in inherited]
        entry |= self._numbers(entry, trace)
        assert trace.times is not None
        yield self._finish(file, trace, trace.times, entry | {"notes": notes}, curve)

    def _numbers(self, entry: TraceEntry, trace: Trace) -> TraceEntry:
        """Return a trace's `device`, `step` and `cycle`. Traces of one kind and condition share a step."""
        identity = object()  # equal to no other, so the trace is a device of its own
        if "label" in entry:
            identity = (entry["label"], entry.get("type"), entry.get("geometry"))
        device = self._devices.setdefault(identity, len(self._devices))
        conditions = trace.kind, trace.unit, *map(entry.get, ("vg", "vd", "stress_vg", "temperature_c"))
        step = self._steps.setdefault(conditions, len(self._steps))
        cycle = entry.get("cycle", self._cycles[device, step])
        self._cycles[device, step] += 1
        return {"device": device, "step": step, "cycle": cycle}

    def _import_sweep(self, file: _File, trace: Trace, *, is_idvg: bool) -> Imported:
        """Return an Id-Vg sweep. `is_idvg` says that it comes from the file that --idvg names."""
        if problem := why_not_idvg(trace):
            raise InputError(f"{problem}, so it has no threshold ({trace.chosen})")
        if not (trace.swept or is_idvg or "kind" in self._options.reading):
            raise InputError(
                f"this is a sweep, not a trace in time ({trace.chosen}). "
                "If that voltage is the gate's, --kind sweep gives its threshold"
            )
        assert trace.voltage is not None
        vd = _bias(trace, "drain", None, [])
        entry: TraceEntry = {"kind": SWEEP, "vd": file.conditions.get("vd") if vd is None else vd}
        imported = self._finish(file, trace, trace.voltage, entry | {"notes": list(trace.warnings)})
        if is_idvg:
            self._curves[file.path.resolve(), trace.name] = imported
        return imported

    def _finish(
        self, file: _File, trace: Trace, axis: Floats, specific: TraceEntry, curve: Imported | None = None
    ) -> Imported:
        """Add to the keys in `specific` those that every imported trace has, and give it the next row."""
        status = np.where(np.isnan(trace.values), MISSING, NORMAL).astype(np.uint8)
        entry: TraceEntry = {
            "row": self._rows[specific["kind"]],
            "name": file.label + trace.name.removeprefix(file.path.stem),
            "source": str(file.path),
            "chosen": trace.chosen,
            "unit": trace.unit,
            "quantity": trace.quantity,
            "doubts": stored_quality_warnings(trace.diagnostics),
            "flags": 0,
            "n_valid": len(trace.values),
            **specific,
        }
        known = cast(TraceEntry, {name: value for name, value in entry.items() if value is not None})
        self._rows[specific["kind"]] += 1
        return Imported(known, StoredSamples(trace.values, axis, status), curve)


def _describe_trace(trace: Trace, conditions: TraceEntry, notes: list[str]) -> TraceEntry:
    """Return the conditions with a trace's kind, sampling and bias added. Append any warning to `notes`."""
    entry = conditions | {"kind": trace.kind}
    if trace.times is None or trace.kind == "rtn":
        _, entry["dt"] = on_grid(replace(trace, name="the signal"))  # raises if it has no time base
    elif len(trace.times) > 1:
        entry["dt"] = float(np.median(np.diff(trace.times)))
    assert trace.times is not None
    entry["duration"] = float(trace.times[-1] - trace.times[0]) + entry.get("dt", 0.0)
    entry["vg"] = _bias(trace, "gate", entry.get("vg"), notes)
    entry["vd"] = _bias(trace, "drain", entry.get("vd"), notes)
    if trace.kind == "rtn":
        entry.pop("stress_time", None)
    elif "stress_time" in entry:
        entry["stress_planned"] = entry["stress_time"]
    if trace.apertures is not None and "aperture" not in entry:
        entry |= {"aperture": float(trace.apertures[0]), **aperture_entry(trace.apertures)}
    if trace.is_shift:
        entry["is_shift"] = True
    if trace.kind == "recovery":
        entry["delay"] = _delay(trace.times, notes)
    return entry


def _bias(trace: Trace, terminal: str, stated: float | None, notes: list[str]) -> float | None:
    """Return a terminal's voltage: the user's if given, or else the file's, or None.

    The file's is rounded to a millivolt, so that noisy readings of one voltage form one condition in the
    statistics.
    """
    in_file = round(trace.bias[terminal], 3) if terminal in trace.bias else None
    if stated is not None and in_file is not None and abs(stated - in_file) > SAME_VOLTS:
        notes.append(f"the file has the {terminal} at {in_file:g} V, but the {stated:g} V given was used")
    return in_file if stated is None else stated


def _delay(times: Floats, notes: list[str]) -> float:
    """Return the seconds to add to a file's times, so that they count from the end of the stress."""
    if times[0] < _MIN_UNIX_TIME:
        return 0.0
    notes.append("the times are dates, so emission times count from one interval before the first sample")
    first_interval = times[1] - times[0] if len(times) > 1 else 0.0
    return float(first_interval - times[0])
