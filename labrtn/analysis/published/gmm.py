"""Finds the levels of a trace with a Gaussian mixture, whose size an information criterion chooses.

This is Algorithm 1 of Shimizu et al., "Automation of Model Parameter Estimation for Random Telegraph Noise".
It ignores the order of the samples. `levels` turns its levels into traps.
"""

from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from labrtn.analysis.inputs import Samples, check_choice, check_samples, empty_rtn
from labrtn.analysis.published.levels import levels_result
from labrtn.analysis.published.mixture import GaussianMixture, Histogram
from labrtn.analysis.published.trace import SignedTrace
from labrtn.analysis.results import Criteria, Quantity, RtnResult
from labrtn.errors import Diagnostic

MAX_LEVELS = 20
METHODS = {"bic": "gmm", "aic": "gmm-aic"}


def analyze_gmm(
    values: ArrayLike,
    dt: float,
    quantity: Quantity,
    *,
    criterion: Literal["bic", "aic"] = "bic",
    seed: int = 0,
) -> RtnResult:
    """Find the levels of a trace with a Gaussian mixture, and the traps that explain them.

    Args:
        values: The samples, in any unit. NaN marks a missing one.
        dt: The time between samples, in seconds.
        quantity: "current", "vth" or "frequency", as for `analyze_rtn`.
        criterion: The information criterion that chooses the number of levels.
        seed: Picks the starting points of k-means.

    Returns:
        A result like that of `analyze_rtn`, with both criteria in `criteria`.

    Raises:
        InputError: If an argument is malformed.

    Example:
        >>> import numpy as np
        >>> values = np.tile(np.repeat([0.0, 8.0], 50), 20) + np.random.default_rng(0).normal(size=2000)
        >>> len(analyze_gmm(values, 1e-3, "vth").levels)
        2
    """
    check_choice("criterion", criterion, tuple(METHODS))
    samples = check_samples(values, dt, quantity)
    if samples.why_unusable:
        return samples.finish(empty_rtn(samples, METHODS[criterion]))
    return samples.finish(fit_gmm(samples, criterion, seed))


def fit_gmm(samples: Samples, criterion: str = "bic", seed: int = 0) -> RtnResult:
    """Add levels to a mixture with one shared variance, until the criterion has risen twice in a row."""
    trace, dt, method = SignedTrace(samples.values, samples.quantity), samples.dt, METHODS[criterion]
    histogram, rng = Histogram.of(trace), np.random.default_rng(seed)
    penalty = float(np.log(len(trace.samples))) if criterion == "bic" else 2.0
    limit = _detection_limit(len(trace.samples), penalty)

    mixtures, scores = [], []
    for size in range(1, min(MAX_LEVELS + 2, len(histogram.points)) + 1):
        mixture = _k_means(histogram, size, rng).refined(histogram, shared=False)
        mixtures.append(mixture.refined(histogram, shared=True))
        scores.append(-2 * mixtures[-1].log_likelihood + 2 * size * penalty)  # equations 15 and 16
        if has_risen := size >= 3 and scores[-1] >= scores[-2] >= scores[-3]:
            break

    result = levels_result(trace, dt, method, mixtures[-3 if has_risen else int(np.argmin(scores))], limit)
    parameters = 2 * np.arange(1, len(scores) + 1)
    aic, bic = (scores + parameters * (own - penalty) for own in (2.0, np.log(len(trace.samples))))
    result = replace(result, criteria=Criteria(aic=aic, bic=bic))
    if has_risen or len(mixtures) == len(histogram.points):  # or every distinct value has had its own level
        return result
    warning = f"The search stopped at {len(mixtures)} levels, before the criterion had risen twice."
    return result.with_diagnostics([Diagnostic("level_limit", warning)])


def _k_means(histogram: Histogram, size: int, rng: np.random.Generator) -> GaussianMixture:
    """Start a mixture of `size` levels by k-means++ (Arthur and Vassilvitskii) and Lloyd's algorithm."""
    points, counts = histogram.points, histogram.counts
    seeds = [rng.choice(points, p=counts / counts.sum())]
    while len(seeds) < size:
        odds = counts * np.min((points[:, None] - seeds) ** 2, axis=1)
        seeds.append(rng.choice(points, p=odds / odds.sum()))
    means = np.sort(seeds)
    for _ in range(100):
        cluster = np.searchsorted((means[1:] + means[:-1]) / 2, points)
        mass = np.bincount(cluster, counts, size)
        pull = np.bincount(cluster, counts * (points - means[cluster]), size) / np.maximum(mass, 1)
        means = means + pull
        if np.abs(pull).max() < 1e-6 * histogram.narrowest:
            break
    mass = np.maximum(mass, 1)
    variances = np.bincount(cluster, counts * (points - means[cluster]) ** 2, size) / mass
    return GaussianMixture(means, np.sqrt(variances), mass / mass.sum())


def _detection_limit(samples: int, penalty: float) -> float:
    """Return the step, in units of the noise, at which the criterion prefers two equal levels to one.

    Their excess kurtosis is k = -2 r^2, where r is the step's share of the variance. The log-likelihood gains
    n k^2 / 24.
    """
    share = min((12 * penalty / samples) ** 0.25, 0.8)
    return float(2 * np.sqrt(share / (1 - share)))
