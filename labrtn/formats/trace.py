"""A trace read from a file, and its place on a uniform time grid."""

from dataclasses import dataclass, field, replace
from typing import Literal, Self

import numpy as np

from labrtn.analysis.results import Quantity
from labrtn.core.arrays import Floats
from labrtn.errors import Diagnostic, InputError
from labrtn.formats.infer.heuristics import thin
from labrtn.formats.table import note

Kind = Literal["rtn", "recovery", "stress", "sweep"]

_GAP_SPREADS = 15  # software timing has a long tail: intervals of 13 spreads occur with no sample lost
_LARGEST_RATE_CHANGE = 1.5
_LARGEST_GROWTH = 20


@dataclass(frozen=True, eq=False, kw_only=True)
class Trace:
    """One signal against time or, if `kind` is "sweep", against a voltage."""

    name: str
    times: Floats | None  # seconds, rising; None if the file has no time base
    values: Floats  # in `unit`; NaN where a sample is missing or overloaded
    unit: str = ""  # "A", "V" or "Hz"; another unit as the file wrote it; "" if unknown
    quantity: Quantity = "current"
    kind: Kind = "rtn"
    is_shift: bool = False  # whether its name calls it a change of threshold, as in dVth
    apertures: Floats | None = None  # seconds that each sample integrates, if the file has such a column
    voltage: Floats | None = None  # the swept voltage of a sweep
    swept: str = ""  # its terminal: "gate", "drain", "source", "body", or "" if the file does not tell
    bias: dict[str, float] = field(default_factory=dict)  # the constant voltages, by terminal
    chosen: str = ""  # where the time and the signal came from, in words
    warnings: tuple[str, ...] = ()
    diagnostics: tuple[Diagnostic, ...] = ()  # the warnings, with their codes

    def noting(self, *diagnostics: Diagnostic) -> Self:
        """Return the trace with these diagnostics added, and their messages added to its warnings."""
        warnings = (*self.warnings, *(diagnostic.message for diagnostic in diagnostics))
        return replace(self, warnings=warnings, diagnostics=(*self.diagnostics, *diagnostics))


def on_grid(trace: Trace) -> tuple[Trace, float]:
    """The trace with evenly spaced times, and their interval, as `analyze_rtn` needs.

    Every sample keeps its value and its order. A gap becomes missing samples; jitter does not.
    """
    if trace.kind == "sweep":
        raise InputError(f"{trace.name} is a sweep, not a trace in time; it can serve as --idvg")
    if trace.times is None:
        raise InputError(
            f"{trace.name} has no time base; give the interval with --dt, or a column with --time"
        )
    steps = np.diff(trace.times)
    if not len(steps) or not np.all((steps > 0) & np.isfinite(steps)):
        raise InputError(f"{trace.name}: a time grid needs two or more times that rise; give --dt instead")
    _check_steady_rate(trace.name, steps)
    sample = thin(steps)
    usual = float(np.median(sample))
    spread = max(1.48 * np.median(abs(sample - usual)), np.quantile(sample, 0.8) - usual)
    is_gap = steps > usual + max(usual / 2, _GAP_SPREADS * spread)
    dt = float(steps[~is_gap].mean())
    notes = []
    if spread > usual / 4:
        text = f"the intervals scatter by {spread / usual:.0%}; their mean, {dt:.4g} s, is used"
        notes.append(note("jitter", text))
    values = trace.values
    if is_gap.any():
        with np.errstate(over="ignore"):
            lost = np.where(is_gap, np.rint(steps / dt) - 1, 0)
        text = f"{is_gap.sum()} gaps in the time stamps became {lost.sum():.0f} missing samples"
        notes.append(note("gaps", text))
        if lost.max() > len(values):  # no dwell that the trace can measure outlasts such a gap
            lost = np.minimum(lost, len(values))
            text = f"the longest gaps were then cut to {len(values)} samples, so later times are early"
            notes.append(note("gaps_shortened", text))
        if lost.sum() > _LARGEST_GROWTH * len(values):
            raise InputError(
                f"{trace.name} is nearly all gaps; save its bursts apart, or give --dt to join them"
            )
        slots = np.concatenate([[0], np.cumsum(lost.astype(np.int64) + 1)])
        values = np.full(slots[-1] + 1, np.nan)
        values[slots] = trace.values
    times = trace.times[0] + dt * np.arange(len(values))
    return replace(trace, times=times, values=values, apertures=None).noting(*notes), dt


def _check_steady_rate(name: str, steps: Floats) -> None:
    parts = np.array_split(steps, min(max(len(steps) // 12, 1), 20))
    # A low quantile is blind to gaps; the mean is blind to stamps rounded to about one interval.
    paces = np.array([(np.quantile(thin(part), 0.25), part.mean()) for part in parts])
    if np.all(paces.max(axis=0) > _LARGEST_RATE_CHANGE * paces.min(axis=0)):
        raise InputError(
            f"{name} is not sampled at a steady rate: its interval goes from {paces[:, 0].min():.3g} s to "
            f"{paces[:, 0].max():.3g} s. If it is a recovery, give --kind recovery"
        )
