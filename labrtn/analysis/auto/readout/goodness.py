"""Tests a fit against the data: its histogram, its spectrum, its dwell times and its stationarity.

Each test returns the size of the misfit, or a neutral value (0, or 1 for a ratio) if the misfit is not
statistically significant. `diagnostics` decides whether the size matters.
"""

import math

import numpy as np
from scipy.special import chdtri, ndtri

from labrtn.analysis.auto.inference.fit import Fit
from labrtn.analysis.auto.inference.innovations import REACH, STEPS, tables
from labrtn.analysis.auto.model.scaled_trace import subsample, variance
from labrtn.analysis.auto.thresholds import SIGNIFICANCE
from labrtn.core.arrays import Floats

Z, CHI_SQUARE_3 = -ndtri(SIGNIFICANCE / 2), chdtri(3, SIGNIFICANCE)  # the critical values


def histogram_misfit(fit: Fit) -> float:
    """Return the Kolmogorov distance between the innovations and their fitted distribution."""
    errors = np.sort(subsample(fit.whitened.errors, 2048)[subsample(fit.whitened.weights, 2048) > 0])
    if len(errors) < 30 or fit.model.noise.sigma < 3 * fit.record.min_sigma:  # a converter's steps show
        return 0.0
    beyond = tables(fit.model.noise.dof)[1][(np.abs(errors).clip(0, REACH) * STEPS).astype(np.int64)]
    distance = np.abs(np.where(errors < 0, beyond, 1 - beyond) - np.arange(len(errors)) / len(errors)).max()
    return float(distance) if distance > np.sqrt(-np.log(SIGNIFICANCE / 2) / (2 * len(errors))) else 0.0


def spectral_misfit(fit: Fit) -> tuple[float, float]:
    """Return the largest excess of the innovations' power in any octave, as a ratio, and its frequency."""
    errors = fit.whitened.errors[: 1 << min(int(np.log2(len(fit.record))), 13)].clip(-4, 4)
    power = np.abs(np.fft.rfft(errors)[1:]) ** 2
    starts = 2 ** np.arange(1, np.log2(len(power)), dtype=np.int64)
    counts = np.diff(starts, append=len(power))
    ratios = np.add.reduceat(power, starts) / counts / (power.mean() + 1e-300)
    ratios[ratios < chdtri(2 * counts, SIGNIFICANCE / len(starts)) / (2 * counts)] = 1.0
    return float(ratios.max()), float(0.75 * starts[ratios.argmax()] / len(power) / fit.record.dt)


def dwell_spread(dwells: Floats) -> float:
    """Return the dwells' standard deviation over that of a geometric distribution with their mean.

    It is infinite if one dwell, even the last, takes too large a share of the time (Fisher's g test).
    """
    count, total = len(dwells), float(dwells.sum())
    mean, share = total / count, float(dwells.max()) / total
    if count > 2 and share > 0.05 and count * (1 - share) ** (count - 1) < SIGNIFICANCE / 10:
        return np.inf
    spread = math.sqrt(variance(dwells[1:-1]) / mean / (mean - 1)) + 1e-9 if count >= 15 and mean > 4 else 1.0
    return spread if abs(math.log(spread)) > 1.2 * Z / math.sqrt(count) else 1.0


def rate_change(dwells: Floats) -> float:
    """Return the largest ratio between the mean dwells in the quarters of their sequence."""
    if (count := len(dwells) // 4) < 5:
        return 1.0
    sums = dwells[: 4 * count].reshape(4, -1).sum(axis=1).tolist()
    significant = -2 * count * sum(math.log(4 * each / sum(sums)) for each in sums) > CHI_SQUARE_3
    return float(max(sums) / min(sums)) if significant else 1.0


def amplitude_change(fit: Fit, k: int) -> float:
    """Return the largest relative change of a trap's step when a quarter of the record is cut off."""
    chain, (starts, _, states) = fit.model.chains[k], fit.runs[k]
    skip = 1 + 2 * (len(starts) // 400)
    at, sizes = starts[1::skip], np.diff(chain.levels[states])[::skip]
    if (cut := len(at) // 4) < 4:
        return 0.0
    lags = np.arange(1, max(min(chain.dwells.min() / 2, 16), 2), dtype=np.int64)
    rest = fit.whitened.stationary
    after, before = rest.take(at[:, None] + lags, mode="clip"), rest.take(at[:, None] - 1 - lags, mode="clip")
    shares = (after - before).sum(axis=1) / (len(lags) * sizes)
    shares -= shares.sum() / len(shares)
    change = max(abs(shares[:cut].sum()), abs(shares[-cut:].sum())) / (len(shares) - cut)
    return float(change) if change > Z * math.sqrt(variance(shares) / (3 * len(shares))) else 0.0
