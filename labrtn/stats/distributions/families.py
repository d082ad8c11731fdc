"""The 16 single and three bimodal families of amplitude distributions that `fit_amplitudes` compares.

Each single family wraps a SciPy distribution, and adds the parameter names that the field uses, a first
guess, and bounds. `AmplitudeFamily`, `Bimodal` and `Truncated` share the methods `log`, `isf` and `sample`.
Each of these takes the parameters as `values`, in the order of `transforms`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import optimize, special, stats

from labrtn.core.arrays import Floats
from labrtn.errors import InputError

Method = Literal["logpdf", "logcdf", "logsf"]
Values = Sequence[Any]  # one for each parameter: a number, or a column of them


@dataclass(frozen=True)
class Transform:
    """The conversion between a parameter and the optimizer's variable for it, and that variable's bounds.

    Both functions also take the unit of the data, which is their median.
    """

    value: Callable[[Any, float], Any]
    variable: Callable[[Any, float], Any]
    bounds: tuple[float, float]


SCALE = Transform(lambda t, unit: unit * np.exp(t), lambda v, unit: np.log(v / unit), (-12, 12))
LOCATION = Transform(lambda t, unit: unit * t, lambda v, unit: v / unit, (-50, 1e4))
LOG_LOCATION = Transform(lambda t, unit: t + np.log(unit), lambda v, unit: v - np.log(unit), (-15, 15))
SHAPE = Transform(lambda t, _: np.exp(t), lambda v, _: np.log(v), (-7, 7))
TAIL = Transform(lambda t, _: t, lambda v, _: v, (-0.9, 5))  # below -1 the likelihood has no maximum
SHARE = Transform(lambda t, _: special.expit(t), lambda v, _: special.logit(v), (-8, 8))
# Without this bound, a mode could shrink onto one point and have an infinite likelihood.
_MIN_LOG_WIDTH = -3.0


@dataclass(frozen=True)
class AmplitudeFamily:
    """A SciPy distribution under the parameter names that the field uses."""

    law: Any
    transforms: dict[str, Transform]
    arguments: Callable[..., tuple[Any, ...]]  # SciPy's shapes, loc and scale
    guess: Callable[[Floats], tuple[Any, ...]]

    @property
    def bounds(self) -> Floats:
        """The lower and the upper bound of each of the optimizer's variables, in a row."""
        return np.array([transform.bounds for transform in self.transforms.values()], dtype=float)

    def starts(self, x: Floats) -> list[Values]:
        """Return first guesses of the parameters for the amplitudes `x`."""
        return [self.guess(x)]

    def collapsed(self, theta: Floats) -> bool:
        """Return whether the fitted width is at its lower bound, as when it covers a few equal values."""
        return bool(theta[-1] <= self.bounds[-1, 0])

    def log(self, method: Method, x: Floats | float, values: Values) -> Floats:
        """Return the logarithm of the density, the CDF or the survival function at `x`."""
        with np.errstate(all="ignore"):
            return np.asarray(getattr(self.law, method)(x, *self.arguments(*values)))

    def isf(self, probability: float, values: Values) -> float:
        """Return the amplitude that is exceeded with this probability."""
        with np.errstate(all="ignore"):
            return float(self.law.isf(probability, *self.arguments(*values)))

    def sample(self, rng: np.random.Generator, count: int, values: Values) -> Floats:
        return np.asarray(self.law.rvs(*self.arguments(*values), size=count, random_state=rng))


