"""Turns the stored samples of a trace into the signal that is analyzed.

Where possible, a drain current is converted to shifts of the threshold voltage, because the shifts of several
traps add up while their steps in current do not. `TraceAnalyzer.signal` chooses among these functions.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from labrtn.analysis.results import Quantity
from labrtn.analysis.threshold import TransferCurve
from labrtn.core.arrays import Floats
from labrtn.core.records import TraceEntry
from labrtn.errors import Diagnostic
from labrtn.pipeline.trace.result_lines import ResultPart
from labrtn.store.arrays import StoredSamples
from labrtn.store.layout import RING

_MAX_OFF_CURVE = 0.01  # the fraction of a trace's samples that may lie outside its Id-Vg curve
# A column with larger values than this, in volts, may hold the threshold itself and not its shift.
_MAX_SHIFT = 0.15
# The status letters of unusable readings: compliance on this or on another channel, overflow, not settled.
_BAD_STATUSES = list(b"CTVX")
_GRID_POINTS = 2001  # at which a curve is searched for a current


@dataclass(frozen=True, eq=False)
class PreparedSignal:
    """The values of a trace as they are analyzed, in SI units, with NaN for a missing sample."""

    values: Floats
    unit: str
    quantity: Quantity
    is_shift: bool = False  # whether zero is the fresh device
    details: ResultPart = field(default_factory=lambda: ResultPart())  # how it was converted
    diagnostics: tuple[Diagnostic, ...] = ()

    @property
    def notes(self) -> tuple[str, ...]:
        """The messages of the diagnostics."""
        return tuple(diagnostic.message for diagnostic in self.diagnostics)

    def with_note(self, code: str, message: str) -> "PreparedSignal":
        """Return the signal with one more diagnostic, which leaves the result trusted."""
        note = Diagnostic(code, message, withholds_trust=False)
        return replace(self, diagnostics=(*self.diagnostics, note))


def measured_signal(entry: TraceEntry, samples: StoredSamples) -> PreparedSignal:
    """Return the samples in SI units, with NaN for readings in compliance, overflowed or unsettled."""
    values = np.where(np.isin(samples.status, _BAD_STATUSES), np.nan, samples.signal.astype(np.float64))
    if entry["kind"] == RING:
        return PreparedSignal(values * entry["hertz_per_count"], "Hz", "frequency")
    return PreparedSignal(
        values, entry.get("unit", "A"), entry.get("quantity", "current"), entry.get("is_shift", False)
    )


def normalize_sign(signal: PreparedSignal, kind: str) -> PreparedSignal:
    """Return an imported threshold voltage with the sign for which a trapped charge raises it.

    The threshold of a pMOS device is often written as a negative number. It is then negated, with a warning.
    A negative shift shows by moving the wrong way: up towards zero in a recovery, or down under stress. This
    also decides `is_shift`. Other quantities keep their sign.
    """
    finite = signal.values[np.isfinite(signal.values)]
    if signal.quantity != "vth" or signal.unit != "V" or not len(finite):
        return replace(signal, is_shift=False)
    level = float(np.median(finite))
    tenth = max(len(finite) // 10, 1)
    start, end = float(np.median(finite[:tenth])), float(np.median(finite[-tenth:]))
    moves_backwards = {"recovery": start < min(end, -abs(end)), "stress": end < min(start, -abs(start))}
    is_negative = level < -_MAX_SHIFT
    # If the shift is gone after a few samples, both medians are noise. Its peak still shows its sign.
    peaks_below = -finite.min() > finite.max()
    if (moves_backwards.get(kind, is_negative) and peaks_below) or (signal.is_shift and is_negative):
        signal = replace(signal, values=-signal.values)
        signal = signal.with_note(
            "negated", "The threshold is negative, so its sign was reversed: a trapped charge now raises it."
        )
    return replace(signal, is_shift=signal.is_shift or abs(level) <= _MAX_SHIFT)


def convert_with_gm(signal: PreparedSignal, gm: float) -> PreparedSignal:
    """Convert currents to threshold shifts with a constant transconductance `gm`, in A/V.

    The fresh device's current is unknown, so the shifts count from the trace's median.
    """
    if np.isnan(signal.values).all():
        return signal
    median = float(np.nanmedian(signal.values))
    shift = (median - signal.values) / (-gm if median < 0 else gm)
    return PreparedSignal(shift, "V", "vth", details={"gm": gm})


def convert_with_curve(
    signal: PreparedSignal, curve: TransferCurve, vg: float | None, gates: Floats
) -> PreparedSignal:
    """Convert currents to threshold shifts by inverting the device's Id-Vg curve.

    `vg` is the trace's gate voltage, and sets only the zero of the shifts. Without it, they count from the
    trace's median. `gates` are the sweep's gate voltages. If over 1% of the samples lie outside the curve,
    the signal stays a current, with a warning.
    """
    if np.isnan(signal.values).all():
        return signal
    typical_vg = _gate_for(float(np.nanmedian(abs(signal.values))), curve, gates)
    read_vg = typical_vg if vg is None else vg
    shift = curve.threshold_shift(signal.values, vg=read_vg)
    off_curve = np.count_nonzero(np.isnan(shift) & ~np.isnan(signal.values))
    if off_curve > _MAX_OFF_CURVE * len(shift):
        subject = "currents lie" if np.isfinite(curve.current(read_vg)) or vg is None else "gate voltage lies"
        return signal.with_note(
            "not_converted", f"The {subject} outside the Id-Vg curve, so amplitudes are in amperes."
        )
    details: ResultPart = {"gm": float(curve.gm(read_vg)), "gm_error": float(curve.gm_error(typical_vg))}
    shifts = PreparedSignal(shift, "V", "vth", is_shift=vg is not None, details=details)
    note = f"{off_curve} samples lie outside the Id-Vg curve."
    return shifts.with_note("off_curve", note) if off_curve else shifts


def _gate_for(current: float, curve: TransferCurve, gates: Floats) -> float:
    """Return the gate voltage at which the curve comes closest to this current."""
    grid = np.linspace(np.nanmin(gates), np.nanmax(gates), _GRID_POINTS)
    return float(grid[np.nan_to_num(abs(curve.current(grid) - current), nan=np.inf).argmin()])
