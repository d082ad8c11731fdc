"""Evaluates and fits the distribution of the innovations: Student's t, with a small share of outliers.

An innovation is the part of a sample that the model cannot predict from the samples before it.
"""

from functools import lru_cache

import numpy as np
from numba import njit
from scipy.special import ndtr, stdtr

from labrtn.analysis.auto.thresholds import SIZE_RANGE
from labrtn.core.arrays import Floats

Three = tuple[float, float, float]

REACH, STEPS = 16, 64  # the tables cover so many standard deviations, with so many entries in each
OUTLYING = 4.5  # standard deviations beyond which a sample may be kept out of the noise's memory
DOFS = (np.inf, 20.0, 10.0, 6.0, 4.0, 2.5)
BINS = 16 * 32  # of the sizes: 16 to an octave


@lru_cache(maxsize=len(DOFS))
def tables(dof: float) -> tuple[Floats, Floats]:
    """Tabulate the density and the upper tail of Student's t, from 0 to REACH."""
    z = np.arange(REACH * STEPS + 2) / STEPS + np.array([[-1e-4], [0], [1e-4]])
    tails = ndtr(-z) if np.isinf(dof) else stdtr(dof, -z)
    return (tails[0] - tails[2]) / 2e-4, tails[1] - tails[1, -2]


@njit(cache=True, inline="always", error_model="numpy")
def look_up(table: Floats, size: float) -> float:
    """Interpolate a table of `tables` at `size` standard deviations. Beyond its end, decay as size^-4."""
    if not size < REACH:
        return float(table[REACH * STEPS] * (REACH * REACH / (size * size)) ** 2)
    at = np.uint32(size * STEPS)
    return float(table[at] + (size * STEPS - at) * (table[at + np.uint32(1)] - table[at]))


@njit(cache=True, inline="always", error_model="numpy")
def outlier_density(size: float) -> float:
    """Return the density of an outlier, whose size is about equally likely in each e-fold."""
    return 1 / (2 * SIZE_RANGE * (size + 3))


@njit(cache=True, inline="always", error_model="numpy")
def is_spike(error: float, onward: float, echo: float) -> bool:
    """Return True if an outlier is a lone spike, and False if it is a lasting change of the noise.

    `error` is the outlier's innovation, and `onward` is the next one if the outlier is ignored. After a
    lasting change, `onward` would be near `echo` times `error`.
    """
    return not (abs(onward - echo * error) < abs(onward) or (echo > 0.5 and abs(onward) > 0.4 * abs(error)))


def fit_innovations(errors: Floats, weights: Floats, least: float, penalty: float) -> Three:
    """Fit the scale, the degrees of freedom and the share of outliers to standardized innovations.

    The scale is at least `least`. A finite number of degrees of freedom must gain more than `penalty` nats.
    """
    bins = _size_histogram(errors, weights)
    counts, squares = bins[bins[:, 0] > 0].T.copy()
    best = -np.inf, max(1.0, least), np.inf, 0.01  # the penalized log-likelihood, and the three results
    if not len(counts):
        return best[1:]
    previous, sizes = -np.inf, np.sqrt(squares / counts)
    for dof in DOFS:
        start = max(sizes[np.searchsorted(counts.cumsum(), 0.68 * counts.sum())], least)
        scale, share, likelihood = _fit_scale(counts, sizes, tables(dof)[0], min(dof, 1e12), start, least)
        if likelihood < previous:
            break
        best, previous = max(best, (likelihood - penalty * (dof < np.inf), scale, dof, share)), likelihood
    return best[1:]


@njit(cache=True, error_model="numpy")
def _size_histogram(errors: Floats, weights: Floats) -> Floats:
    """Return the count and the sum of squares of the errors that have a weight, in bins of log size."""
    bins, bits = np.zeros((BINS, 2)), errors.view(np.int64)
    for t in range(len(errors)):
        if weights[t] > 0:  # a float's exponent and first four bits are its logarithm, near enough
            at = min(max((bits[t] >> 48 & 0x7FFF) - 16 * (1023 - 12), 0), BINS - 1)
            bins[at, 0] += 1
            bins[at, 1] += errors[t] * errors[t]
    return bins


@njit(cache=True, error_model="numpy")
def _fit_scale(counts: Floats, sizes: Floats, table: Floats, dof: float, scale: float, least: float) -> Three:
    """Fit the scale and the outliers' share to binned sizes by EM. Return them and the log-likelihood."""
    share, before = 0.01, 0.0
    for _ in range(60):
        squares, outside, mass, total, likelihood = 0.0, 0.5, 1e-9, 1.0, 0.0
        for b in range(len(counts)):
            z = sizes[b] / scale
            core, rest = (1 - share) * look_up(table, z), share * outlier_density(z)
            weight = counts[b] * core / (core + rest) * (dof + 1) / (dof + z * z)
            squares, mass, total = squares + weight * sizes[b] ** 2, mass + weight, total + counts[b]
            outside += counts[b] * rest / (core + rest)
            likelihood += counts[b] * np.log((core + rest) / scale)
        if abs(likelihood - before) < 0.02:
            break
        scale, share, before = max(np.sqrt(squares / mass), least), min(outside / total, 0.2), likelihood
    return scale, share, likelihood
