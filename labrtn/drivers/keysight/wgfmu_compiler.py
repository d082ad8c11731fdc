"""Compiles a burst of samples, with any stress before it, into a waveform for the B1530A. No I/O.

The plan calls this to refuse what does not fit, and the driver calls it again before it plays. The terms are
the vendor's:

- A *vector* is a straight ramp to a new voltage. Its length is a whole number of *ticks* of 10 ns.
- A *pattern* is a list of vectors. A waveform plays patterns in turn, each for a number of *loops*.
- A *measure event* is a row of evenly spaced samples within a pattern.

Unverified: all the limits here are second-hand. The limit on vectors is assumed to cover all of a channel's
patterns together.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from labrtn.config.models import ConfigError
from labrtn.core.acquisition import Burst, Limit, Role, TimedStress
from labrtn.core.units import show
from labrtn.core.waveform import Event, Pattern, Waveform

TICK = 10e-9  # seconds
MAX_VECTORS = 2048
MAX_ENTRIES = 512  # patterns in one waveform
MAX_POINTS = 4_000_000  # samples

_GAP = 50e-9  # seconds that the unit inserts between two patterns
_MAX_VECTOR_TICKS, _MAX_LOOPS = 2**40 - 1, 2**40
_MAX_INTERVAL = 2**27  # ticks, within one event
_MIN_PULSE = 30  # ticks, in the Fast IV mode
_GRID_TOLERANCE = 0.005  # rounding to ticks may change a frequency or a duty by this much


def ticks(seconds: float) -> int:
    """Round a time in seconds to the nearest number of ticks."""
    return round(seconds / TICK)


@dataclass
class _Builder:
    """Collects vectors into patterns. Each pattern starts at the levels at which the last one ended."""

    present: dict[Role, float]  # each role's volts at the end of the last vector
    edge: int  # the ticks that a change of level takes
    patterns: list[Pattern] = field(default_factory=list)
    _ticks: list[int] = field(default_factory=list)
    _corners: list[dict[Role, float]] = field(default_factory=list)

    @property
    def elapsed(self) -> int:
        """The ticks so far in the pattern that is open."""
        return sum(self._ticks)

    def ramp(self, levels: Mapping[Role, float], length: int | None = None) -> None:
        """Add a vector to these levels, of `length` ticks or else of one edge. Other roles keep theirs."""
        self._corners.append(self.present)
        self._ticks.append(length or self.edge)
        self.present = self.present | dict(levels)

    def hold(self, length: int) -> None:
        """Keep the present levels for so many ticks."""
        if length > MAX_VECTORS * _MAX_VECTOR_TICKS:
            raise ConfigError(("times",), f"this needs more than {MAX_VECTORS:,} vectors; use shorter times")
        for start in range(0, length, _MAX_VECTOR_TICKS):
            self.ramp({}, min(length - start, _MAX_VECTOR_TICKS))

    def pulse(self, levels: Mapping[Role, float], length: int) -> None:
        """Go to these levels for `length` ticks, counted from the middle of this edge to that of the next."""
        self.ramp(levels)
        self.hold(length - self.edge)

    def close(self, loops: int = 1, events: tuple[Event, ...] = ()) -> None:
        """End the open pattern. With no loops, it is left out."""
        levels = {
            role: tuple(corner[role] for corner in (*self._corners, self.present)) for role in self.present
        }
        if loops:
            self.patterns.append(Pattern(tuple(self._ticks), levels, loops, events))
        self._ticks, self._corners = [], []


def compile_levels(held: Mapping[Role, float], volts: Mapping[Role, float], edge: float) -> Waveform:
    """Return the waveform that goes from the levels that are held to new ones, one role after another."""
    builder = _Builder(dict(held), ticks(edge))
    for role, level in volts.items():
        builder.ramp({role: level})
    builder.close()
    return Waveform(tuple(builder.patterns), TICK, _GAP)


def compile_burst(burst: Burst, held: Mapping[Role, float], edge: float, first_sample: float) -> Waveform:
    """Return the waveform of a burst: any stress, any step of bias, the samples, and any return to 0 V.

    A waveform with a stress always ends at 0 V.

    Args:
        burst: What to play and sample.
        held: The volts of every role as the waveform starts.
        edge: The seconds that a change of level takes.
        first_sample: The seconds from the middle of the step's edge to the first sample.

    Raises:
        ConfigError: If the stress does not fit the time grid or the shortest pulse. It names the key.
    """
    builder, plan = _Builder(dict(held), ticks(edge)), burst.plan
    stress_ticks = _add_stress(builder, burst.stress) if burst.stress else 0
    # These ticks count from the start of the last pattern, which holds the step and the samples.
    step_middle = builder.elapsed + builder.edge / 2
    builder.ramp(dict(burst.step))
    first = max(math.ceil(step_middle + first_sample / TICK - 1e-6), builder.elapsed)
    starts = first + np.round(plan.times(burst.count) / TICK).astype(np.int64)
    averages = np.round(plan.apertures(burst.count) / TICK).astype(np.int64)
    builder.hold(int(starts[-1] + averages[-1]) + 1 - builder.elapsed)
    if burst.stress or burst.ends_at_zero:
        builder.ramp(dict.fromkeys(held, 0.0))
    aperture_changes = np.flatnonzero(np.diff(averages)) + 1
    groups = np.split(np.array([starts, averages]), aperture_changes, axis=1)
    builder.close(events=tuple(event for at, average in groups for event in _events(at, int(average[0]))))
    last_pattern_start = Waveform(tuple(builder.patterns), TICK, _GAP).starts[-2]  # the last is the end
    stress_time = stress_ticks * TICK
    if len(builder.patterns) > 2:  # the gap after an AC stress's loops falls within the stress
        stress_time += _GAP
    step_time = float(last_pattern_start + step_middle * TICK) if burst.step else None
    return Waveform(tuple(builder.patterns), TICK, _GAP, stress_time, step_time)


def check(waveform: Waveform, limits: Mapping[Role, Limit]) -> None:
    """Raise ConfigError, saying what to change, unless a waveform fits the unit and the limits."""
    patterns = waveform.patterns
    for role, limit in limits.items():
        highest = np.abs([volts for pattern in patterns for volts in pattern.levels[role]]).max()
        if not highest <= limit.volts:  # written so that NaN is refused too
            raise ConfigError((), f"{highest:g} V on {role} is refused: the limit is {limit.volts:g} V")
    if sum(len(pattern.ticks) for pattern in patterns) > MAX_VECTORS or len(patterns) > MAX_ENTRIES:
        raise ConfigError(("times",), f"this needs more than {MAX_VECTORS:,} vectors; use shorter times")
    if max(pattern.loops for pattern in patterns) > _MAX_LOOPS:
        raise ConfigError(
            ("times",), "this is more than 2^40 periods; lower the frequency, or use more cycles"
        )
    if sum(event.points * pattern.loops for pattern in patterns for event in pattern.events) > MAX_POINTS:
        raise ConfigError(("recovery",), f"the B1530A holds {MAX_POINTS:,} samples; give `points_per_decade`")


def _add_stress(builder: _Builder, stress: TimedStress) -> int:
    """Add a DC or AC stress, up to the edge that ends it. Return its length in ticks.

    An AC stress is three patterns: a ramp to the low level, one period that is looped, and the part of a last
    period up to the stress's phase. That last pattern is left open.
    """
    high = dict(stress.high)
    shortest = max(_MIN_PULSE, builder.edge)
    if stress.frequency is None:
        length = max(ticks(stress.seconds), shortest)
        builder.pulse(high, length)
        return length
    low = dict(stress.low)
    period = max(ticks(1 / stress.frequency), 1)
    on = round(stress.duty * period)  # the ticks of each period at the high level
    stop = round(stress.phase * period)  # the ticks of the last period
    if abs(period * TICK * stress.frequency - 1) > _GRID_TOLERANCE:
        nearest = show(1 / (period * TICK), "Hz")
        raise ConfigError(
            ("frequency",), f"periods come in steps of 10 ns; the nearest frequency is {nearest}"
        )
    if min(on, period - on) < shortest:
        raise ConfigError(
            ("duty",),
            f"each part of a period must last {show(shortest * TICK, 's')}; "
            "lower the frequency, or bring the duty nearer to 0.5",
        )
    if abs(on / period - stress.duty) > _GRID_TOLERANCE:
        raise ConfigError(("duty",), f"pulses come in steps of 10 ns; the nearest duty is {on / period:.4g}")
    last_pulse = stop if stop <= on else stop - on
    if last_pulse < builder.edge:
        raise ConfigError(("phase",), "this would stop within an edge; choose a later phase")
    loops = max(round((stress.seconds / TICK - stop) / period), 0)
    builder.ramp(low)
    builder.close()
    builder.pulse(high, on)
    builder.pulse(low, period - on)
    builder.close(loops)
    builder.pulse(high, min(stop, on))
    if stop > on:
        builder.pulse(low, stop - on)
    return loops * period + stop


def _events(starts: np.ndarray, average: int) -> Iterator[Event]:
    """Group samples of one aperture into evenly spaced events. `starts` and `average` are in ticks."""
    gaps, position = np.diff(starts), 0
    changes = np.append(np.flatnonzero(np.diff(gaps)) + 1, len(gaps))  # where a run of equal gaps ends
    while position < len(starts):
        points, interval = 1, max(average, 1)
        if position < len(gaps) and gaps[position] <= _MAX_INTERVAL:
            end = int(changes[np.searchsorted(changes, position, "right")])
            points, interval = end - position + 1, int(gaps[position])
        yield Event(int(starts[position]), points, interval, average)
        position += points
