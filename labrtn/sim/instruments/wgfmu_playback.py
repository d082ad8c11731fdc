"""Plays a B1530A's sequences into the virtual devices as time passes, and takes their samples.

A *pattern* is a row of voltage ramps, and a *sequence* plays patterns in turn, each for a number of loops. A
ramp acts on the devices as a step at its middle. Many loops act at once, by the closed form for a defect
under periodic bias. A reading includes the settling and the noise of its current range.

The 1/f noise is drawn over the samples' numbers. In a log-spaced record, that is right between neighbouring
samples, but too small between samples that are decades apart.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from labrtn.core.arrays import Floats
from labrtn.sim.hardware import Wgfmu
from labrtn.sim.instruments.model import RefusedError
from labrtn.sim.physics.devices import Source
from labrtn.sim.physics.noise import pink_noise
from labrtn.sim.physics.station import VirtualStation

GRID = 10e-9  # seconds in one tick

_UNSUPPORTED = -4  # an error code of the library
_SETTLED_WITHIN = 0.003  # of a step in the current
_MAX_UNROLLED_LOOPS = 4  # up to this many loops are played one by one, without the closed form
# For each range's code: its full scale in amperes, its seconds to settle within 0.3%, its rms noise in
# amperes, and the aperture in seconds for which that noise holds.
_RANGES = {
    6001: (1e-6, 37e-6, 425e-12, 1.64e-6),
    6002: (1e-5, 5.8e-6, 2.5e-9, 1e-6),
    6003: (1e-4, 820e-9, 47e-9, 130e-9),
    6004: (1e-3, 200e-9, 280e-9, 40e-9),
    6005: (1e-2, 125e-9, 1.9e-6, 20e-9),
}


class MeasureEvent(NamedTuple):
    """A row of `points` evenly spaced samples within a pattern, each `average` long. Times are in ticks."""

    start: int
    points: int
    interval: int
    average: int


@dataclass
class ChannelPattern:
    """One pattern of one channel. Its times are in ticks of 10 ns."""

    ticks: list[int]  # of its corners, from 0
    volts: list[float]
    events: list[MeasureEvent] = field(default_factory=list)

    def add(self, seconds: Sequence[float], volts: Sequence[float]) -> None:
        for length, level in zip(seconds, volts, strict=True):
            self.ticks.append(self.ticks[-1] + round(length / GRID))
            self.volts.append(level)


class SequenceEntry(NamedTuple):
    """A pattern in a sequence, and the number of times that it is played."""

    pattern: ChannelPattern
    loops: int


class _Span(NamedTuple):
    """A part of the waveform: constant `levels`, or else `loops` repeats of a `period`."""

    start: float  # from the start of the run
    levels: dict[str, float]
    period: list[tuple[dict[str, float], float]] | None = None
    loops: int = 0


class Playback:
    """One waveform that is playing, or has played, from the time `start`.

    `tracks` has each role's sequence and the code of its current range. The roles' entries must have equal
    lengths, since real channels would otherwise drift apart.
    """

    def __init__(
        self,
        tracks: Mapping[str, tuple[list[SequenceEntry], int]],
        chip: VirtualStation,
        start: float,
        unit: Wgfmu,
        rng: np.random.Generator,
    ) -> None:
        self._chip, self._unit, self._rng, self.start = chip, unit, rng, start
        self._ranges = {role: code for role, (_, code) in tracks.items()}
        self._connected = set(tracks)
        sequences = {role: sequence for role, (sequence, _) in tracks.items()}
        timings = {
            tuple((pattern.ticks[-1], loops) for pattern, loops in sequence)
            for sequence in sequences.values()
        }
        if len(timings) > 1:
            raise RefusedError(_UNSUPPORTED)  # real channels would drift apart
        self._samples = {role: [np.empty((2, 0))] for role in tracks}  # each sample's start and aperture
        self._length = 0.0
        self._spans = list(self._lay_out(sequences))
        self._due = {role: np.concatenate(blocks, axis=1) for role, blocks in self._samples.items()}
        self._flicker = {role: pink_noise(rng, due.shape[1]) for role, due in self._due.items()}
        self._taken: dict[str, list[Floats]] = {role: [np.empty((2, 0))] for role in tracks}
        self._before = dict.fromkeys(tracks, 0.0)  # each role's current before the latest change
        self._changed_at = -math.inf  # the time of that change, from `start`
        self._next = 0  # the index of the next span to play
        self.aborted = False

    @property
    def end(self) -> float:
        return self.start + self._length

    def data(self, role: str | None) -> Floats:
        """Return two rows: the middle of each sample so far, in seconds from `start`, and its amperes."""
        if role is None or role not in self._taken:
            return np.empty((2, 0))
        joined = np.concatenate(self._taken[role], axis=1)
        self._taken[role] = [joined]  # so that the next call has less to join
        return joined

    def stop(self, now: float) -> None:
        self.catch_up(now)
        self.aborted |= now < self.end
        self._length = min(self._length, now - self.start)
        self._spans = self._spans[: self._next]

    def disconnect(self, role: str | None) -> None:
        """Stop passing a role's voltages to the devices."""
        self._connected.discard(role or "")

    def catch_up(self, now: float) -> None:
        """Apply the levels and take the samples that are due by now, in order of time."""
        until = self._length if now >= self.end else now - self.start
        while self._next < len(self._spans) and self._spans[self._next].start <= until:
            span = self._spans[self._next]
            self._sample(span.start)
            self._next += 1
            if span.period:
                self._repeat(span, until)
            else:
                self._apply(span.start, span.levels)
        self._sample(until)

    def _lay_out(self, sequences: Mapping[str, list[SequenceEntry]]) -> Iterator[_Span]:
        """Yield the waveform's spans. Also note when each sample is due, and the whole length."""
        at = 0.0
        for entries in zip(*sequences.values(), strict=True):
            patterns = {role: entry.pattern for role, entry in zip(sequences, entries, strict=True)}
            loops = entries[0].loops
            length = entries[0].pattern.ticks[-1] * GRID
            period = _steps(patterns)
            if loops <= _MAX_UNROLLED_LOOPS or any(pattern.events for pattern in patterns.values()):
                for loop in range(loops):
                    start = at + loop * length
                    for role, pattern in patterns.items():
                        self._samples[role] += [_event_samples(start, event) for event in pattern.events]
                    yield from _one_loop(start, period)
            else:
                first_levels, _ = period[0]
                yield _Span(at, first_levels, period, loops)
            at += loops * length + self._unit.entry_gap
        self._length = max(at - self._unit.entry_gap, 0.0)

    def _repeat(self, span: _Span, until: float) -> None:
        """Apply the loops that have ended by `until` at once, and leave the rest as new spans."""
        period = span.period or []
        length = sum(seconds for _, seconds in period)
        ended = min(int((until - span.start) / length), span.loops)
        if ended:
            steps = [
                ({role: levels[role] for role in self._connected}, seconds) for levels, seconds in period
            ]
            self._chip.repeat(self.start + span.start, steps, ended)
        if ended == span.loops:
            return
        # The loop that is under way is played step by step. Those after it stay together as one span.
        start = span.start + ended * length
        remaining = list(_one_loop(start, period))
        if span.loops > ended + 1:
            remaining.append(_Span(start + length, span.levels, period, span.loops - ended - 1))
        self._spans[self._next : self._next] = remaining

    def _apply(self, at: float, levels: dict[str, float]) -> None:
        sources = {role: Source(volts, math.inf) for role, volts in levels.items() if role in self._connected}
        if any(self._chip.sources.get(role) != source for role, source in sources.items()):
            self._before = {role: self._chip.steady_current(self.start + at, role) for role in levels}
            self._changed_at = at
            self._chip.set_sources(self.start + at, sources)

    def _sample(self, until: float) -> None:
        """Take the samples that end by this time. All of them have the present bias."""
        for role, (starts, apertures) in self._due.items():
            count = int(np.searchsorted(starts + apertures, until, "right"))
            flicker = self._flicker[role]
            self._due[role], self._flicker[role] = self._due[role][:, count:], flicker[count:]
            if not count:
                continue
            aperture_changes = np.flatnonzero(np.diff(apertures[:count])) + 1
            for part in np.split(np.arange(count), aperture_changes):
                self._take(role, starts[part], float(apertures[part[0]]), flicker[part])

    def _take(self, role: str, starts: Floats, aperture: float, flicker: Floats) -> None:
        """Take samples of one aperture, with the range's settling, its noise and its limit."""
        full_scale, settling, noise, noise_aperture = _RANGES[self._ranges[role]]
        drawn = np.zeros(len(starts))
        if role in self._connected:
            drawn = self._chip.sample(role, self.start + starts, aperture, flicker)
        tau = self._unit.settling_factor * settling / math.log(1 / _SETTLED_WITHIN)
        # The share of the previous current that is still in each sample: exp(-t / tau), over its aperture.
        unsettled = (
            np.exp(-np.maximum(starts - self._changed_at, 0) / tau)
            * -np.expm1(-aperture / tau)
            * tau
            / aperture
        )
        read = drawn + (np.clip(self._before[role], -full_scale, full_scale) - drawn) * unsettled
        read += noise * math.sqrt(noise_aperture / aperture) * self._rng.normal(size=len(starts))
        read = np.where(np.abs(read) > full_scale, np.sign(read) * self._unit.over_range * full_scale, read)
        self._taken[role].append(np.array([starts + aperture / 2, read]))


