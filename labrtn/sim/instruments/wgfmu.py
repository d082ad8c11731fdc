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
from labrtn.sim.instruments.wgfmu_playback import GRID, ChannelPattern, Playback, SequenceEntry
from labrtn.sim.physics.devices import Source
from labrtn.sim.physics.station import VirtualStation

_OUT_OF_RANGE, _WRONG_STATE, _UNSUPPORTED, _NO_CONTACT, _FIRMWARE = -1, -3, -4, -5, -6
_NO_CHANNEL, _NO_PATTERN, _NAME_TAKEN, _NOT_RUNNING, _OUT_OF_DATE = -9, -10, -12, -13, -15
_FAST_IV, _SMU, _CURRENT = 2001, 2003, 4001
_COMPLETED, _RUNNING, _ABORTED, _IDLE = 10000, 10002, 10003, 10006
_VOLTS = {3000: (-10, 10), 3001: (-3, 3), 3002: (-5, 5), 3003: (-10, 0), 3004: (0, 10)}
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
    volts_range: int = 3000
    measures: int = 4000
    current_range: int = 6005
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
        self._unit, self._chip, self._rng, self.command_time = unit, chip, rng, unit.command
        wiring = {int(channel): role for role, channel in channels.items()}
        self._channels = {number: _Channel(wiring.get(number)) for number in unit.channels}
        self._shapes: dict[str, ChannelPattern] = {}
        self._playback: Playback | None = None
        self._session, self._errors, self._stale = False, "", False

    def time_of(self, name: str, *inputs: Any) -> tuple[float, float]:
        """Return the seconds that a call takes before its effect, and after it."""
        if name in _ON_THE_HOST:
            return 0.0, 0.0
        reading = 8 * inputs[2] / self._unit.transfer if name == "getMeasureValues" else 0.0
        return self.command_time / 2 + self._unit.start_latency * (
            name == "execute"
        ), self.command_time / 2 + reading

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
        settings = {
            "setOperationMode": ("mode", (_FAST_IV, _SMU)),
            "setForceVoltageRange": ("volts_range", _VOLTS),
            "setMeasureMode": ("measures", (4000, _CURRENT)),
            "setMeasureCurrentRange": ("current_range", range(6001, 6006)),
        }
        if name in settings:
            attribute, allowed = settings[name]
            if inputs[1] not in allowed:
                raise RefusedError(_OUT_OF_RANGE)
            self._stale = True
            return setattr(self._channel(inputs[0]), attribute, inputs[1])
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
            "addVectors": lambda pattern, times, volts, size: self._shape(pattern).add(
                times[:size], volts[:size]
            ),
            "setMeasureEvent": self._add_event,
            "addSequence": lambda number, pattern, loops: self._channel(number).sequence.append(
                SequenceEntry(self._shape(pattern), round(loops))
            ),
            "execute": self._execute,
            "abort": self._abort,
            "getStatus": self._status,
            "getMeasureValueSize": lambda number: [len(self._data(number)[0])] * 2,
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

    def _shape(self, name: str) -> ChannelPattern:
        _require(name in self._shapes, _NO_PATTERN)
        return self._shapes[name]

    def _clear(self) -> None:
        self._shapes, self._errors, self._stale = {}, "", True
        for channel in self._channels.values():
            channel.sequence = []

    def _create(self, name: str, volts: float) -> None:
        _require(name not in self._shapes, _NAME_TAKEN)
        self._shapes[name] = ChannelPattern([0], [volts])

    def _add_event(
        self, pattern: str, _: str, start: float, points: int, interval: float, average: float, kind: int
    ) -> None:
        _require(kind == 12000, _UNSUPPORTED)
        _require(start >= 0 and points >= 1 and interval >= GRID / 2 and average >= 0, _OUT_OF_RANGE)
        self._shape(pattern).events.append(
            (round(start / GRID), points, round(interval / GRID), round(average / GRID))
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
        self._playback, self._stale = (
            Playback(tracks, self._chip, self._clock.now(), self._unit, self._rng),
            False,
        )

    def _check_setup(self, channel: _Channel) -> None:
        """Refuse with a firmware error unless a channel's waveform and events are within the limits."""
        unit, shapes = self._unit, [entry.shape for entry in channel.sequence]
        low, high = _VOLTS[channel.volts_range]
        events = [(event, entry) for entry in channel.sequence for event in entry.shape.events]
        fits = [
            channel.mode == _FAST_IV and (channel.measures == _CURRENT or not events),
            all(low <= volts <= high for shape in shapes for volts in shape.volts),
            sum(len(shape.ticks) - 1 for shape in {id(shape): shape for shape in shapes}.values())
            <= unit.max_vectors,
            all(0 < length < 2**40 for shape in shapes for length in np.diff(shape.ticks)),
            len(shapes) <= unit.max_entries and all(1 <= entry.loops <= 2**40 for entry in channel.sequence),
            sum(points * entry.loops for (_, points, _, _), entry in events) <= unit.max_points,
            all(average <= interval <= 2**27 and average < 2**21 for (_, _, interval, average), _ in events),
            all(
                later[0] - earlier[0] >= _AVERAGING_CHANGE or later[3] == earlier[3]
                for shape in shapes
                for earlier, later in pairwise(shape.events)
            ),
            all(
                t + step * (n - 1) + max(average, 1) <= entry.shape.ticks[-1]
                for (t, n, step, average), entry in events
            ),
        ]
        _require(all(fits), _FIRMWARE)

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
        if (playback := self._playback) is None:
            return [_IDLE, 0.0, 0.0]
        if (now := self._clock.now()) >= playback.end:
            self.catch_up(now)
        state = _ABORTED if playback.aborted else _COMPLETED if now >= playback.end else _RUNNING
        return [state, min(now, playback.end) - playback.start, playback.end - playback.start]

    def _data(self, number: int) -> Floats:
        _require(self._playback is not None, _WRONG_STATE)
        _require(not self._stale, _OUT_OF_DATE)
        assert self._playback is not None
        self.catch_up(self._clock.now())
        return self._playback.data(self._channel(number).role)


def _require(condition: bool, code: int) -> None:
    """Refuse the call with this error code unless the condition holds."""
    if not condition:
        raise RefusedError(code)
