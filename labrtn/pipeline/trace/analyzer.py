"""Analyzes one stored trace or sweep, and returns the result line that a result set stores for it.

The online analysis, a reanalysis and the analysis of users' files all come through `TraceAnalyzer`. It reads
the samples, converts currents to threshold shifts where it can (`signals`), chooses the time base
(`timebase`), calls the fit in `labrtn.analysis`, and adds the warnings that follow from how the trace was
measured or read (`diagnostics`).
"""

from dataclasses import replace
from functools import lru_cache
from typing import Any, Protocol, TypeVar

import numpy as np

from labrtn.analysis import inputs
from labrtn.analysis.api import fit_recovery, fit_rtn
from labrtn.analysis.results import Emission, RecoveryResult, RtnResult, Trap
from labrtn.analysis.threshold import TransferCurve, analyze_idvg
from labrtn.core.arrays import Floats
from labrtn.core.intervals import Z95
from labrtn.core.records import (
    AboutLine,
    ResultLine,
    TraceEntry,
)
from labrtn.errors import Diagnostic, InputError
from labrtn.pipeline.trace import signals
from labrtn.pipeline.trace.diagnostics import file_diagnostics, flag_diagnostic
from labrtn.pipeline.trace.jobs import HISTORY_FLAGS, Job, is_imported
from labrtn.pipeline.trace.plugin_method import PluginMethod
from labrtn.pipeline.trace.result_lines import (
    ResultPart,
    failure_line,
    fitted_part,
    identity_part,
    unfitted_part,
)
from labrtn.pipeline.trace.ring import ring_figures
from labrtn.pipeline.trace.settings import Settings
from labrtn.pipeline.trace.signals import PreparedSignal
from labrtn.pipeline.trace.timebase import mask_cuts, recovery_samples, rtn_samples
from labrtn.store.arrays import StoredSamples
from labrtn.store.corrections import Refit
from labrtn.store.layout import OUTPUT_SWEEP, RING, STRESS, SWEEP

_NOISE_SAMPLES = 40  # enough to give a standard deviation to about 10%

_Step = TypeVar("_Step", Trap, Emission)


class SampleSource(Protocol):
    """Anything that supplies the samples of a journal entry, from a run's folder or from memory."""

    def read(self, entry: TraceEntry) -> StoredSamples: ...


class TraceAnalyzer:
    """Analyzes traces from one source of samples. `method` and `settings` are the fields of `Settings`."""

    def __init__(self, samples: SampleSource, method: str = "auto", **settings: Any) -> None:
        self.samples = samples
        self._settings = Settings(method, **settings)

    @classmethod
    def of(cls, samples: SampleSource, about: AboutLine) -> "TraceAnalyzer":
        """Return an analyzer with the method and the settings that made a result set."""
        return cls(samples, about.get("method", "auto"), **about.get("settings", {}))

    def refit(self, job: Job, refit: Refit) -> ResultLine:
        """Return the result line of a trace that a person has cut, or given a number of traps."""
        _, part = self.fit(job, refit)
        return identity_part(job.trace) | part

    def analyze(self, job: Job) -> ResultLine:
        """Return the result line of a trace or sweep of any kind.

        An error gives a line with `failed` set and is not raised, so that one bad trace does not stop the
        others.
        """
        entry = job.trace
        try:
            if entry["kind"] == SWEEP:
                part = self._sweep(entry)
            elif entry["kind"] == OUTPUT_SWEEP:
                part = {"warnings": []}  # an Id-Vd sweep is stored, but not fitted
            elif entry["kind"] == STRESS:
                part = self._stress(job)
            else:
                _, part = self.fit(job)
        except Exception as error:
            return failure_line(entry, error)
        return identity_part(entry) | part

    def fit(self, job: Job, refit: Refit | None = None) -> tuple[RtnResult | RecoveryResult, ResultPart]:
        """Fit an RTN, ring or recovery trace. Return its whole result, and what is stored of it.

        `refit` holds the cuts and the number of traps that a person has asked for.
        """
        entry, settings = job.trace, self._settings
        cuts = refit.cuts if refit else ()
        if refit and refit.traps is not None:
            settings = replace(settings, method="auto", traps=refit.traps, plugin_sha256=None)
        times, signal = self.signal(job)
        diagnostics = file_diagnostics(entry)
        result: RtnResult | RecoveryResult
        if entry["kind"] in ("recovery", STRESS):
            samples = mask_cuts(recovery_samples(entry, times, signal, settings), cuts)
            result = fit_recovery(samples, settings.method, settings.traps)
            figures = _end_shifts(result.clean, signal) | _first_noise(result, samples.apertures)
        else:
            result = _fit_rtn(mask_cuts(rtn_samples(entry, times, signal, settings), cuts), settings)
            figures = ring_figures(result) if entry["kind"] == RING else {}
            if entry.get("kind_guessed") and _may_be_recovery(result):
                message = "This trace was analyzed as RTN. If it follows a stress, give --kind recovery."
                diagnostics.append(Diagnostic("may_be_recovery", message, withholds_trust=False))
        if gm_error := signal.details.get("gm_error"):
            result = _with_scale_error(result, gm_error)
        if bad_flags := entry["flags"] & ~HISTORY_FLAGS:
            diagnostics.append(flag_diagnostic(bad_flags))
        result = result.with_diagnostics(diagnostics)
        return result, _signal_part(signal) | figures | fitted_part(result)

    def signal(self, job: Job) -> tuple[Floats, PreparedSignal]:
        """Return a trace's stored times in seconds, and its signal as it is analyzed.

        A current is converted to threshold shifts with the user's transconductance if there is one, or else
        with the job's Id-Vg sweep. Without either, it stays a current.
        """
        entry = job.trace
        samples = self.samples.read(entry)
        signal = signals.measured_signal(entry, samples)
        gm = self._settings.gm or float(entry.get("stated_gm", 0.0))
        if signal.quantity != "current" or self._settings.amperes or not (gm or job.curve):
            return samples.axis, signals.normalize_sign(signal, entry["kind"])
        if signal.unit != "A":
            unit = f"in {signal.unit}" if signal.unit else "of unknown unit"
            return samples.axis, signal.with_note(
                "not_converted",
                f"The signal is {unit}, so it was not converted to threshold shifts. "
                'If it is a current, give its unit, as in --signal "COLUMN (nA)".',
            )
        if gm or not job.curve:
            return samples.axis, signals.convert_with_gm(signal, gm)
        curve, gates = self._curve(job.curve)
        shifts = signals.convert_with_curve(signal, curve, entry.get("vg"), gates)
        if shifts.details:  # there are none if the conversion failed
            shifts = replace(shifts, details={"curve": job.curve["row"], **shifts.details})
        return samples.axis, shifts

    def _sweep(self, entry: TraceEntry) -> ResultPart:
        """Return the figures of an Id-Vg sweep."""
        curve, _ = self._curve(entry)
        return {
            "polarity": curve.polarity,
            "vth_constant_current": curve.vth_constant_current,
            "vth_max_gm": curve.vth_max_gm,
            "gm_max": curve.gm_max,
            "subthreshold_slope": curve.subthreshold_slope,
            "warnings": [*entry.get("notes", ()), *curve.warnings],
        }

    def _stress(self, job: Job) -> ResultPart:
        """Return the first and the last shift of a trace taken under stress, which is not fitted."""
        _, signal = self.signal(job)
        note = "labrtn does not look for steps in a stress trace."
        if is_imported(job.trace):
            note += " If this is a recovery, give --kind recovery."
        unfitted = unfitted_part(job.trace, *signal.diagnostics, Diagnostic("stress_trace", note))
        return _signal_part(signal) | _end_shifts(signal.values, signal) | unfitted

    def _curve(self, sweep: TraceEntry) -> tuple[TransferCurve, Floats]:
        """Return the transfer curve fitted to a sweep, and the sweep's gate voltages."""
        samples = self.samples.read(sweep)
        points = np.array([samples.axis, signals.measured_signal(sweep, samples).values]).tobytes()
        return _fit_curve(points, sweep.get("vd"), self._settings.threshold_current), samples.axis


