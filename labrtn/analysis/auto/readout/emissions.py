"""Turns the downward jumps of a recovery's fit into emissions, and estimates the detection limit.

An emission's interval allows for a second, smaller emission that may hide in the same step.
"""

from dataclasses import replace

import numpy as np

from labrtn.analysis.auto.inference.criterion import jump_penalties
from labrtn.analysis.auto.inference.fit import Fit
from labrtn.analysis.auto.inference.noise import whiten_rows
from labrtn.analysis.auto.model.parameters import Jumps
from labrtn.analysis.results import Emission, amplitude_interval
from labrtn.core.arrays import Floats, Ints

USUAL_APERTURE = 0.25  # the prior share of the interval that a sample integrates, if no trap shows it
HALF_FOUND = 1.45  # from planted steps: refitted slow noise takes part of a step that just repays its penalty
MIN_PLAUSIBLE = 0.05  # a reading of the samples with more than this chance must lie within the interval


def emissions_of(fit: Fit, times: Floats) -> tuple[Emission, ...]:
    """List the downward jumps. Two in successive samples are one, if a sample that spans it is likelier."""
    jumps, unit = fit.model.jumps, abs(fit.record.unit)
    sizes, errors, hidden = -unit * jumps.sizes, unit * jumps.errors, unit * _hidden_sizes(fit)
    steps = {
        k: Emission(
            time=float(times[jumps.samples[k]]),
            amplitude=float(sizes[k]),
            amplitude_interval=amplitude_interval(sizes[k], errors[k], hidden[k]),
        )
        for k in np.flatnonzero(sizes > 0).tolist()
    }
    chances, joined = _chances_of_one(fit), set[int]()
    for k in sorted(chances, key=lambda k: -chances[k]):
        if joined & {k, k + 1}:
            continue
        parts, total = (steps[k], steps[k + 1]), float(sizes[k] + sizes[k + 1])
        error = unit * np.sqrt(max(jumps.covariance[k : k + 2, k : k + 2].sum(), 0.0))
        low, high = amplitude_interval(total, error, hidden[k])
        if chances[k] > 0.5:
            larger = max(parts, key=lambda part: part.amplitude)
            low = larger.amplitude_interval[0] if 1 - chances[k] > MIN_PLAUSIBLE else low
            steps[k] = replace(larger, amplitude=total, amplitude_interval=(low, high))
            del steps[k + 1]
            joined |= {k, k + 1}
        elif chances[k] > MIN_PLAUSIBLE:
            steps[k], steps[k + 1] = (_reaching(part, high) for part in parts)
    if 0 in steps and jumps.samples[0] == 1:  # the first sample may itself be partway down
        steps[0] = _reaching(steps[0], np.inf)
    return tuple(steps.values())


def _reaching(one: Emission, size: float) -> Emission:
    """Return the emission with its interval widened upwards to `size`."""
    return replace(one, amplitude_interval=(one.amplitude_interval[0], max(one.amplitude_interval[1], size)))


def _chances_of_one(fit: Fit) -> dict[int, float]:
    """Return, for each downward jump that another follows a sample later, the probability that they are one.

    One step of size A leaves a sample at a given height with the density (aperture / interval) / A. A second
    emission does so with the density rate / mean size, since the sizes are exponential.
    """
    record, response, jumps = fit.record, fit.model.response, fit.model.jumps
    falls, falling = -jumps.sizes, jumps.sizes < 0
    pairs = np.flatnonzero(falling[:-1] & falling[1:] & (np.diff(jumps.samples) == 1))
    gaps, aperture = np.diff(record.elapsed), response.aperture
    if not response.aperture_known:  # a sample integrates for no longer than the short intervals
        prior = USUAL_APERTURE * 4 / (4 + len(fit.switches) + len(falls))
        aperture = max(aperture, prior) * np.quantile(gaps, 0.1)
    own = aperture * record.class_apertures[record.interval_class[jumps.samples[pairs]]]
    spanning = np.minimum(own / gaps[jumps.samples[pairs]], 1)
    rate = (falling.sum() - 1) * record.log_time_share[jumps.samples[pairs + 1]]
    one = spanning / (falls[pairs] + falls[pairs + 1])
    two = rate / (falls[falling].sum() / max(falling.sum(), 1))
    return dict(zip(pairs.tolist(), one / (one + two), strict=True))


def _hidden_sizes(fit: Fit) -> Floats:
    """Return, for each jump, the size that an unresolved neighbour adds to it with a probability of 2.5%.

    A step of size s hides within (A / s)^2 samples, where A is the smallest step that one sample shows. With
    `density` small steps per sample and unit of size, one above x hides there with the probability 2 density
    A^2 (1 / x - 1 / A).
    """
    jumps, log_time = fit.model.jumps, fit.record.log_time_share
    falls = -jumps.sizes[jumps.sizes < 0]
    least = np.sqrt(2 * jump_penalties(jumps, fit.record)) * fit.model.noise.sigma
    least *= fit.record.noise_scales[jumps.samples] if len(fit.record.noise_scales) else 1.0
    density = (len(falls) - 1) * len(falls) / (falls.sum() + 1e-300) * log_time[jumps.samples]
    odds = 2 * density * least / 0.025
    return np.asarray(least * odds / (1 + odds))


def detection_limit(fit: Fit) -> float:
    """Return the amplitude at which half of the emissions would be found, if they were even in log time."""
    record = fit.record
    at = np.searchsorted(record.log_time_share.cumsum(), (np.arange(15) + 0.5) / 15).clip(1, len(record) - 1)
    errors = _step_errors(fit, at)
    penalties = jump_penalties(Jumps(at, -4.5 * errors, np.diag(errors**2)), record)
    return float(HALF_FOUND * abs(record.unit) * np.median(np.sqrt(2 * penalties) * errors))


def _step_errors(fit: Fit, samples: Ints) -> Floats:
    """Return the standard error of one more jump at each sample, measured up to the jumps on either side."""
    model, noise, whitened = fit.model, fit.model.noise, fit.whitened
    edges, errors = np.concatenate(([0], model.jumps.samples, [len(fit.record)])), []
    for sample, after in zip(samples, np.searchsorted(edges, samples, "right"), strict=True):
        sample += sample == edges[after - 1]
        start, stop = max(edges[after - 1], sample - 4096), min(edges[after], sample + 4096)
        step = model.response.apply((np.arange(start, stop) >= sample).astype(np.float64))
        columns, memory = np.array([np.ones(len(step)), step]), np.zeros((2, 1 + len(noise.poles)))
        whiten_rows(columns, int(start), noise.poles, noise.weights, whitened.gains, memory)
        (level, both), (_, own) = columns * whitened.weights[start:stop] @ columns.T
        errors.append(1 / np.sqrt(max(own - both**2 / (level + 1e-300), 1e-12)))
    return np.array(errors)
