"""The families of single defects' step sizes that corrections and predictions are averaged over.

Each is given by its mean and its shape. A weak prior holds the shape to what has been reported for
transistors, since the data say nothing of the steps far below the detection limit.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, special

from labrtn.core.arrays import Floats, Ints
from labrtn.core.intervals import Z95
from labrtn.stats.averaging import NEGLIGIBLE_WEIGHT, akaike_weights, averaged, propagated
from labrtn.stats.likelihood import Maximum, Model, Point, maximize, student
from labrtn.stats.results import Caution, Estimate, around, number, table_of

_SIZES = np.geomspace(1e-3, 100, 400)  # over the mean. A larger step would turn the transistor off


class Shape(NamedTuple):
    """A positive shape parameter, with a lognormal prior."""

    name: str
    usual: float
    log_width: float
    lowest: float
    highest: float


@dataclass(frozen=True)
class StepFamily:
    name: str
    unit_sf: Callable[..., Floats]  # the share of the steps above x, if their mean is 1
    shapes: tuple[Shape, ...] = ()

    @property
    def usual(self) -> Floats:
        """The logarithms of the usual shape. Every `shape` below is such an array."""
        return np.log([shape.usual for shape in self.shapes])

    @property
    def bounds(self) -> Floats:
        return np.log([(shape.lowest, shape.highest) for shape in self.shapes]).reshape(-1, 2)

    def sf(self, x: Floats, shape: Floats) -> Floats:
        """Return the share of the steps that exceed `x` times their mean."""
        with np.errstate(over="ignore"):
            return self.unit_sf(x, *np.exp(np.clip(shape, *self.bounds.T + np.array([[-0.01], [0.01]]))))

    def mean_square(self, shape: Floats) -> float:
        """Return the mean square of the steps over the square of their mean: 2 for exponential ones."""
        return float(np.sum(2 * _SIZES**2 * self.sf(_SIZES, shape)) * np.log(_SIZES[1] / _SIZES[0]))


def _bimodal(x: Floats, odds: float, ratio: float) -> Floats:
    large = odds / (1 + odds)
    small_mean = 1 / (1 - large + large * ratio)
    return (1 - large) * np.exp(-x / small_mean) + large * np.exp(-x / (ratio * small_mean))


EXPONENTIAL = StepFamily("exponential", lambda x: np.exp(-x))
GAMMA = StepFamily("gamma", lambda x, k: special.gammaincc(k, k * x), (Shape("shape", 1, 0.8, 0.25, 100),))
LOGNORMAL = StepFamily(
    "lognormal", lambda x, s: special.ndtr(-np.log(x) / s - s / 2), (Shape("sigma", 0.9, 0.5, 0.1, 2),)
)
STEP_FAMILIES = (
    EXPONENTIAL,
    GAMMA,
    LOGNORMAL,
    StepFamily(
        "weibull",
        lambda x, k: np.exp(-((x * special.gamma(1 + 1 / k)) ** k)),
        (Shape("shape", 1, 0.5, 0.4, 10),),
    ),
    StepFamily(
        "loglogistic", lambda x, c: 1 / (1 + (x / np.sinc(1 / c)) ** c), (Shape("shape", 2.5, 0.4, 1.3, 20),)
    ),
    StepFamily(
        "bimodal_exponential", _bimodal, (Shape("odds", 0.2, 1.5, 1e-3, 5), Shape("ratio", 4, 0.6, 1.5, 50))
    ),
)


@dataclass(frozen=True, eq=False)
class StepModel:
    """One family, fitted. `theta` is the log of the mean step, and then the shape."""

    family: StepFamily
    theta: Floats
    covariance: Floats
    weight: float


@dataclass(frozen=True, eq=False)
class Steps:
    """What is known of the step sizes and the counts of one sort of device.

    `dispersion` is the squared relative scatter of the mean count between devices: 0 for Poisson counts.
    Its interval is symmetric, and so may reach below zero.
    """

    models: tuple[StepModel, ...]
    dispersion: Estimate
    warnings: tuple[str, ...] = ()
    measured: bool = True  # if not, the mean steps mean nothing

    def estimate(self, function: Callable[[StepFamily, Floats], float]) -> Estimate:
        """Average a function of a family and its `theta` over the models."""
        each = [propagated(partial(function, m.family), m.theta, m.covariance) for m in self.models]
        return averaged(each, [model.weight for model in self.models])

    def combined_tail(self, *, sigmas: Sequence[float] = (3, 5), limit: float | None = None) -> pd.DataFrame:
        """Return the step at n sigma and the ppm of steps above `limit`, as `AmplitudeFits` does."""

        def z_above(x: float, family: StepFamily, theta: Floats) -> float:
            return float(
                special.ndtri(np.clip(family.sf(x / np.exp(theta[:1]), theta[1:])[0], 1e-300, 1 - 1e-16))
            )

        def log_step(sigma: float, family: StepFamily, theta: Floats) -> float:
            return float(
                optimize.brentq(
                    lambda y: z_above(np.exp(y), family, theta) + sigma, theta[0] - 5, theta[0] + 30
                )
            )

        row: dict[str, object] = {"model": "combined", "plausible": True}
        row |= {f"at_{sigma:g}_sigma": self.estimate(partial(log_step, sigma)).exp() for sigma in sigmas}
        if limit is not None:
            row["ppm_above"] = Estimate(
                *(1e6 * special.ndtr(self.estimate(partial(z_above, limit)))).tolist()
            )
        return table_of([row])

    def table(self) -> pd.DataFrame:
        def described(model: StepModel) -> str:
            values = zip(model.family.shapes, np.exp(model.theta[1:]), strict=True)
            return " ".join(f"{shape.name}={number(value)}" for shape, value in values)

        return pd.DataFrame(
            {"family": m.family.name, "weight": m.weight, "mean": np.exp(m.theta[0]), "shape": described(m)}
            for m in self.models
        )


ASSUMED_STEPS = Steps(
    tuple(
        StepModel(family, np.log([1.0, *shape]), np.zeros((1 + len(shape),) * 2), weight)
        for family, shape, weight in (
            (EXPONENTIAL, (), 0.5),
            (LOGNORMAL, (1.0,), 0.25),
            (GAMMA, (3.0,), 0.25),
        )
    ),
    Estimate(0.0, 0.0, 0.0),
    (
        Caution(
            "steps_assumed",
            "single steps could not be measured, so this assumes Poisson counts. The value is for "
            "exponential steps, and the interval allows for narrower and wider ones",
        ),
    ),
    measured=False,
)


@dataclass(frozen=True, eq=False)
class FamilyFit:
    """A fit whose last variables are the family's shape. The covariance allows for dependent data."""

    family: StepFamily
    best: Maximum
    covariance: Floats

    @classmethod
    def of(
        cls,
        family: StepFamily,
        model: Model,
        scores: Callable[[Floats], Floats],
        start: Floats,
        devices: Ints,
        design_effect: float = 1.0,
    ) -> "FamilyFit":
        """Maximise the likelihood with the shape's prior, from `start` and the usual shape.

        `design_effect` says how many times over the data repeat themselves, and divides the log-likelihood.
        """
        centre = np.r_[start, family.usual]
        precision = np.r_[np.zeros(len(start)), [shape.log_width**-2 for shape in family.shapes]]

        def posterior(theta: Floats) -> Point:
            value, gradient, information = model(theta)
            pull = precision * (theta - centre)
            return Point(
                value / design_effect - pull @ (theta - centre) / 2,
                gradient / design_effect - pull,
                information / design_effect + np.diag(precision),
            )

        bounds = np.vstack([start[:, None] + np.array([-6, 6]), family.bounds])
        best = maximize(posterior, centre, bounds, tolerance=1e-3)
        sampling = best.clustered_covariance(scores(best.theta) / design_effect, devices)
        few = (student(devices.max() + 1) / Z95) ** 2
        return cls(family, best, few * sampling + (best.covariance * precision) @ best.covariance)

    @property
    def shape(self) -> Floats:
        return self.best.theta[len(self.best.theta) - len(self.family.shapes) :]

    def variable(self, index: int) -> Estimate:
        return around(self.best.theta[index], Z95 * np.sqrt(self.covariance[index, index]))

    def step_model(self, mean_index: int, weight: float) -> StepModel:
        size = len(self.best.theta)
        own = [mean_index, *range(size - len(self.shape), size)]
        return StepModel(self.family, self.best.theta[own], self.covariance[np.ix_(own, own)], weight)


def weighed(fits: Sequence[FamilyFit]) -> dict[FamilyFit, float]:
    """Return the fits that have a share of the evidence, with that share, the best first."""
    weights = akaike_weights([fit.best.point.value for fit in fits], [len(fit.shape) for fit in fits])
    return {fits[i]: float(weights[i]) for i in np.argsort(-weights) if weights[i] > NEGLIGIBLE_WEIGHT}