def _event_samples(pattern_start: float, event: MeasureEvent) -> Floats:
    """Return two rows: the start and the aperture of each of an event's samples, in seconds."""
    starts = pattern_start + GRID * (event.start + event.interval * np.arange(event.points))
    aperture = GRID * max(event.average, 0.5)  # with no averaging, a sample is one conversion of 5 ns
    return np.array([starts, np.full(event.points, aperture)])


def _steps(patterns: Mapping[str, ChannelPattern]) -> list[tuple[dict[str, float], float]]:
    """Return a pattern as levels and their seconds, with each ramp as a step at its middle."""
    middles = {role: (np.array(s.ticks[:-1]) + np.array(s.ticks[1:])) / 2 for role, s in patterns.items()}
    changes = [middles[role][np.diff(pattern.volts) != 0] for role, pattern in patterns.items()]
    edges = np.unique(np.concatenate([[0.0], *changes, [next(iter(patterns.values())).ticks[-1]]]))
    return [
        (
            {role: s.volts[np.searchsorted(middles[role], at, "right")] for role, s in patterns.items()},
            GRID * length,
        )
        for at, length in zip(edges[:-1].tolist(), np.diff(edges).tolist(), strict=True)
    ]


def _one_loop(start: float, period: list[tuple[dict[str, float], float]]) -> Iterator[_Span]:
    for levels, seconds in period:
        yield _Span(start, levels)
        start += seconds
