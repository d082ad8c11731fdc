"""The maximum-likelihood procedure of Saraza-Canflanca et al. for BTI recovery traces, section IV."""

import numpy as np
from scipy.special import ndtr, pdtrc

from labrtn.analysis.inputs import Samples
from labrtn.analysis.published.levels import Explanation, Levels, explain, levels_result
from labrtn.analysis.published.mixture import Histogram, Mixture
from labrtn.analysis.published.trace import Trace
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
    trace = Trace(samples.values, samples.quantity)
    return levels_result(trace, samples.dt, "mle", fit_levels(trace), RTN_LIMIT)


def fit_mle_recovery(samples: Samples) -> RecoveryResult:
    """Take a fall of the shift for an emission unless a rise of the same size occurs too (steps 1 to 4)."""
    trace, times = Trace(samples.values, samples.quantity), samples.times
    assert times is not None
    levels = Levels.of(trace, fit_levels(trace))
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
    rest = Trace(trace.shift + recovered, "vth")
    if np.ptp(rest.samples) == 0:  # a noise-free trace without RTN leaves a constant
        found = Explanation((), float(rest.samples[0]), True, [])
    else:
        found = explain(rest, Levels.of(rest, fit_levels(rest)), np.gradient(times))
    doubts = found.doubts
    if levels.strays.sum() > 0.5:
        message = (
            "Noise carries samples from one level to the next. An emission between such levels looks like "
            "RTN and is missed. Integrate for longer, or use the default method."
        )
        doubts.append(Diagnostic("false_switches", message))
    return RecoveryResult(
        quantity=samples.quantity,
        method="mle",
        values=samples.values,
        fitted=trace.sign * levels.means[trace.held(levels.index)],
        noise=levels.noise,
        detection_limit=EMISSION_LIMIT * levels.noise,
        traps=found.traps,
        defects=tuple(map(Defect.of, found.traps)),
        trusted=not doubts,
        diagnostics=tuple(doubts),
        times=times,
        emissions=emissions,
        clean=trace.sign * (found.baseline - recovered),
        gradual=False,
    )


def fit_levels(trace: Trace) -> Mixture:
    """Maximise equation 6 from the histogram's peaks, keeping only the larger of two close levels."""
    histogram = Histogram.of(trace)
    means, sizes = _peaks(histogram, trace.noise)
    while True:
        start = Mixture(means, np.full(len(means), trace.noise), sizes / sizes.sum())
        mixture = start.refined(histogram, shared=True)
        kept: list[int] = []
        for level in np.argsort(-mixture.weights):
            if np.all(np.abs(mixture.means[kept] - mixture.means[level]) >= mixture.sigmas[0]):
                kept.append(int(level))
        if len(kept) == len(means):
            return mixture
        means, sizes = mixture.means[kept], mixture.weights[kept]


def _peaks(histogram: Histogram, noise: float) -> tuple[Floats, Floats]:
    """The place and the sample count of each peak, tallest first."""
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


def _one_way_falls(levels: Levels) -> Bools:
    """[i, j]: whether the jump from level i down to level j has no inverse of its size anywhere."""
    rise = levels.means - levels.means[:, None]
    error = np.hypot(levels.errors, levels.errors[:, None])
    captured = (levels.jumps > 0) & (rise > 0)
    slack = levels.noise / 4 + 3 * np.hypot(error[:, :, None], error[captured])
    paired = np.any(np.abs(rise[:, :, None] + rise[captured]) < slack, axis=2)
    falls: Bools = (rise < 0) & ~paired
    return falls
