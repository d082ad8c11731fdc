"""Implements the maximum-likelihood procedure of Saraza-Canflanca et al. for BTI recovery (section IV).

It fits levels to the histogram, gives each sample its nearest level, and tells emissions from RTN by whether
a step of the same size also occurs in the other direction.
"""

import numpy as np
from scipy.special import ndtr, pdtrc

from labrtn.analysis.inputs import Samples
from labrtn.analysis.published.levels import AssignedLevels, Decomposition, explain, levels_result
from labrtn.analysis.published.mixture import GaussianMixture, Histogram
from labrtn.analysis.published.trace import SignedTrace
from labrtn.analysis.results import Defect, Emission, RecoveryResult, RtnResult, amplitude_interval
from labrtn.core.arrays import Bools, Floats
from labrtn.errors import Diagnostic

MAX_LEVELS = 64
MIN_DISTANCE = 2.0  # between peaks, in units of noise; two even Gaussians any closer have one peak
FALSE_PEAK = 1e-4  # the chance below which a peak is more than the tail of its neighbours
RTN_LIMIT = 2.8  # the smallest steps found half of the time, in units of noise
EMISSION_LIMIT = 7.8


def fit_mle(samples: Samples) -> RtnResult:
    """Find the levels, and give each sample the nearest one (steps 1 and 2)."""
    trace = SignedTrace(samples.values, samples.quantity)
    return levels_result(trace, samples.dt, "mle", fit_levels(trace), RTN_LIMIT)


def fit_mle_recovery(samples: Samples) -> RecoveryResult:
    """Find the emissions: the falls of the shift for which no rise of the same size occurs (steps 1 to 4)."""
    trace, times = SignedTrace(samples.values, samples.quantity), samples.times
    assert times is not None
    levels = AssignedLevels.of(trace, fit_levels(trace))
    before, after = levels.index[:-1], levels.index[1:]
    steps = np.flatnonzero(_one_way_falls(levels)[before, after])
    sizes = levels.means[before[steps]] - levels.means[after[steps]]
    errors = np.hypot(levels.errors[before[steps]], levels.errors[after[steps]])
    at = np.flatnonzero(trace.seen)[steps + 1]
    emissions = tuple(
        Emission(time=t, amplitude=size, amplitude_interval=amplitude_interval(size, error))
        for t, size, error in zip(times[at].tolist(), sizes.tolist(), errors.tolist(), strict=True)
    )

    # The paper discards the RTN. Here it is what remains without the emissions, and gets the same fit.
    recovered = np.cumsum(np.bincount(at, sizes, len(times)))
    rest = SignedTrace(trace.shift + recovered, "vth")
    if np.ptp(rest.samples) == 0:  # a noise-free trace without RTN leaves a constant
        found = Decomposition((), float(rest.samples[0]), True, [])
    else:
        found = explain(rest, AssignedLevels.of(rest, fit_levels(rest)), np.gradient(times))
    warnings = found.warnings
    if levels.misassigned.sum() > 0.5:
        message = (
            "Noise carries samples from one level to the next. An emission between such levels looks like "
            "RTN and is missed. Integrate for longer, or use the default method."
        )
        warnings.append(Diagnostic("false_switches", message))
    return RecoveryResult(
        quantity=samples.quantity,
        method="mle",
        values=samples.values,
        fitted=trace.sign * levels.means[trace.held(levels.index)],
        noise=levels.noise,
        detection_limit=EMISSION_LIMIT * levels.noise,
        traps=found.traps,
        defects=tuple(map(Defect.of, found.traps)),
        trusted=not warnings,
        diagnostics=tuple(warnings),
        times=times,
        emissions=emissions,
        clean=trace.sign * (found.baseline - recovered),
        gradual=False,
    )


def fit_levels(trace: SignedTrace) -> GaussianMixture:
    """Maximize equation 6, starting from the histogram's peaks. Of two close levels, the larger is kept."""
    histogram = Histogram.of(trace)
    means, sizes = _peaks(histogram, trace.noise)
    while True:
        start = GaussianMixture(means, np.full(len(means), trace.noise), sizes / sizes.sum())
        mixture = start.refined(histogram, shared=True)
        kept: list[int] = []
        for level in np.argsort(-mixture.weights):
            if np.all(np.abs(mixture.means[kept] - mixture.means[level]) >= mixture.sigmas[0]):
                kept.append(int(level))
        if len(kept) == len(means):
            return mixture
        means, sizes = mixture.means[kept], mixture.weights[kept]


def _peaks(histogram: Histogram, noise: float) -> tuple[Floats, Floats]:
    """Return the position and the number of samples of each significant peak, the tallest first."""
    points = histogram.points
    running = np.r_[0, np.cumsum(histogram.counts)]

    def within(reach: float) -> Floats:
        high, low = np.searchsorted(points, points + reach), np.searchsorted(points, points - reach)
        counts: Floats = running[high] - running[low]
        return counts

    near = within(noise)
    height = within(noise / 3) + within(2 * noise / 3) + near  # a triangular window
    means, sizes = np.empty(0), np.empty(0)
    for i in np.argsort(-height, kind="stable"):
        distance = np.abs(means - points[i]) / noise
        around = slice(*np.searchsorted(points, [points[i] - noise / 2, points[i] + noise / 2]))
        if np.any(distance < MIN_DISTANCE) or height[i] < height[around].max():
            continue
        tails = sizes @ (ndtr(1 - distance) - ndtr(-1 - distance))
        if pdtrc(near[i] - 1, tails) < FALSE_PEAK:
            means, sizes = np.append(means, points[i]), np.append(sizes, near[i] / 0.683)
        if len(means) == MAX_LEVELS:
            break
    return means, sizes


def _one_way_falls(levels: AssignedLevels) -> Bools:
    """Return a table [i, j] that is True if level j is below i, and no rise of that size occurs."""
    rise = levels.means - levels.means[:, None]
    error = np.hypot(levels.errors, levels.errors[:, None])
    captured = (levels.jumps > 0) & (rise > 0)
    slack = levels.noise / 4 + 3 * np.hypot(error[:, :, None], error[captured])
    paired = np.any(np.abs(rise[:, :, None] + rise[captured]) < slack, axis=2)
    falls: Bools = (rise < 0) & ~paired
    return falls
