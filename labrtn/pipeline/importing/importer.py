"""Turns users' files into the entries and samples of a run, whether or not they are then stored."""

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
from labrtn.core.records import Json, TraceEntry
from labrtn.errors import InputError
from labrtn.formats import Trace, on_grid, read_traces
from labrtn.formats.infer.assemble import MayBeSweepError
from labrtn.pipeline.importing.filenames import NamePattern, labels
from labrtn.pipeline.trace.diagnostics import stored_quality_warnings
from labrtn.store.apertures import aperture_entry
from labrtn.store.arrays import StoredSamples
from labrtn.store.layout import SWEEP

_SAME_VOLTS = 0.01
_UNIX_TIME = 1e9  # s; no recovery is watched for thirty years


@dataclass(frozen=True, kw_only=True)
class ImportOptions:
    """What the user says about the files."""

    reading: dict[str, Any] = field(default_factory=dict)  # the options of `read_traces`
    conditions: dict[str, float] = field(default_factory=dict)  # of them all: vg, vd, stress_time, stated_gm
    names: str | None = None  # a NamePattern, for those of each
    idvg: str | None = None


@dataclass(frozen=True)
class Imported:
    entry: TraceEntry  # as the journal will have it
    samples: StoredSamples
    curve: "Imported | None" = None


@dataclass(frozen=True)
class _File:
    path: Path
    label: str
    conditions: Json
    idvg: Path | None = None


