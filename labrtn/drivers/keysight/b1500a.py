"""The driver for the SMUs of a Keysight B1500A, in its FLEX command set.

A burst of samples is one *run* of FLEX's sampling mode. `flex` parses the data, and `placement` gives each
sample its time. This driver has not met real hardware.

The commands used most are DV (force a voltage), TI (measure a current), MM (choose the mode), WV and WT
(sweep), MT, ML and MV (sampling), RI (range), AIT (integration), XE (start), AB (abort), and CN and CL
(outputs on and off).
"""

import math
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Annotated

import numpy as np
from pydantic import Field, WithJsonSchema

from labrtn.clock import sleep, sleep_until
from labrtn.config.chip import Magnitude
from labrtn.config.instruments import MeterSettings
from labrtn.config.models import AnyCase
from labrtn.core.acquisition import AcquisitionPlan, Burst, Limit, Role
from labrtn.core.readings import Readings, ReadOut
from labrtn.core.units import Amperes
from labrtn.drivers.bus import Bus
from labrtn.drivers.keysight import flex
from labrtn.drivers.keysight.flex import Items
from labrtn.drivers.keysight.placement import Trigger, after_step, place_samples
from labrtn.drivers.link import Link
from labrtn.drivers.protocols import Output
from labrtn.drivers.replies import ErrorQueue, describe_errors, error_entry, identity_of
from labrtn.errors import BenchError

Smu = Annotated[str, Field(pattern=r"^(smu|slot) ?([1-9]|10)$"), AnyCase, WithJsonSchema({"type": "string"})]

SPOT_APERTURE = 2e-3  # seconds

_HOLD_STEP = 0.01  # seconds: the resolution of the time from a step to the first sample
_SWEEP_SETTLING = 0.01  # seconds before each point; without this, the first point reads low
_MAX_POINT_TIME = 0.6  # seconds. Readings on the 1 nA range have been seen to take 0.11 s.
_SWEEP_BLOCK = 16 * flex.BYTES_PER_ITEM  # eight points
_ERROR_QUEUE = 30  # entries
_SLOTS = 10
_ROLES_PER_LINE = 6  # so that their commands fit into a line's 256 characters
_LINEAR = 1  # the ML code for even spacing
_ABORTED = 227  # an error that labrtn's own abort may leave
_OFF, _FORCING_VOLTAGE = 0, 1  # states in LOP?


class B1500ASettings(MeterSettings):
    """The bench file's keys for a B1500A, and the limits that a plan needs."""

    roles: dict[Role, Smu]
    """The module wired to each role: `SMU1` counts the source units from the bottom, `slot 4` is a slot."""
    max_voltage: Annotated[Magnitude, Field(le=20)]
    max_current: Annotated[Amperes, Field(le=0.1)]

    steps_bias = True  # the guide is unclear on whether its channels step together or in order of slot
    max_samples = flex.MAX_SAMPLES
    spot_aperture = SPOT_APERTURE

    @property
    def channels(self) -> Mapping[Role, str]:
        return self.roles

    @property
    def shortest_interval(self) -> float:
        return 1e-4

    @property
    def point_time(self) -> float:
        return 0.015  # settling, integration and a range change

    def acquisition(self, interval: float, duration: float, points_per_decade: int | None) -> AcquisitionPlan:
        return flex.sampling(interval, duration, points_per_decade)


