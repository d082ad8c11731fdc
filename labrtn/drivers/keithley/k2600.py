"""The driver for the Keithley Series 2600B, in its Lua dialect TSP. It has not met real hardware.

The instrument samples into its own buffer, which the scripts call `b`. Log-spaced and very slow records are
timed by a loop in the script. The script also notes the instrument's time before a step of bias (`t0`), after
it (`t1`), and at the first sample (`t2`).

Unverified, since no manual at hand states them: the line `abort`; `smuX.abort()`; the readings that these two
leave; `timer`; `source.compliance`; 9.91e37 for an overflow; and that `printbuffer` interleaves its tables.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from labrtn.clock import sleep_until
from labrtn.config.chip import Magnitude
from labrtn.config.instruments import MeterSettings
from labrtn.config.models import AnyCase, ConfigError
from labrtn.core.acquisition import CLOCK_TOLERANCE, AcquisitionPlan, Burst, Limit, Role
from labrtn.core.arrays import Floats
from labrtn.core.readings import COMPLIANCE, NORMAL, OVERFLOW, OVERLOAD, Readings, ReadOut
from labrtn.core.units import Amperes, Hertz
from labrtn.drivers.bus import Bus
from labrtn.drivers.link import Link
from labrtn.drivers.meters import check_distinct
from labrtn.drivers.protocols import Output
from labrtn.drivers.replies import ErrorQueue, describe_errors, identity_of
from labrtn.errors import BenchError

Channel = Annotated[Literal["smua", "smub"], AnyCase]

_MAX_INTERVAL = 1.0  # seconds, of `measure.interval`; slower records are timed by a script
_TICK, _TICKS = 1e-6, 2**32  # time stamps: their finest step, and the count after which they wrap
_BYTES_PER_SAMPLE = 3 * 18  # a stamp, a reading and a status, each of 10 digits
_STAMP, _CURRENT, _STATUS = 0, 1, 2  # the columns of the buffer, as `_read_buffer` returns it
_MIN_SCRIPT_INTERVAL = 2e-3  # seconds: a loop in a script is slower than `measure.interval`
_IN_COMPLIANCE = 64  # a bit of a reading's status
_INFORMATION = 10  # a severity in the error queue that is no fault
_ERROR_QUEUE = 64  # the most entries that are read at a time
_MAX_POINT_TIME = 0.6  # seconds, with a change of range
_SWEEP_PART = 10  # points in one line, so that a stop need not wait long
_CHANNELS = "for _, s in ipairs({smua, smub}) do %s end"  # smub is nil on a model with one channel


class Keithley2600Settings(MeterSettings):
    """The bench file's keys for a 2600B, and the limits that a plan needs."""

    roles: dict[Role, Channel]
    """The channel wired to each role."""
    max_voltage: Annotated[Magnitude, Field(le=200)]
    max_current: Annotated[Amperes, Field(le=1)]
    line_frequency: Hertz = 50.0
    four_wire: bool = False
    """Whether the sense lines are connected. If they are open, the voltage can rise out of control."""

    steps_bias = steps_in_order = True
    max_samples = 50_000  # unverified: a buffer with time stamps holds 60,000 or more

    @property
    def channels(self) -> Mapping[Role, str]:
        return self.roles

    @property
    def shortest_interval(self) -> float:
        return 2e-4

    @property
    def point_time(self) -> float:
        return self.spot_aperture + self.settling + 2e-3

    def acquisition(self, interval: float, duration: float, points_per_decade: int | None) -> AcquisitionPlan:
        shortest = _MIN_SCRIPT_INTERVAL if points_per_decade else self.shortest_interval
        if interval < shortest:
            spacing = "log" if points_per_decade else "even"
            problem = f"the 2600B needs {1e3 * shortest:g} ms or more for {spacing} spacing"
            raise ConfigError(("interval",), problem)
        aperture = min(interval / 2, 1 / self.line_frequency)
        return AcquisitionPlan(
            interval, duration, points_per_decade, aperture, self.max_samples, _BYTES_PER_SAMPLE
        )

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        check_distinct(self.roles)
        return self


