"""Estimates how the shift varies between devices, so that a percentile can be given at any mean shift.

A device's shift is modelled as a sum of steps, whose number is negative binomial. The step sizes are normal
after a Box-Cox transform, which covers shapes from lognormal through gamma-like to nearly equal steps. Some
steps may belong to a second, larger mode.

Total shifts do not fix these six parameters. So the result is a sample of 40 distributions, or laws, from
their posterior. `forecast.py` calculates its percentile under each law, and takes their scatter as the error.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit, log1p, ndtr, softmax

from labrtn.core.arrays import Floats
from labrtn.stats.bti.lifetime.ensemble import Ensemble

MIN_PERCENTILE_REPLICATES = 8
_PARAMETERS = 6
_DRAWS, _MAX_ROUNDS = 250, 8  # of importance sampling
_KEPT = 40  # laws
# Typical devices say little about the far tail unless the family is right. So the likelihood is raised to
# this power, which widens the posterior.
_LIKELIHOOD_POWER = 0.5
_LIKELIHOOD_BINS, _QUANTILE_BINS = 1024, 4096
_MAX_BATCHES = 24  # only this many of the largest batches are fitted
_NODES = np.linspace(-3.5, 5, 70)  # the values of the normal variable behind a step
_NODE_WEIGHTS = softmax(-(_NODES**2) / 2)
_MIN_PROBABILITY = 1e-8  # of a bin


class _Readout(NamedTuple):
    """The shifts of similar devices at one readout point, with their fitted mean and their relative area."""

    shifts: Floats
    mean: float
    size: float
    noise: float  # the variance of the measurement, estimated from the negative readings


@dataclass(frozen=True, eq=False)
class ShiftDistributions:
    """Equally likely laws for the shift of a device. Each array has a row for each law.

    Attributes:
        steps: The possible step sizes, for the most common size of device.
        weights: The probability of each of those sizes.
        dispersion: One column with the squared relative scatter of the mean count between devices.
    """

    steps: Floats
    weights: Floats
    dispersion: Floats

    @classmethod
    def fit(cls, ensemble: Ensemble) -> Self:
        """Fit each device's first reading after its longest stress, by adaptive importance sampling."""
        readings, groups = ensemble.readings, []
        for batch in sorted(readings.batches, key=lambda batch: -len(batch.shifts))[:_MAX_BATCHES]:
            at = batch.points
            last = np.lexsort([readings.points.recovery[at], -readings.points.stress[at]])[0]
            negative = batch.shifts[batch.shifts < 0]
            noise = negative @ negative / max(len(negative), 1)
            groups.append(
                _Readout(batch.shifts[:, last], float(ensemble.level[at[last]]), batch.size, float(noise))
            )
        variance = np.concatenate([(each.shifts / each.mean - 1) ** 2 for each in groups]).mean() + 1e-8
        typical = float(np.median([each.mean * each.size for each in groups]))
        rng = np.random.default_rng(0)
        centre, covariance = np.zeros(_PARAMETERS), np.eye(_PARAMETERS)
        for _ in range(_MAX_ROUNDS):
            normals = rng.standard_normal((_DRAWS, _PARAMETERS))
            draws = centre + normals @ np.linalg.cholesky(covariance).T
            laws = cls._from_draws(draws, variance, typical)
            logs = _LIKELIHOOD_POWER * np.sum([laws._log_likelihood(group) for group in groups], axis=0)
            logs += (normals**2 - draws**2).sum(axis=1) / 2
            if _effective_sample_size(softmax(logs)) > _KEPT:
                break
            # Tempered weights keep the next round wider than the posterior.
            tempered = (softmax(0.7**step * logs) for step in itertools.count(1))
            gentle = next(weights for weights in tempered if _effective_sample_size(weights) > _KEPT)
            centre, covariance = gentle @ draws, np.cov(draws.T, aweights=gentle, ddof=0) + 0.1 * covariance
        kept = np.searchsorted(np.cumsum(softmax(logs)), (np.arange(_KEPT) + 0.5) / _KEPT)
        return cls._from_draws(draws[kept], variance, typical)

    @classmethod
    def _from_draws(cls, draws: Floats, variance: float, typical: float) -> Self:
        """Convert standard normal draws from the prior into laws.

        The prior is centred on the measured relative `variance`, which holds at the mean shift `typical`. The
        six variables set the total variance, the share of it that comes from the steps, the width and the
        Box-Cox power of the steps, and the odds and the size of the second mode.
        """
        total, stepped, width, bend, odds, ratio = draws.T[..., None]
        total = variance * np.exp(0.6 * total)
        stepped = expit(1 + 2 * stepped)
        width = 0.95 * np.exp(0.4 * width)
        power = np.maximum(ndtr(bend) - 0.5, 1e-6)  # half of the laws are lognormal
        body = np.maximum(1 + power * width * _NODES, 0) ** (1 / power)
        large = expit(-4.5 + 2 * odds)
        steps = np.hstack([body, body * (1 + 3 * np.exp(0.8 * ratio))])
        weights = np.hstack([(1 - large) * _NODE_WEIGHTS, large * _NODE_WEIGHTS])
        scale = total * stepped * typical * _mean(steps, weights) / _mean(steps**2, weights)
        return cls(scale * steps, weights, total * (1 - stepped))

    def quantiles(self, mean: float, share: float) -> Floats:
        """Return each law's quantile at the probability `share`, when the mean shift is `mean`."""
        scale = _mean(self.steps**2, self.weights) / _mean(self.steps, self.weights) + self.dispersion * mean
        reach = 8 * np.sqrt(scale * mean)
        high = mean + reach + 10 * max(-np.log10(1 - share), 1) * scale
        low = np.maximum(mean - reach, -high / 100)
        width, mass = self._masses(mean, 1.0, 0.0, low, high, _QUANTILE_BINS)
        positions = [
            np.interp(share, below, np.arange(_QUANTILE_BINS) + 0.5) for below in mass.cumsum(axis=1)
        ]
        return np.asarray(np.maximum(low[:, 0] + width[:, 0] * positions, 1e-6 * mean))

    def _log_likelihood(self, group: _Readout) -> Floats:
        """Return each law's log-likelihood for the shifts of one group."""
        shifts, mean, area, noise = group
        margin = 1.5 * np.ptp(np.r_[shifts, mean]) + 6 * np.sqrt(noise) + 1e-3 * mean
        low = max(shifts.min() - margin, min(shifts.min(), 0) - margin / 20)
        ends = np.full_like(self.dispersion, low), np.full_like(self.dispersion, shifts.max() + margin)
        width, mass = self._masses(mean, area, noise, *ends, _LIKELIHOOD_BINS)
        bins = np.round((shifts - low) / width[0]).astype(int)
        return np.asarray(np.log(np.maximum(mass[:, bins], _MIN_PROBABILITY)).sum(axis=1))

    def _masses(
        self, mean: float, area: float, noise: float, low: Floats, high: Floats, bins: int
    ) -> tuple[Floats, Floats]:
        """Return the width of `bins` equal bins from `low` to `high`, and the probability of each, by FFT.

        Each step is divided between the two nearest bins. A step below three bin widths enters through its
        first two moments instead. A step of over half the range moves its device out of the range.
        """
        width = (high - low) / bins
        steps = self.steps / area / width
        small = self.weights * (steps < 3)
        binned = self.weights * ((steps >= 3) & (steps < bins // 2))
        above, below = np.modf(np.minimum(steps, bins // 2))
        index = (below.astype(int) + bins * np.arange(len(steps))[:, None]).ravel()
        lattice = np.bincount(index, (binned * (1 - above)).ravel(), bins * len(steps))
        lattice += np.bincount(index + 1, (binned * above).ravel(), bins * len(steps))
        omega = 2 * np.pi * np.fft.rfftfreq(bins)
        one_step = np.fft.rfft(lattice.reshape(-1, bins)) + small.sum(axis=1, keepdims=True) - 1
        one_step -= 1j * omega * _mean(steps, small) + omega**2 / 2 * _mean(steps**2, small)
        count = mean / width / _mean(steps, self.weights)
        total = -log1p(-self.dispersion * count * one_step) / self.dispersion
        # Smooths the peak of the devices with no defect, which would make the FFT ring.
        blur = noise / width**2 + 1.5**2
        return width, np.maximum(
            np.fft.irfft(np.exp(total + 1j * omega * low / width - blur * omega**2 / 2)), 0
        )


def _effective_sample_size(weights: Floats) -> float:
    """Return Kish's effective sample size, for weights that sum to 1."""
    return float(1 / (weights @ weights))


def _mean(values: Floats, weights: Floats) -> Floats:
    return np.asarray((values * weights).sum(axis=1, keepdims=True))
