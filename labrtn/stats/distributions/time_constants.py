"""The joint distribution of capture and emission constants: a bivariate normal of their logarithms."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from labrtn.core.arrays import Floats
from labrtn.errors import InputError
from labrtn.stats import inputs
from labrtn.stats.likelihood import by_differences, maximize
from labrtn.stats.results import Caution, Estimate, Result, table_of

FEWEST_TRAPS = 10
SHAPE_NAMES = ("capture_median", "capture_decades", "emission_median", "emission_decades", "correlation")
_FURTHEST_MEDIAN = 12.0  # decades from the middle of what was seen
_WIDEST = 10.0  # decades
_LITTLE_SEEN = 0.2
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)


@dataclass(frozen=True, kw_only=True)
class TimeConstants:
    """Medians are in seconds; `decades` is the standard deviation of log10 of the time constant."""

    capture_median: Estimate
    capture_decades: Estimate
    emission_median: Estimate
    emission_decades: Estimate
    correlation: Estimate

    @classmethod
    def from_variables(cls, variables: list[Estimate]) -> "TimeConstants":
        """From log10 of each median, the log of each width, and the correlation's inverse tanh."""
        capture, capture_width, emission, emission_width, correlation = variables
        return cls(
            capture_median=capture.exp(10),
            capture_decades=capture_width.exp(),
            emission_median=emission.exp(10),
            emission_decades=emission_width.exp(),
            correlation=Estimate(*np.tanh(correlation).tolist()),
        )


def shape_bounds(capture: float, emission: float, narrowest: float) -> Floats:
    """For the variables of `TimeConstants.from_variables`, around the given log10 times."""
    reach, width = np.array([-_FURTHEST_MEDIAN, _FURTHEST_MEDIAN]), np.log([narrowest, _WIDEST])
    return np.array([capture + reach, width, emission + reach, width, (-2.5, 2.5)])


@dataclass(frozen=True, repr=False, kw_only=True)
class TimeConstantFit(Result):
    raw: TimeConstants
    corrected: TimeConstants  # for the window; the same as `raw` without one
    share_seen: float  # of the corrected population, inside the window
    traps: int
    warnings: tuple[str, ...]

    def title(self) -> str:
        return (
            f"Time constants of {self.traps} traps, which are {self.share_seen:.0%} of the fitted population"
        )

    def table(self) -> pd.DataFrame:
        return table_of(
            {"quantity": name, "raw": getattr(self.raw, name), "corrected": getattr(self.corrected, name)}
            for name in SHAPE_NAMES
        )


def fit_time_constants(
    tau_capture: ArrayLike, tau_emission: ArrayLike, *, window: tuple[float, float] | None = None
) -> TimeConstantFit:
    """From one pair for each trap. Traps are seen only if both constants lie within `window`, in seconds."""
    capture = inputs.positive(tau_capture, "capture constants", least=FEWEST_TRAPS)
    points = np.log10([capture, inputs.positive(tau_emission, "emission constants", like=capture)])
    if window is None:
        raw = _fit(points, None)[0]
        return TimeConstantFit(raw=raw, corrected=raw, share_seen=1.0, traps=len(capture), warnings=())
    ends = np.log10(inputs.positive(window, "ends of the window"))
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise InputError("the window must be (shortest, longest) time constant")
    inside = ((points >= ends[0]) & (points <= ends[1])).all(axis=0)
    if inside.sum() < FEWEST_TRAPS:
        raise InputError(f"only {inside.sum()} traps lie within the window; {FEWEST_TRAPS} are needed")
    corrected, share = _fit(points[:, inside], ends)
    warnings: list[str] = []
    if not inside.all():
        message = f"{np.count_nonzero(~inside)} traps outside the window count in the raw fit only"
        warnings.append(Caution("outside_window", message))
    if share < _LITTLE_SEEN:
        message = "the window shows too little of the distribution to place it; record a wider range"
        warnings.append(Caution("narrow_window", message))
    return TimeConstantFit(
        raw=_fit(points, None)[0],
        corrected=corrected,
        share_seen=share,
        traps=int(inside.sum()),
        warnings=tuple(warnings),
    )


def _fit(points: Floats, ends: Floats | None) -> tuple[TimeConstants, float]:
    if points.std(axis=1).min() < 0.01:
        raise InputError("the time constants are all alike, so they have no distribution to fit")
    mean, covariance, count = points.mean(axis=1), np.cov(points, ddof=0), points.shape[1]

    def log_likelihood(thetas: Floats) -> Floats:
        widths, rho = np.exp(thetas[:, [1, 3]]), np.tanh(thetas[:, 4])
        offset = (mean - thetas[:, [0, 2]]) / widths
        squares = (offset**2 + np.diag(covariance) / widths**2).sum(axis=1)
        product = offset.prod(axis=1) + covariance[0, 1] / widths.prod(axis=1)
        density = -(squares - 2 * rho * product) / (2 * (1 - rho**2))
        density -= np.log(widths.prod(axis=1) * np.sqrt(1 - rho**2))
        return np.asarray(count * (density - _log_share(thetas, ends)))

    widths = np.log(points.std(axis=1))
    start = np.array([mean[0], widths[0], mean[1], widths[1], 0])
    best = maximize(by_differences(log_likelihood), start, shape_bounds(mean[0], mean[1], 0.005))
    share = float(np.exp(_log_share(best.theta[None], ends)[0]))
    return TimeConstants.from_variables([best.profile(i) for i in range(5)]), share


def _log_share(thetas: Floats, ends: Floats | None) -> Floats:
    """Of the population within the window, by quadrature over the capture constant."""
    if ends is None:
        return np.zeros(len(thetas))
    capture, log_width, emission, log_emission_width, correlation = thetas.T[..., None]
    low, high = (ends[:, None, None] - capture) / np.exp(log_width)
    low, high = np.maximum(low, np.minimum(high, 0) - 8), np.minimum(high, np.maximum(low, 0) + 8)
    z = (high + low + (high - low) * _NODES) / 2
    limits = (ends[:, None, None] - emission) / np.exp(log_emission_width) - np.tanh(correlation) * z
    limits *= np.cosh(correlation) * np.where(
        limits.sum(axis=0) > 0, -1, 1
    )  # the lower tail is the exact one
    inside = np.abs(special.ndtr(limits[1]) - special.ndtr(limits[0]))
    share = ((high - low) / 2 * np.exp(-(z**2) / 2) * inside) @ _WEIGHTS / np.sqrt(2 * np.pi)
    return np.asarray(np.log(np.where(share > 0, share, np.nan)))
