"""Fits a bivariate normal distribution to the logarithms of the capture and emission times of RTN traps.

A trace shows a trap only if both time constants lie in a window, between about the sampling interval and the
trace's length. The corrected fit allows for that by truncating the distribution. The reports on RTN and on
ring oscillators call `fit_time_constants`, and the population fit uses the same `TimeConstants`.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from labrtn.core.arrays import Floats
from labrtn.errors import InputError
from labrtn.stats import inputs
from labrtn.stats.likelihood import maximize, with_finite_differences
from labrtn.stats.results import Caution, Estimate, Result, table_of

MIN_TRAPS = 10
SHAPE_NAMES = ("capture_median", "capture_decades", "emission_median", "emission_decades", "correlation")
_MAX_MEDIAN_OFFSET = 12.0  # in decades from the middle of the measured times
_MAX_WIDTH = 10.0  # decades
_MIN_SHARE_SEEN = 0.2
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)
_MIN_WIDTH = 0.005  # decades, for the fit; measured times must be at least twice as wide


@dataclass(frozen=True, kw_only=True)
class TimeConstants:
    """A bivariate lognormal distribution of the capture time and the emission time.

    Attributes:
        capture_median: The median capture time, in seconds.
        capture_decades: The standard deviation of log10 of the capture time.
        emission_median: The median emission time, in seconds.
        emission_decades: The standard deviation of log10 of the emission time.
        correlation: The correlation between the two logarithms.
    """

    capture_median: Estimate
    capture_decades: Estimate
    emission_median: Estimate
    emission_decades: Estimate
    correlation: Estimate

    @classmethod
    def from_variables(cls, variables: list[Estimate]) -> "TimeConstants":
        """Convert the five variables of a fit, which are in the order of the attributes.

        A median is given by its log10, a width by its natural logarithm, and the correlation by its inverse
        hyperbolic tangent.
        """
        capture, capture_width, emission, emission_width, correlation = variables
        return cls(
            capture_median=capture.exp(10),
            capture_decades=capture_width.exp(),
            emission_median=emission.exp(10),
            emission_decades=emission_width.exp(),
            correlation=Estimate(*np.tanh(correlation).tolist()),
        )


def variable_bounds(capture: float, emission: float, min_width: float) -> Floats:
    """Return bounds for the five variables of `TimeConstants`, around the given log10 of each time."""
    reach, width = np.array([-_MAX_MEDIAN_OFFSET, _MAX_MEDIAN_OFFSET]), np.log([min_width, _MAX_WIDTH])
    return np.array([capture + reach, width, emission + reach, width, (-2.5, 2.5)])


@dataclass(frozen=True, repr=False, kw_only=True)
class TimeConstantFit(Result):
    """The distribution of the time constants, as found and corrected for the window.

    Attributes:
        raw: The fit to all the traps, with no correction.
        corrected: The fit that allows for the window. It equals `raw` if no window was given.
        share_seen: The share of the corrected distribution that lies inside the window.
        traps: The number of traps in the corrected fit.
    """

    raw: TimeConstants
    corrected: TimeConstants
    share_seen: float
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
    """Fit a bivariate lognormal distribution to the time constants of traps, by maximum likelihood.

    Args:
        tau_capture: The capture time of each of 10 traps or more, in seconds.
        tau_emission: The emission time of each trap, in seconds.
        window: The shortest and the longest time constant that could be seen, in seconds. A trap is taken to
            be seen only if both of its time constants lie within the window.

    Returns:
        The medians, the widths and the correlation, both raw and corrected for the window.

    Raises:
        InputError: If there are too few traps in the window, or the time constants are not positive or are
            all equal.

    Example:
        >>> import numpy as np
        >>> from labrtn.stats import fit_time_constants
        >>> taus = 10 ** np.random.default_rng(0).normal(0, 1, (2, 2000))  # one decade wide
        >>> seen = taus[:, ((taus > 0.03) & (taus < 30)).all(axis=0)]
        >>> fit = fit_time_constants(*seen, window=(0.03, 30))
        >>> fit.raw.capture_decades.holds(1), fit.corrected.capture_decades.holds(1)
        (False, True)
    """
    capture = inputs.positive(tau_capture, "capture constants", min_count=MIN_TRAPS)
    points = np.log10([capture, inputs.positive(tau_emission, "emission constants", like=capture)])
    if window is None:
        raw, _ = _fit(points, None)
        return TimeConstantFit(raw=raw, corrected=raw, share_seen=1.0, traps=len(capture), warnings=())
    ends = np.log10(inputs.positive(window, "ends of the window"))
    if len(ends) != 2 or ends[0] >= ends[1]:
        raise InputError("the window must be (shortest, longest) time constant")
    inside = ((points >= ends[0]) & (points <= ends[1])).all(axis=0)
    if inside.sum() < MIN_TRAPS:
        raise InputError(f"only {inside.sum()} traps lie within the window; {MIN_TRAPS} are needed")
    corrected, share = _fit(points[:, inside], ends)
    warnings: list[str] = []
    if not inside.all():
        message = f"{np.count_nonzero(~inside)} traps outside the window are used only in the raw fit"
        warnings.append(Caution("outside_window", message))
    if share < _MIN_SHARE_SEEN:
        message = "the window shows too little of the distribution; record longer traces, or sample faster"
        warnings.append(Caution("narrow_window", message))
    return TimeConstantFit(
        raw=_fit(points, None)[0],
        corrected=corrected,
        share_seen=share,
        traps=int(inside.sum()),
        warnings=tuple(warnings),
    )


def _fit(points: Floats, ends: Floats | None) -> tuple[TimeConstants, float]:
    """Fit log10 of the time constants, truncated at `ends`. Also return the share within those ends."""
    if points.std(axis=1).min() < 2 * _MIN_WIDTH:
        raise InputError("the time constants are all equal, so they have no distribution to fit")
    mean = points.mean(axis=1)
    covariance = np.cov(points, ddof=0)
    count = points.shape[1]

    def log_likelihood(thetas: Floats) -> Floats:
        """Return the truncated log-likelihood for each row of variables of `TimeConstants`."""
        widths, rho = np.exp(thetas[:, [1, 3]]), np.tanh(thetas[:, 4])
        offset = (mean - thetas[:, [0, 2]]) / widths
        squares = (offset**2 + np.diag(covariance) / widths**2).sum(axis=1)
        product = offset.prod(axis=1) + covariance[0, 1] / widths.prod(axis=1)
        density = -(squares - 2 * rho * product) / (2 * (1 - rho**2))
        density -= np.log(widths.prod(axis=1) * np.sqrt(1 - rho**2))
        return np.asarray(count * (density - _log_share(thetas, ends)))

    widths = np.log(points.std(axis=1))
    start = np.array([mean[0], widths[0], mean[1], widths[1], 0])
    best = maximize(
        with_finite_differences(log_likelihood), start, variable_bounds(mean[0], mean[1], _MIN_WIDTH)
    )
    share = float(np.exp(_log_share(best.theta[None], ends)[0]))
    return TimeConstants.from_variables([best.profile(i) for i in range(5)]), share


def _log_share(thetas: Floats, ends: Floats | None) -> Floats:
    """Return the log of the share within the window for each row of `thetas`.

    The integral over the capture time uses Gauss-Legendre quadrature.
    """
    if ends is None:
        return np.zeros(len(thetas))
    capture, log_width, emission, log_emission_width, correlation = thetas.T[..., None]
    low, high = (ends[:, None, None] - capture) / np.exp(log_width)
    # Only eight standard deviations around the most probable point of the window matter.
    low, high = np.maximum(low, np.minimum(high, 0) - 8), np.minimum(high, np.maximum(low, 0) + 8)
    z = (high + low + (high - low) * _NODES) / 2
    limits = (ends[:, None, None] - emission) / np.exp(log_emission_width) - np.tanh(correlation) * z
    # Mirror the limits into the lower tail, where the normal CDF loses no digits.
    limits *= np.cosh(correlation) * np.where(limits.sum(axis=0) > 0, -1, 1)
    inside = np.abs(special.ndtr(limits[1]) - special.ndtr(limits[0]))
    share = ((high - low) / 2 * np.exp(-(z**2) / 2) * inside) @ _WEIGHTS / np.sqrt(2 * np.pi)
    return np.asarray(np.log(np.where(share > 0, share, np.nan)))
