"""Fits one model of the mean shift, together with its discrepancy from the data.

No model is taken as exact. The true logarithm of the mean shift is the model's value, plus a smooth Gaussian
process, plus an offset for each stress condition. This is the model discrepancy of Kennedy and O'Hagan. The
sizes of the two extra terms are tried on a grid, and the data decide between them. So a model that misses the
data gets less evidence, and wider intervals too.

`Ensemble.fit` calls `fit_model` once for each model. The optimizer's variables, called `sigmas`, are the
distances of the parameters from their prior medians, in prior widths.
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
from labrtn.stats.bti.lifetime.laws import Parameters, ShiftModel
from labrtn.stats.bti.lifetime.points import ReadoutPoints
from labrtn.stats.bti.lifetime.readings import SAME_CELSIUS, SAME_VOLTS, BinnedShifts
from labrtn.stats.bti.lifetime.scatter import MIN_REPLICATES
from labrtn.stats.results import Estimate

# The standard deviations of the two terms that are tried, as shares of the shift. Their prior is exponential
# with a mean of 25%.
_SMOOTH_SIZES = 0.004 * 2.0 ** np.arange(10)
_OFFSET_SIZES = np.array([0.003, 0.015, 0.06, 0.25])
_LOG_PRIOR = np.log(softmax(-np.add.outer(_OFFSET_SIZES, _SMOOTH_SIZES) / 0.25))
# The smooth part changes over a factor of e in voltage, 150 K, or five decades of either time.
_LENGTHS = np.array([1.0, 14.0, 11.5, 11.5])
# The relative error from the binning in time, and from the CET map's approximate formula.
_NUMERICAL_ERROR = 2e-3
_DIFFERENCE_STEP = 1e-5  # in prior widths
_NEGLIGIBLE = 1e-4  # sizes of the discrepancy that are less probable than this are left out of a prediction


class MultiNormal(NamedTuple):
    """A multivariate normal distribution, usually of the logarithms of the mean shift at several points."""

    mean: Floats
    covariance: Floats


class PooledShifts:
    """The log mean shift at each measured point, prepared for a fast Gaussian likelihood.

    For each size of the offsets, `rotations` has a matrix that makes the covariance diagonal for every size
    of the smooth term. `weights` has the inverse of those diagonals. All models share this work.
    """

    def __init__(self, readings: BinnedShifts, logs: Floats, covariance: Floats) -> None:
        self.readings, self.logs = readings, logs
        self.noise = covariance + _NUMERICAL_ERROR**2 * np.eye(len(logs))
        smooth, same_condition = self.kernels(readings.points, readings.points)
        rotations = []
        variances = []
        determinants = []
        for offset in _OFFSET_SIZES:
            root = np.linalg.cholesky(self.noise + offset**2 * same_condition)
            whitener = solve_triangular(root, np.eye(len(logs)), lower=True)
            values, vectors = np.linalg.eigh(whitener @ smooth @ whitener.T)
            rotations.append(vectors.T @ whitener)
            variances.append(1 + np.outer(_SMOOTH_SIZES**2, np.maximum(values, 0)))
            determinants.append(2 * np.log(np.diag(root)).sum() + np.log(variances[-1]).sum(axis=1))
        self.rotations = np.array(rotations)  # (offset, point, point)
        self.weights = 1 / np.array(variances)  # (offset, smooth, point)
        self.log_determinants = np.array(determinants)

    def kernels(self, first: ReadoutPoints, second: ReadoutPoints) -> tuple[Floats, Floats]:
        """Return the correlations between two sets of points: of the smooth term, and of the offsets.

        The smooth term has a Matern 5/2 kernel.
        """
        recovery = self.readings.points.recovery
        soonest = recovery[recovery > 0].min(initial=1.0) / 10
        a, b = (
            np.c_[np.log(at.volts), 1 / at.kt, np.log(at.stress), np.log(np.maximum(at.recovery, soonest))]
            for at in (first, second)
        )
        distance = np.sqrt(5) * cdist(a / _LENGTHS, b / _LENGTHS)
        same_condition = (abs(a[:, :1] - b[:, 0]) < SAME_VOLTS / 2) & (
            abs(first.temperature_c[:, None] - second.temperature_c) < SAME_CELSIUS / 2
        )
        return (1 + distance + distance**2 / 3) * np.exp(-distance), same_condition.astype(float)


class _Solution(NamedTuple):
    """A linearized model's posterior. The first two axes are the sizes of the discrepancy's two terms."""

    log_evidence: Floats
    move: Floats  # from the best fit to the posterior mean of the parameters
    covariance: Floats  # of the parameters
    weighted_residuals: Floats  # the rotated residuals, divided by their variances
    weighted_slopes: Floats  # the rotated Jacobian, divided by the same variances


@dataclass(frozen=True, eq=False)
class ModelPosterior:
    """The posterior of one model, linearized about its best fit (Laplace's approximation).

    `best` has the parameters of that fit, in prior widths from their prior medians.
    """

    model: ShiftModel
    data: PooledShifts
    best: Floats

    def linearize(self, function: Callable[[Parameters], Floats]) -> tuple[Floats, Floats]:
        """Return the value of a function of the parameters at the best fit, and its Jacobian."""
        return _linearize(self.model, function, self.best)

    @cached_property
    def _fitted(self) -> tuple[Floats, Floats]:
        """The model's log shift at the measured points, and its Jacobian."""
        return self.linearize(lambda p: self.model.log_shift(p, self.data.readings.points))

    @cached_property
    def _solved(self) -> _Solution:
        """The solution of the linearized model, for every size of the discrepancy."""
        data = self.data
        values, jacobian = self._fitted
        residual = (data.rotations @ (data.logs - values))[:, None]
        slopes = (data.rotations @ jacobian)[:, None]
        weighted = slopes * data.weights[..., None]
        precision = weighted.swapaxes(2, 3) @ slopes + np.eye(len(self.best))
        covariance = np.linalg.inv(precision)
        move = _matvec(covariance, _matvec(weighted.swapaxes(2, 3), residual) - self.best)
        remaining = residual - _matvec(slopes, move)
        deviance = (remaining**2 * data.weights).sum(axis=2) + ((self.best + move) ** 2).sum(axis=2)
        evidence = _LOG_PRIOR - (deviance + data.log_determinants + np.linalg.slogdet(precision)[1]) / 2
        return _Solution(evidence, move, covariance, remaining * data.weights, weighted)

    @property
    def log_evidence(self) -> float:
        """The log of the marginal likelihood, summed over the sizes of the discrepancy."""
        return float(logsumexp(self._solved.log_evidence))

    @property
    def likeliest(self) -> tuple[int, int]:
        """The indices of the most probable size of the offsets, and of the smooth term."""
        offset, smooth = np.unravel_index(self._solved.log_evidence.argmax(), self._solved.log_evidence.shape)
        return int(offset), int(smooth)

    @property
    def smoothed(self) -> Floats:
        """The log mean shift at the measured points, from the model and its discrepancy together."""
        data = self.data
        offset, smooth = self.likeliest
        weighted_residuals = self._solved.weighted_residuals[offset, smooth]
        return np.asarray(data.logs - data.noise @ (weighted_residuals @ data.rotations[offset]))

    @property
    def misfit(self) -> float:
        """The root mean square of the discrepancy at the measured points, as a share of the shift."""
        of_the_model, _ = self._fitted
        return float(np.sqrt(np.mean((self.smoothed - of_the_model) ** 2)))

    def estimates(self) -> dict[str, Estimate]:
        """Return each parameter with its interval."""
        errors = np.sqrt(np.diag(self._solved.covariance[self.likeliest]))
        ends = parameters(self.model, self.best + Z95 * np.outer([0, -1, 1], errors))
        return {name: Estimate(*values[:, 0].tolist()) for name, values in ends.items()}

    def predict(self, at: ReadoutPoints) -> MultiNormal:
        """Predict the log mean shift at these points by Gaussian process regression around the model."""
        data = self.data
        evidence, move, covariance, residuals, weighted_slopes = self._solved
        values, jacobian = self.linearize(lambda p: self.model.log_shift(p, at))
        # With few devices, an offset is that of the measured device, and does not apply to other devices.
        is_real = data.readings.replicates >= MIN_REPLICATES
        smooth_at, same_condition_at = data.kernels(at, at)
        smooth, same_condition = (
            data.rotations @ kernel for kernel in data.kernels(data.readings.points, at)
        )
        shares = softmax(evidence)
        predictions = []
        likely = shares > _NEGLIGIBLE
        for i, j in zip(*np.nonzero(likely), strict=True):
            smooth_variance = _SMOOTH_SIZES[j] ** 2
            offset_variance = is_real * _OFFSET_SIZES[i] ** 2
            prior = smooth_variance * smooth_at + offset_variance * same_condition_at
            cross = smooth_variance * smooth[i] + offset_variance * same_condition[i]
            slopes = jacobian - cross.T @ weighted_slopes[i, j]
            unexplained = prior - (cross.T * data.weights[i, j]) @ cross
            mean = values + jacobian @ move[i, j] + residuals[i, j] @ cross
            predictions.append(MultiNormal(mean, unexplained + slopes @ covariance[i, j] @ slopes.T))
        return merge(predictions, shares[likely])

    def predict_model(self, function: Callable[[Parameters], Floats]) -> MultiNormal:
        """Return the distribution of a function of the parameters alone, without the discrepancy."""
        values, jacobian = self.linearize(function)
        return MultiNormal(values, jacobian @ self._solved.covariance[self.likeliest] @ jacobian.T)


def merge(predictions: list[MultiNormal], weights: Floats) -> MultiNormal:
    """Return the normal distribution with the mean and covariance of a mixture."""
    weights = weights / weights.sum()
    means = np.array([prediction.mean for prediction in predictions])
    apart = means - weights @ means
    within = np.tensordot(weights, [prediction.covariance for prediction in predictions], 1)
    return MultiNormal(weights @ means, within + (apart.T * weights) @ apart)


def fit_model(model: ShiftModel, data: PooledShifts) -> ModelPosterior:
    """Fit a model, by optimizing its parameters and the size of the discrepancy in turn."""
    best = np.zeros(len(model.priors))
    size = 1, 5  # the indices of the two terms' sizes, starting in the middle of the grid
    tried = set()
    while size not in tried:
        tried.add(size)
        best = _maximize(model, data, best, size)
        posterior = ModelPosterior(model, data, best)
        size = posterior.likeliest
    return posterior


def _maximize(model: ShiftModel, data: PooledShifts, start: Floats, size: tuple[int, int]) -> Floats:
    """Return the most probable parameters for one size of the discrepancy, by nonlinear least squares."""
    offset, smooth = size
    whitener = np.sqrt(data.weights[offset, smooth])[:, None] * data.rotations[offset]

    def log_shift(p: Parameters) -> Floats:
        return model.log_shift(p, data.readings.points)

    def residuals(sigmas: Floats) -> Floats:
        return np.concatenate(
            [whitener @ (log_shift(parameters(model, sigmas[None]))[0] - data.logs), sigmas]
        )

    def jacobian(sigmas: Floats) -> Floats:
        return np.vstack([whitener @ _linearize(model, log_shift, sigmas)[1], np.eye(len(sigmas))])

    with np.errstate(all="ignore"):  # a trial step that overflows is refused
        return np.asarray(least_squares(residuals, start, jacobian, ftol=1e-4, max_nfev=60).x)


def parameters(model: ShiftModel, sigmas: Floats) -> Parameters:
    """Convert `sigmas`, which has one set of variables in each row, to a column for each named parameter."""
    return {name: prior.at(sigmas[:, i, None]) for i, (name, prior) in enumerate(model.priors.items())}


def _linearize(
    model: ShiftModel, function: Callable[[Parameters], Floats], at: Floats
) -> tuple[Floats, Floats]:
    """Return a function's value at the `sigmas` in `at`, and its Jacobian by forward differences."""
    values = function(parameters(model, at + _DIFFERENCE_STEP * np.eye(len(at) + 1, len(at), -1)))
    return values[0], (values[1:] - values[0]).T / _DIFFERENCE_STEP


def _matvec(matrices: Floats, vectors: Floats) -> Floats:
    """Multiply each matrix of a stack by its vector."""
    return np.asarray((matrices @ vectors[..., None])[..., 0])
