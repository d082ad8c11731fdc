"""One distribution of amplitudes with known parameters, and the machinery that fits one to a sample.

`AmplitudeDistribution` is public. It predicts the tail, and shows by Monte Carlo how large the error of a fit
can be. `AmplitudeSample` holds the likelihood that it and `fit_amplitudes` maximize.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from labrtn.core.arrays import Floats
from labrtn.errors import InputError
from labrtn.stats import inputs
from labrtn.stats.distributions.families import AmplitudeFamily, Bimodal, Law, Truncated, Values, family_named
from labrtn.stats.likelihood import Maximum, maximize_from_starts, with_finite_differences
from labrtn.stats.results import number

MIN_AMPLITUDES = 10
_MIN_TRIALS = 20
_TAIL_START = 0.95  # the probability above which an amplitude belongs to the tail


class AmplitudeDistribution:
    """A distribution of trap amplitudes with given parameters.

    Args:
        name: The family, such as "exponential", "lognormal" or "gev". `fit_amplitudes` fits the same ones.
        **params: The family's parameters. Amplitudes have the same unit as these.

    Raises:
        InputError: If the family is unknown, or the parameters are not its own or are out of range.

    Example:
        >>> from labrtn.stats import AmplitudeDistribution
        >>> gev = AmplitudeDistribution("gev", shape=0.540, location=0.831, scale=0.542)  # in mV
        >>> round(gev.ppm_above(25)), round(gev.at_sigma(3))
        (2559, 35)
    """

    def __init__(self, name: str, /, **params: float) -> None:
        family = family_named(name)
        self._law: Law = family
        if set(params) != set(family.transforms):
            raise InputError(f"the {name} distribution takes {', '.join(family.transforms)}")
        self.name = name
        self.params = {key: float(params[key]) for key in family.transforms}
        self._values = tuple(self.params.values())
        if np.isnan(self._law.log("logsf", 0.0, self._values)) or not np.isfinite(self._values).all():
            raise InputError(f"{self!r} is not a distribution: a parameter is out of range")

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(f'{key}={number(value)}' for key, value in self.params.items())})"

    def pdf(self, x: ArrayLike) -> Floats:
        """Return the probability density at each amplitude in `x`."""
        return np.exp(self._law.log("logpdf", np.asarray(x, dtype=float), self._values))

    def cdf(self, x: ArrayLike) -> Floats:
        """Return the probability of an amplitude of at most each value of `x`."""
        return np.exp(self._law.log("logcdf", np.asarray(x, dtype=float), self._values))

    def sf(self, x: ArrayLike) -> Floats:
        """Return the probability of an amplitude above each value of `x`."""
        return np.exp(self._law.log("logsf", np.asarray(x, dtype=float), self._values))

    def at_sigma(self, sigma: float) -> float:
        """Return the amplitude at a quantile that is given in standard deviations of a normal distribution.

        Args:
            sigma: The one-sided quantile. For example, 0.135% of the traps lie above 3.

        Returns:
            The amplitude, in the unit of the parameters.
        """
        return self._law.isf(special.ndtr(-sigma), self._values)

    def ppm_above(self, limit: float) -> float:
        """Return the parts per million of traps whose amplitude exceeds `limit`."""
        return 1e6 * float(self.sf(limit))

    def sample(self, count: int, *, seed: int | np.random.Generator = 0) -> Floats:
        """Draw random amplitudes.

        Args:
            count: The number of amplitudes.
            seed: A seed, or a NumPy generator.

        Returns:
            The amplitudes, in the unit of the parameters.
        """
        return self._law.sample(np.random.default_rng(seed), count, self._values)

    def guard_bands(
        self,
        traps: int,
        *,
        sigmas: Sequence[float] = (3, 4, 5),
        limit: float | None = None,
        confidence: float = 0.9,
        trials: int = 1000,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Find by Monte Carlo how wrong the predictions of a fit can be, if this distribution is the truth.

        Args:
            traps: The number of amplitudes in each simulated fit.
            sigmas: The one-sided normal quantiles at which the amplitude is predicted.
            limit: If given, also predict the parts per million of traps with an amplitude above this.
            confidence: The share of the simulated predictions that lies between `low` and `high`.
            trials: The number of simulated fits.
            seed: The seed of the simulation.

        Returns:
            A row for each prediction, with its true `value` and the range from `low` to `high`. `error_from`
            and `error_to` give that range as relative errors. `guard_band` is the relative margin that raises
            a prediction of `low` to the true value.

        Raises:
            InputError: If there are fewer than 10 traps or 20 trials, or the confidence is not between 0 and
                1.

        Example:
            >>> from labrtn.stats import AmplitudeDistribution
            >>> bands = AmplitudeDistribution("exponential", eta=2).guard_bands(100, sigmas=[5], trials=50)
            >>> print(round(bands["guard_band"][0], 1))
            0.2
        """
        if traps < MIN_AMPLITUDES or trials < _MIN_TRIALS or not 0 < confidence < 1:
            raise InputError(
                f"guard bands need {MIN_AMPLITUDES} traps or more, {_MIN_TRIALS} trials or more, "
                "and a confidence between 0 and 1"
            )
        sigmas = inputs.finite(sigmas, "sigmas", min_count=0).tolist()
        names = [f"{sigma:g} sigma" for sigma in sigmas] + ([] if limit is None else [f"ppm above {limit:g}"])

        def predict(values: Values) -> list[float]:
            ppm = [] if limit is None else [1e6 * float(np.exp(self._law.log("logsf", limit, values)))]
            return [self._law.isf(special.ndtr(-sigma), values) for sigma in sigmas] + ppm

        rng = np.random.default_rng(seed)
        refits = [predict(self._refit(self._draw(rng, traps))) for _ in range(trials)]
        truth = np.array(predict(self._values))
        low, high = np.quantile(refits, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            errors = {"error_from": low / truth - 1, "error_to": high / truth - 1}
            guard = truth / low - 1
        return pd.DataFrame(
            {"prediction": names, "value": truth, "low": low, "high": high, **errors, "guard_band": guard}
        )

    def _draw(self, rng: np.random.Generator, count: int) -> "AmplitudeSample":
        return AmplitudeSample(family_named(self.name), self.sample(count, seed=rng), 0.0)

    def _refit(self, sample: "AmplitudeSample") -> Values:
        return sample.values(sample.maximum(self._values).theta)


@dataclass(frozen=True)
class AmplitudeSample:
    """Amplitudes `x` and the family that is fitted to them. None below `limit` could have been seen.

    The optimizer's variables are the family's parameters on scales that do not depend on the unit of `x`.
    """

    family: AmplitudeFamily | Bimodal
    x: Floats
    limit: float

    @cached_property
    def unit(self) -> float:
        """The median amplitude, which is the unit of the optimizer's variables."""
        return float(np.median(np.abs(self.x)))

    def values(self, theta: Floats) -> Values:
        """Convert variables to parameters. If `theta` has many rows, each parameter is a column."""
        variables = theta if theta.ndim == 1 else theta.T[..., None]
        return [
            transform.value(t, self.unit)
            for transform, t in zip(self.family.transforms.values(), variables, strict=True)
        ]

    def variables(self, values: Values) -> Floats:
        """Convert parameters to the optimizer's variables."""
        transforms = self.family.transforms.values()
        with np.errstate(divide="ignore"):
            return np.array(
                [transform.variable(v, self.unit) for transform, v in zip(transforms, values, strict=True)]
            )

    @property
    def law(self) -> Law:
        """The family, truncated at the limit if there is one."""
        return Truncated(self.family, self.limit) if self.limit else self.family

    def terms(self, theta: Floats) -> Floats:
        """Return the log-likelihood of each amplitude."""
        return self.law.log("logpdf", self.x, self.values(theta))

    def maximum(self, start: Values | None = None) -> Maximum:
        """Maximize the likelihood, from the parameters `start` or else from the family's own guesses."""
        starts = self.family.starts(self.x) if start is None else [start]
        model = with_finite_differences(lambda thetas: (self.terms(thetas) + np.log(self.unit)).sum(axis=1))
        return maximize_from_starts(model, [self.variables(values) for values in starts], self.family.bounds)

    def errors(self, values: Values) -> tuple[float, float, float]:
        """Return the mean squared error of the CDF, of the Z-score, and of the Z-score of the largest 5%."""
        ordered = np.sort(self.x)
        position = (np.arange(len(ordered)) + 0.5) / len(ordered)
        log_sf = np.minimum(self.law.log("logsf", ordered, values), -1e-300)
        z_errors = (special.ndtri_exp(log_sf) + special.ndtri(position)) ** 2
        tail = z_errors[position > _TAIL_START]
        cdf_error = np.mean((-np.expm1(log_sf) - position) ** 2)
        return float(cdf_error), float(z_errors.mean()), float(tail.mean()) if len(tail) else np.nan
