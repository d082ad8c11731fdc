"""Estimates two layers of defects from the time series of ring oscillators.

`ranges.py` takes the range of each ring's frequency as the sum of all its amplitudes. That is too low,
because dozens of traps are never all occupied and all empty within one record, and slow traps never switch.
This module corrects for that, and the report on a run of rings calls it.

Each layer has N defects per transistor, with the mean step eta. The layer with large steps is fitted to the
traps that the analysis found well above the background. The layer with small steps is fitted to the variance
of that background: its mean gives N eta^2, and its scatter between rings gives N. Both layers are assumed to
have the same distribution of time constants, which is fitted to the large traps.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from labrtn.core.arrays import Floats
from labrtn.core.intervals import Z95
from labrtn.errors import InputError
from labrtn.stats import inputs
from labrtn.stats.distributions.time_constants import TimeConstantFit, TimeConstants, fit_time_constants
from labrtn.stats.likelihood import maximize, with_finite_differences
from labrtn.stats.results import Caution, Estimate, Result, Tally, around, drop_rows, table_of
from labrtn.stats.rings.ranges import RingDesign

_BACKGROUND_QUANTILE = 0.2  # the quantile of the rings' variances that stands for the background
_LIMIT_IN_RMS = 5.0  # traps above this many times the background's rms are taken to be found
# Time constants are fitted from this many samples up to this share of the record.
_MIN_TAU_GATES, _MAX_TAU_SHARE = 3.0, 0.2
_VARIANCE_QUANTILES = np.array([0.02, 0.05, 0.1, 0.17, 0.25, 0.35, 0.5])
_MIN_DWELL_GATES = 1.0  # the shortest mean dwell of a trap that is found, in samples
_MODEL_RINGS, _MODEL_TRAPS = 6000, 20_000
_COUNTS = np.geomspace(0.25, 32, 29)  # small-layer defects per transistor that are tried
_MIN_RINGS = 100
_MIN_LIMIT_IN_STEPS = 6  # the limit must be this many mean steps of the small layer, or the layers overlap


@dataclass(frozen=True, repr=False, kw_only=True)
class RingSeriesFit(Result):
    """The two layers of defects in one transistor, in order of rising eta.

    Attributes:
        n: The mean number of defects in each layer.
        eta: Their mean threshold step, in volts.
        limit: The relative frequency step, dF/F, above which traps were used.
        traps: The number of those traps.
        share_found: The estimated share of the large traps that a record shows.
        time_constants: The distribution of the time constants of the large traps.
    """

    n: tuple[Estimate, Estimate]
    eta: tuple[Estimate, Estimate]
    limit: float
    traps: int
    share_found: float
    time_constants: TimeConstantFit
    warnings: tuple[str, ...]
    tallies: tuple[Tally, ...] = ()

    def title(self) -> str:
        return (
            f"Defects per transistor, from {self.traps} traps above dF/F = {self.limit:.2g}, taken as "
            f"{self.share_found:.0%} of those there, and from the background (eta in V)"
        )

    def table(self) -> pd.DataFrame:
        return table_of({"layer": i + 1, "n": self.n[i], "eta": self.eta[i]} for i in range(2))


def fit_ring_series(
    traps: pd.DataFrame,
    variances: ArrayLike,
    *,
    ring: RingDesign,
    gate: float,
    duration: float,
    seed: int = 0,
) -> RingSeriesFit:
    """Fit two layers of defects to the traps and the background variance of many rings.

    Args:
        traps: Every trap found in any ring, with its `amplitude` as dF/F, and its `tau_capture` and
            `tau_emission` in seconds.
        variances: For each of 100 rings or more, the covariance of dF/F between neighbouring samples. Unlike
            the variance, this contains no white noise.
        ring: The design of the rings.
        gate: The counter's gate time, which is the length of one sample, in seconds.
        duration: The length of each record, in seconds.
        seed: The seed of the simulated rings that the background is compared with.

    Raises:
        InputError: If there are too few rings or large traps, or the rings show no background.
    """
    inputs.require_columns(traps, "traps", ["amplitude", "tau_capture", "tau_emission"])
    ring_variances = inputs.finite(variances, "variances", min_count=_MIN_RINGS)
    background = float(np.quantile(ring_variances, _BACKGROUND_QUANTILE))
    if not background > 0:
        raise InputError("the quiet rings show no fluctuation, so there is no second layer to correct for")
    limit = _LIMIT_IN_RMS * np.sqrt(background)
    window = _MIN_TAU_GATES * gate, _MAX_TAU_SHARE * duration
    large, tally = drop_rows(traps, "traps", in_the_background=~(traps["amplitude"] > limit))
    timed = large[
        large[["tau_capture", "tau_emission"]].apply(lambda taus: taus.between(*window)).all(axis=1)
    ]
    taus = fit_time_constants(timed["tau_capture"], timed["tau_emission"], window=window)
    model = _RingModel(np.random.default_rng(seed), ring, taus.corrected, gate, duration)
    share = model.share_found()
    n, eta = _large_layer(large["amplitude"].to_numpy(), limit, len(ring_variances), ring, share)
    small_n, small_eta, warnings = _small_layer(
        ring_variances, model, model.variances(n.value) * eta.value**2
    )
    if small_eta.value * max(ring.k_n, ring.k_p) > limit / _MIN_LIMIT_IN_STEPS:
        message = "the layers overlap, so some small traps are counted as large ones"
        warnings.append(Caution("layers_overlap", message))
    return RingSeriesFit(
        n=(small_n, n),
        eta=(small_eta, eta),
        limit=limit,
        traps=len(large),
        share_found=share,
        time_constants=taus,
        warnings=(*taus.warnings, *warnings),
        tallies=(tally,),
    )


def _large_layer(
    amplitudes: Floats, limit: float, rings: int, ring: RingDesign, share: float
) -> tuple[Estimate, Estimate]:
    """Return N and eta of the large steps. `share` is the share of such traps that a record shows.

    Above the limit, the amplitudes are a Poisson process, with one exponential for nMOS and one for pMOS.
    """

    def log_likelihood(thetas: Floats) -> Floats:
        count = rings * ring.stages * np.exp(thetas[:, 0])
        means = np.exp(thetas[:, 1:]) * [ring.k_n, ring.k_p]
        density = (np.exp(-amplitudes[:, None, None] / means) / means).sum(axis=2)
        return np.asarray(np.log(count * density).sum(axis=0) - count * np.exp(-limit / means).sum(axis=1))

    start = np.log(
        [len(amplitudes) / rings / ring.stages, (amplitudes.mean() - limit) / max(ring.k_n, ring.k_p)]
    )
    best = maximize(with_finite_differences(log_likelihood), start, start[:, None] + [-8, 8])
    # The share of missed traps is an extrapolation, so half of that correction is added to the error.
    half_width = np.hypot(Z95 * np.sqrt(best.covariance[0, 0]), np.log(share) / 2)
    return around(best.theta[0] - np.log(share), half_width).exp(), best.profile(1).exp()


@dataclass(frozen=True)
class _RingModel:
    """Simulates the traps of rings that have the fitted time constants, as a record would show them."""

    rng: np.random.Generator
    ring: RingDesign
    taus: TimeConstants
    gate: float
    duration: float

    def variances(self, n: float) -> Floats:
        """Return the variances of many simulated rings, with `n` defects per transistor and an eta of 1."""
        owner = np.repeat(np.arange(_MODEL_RINGS), self.rng.poisson(2 * self.ring.stages * n, _MODEL_RINGS))
        steps = self.rng.exponential(self.rng.choice([self.ring.k_n, self.ring.k_p], len(owner)))
        return np.bincount(owner, steps**2 * self._weights(len(owner)), _MODEL_RINGS).astype(np.float64)

    def share_found(self) -> float:
        """Return the share of the traps that switch within a record, and whose dwells outlast one sample."""
        capture, emission = taus = self._time_constants()
        still = (taus * np.exp(-self.duration / taus)).sum(axis=0) / (capture + emission)
        return float(np.mean((1 - still) * (taus.min(axis=0) > _MIN_DWELL_GATES * self.gate)))

    def _time_constants(self) -> Floats:
        """Draw many traps. The first row has their capture times, and the second their emission times."""
        taus = self.taus
        first, second = self.rng.normal(size=(2, _MODEL_TRAPS))
        rho = taus.correlation.value
        scores = np.array([first, rho * first + np.sqrt(1 - rho**2) * second])
        medians = np.array([[taus.capture_median.value], [taus.emission_median.value]])
        return np.asarray(
            medians * 10 ** (scores * [[taus.capture_decades.value], [taus.emission_decades.value]])
        )

    def _weights(self, count: int) -> Floats:
        """Draw the variance that each of `count` traps with a step of 1 adds to a record.

        It is p (1 - p) for the occupancy p, minus the part that is too fast for one sample or too slow for
        the record.
        """
        capture, emission = self._time_constants()
        gates, records = np.maximum(np.outer([self.gate, self.duration], 1 / capture + 1 / emission), 1e-6)
        seen = (np.expm1(-gates) / gates) ** 2 - 2 * (records + np.expm1(-records)) / records**2
        weights = np.maximum(seen, 0) * capture * emission / (capture + emission) ** 2
        return np.asarray(self.rng.choice(weights, count))


def _small_layer(observed: Floats, model: _RingModel, large: Floats) -> tuple[Estimate, Estimate, list[str]]:
    """Return N and eta of the small steps, and a warning if the data cannot separate the two.

    The observed variances are sorted into classes among the quieter rings, where the small layer dominates. A
    multinomial likelihood compares them with simulated rings, on a grid of N and eta. `large` has the
    variance that the large layer adds to each simulated ring.
    """
    edges = np.quantile(observed, _VARIANCE_QUANTILES)
    counts = np.diff(np.r_[0, _VARIANCE_QUANTILES, 1]) * len(observed)
    powers = edges[2] * np.geomspace(0.15, 4, 80)  # the small layer's mean variance
    etas, likelihood = np.empty((2, len(_COUNTS), len(powers)))
    small = np.zeros(_MODEL_RINGS)
    for row, more in enumerate(np.diff(np.r_[0, _COUNTS])):
        small += model.variances(more)  # each count adds defects to the last, so the surface is smooth
        etas[row] = np.sqrt(powers / small.mean())
        below = (np.outer(etas[row] ** 2, small) + large)[:, None] < edges[:, None]
        shares = np.diff(below.mean(axis=2), prepend=0, append=1)
        likelihood[row] = np.log(shares + 0.5 / _MODEL_RINGS) @ counts
    near = likelihood >= likelihood.max() - Z95**2 / 2 * (1 + len(observed) / _MODEL_RINGS)
    best = np.argmax(likelihood)
    tried = np.broadcast_to(_COUNTS[:, None], near.shape)
    half_step = float(np.sqrt(_COUNTS[1] / _COUNTS[0]))  # each point stands for half a step either way
    n, eta = (
        Estimate(float(grid.flat[best]), float(grid[near].min() / half), float(grid[near].max() * half))
        for grid, half in ((tried, half_step), (etas, np.sqrt(half_step)))
    )
    warnings: list[str] = []
    open_below, open_above = near[0].any(), near[-1].any()  # whether the interval of N reaches the grid's end
    if open_below:
        n, eta = n._replace(low=0.0), eta._replace(high=np.inf)
    if open_above:
        n, eta = n._replace(high=np.inf), eta._replace(low=0.0)
    if open_below or open_above:
        message = "for the small steps, the data give only the product N eta^2, and not N and eta separately"
        warnings.append(Caution("small_layer_open", message))
    return n, eta, warnings
