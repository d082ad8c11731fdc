"""Maximum likelihood within bounds, with profile intervals and errors that allow for dependent data.

Parameters are expected on scales where a step of 1 is large, such as logarithms.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc, chdtri, stdtrit

from labrtn.core.arrays import Floats, Ints
from labrtn.core.intervals import Z95
from labrtn.stats.results import UNKNOWN, Estimate, around

_MOST_STEPS = 200
_LONGEST_STEP = 1.5
_DIFFERENCE = 1e-4
_ROOT_TOLERANCE = 0.02  # of the signed root of the deviance, so 1% of an interval's half width


class Point(NamedTuple):
    """A log-likelihood, its gradient, and minus its Hessian (or the expectation of that)."""

    value: float
    gradient: Floats
    information: Floats


Model = Callable[[Floats], Point]


@dataclass(frozen=True)
class Maximum:
    model: Model
    bounds: Floats  # (parameter, 2)
    theta: Floats
    point: Point
    converged: bool

    @cached_property
    def covariance(self) -> Floats:
        """Holds for independent data. A flat direction gets a huge variance, never none."""
        values, vectors = np.linalg.eigh(self.point.information)
        return np.asarray((vectors / np.maximum(np.abs(values), 1e-9)) @ vectors.T)

    def clustered_covariance(self, scores: Floats, clusters: Ints) -> Floats:
        """The sandwich estimate: rows of `scores` may depend on each other within a cluster."""
        pulls = _sums(scores, clusters) @ self.covariance
        return np.atleast_2d(len(pulls) * np.cov(pulls.T))

    def profile(self, index: int, reach: float = Z95) -> Estimate:
        """The values at which the root of the deviance, maximised over all else, stays below `reach`."""
        return Estimate(float(self.theta[index]), self._end(index, -1, reach), self._end(index, 1, reach))

    def _end(self, index: int, side: int, reach: float) -> float:
        centre, variance = self.theta[index], self.covariance[index, index]
        room = abs(self.bounds[index, (side + 1) // 2] - centre)
        inner, inner_root, outer, outer_root = 0.0, 0.0, np.inf, np.inf
        start, ridge = self.theta, side * self.covariance[index] / variance
        distance = min(reach * np.sqrt(variance), 1.0, room)
        for _ in range(30):
            best = self._held(index, centre + side * distance, start, ridge * (distance - inner))
            root = np.sqrt(max(2 * (self.point.value - best.point.value), 0))
            if abs(root - reach) < _ROOT_TOLERANCE * reach / Z95:
                break
            if root > reach:
                outer, outer_root = distance, min(root, 10 * reach)
            elif distance >= room:
                return side * np.inf
            else:
                ridge = (best.theta - start) / (distance - inner)
                inner, inner_root, start = distance, root, best.theta
            if np.isinf(outer):
                distance = min(distance * np.clip(reach / max(root, 1e-9), 1.05, 2.5), room)
            elif outer - inner < 1e-3 * outer:
                break
            else:
                share = (reach - inner_root) / (outer_root - inner_root)
                distance = inner + (outer - inner) * np.clip(share, 0.05, 0.95)
        return float(centre + side * distance)

    def _held(self, index: int, value: float, start: Floats, move: Floats) -> "Maximum":
        bounds = self.bounds.copy()
        bounds[index] = value
        move = move / max(1, np.abs(move).max() / (2 * _LONGEST_STEP))
        best = maximize(self.model, start + move, bounds, tolerance=3e-3)
        return best if np.isfinite(best.point.value) else maximize(self.model, start, bounds, tolerance=3e-3)


def maximize(model: Model, start: Floats, bounds: Floats, *, tolerance: float = 1e-5) -> Maximum:
    """Damped Newton steps, until one could gain less than `tolerance`. Equal bounds hold a parameter."""
    low, high = bounds.T
    theta = np.clip(start, low, high)
    point, damping = model(theta), 0.0
    if not _usable(point):
        return Maximum(model, bounds, theta, point._replace(value=-np.inf), converged=False)
    for _ in range(_MOST_STEPS):
        free = np.where(point.gradient > 0, theta < high, theta > low)
        values, vectors = np.linalg.eigh(point.information[np.ix_(free, free)])
        curvature, slope = np.abs(values), vectors.T @ point.gradient[free]
        least = np.maximum(np.abs(slope) / _LONGEST_STEP, 1e-9)
        step = slope / np.maximum(curvature + damping, least)
        if slope @ step < 2 * tolerance:
            return Maximum(model, bounds, theta, point, converged=True)
        trial = theta.copy()
        trial[free] += vectors @ step
        trial = np.clip(trial, low, high)
        reached = model(trial)
        if _usable(reached) and reached.value > point.value:
            theta, point, damping = trial, reached, damping / 5
        else:
            damping = max(4 * damping, float(slope @ step / (step @ step)))
    return Maximum(model, bounds, theta, point, converged=False)


def best_of(model: Model, starts: list[Floats], bounds: Floats) -> Maximum:
    return max((maximize(model, start, bounds) for start in starts), key=lambda found: found.point.value)


def _usable(point: Point) -> bool:
    return all(np.isfinite(part).all() for part in point)


def by_differences(log_likelihood: Callable[[Floats], Floats]) -> Model:
    """A model from a function that takes many parameter vectors, one a row, and gives a value for each."""

    def model(theta: Floats) -> Point:
        size = len(theta)
        with np.errstate(all="ignore"):
            values = log_likelihood(theta + _DIFFERENCE * _stencil(size))
            ahead, behind = values[1:].reshape(2, -1)
            bends = (2 * values[0] - ahead - behind) / _DIFFERENCE**2
            information = np.diag(bends[:size])
            i, j = np.triu_indices(size, 1)
            information[i, j] = information[j, i] = (bends[size:] - bends[i] - bends[j]) / 2
            return Point(float(values[0]), (ahead - behind)[:size] / (2 * _DIFFERENCE), information)

    return model


@cache
def _stencil(size: int) -> Floats:
    axes = np.eye(size)
    ahead = np.array([*axes, *(first + second for first, second in combinations(axes, 2))])
    return np.vstack([np.zeros(size), ahead, -ahead])


def jacobian(function: Callable[[Floats], Floats], theta: Floats) -> Floats:
    """Central differences, with the parameters along the last axis."""
    with np.errstate(all="ignore"):
        rises = [function(theta + step) - function(theta - step) for step in _DIFFERENCE * np.eye(len(theta))]
    return np.stack(rises, axis=-1) / (2 * _DIFFERENCE)


def student(clusters: int) -> float:
    """What replaces 1.96 when an error is itself estimated from this many independent clusters."""
    return float(stdtrit(max(clusters - 1, 1), 0.975))


def score_test(scores: Floats, extra: Floats, clusters: Ints) -> float:
    """The p-value of further parameters, whose scores are `extra`, at the maximum without them."""
    new = extra - scores @ np.linalg.lstsq(scores, extra, rcond=1e-7)[0]
    sums = _sums(new[:, np.abs(new).sum(axis=0) > 1e-3 * np.abs(extra).sum(axis=0)], clusters)
    weights, _, rank, _ = np.linalg.lstsq(sums, np.ones(len(sums)), rcond=1e-4)
    return float(chdtrc(rank, (sums @ weights).sum())) if rank else 1.0


def clustered_mean(values: ArrayLike, clusters: Ints) -> Estimate:
    """A mean whose interval allows for values that depend on each other within a cluster."""
    x = np.asarray(values, dtype=float)
    if not len(x):
        return UNKNOWN
    sums = _sums((x - x.mean())[:, None], np.unique(clusters, return_inverse=True)[1])
    if len(sums) < 2:
        return around(x.mean(), np.nan)
    return around(x.mean(), student(len(sums)) * sums.std(ddof=1) * np.sqrt(len(sums)) / len(x))


def clustered_std(values: ArrayLike, clusters: Ints) -> Estimate:
    """Return the standard deviation, with an interval from the scatter of the squares between clusters."""
    x, count = np.asarray(values, dtype=float), len(np.unique(clusters))
    if count < 2 or not np.ptp(x):
        return UNKNOWN
    squares = (x - x.mean()) ** 2
    variance = clustered_mean(squares * count / (count - 1), clusters)
    error = (variance.high - variance.value) / student(count) / variance.value
    # A variance with this error has a chi-square law, with at most the freedom that normal values give.
    freedom = min(2 / max(error, 1e-9) ** 2, len(x) - 1)
    low, high = freedom / chdtri(freedom, [0.025, 0.975])
    return Estimate(*np.sqrt(variance.value * np.array([1, low, high])).tolist())


def _sums(rows: Floats, clusters: Ints) -> Floats:
    sums = np.zeros((clusters.max() + 1, rows.shape[1]))
    np.add.at(sums, clusters, rows)
    return sums
