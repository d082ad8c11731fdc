"""Scales a trace to the form that the model is fitted to, and estimates its noise robustly.

In the default analysis, `record` always names a ScaledTrace. Its values are in units of the white noise, and
its times are in units of the median sampling interval.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from labrtn.analysis.auto.thresholds import EVEN_IN_TIME, MAX_SETTLING, MIN_SIGMA_IN_COUNTS
from labrtn.core.arrays import Floats, Ints

Labels = NDArray[np.uint8]

NONE = np.zeros(0)
CLASSES_PER_E_FOLD = 4  # intervals within 28% of one another share their transition probabilities


@dataclass(frozen=True, eq=False)
class ScaledTrace:
    """A trace whose values are (input - offset) / unit. The unit is negative if the trace was mirrored."""

    values: Floats  # NaN where missing
    offset: float
    unit: float
    min_sigma: float  # set by the converter's step, or by rounding
    dt: float  # s, the median interval
    times: Floats | None  # s; None if the samples are even
    interval_class: Labels  # of the interval before each sample
    intervals: Floats  # the mean length of each class, in units of dt
    start: float | None = None  # s from the end of stress to the first sample; None at constant bias
    block: int = 1  # samples of the input for each of these
    apertures: Floats = field(default_factory=NONE.copy)  # of each sample, over the median; empty if equal
    noise_scales: Floats = field(default_factory=NONE.copy)  # of each sample's noise; empty likewise

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def seen(self) -> int:
        """The number of samples that are not missing."""
        return len(finite(self.values))

    @property
    def recovering(self) -> bool:
        """Whether the trace was taken after stress."""
        return self.start is not None

    @property
    def settling_time(self) -> float:
        """The longest time, in samples, for which the baseline may move in log time."""
        return np.inf if self.recovering else MAX_SETTLING * len(self)

    @cached_property
    def elapsed(self) -> Floats:
        """The time since the first sample, in units of dt."""
        return np.arange(float(len(self))) if self.times is None else (self.times - self.times[:1]) / self.dt

    @cached_property
    def log_time_share(self) -> Floats:
        """The share of the record's log time that passes just before each sample."""
        first = self.elapsed[1]
        origin = 10 * first if self.start is None else np.clip(self.start / self.dt, first, 100 * first)
        log_time = np.log1p(self.elapsed / origin)
        return np.asarray(np.diff(log_time, prepend=0.0) / log_time[-1])

    def head(self, count: int) -> "ScaledTrace":
        """Return the first `count` samples."""
        times = None if self.times is None else self.times[:count]
        cut = {name: getattr(self, name)[:count] for name in ("interval_class", "apertures", "noise_scales")}
        return replace(self, values=self.values[:count], times=times, **cut)

    @cached_property
    def class_apertures(self) -> Floats:
        """The mean of `apertures` in each class of intervals."""
        classes, size = self.interval_class[1 : len(self.apertures)], len(self.intervals)
        counts = np.bincount(classes, minlength=size)
        return np.where(counts, np.bincount(classes, self.apertures[1:], size) / np.maximum(counts, 1), 1.0)

    def with_apertures(self, apertures: Floats) -> "ScaledTrace":
        """Return the record with a noise variance of a / aperture + b, fitted to its differences."""
        apertures, diffs = apertures / np.median(apertures), np.diff(self.values)
        shapes = (np.sqrt((1 / apertures + floor) / (1 + floor)) for floor in (0, *3.0 ** np.arange(-9, 10)))

        def misfit(scales: Floats) -> float:  # by Student's t with 3 degrees of freedom: steps are outliers
            sigmas = scales[1:] * max(robust_sigma(diffs / scales[1:]), self.min_sigma)
            return float(np.nansum(np.log(sigmas) + 2 * np.log1p((diffs / sigmas) ** 2 / 3)))

        return replace(self, apertures=apertures, noise_scales=min(shapes, key=misfit))

    def jump_prior(self, samples: Ints) -> Floats:
        """Return the prior probability that a one-off step falls just before each of these samples."""
        if not self.recovering:
            return np.full(len(samples), 1 / len(self))
        return EVEN_IN_TIME / len(self) + (1 - EVEN_IN_TIME) * self.log_time_share[samples]


