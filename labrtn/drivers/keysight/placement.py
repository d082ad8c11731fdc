"""Gives each sample of a B1500A sampling run its time.

The instrument may skip or repeat samples, and its time stamps are rounded and come from its own timer. The
driver passes the parsed reply to `place_samples`, and gets `Readings` with times on the run's clock.
"""

from dataclasses import dataclass, replace

import numpy as np

from labrtn.core.acquisition import CLOCK_TOLERANCE, AcquisitionPlan
from labrtn.core.readings import Readings
from labrtn.drivers.keysight.flex import TIMER_TICK, Items, is_fast, is_last_point


@dataclass(frozen=True)
class Trigger:
    """What the computer knows about the start of a sampling run, in seconds on the run's clock."""

    timer_zeroed: tuple[float, float]  # the instrument's timer was reset between these times
    sent: float  # the run began no earlier

    def bounds(self, stamp: float) -> tuple[float, float]:
        """Return the earliest and the latest time that this time stamp can stand for."""
        earliest, latest = self.timer_zeroed
        uncertainty = TIMER_TICK + CLOCK_TOLERANCE * abs(stamp)
        return max(earliest + stamp - uncertainty, self.sent), latest + stamp + uncertainty


def place_samples(items: Items, sampling: AcquisitionPlan, count: int, trigger: Trigger) -> Readings:
    """Return a run's samples with their times from the first one. Skipped samples are marked as missing.

    Unverified: no real reply has been seen. Each sample is assumed to come as its index (if that was asked
    for), a time stamp and a current. If the time stamps are not plausible, all samples count as missing.
    """
    linear = not sampling.points_per_decade
    readings = Readings.missing(
        np.arange(count, dtype=np.float64) * sampling.interval if linear else np.full(count, np.nan)
    )
    currents = items.of_type("I")
    stamps = items.of_type("T").value[: len(currents.value)]
    index = items.of_type("X").value[: len(currents.value)]
    if len(stamps) == 0 or len(stamps) != len(currents.value):
        return readings
    if is_fast(sampling) and len(index) != len(stamps):
        return readings
    earliest, latest = trigger.bounds(stamps[0])
    if not earliest <= latest or not np.isfinite([*stamps[-1:], *index[:1]]).all():
        return readings
    elapsed = stamps - stamps[0]
    # The number of whole intervals from the first sample to each one.
    steps = index - index[0] if is_fast(sampling) else np.round(elapsed / sampling.interval)
    # The stamps are rounded to the timer's tick and to seven digits. Within that error, the grid is used.
    on_grid = np.abs(elapsed - steps * sampling.interval) <= 2 * TIMER_TICK + 1e-6 * stamps
    times = np.where(on_grid, steps * sampling.interval, elapsed)
    steps, kept = np.unique(steps, return_index=True)  # a log run may send one sample twice
    end = count if linear else sampling.intervals
    kept = kept[(steps >= 0) & (steps < end)][:count]
    # An evenly spaced run has a place for each interval. A log run's samples simply follow one another.
    places = steps[steps >= 0][: len(kept)].astype(np.intp) if linear else np.arange(len(kept))
    readings.axis[places] = times[kept]
    readings.current[places] = currents.value[kept]
    readings.status[places] = currents.status[kept]
    if is_fast(sampling):  # a fast run stops at its last index, so it is shorter if it began above 1
        length = max(count + 1 - int(index[0]), count // 2, 1)
    elif not linear and is_last_point(sampling, steps[-1] + 1):
        length = len(kept)  # it has reached its end, however many points the instrument chose to keep
    else:
        length = count
    start, error = (earliest + latest) / 2, (latest - earliest) / 2
    return Readings(readings.axis[:length], readings.current[:length], readings.status[:length], start, error)


def after_step(readings: Readings, items: Items, interval: float, hold: float, settling: float) -> Readings:
    """Drop the samples that came within `settling` seconds of a step, and set the delay of the rest.

    Sample k is due `hold` + (k - 1) x `interval` seconds after the step.
    """
    index = items.of_type("X").value
    if not (len(index) and np.isfinite(readings.start)):
        return readings
    delay = hold + (index[0] - 1) * interval
    first = int(np.argmax(delay + readings.axis >= settling * (1 - 1e-9)))
    skipped = float(readings.axis[first])
    return replace(
        readings,
        axis=readings.axis[first:] - skipped,
        current=readings.current[first:],
        status=readings.status[first:],
        start=readings.start + skipped,
        delay=delay + skipped,
        delay_error=TIMER_TICK,
    )