class B1500A:
    """A `SourceMeter` for the B1500A. Its methods are described in `labrtn.drivers.protocols`."""

    Settings = B1500ASettings

    def __init__(self, settings: B1500ASettings, bus: Bus) -> None:
        self._bus, self._settings, self._clock = bus, settings, bus.clock
        self._link = Link(bus, "B1500A", settings, line_end="\r\n", marker=("*IDN?", "B1500"))
        self._error_queue = ErrorQueue(self._link, "ERRX?", _ERROR_QUEUE)
        self._slots: dict[Role, int] = {}
        self._format: tuple[bool, bool] | None = None  # whether data have source items, and time stamps
        self._timer_zeroed = math.nan, math.nan  # the instrument's timer was reset between these times
        self._triggered = math.nan
        self._received = bytearray()
        self._limits: Mapping[Role, Limit] = {}
        self._burst: Burst | None = None

    def identify(self) -> str:
        """Check that a B1500A answers, and find the slot of each role. No setting is changed."""
        identity = self._link.query("*IDN?", identity_of("B1500A"))
        modules = self._link.query("UNT?", _parse_modules)
        units = [slot for slot, model in enumerate(modules, 1) if model in flex.SOURCE_UNITS]
        numbered = [slot for slot, model in enumerate(modules, 1) if model in flex.NUMBERED_UNITS]
        names = {f"slot{slot}": slot for slot in units}
        names |= {f"smu{n}": slot for n, slot in enumerate(numbered, 1) if slot in units}
        self._slots = {}
        for role, name in self._settings.roles.items():
            slot = names.get(name.replace(" ", ""))
            if slot is None or slot in self._slots.values():
                raise BenchError(
                    f"{self._link.name}: role {role} names '{name}', which is not an SMU or has another "
                    f"role. The SMUs that labrtn can use are in slots {units}; "
                    "correct analyzer.roles in the bench file"
                )
            self._slots[role] = slot
        return f"{identity}; slots {','.join(modules)}"

    def check(self) -> Mapping[str, float]:
        return {}

    def reset(self) -> None:
        """Reset the instrument, which turns its outputs off.

        Another program's settings would otherwise stay.
        """
        self._link.write("*RST")
        self._format = None
        self.errors()
        self._use_format(source=False, stamps=True)
        # No automatic calibration, and the high-speed converter on every channel.
        self._command("CM 0;" + ";".join(f"AAD {slot},0" for slot in self._slots.values()))

    def enable(self, limits: Mapping[Role, Limit]) -> None:
        """Turn the outputs on at 0 V.

        Their filters go on first, since a change of range can cause a spike.
        """
        self._limits = limits
        slots = ",".join(map(str, self._slots.values()))
        self._command(f"CN {slots};FL 1,{slots}")
        for part in _split_for_lines(list(self._slots)):
            self.force(dict.fromkeys(part, 0.0))

    def force(self, volts: Mapping[Role, float]) -> None:
        """Force voltages. Each source gets its role's current limit as its compliance."""
        self._command(";".join(self._source("DV", role, value) for role, value in volts.items()))

    def spot(self, role: Role) -> tuple[float, str]:
        """Measure one current, and return it with its status letter."""
        items = self._link.query(
            f"AIT 0,3,{SPOT_APERTURE};TI {self._slots[role]},{flex.LOWEST_RANGE}", _parse_spot
        )
        return float(items.value[0]), chr(items.status[0])

    def sweep(self, swept: Role, measured: Role, start: float, stop: float, points: int) -> Readings | None:
        drain = self._slots[measured]
        self._use_format(source=True, stamps=False)
        self._command(
            f"MM 2,{drain};RI {drain},{flex.LOWEST_RANGE};AIT 0,3,{SPOT_APERTURE};"
            f"WT 0,{_SWEEP_SETTLING};WM 1,1;"
            f"WV {self._slots[swept]},1,{self._output_range(swept)},{start:.6g},{stop:.6g},{points},"
            f"{self._limits[swept].amperes:.6g}"
        )
        self.trigger()
        # Unverified: whether the points come as they are measured, or all at the end. Either will do.
        arriving = self._link.wait_for_reply(self._received, self._data_timeout + points * _MAX_POINT_TIME)
        per_byte = _MAX_POINT_TIME / (2 * flex.BYTES_PER_ITEM)  # a point is a current and a voltage
        if not (
            arriving and self._link.read_rest(self._received, self._data_timeout, per_byte, _SWEEP_BLOCK)
        ):
            self._abandon_run()
        items = self._parsed()
        currents, volts = items.of_type("I"), items.of_type("V")
        if not len(currents.value) == len(volts.value) == points:
            return None
        return Readings(volts.value, currents.value, currents.status)

    def arm(self, burst: Burst) -> None:
        """Prepare one sampling run. Without a step of bias, the DC sources hold the bias between runs.

        FLEX gives a stepped source a *base* level before the run, and a *bias* level during it. Both are set
        to the new voltage, so the trigger itself makes the step. With the old voltage as the base, an abort
        would turn the stress on again. Unverified: that no time passes between the base level and time zero
        when the base's hold time is 0.
        """
        plan, drain = burst.plan, self._slots[burst.plan.role]
        self._burst = burst
        spacing = flex.LOG_MODES[plan.points_per_decade] if plan.points_per_decade else _LINEAR
        step = "".join(f";{self._source('MV', role, volts, volts)}" for role, volts in burst.step)
        self._use_format(source=flex.is_fast(plan) or bool(step), stamps=True)
        self._command(
            f"MCC;MM 10,{drain};RI {drain},-{flex.current_range(burst.current)};AIT 0,3,{plan.aperture:.6g};"
            f"ML {spacing};MT {self._hold(burst):g},{plan.interval:.6g},"
            f"{flex.points_to_ask(plan, burst.count)};MSC 1,2{step}",
            zero_timer=True,
        )

    def trigger(self) -> float:
        """Start the run, and return when the command was sent. The first sample may come much later.

        Nothing else may be sent until the run ends, because a queued command would block an abort.
        """
        self._received.clear()
        self._link.write("XE")
        self._triggered = self._link.written_at
        return self._triggered

    def wait(self, until: float) -> None:
        sleep_until(self._clock, until)

    def collect(self, extra_timeout: float = 0.0) -> Readings:
        """End the sampling run, whether or not it has finished, and read its samples.

        Unverified: that an abort does not harm a finished run, and that an aborted run's data end as usual.
        """
        burst = self._burst
        if burst is None:
            raise BenchError(f"{self._link.name} has no run to read")
        self._link.write("AB")
        began, rate = self._clock.now(), self._bus.timing.transfer
        arriving = self._link.wait_for_reply(self._received, self._data_timeout + extra_timeout)
        first_byte = self._clock.now()
        if not (arriving and self._link.read_rest(self._received, self._data_timeout, 1 / rate)):
            self._abandon_run()
        read_out = ReadOut(first_byte - began, self._clock.now() - first_byte, len(self._received))
        items, trigger = self._parsed(), Trigger(self._timer_zeroed, self._triggered)
        readings = replace(place_samples(items, burst.plan, burst.count, trigger), read_out=read_out)
        if not burst.step:
            return readings
        return after_step(readings, items, burst.plan.interval, self._hold(burst), self._settings.settling)

    def compare_clocks(self, seconds: float) -> tuple[float, float]:
        """Compare the instrument's timer with the computer's clock over so many seconds.

        Returns:
            The share by which the timer is slow, and the error of that share.
        """
        self._use_format(source=False, stamps=True)
        self._command("AIT 0,3,2e-6", zero_timer=True)
        sleep(self._clock, seconds)
        reply = self._link.query(f"TTI {max(self._slots.values())}", partial(_parse_spot, kind="T"))
        stamp = reply.value[0]
        zeroed_from, zeroed_until = self._timer_zeroed
        # By the computer's clock, the stamp should lie between these two.
        earliest = self._link.written_at - zeroed_until
        latest = self._clock.now() - zeroed_from
        return (earliest + latest) / 2 / stamp - 1, ((latest - earliest) / 2 + flex.TIMER_TICK) / stamp

    def errors(self) -> dict[int, str]:
        errors = self._error_queue.drain()
        return {code: text for code, text in errors.items() if code != _ABORTED}

    def outputs_on(self) -> list[int]:
        """Return the slots whose outputs are on, including those that have no role."""
        return [slot for slot, state in enumerate(self._states(), 1) if state != _OFF]

    def outputs(self) -> Mapping[Role, Output]:
        names: dict[int, Output] = {_OFF: "off", _FORCING_VOLTAGE: "on"}
        states = self._states()
        return {role: names.get(states[slot - 1], "compliance") for role, slot in self._slots.items()}

    def zero(self) -> None:
        """Abort, and force 0 V on every channel, even one with no role.

        Nothing is read, so it cannot hang.
        """
        self._link.write("AB")
        self._link.write("DZ")

    def make_safe(self) -> None:
        """Turn every output off, and confirm it. If that fails, try a device clear."""
        try:
            self.zero()
            self._link.write("CL")
            self._link.write("BC")
            if not self.outputs_on():
                return
        except BenchError:
            pass
        self.clear()
        if slots := self.outputs_on():
            raise BenchError(f"{self._link.name}: the outputs of slots {slots} are still on")

    def clear(self) -> None:
        """Send a device clear, which overtakes a blocked command. Unverified: that the outputs go off."""
        self._link.clear()

    def close(self) -> None:
        self._link.close()

    def _states(self) -> list[int]:
        return self._link.query("LOP?", _parse_states)

    def _source(self, command: str, role: Role, *volts: float) -> str:
        """Return a DV or MV command with the role's slot, range and compliance."""
        levels = ",".join(f"{value:.6g}" for value in volts)
        compliance = self._limits[role].amperes
        return f"{command} {self._slots[role]},{self._output_range(role)},{levels},{compliance:.6g}"

    def _hold(self, burst: Burst) -> float:
        """Return the seconds to wait between a step and the first sample.

        The hold time has steps of 10 ms. It is 0 if dropping the unsettled first samples loses less time.
        """
        settling = self._settings.settling * (1 - 1e-9)  # so that a rounding error cannot add a step
        interval = burst.plan.interval
        hold = math.ceil(settling / _HOLD_STEP) * _HOLD_STEP
        return hold if burst.step and hold <= math.ceil(settling / interval) * interval else 0.0

    def _output_range(self, role: Role) -> int:
        """Return the code of one voltage range for all of a role's levels, as a change can cause a spike."""
        return flex.voltage_range(self._limits[role].volts)

    @property
    def _data_timeout(self) -> float:
        return self._settings.timeout + self._bus.timing.data_delay

    def _use_format(self, *, source: bool, stamps: bool) -> None:
        """Choose whether the data include the source's value (or the sample's index), and time stamps."""
        if self._format != (source, stamps):
            self._link.write(f"FMT 11,{source:d}")  # must be sent alone
            self._link.write(f"TSC {stamps:d}")
            self._format = source, stamps

    def _parsed(self) -> Items:
        """Return the items that were received, or none if the data are garbled."""
        try:
            return flex.parse_items(bytes(self._received))
        except ValueError:
            no_letters = np.empty(0, np.uint8)
            return Items(no_letters, no_letters, no_letters, np.empty(0))

    def _abandon_run(self) -> None:
        self._link.write("AB")
        self._link.write("BC")
        self._link.resynchronise()

    def _command(self, line: str, *, zero_timer: bool = False) -> None:
        """Send a line and check the error queue. The line must be safe to repeat, as an error sends it again.

        With `zero_timer`, the timer is reset within the query. The query's start and end then bound that
        moment, however slow the instrument is.
        """
        for _ in range(2):
            self._link.write(line)
            code, text = self._link.query("TSR;ERRX?" if zero_timer else "ERRX?", error_entry)
            if zero_timer:
                self._timer_zeroed = self._link.written_at, self._clock.now()
            errors = {code: text, **self.errors()} if code else {}
            errors.pop(_ABORTED, None)
            if not errors:
                return
        raise BenchError(f"{self._link.name} refused '{line}': {describe_errors(errors)}")


def _split_for_lines(roles: list[Role]) -> list[list[Role]]:
    """Split the roles into groups whose commands fit into one line."""
    return [roles[start : start + _ROLES_PER_LINE] for start in range(0, len(roles), _ROLES_PER_LINE)]


def _parse_modules(reply: str) -> list[str]:
    """Return the model in each of the ten slots, from the reply to UNT?."""
    modules = [re.split("[,/]", pair)[0] for pair in reply.split(";")]
    if len(modules) != _SLOTS:
        raise ValueError(reply)
    return modules


def _parse_states(reply: str) -> list[int]:
    """Return the output state of each of the ten slots, from the reply to LOP?."""
    if not re.fullmatch(r"LOP(\d\d,){9}\d\d", reply):
        raise ValueError(reply)
    return [int(state) for state in reply.removeprefix("LOP").split(",")]


def _parse_spot(reply: str, kind: str = "I") -> Items:
    items = flex.parse_items(reply.encode()).of_type(kind)
    if len(items.value) != 1:
        raise ValueError(reply)
    return items
