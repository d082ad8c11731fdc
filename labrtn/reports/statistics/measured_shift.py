"""Reduces the samples of a stress or recovery trace to the few numbers that the statistics need.

The mean shifts, the lifetime and the report's recovery curves use the samples themselves, and not the fitted
steps. A reduced trace is small, so `Pool.measured_shift` can keep it and read each trace only once.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from labrtn.core.arrays import Floats, Ints
from labrtn.pipeline.trace.jobs import Job
from labrtn.pipeline.trace.signals import PreparedSignal
from labrtn.store.apertures import changing_apertures

_BINS_PER_DECADE = 10


@dataclass(frozen=True, eq=False)
class MeasuredShift:
    """The threshold shift of one trace, averaged in bins of logarithmic time.

    Shifts are in volts. Times are in seconds, and for a recovery they count from the end of stress.

    Attributes:
        job: The trace's entry in the journal, and the Id-Vg sweep that converted its currents.
        is_shift: Whether the values are shifts from the threshold of the fresh device.
        first: The first valid sample, or NaN if there is none.
        last: The last valid sample, or NaN.
        times: The geometric mean of the times in each bin that holds a valid sample.
        shifts: The mean of the samples in each of those bins.
        counts: The number of samples in each of those bins.
        end_time: The time of the last sample.
        early_samples: How many samples are in no bin, because their time is zero or negative.
    """

    job: Job
    is_shift: bool
    first: float
    last: float
    times: Floats
    shifts: Floats
    counts: Ints
    end_time: float
    early_samples: int

    @classmethod
    def of(cls, job: Job, times: Floats, signal: PreparedSignal) -> Self:
        """Reduce a trace, as `ShiftReader.read` returns it."""
        # A sample stands for the middle of its aperture.
        if (apertures := changing_apertures(job.trace, len(times))) is None:
            apertures = np.nan_to_num(job.trace.get("aperture") or 0.0)
        times = times + np.nan_to_num(job.trace.get("delay") or 0.0) + apertures / 2
        valid = np.isfinite(signal.values)
        first, last = signal.values[valid][[0, -1]] if valid.any() else (np.nan, np.nan)
        kept = valid & (times > 0)
        logs, values = np.log10(times[kept]), signal.values[kept]
        bin_numbers = np.floor(_BINS_PER_DECADE * (logs - logs.min(initial=np.inf)))
        _, bins, counts = np.unique(bin_numbers, return_inverse=True, return_counts=True)
        return cls(
            job=job,
            is_shift=signal.is_shift,
            first=first,
            last=last,
            times=10 ** (np.bincount(bins, logs) / counts),
            shifts=np.bincount(bins, values) / counts,
            counts=counts,
            end_time=np.fmax.reduce(times, initial=np.nan),
            early_samples=int((times <= 0).sum()),
        )