@dataclass(frozen=True)
class Bimodal:
    """A mixture of two modes from one family: CDF = p CDF1 + (1 - p) CDF2 (Mehedi et al., equation 1)."""

    mode: AmplitudeFamily

    @property
    def transforms(self) -> dict[str, Transform]:
        return {"p": SHARE} | {
            f"{name}_{i}": transform for i in (1, 2) for name, transform in self.mode.transforms.items()
        }

    @property
    def bounds(self) -> Floats:
        bounds = self.mode.bounds
        if len(bounds) > 1:
            bounds[-1, 0] = _MIN_LOG_WIDTH
        return np.vstack([SHARE.bounds, bounds, bounds])

    def starts(self, x: Floats) -> list[Values]:
        """Return first guesses that divide the sorted amplitudes between the modes in three ways."""
        ordered = np.sort(x)
        cuts = {int(np.clip(share * len(x), 3, len(x) - 3)) for share in (0.2, 0.6, 0.92)}
        guess = self.mode.guess
        return [(cut / len(x), *guess(ordered[:cut]), *guess(ordered[cut:])) for cut in sorted(cuts)]

    def collapsed(self, theta: Floats) -> bool:
        widths = [len(self.mode.transforms), -1]
        return bool((theta[widths] <= self.bounds[widths, 0]).any())

    def modes(self, values: Values) -> tuple[Any, Values, Values]:
        """Split the parameters into p, those of the first mode, and those of the second."""
        n_parameters = len(self.mode.transforms)
        return values[0], values[1 : 1 + n_parameters], values[1 + n_parameters :]

    def log(self, method: Method, x: Floats | float, values: Values) -> Floats:
        p, first, second = self.modes(values)
        with np.errstate(all="ignore"):
            parts = (
                np.log(p) + self.mode.log(method, x, first),
                np.log1p(-p) + self.mode.log(method, x, second),
            )
            return np.asarray(np.logaddexp(*parts))

    def isf(self, probability: float, values: Values) -> float:
        low, high = sorted(self.mode.isf(probability, mode) for mode in self.modes(values)[1:])

        def excess(x: float) -> float:
            return float(np.exp(self.log("logsf", x, values)) / probability - 1)

        if not excess(low) > 0 > excess(high):  # the modes coincide, or one has no weight
            return min(low, high, key=lambda x: abs(excess(x)))
        return float(optimize.brentq(excess, low, high, xtol=1e-13 * abs(low) + 1e-300, maxiter=500))

    def sample(self, rng: np.random.Generator, count: int, values: Values) -> Floats:
        p, first, second = self.modes(values)
        drawn = self.mode.sample(rng, count, first), self.mode.sample(rng, count, second)
        return np.where(rng.random(count) < p, *drawn)


@dataclass(frozen=True)
class Truncated:
    """The distribution `whole`, on the condition that the amplitude exceeds `start`."""

    whole: AmplitudeFamily | Bimodal
    start: float

    def log(self, method: Method, x: Floats | float, values: Values) -> Floats:
        untruncated = self.whole.log("logpdf" if method == "logpdf" else "logsf", x, values)
        with np.errstate(all="ignore"):
            below = -np.inf if method == "logpdf" else 0
            result = np.where(
                x < self.start, below, untruncated - self.whole.log("logsf", self.start, values)
            )
            return np.log(-np.expm1(result)) if method == "logcdf" else result

    def isf(self, probability: float, values: Values) -> float:
        return self.whole.isf(
            probability * float(np.exp(self.whole.log("logsf", self.start, values))), values
        )

    def sample(self, rng: np.random.Generator, count: int, values: Values) -> Floats:
        """Draw by inverting the tail on a fine grid. Rejection would fail if the tail is very small."""
        first, last = (self.isf(probability, values) - self.start for probability in (1 - 1e-5, 1e-12))
        x = self.start + np.r_[0, np.geomspace(max(first, 1e-100 * last), last, 4000)]
        return np.asarray(np.interp(rng.exponential(size=count), -self.log("logsf", x, values), x))


Law = AmplitudeFamily | Bimodal | Truncated


def _robust_std(x: Floats) -> float:
    """Return a standard deviation from the quartiles, with a floor for amplitudes that are nearly equal."""
    return float(max(stats.iqr(x) / 1.35, 0.05 * np.median(x)))  # a normal's quartiles are 1.35 sigma apart


def _log_std(x: Floats) -> float:
    return float(max(np.log(x).std(), 1e-3))


def _median_and_std(x: Floats) -> tuple[float, float]:
    return float(np.median(x)), _robust_std(x)


