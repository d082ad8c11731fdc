"""A voltage waveform for the B1530A (WGFMU), as plain data.

A waveform is a series of patterns. A pattern is a set of straight ramps on several roles (such as gate and
drain), which may be repeated, and in which the current may be sampled. The driver's compiler makes a
waveform, the driver plays it, and `labrtn plan --plot` draws it. A tick is the instrument's time step.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from labrtn.core.acquisition import Role
from labrtn.core.arrays import Floats


class Event(NamedTuple):
    """A series of evenly spaced samples within a pattern."""

    start: int  # ticks from the start of the pattern
    points: int  # the number of samples
    interval: int  # ticks from one sample to the next
    average: int  # ticks over which each sample is averaged


@dataclass(frozen=True)
class Pattern:
    """Straight ramps between corners. All roles share the times of the corners, so they stay in step."""

    ticks: tuple[int, ...]  # the length of each ramp
    levels: Mapping[Role, tuple[float, ...]]  # volts at each corner: one more than there are ramps
    loops: int = 1  # how many times the pattern is played
    events: tuple[Event, ...] = ()


@dataclass(frozen=True)
class Waveform:
    """Patterns that are played one after another. Times are in seconds."""

    patterns: tuple[Pattern, ...]
    tick: float  # the length of one tick
    gap: float  # the pause between two patterns, during which the voltages stay as they are
    stress_time: float = 0.0  # from the middle of the stress's first edge to the middle of its last
    step_time: float | None = None  # from the start to the middle of the edge that the samples follow

    @property
    def starts(self) -> Floats:
        """Return the time at which each pattern starts, followed by the time at which the waveform ends."""
        lengths = [sum(pattern.ticks) * pattern.loops * self.tick + self.gap for pattern in self.patterns]
        starts = np.append(0.0, np.cumsum(lengths))
        starts[-1] -= self.gap
        return starts

    @property
    def end(self) -> dict[Role, float]:
        """Return the voltage that each role keeps after the waveform has ended."""
        return {role: levels[-1] for role, levels in self.patterns[-1].levels.items()}

    @property
    def sample_times(self) -> Floats:
        """Return the time at which each sample's integration starts."""
        events = [
            (at, event)
            for at, pattern in zip(self.starts, self.patterns, strict=False)
            for event in pattern.events
        ]
        parts = [
            at + self.tick * (series.start + series.interval * np.arange(series.points))
            for at, series in events
        ]
        return np.concatenate([np.empty(0), *parts])

    def corners(self, role: Role, start: float, stop: float) -> tuple[Floats, Floats]:
        """Return the times and voltages of a role's corners, for the loops that overlap `start` to `stop`."""
        times, volts = [], []
        for at, pattern in zip(self.starts, self.patterns, strict=False):
            offsets = self.tick * np.append(0, np.cumsum(pattern.ticks, dtype=float))
            period = offsets[-1]
            first, last = (int((edge - at) // period) for edge in (start, stop))
            for loop in range(max(first, 0), min(last + 1, pattern.loops)):
                times.append(at + loop * period + offsets)
                volts.append(np.array(pattern.levels[role]))
        return np.concatenate(times), np.concatenate(volts)
