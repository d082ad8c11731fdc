"""One stored trace in, one result line out. Online analysis and reanalysis both come through here."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from labrtn.analysis import analyze_recovery, analyze_rtn
from labrtn.analysis.results import Floats, Interval, Quantity, RecoveryResult, RtnResult
from labrtn.analysis.threshold import TransferCurve, analyze_idvg
from labrtn.pipeline.ring import ring_figures
from labrtn.store.arrays import Samples
from labrtn.store.layout import RING, SWEEP, Flag, flag_names
from labrtn.store.lines import Entry
from labrtn.store.reader import SampleReader

_QUANTITIES: dict[str, Quantity] = {"A": "current", "V": "vth", "Hz": "frequency"}
_SAME_CELSIUS = 2.0
_MOST_OFF_CURVE = 0.01  # of a trace's samples
_HARMLESS_TO_A_TRACE = Flag.INTERRUPTED | Flag.LATE  # these concern the device's history, not the samples


@dataclass(frozen=True)
class Job:
    trace: Entry
    curve: Entry | None  # the sweep that turns its currents into threshold shifts


class JobMaker:
    """Pairs each trace with the device's first sound sweep at its drain voltage and temperature.

    Only earlier sweeps count, so the choice is the same during the run as after it.
    """

    def __init__(self) -> None:
        self._sweeps: dict[int, list[Entry]] = {}

    def jobs(self, entries: Iterable[Entry]) -> Iterator[Job]:
        for entry in entries:
            sweeps = self._sweeps.setdefault(entry.get("device", -1), [])
            if entry["kind"] != SWEEP:
                yield Job(entry, next((sweep for sweep in sweeps if _same_conditions(sweep, entry)), None))
                continue
            if not entry["flags"] & ~_HARMLESS_TO_A_TRACE:
                sweeps.append(entry)
            yield Job(entry, None)


def _same_conditions(sweep: Entry, trace: Entry) -> bool:
    apart = abs((sweep.get("temperature_c") or 0) - (trace.get("temperature_c") or 0))
    return bool(sweep["vd"] == trace.get("vd") and apart <= _SAME_CELSIUS)


class Analyst:
    def __init__(self, samples: SampleReader, method: str = "auto") -> None:
        self._samples, self._method = samples, method
        self._fit_curve = lru_cache(maxsize=64)(self._fit_curve_anew)

    def analyse(self, job: Job) -> Entry:
        """Never raises: one bad trace must not cost the results of the others."""
        entry = job.trace
        line = {"event": "result", "kind": entry["kind"], "row": entry["row"], "samples": entry["n_valid"]}
        try:
            return line | (self._sweep(entry) if entry["kind"] == SWEEP else self.fit(job)[1])
        except Exception as error:
            return line | {
                "traps": [],
                "emissions": [],
                "trusted": False,
                "warnings": [f"Not analysed: {error}"],
            }

    def _sweep(self, entry: Entry) -> Entry:
        curve = self._curve(entry)
        names = ("vth_constant_current", "vth_max_gm", "gm_max", "subthreshold_slope", "warnings")
        return {name: getattr(curve, name) for name in names}

    def fit(self, job: Job) -> tuple[RtnResult | RecoveryResult, Entry]:
        """A trace's whole result, with its per-sample arrays, and the line that is stored for it."""
        entry, samples = job.trace, self._samples.read(job.trace)
        values, described, notes = self._converted(_valid(samples), job)
        quantity = _QUANTITIES[described["unit"]]
        result: RtnResult | RecoveryResult
        if entry["kind"] == "recovery":
            timed = np.isfinite(samples.axis)
            times = samples.axis[timed] + (entry["delay"] or 0.0)
            result = analyze_recovery(times, values[timed], quantity=quantity, method=self._method)
        else:
            even = _on_a_grid(samples.axis, values, entry["dt"])
            result = analyze_rtn(even, entry["dt"], quantity=quantity, method=self._method)
            described |= ring_figures(result) if entry["kind"] == RING else {}
        if spoilt := entry["flags"] & ~_HARMLESS_TO_A_TRACE:
            notes.append(f"The measurement is flagged: {', '.join(flag_names(spoilt))}.")
        return result, described | result_line(result, notes, sound=not spoilt)

    def _converted(self, values: Floats, job: Job) -> tuple[Floats, Entry, list[str]]:
        """Counts become hertz, and currents become threshold shifts, in which traps simply add."""
        if job.trace["kind"] == RING:
            return values * job.trace["hertz_per_count"], {"unit": "Hz"}, []
        if job.curve is None:
            return values, {"unit": "A"}, []
        curve, vg = self._curve(job.curve), job.trace["vg"]
        shift = curve.threshold_shift(values, vg=vg)
        if np.mean(np.isnan(shift) & ~np.isnan(values)) > _MOST_OFF_CURVE:
            return (
                values,
                {"unit": "A"},
                ["The currents lie outside the Id-Vg curve, so amplitudes are in amperes."],
            )
        return shift, {"unit": "V", "curve": job.curve["row"], "gm": float(curve.gm(vg))}, []

    def _curve(self, sweep: Entry) -> TransferCurve:
        return self._fit_curve(*(sweep[key] for key in ("row", "n_valid", "checksum", "device", "vd")))

    def _fit_curve_anew(self, row: int, count: int, checksum: int, device: int, vd: float) -> TransferCurve:
        samples = self._samples.read(
            {"kind": SWEEP, "row": row, "n_valid": count, "checksum": checksum, "device": device}
        )
        return analyze_idvg(samples.axis, _valid(samples), vd=vd)


def _valid(samples: Samples) -> Floats:
    """A reading in compliance or unsettled says nothing about the device."""
    return np.where(np.isin(samples.status, list(b"CTVX")), np.nan, samples.signal.astype(np.float64))


def _on_a_grid(times: Floats, values: Floats, dt: float) -> Floats:
    """The joins of a chained record become missing samples."""
    timed = np.isfinite(times)
    index = np.round(times[timed] / dt).astype(np.int64)
    even = np.full(index.max(initial=0) + 1, np.nan)
    even[index] = values[timed]
    return even


def result_line(
    result: RtnResult | RecoveryResult, notes: Sequence[str] = (), *, sound: bool = True
) -> Entry:
    """A result without its per-sample arrays."""
    line: Entry = {
        "noise": result.noise,
        "detection_limit": result.detection_limit,
        "traps": [
            _with_interval("amplitude", trap.amplitude, trap.amplitude_interval)
            | _with_interval("tau_capture", trap.tau_capture, trap.tau_capture_interval)
            | _with_interval("tau_emission", trap.tau_emission, trap.tau_emission_interval)
            | {"switches": trap.switches}
            for trap in result.traps
        ],
        "emissions": [],
        "trusted": bool(result.trusted and sound),
        "warnings": [*notes, *result.warnings],
    }
    if isinstance(result, RtnResult):
        return line | {"levels": result.levels, "independent": bool(result.independent)}
    line["emissions"] = [
        {"time": e.time} | _with_interval("amplitude", e.amplitude, e.amplitude_interval)
        for e in result.emissions
    ]
    clean = result.clean[np.isfinite(result.clean)]
    if result.quantity == "vth" and len(clean):
        line |= {"shift_start": clean[0], "shift_end": clean[-1]}
    return line | {"gradual": bool(result.gradual)}


def _with_interval(name: str, value: float, interval: Interval) -> Entry:
    return {name: value, f"{name}_low": interval[0], f"{name}_high": interval[1]}
