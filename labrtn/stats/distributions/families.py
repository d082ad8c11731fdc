"""The 16 families of amplitude distributions that are compared, and the three bimodal ones."""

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
class Kind:
    """How a parameter follows from the optimiser's variable and the data's unit, their median."""

    value: Callable[[Any, float], Any]
    variable: Callable[[Any, float], Any]
    bounds: tuple[float, float]


SCALE = Kind(lambda t, unit: unit * np.exp(t), lambda v, unit: np.log(v / unit), (-12, 12))
PLACE = Kind(lambda t, unit: unit * t, lambda v, unit: v / unit, (-50, 1e4))
LOG_PLACE = Kind(lambda t, unit: t + np.log(unit), lambda v, unit: v - np.log(unit), (-15, 15))
SHAPE = Kind(lambda t, _: np.exp(t), lambda v, _: np.log(v), (-7, 7))
TAIL = Kind(lambda t, _: t, lambda v, _: v, (-0.9, 5))  # below -1 the likelihood has no maximum
SHARE = Kind(lambda t, _: special.expit(t), lambda v, _: special.logit(v), (-8, 8))
_NARROWEST_MODE = -3.0  # a mode that may shrink onto one point has an infinite likelihood


@dataclass(frozen=True)
class Family:
    """A SciPy distribution under the parameter names that the field uses."""

    law: Any
    kinds: dict[str, Kind]
    arguments: Callable[..., tuple[Any, ...]]  # SciPy's shapes, loc and scale
    guess: Callable[[Floats], tuple[Any, ...]]

    @property
    def bounds(self) -> Floats:
        return np.array([kind.bounds for kind in self.kinds.values()], dtype=float)

    def starts(self, x: Floats) -> list[Values]:
        return [self.guess(x)]

    def collapsed(self, theta: Floats) -> bool:
        """Whether the fit has shrunk onto a few equal values."""
        return bool(theta[-1] <= self.bounds[-1, 0])

    def log(self, method: Method, x: Floats | float, values: Values) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(getattr(self.law, method)(x, *self.arguments(*values)))

    def isf(self, probability: float, values: Values) -> float:
        with np.errstate(all="ignore"):
            return float(self.law.isf(probability, *self.arguments(*values)))

    def sample(self, rng: np.random.Generator, count: int, values: Values) -> Floats:
        return np.asarray(self.law.rvs(*self.arguments(*values), size=count, random_state=rng))


@dataclass(frozen=True)
class Bimodal:
    """p CDF1 + (1 - p) CDF2, with both modes from one family (Mehedi et al., equation 1)."""

    mode: Family

    @property
    def kinds(self) -> dict[str, Kind]:
        return {"p": SHARE} | {f"{name}_{i}": kind for i in (1, 2) for name, kind in self.mode.kinds.items()}

    @property
    def bounds(self) -> Floats:
        bounds = self.mode.bounds
        if len(bounds) > 1:
            bounds[-1, 0] = _NARROWEST_MODE
        return np.vstack([SHARE.bounds, bounds, bounds])

    def starts(self, x: Floats) -> list[Values]:
        ordered = np.sort(x)
        cuts = {int(np.clip(share * len(x), 3, len(x) - 3)) for share in (0.2, 0.6, 0.92)}
        guess = self.mode.guess
        return [(cut / len(x), *guess(ordered[:cut]), *guess(ordered[cut:])) for cut in sorted(cuts)]

    def collapsed(self, theta: Floats) -> bool:
        widths = [len(self.mode.kinds), -1]
        return bool((theta[widths] <= self.bounds[widths, 0]).any())

    def modes(self, values: Values) -> tuple[Any, Values, Values]:
        size = len(self.mode.kinds)
        return values[0], values[1 : 1 + size], values[1 + size :]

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
class Above:
    """A family, given that the amplitude exceeds `start`."""

    whole: Family | Bimodal
    start: float

    def log(self, method: Method, x: Floats | float, values: Values) -> Floats:
        own = self.whole.log("logpdf" if method == "logpdf" else "logsf", x, values)
        with np.errstate(all="ignore"):
            below = -np.inf if method == "logpdf" else 0
            result = np.where(x < self.start, below, own - self.whole.log("logsf", self.start, values))
            return np.log(-np.expm1(result)) if method == "logcdf" else result

    def isf(self, probability: float, values: Values) -> float:
        return self.whole.isf(
            probability * float(np.exp(self.whole.log("logsf", self.start, values))), values
        )

    def sample(self, rng: np.random.Generator, count: int, values: Values) -> Floats:
        """By inverting the tail on a fine grid, as hardly any draw of the whole may lie above the start."""
        first, last = (self.isf(probability, values) - self.start for probability in (1 - 1e-5, 1e-12))
        x = self.start + np.r_[0, np.geomspace(max(first, 1e-100 * last), last, 4000)]
        return np.asarray(np.interp(rng.exponential(size=count), -self.log("logsf", x, values), x))


