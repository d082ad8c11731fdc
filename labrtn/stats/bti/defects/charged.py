"""From the mean and variance of devices' total shifts to their charged defects and their percentiles.

A shift is the sum of a negative binomial number of steps. Totals alone cannot tell the steps' family or the
count's dispersion, so those come from the single emissions. If the measured variance is not the one that they
predict, either the charged defects have other sizes, or the rest of the model is incomplete: a smooth part
of the shift lowers the variance, and scatter between devices raises it. Every result averages over all three.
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
from labrtn.stats.averaging import NEGLIGIBLE_WEIGHT, akaike_weights, averaged, propagated
from labrtn.stats.distributions.steps import ASSUMED_STEPS, StepFamily, StepModel, Steps
from labrtn.stats.likelihood import student
from labrtn.stats.results import Caution, Estimate

_POINTS_PER_STEP = 8
_NORMAL_FROM = 2000.0  # steps in a shift
_DAMPING = 20.0  # what wraps round the lattice shrinks by exp(-20)
_UNEXPLAINED = 0.01  # the weight of the plain model below which a warning is given


class ShiftLaw(NamedTuple):
    """How the shifts of like devices are distributed, for any mean shift."""

    family: StepFamily
    shape: Floats
    step: float  # the mean of one defect's
    dispersion: float = 0.0
    stepped: float = 1.0  # the share of the mean that comes in steps; the rest is the same in every device

    def variance(self, mean: float) -> float:
        part = self.stepped * mean
        return part * self.step * self.family.mean_square(self.shape) + self.dispersion * part**2

    def mean_at(self, limit: float, share_above: float) -> float:
        """Return the mean shift at which this share of the devices has passed `limit`."""
        above = self._normal_tail(limit) if limit > _NORMAL_FROM * self.step else self._exact_tail(limit)
        ends = np.log(limit * np.array([1e-9, 1e3]))
        if not above(np.exp(ends[0])) < share_above < above(np.exp(ends[1])):
            return np.nan
        return float(np.exp(optimize.brentq(lambda y: above(np.exp(y)) - share_above, *ends, xtol=1e-4)))

    def _normal_tail(self, limit: float) -> Callable[[float], float]:
        return lambda mean: float(special.ndtr((mean - limit) / np.sqrt(self.variance(mean))))

    def _exact_tail(self, limit: float) -> Callable[[float], float]:
        size = fft.next_fast_len(int(max(_POINTS_PER_STEP * limit / self.step, 128)), real=True)
        edges = (np.arange(size) + 0.5) * limit / (size - 0.5)
        decay = np.exp(-_DAMPING * np.arange(size) / (2 * size))
        masses = -np.diff(self.family.sf(edges / self.step, self.shape), prepend=1)
        lack = 1 - fft.rfft(masses * decay, 2 * size)

        def above(mean: float) -> float:
            scaled = self.stepped * mean / self.step * lack
            exponent = (
                special.log1p(self.dispersion * scaled) / self.dispersion if self.dispersion else scaled
            )
            below = np.cumsum(fft.irfft(np.exp(-exponent))[:size] / decay)
            return 1 - float(np.interp(limit - (1 - self.stepped) * mean, edges, below, left=0))

        return above


# The variables of an explanation are log mean, log variance, dispersion, log mean step, and the shape.
Explanation = Callable[[StepFamily, Floats], ShiftLaw]


def _as_emitted(family: StepFamily, theta: Floats) -> ShiftLaw:
    return ShiftLaw(family, theta[4:], float(np.exp(theta[3])), max(float(theta[2]), 0.0))


def _other_sizes(family: StepFamily, theta: Floats) -> ShiftLaw:
    law, (mean, variance) = _as_emitted(family, theta), np.exp(theta[:2])
    dispersion = min(law.dispersion, 0.9 * variance / mean**2)
    step = (variance - dispersion * mean**2) / (mean * family.mean_square(law.shape))
    return law._replace(step=step, dispersion=dispersion)


def _smooth_or_scattered(family: StepFamily, theta: Floats) -> ShiftLaw:
    law, (mean, variance) = _as_emitted(family, theta), np.exp(theta[:2])
    if (excess := variance - law.variance(mean)) > 0:
        return law._replace(dispersion=law.dispersion + excess / mean**2)
    linear = law.step * family.mean_square(law.shape)
    part = 2 * variance / (linear + np.sqrt(linear**2 + 4 * law.dispersion * variance))
    return law._replace(stepped=part / mean)


@dataclass(frozen=True, eq=False)
class ChargedDefects:
    """The defects behind one shift of each device. Intervals are 95%, and hold the doubt about the model."""

    moments: Floats  # log mean and log variance
    covariance: Floats
    steps: Steps

    @classmethod
    def of(cls, shifts: ArrayLike, steps: Steps | None = None) -> "ChargedDefects":
        """`steps` are those of a population fit. Without them, a range of usual families is assumed."""
        x = inputs.finite(shifts, "shifts", least=3)
        mean, variance = inputs.positive([x.mean(), x.var(ddof=1)], "the mean and variance of the shifts")
        covariance = np.cov(x / mean, (x - mean) ** 2 / variance) / len(x) * (student(len(x)) / Z95) ** 2
        return cls(np.log([mean, variance]), covariance, steps or ASSUMED_STEPS)

    @property
    def count(self) -> Estimate:
        """Charged defects per device."""
        return self.estimate(lambda law, mean: np.log(law.stepped * mean / law.step)).exp()

    @property
    def step(self) -> Estimate:
        """Their mean step."""
        return self.estimate(lambda law, _: np.log(law.step)).exp()

    def mean_at(self, limit: float, percentile: float) -> Estimate:
        """Return the mean shift at which `percentile` % of the devices are still below `limit`."""
        return self.estimate(lambda law, _: np.log(law.mean_at(limit, 1 - percentile / 100))).exp()

    @property
    def warnings(self) -> tuple[str, ...]:
        plain = sum(weight for _, explanation, weight in self._explanations if explanation is _as_emitted)
        if not self.steps.measured or plain > _UNEXPLAINED:
            return self.steps.warnings
        message = (
            "the shifts do not scatter as sums of the emitted steps would, so some charge has other step "
            "sizes or none; the interval allows for both"
        )
        return (*self.steps.warnings, Caution("variance_unexplained", message))

    def estimate(self, function: Callable[[ShiftLaw, float], float]) -> Estimate:
        """Average a function of the shifts' law and their measured mean over the models."""

        def value(family: StepFamily, explanation: Explanation, theta: Floats) -> float:
            return function(explanation(family, theta), float(np.exp(theta[0])))

        each = [
            propagated(partial(value, model.family, explanation), *self._variables(model))
            for model, explanation, _ in self._explanations
        ]
        return averaged(each, [weight for *_, weight in self._explanations])

    def _variables(self, model: StepModel) -> tuple[Floats, Floats]:
        dispersion = self.steps.dispersion
        error = (dispersion.high - dispersion.value) / Z95
        covariance = linalg.block_diag(self.covariance, [[error**2]], model.covariance)
        return np.r_[self.moments, dispersion.value, model.theta], covariance

    @cached_property
    def _explanations(self) -> list[tuple[StepModel, Explanation, float]]:
        if not self.steps.measured:
            return [(model, _other_sizes, model.weight) for model in self.steps.models]
        found: list[tuple[StepModel, Explanation, float]] = []
        for model in self.steps.models:
            misfit = propagated(partial(_log_misfit, model.family), *self._variables(model))
            z = Z95 * misfit.value / (misfit.high - misfit.value)
            plain, freed = model.weight * akaike_weights([-(z**2) / 2, 0], [0, 1])
            found += [(model, _as_emitted, plain)]
            found += [(model, explanation, freed / 2) for explanation in (_other_sizes, _smooth_or_scattered)]
        return [each for each in found if each[2] > NEGLIGIBLE_WEIGHT]


def _log_misfit(family: StepFamily, theta: Floats) -> float:
    return float(theta[1] - np.log(_as_emitted(family, theta).variance(np.exp(theta[0]))))
