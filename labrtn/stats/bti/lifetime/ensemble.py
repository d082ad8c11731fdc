"""Fits all the models of the mean shift, and combines their predictions by Bayesian model averaging.

`fit_bti` builds one `Ensemble`, which `BtiFit` and `Forecast` then ask for predictions. Each prediction is a
`ModelMixture` for the logarithm of the mean shift. Besides the errors of each model, it includes the
differences between dies, and an allowance for changes of physics outside the measured range.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy.special import ndtr, softmax

from labrtn.core.arrays import Floats
from labrtn.stats.bti.lifetime.cet import CetMap
from labrtn.stats.bti.lifetime.inference import ModelPosterior, MultiNormal, PooledShifts, fit_model, merge
from labrtn.stats.bti.lifetime.laws import Parameters, ProductLaw, ShiftModel, TwoComponents
from labrtn.stats.bti.lifetime.measured import DieComparison, compare_dies
from labrtn.stats.bti.lifetime.points import ReadoutPoints, UseCycle
from labrtn.stats.bti.lifetime.readings import BinnedShifts
from labrtn.stats.bti.lifetime.scatter import DeviceScatter
from labrtn.stats.results import Estimate

# No fit can see a change of physics beyond the measured range. There, the voltage exponent, the activation
# energy (eV), the time exponent and the recovery's exponent may differ by these standard deviations.
# They are assumptions, and not fitted: about a tenth of the range that each takes in BTI.
UNSEEN_CHANGE = np.array([0.25, 0.02, 0.01, 0.005])
# The relative error of the log of a duty cycle's factor, which DC data cannot check.
_DUTY_FACTOR_ERROR = 0.25
_MIN_LEVEL = 0.01  # the least fitted mean shift, as a share of the typical one
_QUANTILES = np.array([0.5, 0.025, 0.975])
_BISECTIONS = 40  # they narrow the range by a factor of 1e12


@dataclass(frozen=True, eq=False)
class ModelMixture:
    """A weighted mixture of normal distributions, one from each model, for the values at several points."""

    predictions: list[MultiNormal]
    weights: Floats

    @property
    def means(self) -> Floats:
        """The means, with a row for each model and a column for each point."""
        return np.array([prediction.mean for prediction in self.predictions])

    @property
    def errors(self) -> Floats:
        """The standard deviations, arranged as `means` is."""
        return np.sqrt(np.maximum([np.diag(prediction.covariance) for prediction in self.predictions], 1e-18))

    def plus(self, other: MultiNormal) -> "ModelMixture":
        """Return the mixture after adding an independent term."""
        return ModelMixture(
            [MultiNormal(m + other.mean, c + other.covariance) for m, c in self.predictions], self.weights
        )

    def only(self, model: int) -> "ModelMixture":
        """Return the prediction of one model alone."""
        return ModelMixture([self.predictions[model]], np.ones(1))

    def merged(self) -> MultiNormal:
        """Return the normal distribution that has the mean and the covariance of the mixture."""
        return merge(self.predictions, self.weights)

    def estimates(self) -> list[Estimate]:
        """Return the median and the 95% interval at each point, by bisection."""
        means, errors = self.means[..., None], self.errors[..., None]
        low, high = (means - 3 * errors).min(axis=0), (means + 3 * errors).max(axis=0)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            above = np.tensordot(self.weights, ndtr((middle - means) / errors), 1) > _QUANTILES
            low, high = np.where(above, low, middle), np.where(above, middle, high)
        return [Estimate(*row) for row in low.tolist()]

    def crossing(self, along: Floats) -> Estimate:
        """Return the position at which the values cross zero, with its interval.

        The values must rise from point to point, and `along` gives the position of each point. A crossing
        outside `along` is infinite.
        """
        rows = np.maximum.accumulate(np.array(self.estimates()), axis=0).T
        # The interval's lower curve crosses last, so it gives the upper end.
        value, high, low = (float(np.interp(0, row, along, left=-np.inf, right=np.inf)) for row in rows)
        return Estimate(value, low, high)


@dataclass(frozen=True, eq=False)
class Ensemble:
    """The fitted models, in order of falling weight.

    Attributes:
        readings: The measured shifts.
        scatter: How the readings of one device scatter about the mean.
        posteriors: The fit of each model.
        weights: The posterior probability of each model.
        hot_carriers: Whether the stress was by hot carriers. Such damage is assumed not to recover in the
            rests of a duty cycle.
    """

    readings: BinnedShifts
    scatter: DeviceScatter
    posteriors: list[ModelPosterior]
    weights: Floats
    hot_carriers: bool

    @classmethod
    def fit(cls, readings: BinnedShifts, models: Sequence[ShiftModel], *, hot_carriers: bool = False) -> Self:
        """Estimate the scatter between the devices, and then fit every model.

        The scatter depends on the fitted mean shift, so a rough fit of one flexible model comes first. It is
        made twice, because a mean that still follows the noise would give high readings too much weight.
        """
        lowest = _MIN_LEVEL * readings.centre.shift
        rough = TwoComponents(readings.centre, "power")
        scatter = DeviceScatter.guess(readings)
        data = PooledShifts(readings, *scatter.pool(readings, np.maximum(readings.means, 5 * lowest)))
        for _ in range(2):
            level = np.maximum(np.exp(fit_model(rough, data).smoothed), lowest)
            scatter = DeviceScatter.fit(readings, level)
            data = PooledShifts(readings, *scatter.pool(readings, level))
        fits = sorted((fit_model(model, data) for model in models), key=lambda fit: -fit.log_evidence)
        return cls(readings, scatter, fits, softmax([fit.log_evidence for fit in fits]), hot_carriers)

    @cached_property
    def level(self) -> Floats:
        """The fitted mean shift at each measured point."""
        return np.exp(self.weights @ [fit.smoothed for fit in self.posteriors])

    @cached_property
    def dies(self) -> DieComparison:
        """The comparison of the dies with the fit."""
        return compare_dies(self.readings, self.level)

    @property
    def cet(self) -> ModelPosterior | None:
        """The best of the capture and emission time (CET) models, if any was fitted."""
        return next((fit for fit in self.posteriors if isinstance(fit.model, CetMap)), None)

    def slopes(self) -> list[Estimate]:
        """Return the apparent time exponent, voltage exponent and activation energy in eV.

        They are the least-squares slopes of the predicted log mean shift against ln t, ln V and -1 / kT, over
        the measured stresses.
        """
        at = self.readings.points
        volts, celsius, stress = np.unique(np.c_[at.volts, at.temperature_c, at.stress], axis=0).T
        at = ReadoutPoints.after_one_stress(volts, celsius, stress, self.readings.delay)
        terms = np.c_[np.log(at.stress), np.log(at.volts), -1 / at.kt]
        solver = np.linalg.pinv(terms - terms.mean(axis=0), rcond=1e-6)
        predictions = [
            MultiNormal(solver @ m, solver @ c @ solver.T) for m, c in self.predict(at).predictions
        ]
        return ModelMixture(predictions, self.weights).estimates()

    def power_law_parameter(self, name: str) -> Estimate:
        """Return a positive parameter of the models with a power law in time, averaged over them."""
        fits = [
            fit
            for fit in self.posteriors
            if isinstance(fit.model, ProductLaw) and fit.model.time_law == "power"
        ]
        predictions = [fit.predict_model(lambda p: np.log(p[name])) for fit in fits]
        return ModelMixture(predictions, softmax([fit.log_evidence for fit in fits])).estimates()[0].exp()

    def predict(self, at: ReadoutPoints) -> ModelMixture:
        """Predict the logarithm of the mean shift at these points."""
        # Beyond the same end of a measured range, two points have the nearer one's variance as covariance.
        beyond = self.beyond(at) * UNSEEN_CHANGE
        same_side = beyond[:, None] * beyond > 0
        unseen = (same_side * np.minimum(beyond[:, None] ** 2, beyond**2)).sum(axis=2)
        return ModelMixture([fit.predict(at) for fit in self.posteriors], self.weights).plus(
            MultiNormal(np.zeros(len(at)), unseen + self.dies.variance)
        )

    def predict_cycles(self, cycles: Sequence[UseCycle], seconds: Floats, recovery: Floats) -> ModelMixture:
        """Predict the log mean shift after each cycle has repeated for its `seconds`, and then `recovery`.

        All the models predict the shift after an equally long DC stress at the condition of the last phase.
        The CET model then gives the factor by which the rests and the other phases change that shift.
        """
        at = equivalent_dc_points(cycles, seconds, recovery)
        if self.hot_carriers or all(cycle.is_steady for cycle in cycles):
            return self.predict(at)
        assert self.cet is not None
        model = self.cet.model
        assert isinstance(model, CetMap)

        def log_factors(p: Parameters) -> Floats:
            steady = map(UseCycle.of_one_phase, at.volts, at.temperature_c)
            after = partial(model.log_shift_after, p)
            return np.subtract(
                list(map(after, cycles, seconds, recovery)), list(map(after, steady, at.stress, recovery))
            ).T

        factor, covariance = self.cet.predict_model(log_factors)
        return self.predict(at).plus(
            MultiNormal(factor, covariance + _DUTY_FACTOR_ERROR**2 * np.outer(factor, factor))
        )

    def beyond(self, at: ReadoutPoints) -> Floats:
        """Return how far each point (row) lies outside the measured range.

        The columns are ln V, 1 / kT, and the logarithms of the stress time and the recovery time.
        """
        targets, measured = (
            np.c_[np.log(points.volts), 1 / points.kt, np.log(points.stress), np.log(points.recovery + 1e-9)]
            for points in (at, self.readings.points)
        )
        return np.asarray(targets - np.clip(targets, measured.min(axis=0), measured.max(axis=0)))


def equivalent_dc_points(cycles: Sequence[UseCycle], seconds: Floats, recovery: Floats) -> ReadoutPoints:
    """Return, for each cycle, the point after a DC stress as long as all its last phases together."""
    volts, celsius, share = np.array([(c.volts[-1], c.temperature_c[-1], c.shares[-1]) for c in cycles]).T
    return ReadoutPoints.after_one_stress(volts, celsius, share * seconds, recovery)
