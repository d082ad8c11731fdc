"""A waveform as pure data: ramps of several roles in step, repeated in loops, with events that sample."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from labrtn.core.acquisition import Role
from labrtn.core.arrays import Floats


class Event(NamedTuple):
    """Evenly spaced samples. Times are in ticks, from the start of their pattern."""

    start: int
    points: int
    interval: int
    average: int


@dataclass(frozen=True)
class Pattern:
    """Straight ramps between corners. All roles share the corners' times, so they cannot drift apart."""

    ticks: tuple[int, ...]  # of each ramp
    levels: Mapping[Role, tuple[float, ...]]  # volts at each corner: one more than there are ramps
    loops: int = 1
    events: tuple[Event, ...] = ()


@dataclass(frozen=True)
class Waveform:
    """Patterns that are played one after another. Times are in seconds."""

    patterns: tuple[Pattern, ...]
    tick: float
    gap: float  # between two patterns, at the level that they share
    stress_time: float = 0.0  # from the middle of its first edge to the middle of its last
    step_time: float | None = None  # from the start to the middle of the edge that the samples follow

    @property
    def starts(self) -> Floats:
        """When each pattern starts, and last when the waveform ends."""
        lengths = [sum(pattern.ticks) * pattern.loops * self.tick + self.gap for pattern in self.patterns]
        starts = np.append(0.0, np.cumsum(lengths))
        starts[-1] -= self.gap
        return starts

    @property
    def end(self) -> dict[Role, float]:
        """The levels that stay on afterwards."""
        return {role: levels[-1] for role, levels in self.patterns[-1].levels.items()}

    @property
    def sample_times(self) -> Floats:
        """When each sample's integration starts."""
        events = [
            (at, event) for at, p in zip(self.starts, self.patterns, strict=False) for event in p.events
        ]
        parts = [at + self.tick * (e.start + e.interval * np.arange(e.points)) for at, e in events]
        return np.concatenate([np.empty(0), *parts])

    def corners(self, role: Role, start: float, stop: float) -> tuple[Floats, Floats]:
        """Return the times and the volts of the corners of every loop that overlaps this span."""
        times, volts = [], []
        for at, pattern in zip(self.starts, self.patterns, strict=False):
            offsets = self.tick * np.append(0, np.cumsum(pattern.ticks, dtype=float))
            first, last = (int((edge - at) // offsets[-1]) for edge in (start, stop))
            for loop in range(max(first, 0), min(last + 1, pattern.loops)):
                times.append(at + loop * offsets[-1] + offsets)
                volts.append(np.array(pattern.levels[role]))
        return np.concatenate(times), np.concatenate(volts)