class Importer:
    """Unless the files' names tell the device, each trace counts as a device of its own."""

    def __init__(self, stated: ImportOptions, refuse: Callable[[Path, InputError], None]) -> None:
        self._stated, self._refuse = stated, refuse
        self._pattern = NamePattern(stated.names) if stated.names is not None else None
        self._rows, self._cycles = Counter[str](), Counter[tuple[int, int]]()
        self._devices: dict[object, int] = {}
        self._steps: dict[tuple[object, ...], int] = {}
        self._curves: dict[tuple[Path, str], Imported] = {}  # the sweeps of --idvg files, once taken
        self._read_idvg = lru_cache(maxsize=1)(_read_idvg)
        if stated.idvg and "{device}" in stated.idvg and "{device}" not in (stated.names or ""):
            raise InputError("--idvg can use {device} only if --names gives it")

    def take(self, paths: Sequence[Path]) -> Iterator[Imported]:
        """A sweep comes before the traces that it converts."""
        files = self._described(paths)
        if len(sources := {file.idvg for file in files if file.idvg}) == 1:
            self._read_idvg(*sources)  # a mistake here would spoil the whole batch, so it stops it now
        return chain.from_iterable(map(self._of_file, files))

    def _described(self, paths: Sequence[Path]) -> list[_File]:
        """In the order measured, as far as the names tell it."""
        files, misfits = [], {}
        for path, label in labels(paths).items():
            try:
                conditions = self._stated.conditions | (self._pattern.read(path) if self._pattern else {})
                files.append(_File(path, label, conditions, self._idvg_for(path, conditions)))
            except InputError as error:
                misfits[path] = error
        sources = {file.idvg.resolve() for file in files if file.idvg}
        for path, misfit in misfits.items():
            if path.resolve() not in sources:
                self._refuse(path, misfit)
        given = {path: position for position, path in enumerate(paths)}
        return sorted(
            files,
            key=lambda f: (*(f.conditions.get(name, 0) for name in ("cycle", "stress_time")), given[f.path]),
        )

    def _idvg_for(self, path: Path, conditions: Json) -> Path | None:
        """A name that is not found here is sought beside each file, so that each device can have its own."""
        if not self._stated.idvg:
            return None
        source = Path(self._stated.idvg.replace("{device}", conditions.get("device", ""))).expanduser()
        return source if source.exists() else path.parent / source

    def _of_file(self, file: _File) -> Iterator[Imported]:
        is_idvg = file.idvg is not None and file.idvg.resolve() == file.path.resolve()
        try:
            traces = self._read_idvg(file.idvg) if is_idvg else []
            if not traces or any(trace.kind != "sweep" for trace in traces):
                traces = read_traces(file.path, **self._stated.reading)
        except InputError as error:
            self._refuse(file.path, error)
            return
        for trace in traces:
            try:
                if trace.kind != "sweep":
                    yield from self._trace(file, trace)
                elif (file.path.resolve(), trace.name) not in self._curves:
                    yield self._sweep(file, trace, is_idvg=is_idvg)
            except InputError as error:
                self._refuse(file.path, InputError(f"{file.path}: {error}"))

    def _trace(self, file: _File, trace: Trace) -> Iterator[Imported]:
        entry: Json = dict(file.conditions)
        notes = list(trace.warnings)
        is_said = "kind" in self._stated.reading or re.search(
            r"(?<![a-z])rt[ns](?![a-z])", file.label.lower()
        )
        if trace.kind == "rtn" and "stress_time" in entry and not is_said:
            trace = replace(trace, kind="recovery")
            notes.append("taken as a recovery, as it has a stress time; if it is RTN, give --kind rtn")
        entry["kind_guessed"] = not is_said
        if trace.times is None or trace.kind == "rtn":
            entry["dt"] = on_grid(replace(trace, name="the signal"))[1]  # refuses one with no time base
        elif len(trace.times) > 1:
            entry["dt"] = float(np.median(np.diff(trace.times)))
        assert trace.times is not None
        entry["duration"] = float(trace.times[-1] - trace.times[0]) + entry.get("dt", 0.0)
        entry["vg"] = _bias(trace, "gate", entry.get("vg"), notes)
        entry["vd"] = _bias(trace, "drain", entry.get("vd"), notes)
        stress_time = entry.pop("stress_time", None)
        if trace.kind != "rtn":
            entry |= {"stress_planned": stress_time, "stress_time": stress_time}
        if trace.apertures is not None and "aperture" not in entry:
            entry |= {"aperture": float(trace.apertures[0]), **aperture_entry(trace.apertures)}
        if trace.is_shift:
            entry["is_shift"] = True
        if trace.kind == "recovery":
            entry["delay"] = _delay(trace.times, notes)
        curve = None
        if file.idvg and trace.quantity == "current":
            sweep = _matching(self._read_idvg(file.idvg), file.idvg, entry["vd"], trace, notes)
            if not (curve := self._curves.get((file.idvg.resolve(), sweep.name))):
                folder = file.label[: file.label.rfind("/") + 1] * (file.idvg.parent == file.path.parent)
                source = _File(file.idvg, folder + file.idvg.stem, file.conditions)
                yield (curve := self._sweep(source, sweep, is_idvg=True))
            entry["curve"] = curve.entry["row"]
            doubts = [
                replace(d, message=f"--idvg: {d.message}") for d in sweep.diagnostics if d.withholds_trust
            ]
            entry["doubts"] = stored_quality_warnings([*trace.diagnostics, *doubts])
            notes += [doubt.message for doubt in doubts]
        yield self._imported(file, trace, trace.times, self._numbered(entry, trace) | {"notes": notes}, curve)

    def _numbered(self, entry: Json, trace: Trace) -> Json:
        """The traces of one kind under the same conditions make a step."""
        label = entry.get("device")
        identity = (label, entry.get("type"), entry.get("geometry")) if label else object()
        device = self._devices.setdefault(identity, len(self._devices))
        conditions = trace.kind, trace.unit, *map(entry.get, ("vg", "vd", "stress_vg", "temperature_c"))
        step = self._steps.setdefault(conditions, len(self._steps))
        cycle, self._cycles[device, step] = self._cycles[device, step], self._cycles[device, step] + 1
        return {"cycle": cycle} | entry | {"kind": trace.kind, "label": label, "device": device, "step": step}

    def _sweep(self, file: _File, trace: Trace, *, is_idvg: bool) -> Imported:
        if problem := _why_not_idvg(trace):
            raise InputError(f"{problem}, so it has no threshold ({trace.chosen})")
        if not (trace.swept or is_idvg or "kind" in self._stated.reading):
            raise InputError(
                f"this is a sweep, not a trace in time ({trace.chosen}). "
                "If that voltage is the gate's, --kind sweep gives its threshold"
            )
        assert trace.voltage is not None
        vd = _bias(trace, "drain", None, [])
        entry = {"kind": SWEEP, "vd": file.conditions.get("vd") if vd is None else vd}
        imported = self._imported(file, trace, trace.voltage, entry | {"notes": list(trace.warnings)})
        if is_idvg:
            self._curves[file.path.resolve(), trace.name] = imported
        return imported

    def _imported(
        self, file: _File, trace: Trace, axis: Floats, more: Json, curve: Imported | None = None
    ) -> Imported:
        status = np.where(np.isnan(trace.values), 0, ord("N")).astype(np.uint8)
        entry = {
            "row": self._rows[more["kind"]],
            "name": file.label + trace.name.removeprefix(file.path.stem),
            "source": str(file.path),
            "chosen": trace.chosen,
            "unit": trace.unit,
            "quantity": trace.quantity,
            "doubts": stored_quality_warnings(trace.diagnostics),
            "flags": 0,
            "n_valid": len(trace.values),
            **{name: value for name, value in more.items() if value is not None},
        }
        self._rows[more["kind"]] += 1
        return Imported(cast(TraceEntry, entry), StoredSamples(trace.values, axis, status), curve)