def scale_trace(values: Floats, dt: float, times: Floats | None = None, sign: float = 1.0) -> ScaledTrace:
    """Scale `values` to their white noise, and group the sampling intervals into classes by length.

    A `sign` of -1 mirrors the trace. The noise has a floor of half a step of the analog-to-digital converter.
    """
    seen = finite(values)
    ranked = np.sort(seen[:: 1 + len(seen) // 1000])
    offset, spread = median(ranked), ranked[-1 - len(ranked) // 20] - ranked[len(ranked) // 20]
    diffs = np.abs(np.diff(subsample(seen))).ravel()
    moving = diffs > 1e-9 * diffs.max()
    moved = np.sort(diffs[moving])
    dithers = np.count_nonzero(moving[1:] & moving[:-1]) > 0.15 * len(moved)  # unlike noise-free steps
    converter_step = moved[len(moved) // 50] if dithers and len(moved) < 0.9 * len(diffs) else 0.0
    floor = max(MIN_SIGMA_IN_COUNTS * converter_step, 1e-6 * (spread or np.ptp(seen)))
    unit = max(robust_sigma(diffs) / np.sqrt(2), floor)
    classes, intervals = np.zeros(len(values), np.uint8), np.ones(1)
    if times is not None and np.ptp(gaps := np.diff(times) / dt) > 0.01:
        band = np.round(CLASSES_PER_E_FOLD * np.log(gaps)).clip(-120, 120).astype(np.int64) + 120
        classes[1:] = (np.cumsum(np.bincount(band) > 0) - 1)[band]
        intervals = np.bincount(classes[1:], gaps) / np.bincount(classes[1:])
    else:
        times = None
    scaled = values - offset
    scaled *= sign / unit
    return ScaledTrace(scaled, offset, sign * unit, floor / unit, dt, times, classes, intervals)


def finite(values: Floats) -> Floats:
    """Return the values without the missing ones."""
    return values[np.isfinite(values)] if math.isnan(values.dot(values)) else values


def median(values: Floats) -> float:
    """Return the median of a few finite values, several times as fast as NumPy does."""
    ranked = np.sort(values, axis=None)
    return float(ranked[len(ranked) // 2] + ranked[(len(ranked) - 1) // 2]) / 2


def variance(values: Floats) -> float:
    """Return the variance of the finite values, several times as fast as NumPy does."""
    seen = finite(values)
    return max(float(seen.dot(seen) - seen.sum() ** 2 / len(seen)) / len(seen), 0.0)


def subsample(values: Floats, count: int = 8192) -> Floats:
    """Return about `count` samples, as 32 rows of consecutive samples from all over the trace."""
    if len(values) < 2 * count:
        return values[None, :]
    return values[: len(values) // 32 * 32].reshape(32, -1)[:, : count // 32]


def robust_sigma(deviations: Floats) -> float:
    """Estimate the standard deviation of zero-mean Gaussian values, by clipping outliers at three sigmas."""
    sizes = np.abs(deviations).ravel()
    sizes.sort()
    if not (count := sizes.searchsorted(np.inf)):
        return 0.0
    core = sizes[: sizes.searchsorted(3 * sizes[count // 2] / 0.6745, "right")]
    return math.sqrt(core.dot(core) / len(core)) / 0.987


def sigma_at_lag(values: Floats, lag: int) -> float:
    """Estimate the standard deviation of the changes over `lag` samples, leaving out steps and spikes."""
    rows = subsample(values, 4096)
    return robust_sigma(rows[:, lag:] - rows[:, :-lag])
