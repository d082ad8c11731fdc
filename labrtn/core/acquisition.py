"""Plain data that say how an SMU must sample a current over time.

The planner gets an `AcquisitionPlan` from the meter's section of the bench file. During the run, a stage
gives the meter's driver one `Burst` after another. A burst is as much of a trace as fits into the meter's
buffer.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Role = str  # the name of one SMU's job, such as "gate" or "stress_drain"

# The relative error of an instrument's clock against the computer's. Unverified: it is typical of a crystal.
CLOCK_TOLERANCE = 1e-4
MAX_DECADES = 9  # of time, in a log-spaced trace


@dataclass(frozen=True)
class AcquisitionPlan:
    """How one meter samples a trace: evenly spaced, or evenly spaced in log time.

    Attributes:
        interval: The seconds between samples. With log spacing, it is the shortest such time.
        duration: The length of the trace, in seconds.
        points_per_decade: The density of log-spaced samples, or None for even spacing.
        aperture: The integration time of the first sample, in seconds. Without `max_aperture`, all have it.
        max_samples: The largest number of samples in one burst. A longer trace is a series of bursts.
        bytes_per_sample: The size of the data to read after a burst. It is 0 if each sample is read at once.
        role: The role whose current is measured.
        max_aperture: The seconds up to which the aperture of a log-spaced trace may grow.

    Example:
        >>> plan = AcquisitionPlan(0.5, 60, None, aperture=0.02, max_samples=100, bytes_per_sample=8)
        >>> plan.samples, plan.bursts
        (120, ((100, 50.0), (20, 10.0)))
        >>> plan.times(3), plan.apertures(3)
        (array([0. , 0.5, 1. ]), array([0.02, 0.02, 0.02]))
    """

    interval: float
    duration: float
    points_per_decade: int | None
    aperture: float
    max_samples: int
    bytes_per_sample: int
    role: Role = ""
    max_aperture: float | None = None

    @property
    def intervals(self) -> int:
        """Return the duration as a whole number of intervals."""
        return round(self.duration / self.interval)

    @cached_property
    def bursts(self) -> tuple[tuple[int, float], ...]:
        """Return the number of samples and the length in seconds of each burst."""
        if self.points_per_decade:
            indices = log_indices(self.points_per_decade, 1 + MAX_DECADES * self.points_per_decade)
            return ((int(np.count_nonzero(indices <= self.intervals)), self.intervals * self.interval),)
        whole, rest = divmod(self.intervals, self.max_samples)
        counts = [self.max_samples] * whole
        if rest > 0:
            counts.append(rest)
        return tuple((count, count * self.interval) for count in counts)

    @property
    def samples(self) -> int:
        """Return the number of samples in the whole trace."""
        return sum(count for count, _ in self.bursts)

    def times(self, count: int) -> NDArray[np.float64]:
        """Return when each sample of a burst is due.

        Args:
            count: The number of samples in the burst.

        Returns:
            The seconds from the first sample.
        """
        steps = log_indices(self.points_per_decade, count) - 1 if self.points_per_decade else np.arange(count)
        return steps.astype(np.float64) * self.interval

    def apertures(self, count: int) -> NDArray[np.float64]:
        """Return the integration time of each sample of a burst.

        With `max_aperture`, it doubles whenever the time between samples has doubled. It changes no more
        often than that, because frequent changes can overrun the buffer of a B1530A (unverified).

        Args:
            count: The number of samples in the burst.

        Returns:
            The integration times, in seconds.
        """
        if not (self.points_per_decade and self.max_aperture):
            return np.full(count, self.aperture)
        gaps = np.diff(log_indices(self.points_per_decade, count), prepend=0)
        shortest_ahead = np.minimum.accumulate(gaps[::-1])[::-1]  # rounding makes the gaps alternate
        return np.minimum(self.aperture * np.exp2(np.floor(np.log2(shortest_ahead))), self.max_aperture)


class Limit(NamedTuple):
    """The largest magnitudes of voltage and current that one role may apply.

    Example:
        >>> Limit(volts=3.0, amperes=0.01).amperes  # the SMU's compliance
        0.01
    """

    volts: float
    amperes: float


class Change(NamedTuple):
    """A new voltage for one role."""

    role: Role
    volts: float


@dataclass(frozen=True)
class TimedStress:
    """A stress that the meter times itself: constant at `high`, or a square wave between `high` and `low`."""

    high: tuple[Change, ...]
    seconds: float
    low: tuple[Change, ...] = ()
    frequency: float | None = None  # hertz
    duty: float = 1.0  # the fraction of each period at `high`; a period begins at `high`
    phase: float = 1.0  # the fraction of the last period after which the stress ends


@dataclass(frozen=True)
class Burst:
    """One uninterrupted series of samples, as a driver's `arm` gets it.

    Attributes:
        plan: The sampling of the trace to which the burst belongs.
        count: The number of samples.
        current: The largest current that the fixed measuring range must hold, in amperes.
        step: The changes of bias that the meter makes, in this order, as the burst starts.
        stress: A stress to apply before `step`. Only a meter that plays waveforms is given one.
        ends_at_zero: Whether a meter that plays waveforms goes to 0 V afterwards. Other meters keep their
            bias.

    Example:
        >>> plan = AcquisitionPlan(0.01, 1, None, aperture=0.002, max_samples=1000, bytes_per_sample=8)
        >>> Burst(plan, plan.samples, current=2e-6, step=(Change("gate", -0.6),)).count
        100
    """

    plan: AcquisitionPlan
    count: int
    current: float
    step: tuple[Change, ...] = ()
    stress: TimedStress | None = None
    ends_at_zero: bool = False


def log_indices(points_per_decade: int, count: int) -> NDArray[np.int64]:
    """Return `count` rising integers from 1 that are as close as possible to even log spacing.

    Where rounding would give the same integer twice, the next one is taken.
    """
    order = np.arange(count)
    nearest = np.round(10 ** (order / points_per_decade)).astype(np.int64)
    return np.maximum.accumulate(nearest - order) + order
