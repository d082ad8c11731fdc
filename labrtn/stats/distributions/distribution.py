"""One amplitude distribution: its tail, its fit to data, and how far such a fit can stray."""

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
from labrtn.stats.distributions.families import Above, Bimodal, Family, Law, Values, family_named
from labrtn.stats.likelihood import Maximum, best_of, by_differences
from labrtn.stats.results import number

FEWEST_AMPLITUDES = 10


class AmplitudeDistribution:
    """A distribution with given parameters, such as `("gev", shape=0.54, location=0.83, scale=0.54)`."""

    def __init__(self, name: str, /, **params: float) -> None:
        family = family_named(name)
        self._law: Law = family
        if set(params) != set(family.kinds):
            raise InputError(f"the {name} distribution takes {', '.join(family.kinds)}")
        self.name = name
        self.params = {key: float(params[key]) for key in family.kinds}
        self._values = tuple(self.params.values())
        if np.isnan(self._law.log("logsf", 0.0, self._values)) or not np.isfinite(self._values).all():
            raise InputError(f"{self!r} is not a distribution: a parameter is out of range")

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(f'{key}={number(value)}' for key, value in self.params.items())})"

    def pdf(self, x: ArrayLike) -> Floats:
        return np.exp(self._law.log("logpdf", np.asarray(x, dtype=float), self._values))

    def cdf(self, x: ArrayLike) -> Floats:
        return np.exp(self._law.log("logcdf", np.asarray(x, dtype=float), self._values))

    def sf(self, x: ArrayLike) -> Floats:
        """The probability of an amplitude above `x`."""
        return np.exp(self._law.log("logsf", np.asarray(x, dtype=float), self._values))

    def at_sigma(self, sigma: float) -> float:
        """The amplitude that is exceeded as seldom as a normal variable exceeds `sigma`, on one side."""
        return self._law.isf(special.ndtr(-sigma), self._values)

    def ppm_above(self, limit: float) -> float:
        return 1e6 * float(self.sf(limit))

    def sample(self, count: int, *, seed: int | np.random.Generator = 0) -> Floats:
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
        """How far a fit to this many traps strays if this distribution is the truth, by Monte Carlo.

        `low` and `high` hold the share `confidence` of the refitted predictions. `guard_band` is the share
        to add to a prediction so that it falls short of the truth only as often as it falls below `low`.
        """
        if traps < FEWEST_AMPLITUDES or trials < 20 or not 0 < confidence < 1:
            raise InputError(
                f"guard bands need {FEWEST_AMPLITUDES} traps or more, 20 trials or more, "
                "and a confidence between 0 and 1"
            )
        sigmas = inputs.finite(sigmas, "sigmas", least=0).tolist()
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

    def _draw(self, rng: np.random.Generator, count: int) -> "Sample":
        return Sample(family_named(self.name), self.sample(count, seed=rng), 0.0)

    def _refit(self, sample: "Sample") -> Values:
        return sample.values(sample.maximum(self._values).theta)


@dataclass(frozen=True)
class Sample:
    """Amplitudes under one family, given that none below `limit` could have been seen."""

    family: Family | Bimodal
    x: Floats
    limit: float

    @cached_property
    def unit(self) -> float:
        return float(np.median(np.abs(self.x)))

    def values(self, theta: Floats) -> Values:
        """The parameters for one vector of the optimiser's variables, or columns of them for many."""
        variables = theta if theta.ndim == 1 else theta.T[..., None]
        return [
            kind.value(t, self.unit) for kind, t in zip(self.family.kinds.values(), variables, strict=True)
        ]

    def variables(self, values: Values) -> Floats:
        kinds = self.family.kinds.values()
        with np.errstate(divide="ignore"):
            return np.array([kind.variable(v, self.unit) for kind, v in zip(kinds, values, strict=True)])

    @property
    def law(self) -> Law:
        return Above(self.family, self.limit) if self.limit else self.family

    def terms(self, theta: Floats) -> Floats:
        return self.law.log("logpdf", self.x, self.values(theta))

    def maximum(self, start: Values | None = None) -> Maximum:
        starts = self.family.starts(self.x) if start is None else [start]
        model = by_differences(lambda thetas: (self.terms(thetas) + np.log(self.unit)).sum(axis=1))
        return best_of(model, [self.variables(values) for values in starts], self.family.bounds)

    def errors(self, values: Values) -> tuple[float, float, float]:
        """Squared error per trap on the CDF, on the Z-score, and on the Z-score above 95%."""
        ordered = np.sort(self.x)
        position = (np.arange(len(ordered)) + 0.5) / len(ordered)
        log_sf = np.minimum(self.law.log("logsf", ordered, values), -1e-300)
        z_errors = (special.ndtri_exp(log_sf) + special.ndtri(position)) ** 2
        tail = z_errors[position > 0.95]
        cdf_error = np.mean((-np.expm1(log_sf) - position) ** 2)
        return float(cdf_error), float(z_errors.mean()), float(tail.mean()) if len(tail) else np.nan
