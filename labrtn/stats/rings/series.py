"""Both layers' N and eta from the time series of ring oscillators, rather than from their ranges.

A range is not the sum of all amplitudes: dozens of traps are never all full and all empty in one record, and
slow ones never switch. So the large layer is fitted to the traps that stand clear of the background, and the
small layer to that background's variance, whose mean gives N eta^2 and whose spread between rings gives N.
Both are assumed to share one distribution of time constants, fitted within the record's window.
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
from labrtn.stats.likelihood import by_differences, maximize
from labrtn.stats.results import Caution, Estimate, Result, Tally, around, drop_rows, table_of
from labrtn.stats.rings.ranges import RingDesign

_QUIET = 0.2  # the quantile of the rings' variances that stands for the background
_CLEAR = 5.0  # times the background's rms, above which traps are taken to be found
_FASTEST, _SLOWEST = 3.0, 0.2  # the window: in gates, and as a share of the record
_VARIANCE_QUANTILES = np.array([0.02, 0.05, 0.1, 0.17, 0.25, 0.35, 0.5])
_BRIEFEST = 1.0  # gates: the shortest mean dwell of a trap that is found
_MODEL_RINGS, _MODEL_TRAPS = 6000, 20_000
_COUNTS = np.geomspace(0.25, 32, 29)  # small-layer defects per transistor that are tried
_FEWEST_RINGS = 100


@dataclass(frozen=True, repr=False, kw_only=True)
class RingSeriesFit(Result):
    """`n` and `eta` (in volts) are those of one transistor, for each layer by rising eta."""

    n: tuple[Estimate, Estimate]
    eta: tuple[Estimate, Estimate]
    limit: float  # the dF/F above which traps were used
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
    """`traps` has the amplitude (as dF/F) and time constants of every trap found in any ring.

    `variances` has each ring's covariance of dF/F between neighbouring gates, which white noise spares.
    """
    inputs.require_columns(traps, "traps", ["amplitude", "tau_capture", "tau_emission"])
    spread = inputs.finite(variances, "variances", least=_FEWEST_RINGS)
    if not (background := float(np.quantile(spread, _QUIET))) > 0:
        raise InputError("the quiet rings show no fluctuation, so there is no second layer to correct for")
    limit, window = _CLEAR * np.sqrt(background), (_FASTEST * gate, _SLOWEST * duration)
    large, tally = drop_rows(traps, "traps", in_the_background=~(traps["amplitude"] > limit))
    timed = large[
        large[["tau_capture", "tau_emission"]].apply(lambda taus: taus.between(*window)).all(axis=1)
    ]
    taus = fit_time_constants(timed["tau_capture"], timed["tau_emission"], window=window)
    model = _RingModel(np.random.default_rng(seed), ring, taus.corrected, gate, duration)
    share = model.share_found()
    n, eta = _large_layer(large["amplitude"].to_numpy(), limit, len(spread), ring, share)
    small_n, small_eta, warnings = _small_layer(spread, model, model.variances(n.value) * eta.value**2)
    if small_eta.value * max(ring.k_n, ring.k_p) > limit / 6:
        message = "the layers overlap, so some small traps count as large ones"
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
    """Above the limit, amplitudes are a Poisson process with one exponential for nMOS and one for pMOS."""

    def log_likelihood(thetas: Floats) -> Floats:
        count, means = (
            rings * ring.stages * np.exp(thetas[:, 0]),
            np.exp(thetas[:, 1:]) * [ring.k_n, ring.k_p],
        )
        density = (np.exp(-amplitudes[:, None, None] / means) / means).sum(axis=2)
        return np.asarray(np.log(count * density).sum(axis=0) - count * np.exp(-limit / means).sum(axis=1))

    start = np.log(
        [len(amplitudes) / rings / ring.stages, (amplitudes.mean() - limit) / max(ring.k_n, ring.k_p)]
    )
    best = maximize(by_differences(log_likelihood), start, start[:, None] + [-8, 8])
    # The share that was missed is an extrapolation, so half of that correction joins the interval.
    doubt = np.hypot(Z95 * np.sqrt(best.covariance[0, 0]), np.log(share) / 2)
    return around(best.theta[0] - np.log(share), doubt).exp(), best.profile(1).exp()


@dataclass(frozen=True)
class _RingModel:
    rng: np.random.Generator
    ring: RingDesign
    taus: TimeConstants
    gate: float
    duration: float

    def variances(self, n: float) -> Floats:
        """Of many model rings with one layer whose eta is 1."""
        owner = np.repeat(np.arange(_MODEL_RINGS), self.rng.poisson(2 * self.ring.stages * n, _MODEL_RINGS))
        steps = self.rng.exponential(self.rng.choice([self.ring.k_n, self.ring.k_p], len(owner)))
        return np.bincount(owner, steps**2 * self._weights(len(owner)), _MODEL_RINGS).astype(np.float64)

    def share_found(self) -> float:
        """Of the large traps: those that switch within a record, and stay longer than a spike."""
        capture, emission = taus = self._time_constants()
        still = (taus * np.exp(-self.duration / taus)).sum(axis=0) / (capture + emission)
        return float(np.mean((1 - still) * (taus.min(axis=0) > _BRIEFEST * self.gate)))

    def _time_constants(self) -> Floats:
        taus, (first, second) = self.taus, self.rng.normal(size=(2, _MODEL_TRAPS))
        rho = taus.correlation.value
        scores = np.array([first, rho * first + np.sqrt(1 - rho**2) * second])
        medians = np.array([[taus.capture_median.value], [taus.emission_median.value]])
        return np.asarray(
            medians * 10 ** (scores * [[taus.capture_decades.value], [taus.emission_decades.value]])
        )

    def _weights(self, count: int) -> Floats:
        """p (1 - p), less what a gate averages away and what a record is too short to show."""
        capture, emission = self._time_constants()
        gates, records = np.maximum(np.outer([self.gate, self.duration], 1 / capture + 1 / emission), 1e-6)
        seen = (np.expm1(-gates) / gates) ** 2 - 2 * (records + np.expm1(-records)) / records**2
        weights = np.maximum(seen, 0) * capture * emission / (capture + emission) ** 2
        return np.asarray(self.rng.choice(weights, count))


def _small_layer(observed: Floats, model: _RingModel, large: Floats) -> tuple[Estimate, Estimate, list[str]]:
    """A multinomial likelihood on a grid, with bins among the quieter rings, where the small layer shows."""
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
    best, tried = np.argmax(likelihood), np.broadcast_to(_COUNTS[:, None], near.shape)
    cell = float(np.sqrt(_COUNTS[1] / _COUNTS[0]))  # each point stands for half a step either way
    n, eta = (
        Estimate(float(grid.flat[best]), float(grid[near].min() / half), float(grid[near].max() * half))
        for grid, half in ((tried, cell), (etas, np.sqrt(cell)))
    )
    warnings: list[str] = []
    if near[0].any() or near[-1].any():
        n = Estimate(n.value, 0.0 if near[0].any() else n.low, np.inf if near[-1].any() else n.high)
        eta = Estimate(eta.value, 0.0 if near[-1].any() else eta.low, np.inf if near[0].any() else eta.high)
        message = "the background does not fix the small layer's N and eta apart, only N eta^2"
        warnings.append(Caution("small_layer_open", message))
    return n, eta, warnings
