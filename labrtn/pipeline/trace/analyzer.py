"""One trace in, one result line out. Online analysis, reanalysis and users' files all come through here."""

from dataclasses import replace
from functools import lru_cache
from typing import Any, Protocol, TypeVar

import numpy as np

from labrtn.analysis import inputs
from labrtn.analysis.api import fit_recovery, fit_rtn
from labrtn.analysis.results import Z95, Defect, Emission, RecoveryResult, RtnResult, Trap
from labrtn.analysis.threshold import TransferCurve, analyze_idvg
from labrtn.core.arrays import Floats
from labrtn.core.records import (
    AboutLine,
    DefectRecord,
    DiagnosticRecord,
    EmissionRecord,
    ResultLine,
    TraceEntry,
    TrapRecord,
)
from labrtn.errors import Diagnostic, InputError
from labrtn.pipeline.trace import signals
from labrtn.pipeline.trace.diagnostics import flag_diagnostic, import_diagnostics
from labrtn.pipeline.trace.jobs import HISTORY_FLAGS, Job, JobMaker, is_imported
from labrtn.pipeline.trace.plugin_method import PluginMethod
from labrtn.pipeline.trace.ring import ring_figures
from labrtn.pipeline.trace.settings import Settings
from labrtn.pipeline.trace.signals import PreparedSignal
from labrtn.pipeline.trace.timebase import recovery_samples, rtn_samples, without
from labrtn.store.arrays import StoredSamples
from labrtn.store.corrections import Refit
from labrtn.store.layout import OUTPUT_SWEEP, RING, STRESS, SWEEP

__all__ = ["STRESS", "Job", "JobMaker", "SampleSource", "TraceAnalyzer", "failure_line", "result_line"]

_NOISE_SAMPLES = 40  # enough to give a standard deviation to about 10%

Step = TypeVar("Step", Trap, Emission)


class SampleSource(Protocol):
    def read(self, entry: TraceEntry) -> StoredSamples: ...