class Keithley2600:
    """A `SourceMeter` for the 2600B. Its methods are described in `labrtn.drivers.protocols`."""

    Settings = Keithley2600Settings

    def __init__(self, settings: Keithley2600Settings, bus: Bus) -> None:
        self._settings, self._bus, self._clock = settings, bus, bus.clock
        self._smus = settings.roles
        self._link = Link(bus, "2600B", settings, marker=("*IDN?", "Model 26"))
        self._error_queue = ErrorQueue(self._link, "print(errorqueue.next())", _ERROR_QUEUE, _error_entry)
        self._burst: Burst | None = None
        self._timer_zeroed = math.nan, math.nan  # the instrument's timer was reset between these times

    def identify(self) -> str:
        identity = self._link.query("*IDN?", identity_of("Model 26"))
        hertz, has_b = self._link.query("print(localnode.linefreq, smub and 1 or 0)", _numbers)
        if hertz != self._settings.line_frequency:
            raise BenchError(
                f"{self._link.name} is on {hertz:g} Hz mains; set line_frequency in the bench file"
            )
        if not has_b and "smub" in self._smus.values():
            raise BenchError(f"{self._link.name} has no smub; correct its roles in the bench file")
        return identity

    def check(self) -> Mapping[str, float]:
        return {}

    def reset(self) -> None:
        self._link.write("abort")
        self._link.write("reset() errorqueue.clear() localnode.prompts = 0 localnode.showerrors = 0")
        self._command("format.data = 1 format.asciiprecision = 10")

    def enable(self, limits: Mapping[Role, Limit]) -> None:
        for role, smu in self._smus.items():
            self._command(
                f"{smu}.source.func = 1 {smu}.source.autorangev = 0 "
                f"{smu}.source.rangev = {limits[role].volts:g} "
                f"{smu}.source.levelv = 0 {smu}.source.limiti = {limits[role].amperes:g} "
                f"{smu}.sense = {self._settings.four_wire:d} {smu}.measure.delay = 0 "
                f"{self._spot_settings(smu)} {smu}.source.output = 1"
            )

    def force(self, volts: Mapping[Role, float]) -> None:
        self._command(self._levels(volts))

    def spot(self, role: Role) -> tuple[float, str]:
        smu = self._smus[role]
        current, limited = self._link.query(f"print({smu}.measure.i(), {smu}.source.compliance)", _numbers)
        if abs(current) > OVERLOAD:
            return math.nan, "V"
        return current, "C" if limited else "N"

    def sweep(self, swept: Role, measured: Role, start: float, stop: float, points: int) -> Readings | None:
        source, smu = self._smus[swept], self._smus[measured]
        levels = np.linspace(start, stop, points)
        parts = []
        for first in range(0, points, _SWEEP_PART):
            part = levels[first : first + _SWEEP_PART]
            listed = ",".join(f"{volts:.9g}" for volts in part)
            self._link.write(
                f"{self._empty_buffer(smu, _TICK)} for _, v in ipairs({{{listed}}}) do "
                f"{source}.source.levelv = v delay({self._settings.settling:g}) {smu}.measure.i(b) end"
            )
            _, rows = self._read_buffer(len(part) * (_MAX_POINT_TIME + self._settings.settling))
            parts.append(rows)
        self.force({swept: start})
        table = np.concatenate(parts)
        return _readings(levels, table) if len(table) == points else None

    def arm(self, burst: Burst) -> None:
        """Prepare a burst.

        Autozero runs once now, because during the burst it would break the even spacing.
        """
        plan, smu = burst.plan, self._smus[burst.plan.role]
        self._burst = burst
        # Choose the finest step of the time stamps at which they do not wrap, in twice the burst's length.
        seconds = 2 * plan.duration if plan.points_per_decade else 2 * burst.count * plan.interval
        tick = _TICK * 2 ** max(math.ceil(math.log2(seconds / (_TICK * _TICKS))), 0)
        count, interval = (1, 0.0) if _needs_script(plan) else (burst.count, plan.interval)
        self._command(
            f"{self._empty_buffer(smu, tick)} {smu}.measure.autorangei = 0 "
            f"{smu}.measure.rangei = {min(burst.current, self._settings.max_current):g} "
            f"{smu}.measure.nplc = {plan.aperture * self._settings.line_frequency:.6g} "
            f"{smu}.measure.autozero = 1 "
            f"{smu}.measure.count = {count} {smu}.measure.interval = {interval:.6g} t0, t1, t2 = -1, -1, -1"
        )
        capacity = self._link.query("timer.reset() print(b.capacity)", _numbers)[0]
        self._timer_zeroed = self._link.written_at, self._clock.now()
        if capacity < burst.count:
            raise BenchError(f"{self._link.name} holds {capacity:,.0f} samples, not {burst.count:,}")

    def trigger(self) -> float:
        """Send the step and the burst as one line. The instrument notes the time around the step."""
        burst = self._armed
        plan, smu = burst.plan, self._smus[burst.plan.role]
        now = "timer.measure.t()"
        step = f"{self._levels(dict(burst.step))} t1 = {now} delay({self._settings.settling:g})"
        sampling = f"{smu}.measure.overlappedi(b)"
        if _needs_script(plan):
            ppd = plan.points_per_decade
            # Sample k is due after n - 1 intervals. With log spacing, n is 10^(k / ppd), but never repeats.
            index = f"math.max(n + 1, math.floor(10 ^ (k / {ppd}) + 0.5))" if ppd else "n + 1"
            sampling = (
                f"local n = 0 for k = 0, {burst.count - 1} do n = {index} "
                f"delay(math.max(t2 + (n - 1) * {plan.interval:.6g} - {now}, 0)) {smu}.measure.i(b) end"
            )
        self._link.write(f"t0 = {now} {step if burst.step else ''} t2 = {now} {sampling}")
        return self._link.written_at

    def wait(self, until: float) -> None:
        sleep_until(self._clock, until)

    def collect(self, extra_timeout: float = 0.0) -> Readings:
        burst = self._armed
        smu = self._smus[burst.plan.role]
        self._link.write("abort")
        self._link.write(f"{smu}.abort()")
        read_out, table = self._read_buffer(extra_timeout + self._bus.timing.data_delay)
        before_step, after_step, first_sample = self._link.query("print(t0, t1, t2)", _numbers)
        self._link.write(self._spot_settings(smu))  # unchecked, so that the burst's errors stay in the queue
        readings = replace(Readings.missing(np.full(burst.count, np.nan)), read_out=read_out)
        table = table[: burst.count]
        taken = len(table)
        if not taken or first_sample < 0:  # `arm` set it to -1, so the script has not reached its samples
            return readings
        # A reading that runs late delays the next, and none is skipped, so only the stamps tell the time.
        arrived = _readings(table[:, _STAMP] - table[0, _STAMP], table)
        readings.axis[:taken] = arrived.axis
        readings.current[:taken] = arrived.current
        readings.status[:taken] = arrived.status
        earliest, latest = self._timer_zeroed
        start = (earliest + latest) / 2 + first_sample
        error = (latest - earliest) / 2 + CLOCK_TOLERANCE * first_sample
        readings = replace(readings, start=start, start_error=error + _TICK)
        if not burst.step:
            return readings
        delay = first_sample - (before_step + after_step) / 2
        return replace(readings, delay=delay, delay_error=(after_step - before_step) / 2 + _TICK)

    def outputs(self) -> Mapping[Role, Output]:
        flags = ", ".join(f"{smu}.source.output, {smu}.source.compliance" for smu in self._smus.values())
        states = self._link.query(f"print({flags})", _numbers)
        return {
            role: _output_state(on, limited)
            for role, on, limited in zip(self._smus, states[::2], states[1::2], strict=True)
        }

    def errors(self) -> dict[int, str]:
        return self._error_queue.drain()

    def zero(self) -> None:
        """Abort, and force 0 V on every channel, even one with no role.

        Nothing is read, so it cannot hang.
        """
        self._link.write("abort")
        self._link.write(_CHANNELS % "s.abort() s.source.levelv = 0 s.source.leveli = 0")

    def make_safe(self) -> None:
        """Turn every output off, and confirm it. If that fails, try again after a device clear."""
        try:
            self._switch_off()
        except BenchError:
            self._link.clear()
            self._switch_off()

    def close(self) -> None:
        self._link.close()

    @property
    def _armed(self) -> Burst:
        if self._burst is None:
            raise BenchError(f"{self._link.name} is not armed")
        return self._burst

    def _switch_off(self) -> None:
        self.zero()
        self._link.write(_CHANNELS % "s.source.output = 0")
        self._link.resynchronise()  # a killed runner may have left a reply unread
        if any(self._link.query("print(smua.source.output, smub and smub.source.output or 0)", _numbers)):
            raise BenchError(f"{self._link.name}: an output is still on")

    def _levels(self, volts: Mapping[Role, float]) -> str:
        return " ".join(f"{self._smus[role]}.source.levelv = {value:.9g}" for role, value in volts.items())

    def _spot_settings(self, smu: str) -> str:
        """Return the TSP that sets a channel up for single readings on an automatic range."""
        cycles = self._settings.spot_aperture * self._settings.line_frequency
        return (
            f"{smu}.measure.count = 1 {smu}.measure.autorangei = 1 "
            f"{smu}.measure.nplc = {cycles:g} {smu}.measure.autozero = 1"
        )

    def _empty_buffer(self, smu: str, tick: float) -> str:
        """Return the TSP that empties a channel's buffer, with time stamps in steps of `tick` seconds."""
        return (
            f"b = {smu}.nvbuffer1 b.clear() b.appendmode = 1 "
            f"b.collecttimestamps = 1 b.timestampresolution = {tick:.9g}"
        )

    def _read_buffer(self, extra_timeout: float) -> tuple[ReadOut, Floats]:
        """Read the buffer as rows of a time stamp, a current and a status. A garbled reply is read again."""
        link, timeout = self._link, self._settings.timeout + extra_timeout
        for _ in range(2):
            reply = bytearray()
            link.write(
                'if b.n > 0 then printbuffer(1, b.n, b.timestamps, b.readings, b.statuses) else print("") end'
            )
            began = self._clock.now()
            arriving = link.wait_for_reply(reply, timeout)
            first_byte = self._clock.now()
            whole = arriving and link.read_rest(reply, timeout, 1 / self._bus.timing.transfer)
            read_out = ReadOut(first_byte - began, self._clock.now() - first_byte, len(reply))
            try:
                if whole:
                    return read_out, np.array(reply.decode().replace(",", " ").split(), float).reshape(-1, 3)
            except ValueError:
                pass
            link.resynchronise()
        return read_out, np.empty((0, 3))

    def _command(self, line: str) -> None:
        """Send a line and check the error queue. The line must be safe to repeat: an error sends it again."""
        for _ in range(2):
            self._link.write(line)
            if not (errors := self.errors()):
                return
        raise BenchError(f"{self._link.name} refused '{line}': {describe_errors(errors)}")


def _needs_script(plan: AcquisitionPlan) -> bool:
    """Return whether a record must be timed by a loop, because `measure.interval` cannot do it."""
    return bool(plan.points_per_decade) or plan.interval > _MAX_INTERVAL


def _output_state(on: float, limited: float) -> Output:
    if not on:
        return "off"
    return "compliance" if limited else "on"


def _readings(axis: Floats, table: Floats) -> Readings:
    """Turn the rows of the buffer into readings. An overflow becomes NaN."""
    over = np.abs(table[:, _CURRENT]) > OVERLOAD
    limited = table[:, _STATUS].astype(int) & _IN_COMPLIANCE
    status = np.where(over, OVERFLOW, np.where(limited, COMPLIANCE, NORMAL)).astype(np.uint8)
    return Readings(axis, np.where(over, np.nan, table[:, _CURRENT]), status)


def _numbers(reply: str) -> list[float]:
    return [float({"true": "1", "false": "0"}.get(item, item)) for item in reply.split("\t")]


def _error_entry(reply: str) -> tuple[int, str | None]:
    code, text, severity, _ = reply.split("\t")
    return int(float(code)), text if float(severity) > _INFORMATION else None
