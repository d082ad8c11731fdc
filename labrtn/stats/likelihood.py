"""Maximizes a likelihood within bounds, and gives profile-likelihood intervals and sandwich errors.

Most fits in `labrtn.stats` use this optimizer. They pass an objective, which is a function from the vector of
variables, `theta`, to an `Evaluation`. The variables must be on scales where a step of 1 is large, such as
logarithms.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np

from labrtn.core.arrays import Floats, Ints
from labrtn.core.intervals import Z95
from labrtn.stats.clustered import cluster_sums
from labrtn.stats.results import Estimate

_MAX_ITERATIONS = 200
_MAX_STEP_LENGTH = 1.5
_DIFFERENCE_STEP = 1e-4
_ROOT_TOLERANCE = 0.02  # for the root of the deviance, which is 1% of an interval's half width
_MAX_PROFILE_STEPS = 30
_PROFILE_TOLERANCE = 3e-3  # in log-likelihood, for each refit along a profile


class Evaluation(NamedTuple):
    """A log-likelihood, its gradient, and its information: minus the Hessian, or the expectation of that."""

    value: float
    gradient: Floats
    information: Floats


Objective = Callable[[Floats], Evaluation]


@dataclass(frozen=True)
class Maximum:
    """The result of `maximize`: the best variables `theta`, and the objective's evaluation `point` there."""

    objective: Objective
    bounds: Floats  # the lower and the upper bound of each variable, in a row
    theta: Floats
    point: Evaluation
    converged: bool

    @cached_property
    def covariance(self) -> Floats:
        """The inverse of the information, which holds for independent data.

        A direction in which the likelihood is flat gets a huge variance, and never a variance of zero.
        """
        values, vectors = np.linalg.eigh(self.point.information)
        return np.asarray((vectors / np.maximum(np.abs(values), 1e-9)) @ vectors.T)

    def clustered_covariance(self, scores: Floats, clusters: Ints) -> Floats:
        """Return the sandwich covariance, which allows for dependent observations within each cluster.

        `scores` has each observation's gradient in a row, and `clusters` has its cluster, such as its device.
        """
        influences = cluster_sums(scores, clusters) @ self.covariance
        return np.atleast_2d(len(influences) * np.cov(influences.T))

    def profile(self, index: int, critical: float = Z95) -> Estimate:
        """Return one variable with its profile-likelihood interval.

        At the ends of the interval, the root of the deviance equals `critical`. An end that the data do not
        limit within the bounds is infinite.
        """
        return Estimate(
            float(self.theta[index]),
            self._profile_end(index, -1, critical),
            self._profile_end(index, 1, critical),
        )

    def _profile_end(self, index: int, side: int, critical: float) -> float:
        """Find the lower (`side` = -1) or the upper (`side` = 1) end of a profile interval.

        The search moves outward until the deviance is too large, and then interpolates between an inner and
        an outer point. Each refit starts from the line (`ridge`) along which the other variables have moved.
        """
        centre, variance = self.theta[index], self.covariance[index, index]
        low, high = self.bounds[index]
        max_distance = abs((high if side > 0 else low) - centre)
        inner, inner_root = 0.0, 0.0
        outer, outer_root = np.inf, np.inf
        start = self.theta
        ridge = side * self.covariance[index] / variance
        distance = min(critical * np.sqrt(variance), 1.0, max_distance)
        for _ in range(_MAX_PROFILE_STEPS):
            best = self._maximize_with_fixed(
                index, centre + side * distance, start, ridge * (distance - inner)
            )
            root = np.sqrt(max(2 * (self.point.value - best.point.value), 0))
            if abs(root - critical) < _ROOT_TOLERANCE * critical / Z95:
                break
            if root > critical:
                outer, outer_root = distance, min(root, 10 * critical)
            elif distance >= max_distance:
                return side * np.inf
            else:
                ridge = (best.theta - start) / (distance - inner)
                inner, inner_root, start = distance, root, best.theta
            if np.isinf(outer):
                distance = min(distance * np.clip(critical / max(root, 1e-9), 1.05, 2.5), max_distance)
            elif outer - inner < 1e-3 * outer:
                break
            else:
                share = (critical - inner_root) / (outer_root - inner_root)
                distance = inner + (outer - inner) * np.clip(share, 0.05, 0.95)
        return float(centre + side * distance)

    def _maximize_with_fixed(self, index: int, value: float, start: Floats, move: Floats) -> "Maximum":
        """Maximize with one variable fixed at `value`, from `start + move`, or from `start` if that fails."""
        bounds = self.bounds.copy()
        bounds[index] = value
        move = move / max(1, np.abs(move).max() / (2 * _MAX_STEP_LENGTH))
        best = maximize(self.objective, start + move, bounds, tolerance=_PROFILE_TOLERANCE)
        if np.isfinite(best.point.value):
            return best
        return maximize(self.objective, start, bounds, tolerance=_PROFILE_TOLERANCE)


