"""How one device's readings scatter about the mean, and how they depend on each other."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import minimize

from labrtn.core.arrays import Floats, Ints
from labrtn.stats.bti.lifetime.points import Points
from labrtn.stats.bti.lifetime.readings import Readings

MIN_REPLICATES = 3
_PRIOR_WIDTH = (
    3.0  # of the logarithm of each parameter: it only keeps those in place that the data leave free
)
_RESOLUTION = 1e-3  # relative: no two devices follow one curve more closely


class _Layout(NamedTuple):
    """What the covariance of one device's readings rests on. Shifts are in units of the typical one."""

    level: Floats
    samples: Floats
    size: float
    stress_apart: Floats  # in natural logarithms, over (point, point)
    recovery_apart: Floats

    @classmethod
    def of(cls, at: Points, which: Ints, level: Floats, samples: Floats, size: float) -> Self:
        stress, recovery = np.log(at.stress[which]), np.log(at.recovery[which] + 1e-6)
        return cls(level, samples, size, abs(stress - stress[:, None]), abs(recovery - recovery[:, None]))


@dataclass(frozen=True, eq=False)
class Scatter:
    """Five variances and three rates of decorrelation, as logarithms.

    The variances are of a factor on the whole device; of the defects that it has, and of those that happen to
    be charged in one trace, both in proportion to the shift; of its zero; and of the noise of one sample.
    """

    logs: Floats
    typical: float  # the unit of shift

    @classmethod
    def guess(cls, readings: Readings) -> Self:
        return cls(np.log([2e-3, 2e-3, 1e-3, 1e-4, 1e-3, 0.1, 0.05, 0.3]), readings.centre.shift)

    @classmethod
    def fit(cls, readings: Readings, level: Floats) -> Self:
        """Fit by restricted maximum likelihood. Devices with no replicates are compared with `level`."""
        guess, parts = cls.guess(readings), []
        replicated = readings.replicates >= MIN_REPLICATES
        for batch in readings.batches:
            own = level[batch.points]
            apart = (batch.shifts - (batch.shifts.mean(axis=0) if replicated else own)) / guess.typical
            if freedom := len(apart) - replicated:
                layout = _Layout.of(
                    readings.points, batch.points, own / guess.typical, batch.samples, batch.size
                )
                parts.append((layout, apart.T @ apart, freedom))
        scale = sum(len(squares) * freedom for _, squares, freedom in parts) ** 0.5

        def deviance(logs: Floats) -> tuple[float, Floats]:
            pull = (logs - guess.logs) / _PRIOR_WIDTH
            value, gradient = pull @ pull, 2 * pull / _PRIOR_WIDTH
            for layout, squares, freedom in parts:
                covariance, slopes = _covariance(logs, layout)
                inverse = np.linalg.inv(covariance)
                value += freedom * np.linalg.slogdet(covariance)[1] + np.vdot(inverse, squares)
                gradient += (
                    slopes.reshape(len(logs), -1) @ (freedom * inverse - inverse @ squares @ inverse).ravel()
                )
            return value / scale, gradient / scale

        bounds = np.c_[guess.logs - 14, guess.logs + 9]
        if not replicated:  # a free zero would then move the data to suit the model
            bounds[3, 1] = guess.logs[3]
        found = minimize(
            deviance, guess.logs, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-6}
        )
        return cls(found.x, guess.typical)

    def relative_covariance(
        self, at: Points, which: Ints, level: Floats, samples: Floats, size: float
    ) -> Floats:
        """Return the covariance of one device's readings at these points, each over its mean `level`."""
        layout = _Layout.of(at, which, level / self.typical, samples, size)
        return _covariance(self.logs, layout)[0] / np.outer(layout.level, layout.level)

    def pool(self, readings: Readings, level: Floats) -> tuple[Floats, Floats]:
        """Return the logarithm of the mean shift at each point, and its covariance.

        The logarithm is expanded about `level`, as in a generalised linear model. So a mean near or below
        zero does no harm, and the result stands for the mean device, not the median one.
        """
        precision, pull = np.zeros((len(level), len(level))), np.zeros(len(level))
        for batch in readings.batches:
            own = level[batch.points]
            covariance = self.relative_covariance(
                readings.points, batch.points, own, batch.samples, batch.size
            )
            weight = len(batch.shifts) * np.linalg.inv(covariance)
            precision[np.ix_(batch.points, batch.points)] += weight
            pull[batch.points] += weight @ (batch.shifts.mean(axis=0) / own - 1)
        pooled = np.linalg.inv(precision)
        return np.log(level) + pooled @ pull, np.asarray((pooled + pooled.T) / 2)


def _covariance(logs: Floats, layout: _Layout) -> tuple[Floats, Floats]:
    """Return the covariance, and its derivative by each of `logs`."""
    factor, defects, chance, zero, noise, by_stress, by_recovery, by_emission = np.exp(logs)
    level, samples, size, stress, recovery = layout
    product = np.outer(level, level)
    poisson = np.sqrt(product) / size
    owned = defects * poisson * np.exp(-by_stress * stress - by_recovery * recovery)
    charged = chance * poisson * np.exp(-by_emission * recovery) * (stress == 0)
    parts = [
        factor * product,
        owned,
        charged,
        np.full_like(product, zero / size),
        np.diag(noise / samples / size),
    ]
    rates = [-by_stress * stress * owned, -by_recovery * recovery * owned, -by_emission * recovery * charged]
    return sum(parts, np.diag((_RESOLUTION * level) ** 2)), np.array(parts + rates)
