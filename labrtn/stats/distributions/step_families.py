"""The six families of step sizes that the corrections for unseen defects are averaged over.

A step is the threshold shift that one defect causes. Each family is written for a mean step of 1, and has up
to two shape parameters. The data say nothing about steps far below the detection limit, so a weak prior keeps
each shape near the values that have been reported for transistors. `steps.py` fits these families.

The families in `families.py` have another job: they describe measured amplitudes, with no prior.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from labrtn.core.arrays import Floats

_SIZES = np.geomspace(1e-3, 100, 400)  # in mean steps; a larger step would turn the transistor off


class ShapeParameter(NamedTuple):
    """A positive shape parameter. Its lognormal prior has the median `typical` and the width `log_width`."""

    name: str
    typical: float
    log_width: float
    minimum: float
    maximum: float


@dataclass(frozen=True)
class StepFamily:
    """A family of step sizes. Wherever a method takes `shape`, that is the logarithms of the parameters."""

    name: str
    unit_sf: Callable[..., Floats]  # the share of the steps above x, if their mean is 1
    shapes: tuple[ShapeParameter, ...] = ()

    @property
    def typical(self) -> Floats:
        """The shape at the median of the prior."""
        return np.log([shape.typical for shape in self.shapes])

    @property
    def bounds(self) -> Floats:
        """The lower and the upper bound of each entry of a shape, in a row."""
        return np.log([(shape.minimum, shape.maximum) for shape in self.shapes]).reshape(-1, 2)

    def sf(self, x: Floats, shape: Floats) -> Floats:
        """Return the share of the steps that exceed `x` times their mean."""
        with np.errstate(over="ignore"):
            return self.unit_sf(x, *np.exp(np.clip(shape, *self.bounds.T + np.array([[-0.01], [0.01]]))))

    def mean_square(self, shape: Floats) -> float:
        """Return the steps' mean square divided by their squared mean. It is 2 for exponential steps."""
        return float(np.sum(2 * _SIZES**2 * self.sf(_SIZES, shape)) * np.log(_SIZES[1] / _SIZES[0]))


def _bimodal(x: Floats, odds: float, ratio: float) -> Floats:
    """Return the survival function of two exponential modes.

    `odds` are those of the larger mode, and `ratio` is its mean divided by that of the smaller one.
    """
    large = odds / (1 + odds)
    small_mean = 1 / (1 - large + large * ratio)
    return (1 - large) * np.exp(-x / small_mean) + large * np.exp(-x / (ratio * small_mean))


EXPONENTIAL = StepFamily("exponential", lambda x: np.exp(-x))
GAMMA = StepFamily(
    "gamma", lambda x, k: special.gammaincc(k, k * x), (ShapeParameter("shape", 1, 0.8, 0.25, 100),)
)
LOGNORMAL = StepFamily(
    "lognormal",
    lambda x, s: special.ndtr(-np.log(x) / s - s / 2),
    (ShapeParameter("sigma", 0.9, 0.5, 0.1, 2),),
)
STEP_FAMILIES = (
    EXPONENTIAL,
    GAMMA,
    LOGNORMAL,
    StepFamily(
        "weibull",
        lambda x, k: np.exp(-((x * special.gamma(1 + 1 / k)) ** k)),
        (ShapeParameter("shape", 1, 0.5, 0.4, 10),),
    ),
    StepFamily(
        "loglogistic",
        lambda x, c: 1 / (1 + (x / np.sinc(1 / c)) ** c),
        (ShapeParameter("shape", 2.5, 0.4, 1.3, 20),),
    ),
    StepFamily(
        "bimodal_exponential",
        _bimodal,
        (ShapeParameter("odds", 0.2, 1.5, 1e-3, 5), ShapeParameter("ratio", 4, 0.6, 1.5, 50)),
    ),
)