def _read_idvg(file: Path) -> list[Trace]:
    try:
        try:
            traces = read_traces(file)
        except MayBeSweepError:
            traces = read_traces(file, kind="sweep")
        if all(map(_why_not_idvg, traces)):
            raise InputError(f"{file}: {_why_not_idvg(traces[0])} ({traces[0].chosen})")
    except InputError as error:
        raise InputError(f"--idvg {error}") from None
    return traces


def _why_not_idvg(trace: Trace) -> str:
    if trace.kind != "sweep":
        return "this is a trace in time, not an Id-Vg curve"
    if trace.swept not in ("gate", ""):
        return f"this is a sweep of the {trace.swept} voltage, not an Id-Vg curve"
    if trace.unit != "A":
        return "this is a sweep, but its signal is not a current in known units"
    return ""


def _bias(trace: Trace, terminal: str, stated: float | None, notes: list[str]) -> float | None:
    """To the millivolt, so that readings of one voltage make one condition in the statistics."""
    found = round(trace.bias[terminal], 3) if terminal in trace.bias else None
    if stated is not None and found is not None and abs(stated - found) > _SAME_VOLTS:
        notes.append(f"the file has the {terminal} at {found:g} V, but the {stated:g} V given was used")
    return found if stated is None else stated


def _delay(times: Floats, notes: list[str]) -> float:
    """What must be added to a file's times to count them from the end of stress."""
    if times[0] < _UNIX_TIME:
        return 0.0
    notes.append("the times are dates, so emission times count from one interval before the first sample")
    return float(times[min(1, len(times) - 1)] - times[0] - times[0])


def _matching(curves: list[Trace], file: Path, vd: float | None, trace: Trace, notes: list[str]) -> Trace:
    """The sweep at the trace's drain and body voltages. One that does not state them fits any trace."""

    def fits(sweep: Trace, terminal: str, volts: float | None) -> bool:
        return volts is None or abs(sweep.bias.get(terminal, volts) - volts) <= _SAME_VOLTS

    sweeps, body = [curve for curve in curves if not _why_not_idvg(curve)], trace.bias.get("body", 0.0)
    found = [sweep for sweep in sweeps if fits(sweep, "drain", vd)]
    drains = sorted({round(sweep.bias["drain"], 2) for sweep in found or sweeps if "drain" in sweep.bias})
    listed = f"--idvg {file} has curves at Vd = {', '.join(f'{volts:g}' for volts in drains)} V"
    if not found:
        raise InputError(f"{listed}, but the trace is at {vd:g} V; if that is wrong, give --vd")
    if vd is None and len(drains) > 1:
        raise InputError(f"{listed}; give the trace's with --vd")
    if not (at_body := [sweep for sweep in found if fits(sweep, "body", body)]):
        notes.append(f"no curve in {file.name} is at the trace's body voltage of {body:g} V")
    found = at_body or found
    if len(found) > 1:
        notes.append(f"{len(found)} curves in {file.name} fit; the first, {found[0].name}, was used")
    return found[0]
