"""Model averaging: one estimate from several models, with an interval that holds the doubt between them."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from labrtn.core.arrays import Floats
from labrtn.core.intervals import Z95
from labrtn.stats.results import UNKNOWN, Estimate, around

NEGLIGIBLE_WEIGHT = 0.002


def akaike_weights(log_likelihoods: ArrayLike, parameters: ArrayLike) -> Floats:
    """Return each model's share of the evidence, by Akaike's criterion."""
    return np.asarray(special.softmax(np.subtract(log_likelihoods, parameters)))


def averaged(estimates: Sequence[Estimate], weights: ArrayLike) -> Estimate:
    """Return the median and the central 95% of a weighted mixture of estimates.

    These are model-averaged tail areas (Turek and Fletcher, 2012). Each estimate should be on a scale where
    its error is about normal. One that is not finite is left out.
    """
    value, low, high = np.reshape(estimates, (-1, 3)).T
    known = np.isfinite(value + low + high)
    weight = np.asarray(weights, float)[known]
    if not weight.sum() > 0:
        return UNKNOWN
    value, error = value[known], np.maximum((high - low)[known] / (2 * Z95), 1e-9)
    ends = (value - 3 * error).min(), (value + 3 * error).max()

    def excess(x: float, share: float) -> float:
        return float(np.average(special.ndtr((x - value) / error), weights=weight)) - share

    return Estimate(*(float(optimize.brentq(excess, *ends, (share,))) for share in (0.5, 0.025, 0.975)))


def propagated(function: Callable[[Floats], float], theta: Floats, covariance: Floats) -> Estimate:
    """Return a function of uncertain parameters, from its change over one standard error along each axis."""
    variances, axes = np.linalg.eigh(covariance)
    moves = (axes * np.sqrt(np.abs(variances))).T[variances > 1e-12]
    changes = [(function(theta + move) - function(theta - move)) / 2 for move in moves]
    return around(function(theta), Z95 * float(np.linalg.norm(changes)))


def plus(first: Estimate, second: Estimate) -> Estimate:
    """Add two independent estimates. Their distances to each end add in quadrature."""
    value = first.value + second.value
    below, above = (float(np.hypot(first[end] - first.value, second[end] - second.value)) for end in (1, 2))
    return Estimate(value, value - below, value + above)


def excess_over(wide: Estimate, narrow: Estimate) -> Estimate:
    """Return what `plus` must add to `narrow` to give `wide`, or at least to move it there."""
    value = wide.value - narrow.value
    below, above = (
        float(np.sqrt(max((wide[end] - wide.value) ** 2 - (narrow[end] - narrow.value) ** 2, 0)))
        for end in (1, 2)
    )
    return Estimate(value, value - below, value + above)


def between_imputations(moves: ArrayLike) -> Estimate:
    """Return what `plus` must add for guessed data, from how far other guesses move an estimate (Rubin)."""
    squares = np.square(moves)
    return around(0.0, Z95 * np.sqrt(squares.mean() * (1 + 1 / len(squares))) if len(squares) else 0.0)