def _location_scale_family(law: Any, guess: Callable[[Floats], tuple[Any, ...]]) -> AmplitudeFamily:
    return AmplitudeFamily(
        law, {"location": LOCATION, "scale": SCALE}, lambda location, scale: (location, scale), guess
    )


def _shape_scale_family(
    law: Any, guess: Callable[[Floats], tuple[Any, ...]], shape: Transform = SHAPE
) -> AmplitudeFamily:
    return AmplitudeFamily(
        law, {"shape": shape, "scale": SCALE}, lambda shape, scale: (shape, 0, scale), guess
    )


_UNIMODAL = {
    "exponential": AmplitudeFamily(stats.expon, {"eta": SCALE}, lambda eta: (0, eta), lambda x: (x.mean(),)),
    "lognormal": AmplitudeFamily(
        stats.lognorm,
        {"mu": LOG_LOCATION, "sigma": SHAPE},
        lambda mu, sigma: (sigma, 0, np.exp(mu)),
        lambda x: (np.log(x).mean(), _log_std(x)),
    ),
    "gumbel": _location_scale_family(
        stats.gumbel_r, lambda x: (np.quantile(x, 0.37), max(_robust_std(x), x.std() / 2))
    ),
    "gev": AmplitudeFamily(
        stats.genextreme,
        {"shape": TAIL, "location": LOCATION, "scale": SCALE},
        lambda shape, location, scale: (-shape, location, scale),  # SciPy's shape has the opposite sign
        lambda x: (0.2, np.quantile(x, 0.37), max(_robust_std(x), (np.median(x) - x.min()) / 2)),
    ),
    "gamma": _shape_scale_family(stats.gamma, lambda x: (_log_std(x) ** -2, x.mean() * _log_std(x) ** 2)),
    "weibull": _shape_scale_family(stats.weibull_min, lambda x: (1 / _log_std(x), x.mean())),
    "loglogistic": _shape_scale_family(stats.fisk, lambda x: (1.8 / _log_std(x), np.median(x))),
    "birnbaum_saunders": _shape_scale_family(stats.fatiguelife, lambda x: (_log_std(x), np.median(x))),
    "nakagami": _shape_scale_family(
        stats.nakagami, lambda x: (0.4 / _log_std(x) ** 2, np.sqrt(np.mean(x**2)))
    ),
    "generalized_pareto": _shape_scale_family(stats.genpareto, lambda x: (0.1, np.median(x)), TAIL),
    "inverse_gaussian": AmplitudeFamily(
        stats.invgauss,
        {"mean": SCALE, "shape": SCALE},
        lambda mean, shape: (mean / shape, 0, shape),
        lambda x: (x.mean(), 1 / max(np.mean(1 / x) - 1 / x.mean(), 1e-5 / x.mean())),
    ),
    "burr": AmplitudeFamily(
        stats.burr12,
        {"c": SHAPE, "k": SHAPE, "scale": SCALE},
        lambda c, k, scale: (c, k, 0, scale),
        lambda x: (1.8 / _log_std(x), 1, np.median(x)),
    ),
    "rayleigh": AmplitudeFamily(
        stats.rayleigh, {"scale": SCALE}, lambda scale: (0, scale), lambda x: (np.sqrt(np.mean(x**2) / 2),)
    ),
    "normal": _location_scale_family(stats.norm, lambda x: (x.mean(), x.std())),
    "logistic": _location_scale_family(stats.logistic, _median_and_std),
    "student_t": AmplitudeFamily(
        stats.t,
        {"dof": SHAPE, "location": LOCATION, "scale": SCALE},
        lambda dof, location, scale: (dof, location, scale),
        lambda x: (3, *_median_and_std(x)),
    ),
}
FAMILIES: dict[str, AmplitudeFamily | Bimodal] = {
    **_UNIMODAL,
    **{f"bimodal_{name}": Bimodal(_UNIMODAL[name]) for name in ("exponential", "lognormal", "gumbel")},
}


def family_named(name: str) -> AmplitudeFamily | Bimodal:
    if name not in FAMILIES:
        raise InputError(f"no amplitude distribution is called {name!r}; choose from {', '.join(FAMILIES)}")
    return FAMILIES[name]
