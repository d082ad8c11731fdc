"""Combines estimates: averages over models, sums of independent errors, and the propagation of errors.

The fits call these functions to put every source of uncertainty into one 95% interval. An `Estimate` that is
passed in should be on a scale where its error is about normal, such as the logarithm of a count.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from labrtn.core.arrays import Floats
from labrtn.core.intervals import Z95
from labrtn.stats.results import UNKNOWN, Estimate, around

NEGLIGIBLE_WEIGHT = 0.002


def akaike_weights(log_likelihoods: ArrayLike, parameters: ArrayLike) -> Floats:
    """Return each model's Akaike weight, from its maximum log-likelihood and its number of parameters."""
    return np.asarray(special.softmax(np.subtract(log_likelihoods, parameters)))


def model_average(estimates: Sequence[Estimate], weights: ArrayLike) -> Estimate:
    """Return the median and the central 95% of a weighted mixture of estimates.

    This is the model-averaged tail area interval (Turek and Fletcher, 2012). An estimate that is not finite
    is left out.
    """
    value, low, high = np.reshape(estimates, (-1, 3)).T
    known = np.isfinite(value + low + high)
    weight = np.asarray(weights, float)[known]
    if not weight.sum() > 0:
        return UNKNOWN
    value = value[known]
    error = np.maximum((high - low)[known] / (2 * Z95), 1e-9)
    ends = (value - 3 * error).min(), (value + 3 * error).max()

    def excess(x: float, share: float) -> float:
        return float(np.average(special.ndtr((x - value) / error), weights=weight)) - share

    return Estimate(*(float(optimize.brentq(excess, *ends, (share,))) for share in (0.5, 0.025, 0.975)))


def propagate_error(function: Callable[[Floats], float], theta: Floats, covariance: Floats) -> Estimate:
    """Return `function(theta)` with its interval, by the delta method.

    The slopes are taken over one standard error along each principal axis of the covariance of `theta`.
    """
    variances, axes = np.linalg.eigh(covariance)
    moves = (axes * np.sqrt(np.abs(variances))).T[variances > 1e-12]
    changes = [(function(theta + move) - function(theta - move)) / 2 for move in moves]
    return around(function(theta), Z95 * float(np.linalg.norm(changes)))


def add_independent(first: Estimate, second: Estimate) -> Estimate:
    """Add two independent estimates. Their distances to each end add in quadrature."""
    value = first.value + second.value
    below = float(np.hypot(first.low - first.value, second.low - second.value))
    above = float(np.hypot(first.high - first.value, second.high - second.value))
    return Estimate(value, value - below, value + above)


def extra_uncertainty(wide: Estimate, narrow: Estimate) -> Estimate:
    """Return the term that `add_independent` must add to `narrow` to give `wide`.

    On a side where `wide` is the narrower of the two, the term moves the value but adds no width.
    """
    value = wide.value - narrow.value
    below = float(np.sqrt(max((wide.low - wide.value) ** 2 - (narrow.low - narrow.value) ** 2, 0)))
    above = float(np.sqrt(max((wide.high - wide.value) ** 2 - (narrow.high - narrow.value) ** 2, 0)))
    return Estimate(value, value - below, value + above)


def imputation_error(moves: ArrayLike) -> Estimate:
    """Return the error that imputed data add to an estimate, by Rubin's rule, as an interval around zero.

    `moves` says how far the estimate moved under each of the other imputations.
    """
    squares = np.square(moves)
    return around(0.0, Z95 * np.sqrt(squares.mean() * (1 + 1 / len(squares))) if len(squares) else 0.0)
