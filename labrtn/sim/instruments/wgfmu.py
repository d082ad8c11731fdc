"""A model of the Keysight B1530A (WGFMU), at the level of its library's calls.

The unit's bus commands are not published, so the model replaces the vendor's library. It stores the patterns
and sequences that the driver builds, and checks their limits at `execute`. `wgfmu_playback` then plays them.
Only the Fast IV mode with current measurements is modelled.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from labrtn.clock import Clock
from labrtn.core.arrays import Floats
from labrtn.sim.faults import Faults
from labrtn.sim.hardware import Wgfmu
from labrtn.sim.instruments.model import MeterModel, OneReplyModel, RefusedError
from labrtn.sim.instruments.wgfmu_playback import GRID, ChannelPattern, MeasureEvent, Playback, SequenceEntry
from labrtn.sim.physics.devices import Source
from labrtn.sim.physics.station import VirtualStation

# The library's error codes.
_OUT_OF_RANGE = -1
_WRONG_STATE = -3
_UNSUPPORTED = -4
_NO_CONTACT = -5
_FIRMWARE = -6
_NO_CHANNEL = -9
_NO_PATTERN = -10
_NAME_TAKEN = -12
_NOT_RUNNING = -13
_OUT_OF_DATE = -15
# Its codes for settings and states.
_FAST_IV, _SMU = 2001, 2003  # a channel's mode
_VOLTAGE, _CURRENT = 4000, 4001  # what it measures
_AUTO_VOLTS = 3000
_VOLTS = {_AUTO_VOLTS: (-10, 10), 3001: (-3, 3), 3002: (-5, 5), 3003: (-10, 0), 3004: (0, 10)}
_CURRENT_RANGES = range(6001, 6006)  # 1 uA to 10 mA
_AVERAGED = 12000  # a measure event returns one mean for each sample
_COMPLETED, _RUNNING, _ABORTED, _IDLE = 10000, 10002, 10003, 10006

_BYTES_PER_SAMPLE = 8
_MAX_LOOPS = 2**40
_VECTOR_LIMIT, _AVERAGE_LIMIT = 2**40, 2**21  # ticks: a vector and an aperture must be shorter
_MAX_INTERVAL = 2**27  # ticks
_AVERAGING_CHANGE = 10  # ticks, at least, between the starts of two events whose averaging differs
# Calls that stay within the computer: they need no session, and take no time.
_ON_THE_HOST = (
    "clear",
    "createPattern",
    "addVectors",
    "setMeasureEvent",
    "addSequence",
    "getErrorSummarySize",
    "getErrorSummary",
)


@dataclass
class _Channel:
    """One channel's settings, as the library's codes, and the sequence that it will play."""

    role: str | None
    mode: int = _SMU
    volts_range: int = _AUTO_VOLTS
    measures: int = _VOLTAGE
    current_range: int = max(_CURRENT_RANGES)
    connected: bool = False
    sequence: list[SequenceEntry] = field(default_factory=list)


class WgfmuModel(OneReplyModel, MeterModel):
    """The unit and its library. `channels` gives the channel that is wired to each role."""

    def __init__(
        self,
        unit: Wgfmu,
        channels: Mapping[str, str],
        chip: VirtualStation,
        clock: Clock,
        faults: Faults,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(clock, faults)
        self._unit, self._chip, self._rng = unit, chip, rng
        self.command_time = unit.command
        wiring = {int(channel): role for role, channel in channels.items()}
        self._channels = {number: _Channel(wiring.get(number)) for number in unit.channels}
        self._patterns: dict[str, ChannelPattern] = {}
        self._playback: Playback | None = None
        self._session = False  # whether one is open
        self._errors = ""
        self._stale = False  # whether the last waveform's data can no longer be read

    def time_of(self, name: str, *inputs: Any) -> tuple[float, float]:
        """Return the seconds that a call takes before its effect, and after it."""
        if name in _ON_THE_HOST:
            return 0.0, 0.0
        before = after = self.command_time / 2
        if name == "execute":
            before += self._unit.start_latency
        if name == "getMeasureValues":
            _, _, count = inputs
            after += _BYTES_PER_SAMPLE * count / self._unit.transfer
        return before, after

    def call(self, name: str, *inputs: Any) -> tuple[int, list[Any]]:
        """Make a call of the library, and return its code and its outputs."""
        try:
            if name not in _ON_THE_HOST:
                if not self.reachable or self._faults.take(self._clock.now(), "timeout", self.name):
                    raise RefusedError(_NO_CONTACT)
                if self._faults.take(self._clock.now(), "instrument_error", self.name):
                    raise RefusedError(_FIRMWARE)
                if not self._session and name != "openSession":
                    raise RefusedError(_WRONG_STATE)
            result = self._dispatch(name, *inputs)
        except RefusedError as refusal:
            self._errors += f"{refusal.code}: Error in WGFMU_{name}; "
            return refusal.code, []
        return 0, list(result or ())

    def power_cycle(self) -> None:
        self._stop()
        self._playback = None
        for number, channel in self._channels.items():
            self._connect(number, False)
            self._channels[number] = _Channel(channel.role, sequence=channel.sequence)

    def catch_up(self, now: float) -> None:
        if self._playback:
            self._playback.catch_up(now)

    def _take_line(self, line: str) -> None:
        """Ignore a line on the bus, since the unit's bus commands are not published."""

    def _dispatch(self, name: str, *inputs: Any) -> Any:
        """Carry out one call, and return its outputs, or None if it has none."""
        settings = {  # by call: the channel's attribute that it sets, and the codes that it takes
            "setOperationMode": ("mode", (_FAST_IV, _SMU)),
            "setForceVoltageRange": ("volts_range", _VOLTS),
            "setMeasureMode": ("measures", (_VOLTAGE, _CURRENT)),
            "setMeasureCurrentRange": ("current_range", _CURRENT_RANGES),
        }
        if name in settings:
            attribute, allowed = settings[name]
            number, code = inputs
            _require(code in allowed, _OUT_OF_RANGE)
            self._stale = True
            setattr(self._channel(number), attribute, code)
            return None
        calls: dict[str, Any] = {
            "openSession": lambda _: setattr(self, "_session", True),
            "closeSession": lambda: setattr(self, "_session", False),
            "initialize": self.power_cycle,
            "clear": self._clear,
            "setTimeout": lambda seconds: _require(seconds >= 1, _OUT_OF_RANGE),
            "getChannelIdSize": lambda: [len(self._channels)],
            "getChannelIds": lambda size: [list(self._channels)[:size]],
            "getOperationMode": lambda number: [self._channel(number).mode],
            "connect": lambda number: self._connect(number, True),
            "disconnect": lambda number: self._connect(number, False),
            "createPattern": self._create,
            "addVectors": lambda pattern, times, volts, size: self._pattern(pattern).add(
                times[:size], volts[:size]
            ),
            "setMeasureEvent": self._add_event,
            "addSequence": lambda number, pattern, loops: self._channel(number).sequence.append(
                SequenceEntry(self._pattern(pattern), round(loops))
            ),
            "execute": self._execute,
            "abort": self._abort,
            "getStatus": self._status,
            "getMeasureValueSize": lambda number: [len(self._data(number)[0])] * 2,  # done, and in all
            "getMeasureValues": lambda number, offset, size: self._data(number)[
                :, offset : offset + size
            ].tolist(),
            "getErrorSummarySize": lambda: [len(self._errors)],
            "getErrorSummary": lambda size: [self._errors[:size]],
        }
        _require(name in calls, _UNSUPPORTED)
        return calls[name](*inputs)

    def _channel(self, number: int) -> _Channel:
        _require(number in self._channels, _NO_CHANNEL)
        return self._channels[number]

    def _pattern(self, name: str) -> ChannelPattern:
        _require(name in self._patterns, _NO_PATTERN)
        return self._patterns[name]

    def _clear(self) -> None:
        self._patterns, self._errors, self._stale = {}, "", True
        for channel in self._channels.values():
            channel.sequence = []

    def _create(self, name: str, volts: float) -> None:
        _require(name not in self._patterns, _NAME_TAKEN)
        self._patterns[name] = ChannelPattern([0], [volts])

    def _add_event(
        self, pattern: str, _: str, start: float, points: int, interval: float, average: float, kind: int
    ) -> None:
        _require(kind == _AVERAGED, _UNSUPPORTED)
        _require(start >= 0 and points >= 1 and interval >= GRID / 2 and average >= 0, _OUT_OF_RANGE)
        self._pattern(pattern).events.append(
            MeasureEvent(round(start / GRID), points, round(interval / GRID), round(average / GRID))
        )

    def _connect(self, number: int, connected: bool) -> None:
        channel, now = self._channel(number), self._clock.now()
        self.catch_up(now)
        if self._playback and not connected:
            self._playback.disconnect(channel.role)
        if channel.role and channel.connected != connected:
            self._chip.set_source(now, channel.role, Source(0.0, math.inf) if connected else None)
        channel.connected = connected

    def _execute(self) -> None:
        """Check the set-up, and start playing. As in the real library, upper limits are checked only now."""
        playing = {n: c for n, c in self._channels.items() if c.connected and c.sequence}
        _require(bool(playing), _WRONG_STATE)
        for channel in playing.values():
            self._check_setup(channel)
        self._stop()
        tracks = {
            channel.role: (channel.sequence, channel.current_range)
            for channel in playing.values()
            if channel.role
        }
        self._playback = Playback(tracks, self._chip, self._clock.now(), self._unit, self._rng)
        self._stale = False

    def _check_setup(self, channel: _Channel) -> None:
        """Refuse with a firmware error unless a channel's waveform and events are within the limits."""
        unit, sequence = self._unit, channel.sequence
        low, high = _VOLTS[channel.volts_range]
        _require(channel.mode == _FAST_IV and len(sequence) <= unit.max_entries, _FIRMWARE)
        for pattern, loops in sequence:
            _require(1 <= loops <= _MAX_LOOPS, _FIRMWARE)
            _require(all(low <= volts <= high for volts in pattern.volts), _FIRMWARE)
            _require(all(0 < length < _VECTOR_LIMIT for length in np.diff(pattern.ticks)), _FIRMWARE)
            _require(channel.measures == _CURRENT or not pattern.events, _FIRMWARE)
            _require(_events_fit(pattern), _FIRMWARE)
        distinct = {id(pattern): pattern for pattern, _ in sequence}.values()
        vectors = sum(len(pattern.ticks) - 1 for pattern in distinct)
        points = sum(event.points * loops for pattern, loops in sequence for event in pattern.events)
        _require(vectors <= unit.max_vectors and points <= unit.max_points, _FIRMWARE)

    def _abort(self) -> None:
        _require(self._status()[0] == _RUNNING, _NOT_RUNNING)
        self._stop()
        self._stale |= not self._unit.abort_keeps_data

    def _stop(self) -> None:
        """Stop playing. The voltages of this instant stay on."""
        if self._playback:
            self._playback.stop(self._clock.now())

    def _status(self) -> list[float]:
        """Return the status code, the seconds played, and the seconds of the whole waveform."""
        playback, now = self._playback, self._clock.now()
        if playback is None:
            return [_IDLE, 0.0, 0.0]
        state = _RUNNING
        if now >= playback.end:
            self.catch_up(now)
            state = _COMPLETED
        if playback.aborted:
            state = _ABORTED
        return [state, min(now, playback.end) - playback.start, playback.end - playback.start]

    def _data(self, number: int) -> Floats:
        _require(self._playback is not None, _WRONG_STATE)
        _require(not self._stale, _OUT_OF_DATE)
        assert self._playback is not None
        self.catch_up(self._clock.now())
        return self._playback.data(self._channel(number).role)


def _events_fit(pattern: ChannelPattern) -> bool:
    """Return whether a pattern's measure events are within the unit's limits, and end within the pattern."""
    for start, points, interval, average in pattern.events:
        end = start + interval * (points - 1) + max(average, 1)
        if not (
            average <= interval <= _MAX_INTERVAL and average < _AVERAGE_LIMIT and end <= pattern.ticks[-1]
        ):
            return False
    return all(
        later.average == earlier.average or later.start - earlier.start >= _AVERAGING_CHANGE
        for earlier, later in pairwise(pattern.events)
    )


def _require(condition: bool, code: int) -> None:
    """Refuse the call with this error code unless the condition holds."""
    if not condition:
        raise RefusedError(code)