Law = Family | Bimodal | Above


def _spread(x: Floats) -> float:
    """A standard deviation that a heavy tail cannot inflate, nor equal values bring to zero."""
    return float(max(stats.iqr(x) / 1.35, 0.05 * np.median(x)))


def _log_spread(x: Floats) -> float:
    return float(max(np.log(x).std(), 1e-3))


def _centred(x: Floats) -> tuple[float, float]:
    return float(np.median(x)), _spread(x)


def _located(law: Any, guess: Callable[[Floats], tuple[Any, ...]]) -> Family:
    return Family(law, {"location": PLACE, "scale": SCALE}, lambda location, scale: (location, scale), guess)


def _shaped(law: Any, guess: Callable[[Floats], tuple[Any, ...]], shape: Kind = SHAPE) -> Family:
    return Family(law, {"shape": shape, "scale": SCALE}, lambda shape, scale: (shape, 0, scale), guess)


_UNIMODAL = {
    "exponential": Family(stats.expon, {"eta": SCALE}, lambda eta: (0, eta), lambda x: (x.mean(),)),
    "lognormal": Family(
        stats.lognorm,
        {"mu": LOG_PLACE, "sigma": SHAPE},
        lambda mu, sigma: (sigma, 0, np.exp(mu)),
        lambda x: (np.log(x).mean(), _log_spread(x)),
    ),
    "gumbel": _located(stats.gumbel_r, lambda x: (np.quantile(x, 0.37), max(_spread(x), x.std() / 2))),
    "gev": Family(
        stats.genextreme,
        {"shape": TAIL, "location": PLACE, "scale": SCALE},
        lambda shape, location, scale: (-shape, location, scale),  # SciPy's shape has the opposite sign
        lambda x: (0.2, np.quantile(x, 0.37), max(_spread(x), (np.median(x) - x.min()) / 2)),
    ),
    "gamma": _shaped(stats.gamma, lambda x: (_log_spread(x) ** -2, x.mean() * _log_spread(x) ** 2)),
    "weibull": _shaped(stats.weibull_min, lambda x: (1 / _log_spread(x), x.mean())),
    "loglogistic": _shaped(stats.fisk, lambda x: (1.8 / _log_spread(x), np.median(x))),
    "birnbaum_saunders": _shaped(stats.fatiguelife, lambda x: (_log_spread(x), np.median(x))),
    "nakagami": _shaped(stats.nakagami, lambda x: (0.4 / _log_spread(x) ** 2, np.sqrt(np.mean(x**2)))),
    "generalized_pareto": _shaped(stats.genpareto, lambda x: (0.1, np.median(x)), TAIL),
    "inverse_gaussian": Family(
        stats.invgauss,
        {"mean": SCALE, "shape": SCALE},
        lambda mean, shape: (mean / shape, 0, shape),
        lambda x: (x.mean(), 1 / max(np.mean(1 / x) - 1 / x.mean(), 1e-5 / x.mean())),
    ),
    "burr": Family(
        stats.burr12,
        {"c": SHAPE, "k": SHAPE, "scale": SCALE},
        lambda c, k, scale: (c, k, 0, scale),
        lambda x: (1.8 / _log_spread(x), 1, np.median(x)),
    ),
    "rayleigh": Family(
        stats.rayleigh, {"scale": SCALE}, lambda scale: (0, scale), lambda x: (np.sqrt(np.mean(x**2) / 2),)
    ),
    "normal": _located(stats.norm, lambda x: (x.mean(), x.std())),
    "logistic": _located(stats.logistic, _centred),
    "student_t": Family(
        stats.t,
        {"dof": SHAPE, "location": PLACE, "scale": SCALE},
        lambda dof, location, scale: (dof, location, scale),
        lambda x: (3, *_centred(x)),
    ),
}
FAMILIES: dict[str, Family | Bimodal] = {
    **_UNIMODAL,
    **{f"bimodal_{name}": Bimodal(_UNIMODAL[name]) for name in ("exponential", "lognormal", "gumbel")},
}


def family_named(name: str) -> Family | Bimodal:
    if name not in FAMILIES:
        raise InputError(f"no amplitude distribution is called {name!r}; choose from {', '.join(FAMILIES)}")
    return FAMILIES[name]
