"""Estimates the charged defects, and the percentiles of the shift, from the devices' total shifts.

A device's shift is modelled as the sum of a negative binomial number of steps. The totals alone cannot tell
the family of the steps or the dispersion of their number, so these come from the population fit, as `Steps`.

Those steps predict a variance of the totals. Every result is averaged over three explanations of the measured
variance:

1. The charged defects are like the emitting ones, and any difference is chance.
2. The charged defects have another mean step.
3. The shift has a smooth part, which lowers the variance, or a further scatter, which raises it.

The report's section `defect_centric` and `PowerLaw.lifetime` use `ChargedDefects`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, linalg, optimize, special

from labrtn.core.arrays import Floats
from labrtn.core.intervals import Z95
from labrtn.stats import inputs
from labrtn.stats.averaging import NEGLIGIBLE_WEIGHT, akaike_weights, model_average, propagate_error
from labrtn.stats.clustered import t_quantile
from labrtn.stats.distributions.step_families import StepFamily
from labrtn.stats.distributions.steps import ASSUMED_STEPS, StepModel, Steps
from labrtn.stats.results import Caution, Estimate

_POINTS_PER_STEP = 8
_MIN_STEPS_FOR_NORMAL = 2000.0  # with this many mean steps in the limit, the shifts are taken as normal
_DAMPING = 20.0  # the probability that wraps around the FFT's lattice is reduced by exp(-20)
_MIN_PLAIN_WEIGHT = 0.01  # if the first explanation has less weight than this, a warning is given
_MAX_DISPERSION_SHARE = 0.9  # of the variance; the rest keeps the mean step above zero


class ShiftLaw(NamedTuple):
    """The distribution of the total shifts of similar devices, for any value of their mean shift."""

    family: StepFamily
    shape: Floats
    step: float  # the mean step of one defect
    dispersion: float = 0.0
    stepped: float = 1.0  # the share of the mean that comes in steps; the rest is the same in every device

    def variance(self, mean: float) -> float:
        """Return the variance of the shifts, when their mean is `mean`."""
        part = self.stepped * mean
        return part * self.step * self.family.mean_square(self.shape) + self.dispersion * part**2

    def mean_at(self, limit: float, share_above: float) -> float:
        """Return the mean shift at which the share `share_above` of the devices exceeds `limit`, or NaN."""
        above = (
            self._normal_tail(limit) if limit > _MIN_STEPS_FOR_NORMAL * self.step else self._exact_tail(limit)
        )
        ends = np.log(limit * np.array([1e-9, 1e3]))
        if not above(np.exp(ends[0])) < share_above < above(np.exp(ends[1])):
            return np.nan
        return float(np.exp(optimize.brentq(lambda y: above(np.exp(y)) - share_above, *ends, xtol=1e-4)))

    def _normal_tail(self, limit: float) -> Callable[[float], float]:
        """Return the share above `limit` as a function of the mean, in the normal approximation."""
        return lambda mean: float(special.ndtr((mean - limit) / np.sqrt(self.variance(mean))))

    def _exact_tail(self, limit: float) -> Callable[[float], float]:
        """Return the share above `limit` as a function of the mean, by an FFT of the compound sum."""
        n_points = fft.next_fast_len(int(max(_POINTS_PER_STEP * limit / self.step, 128)), real=True)
        edges = (np.arange(n_points) + 0.5) * limit / (n_points - 0.5)
        decay = np.exp(-_DAMPING * np.arange(n_points) / (2 * n_points))
        masses = -np.diff(self.family.sf(edges / self.step, self.shape), prepend=1)
        one_minus_transform = 1 - fft.rfft(masses * decay, 2 * n_points)

        def above(mean: float) -> float:
            scaled = self.stepped * mean / self.step * one_minus_transform
            exponent = (
                special.log1p(self.dispersion * scaled) / self.dispersion if self.dispersion else scaled
            )
            below = np.cumsum(fft.irfft(np.exp(-exponent))[:n_points] / decay)
            return 1 - float(np.interp(limit - (1 - self.stepped) * mean, edges, below, left=0))

        return above


# The variables of an explanation are log mean, log variance, dispersion, log mean step, and the shape.
Explanation = Callable[[StepFamily, Floats], ShiftLaw]


def _as_emitted(family: StepFamily, theta: Floats) -> ShiftLaw:
    """Return the law in which the charged defects are like the emitting ones."""
    _log_mean, _log_variance, dispersion, log_step = theta[:4]
    return ShiftLaw(family, theta[4:], float(np.exp(log_step)), max(float(dispersion), 0.0))


def _other_sizes(family: StepFamily, theta: Floats) -> ShiftLaw:
    """Return the law whose mean step gives the measured variance."""
    law = _as_emitted(family, theta)
    mean, variance = np.exp(theta[:2])
    dispersion = min(law.dispersion, _MAX_DISPERSION_SHARE * variance / mean**2)
    step = (variance - dispersion * mean**2) / (mean * family.mean_square(law.shape))
    return law._replace(step=step, dispersion=dispersion)


def _smooth_or_scattered(family: StepFamily, theta: Floats) -> ShiftLaw:
    """Return the law whose smooth part or extra dispersion gives the measured variance."""
    law = _as_emitted(family, theta)
    mean, variance = np.exp(theta[:2])
    if (excess := variance - law.variance(mean)) > 0:
        return law._replace(dispersion=law.dispersion + excess / mean**2)
    linear = law.step * family.mean_square(law.shape)
    part = 2 * variance / (linear + np.sqrt(linear**2 + 4 * law.dispersion * variance))
    return law._replace(stepped=part / mean)


@dataclass(frozen=True, eq=False)
class ChargedDefects:
    """The defects that make up one total shift of each device. The intervals include the choice of model.

    Attributes:
        moments: The logarithms of the mean and the variance of the shifts.
        covariance: The covariance of `moments`.
        steps: What is known about the single steps.
    """

    moments: Floats
    covariance: Floats
    steps: Steps

    @classmethod
    def of(cls, shifts: ArrayLike, steps: Steps | None = None) -> "ChargedDefects":
        """Measure the moments of `shifts`. Without a fit's `steps`, the usual families are assumed."""
        x = inputs.finite(shifts, "shifts", min_count=3)
        mean, variance = inputs.positive([x.mean(), x.var(ddof=1)], "the mean and variance of the shifts")
        covariance = np.cov(x / mean, (x - mean) ** 2 / variance) / len(x) * (t_quantile(len(x)) / Z95) ** 2
        return cls(np.log([mean, variance]), covariance, steps or ASSUMED_STEPS)

    @property
    def count(self) -> Estimate:
        """The mean number of charged defects per device."""
        return self.estimate(lambda law, mean: np.log(law.stepped * mean / law.step)).exp()

    @property
    def step(self) -> Estimate:
        """The mean step of the charged defects."""
        return self.estimate(lambda law, _: np.log(law.step)).exp()

    def mean_at(self, limit: float, percentile: float) -> Estimate:
        """Return the mean shift at which `percentile` % of the devices are still below `limit`."""
        return self.estimate(lambda law, _: np.log(law.mean_at(limit, 1 - percentile / 100))).exp()

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings of `steps`, and one more if those steps do not explain the variance."""
        plain = sum(weight for _, explanation, weight in self._explanations if explanation is _as_emitted)
        if not self.steps.measured or plain > _MIN_PLAIN_WEIGHT:
            return self.steps.warnings
        message = (
            "the emitted steps do not explain how much the shifts vary between devices. Some of the charge "
            "has other step sizes, or shows no steps; the interval allows for both"
        )
        return (*self.steps.warnings, Caution("variance_unexplained", message))

    def estimate(self, function: Callable[[ShiftLaw, float], float]) -> Estimate:
        """Return the average of `function(law, measured mean)` over the families and the explanations."""

        def value(family: StepFamily, explanation: Explanation, theta: Floats) -> float:
            return function(explanation(family, theta), float(np.exp(theta[0])))

        estimates = [
            propagate_error(partial(value, model.family, explanation), *self._variables(model))
            for model, explanation, _ in self._explanations
        ]
        return model_average(estimates, [weight for *_, weight in self._explanations])

    def _variables(self, model: StepModel) -> tuple[Floats, Floats]:
        """Return the variables that an explanation takes, and their covariance."""
        dispersion = self.steps.dispersion
        error = (dispersion.high - dispersion.value) / Z95
        covariance = linalg.block_diag(self.covariance, [[error**2]], model.covariance)
        return np.r_[self.moments, dispersion.value, model.theta], covariance

    @cached_property
    def _explanations(self) -> list[tuple[StepModel, Explanation, float]]:
        """Each pair of a family and an explanation, with its weight.

        The second and third explanation each have one free parameter, so Akaike's criterion weighs them
        against the first.
        """
        if not self.steps.measured:
            return [(model, _other_sizes, model.weight) for model in self.steps.models]
        candidates: list[tuple[StepModel, Explanation, float]] = []
        for model in self.steps.models:
            misfit = propagate_error(partial(_log_misfit, model.family), *self._variables(model))
            z = Z95 * misfit.value / (misfit.high - misfit.value)
            plain, freed = model.weight * akaike_weights([-(z**2) / 2, 0], [0, 1])
            candidates += [(model, _as_emitted, plain)]
            candidates += [
                (model, explanation, freed / 2) for explanation in (_other_sizes, _smooth_or_scattered)
            ]
        return [
            (model, explanation, weight)
            for model, explanation, weight in candidates
            if weight > NEGLIGIBLE_WEIGHT
        ]


def _log_misfit(family: StepFamily, theta: Floats) -> float:
    """Return the logarithm of the measured variance divided by the one that the emitted steps predict."""
    return float(theta[1] - np.log(_as_emitted(family, theta).variance(np.exp(theta[0]))))
