"""`labrtn.formats.on_grid`: puts a trace with uneven time stamps on an even time grid.

The published analysis methods need such a grid. It is also truer than stamps written with too few digits.
"""

from dataclasses import replace

import numpy as np

from labrtn.core.arrays import Floats
from labrtn.errors import InputError
from labrtn.formats.recognize.heuristics import MAD_TO_SIGMA, subsample
from labrtn.formats.table import note
from labrtn.formats.trace import Trace

# An interval is a gap if it exceeds the usual one by this many times their spread.
_GAP_SPREADS = 15  # software timing has a long tail, in which 13 spreads occur with no sample lost
_MAX_RATE_CHANGE = 1.5  # the factor by which the sampling interval may vary along a trace
_MAX_GROWTH = 20  # the missing samples that gaps may add, for each real sample
_MAX_RATE_PARTS = 20  # into which a trace is cut, to compare their sampling rates
_MIN_PART_LENGTH = 12  # intervals


def on_grid(trace: Trace) -> tuple[Trace, float]:
    """Return a trace with evenly spaced times, and their interval.

    Every sample keeps its value and its order, and nothing is interpolated. A gap in the time stamps is
    filled with missing samples (NaN), while jitter is simply removed. Gaps and large jitter add a warning.

    Args:
        trace: A trace in time, as `read_traces` returns it.

    Returns:
        The trace on the grid, and the sampling interval in seconds.

    Raises:
        InputError: If the trace is a sweep, has no rising times, changes its sampling rate, or is nearly all
            gaps.

    Example:
        >>> import numpy as np
        >>> from labrtn.formats import Trace, on_grid
        >>> times = np.array([0.0, 1, 2, 3, 4, 5, 6, 9, 10])
        >>> even, dt = on_grid(Trace(name="example", times=times, values=np.ones(9)))
        >>> dt, even.values
        (1.0, array([ 1.,  1.,  1.,  1.,  1.,  1.,  1., nan, nan,  1.,  1.]))
    """
    if trace.kind == "sweep":
        raise InputError(f"{trace.name} is a sweep, not a trace in time; you can give it as --idvg")
    if trace.times is None:
        raise InputError(
            f"{trace.name} has no time base; give the interval with --dt, or a column with --time"
        )
    steps = np.diff(trace.times)
    if not len(steps) or not np.all((steps > 0) & np.isfinite(steps)):
        raise InputError(f"{trace.name}: a time grid needs two or more times that rise; give --dt instead")
    _check_steady_rate(trace.name, steps)
    examined = subsample(steps)
    usual = float(np.median(examined))
    # The quantile catches a jitter that lengthens only some of the intervals, which a median would miss.
    spread = max(MAD_TO_SIGMA * np.median(abs(examined - usual)), np.quantile(examined, 0.8) - usual)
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
        if lost.max() > len(values):  # no measurable dwell is as long as such a gap, so shortening it is safe
            lost = np.minimum(lost, len(values))
            text = f"the longest gaps were shortened to {len(values)} samples, so later times are too early"
            notes.append(note("gaps_shortened", text))
        if lost.sum() > _MAX_GROWTH * len(values):
            raise InputError(
                f"{trace.name} is nearly all gaps; save each burst as a file of its own, "
                "or give --dt to join them"
            )
        slots = np.concatenate([[0], np.cumsum(lost.astype(np.int64) + 1)])
        values = np.full(slots[-1] + 1, np.nan)
        values[slots] = trace.values
    times = trace.times[0] + dt * np.arange(len(values))
    return replace(trace, times=times, values=values, apertures=None).with_diagnostics(*notes), dt


def _check_steady_rate(name: str, steps: Floats) -> None:
    """Raise InputError if the sampling interval differs much between the parts of a trace."""
    parts = np.array_split(steps, min(max(len(steps) // _MIN_PART_LENGTH, 1), _MAX_RATE_PARTS))
    # Both must vary, because gaps disturb the mean, and coarsely rounded stamps disturb the low quantile.
    intervals = np.array([(np.quantile(subsample(part), 0.25), part.mean()) for part in parts])
    if np.all(intervals.max(axis=0) > _MAX_RATE_CHANGE * intervals.min(axis=0)):
        raise InputError(
            f"{name} is not sampled at a steady rate: its interval goes from "
            f"{intervals[:, 0].min():.3g} s to {intervals[:, 0].max():.3g} s. "
            "If it is a recovery, give --kind recovery"
        )
