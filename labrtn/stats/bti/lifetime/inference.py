"""Fits each model together with its discrepancy from the data, and weighs it by its evidence.

No model is taken as exact. The true logarithm of the mean shift is the model's, plus a smooth Gaussian
process, plus an offset for each cell (Kennedy and O'Hagan's model discrepancy). The data decide how large
those two are. So a model that misses the data loses weight, and its own interval grows as well.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import least_squares
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax

from labrtn.core.arrays import Floats
from labrtn.core.intervals import Z95
from labrtn.stats.bti.lifetime.laws import Model, Parameters
from labrtn.stats.bti.lifetime.points import Points
from labrtn.stats.bti.lifetime.readings import SAME_CELSIUS, SAME_VOLTS, Readings
from labrtn.stats.bti.lifetime.scatter import MIN_REPLICATES
from labrtn.stats.results import Estimate

# The standard deviations that are tried, as shares of the shift. A model should be right to about 25%.
_SMOOTH = 0.004 * 2.0 ** np.arange(10)
_OFFSETS = np.array([0.003, 0.015, 0.06, 0.25])
_LOG_PRIOR = np.log(softmax(-np.add.outer(_OFFSETS, _SMOOTH) / 0.25))
# The smooth part changes over a factor of e in voltage, 150 K, or five decades of either time.
_LENGTHS = np.array([1.0, 14.0, 11.5, 11.5])
_APPROXIMATION = 2e-3  # relative: the error of the bins in time, and of the CET map's closed form
_STEP = 1e-5  # prior widths, for derivatives
_NEGLIGIBLE = 1e-4


class Normal(NamedTuple):
    """A belief about the logarithms of some mean shifts."""

    mean: Floats
    covariance: Floats


class Likelihood:
    """The pooled data, rotated so that their covariance is diagonal for every size of the discrepancy."""

    def __init__(self, readings: Readings, logs: Floats, covariance: Floats) -> None:
        self.readings, self.logs = readings, logs
        self.noise = covariance + _APPROXIMATION**2 * np.eye(len(logs))
        smooth, same_cell = self.kernels(readings.points, readings.points)
        rotations, variances, determinants = [], [], []
        for offset in _OFFSETS:
            root = np.linalg.cholesky(self.noise + offset**2 * same_cell)
            whitener = solve_triangular(root, np.eye(len(logs)), lower=True)
            values, vectors = np.linalg.eigh(whitener @ smooth @ whitener.T)
            rotations.append(vectors.T @ whitener)
            variances.append(1 + np.outer(_SMOOTH**2, np.maximum(values, 0)))
            determinants.append(2 * np.log(np.diag(root)).sum() + np.log(variances[-1]).sum(axis=1))
        self.rotations = np.array(rotations)  # (offset, point, point)
        self.weights = 1 / np.array(variances)  # (offset, smooth, point)
        self.log_determinants = np.array(determinants)

    def kernels(self, first: Points, second: Points) -> tuple[Floats, Floats]:
        """Return the correlations of the smooth discrepancy (Matern 5/2), and of the cells' offsets."""
        recovery = self.readings.points.recovery
        soonest = recovery[recovery > 0].min(initial=1.0) / 10
        a, b = (
            np.c_[np.log(at.volts), 1 / at.kt, np.log(at.stress), np.log(np.maximum(at.recovery, soonest))]
            for at in (first, second)
        )
        distance = np.sqrt(5) * cdist(a / _LENGTHS, b / _LENGTHS)
        same_cell = (abs(a[:, :1] - b[:, 0]) < SAME_VOLTS / 2) & (
            abs(first.temperature_c[:, None] - second.temperature_c) < SAME_CELSIUS / 2
        )
        return (1 + distance + distance**2 / 3) * np.exp(-distance), same_cell.astype(float)


