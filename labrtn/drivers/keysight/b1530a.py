"""The driver for the Keysight B1530A (WGFMU), the fast unit that plays waveforms and samples within them.

`wgfmu_compiler` turns each request into a waveform, and this module sends it through the vendor's library.
Even a steady voltage or a spot measurement is a short waveform. This driver has not met real hardware.

The unit has no current compliance, and it keeps its last voltage after a waveform or an abort. Therefore:

- Every waveform is checked against the limits before it is sent.
- A stress is played together with its recovery and its return to 0 V.
- The safe state disconnects the channels.

The channels stay in the Fast IV mode, since a change of mode might cause a glitch.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import Field, model_validator

from labrtn.clock import sleep, sleep_until
from labrtn.config.chip import Magnitude
from labrtn.config.instruments import MeterSettings
from labrtn.config.models import ConfigError
from labrtn.core.acquisition import CLOCK_TOLERANCE, AcquisitionPlan, Burst, Limit, Role
from labrtn.core.arrays import Floats
from labrtn.core.readings import NORMAL, OVERFLOW, UNSETTLED, Readings, ReadOut
from labrtn.core.units import Amperes, Seconds
from labrtn.core.waveform import Pattern, Waveform
from labrtn.drivers.bus import Bus
from labrtn.drivers.keysight import wgfmu_compiler as compiler
from labrtn.drivers.keysight import wgfmu_library
from labrtn.drivers.keysight.wgfmu_compiler import TICK
from labrtn.drivers.meters import check_distinct, point_by_point
from labrtn.drivers.protocols import Output
from labrtn.errors import BenchError


class _Range(NamedTuple):
    """A current range: the library's code for it, and the seconds in which it settles."""

    code: int
    settling: float


class _Armed(NamedTuple):
    """A burst that has been sent to the unit, with its waveform and its current range in amperes."""

    burst: Burst
    waveform: Waveform
    full_scale: float


# By full scale, in amperes. Unverified: the times are typical ones, for a resistor and 20 pF of cable.
_RANGES = {
    1e-6: _Range(6001, 37e-6),
    1e-5: _Range(6002, 5.8e-6),
    1e-4: _Range(6003, 820e-9),
    1e-3: _Range(6004, 200e-9),
    1e-2: _Range(6005, 125e-9),
}
# The library's codes.
_FAST_IV = 2001  # the mode that forces a voltage and measures the current
_MEASURE_CURRENT = 4001
_AVERAGED = 12000  # a measure event returns one mean for each sample
_RANGE_3V, _RANGE_5V = 3001, 3002
_COMPLETED, _ABORT_COMPLETED = 10000, 10003  # unverified: that these two mean that the data are ready

_OVERFLOW_AT = 0.999  # of the full scale. Unverified: what a real overflow reads as.
_HEADROOM = 1.1  # the range for the next spot measurement holds this many times the last current
_BYTES_PER_SAMPLE = 8
_MAX_APERTURE = 0.02  # seconds: one cycle of 50 Hz mains. The unit allows about 21 ms.
_POLL = 0.002  # seconds
_BLOCK = 20_000  # samples read at a time, so that a stop need not wait
_LIBRARY_TIMEOUT = 10.0  # seconds. Its default of 100 s is longer than the watchdog waits.


