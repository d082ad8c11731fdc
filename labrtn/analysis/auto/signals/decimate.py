"""Decimates a trace that was sampled much faster than its meter can respond.

The finest detail of such a trace says little about the defects, and it depends most on the filter's exact
shape, which the model only approximates. Decimation comes before the search.
"""

from dataclasses import replace

import numpy as np

from labrtn.analysis.auto.model.parameters import Hum
from labrtn.analysis.auto.model.scaled_trace import ScaledTrace, finite, scale_trace, sigma_at_lag
from labrtn.analysis.auto.thresholds import MIN_DECIMATED, SAMPLES_PER_RISE
from labrtn.core.arrays import Floats

LAGS = np.array([1, 2, 3, 4, 6, 8, 11, 16, 23, 32, 45, 64, 91, 128, 181, 256])


def rise_time(values: Floats) -> int:
    """Estimate the meter's rise time in samples, as the lag beyond which the largest changes hardly grow."""
    values, largest = finite(values[: 1 << 16]), list[float]()
    for k, lag in enumerate(LAGS[len(values) / 32 > LAGS]):
        changes = np.abs(values[lag:] - values[:-lag])
        tops = np.sort(changes[: len(changes) // 16 * 16].reshape(16, -1).max(axis=1))
        largest.append(tops[4:-2].mean())  # not the very largest, which may be spikes
        if k >= 2 and largest[k] < 1.25 * largest[k - 2]:
            break
    return int(LAGS[max(len(largest) - 3, 0)])


def decimate(record: ScaledTrace, hum: Hum) -> tuple[ScaledTrace, Hum]:
    """Return the trace averaged down to a few samples for each rise time, with its hum subtracted.

    The trace and the hum come back unchanged if the meter is fast or the sampling is uneven.
    """
    values = record.values - hum.wave if len(hum.wave) else record.values
    uneven = record.times is not None or len(record.apertures)
    if uneven or sigma_at_lag(values, 8) <= 1.8 * sigma_at_lag(values, 1):
        return record, hum
    fine, room = rise_time(values) / SAMPLES_PER_RISE, len(record) / MIN_DECIMATED
    block = 1 << int(np.log2(max(min(fine, room), min(2 * fine, room / 5), 1)))  # a long record spares more
    means = values[: len(values) // block * block].reshape(-1, block)[:, block // 2 :].mean(axis=1)
    if block == 1 or np.isfinite(means).mean() < 0.5:
        return record, hum
    coarse = scale_trace(means, block * record.dt)
    offset, unit = record.offset + record.unit * coarse.offset, record.unit * coarse.unit
    removed = Hum(frequencies=hum.frequencies, rms=hum.rms / coarse.unit)
    return replace(coarse, offset=offset, unit=unit, block=block), removed
