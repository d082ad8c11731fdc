"""From the baseline's jumps to emissions, each with the sizes that its samples allow."""

from dataclasses import replace

import numpy as np

from labrtn.analysis.auto.fit import Fit
from labrtn.analysis.auto.readout import amplitude_interval, starts_of
from labrtn.analysis.auto.sift import jump_threshold
from labrtn.analysis.results import Emission, Floats

_BLURRED = 0.25  # the prior share of steps that have a sample partway down
_BLURRED_WEIGHT = 4  # the prior counts as so many steps
_CLEAR = 8.0  # noises; a smaller step would hide such a sample
_DOUBTFUL = 0.05  # a reading of the samples with more than this chance must lie within the interval


def emissions_of(fit: Fit, times: Floats) -> tuple[Emission, ...]:
    """Two falls in successive samples are one emission, if a sample that averaged across it is likelier."""
    unit, firsts = fit.cells.trace.unit, starts_of(fit)[fit.jumps]
    sizes, errors, hidden = -unit * fit.jump_sizes, unit * fit.jump_errors, _hidden(fit)
    steps = {
        k: Emission(
            time=float(times[firsts[k]]),
            amplitude=float(sizes[k]),
            amplitude_interval=amplitude_interval(sizes[k], errors[k], hidden[k]),
        )
        for k in np.flatnonzero(sizes > 0).tolist()
    }
    chances, joined = _chances_of_one(fit, times), set[int]()
    for k in sorted(chances, key=lambda k: -chances[k]):
        if joined & {k, k + 1}:
            continue
        parts, total = (steps[k], steps[k + 1]), float(sizes[k] + sizes[k + 1])
        error = unit * np.sqrt(fit.jump_variances[0, k] + fit.jump_variances[1, k + 1])
        low, high = amplitude_interval(total, error, hidden[k])
        if chances[k] > 0.5:
            larger = max(parts, key=lambda part: part.amplitude)
            low = larger.amplitude_interval[0] if 1 - chances[k] > _DOUBTFUL else low
            steps[k] = replace(larger, amplitude=total, amplitude_interval=(low, high))
            del steps[k + 1]
            joined |= {k, k + 1}
        elif chances[k] > _DOUBTFUL:
            steps[k], steps[k + 1] = (_reaching(part, high) for part in parts)
    if 0 in steps and fit.cells.edges[fit.jumps[0]] == 1:  # the first sample may itself be partway down
        steps[0] = _reaching(steps[0], np.inf)
    return tuple(steps.values())


def _reaching(emission: Emission, size: float) -> Emission:
    low, high = emission.amplitude_interval
    return replace(emission, amplitude_interval=(low, max(high, size)))


def _chances_of_one(fit: Fit, times: Floats) -> dict[int, float]:
    """For each fall that the next follows by one sample, the chance that the two are a single step.

    One step of size A leaves a sample at a given height with density blurred / A. A second emission does so
    with density rate / mean size, since sizes are exponential.
    """
    falls, cells = -fit.jump_sizes, fit.cells
    firsts, falling = starts_of(fit)[fit.jumps], falls > 0
    pairs = np.flatnonzero(falling[:-1] & falling[1:] & (np.diff(firsts) == cells.trace.stride))
    if not len(pairs):
        return {}
    levels = fit.model.chain.levels[fit.path]
    clear = np.count_nonzero(np.abs(np.r_[np.diff(levels), falls]) > _CLEAR * fit.model.noise)
    seen = np.count_nonzero(cells.on_edge[fit.strays])
    usual = (seen + _BLURRED * _BLURRED_WEIGHT) / (max(clear, seen) + _BLURRED_WEIGHT)
    gaps = np.diff(times)
    # A sample averages for no longer than the short intervals, so that long ones seldom catch a step.
    blurred = usual * np.minimum(np.quantile(gaps, 0.1) / gaps[firsts[pairs]], 1)
    rate = (falling.sum() - 1) * cells.age_share[fit.jumps[pairs + 1]]
    one, two = blurred / (falls[pairs] + falls[pairs + 1]), rate / falls[falling].mean()
    return dict(zip(pairs.tolist(), one / (one + two), strict=True))


def _hidden(fit: Fit) -> Floats:
    """For each jump, what an unresolved neighbour adds to its size with a chance of 2.5%.

    A step of size s hides within (A / s)^2 samples, where A is the least step that one sample shows. With
    `density` small steps per sample and unit of size, one above x hides there with a chance of
    2 density A^2 (1 / x - 1 / A).
    """
    trace, falls = fit.cells.trace, -fit.jump_sizes[fit.jump_sizes < 0]
    if len(falls) < 2:
        return np.zeros(len(fit.jumps))
    least = jump_threshold(fit) * fit.model.noise
    density = (len(falls) - 1) / falls.mean() * fit.cells.age_share[fit.jumps]
    odds = 2 * density * least / 0.025
    return np.asarray(trace.unit * least * odds / (1 + odds))
