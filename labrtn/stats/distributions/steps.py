"""Fits the families of step sizes, and averages predictions over them.

`fit_population` and `correct_for_limit` make one `FamilyFit` for each family in `step_families.py`, and weigh
the fits by Akaike's criterion. They keep the result as `Steps`. The tail of the steps, the number of charged
defects and the lifetime are calculated from that, so their intervals include the choice of family.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize, special

from labrtn.core.arrays import Floats, Ints
from labrtn.core.intervals import Z95
from labrtn.stats.averaging import NEGLIGIBLE_WEIGHT, akaike_weights, model_average, propagate_error
from labrtn.stats.clustered import t_quantile
from labrtn.stats.distributions.step_families import EXPONENTIAL, GAMMA, LOGNORMAL, StepFamily
from labrtn.stats.likelihood import Evaluation, Maximum, Objective, maximize
from labrtn.stats.results import Caution, Estimate, around, number, table_of


@dataclass(frozen=True, eq=False)
class StepModel:
    """One fitted family with its weight. `theta` has the log of the mean step, and then the log shape."""

    family: StepFamily
    theta: Floats
    covariance: Floats
    weight: float


@dataclass(frozen=True, eq=False)
class Steps:
    """What is known about the step sizes and the defect counts of one geometry.

    Attributes:
        models: The fitted families, the best first.
        dispersion: The squared relative scatter of the mean count between devices. It is 0 for Poisson
            counts. Its interval is symmetric, so it may reach below zero.
        warnings: The doubts that every result calculated from these steps must repeat.
        measured: False if the families are only assumed. Their mean steps then have no meaning.
    """

    models: tuple[StepModel, ...]
    dispersion: Estimate
    warnings: tuple[str, ...] = ()
    measured: bool = True

    def estimate(self, function: Callable[[StepFamily, Floats], float]) -> Estimate:
        """Return the average of `function(family, theta)` over the models, with its 95% interval."""
        estimates = [propagate_error(partial(function, m.family), m.theta, m.covariance) for m in self.models]
        return model_average(estimates, [model.weight for model in self.models])

    def combined_tail(self, *, sigmas: Sequence[float] = (3, 5), limit: float | None = None) -> pd.DataFrame:
        """Return the step at each of `sigmas` and the ppm above `limit`, averaged over the families."""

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
        """Return each family's weight, mean step and shape."""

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
    """The fit of one family. The last variables are its shape, and `covariance` allows for dependent data."""

    family: StepFamily
    best: Maximum
    covariance: Floats

    @classmethod
    def of(
        cls,
        family: StepFamily,
        model: Objective,
        scores: Callable[[Floats], Floats],
        start: Floats,
        devices: Ints,
        design_effect: float = 1.0,
    ) -> "FamilyFit":
        """Maximize the likelihood times the prior of the shape.

        Args:
            family: The family of step sizes.
            model: The log-likelihood. Its variables are those of `start`, and then the shape.
            scores: The function that gives each observation's gradient.
            start: A first guess of the variables other than the shape.
            devices: The device of each observation, numbered from 0.
            design_effect: How many times, on average, the data repeat the same information. The
                log-likelihood is divided by it.
        """
        centre = np.r_[start, family.typical]
        precision = np.r_[np.zeros(len(start)), [shape.log_width**-2 for shape in family.shapes]]

        def posterior(theta: Floats) -> Evaluation:
            value, gradient, information = model(theta)
            pull = precision * (theta - centre)
            return Evaluation(
                value / design_effect - pull @ (theta - centre) / 2,
                gradient / design_effect - pull,
                information / design_effect + np.diag(precision),
            )

        bounds = np.vstack([start[:, None] + np.array([-6, 6]), family.bounds])
        best = maximize(posterior, centre, bounds, tolerance=1e-3)
        sampling = best.clustered_covariance(scores(best.theta) / design_effect, devices)
        small_sample_factor = (t_quantile(devices.max() + 1) / Z95) ** 2
        return cls(
            family, best, small_sample_factor * sampling + (best.covariance * precision) @ best.covariance
        )

    @property
    def shape(self) -> Floats:
        """The logarithms of the fitted shape parameters."""
        return self.best.theta[len(self.best.theta) - len(self.family.shapes) :]

    def variable(self, index: int) -> Estimate:
        """Return one variable with its 95% interval."""
        return around(self.best.theta[index], Z95 * np.sqrt(self.covariance[index, index]))

    def step_model(self, mean_index: int, weight: float) -> StepModel:
        """Return the part of the fit that describes the steps. `mean_index` points to the log mean step."""
        n_variables = len(self.best.theta)
        indices = [mean_index, *range(n_variables - len(self.shape), n_variables)]
        return StepModel(
            self.family, self.best.theta[indices], self.covariance[np.ix_(indices, indices)], weight
        )


def rank_by_akaike(fits: Sequence[FamilyFit]) -> dict[FamilyFit, float]:
    """Return the fits with their Akaike weights, the best first. Negligible ones are left out."""
    weights = akaike_weights([fit.best.point.value for fit in fits], [len(fit.shape) for fit in fits])
    return {fits[i]: float(weights[i]) for i in np.argsort(-weights) if weights[i] > NEGLIGIBLE_WEIGHT}
