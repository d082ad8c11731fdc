"""Estimates how the readings of one device scatter about the mean shift, and how they are correlated.

The readings of one device are not independent, because they come from the same defects. `Ensemble.fit`
estimates their covariance here, and uses it to pool all the devices into one mean for each readout point.
Throughout, `level` is the expected mean shift at each point.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import minimize

from labrtn.core.arrays import Floats, Ints
from labrtn.stats.bti.lifetime.points import ReadoutPoints
from labrtn.stats.bti.lifetime.readings import BinnedShifts

MIN_REPLICATES = 3
_PRIOR_WIDTH = 3.0  # for each log parameter; it matters only where the data do not determine one
_RESOLUTION = 1e-3  # the smallest relative scatter between devices, which keeps the covariance invertible
_ZERO_ERROR = 3  # the position of part 4's variance in `DeviceScatter.logs`


class _Layout(NamedTuple):
    """The inputs for the covariance of one device's readings. Shifts are divided by the typical shift."""

    level: Floats
    samples: Floats
    size: float
    stress_apart: Floats  # the distance in log time between each pair of points
    recovery_apart: Floats

    @classmethod
    def of(cls, at: ReadoutPoints, which: Ints, level: Floats, samples: Floats, size: float) -> Self:
        stress, recovery = np.log(at.stress[which]), np.log(at.recovery[which] + 1e-6)
        return cls(level, samples, size, abs(stress - stress[:, None]), abs(recovery - recovery[:, None]))


@dataclass(frozen=True, eq=False)
class DeviceScatter:
    """A model of the covariance between the readings of one device.

    It is the sum of five parts, each with its own variance:

    1. A factor on all the shifts of the device.
    2. The defects that the device has. Their correlation decays with the distance in log stress time and in
    log recovery time, at two rates.
    3. The defects that happen to be charged in one trace. Their correlation decays at a third rate.
    4. An error in the device's fresh threshold, which is the zero of its shifts.
    5. The noise of one sample.

    The variances of parts 2 and 3 are proportional to the shift, as for a Poisson count.

    Attributes:
        logs: The logarithms of the five variances, and then of the three rates.
        typical: A typical shift, which is the unit of the variances.
    """

    logs: Floats
    typical: float

    @classmethod
    def guess(cls, readings: BinnedShifts) -> Self:
        """Return the first guess, which is also the median of the prior."""
        return cls(np.log([2e-3, 2e-3, 1e-3, 1e-4, 1e-3, 0.1, 0.05, 0.3]), readings.centre.shift)

    @classmethod
    def fit(cls, readings: BinnedShifts, level: Floats) -> Self:
        """Fit the covariance by restricted maximum likelihood (REML).

        Each device is compared with the mean of its batch. If too few devices were treated alike, each is
        compared with `level` instead.
        """
        guess, parts = cls.guess(readings), []
        replicated = readings.replicates >= MIN_REPLICATES
        for batch in readings.batches:
            expected = level[batch.points]
            apart = (batch.shifts - (batch.shifts.mean(axis=0) if replicated else expected)) / guess.typical
            freedom = len(apart) - 1 if replicated else len(apart)
            if freedom:
                layout = _Layout.of(
                    readings.points, batch.points, expected / guess.typical, batch.samples, batch.size
                )
                parts.append((layout, apart.T @ apart, freedom))
        scale = sum(len(squares) * freedom for _, squares, freedom in parts) ** 0.5

        def deviance(logs: Floats) -> tuple[float, Floats]:
            """Return -2 times the log posterior and its gradient, both scaled for the optimizer."""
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
        if not replicated:  # a large error of the zero would then let any model fit the data
            bounds[_ZERO_ERROR, 1] = guess.logs[_ZERO_ERROR]
        best = minimize(
            deviance, guess.logs, jac=True, method="L-BFGS-B", bounds=bounds, options={"ftol": 1e-6}
        )
        return cls(best.x, guess.typical)

    def relative_covariance(
        self, at: ReadoutPoints, which: Ints, level: Floats, samples: Floats, size: float
    ) -> Floats:
        """Return the covariance of one device's readings at the points `which`, each divided by its level."""
        layout = _Layout.of(at, which, level / self.typical, samples, size)
        return _covariance(self.logs, layout)[0] / np.outer(layout.level, layout.level)

    def pool(self, readings: BinnedShifts, level: Floats) -> tuple[Floats, Floats]:
        """Return the log mean shift at each point and its covariance, by generalized least squares.

        The logarithm is expanded to first order about `level`, as in a generalized linear model. So a
        measured mean near or below zero does no harm, and the result describes the mean of the devices and
        not their median.
        """
        precision, pull = np.zeros((len(level), len(level))), np.zeros(len(level))
        for batch in readings.batches:
            expected = level[batch.points]
            covariance = self.relative_covariance(
                readings.points, batch.points, expected, batch.samples, batch.size
            )
            weight = len(batch.shifts) * np.linalg.inv(covariance)
            precision[np.ix_(batch.points, batch.points)] += weight
            pull[batch.points] += weight @ (batch.shifts.mean(axis=0) / expected - 1)
        pooled = np.linalg.inv(precision)
        return np.log(level) + pooled @ pull, np.asarray((pooled + pooled.T) / 2)


def _covariance(logs: Floats, layout: _Layout) -> tuple[Floats, Floats]:
    """Return the covariance of one device's readings, and its derivative by each of `logs`."""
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
