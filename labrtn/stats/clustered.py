"""Means, standard deviations and score tests for data that come in clusters.

A cluster is usually one device. Its values depend on each other, because the same defects return in each of
its traces. So the errors here come from the scatter between clusters. The fits and the reports call these
functions.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc, chdtri, stdtrit

from labrtn.core.arrays import Floats, Ints
from labrtn.stats.results import UNKNOWN, Estimate, around


def t_quantile(clusters: int) -> float:
    """Return the Student quantile that replaces 1.96 when an error is estimated from this many clusters."""
    return float(stdtrit(max(clusters - 1, 1), 0.975))


def score_test(scores: Floats, extra: Floats, clusters: Ints) -> float:
    """Return the p-value of Rao's score test for adding parameters to a fitted model.

    `scores` has each observation's gradient by the fitted parameters in a row, and `extra` has the gradient
    by the added ones.
    """
    new = extra - scores @ np.linalg.lstsq(scores, extra, rcond=1e-7)[0]
    sums = cluster_sums(new[:, np.abs(new).sum(axis=0) > 1e-3 * np.abs(extra).sum(axis=0)], clusters)
    weights, _, rank, _ = np.linalg.lstsq(sums, np.ones(len(sums)), rcond=1e-4)
    return float(chdtrc(rank, (sums @ weights).sum())) if rank else 1.0


def clustered_mean(values: ArrayLike, clusters: Ints) -> Estimate:
    """Return the mean with its 95% interval. `clusters` gives the cluster of each value."""
    x = np.asarray(values, dtype=float)
    if not len(x):
        return UNKNOWN
    sums = cluster_sums((x - x.mean())[:, None], np.unique(clusters, return_inverse=True)[1])
    if len(sums) < 2:
        return around(x.mean(), np.nan)
    return around(x.mean(), t_quantile(len(sums)) * sums.std(ddof=1) * np.sqrt(len(sums)) / len(x))


def clustered_std(values: ArrayLike, clusters: Ints) -> Estimate:
    """Return the standard deviation, with a 95% interval from the scatter of the squares between clusters."""
    x, count = np.asarray(values, dtype=float), len(np.unique(clusters))
    if count < 2 or not np.ptp(x):
        return UNKNOWN
    squares = (x - x.mean()) ** 2
    variance = clustered_mean(squares * count / (count - 1), clusters)
    error = (variance.high - variance.value) / t_quantile(count) / variance.value
    # The variance is taken as chi-square, with no more degrees of freedom than normal values would give.
    freedom = min(2 / max(error, 1e-9) ** 2, len(x) - 1)
    low, high = freedom / chdtri(freedom, [0.025, 0.975])
    return Estimate(*np.sqrt(variance.value * np.array([1, low, high])).tolist())


def cluster_sums(rows: Floats, clusters: Ints) -> Floats:
    """Return the sum of the rows of each cluster. The clusters are numbered from 0."""
    sums = np.zeros((clusters.max() + 1, rows.shape[1]))
    np.add.at(sums, clusters, rows)
    return sums