class TraceAnalyzer:
    """Analyses stored traces with one method and its settings."""

    def __init__(self, samples: SampleSource, method: str = "auto", **settings: Any) -> None:
        self.samples, self._settings = samples, Settings(method, **settings)

    @classmethod
    def of(cls, samples: SampleSource, about: AboutLine) -> "TraceAnalyzer":
        """Repeat the analysis that a result set's `about` line describes."""
        return cls(samples, about.get("method", "auto"), **about.get("settings", {}))

    def refit(self, job: Job, refit: Refit) -> ResultLine:
        """Return the result line of a trace that a person has cut, or given a number of traps."""
        return _heading(job.trace) | self.fit(job, refit)[1]

    def analyze(self, job: Job) -> ResultLine:
        """Never raises: one bad trace must not cost the results of the others."""
        entry = job.trace
        try:
            if entry["kind"] == SWEEP:
                line = self._sweep(entry)
            elif entry["kind"] == OUTPUT_SWEEP:
                line = {"warnings": []}  # it is kept as it was measured
            else:
                line = self._stress(job) if entry["kind"] == STRESS else self.fit(job)[1]
        except Exception as error:
            return failure_line(entry, error)
        return _heading(entry) | line

    def fit(self, job: Job, refit: Refit | None = None) -> tuple[RtnResult | RecoveryResult, ResultLine]:
        """A trace's whole result, with its per-sample arrays, and the line that is stored for it."""
        entry, settings, cuts = job.trace, self._settings, refit.cuts if refit else ()
        if refit and refit.traps is not None:
            settings = replace(settings, method="auto", traps=refit.traps, plugin_sha256=None)
        times, signal = self.signal(job)
        found = import_diagnostics(entry)
        result: RtnResult | RecoveryResult
        if entry["kind"] in ("recovery", STRESS):
            samples = without(recovery_samples(entry, times, signal, settings), cuts)
            result = fit_recovery(samples, settings.method, settings.traps)
            figures = _ends(result.clean, signal) | _first_noise(result, samples.apertures)
        else:
            result = _fit_rtn(without(rtn_samples(entry, times, signal, settings), cuts), settings)
            figures = ring_figures(result) if entry["kind"] == RING else {}
            if entry.get("kind_guessed") and _may_be_recovery(result):
                message = "This was taken as RTN. If it follows a stress, give --kind recovery."
                found.append(Diagnostic("may_be_recovery", message, withholds_trust=False))
        if gm_error := signal.details.get("gm_error"):
            result = _with_scale_error(result, gm_error)
        if spoilt := entry["flags"] & ~HISTORY_FLAGS:
            found.append(flag_diagnostic(spoilt))
        result = result.with_diagnostics(found)
        return result, _described(signal) | figures | result_line(result)

    def signal(self, job: Job) -> tuple[Floats, PreparedSignal]:
        """The times as stored, and the values as they are analysed."""
        entry, samples = job.trace, self.samples.read(job.trace)
        signal = signals.measured(entry, samples)
        gm = self._settings.gm or float(entry.get("stated_gm", 0.0))
        if signal.quantity != "current" or self._settings.amperes or not (gm or job.curve):
            return samples.axis, signals.upright(signal, entry["kind"])
        if signal.unit != "A":
            unit = f"in {signal.unit}" if signal.unit else "of unknown unit"
            return samples.axis, signal.noting(
                "not_converted",
                f"The signal is {unit}, so it was not converted to threshold shifts. "
                'If it is a current, say so: --signal "COLUMN (nA)".',
            )
        if gm or not job.curve:
            return samples.axis, signals.through_gm(signal, gm)
        curve, gates = self._curve(job.curve)
        shifts = signals.through_curve(signal, curve, entry.get("vg"), gates)
        used: ResultLine = {"curve": job.curve["row"]} if shifts.details else {}
        return samples.axis, replace(shifts, details=used | shifts.details)

    def _sweep(self, entry: TraceEntry) -> ResultLine:
        curve, _ = self._curve(entry)
        return {
            "polarity": curve.polarity,
            "vth_constant_current": curve.vth_constant_current,
            "vth_max_gm": curve.vth_max_gm,
            "gm_max": curve.gm_max,
            "subthreshold_slope": curve.subthreshold_slope,
            "warnings": [*entry.get("notes", ()), *curve.warnings],
        }

    def _stress(self, job: Job) -> ResultLine:
        _, signal = self.signal(job)
        note = "Steps are not sought in a stress trace."
        note += " If this is a recovery, give --kind recovery." * is_imported(job.trace)
        found = _nothing_found(job.trace, *signal.diagnostics, Diagnostic("stress_trace", note))
        return _described(signal) | _ends(signal.values, signal) | found

    def _curve(self, sweep: TraceEntry) -> tuple[TransferCurve, Floats]:
        samples = self.samples.read(sweep)
        points = np.array([samples.axis, signals.measured(sweep, samples).values]).tobytes()
        return _fit_curve(points, sweep.get("vd"), self._settings.threshold_current), samples.axis


def _fit_rtn(samples: inputs.Samples, settings: Settings) -> RtnResult:
    if not settings.plugin_sha256:
        return fit_rtn(samples, settings.method, settings.traps)
    if not isinstance(settings.plugin, PluginMethod):
        raise InputError(f"the method {settings.method} is a plug-in, which only `labrtn analyze` runs")
    return settings.plugin.fit(samples)


@lru_cache(maxsize=32)
def _fit_curve(points: bytes, vd: float | None, threshold_current: float) -> TransferCurve:
    gates, currents = np.frombuffer(points).reshape(2, -1)
    return analyze_idvg(gates, currents, vd=vd, threshold_current=threshold_current)


def failure_line(entry: TraceEntry, error: Exception) -> ResultLine:
    """`failed` says who is to blame, and has the next reanalysis try the trace again."""
    found = _nothing_found(entry, Diagnostic("failed", f"Not analysed: {str(error) or repr(error)}"))
    return _heading(entry) | found | {"failed": "input" if isinstance(error, InputError) else "fault"}


def _heading(entry: TraceEntry) -> ResultLine:
    return {
        "event": "result",
        "kind": entry["kind"],
        "row": entry["row"],
        "device": entry.get("device"),
        "flags": entry.get("flags"),
        "samples": entry["n_valid"],
    }


def _nothing_found(entry: TraceEntry, *why: Diagnostic) -> ResultLine:
    remarks = _remarks(*import_diagnostics(entry), *why)
    return {"traps": [], "emissions": [], "defects": [], "trusted": False, **remarks}


