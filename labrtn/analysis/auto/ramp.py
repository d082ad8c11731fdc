"""Tells a staircase from a slope. Where the noise grows with the signal, a steep slope breaks into jumps."""

from dataclasses import replace

import numpy as np

from labrtn.analysis.auto.cells import Wander, cut
from labrtn.analysis.auto.fit import Fit, follow, settle

FEWEST_JUMPS = 5
LONGEST_TREAD = 20  # samples, on average; longer treads are plainly flat
DEGREE = 4


def without_false_stairs(fit: Fit) -> Fit:
    """The same fit, or one with no jumps if a smooth curve describes their stretch of the trace better."""
    at = fit.cells.edges[fit.jumps]
    if len(at) < FEWEST_JUMPS or np.ptp(at) > LONGEST_TREAD * len(at) or not fit.cells.trace.recovering:
        return fit
    trace, spans = fit.cells.trace, np.diff(fit.cells.edges)
    part = slice(max(at[0] - 2, 0), at[-1] + 2)
    values = (trace.head(trace.size) - np.repeat(fit.model.chain.levels[fit.path], spans))[part]
    age, count = trace.log_age[part], len(values)
    treads = np.searchsorted(at, np.arange(trace.size)[part], "right")
    off_stairs = values - (np.bincount(treads, values) / np.bincount(treads))[treads]
    ramp = np.polynomial.Chebyshev.fit(age, values, DEGREE)(age)
    # Each account has its own noise on this stretch, and pays for the digits of its parameters.
    stairs_noise, ramp_noise = (
        max(float(np.sqrt(off @ off / max(count - used, 1))), fit.model.noise)
        for off, used in ((off_stairs, len(at) + 1), (values - ramp, DEGREE + 1))
    )
    places = len(at) * (1 + np.log(count / len(at)))
    heights = np.log1p(np.abs(fit.jump_sizes) / stairs_noise).sum()
    shape = DEGREE * np.log1p(np.ptp(values) / ramp_noise)
    if count * np.log(ramp_noise) + shape > count * np.log(stairs_noise) + places + heights:
        return fit
    model = replace(fit.model, noise=ramp_noise, sites=at[:0])
    pace = float(np.mean(np.diff(ramp) ** 2))
    return settle(follow(model, cut(trace, Wander(steady=pace), 0)), rounds=1)