@dataclass(frozen=True, eq=False)
class Posterior:
    """One model, made linear about its best fit (Laplace's approximation), for each size of discrepancy.

    Parameters are counted in prior widths from their prior medians.
    """

    model: Model
    data: Likelihood
    best: Floats

    def linearise(self, function: Callable[[Parameters], Floats]) -> tuple[Floats, Floats]:
        """Return a function of the parameters at the best fit, and its Jacobian."""
        return _linearise(self.model, function, self.best)

    @cached_property
    def _fitted(self) -> tuple[Floats, Floats]:
        return self.linearise(lambda p: self.model.log_shift(p, self.data.readings.points))

    @cached_property
    def _solved(self) -> tuple[Floats, Floats, Floats, Floats, Floats]:
        """For each size: the log evidence, the parameters' move and covariance, and two weighted terms."""
        data, (values, jacobian) = self.data, self._fitted
        residual, slopes = (
            (data.rotations @ (data.logs - values))[:, None],
            (data.rotations @ jacobian)[:, None],
        )
        weighted = slopes * data.weights[..., None]
        precision = weighted.swapaxes(2, 3) @ slopes + np.eye(len(self.best))
        covariance = np.linalg.inv(precision)
        move = _times(covariance, _times(weighted.swapaxes(2, 3), residual) - self.best)
        left = residual - _times(slopes, move)
        deviance = (left**2 * data.weights).sum(axis=2) + ((self.best + move) ** 2).sum(axis=2)
        evidence = _LOG_PRIOR - (deviance + data.log_determinants + np.linalg.slogdet(precision)[1]) / 2
        return evidence, move, covariance, left * data.weights, weighted

    @property
    def log_evidence(self) -> float:
        return float(logsumexp(self._solved[0]))

    @property
    def likeliest(self) -> tuple[int, int]:
        """The indices of the likeliest offset and smooth discrepancy."""
        offset, smooth = np.unravel_index(self._solved[0].argmax(), self._solved[0].shape)
        return int(offset), int(smooth)

    @property
    def smoothed(self) -> Floats:
        """The logarithms of the mean shifts at the measured points, without the devices' scatter."""
        data, size = self.data, self.likeliest
        return np.asarray(data.logs - data.noise @ (self._solved[3][size] @ data.rotations[size[0]]))

    @property
    def misfit(self) -> float:
        """The root mean square of what the model alone misses, as a share of the shift."""
        return float(np.sqrt(np.mean((self.smoothed - self._fitted[0]) ** 2)))

    def estimates(self) -> dict[str, Estimate]:
        """Return each parameter with its interval."""
        errors = np.sqrt(np.diag(self._solved[2][self.likeliest]))
        ends = parameters(self.model, self.best + Z95 * np.outer([0, -1, 1], errors))
        return {name: Estimate(*values[:, 0].tolist()) for name, values in ends.items()}

    def predict(self, at: Points) -> Normal:
        """Return the belief about the logarithm of the mean shift at these points."""
        data, (evidence, move, covariance, left, weighted) = self.data, self._solved
        values, jacobian = self.linearise(lambda p: self.model.log_shift(p, at))
        # Without replicates, a cell's offset is just its device's, and tells nothing of other devices.
        is_real = data.readings.replicates >= MIN_REPLICATES
        own = data.kernels(at, at)
        smooth, same_cell = (data.rotations @ kernel for kernel in data.kernels(data.readings.points, at))
        shares, beliefs = softmax(evidence), []
        likely = shares > _NEGLIGIBLE
        for i, j in zip(*np.nonzero(likely), strict=True):
            sizes = _SMOOTH[j] ** 2, is_real * _OFFSETS[i] ** 2
            cross = sizes[0] * smooth[i] + sizes[1] * same_cell[i]
            slopes = jacobian - cross.T @ weighted[i, j]
            unexplained = sizes[0] * own[0] + sizes[1] * own[1] - (cross.T * data.weights[i, j]) @ cross
            mean = values + jacobian @ move[i, j] + left[i, j] @ cross
            beliefs.append(Normal(mean, unexplained + slopes @ covariance[i, j] @ slopes.T))
        return merge(beliefs, shares[likely])

    def predict_model(self, function: Callable[[Parameters], Floats]) -> Normal:
        """Return the belief about a function of the parameters alone, without the discrepancy."""
        values, jacobian = self.linearise(function)
        return Normal(values, jacobian @ self._solved[2][self.likeliest] @ jacobian.T)


def merge(beliefs: list[Normal], weights: Floats) -> Normal:
    """Return the normal distribution with the mean and covariance of a mixture."""
    weights, means = weights / weights.sum(), np.array([belief.mean for belief in beliefs])
    apart = means - weights @ means
    within = np.tensordot(weights, [belief.covariance for belief in beliefs], 1)
    return Normal(weights @ means, within + (apart.T * weights) @ apart)


def fit_model(model: Model, data: Likelihood) -> Posterior:
    """Find the best parameters and the likeliest size of the discrepancy, each in turn."""
    best, size, tried = np.zeros(len(model.priors)), (1, 5), set()
    while size not in tried:
        tried.add(size)
        best = _maximise(model, data, best, size)
        posterior = Posterior(model, data, best)
        size = posterior.likeliest
    return posterior


def _maximise(model: Model, data: Likelihood, start: Floats, size: tuple[int, int]) -> Floats:
    whitener = np.sqrt(data.weights[size])[:, None] * data.rotations[size[0]]

    def log_shift(p: Parameters) -> Floats:
        return model.log_shift(p, data.readings.points)

    def residuals(sigmas: Floats) -> Floats:
        return np.concatenate(
            [whitener @ (log_shift(parameters(model, sigmas[None]))[0] - data.logs), sigmas]
        )

    def jacobian(sigmas: Floats) -> Floats:
        return np.vstack([whitener @ _linearise(model, log_shift, sigmas)[1], np.eye(len(sigmas))])

    with np.errstate(all="ignore"):  # a trial step that overflows is refused
        return np.asarray(least_squares(residuals, start, jacobian, ftol=1e-4, max_nfev=60).x)


def parameters(model: Model, sigmas: Floats) -> Parameters:
    """Return the parameters that lie so many prior widths from their medians, over (trial, parameter)."""
    return {name: prior.at(sigmas[:, i, None]) for i, (name, prior) in enumerate(model.priors.items())}


def _linearise(model: Model, function: Callable[[Parameters], Floats], at: Floats) -> tuple[Floats, Floats]:
    values = function(parameters(model, at + _STEP * np.eye(len(at) + 1, len(at), -1)))
    return values[0], (values[1:] - values[0]).T / _STEP


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray((matrices @ vectors[..., None])[..., 0])