def _fit_rtn(samples: inputs.Samples, settings: Settings) -> RtnResult:
    if not settings.plugin_sha256:
        return fit_rtn(samples, settings.method, settings.traps)
    if not isinstance(settings.plugin, PluginMethod):
        raise InputError(f"the method {settings.method} is a plug-in, which only `labrtn analyze` runs")
    return settings.plugin.fit(samples)


@lru_cache(maxsize=32)
def _fit_curve(points: bytes, vd: float | None, threshold_current: float) -> TransferCurve:
    """Fit a sweep once for the many traces that share it. Its points come as bytes, to be hashable."""
    gates, currents = np.frombuffer(points).reshape(2, -1)
    return analyze_idvg(gates, currents, vd=vd, threshold_current=threshold_current)


def _signal_part(signal: PreparedSignal) -> ResultPart:
    return {"unit": signal.unit, "quantity": signal.quantity, **signal.details}


def _end_shifts(values: Floats, signal: PreparedSignal) -> ResultPart:
    """Return the first and the last of the values, if they are shifts from the fresh device."""
    known = values[np.isfinite(values)]
    return {"shift_start": known[0], "shift_end": known[-1]} if signal.is_shift and len(known) else {}


def _first_noise(result: RecoveryResult, apertures: Floats | None) -> ResultPart:
    """Return the noise at the first aperture, from the earliest residuals, if the aperture changes."""
    if apertures is None:
        return {}
    residuals = (result.values - result.fitted) * np.sqrt(apertures / apertures[0])
    earliest = residuals[np.isfinite(residuals)][:_NOISE_SAMPLES]
    return {"first_noise": float(np.sqrt(np.mean(earliest**2)))} if len(earliest) else {}


def _with_scale_error(
    result: RtnResult | RecoveryResult, relative_error: float
) -> RtnResult | RecoveryResult:
    """Widen each amplitude's interval by a relative standard error, added in quadrature."""

    def widened(step: _Step) -> _Step:
        amplitude = step.amplitude
        below, above = np.hypot(
            np.subtract(step.amplitude_interval, amplitude), Z95 * relative_error * amplitude
        )
        return replace(
            step, amplitude_interval=(max(float(amplitude - below), 0.0), float(amplitude + above))
        )

    if isinstance(result, RecoveryResult):
        result = replace(result, emissions=tuple(map(widened, result.emissions)))
    return replace(result, traps=tuple(map(widened, result.traps)))


def _may_be_recovery(result: RtnResult) -> bool:
    """Return True if an RTN fit shows a single emission or a moving baseline, as a recovery would."""
    emits_once = any(trap.switches == 1 and trap.occupied[0] for trap in result.traps)
    baseline_moves = any(diagnostic.code in ("shifts", "restless") for diagnostic in result.diagnostics)
    return emits_once or baseline_moves