def _remarks(*diagnostics: Diagnostic) -> ResultLine:
    records = [
        DiagnosticRecord(code=d.code, message=d.message, withholds_trust=d.withholds_trust)
        for d in diagnostics
    ]
    return {"warnings": [d.message for d in diagnostics], "diagnostics": records}


def _described(signal: PreparedSignal) -> ResultLine:
    return {"unit": signal.unit, "quantity": signal.quantity, **signal.details}


def _ends(values: Floats, signal: PreparedSignal) -> ResultLine:
    known = values[np.isfinite(values)]
    return {"shift_start": known[0], "shift_end": known[-1]} if signal.is_shift and len(known) else {}


def _first_noise(result: RecoveryResult, apertures: Floats | None) -> ResultLine:
    """Return the noise at the first aperture, from the earliest residuals, if the aperture changes."""
    if apertures is None:
        return {}
    residuals = (result.values - result.fitted) * np.sqrt(apertures / apertures[0])
    earliest = residuals[np.isfinite(residuals)][:_NOISE_SAMPLES]
    return {"first_noise": float(np.sqrt(np.mean(earliest**2)))} if len(earliest) else {}


def _with_scale_error(result: RtnResult | RecoveryResult, share: float) -> RtnResult | RecoveryResult:
    """Widen each amplitude's interval by a relative standard error."""

    def widened(step: Step) -> Step:
        size = step.amplitude
        below, above = np.hypot(np.subtract(step.amplitude_interval, size), Z95 * share * size)
        return replace(step, amplitude_interval=(max(float(size - below), 0.0), float(size + above)))

    if isinstance(result, RecoveryResult):
        result = replace(result, emissions=tuple(map(widened, result.emissions)))
    return replace(result, traps=tuple(map(widened, result.traps)))


def _may_be_recovery(result: RtnResult) -> bool:
    """A lone emission looks like a slow trap, and the reader cannot tell them apart."""
    emits_once = any(trap.switches == 1 and trap.occupied[0] for trap in result.traps)
    return emits_once or any(found.code in ("shifts", "restless") for found in result.diagnostics)


def result_line(result: RtnResult | RecoveryResult) -> ResultLine:
    """Return the part of a result that is stored: all but its per-sample arrays."""
    line: ResultLine = {
        "noise": result.noise,
        "detection_limit": result.detection_limit,
        "traps": [_trap_record(trap) for trap in result.traps],
        "emissions": [],
        "defects": [_defect_record(defect) for defect in result.multi_state_defects],
        "trusted": bool(result.trusted),
        **_remarks(*result.diagnostics),
    }
    if isinstance(result, RecoveryResult):
        emissions = [_emission_record(emission) for emission in result.emissions]
        return line | {"emissions": emissions, "gradual": bool(result.gradual)}
    line["levels"] = result.levels.tolist()
    if not result.independent:  # otherwise the rates follow from the traps
        line["rates"] = result.rates.tolist()
    return line | {"independent": bool(result.independent), "only_rough": result.only_rough}


def _trap_record(trap: Trap) -> TrapRecord:
    return {
        "amplitude": trap.amplitude,
        "amplitude_low": trap.amplitude_interval[0],
        "amplitude_high": trap.amplitude_interval[1],
        "tau_capture": trap.tau_capture,
        "tau_capture_low": trap.tau_capture_interval[0],
        "tau_capture_high": trap.tau_capture_interval[1],
        "tau_emission": trap.tau_emission,
        "tau_emission_low": trap.tau_emission_interval[0],
        "tau_emission_high": trap.tau_emission_interval[1],
        "switches": trap.switches,
    }


def _emission_record(emission: Emission) -> EmissionRecord:
    low, high = emission.amplitude_interval
    return {
        "time": emission.time,
        "amplitude": emission.amplitude,
        "amplitude_low": low,
        "amplitude_high": high,
    }


def _defect_record(defect: Defect) -> DefectRecord:
    return {
        "levels": defect.levels.tolist(),
        "rates": defect.rates.tolist(),
        "occupancy": defect.occupancy.tolist(),
        "switches": defect.switches,
    }
