"""Statistics of noise that steps and spikes must not disturb."""

import numpy as np

from labrtn.analysis.results import Floats

ENOUGH = 8192  # samples that settle a variance to 2%
CLIP = 3.5  # standard deviations


def excerpt(values: Floats, count: int = ENOUGH) -> Floats:
    """About `count` samples in rows taken from all along the trace."""
    if len(values) <= count:
        return values[None, :]
    rows = 16
    return values[: len(values) // rows * rows].reshape(rows, -1)[:, : count // rows]


def core_spread(deviations: Floats) -> float:
    """The standard deviation of the Gaussian core of zero-mean values, which may be coarsely quantised."""
    sizes = np.sort(np.abs(deviations[np.isfinite(deviations)]))
    zeros = int(np.searchsorted(sizes, 1e-9 * sizes[int(0.99 * len(sizes))], "right")) if len(sizes) else 0
    if zeros == len(sizes):
        return 0.0
    quantum = sizes[zeros] if zeros > 0.1 * len(sizes) else 0.0
    power, spread = np.cumsum(sizes**2), sizes[int(0.3 * len(sizes))] / 0.385
    for _ in range(4):
        inside = np.searchsorted(sizes, max(CLIP * spread, 1.5 * quantum), "right")
        spread = np.sqrt(power[inside - 1] / inside)
    return float(spread)


def lower_spread(deviations: Floats) -> float:
    """The standard deviation of a Gaussian whose smaller half has the same mean size as theirs."""
    sizes = np.sort(np.abs(deviations[np.isfinite(deviations)]))
    return float(sizes[: len(sizes) // 2].mean() / 0.325) if len(sizes) > 1 else 0.0


def white_noise(values: Floats) -> tuple[float, float]:
    """The noise from one sample to the next, and the converter's step if that is coarse beside it (or 0)."""
    rises = np.diff(excerpt(values)).ravel()
    moves = np.abs(rises[rises != 0])
    # Noise leaves a repeated value for a single sample; the steps of a noise-free trace last.
    if len(moves) < 0.5 * len(rises) and np.sum(rises[1:] * rises[:-1] < 0) <= 0.25 * len(moves):
        return 0.0, 0.0
    coarse = 0 < len(moves) < 0.6 * len(rises)
    return core_spread(rises) / np.sqrt(2), float(np.quantile(moves, 0.1)) if coarse else 0.0


def converter_step(values: Floats) -> float:
    """The spacing of the values, if they lie on a few evenly spaced ones; else 0."""
    part = excerpt(values, 2048)
    distinct = np.unique(part[np.isfinite(part)])
    return float(np.median(np.diff(distinct))) if 1 < len(distinct) < part.size / 4 else 0.0


def core_correlation(rows: Floats) -> tuple[float, int]:
    """The correlation of neighbours in each row, away from outliers and their tails, and the pairs used."""
    sizes = np.abs(rows)
    if not np.any(sizes > 0):
        return 0.0, 0
    quiet = sizes <= max(4 * core_spread(rows), 1.5 * sizes[sizes > 0].min())
    usable = quiet[:, 4:] & quiet[:, 3:-1] & quiet[:, 2:-2] & quiet[:, 1:-3] & quiet[:, :-4]
    before, after = rows[:, 3:-1][usable], rows[:, 4:][usable]
    power = before @ before + after @ after
    return (float(2 * (before @ after) / power) if power else 0.0), len(before)


def departure_from_gaussian(values: Floats) -> tuple[float, float]:
    """Skewness and excess kurtosis, in their standard errors. Outliers are clipped first."""
    centred = values - values.mean()
    limit = 4 * np.sqrt(centred @ centred / len(values))
    centred = np.clip(centred, -limit, limit)
    centred -= centred.mean()
    squares = centred**2
    variance = squares.mean()
    if variance == 0:
        return 0.0, 0.0
    skewness = squares @ centred / variance**1.5
    kurtosis = squares @ squares / variance**2 - 3 * len(values)
    return float(skewness / np.sqrt(6 * len(values))), float(kurtosis / np.sqrt(24 * len(values)))


def block_means(values: Floats, size: int) -> Floats:
    """Means of `size` samples at a time, the last block perhaps of fewer. NaN where half are missing."""
    if size == 1:
        return values
    starts, seen = np.arange(0, len(values), size), np.isfinite(values)
    counts = np.add.reduceat(seen, starts, dtype=np.int64)
    sums = np.add.reduceat(np.where(seen, values, 0.0), starts)
    return np.where(2 * counts >= size, sums / np.maximum(counts, 1), np.nan)


def linear_cost(values: Floats) -> float:
    """Minus the log-likelihood, without the 2 pi, as filtered noise of any spectrum and distribution."""
    centred, count = values - values.mean(), len(values)
    order = min(6, count // 8)
    lags = np.array([centred[lag:] @ centred[: count - lag] for lag in range(order + 1)]) / count
    if lags[0] == 0:
        return -np.inf
    matrix = lags[np.abs(np.subtract.outer(np.arange(order), np.arange(order)))]
    filter_ = np.append(1.0, -np.linalg.solve(matrix, lags[1:]))
    spread = np.sqrt(filter_ @ lags)
    # What a histogram of the innovations saves over a Gaussian, less a nat for each bin in use.
    width = 0.4
    counts = np.bincount(
        np.clip(np.convolve(centred, filter_)[:count] / (width * spread) + 30, 0, 60).astype(np.int64)
    )
    counts = counts[counts > 0]
    saved = count * (
        0.5 * np.log(2 * np.pi * np.exp(1) * (1 + width**2 / 12)) - np.log(width)
    ) + counts @ np.log(counts / count)
    return float(count * (np.log(spread) + 0.5) - max(saved - len(counts), 0.0))
