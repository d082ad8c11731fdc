"""Turns users' files into the entries and samples of a run, whether or not they are then stored."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from labrtn.errors import InputError
from labrtn.formats import Trace, on_grid, read_traces
from labrtn.store.arrays import Samples
from labrtn.store.layout import SWEEP
from labrtn.store.lines import Entry

_SAME_VOLTS = 0.01
_UNIX_TIME = 1e9  # s; no recovery is watched for thirty years


@dataclass(frozen=True, kw_only=True)
class Stated:
    """What the user says about the files."""

    reading: dict[str, Any] = field(default_factory=dict)  # the options of `read_traces`
    idvg: Path | None = None
    gm: float | None = None
    vg: float | None = None
    vd: float | None = None
    stress_time: float | None = None


@dataclass(frozen=True)
class Imported:
    entry: Entry  # as the journal will have it
    samples: Samples
    curve: "Imported | None" = None


class Importer:
    """Each trace counts as a device of its own, since a file does not say which belong together."""

    def __init__(self, stated: Stated, refuse: Callable[[Path, InputError], None]) -> None:
        self._stated, self._refuse = stated, refuse
        self._rows, self._devices = Counter[str](), 0
        self._steps: dict[tuple[str, str], int] = {}
        self._curves: dict[tuple[Path, str], Imported] = {}  # the sweeps of --idvg files, once taken
        self._last_idvg: tuple[Path, list[Trace]] | None = None
        if stated.idvg and (stated.idvg.exists() or stated.idvg.is_absolute()):
            self._transfer_curves(stated.idvg)  # a mistake here would spoil the whole batch

    def take(self, files: Sequence[Path]) -> Iterator[Imported]:
        """A sweep comes before the traces that it converts."""
        labels = _labels(files)
        idvg_files = {self._idvg_for(file).resolve() for file in files} if self._stated.idvg else set()
        for file in files:
            is_idvg = file.resolve() in idvg_files
            try:
                traces = read_traces(file, **{} if is_idvg else self._stated.reading)
            except InputError as error:
                self._refuse(file, error)
                continue
            for trace in traces:
                name = labels[file] + trace.name.removeprefix(file.stem)
                try:
                    if trace.kind != "sweep":
                        yield from self._trace(file, name, trace)
                    elif (file.resolve(), trace.name) not in self._curves:
                        yield self._sweep(file, name, trace, keep=is_idvg)
                except InputError as error:
                    self._refuse(file, InputError(f"{file}: {error}"))

    def _trace(self, file: Path, name: str, trace: Trace) -> Iterator[Imported]:
        stated, notes = self._stated, list(trace.warnings)
        if trace.times is None or trace.kind == "rtn":
            dt = on_grid(replace(trace, name="the signal"))[1]  # refuses a trace with no time base
        else:
            dt = float(np.median(np.diff(trace.times))) if len(trace.times) > 1 else None
        assert trace.times is not None
        vg, vd = _bias(trace, "gate", stated.vg, notes), _bias(trace, "drain", stated.vd, notes)
        duration = float(trace.times[-1] - trace.times[0]) + (dt or 0.0)
        entry = {"dt": dt, "duration": duration, "vg": vg, "vd": vd, "stated_gm": stated.gm}
        if trace.kind == "recovery":
            entry |= dict.fromkeys(("stress_planned", "stress_time"), stated.stress_time)
            entry["delay"] = _delay(trace.times, notes)
        curve = None
        if stated.idvg and trace.quantity == "current":
            source = self._idvg_for(file)
            sweep = _matching(self._transfer_curves(source), source, vd, trace.bias.get("body", 0.0), notes)
            if not (curve := self._curves.get((source.resolve(), sweep.name))):
                folder = "" if source == stated.idvg else name[: name.rfind("/", 0, name.find(file.stem)) + 1]
                yield (curve := self._sweep(source, folder + sweep.name, sweep, keep=True))
            entry["curve"] = curve.entry["row"]
        entry["device"], self._devices = self._devices, self._devices + 1
        yield self._imported(file, name, trace, trace.times, entry | {"notes": notes}, curve)

    def _sweep(self, file: Path, name: str, trace: Trace, *, keep: bool) -> Imported:
        if problem := _why_not_idvg(trace):
            raise InputError(f"{problem}, so it has no threshold; nor is it a trace in time ({trace.chosen})")
        assert trace.voltage is not None
        notes = list(trace.warnings)
        if not (trace.swept or keep or "kind" in self._stated.reading):
            raise InputError(
                f"this is a sweep, not a trace in time ({trace.chosen}). "
                "If that voltage is the gate's, --kind sweep gives its threshold"
            )
        vd = _bias(trace, "drain", None, notes)
        entry = {"kind": SWEEP, "vd": self._stated.vd if vd is None else vd, "notes": notes}
        imported = self._imported(file, name, trace, trace.voltage, entry)
        if keep:
            self._curves[file.resolve(), trace.name] = imported
        return imported

    def _imported(
        self, file: Path, name: str, trace: Trace, axis: Any, more: Entry, curve: Imported | None = None
    ) -> Imported:
        kind = more.get("kind", trace.kind)
        status = np.where(np.isnan(trace.values), 0, ord("N")).astype(np.uint8)
        samples = Samples(np.asarray(trace.values, np.float64), np.asarray(axis, np.float64), status)
        entry = {
            "kind": kind,
            "row": self._rows[kind],
            "name": name,
            "source": str(file),
            "chosen": trace.chosen,
            "unit": trace.unit,
            "quantity": trace.quantity,
            "step": self._steps.setdefault((kind, trace.unit), len(self._steps)),
            "cycle": 0,
            "flags": 0,
            "n_valid": len(trace.values),
        }
        self._rows[kind] += 1
        return Imported(entry | {k: v for k, v in more.items() if v is not None}, samples, curve)

    def _idvg_for(self, file: Path) -> Path:
        """A name that is not found here is sought beside each file, so that each device can have its own."""
        assert self._stated.idvg
        return self._stated.idvg if self._stated.idvg.exists() else file.parent / self._stated.idvg

    def _transfer_curves(self, file: Path) -> list[Trace]:
        if not self._last_idvg or self._last_idvg[0] != file:
            try:
                traces = read_traces(file)
            except InputError as error:
                if "--kind sweep" not in str(error):
                    raise InputError(f"--idvg {error}") from None
                traces = read_traces(file, kind="sweep")
            if not (sweeps := [trace for trace in traces if not _why_not_idvg(trace)]):
                raise InputError(f"--idvg {file}: {_why_not_idvg(traces[0])} ({traces[0].chosen})")
            self._last_idvg = file, sweeps
        return self._last_idvg[1]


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
        notes.append(f"the file has the {terminal} at {found:g} V, but --v{terminal[0]} {stated:g} was used")
    return found if stated is None else stated


def _delay(times: Any, notes: list[str]) -> float:
    """What must be added to a file's times to count them from the end of stress."""
    if times[0] < _UNIX_TIME:
        return 0.0
    notes.append("the times are dates, so emission times count from one interval before the first sample")
    return float(times[min(1, len(times) - 1)] - times[0] - times[0])


def _matching(sweeps: list[Trace], file: Path, vd: float | None, body: float, notes: list[str]) -> Trace:
    """The sweep at the trace's drain and body voltages. One that does not state them fits any trace."""

    def fits(sweep: Trace, terminal: str, volts: float | None) -> bool:
        return volts is None or abs(sweep.bias.get(terminal, volts) - volts) <= _SAME_VOLTS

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


def _labels(files: Sequence[Path]) -> dict[Path, str]:
    """A file's stem. Namesakes also get their folders and, if need be, their suffixes."""
    namesakes = defaultdict(list)
    for file in files:
        namesakes[file.stem].append(file)
    labels = {}
    for group in namesakes.values():
        parts = [file.absolute().parts for file in group]
        folders = zip(*(path[:-1] for path in parts), strict=False)
        shared = len(list(takewhile(lambda level: len(set(level)) == 1, folders)))
        stems = ["/".join([*path[shared:-1], file.stem]) for file, path in zip(group, parts, strict=True)]
        repeats = Counter(stems)
        labels |= {f: stem + f.suffix * (repeats[stem] > 1) for f, stem in zip(group, stems, strict=True)}
    return labels