class B1530ASettings(MeterSettings):
    """The bench file's keys for a B1530A. `address` is that of the B1500A that holds the unit."""

    library: str = "wgfmu.dll"
    """The lab's own copy of Keysight's library: its name, or its full path."""
    roles: dict[Role, Annotated[int, Field(ge=101, le=1002)]]
    """The channel wired to each role: 100 x slot + 1 or 2."""
    max_voltage: Annotated[Magnitude, Field(le=5)]
    max_current: Annotated[Amperes, Field(le=0.01)]
    """The unit has no compliance: a larger current is only noticed, and counts as a short."""
    settling: Seconds = 1e-6
    """The time from the middle of a change of bias to the first sample."""
    edge: Annotated[Seconds, Field(ge=20e-9, le=1e-3)] = 100e-9
    """The time that a change of bias takes."""
    lowest_range: Annotated[Amperes, Field(le=0.01)] = 1e-5
    """The lowest current range for records. 1 uA has less noise, but settles in 37 us and not 5.8 us."""

    steps_bias = steps_in_order = plays_waveforms = True
    max_samples = compiler.MAX_POINTS
    spot_aperture = 2e-3

    @property
    def channels(self) -> Mapping[Role, str]:
        return {role: str(channel) for role, channel in self.roles.items()}

    @property
    def shortest_interval(self) -> float:
        return 1e-7

    @property
    def point_time(self) -> float:
        return 0.04

    def acquisition(self, interval: float, duration: float, points_per_decade: int | None) -> AcquisitionPlan:
        """Plan a record. A sample integrates for half the interval, and for longer as log spacing widens."""
        if interval < self.shortest_interval or abs(interval / TICK - compiler.ticks(interval)) > 1e-3:
            raise ConfigError(("interval",), "the B1530A samples every 100 ns or more, in steps of 10 ns")
        aperture = TICK * min(compiler.ticks(interval) // 2, compiler.ticks(_MAX_APERTURE))
        return AcquisitionPlan(
            interval,
            duration,
            points_per_decade,
            aperture,
            self.max_samples,
            _BYTES_PER_SAMPLE,
            max_aperture=_MAX_APERTURE,
        )

    def waveform(self, burst: Burst, limits: Mapping[Role, Limit]) -> Waveform:
        """Compile a burst that starts from 0 V.

        Raise `ConfigError` if it does not fit the unit or the limits.
        """
        compiled = compiler.compile_burst(burst, dict.fromkeys(self.roles, 0.0), self.edge, self.settling)
        compiler.check(compiled, limits)
        return compiled

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        check_distinct(self.roles)
        return self


class B1530A:
    """A `SourceMeter` that can also time a stress. `labrtn.drivers.protocols` describes its methods."""

    Settings = B1530ASettings

    def __init__(self, settings: B1530ASettings, bus: Bus) -> None:
        self._settings, self._bus, self._clock = settings, bus, bus.clock
        self._channels = settings.roles
        self._name = f"B1530A at {settings.address}"
        self._library = bus.library or wgfmu_library.load(settings.library)
        self._limits: Mapping[Role, Limit] = {}
        self._held = dict.fromkeys(self._channels, 0.0)  # the volts at which the last waveform ended
        self._ranges = dict.fromkeys(self._channels, min(_RANGES))  # of the latest spot measurement
        self._armed: _Armed | None = None
        self._started = math.nan, math.nan  # the waveform began between these times
        try:
            self._call("openSession", settings.address)
        except BenchError:  # an error that another program left in the B1500A's queue fails the first try
            self._call("openSession", settings.address)
        self._call("setTimeout", max(settings.timeout, _LIBRARY_TIMEOUT))

    def identify(self) -> str:
        installed = self._installed()
        lacking = [channel for channel in self._channels.values() if channel not in installed]
        if lacking:
            raise BenchError(
                f"{self._name} has the channels {installed}, but not {lacking}; correct its `roles`"
            )
        return f"B1530A, channels {','.join(map(str, installed))}"

    def check(self) -> Mapping[str, float]:
        return {}

    def reset(self) -> None:
        self._call("initialize")

    def enable(self, limits: Mapping[Role, Limit]) -> None:
        self._limits, self._held = limits, dict.fromkeys(self._channels, 0.0)
        for role, channel in self._channels.items():
            self._call("setOperationMode", channel, _FAST_IV)
            self._call("setForceVoltageRange", channel, _RANGE_3V if limits[role].volts <= 3 else _RANGE_5V)
            self._call("setMeasureMode", channel, _MEASURE_CURRENT)
            self._call("connect", channel)  # unverified: that a channel comes on at 0 V

    def force(self, volts: Mapping[Role, float]) -> None:
        self._send(compiler.compile_levels(self._held, volts, self._settings.edge))
        self.trigger()
        self._held = self._held | dict(volts)
        self._await(0.0)

    def spot(self, role: Role) -> tuple[float, str]:
        """Measure one current. The unit has no automatic range, so this searches from the last range used."""
        aperture = self._settings.spot_aperture
        plan = AcquisitionPlan(2 * aperture, 4 * aperture, None, aperture, 1, _BYTES_PER_SAMPLE, role)
        for _ in range(len(_RANGES)):
            full_scale = self._ranges[role]
            first_sample = 2 * _RANGES[full_scale].settling
            waveform = compiler.compile_burst(Burst(plan, 1, full_scale), self._held, TICK, first_sample)
            self._send(waveform, role, full_scale)
            self.trigger()
            self._await(aperture)
            _, values = self._values(role)
            if not len(values):
                raise BenchError(f"{self._name} returned no reading")
            current = float(values[0])
            over = abs(current) >= _OVERFLOW_AT * full_scale
            self._ranges[role] = _range_for(10 * full_scale if over else _HEADROOM * abs(current))
            # Measure again only on a lower range, or on a higher one after an overflow.
            if self._ranges[role] == full_scale or (not over and self._ranges[role] > full_scale):
                break
        return current, "C" if over or abs(current) >= self._limits[role].amperes else "N"

    def sweep(self, swept: Role, measured: Role, start: float, stop: float, points: int) -> Readings | None:
        levels = np.linspace(start, stop, points).tolist()
        return point_by_point(self, swept, self, measured, levels, self._clock, settling=0.0)

    def arm(self, burst: Burst) -> None:
        settings = self._settings
        full_scale = _range_for(max(burst.current, settings.lowest_range))
        try:
            waveform = compiler.compile_burst(burst, self._held, settings.edge, settings.settling)
        except ConfigError as error:
            raise BenchError(f"{self._name}: {error}") from None
        self._send(waveform, burst.plan.role, full_scale)
        self._armed = _Armed(burst, waveform, full_scale)

    def trigger(self) -> float:
        """Start the waveform. Unverified: that it has begun by the time that `execute` returns."""
        sent = self._clock.now()
        self._call("execute")
        self._started = sent, self._clock.now()
        return sent

    def wait(self, until: float) -> None:
        sleep_until(self._clock, until)

    def collect(self, extra_timeout: float = 0.0) -> Readings:
        """End the waveform and read its samples. Mark those that came before the range had settled.

        An abort would leave the voltage of that instant on. So an unfinished waveform that should end at 0 V
        is stopped by disconnecting the channels.
        """
        if self._armed is None:
            raise BenchError(f"{self._name} is not armed")
        burst, waveform, full_scale = self._armed
        began = self._clock.now()
        ends_at_zero = bool(burst.stress or burst.ends_at_zero)
        if not self._is_ready(self._settings.timeout if ends_at_zero else 0.0):
            if ends_at_zero:
                self.zero()
            else:
                self._library("abort")  # fails if it has just ended
            self._await(extra_timeout)
        self._held = waveform.end
        first_byte = self._clock.now()
        middles, values = self._values(burst.plan.role)
        read_out = ReadOut(
            first_byte - began, self._clock.now() - first_byte, _BYTES_PER_SAMPLE * len(values)
        )
        due = waveform.sample_times
        readings = Readings.missing(due - due[0])
        taken = min(len(values), len(due))
        expected = (due + burst.plan.apertures(len(due)) / 2)[:taken]
        if np.any(np.abs(middles[:taken] - expected) > 1e-6 + 1e-12 * expected):  # 1 us, plus rounding
            raise BenchError(f"{self._name} did not sample at the times that were compiled")
        over = np.abs(values[:taken]) >= _OVERFLOW_AT * full_scale
        readings.current[:taken] = np.where(over, np.nan, values[:taken])
        readings.status[:taken] = np.where(over, OVERFLOW, NORMAL)
        earliest, latest = self._started
        first = float(due[0])
        error = (latest - earliest) / 2 + CLOCK_TOLERANCE * first
        readings = replace(
            readings, start=(earliest + latest) / 2 + first, start_error=error, read_out=read_out
        )
        if waveform.step_time is None:
            return readings
        too_early = due[:taken] - waveform.step_time < _RANGES[full_scale].settling
        readings.status[:taken][too_early] = UNSETTLED
        return replace(
            readings, delay=round(first - waveform.step_time, 9), delay_error=self._settings.edge / 2
        )

    def outputs(self) -> Mapping[Role, Output]:
        """Return "on" for each channel in the Fast IV mode, as no call tells whether one is connected.

        Unverified: that a channel shows the SMU mode after a reset.
        """
        modes = {role: self._call("getOperationMode", channel)[0] for role, channel in self._channels.items()}
        return {role: "on" if mode == _FAST_IV else "off" for role, mode in modes.items()}

    def errors(self) -> Mapping[int, str]:
        """Return no errors, as each call reports its own.

        One call is made, so that the doctor can time it.
        """
        self._call("getStatus")
        return {}

    def zero(self) -> None:
        """Abort and disconnect. Unverified: that the samples so far can still be read."""
        self._library("abort")  # fails if nothing runs
        for channel in self._channels.values():
            self._call("disconnect", channel)

    def make_safe(self) -> None:
        with suppress(BenchError):  # `initialize` disconnects too
            self.zero()
        self._call("initialize")
        if "on" in self.outputs().values():
            raise BenchError(f"{self._name}: a channel is still on")

    def close(self) -> None:
        self._library("closeSession")

    def assumptions(self) -> Mapping[str, Callable[[], str]]:
        """Return the doctor's tests for this model, by their names in the manual. They change no voltage."""

        def play(vectors: int, entries: int) -> str:
            levels = {role: (volts,) * (vectors + 1) for role, volts in self._held.items()}
            pattern = Pattern((100,) * vectors, levels)  # flat vectors of 100 ticks
            self._send(Waveform((pattern,) * entries, TICK, 0.0))
            self.trigger()
            self._await(0.0)
            noun = "patterns" if entries > 1 else "pattern"
            return f"it played {entries} {noun} of {vectors:,} vectors"

        return {
            "vectors": lambda: play(compiler.MAX_VECTORS, 1),
            "entries": lambda: play(4, compiler.MAX_ENTRIES),
        }

    def _installed(self) -> list[int]:
        (count,) = self._call("getChannelIdSize")
        (channels,) = self._call("getChannelIds", count)
        return [int(channel) for channel in channels]

    def _send(
        self, waveform: Waveform, measured: Role | None = None, full_scale: float | None = None
    ) -> None:
        """Check a waveform against the limits, and give it to the library. No output changes yet.

        The role `measured` gets the measure events, and the current range of `full_scale` amperes.
        """
        try:
            compiler.check(waveform, self._limits)
        except ConfigError as error:
            raise BenchError(f"{self._name}: {error}") from None
        self._armed = None
        self._call("clear")
        for role, channel in self._channels.items():
            for number, pattern in enumerate(waveform.patterns):
                name = f"p{channel}_{number}"
                first, *levels = pattern.levels[role]
                self._call("createPattern", name, first)
                self._call(
                    "addVectors", name, [TICK * length for length in pattern.ticks], levels, len(levels)
                )
                events = pattern.events if role == measured else ()
                for count, (start, points, interval, average) in enumerate(events):
                    timing = TICK * start, points, TICK * interval, TICK * average
                    self._call("setMeasureEvent", name, f"e{count}", *timing, _AVERAGED)
                self._call("addSequence", channel, name, float(pattern.loops))
        if measured and full_scale:
            self._call("setMeasureCurrentRange", self._channels[measured], _RANGES[full_scale].code)

    def _is_ready(self, extra_timeout: float) -> bool:
        """Return whether the data are ready, after polling for up to so many seconds."""
        until = self._clock.now() + extra_timeout
        while self._call("getStatus")[0] not in (_COMPLETED, _ABORT_COMPLETED):
            if self._clock.now() >= until:
                return False
            sleep(self._clock, _POLL)
        return True

    def _await(self, seconds: float) -> None:
        """Wait for the end of a waveform that lasts so many seconds."""
        if not self._is_ready(seconds + self._settings.timeout):
            raise BenchError(f"{self._name} did not finish its waveform")

    def _values(self, role: Role) -> tuple[Floats, Floats]:
        """Return the middle of each sample, in seconds from the waveform's start, and its current."""
        channel = self._channels[role]
        blocks = [np.empty((2, 0))]
        done = self._call("getMeasureValueSize", channel)[0]
        for offset in range(0, done, _BLOCK):
            sleep(self._clock, 0)  # lets a request to stop interrupt here
            blocks.append(
                np.array(self._call("getMeasureValues", channel, offset, min(done - offset, _BLOCK)))
            )
        middles, values = np.concatenate(blocks, axis=1)
        return middles, values

    def _call(self, name: str, *inputs: Any) -> list[Any]:
        """Log and make one call of the library.

        Return its outputs, or raise `BenchError` with its error text.
        """
        self._bus.log(f"B1530A < {name}({str(inputs)[1:-1][:200]})")
        code, outputs = self._library(name, *inputs)
        if code < 0:
            raise BenchError(f"{self._name}: {name} failed with error {code}. {self._error_text()}".rstrip())
        return outputs

    def _error_text(self) -> str:
        """Return the end of the library's summary of its errors, or "" if it gives none."""
        failed, lengths = self._library("getErrorSummarySize")
        if failed:
            return ""
        _, texts = self._library("getErrorSummary", lengths[0])
        return "".join(texts).strip()[-300:]


def _range_for(amperes: float) -> float:
    """Return the lowest current range that holds this current, or else the highest, in amperes."""
    return next((full_scale for full_scale in _RANGES if full_scale >= amperes * (1 - 1e-9)), max(_RANGES))