def maximize(objective: Objective, start: Floats, bounds: Floats, *, tolerance: float = 1e-5) -> Maximum:
    """Maximize an objective by damped Newton steps (the Levenberg-Marquardt method).

    `bounds` has the lower and the upper bound of each variable in a row. Equal bounds fix a variable. The
    search ends when the next step would gain less log-likelihood than `tolerance`.
    """
    low, high = bounds.T
    theta = np.clip(start, low, high)
    point, damping = objective(theta), 0.0
    if not _is_finite(point):
        return Maximum(objective, bounds, theta, point._replace(value=-np.inf), converged=False)
    for _ in range(_MAX_ITERATIONS):
        free = np.where(point.gradient > 0, theta < high, theta > low)
        values, vectors = np.linalg.eigh(point.information[np.ix_(free, free)])
        curvature, slope = np.abs(values), vectors.T @ point.gradient[free]
        min_curvature = np.maximum(np.abs(slope) / _MAX_STEP_LENGTH, 1e-9)
        step = slope / np.maximum(curvature + damping, min_curvature)
        if slope @ step < 2 * tolerance:
            return Maximum(objective, bounds, theta, point, converged=True)
        trial = theta.copy()
        trial[free] += vectors @ step
        trial = np.clip(trial, low, high)
        reached = objective(trial)
        if _is_finite(reached) and reached.value > point.value:
            theta, point, damping = trial, reached, damping / 5
        else:
            damping = max(4 * damping, float(slope @ step / (step @ step)))
    return Maximum(objective, bounds, theta, point, converged=False)


def maximize_from_starts(objective: Objective, starts: list[Floats], bounds: Floats) -> Maximum:
    """Maximize from each of `starts`, and return the highest maximum."""
    return max(
        (maximize(objective, start, bounds) for start in starts), key=lambda maximum: maximum.point.value
    )


def _is_finite(point: Evaluation) -> bool:
    return all(np.isfinite(part).all() for part in point)


def with_finite_differences(log_likelihood: Callable[[Floats], Floats]) -> Objective:
    """Make an objective that takes its gradient and its Hessian from finite differences.

    `log_likelihood` takes many vectors of variables at once, one in each row, and returns a value for each.
    """

    def objective(theta: Floats) -> Evaluation:
        size = len(theta)
        with np.errstate(all="ignore"):
            values = log_likelihood(theta + _DIFFERENCE_STEP * _stencil(size))
            ahead, behind = values[1:].reshape(2, -1)
            curvatures = (2 * values[0] - ahead - behind) / _DIFFERENCE_STEP**2
            information = np.diag(curvatures[:size])
            i, j = np.triu_indices(size, 1)
            information[i, j] = information[j, i] = (curvatures[size:] - curvatures[i] - curvatures[j]) / 2
            return Evaluation(float(values[0]), (ahead - behind)[:size] / (2 * _DIFFERENCE_STEP), information)

    return objective


@cache
def _stencil(size: int) -> Floats:
    """Return the offsets for the differences: zero, then along each axis and each pair of axes, both ways."""
    axes = np.eye(size)
    ahead = np.array([*axes, *(first + second for first, second in combinations(axes, 2))])
    return np.vstack([np.zeros(size), ahead, -ahead])


def jacobian(function: Callable[[Floats], Floats], theta: Floats) -> Floats:
    """Return the derivatives of `function` by central differences, with the variables on the last axis."""
    with np.errstate(all="ignore"):
        differences = [
            function(theta + step) - function(theta - step) for step in _DIFFERENCE_STEP * np.eye(len(theta))
        ]
    return np.stack(differences, axis=-1) / (2 * _DIFFERENCE_STEP)
