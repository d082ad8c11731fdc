"""What is asked of an SMU when it records a current over time."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Role = str  # the name of a wire from an SMU, such as "gate" or "stress_drain"

CLOCK_TOLERANCE = 1e-4  # of an instrument's clock against the computer's. Unverified: usual for a crystal.


@dataclass(frozen=True)
class AcquisitionPlan:
    """A record as one meter will really take it: evenly spaced, or evenly in log time. Times in seconds."""

    interval: float
    duration: float
    points_per_decade: int | None
    aperture: float  # the integration time of the first sample, and of all unless `max_aperture` is given
    max_samples: int  # in one burst; a longer record is a chain of bursts
    bytes_per_sample: int  # to read out after a burst; 0 if each sample is read as it is taken
    role: Role = ""  # whose current is recorded
    max_aperture: float | None = None  # lets the aperture of a log-spaced record grow up to this

    @property
    def intervals(self) -> int:
        return round(self.duration / self.interval)

    @cached_property
    def bursts(self) -> tuple[tuple[int, float], ...]:
        """The samples and seconds of each burst in the chain."""
        if self.points_per_decade:
            indices = log_indices(self.points_per_decade, 1 + 9 * self.points_per_decade)
            return ((int(np.count_nonzero(indices <= self.intervals)), self.intervals * self.interval),)
        whole, rest = divmod(self.intervals, self.max_samples)
        counts = [self.max_samples] * whole + [rest] * (rest > 0)
        return tuple((count, count * self.interval) for count in counts)

    @property
    def samples(self) -> int:
        return sum(count for count, _ in self.bursts)

    def times(self, count: int) -> NDArray[np.float64]:
        """Return when each of a burst's samples is due, from the first."""
        steps = log_indices(self.points_per_decade, count) - 1 if self.points_per_decade else np.arange(count)
        return steps.astype(np.float64) * self.interval

    def apertures(self, count: int) -> NDArray[np.float64]:
        """Return the integration time of each of a burst's samples, in seconds.

        With `max_aperture`, it doubles whenever the time between samples has doubled. It changes no more
        often than that, because frequent changes can overrun the buffer of a B1530A (unverified).
        """
        if not (self.points_per_decade and self.max_aperture):
            return np.full(count, self.aperture)
        gaps = np.diff(log_indices(self.points_per_decade, count), prepend=0)
        shortest_ahead = np.minimum.accumulate(gaps[::-1])[::-1]  # rounding makes the gaps alternate
        return np.minimum(self.aperture * np.exp2(np.floor(np.log2(shortest_ahead))), self.max_aperture)


class Limit(NamedTuple):
    """The most that one role may be given, as magnitudes."""

    volts: float
    amperes: float


class Change(NamedTuple):
    role: Role
    volts: float


@dataclass(frozen=True)
class TimedStress:
    """A stress that the meter times itself: steady, or a square wave between `high` and `low`."""

    high: tuple[Change, ...]
    seconds: float
    low: tuple[Change, ...] = ()
    frequency: float | None = None  # hertz
    duty: float = 1.0  # the share of each period at `high`, with which it begins
    phase: float = 1.0  # the share of the last period after which the stress ends


@dataclass(frozen=True)
class Burst:
    """One run of samples, to be armed."""

    plan: AcquisitionPlan
    count: int
    current: float  # amperes that the fixed range must hold
    step: tuple[Change, ...] = ()  # changes of bias that the meter makes, in this order, as it starts
    # Only for a meter that plays waveforms:
    stress: TimedStress | None = None  # comes before the step
    ends_at_zero: bool = False  # other meters ignore this, and keep their bias


def log_indices(points_per_decade: int, count: int) -> NDArray[np.int64]:
    """Return the indices, from 1, nearest to even log spacing. Where two coincide, the next is taken."""
    order = np.arange(count)
    nearest = np.round(10 ** (order / points_per_decade)).astype(np.int64)
    return np.maximum.accumulate(nearest - order) + order
