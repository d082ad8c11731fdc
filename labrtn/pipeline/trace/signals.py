"""From stored samples to the signal that is analysed: threshold shifts where possible, as traps add there."""

from dataclasses import dataclass, field, replace

import numpy as np

from labrtn.analysis.results import Quantity
from labrtn.analysis.threshold import TransferCurve
from labrtn.core.arrays import Floats
from labrtn.core.records import ResultLine, TraceEntry
from labrtn.errors import Diagnostic
from labrtn.store.arrays import StoredSamples
from labrtn.store.layout import RING

_MOST_OFF_CURVE = 0.01  # of a trace's samples
_LARGEST_SHIFT = (
    0.15  # V; a column of larger values may hold the threshold itself, unless its name says shift
)


@dataclass(frozen=True, eq=False)
class PreparedSignal:
    values: Floats
    unit: str
    quantity: Quantity
    is_shift: bool = False  # whether zero is the fresh device
    details: ResultLine = field(default_factory=lambda: ResultLine())  # for the result line
    diagnostics: tuple[Diagnostic, ...] = ()

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(diagnostic.message for diagnostic in self.diagnostics)

    def noting(self, code: str, message: str) -> "PreparedSignal":
        note = Diagnostic(code, message, withholds_trust=False)
        return replace(self, diagnostics=(*self.diagnostics, note))


def measured(entry: TraceEntry, samples: StoredSamples) -> PreparedSignal:
    """In SI units. A reading in compliance or unsettled says nothing about the device."""
    values = np.where(np.isin(samples.status, list(b"CTVX")), np.nan, samples.signal.astype(np.float64))
    if entry["kind"] == RING:
        return PreparedSignal(values * entry["hertz_per_count"], "Hz", "frequency")
    return PreparedSignal(
        values, entry.get("unit", "A"), entry.get("quantity", "current"), entry.get("is_shift", False)
    )


def upright(signal: PreparedSignal, kind: str) -> PreparedSignal:
    """A file's threshold column, signed so that a trapped charge raises it. A pMOS's may be negative."""
    seen = signal.values[np.isfinite(signal.values)]
    if signal.quantity != "vth" or signal.unit != "V" or not len(seen):
        return replace(signal, is_shift=False)
    level, tenth = float(np.median(seen)), max(len(seen) // 10, 1)
    start, end = float(np.median(seen[:tenth])), float(np.median(seen[-tenth:]))
    heals_upwards = {"recovery": start < min(end, -abs(end)), "stress": end < min(start, -abs(start))}
    is_negative = level < -_LARGEST_SHIFT
    # A shift that is gone after a few samples has both medians in the noise, but still peaks on its own side.
    peaks_below = -seen.min() > seen.max()
    if (heals_upwards.get(kind, is_negative) and peaks_below) or (signal.is_shift and is_negative):
        signal = replace(signal, values=-signal.values)
        signal = signal.noting(
            "negated", "The threshold is negative, so a trapped charge is taken to lower it."
        )
    return replace(signal, is_shift=signal.is_shift or abs(level) <= _LARGEST_SHIFT)


def through_gm(signal: PreparedSignal, gm: float) -> PreparedSignal:
    """The fresh current is unknown, so the shifts count from the trace's median."""
    if np.isnan(signal.values).all():
        return signal
    median = float(np.nanmedian(signal.values))
    shift = (median - signal.values) / (-gm if median < 0 else gm)
    return PreparedSignal(shift, "V", "vth", details={"gm": gm})


def through_curve(
    signal: PreparedSignal, curve: TransferCurve, vg: float | None, gates: Floats
) -> PreparedSignal:
    """`vg` sets only the zero of the shifts. Without it they count from the trace's median."""
    if np.isnan(signal.values).all():
        return signal
    typical = _gate_for(float(np.nanmedian(abs(signal.values))), curve, gates)
    read_at = typical if vg is None else vg
    shift = curve.threshold_shift(signal.values, vg=read_at)
    off_curve = np.count_nonzero(np.isnan(shift) & ~np.isnan(signal.values))
    if off_curve > _MOST_OFF_CURVE * len(shift):
        what = "currents lie" if np.isfinite(curve.current(read_at)) or vg is None else "gate voltage lies"
        return signal.noting(
            "not_converted", f"The {what} outside the Id-Vg curve, so amplitudes are in amperes."
        )
    details: ResultLine = {"gm": float(curve.gm(read_at)), "gm_error": float(curve.gm_error(typical))}
    shifts = PreparedSignal(shift, "V", "vth", is_shift=vg is not None, details=details)
    note = f"{off_curve} samples lie outside the Id-Vg curve."
    return shifts.noting("off_curve", note) if off_curve else shifts


def _gate_for(current: float, curve: TransferCurve, gates: Floats) -> float:
    grid = np.linspace(np.nanmin(gates), np.nanmax(gates), 2001)
    return float(grid[np.nan_to_num(abs(curve.current(grid) - current), nan=np.inf).argmin()])
