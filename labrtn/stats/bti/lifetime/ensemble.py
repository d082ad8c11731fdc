"""All the models at once: their weights, and predictions that carry the doubt about which one holds."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy.special import ndtr, softmax

from labrtn.core.arrays import Floats
from labrtn.stats.bti.lifetime.cet import CetMap
from labrtn.stats.bti.lifetime.inference import Likelihood, Normal, Posterior, fit_model, merge
from labrtn.stats.bti.lifetime.laws import Model, Parameters, Product, TwoComponents
from labrtn.stats.bti.lifetime.measured import Dies, compare_dies
from labrtn.stats.bti.lifetime.points import Cycle, Points
from labrtn.stats.bti.lifetime.readings import Readings
from labrtn.stats.bti.lifetime.scatter import Scatter
from labrtn.stats.results import Estimate

# No fit can see a change of physics beyond the measured range. There, the voltage exponent, the activation
# energy (eV), the time exponent and the recovery's exponent may differ by these standard deviations.
# They are assumptions, and not fitted: about a tenth of the range that each takes in BTI.
UNSEEN_CHANGE = np.array([0.25, 0.02, 0.01, 0.005])
_UNTESTED = 0.25  # of the logarithm of a duty cycle's factor, which no DC measurement can check
_LOWEST_LEVEL = 0.01  # of the typical shift
_QUANTILES = np.array([0.5, 0.025, 0.975])


@dataclass(frozen=True, eq=False)
class Mixture:
    """Each model's belief about the logarithms of some mean shifts, and its weight."""

    beliefs: list[Normal]
    weights: Floats

    @property
    def means(self) -> Floats:
        """Over (model, point)."""
        return np.array([belief.mean for belief in self.beliefs])

    @property
    def errors(self) -> Floats:
        return np.sqrt(np.maximum([np.diag(belief.covariance) for belief in self.beliefs], 1e-18))

    def plus(self, other: Normal) -> "Mixture":
        """Return the mixture after adding an independent term."""
        return Mixture([Normal(m + other.mean, c + other.covariance) for m, c in self.beliefs], self.weights)

    def only(self, model: int) -> "Mixture":
        return Mixture([self.beliefs[model]], np.ones(1))

    def merged(self) -> Normal:
        return merge(self.beliefs, self.weights)

    def estimates(self) -> list[Estimate]:
        """Return the median and the 95% interval at each point, by bisection."""
        means, errors = self.means[..., None], self.errors[..., None]
        low, high = (means - 3 * errors).min(axis=0), (means + 3 * errors).max(axis=0)
        for _ in range(40):
            middle = (low + high) / 2
            above = np.tensordot(self.weights, ndtr((middle - means) / errors), 1) > _QUANTILES
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        return [Estimate(*row) for row in low.tolist()]

    def crossing(self, along: Floats) -> Estimate:
        """Return where the values, which rise from point to point, pass zero. Beyond `along` is infinite."""
        rows = np.maximum.accumulate(np.array(self.estimates()), axis=0).T
        value, high, low = (float(np.interp(0, row, along, left=-np.inf, right=np.inf)) for row in rows)
        return Estimate(value, low, high)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """The fitted models, heaviest first (Bayesian model averaging)."""

    readings: Readings
    scatter: Scatter
    posteriors: list[Posterior]
    weights: Floats
    hot_carriers: bool  # such damage is taken not to recover in the rests of a duty cycle

    @classmethod
    def fit(cls, readings: Readings, models: Sequence[Model], *, hot_carriers: bool = False) -> Self:
        """Fit every model, after rough fits for the level on which the devices' scatter depends.

        A level that still follows the noise would weigh the high readings more, so the rough fit is repeated.
        """
        lowest, rough = _LOWEST_LEVEL * readings.centre.shift, TwoComponents(readings.centre, "power")
        scatter = Scatter.guess(readings)
        data = Likelihood(readings, *scatter.pool(readings, np.maximum(readings.means, 5 * lowest)))
        for _ in range(2):
            level = np.maximum(np.exp(fit_model(rough, data).smoothed), lowest)
            scatter = Scatter.fit(readings, level)
            data = Likelihood(readings, *scatter.pool(readings, level))
        fits = sorted((fit_model(model, data) for model in models), key=lambda fit: -fit.log_evidence)
        return cls(readings, scatter, fits, softmax([fit.log_evidence for fit in fits]), hot_carriers)

    @cached_property
    def level(self) -> Floats:
        """The fitted mean shift at each measured point."""
        return np.exp(self.weights @ [fit.smoothed for fit in self.posteriors])

    @cached_property
    def dies(self) -> Dies:
        return compare_dies(self.readings, self.level)

    @property
    def cet(self) -> Posterior | None:
        """The best of the CET models, if any was fitted."""
        return next((fit for fit in self.posteriors if isinstance(fit.model, CetMap)), None)

    def slopes(self) -> list[Estimate]:
        """Return the least-squares slopes of the log mean shift against ln t, ln V and -1/kT, as measured."""
        at = self.readings.points
        stresses = np.unique(np.c_[at.volts, at.temperature_c, at.stress], axis=0)
        at = Points.after_one_stress(stresses[:, 0], stresses[:, 1], stresses[:, 2], self.readings.delay)
        terms = np.c_[np.log(at.stress), np.log(at.volts), -1 / at.kt]
        solver = np.linalg.pinv(terms - terms.mean(axis=0), rcond=1e-6)
        beliefs = [Normal(solver @ m, solver @ c @ solver.T) for m, c in self.predict(at).beliefs]
        return Mixture(beliefs, self.weights).estimates()

    def power_law_parameter(self, name: str) -> Estimate:
        """Return a positive parameter of the power law in time, averaged over the voltage laws."""
        fits = [
            fit for fit in self.posteriors if isinstance(fit.model, Product) and fit.model.time_law == "power"
        ]
        beliefs = [fit.predict_model(lambda p: np.log(p[name])) for fit in fits]
        return Mixture(beliefs, softmax([fit.log_evidence for fit in fits])).estimates()[0].exp()

    def predict(self, at: Points) -> Mixture:
        """Return the belief about the logarithm of the mean shift at these points."""
        beyond = self.beyond(at) * UNSEEN_CHANGE
        same_side = beyond[:, None] * beyond > 0
        unseen = (same_side * np.minimum(beyond[:, None] ** 2, beyond**2)).sum(axis=2)
        return Mixture([fit.predict(at) for fit in self.posteriors], self.weights).plus(
            Normal(np.zeros(len(at)), unseen + self.dies.variance)
        )

    def predict_cycles(self, cycles: Sequence[Cycle], seconds: Floats, recovery: Floats) -> Mixture:
        """Return the belief after repeating each cycle for its `seconds`.

        All models give the shift after the last phase's stress, as if it were unbroken. The CET model then
        gives the factor by which the rests and the other phases change that.
        """
        at = unbroken(cycles, seconds, recovery)
        if self.hot_carriers or all(cycle.is_steady for cycle in cycles):
            return self.predict(at)
        assert self.cet is not None
        model = self.cet.model
        assert isinstance(model, CetMap)

        def log_factors(p: Parameters) -> Floats:
            steady = map(Cycle.of_one_phase, at.volts, at.temperature_c)
            after = partial(model.log_shift_after, p)
            return np.subtract(
                list(map(after, cycles, seconds, recovery)), list(map(after, steady, at.stress, recovery))
            ).T

        factor, covariance = self.cet.predict_model(log_factors)
        return self.predict(at).plus(Normal(factor, covariance + _UNTESTED**2 * np.outer(factor, factor)))

    def beyond(self, at: Points) -> Floats:
        """Return how far each point lies outside the measured range of ln V, 1/kT and the two ln t."""
        asked, measured = (
            np.c_[np.log(each.volts), 1 / each.kt, np.log(each.stress), np.log(each.recovery + 1e-9)]
            for each in (at, self.readings.points)
        )
        return np.asarray(asked - np.clip(asked, measured.min(axis=0), measured.max(axis=0)))


def unbroken(cycles: Sequence[Cycle], seconds: Floats, recovery: Floats) -> Points:
    """Return the points after one stress as long as all of each cycle's last phases together."""
    volts, celsius, share = np.array([(c.volts[-1], c.temperature_c[-1], c.shares[-1]) for c in cycles]).T
    return Points.after_one_stress(volts, celsius, share * seconds, recovery)
