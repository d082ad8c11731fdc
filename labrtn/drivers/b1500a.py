"""The Keysight B1500A, in FLEX. This driver has not met real hardware."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pyvisa

from labrtn.clock import Clock, sleep
from labrtn.drivers import flex
from labrtn.drivers.benchfile import ROLES, Analyzer, BenchFile, Role
from labrtn.drivers.flex import Floats, Items, Letters, Sampling
from labrtn.drivers.link import Link, Log, describe_errors, drain_errors, identity_of
from labrtn.errors import BenchError

SWEEP_POINT_TIME = 0.015  # settling, integration and a range change
SPOT_APERTURE = 2e-3


_SWEEP_SETTLING = 0.01  # with none, the first point reads low
_ERROR_QUEUE = 30
_OFF, _FORCING_VOLTAGE = 0, 1  # states in LOP?
_POLL = 0.05


@dataclass(frozen=True)
class Readings:
    """Currents against gate voltage or time. NaN where the instrument gave no value."""

    axis: Floats
    current: Floats
    status: Letters  # the instrument's letter; 0 for a sample that it did not deliver


class B1500A:
    def __init__(
        self, manager: pyvisa.ResourceManager, bench: BenchFile, settings: Analyzer, clock: Clock, log: Log
    ) -> None:
        self._bench, self._settings, self._clock = bench, settings, clock
        self._link = Link(manager, "B1500A", settings, clock, log, line_end="\r\n", marker=("*IDN?", "B1500"))
        self._slots: dict[Role, int] = {}
        self._received = bytearray()

    def identify(self) -> str:
        """Check what answers, and find the slot of each role. Changes no setting."""
        identity = self._link.query("*IDN?", identity_of("B1500A"))
        modules = self._link.query("UNT?", _parse_modules)
        units = [slot for slot, model in enumerate(modules, 1) if model in flex.SOURCE_UNITS]
        names = {f"slot{slot}": slot for slot in units} | {f"smu{n}": slot for n, slot in enumerate(units, 1)}
        for role in ROLES:
            name = getattr(self._settings.roles, role)
            slot = names.get(name.replace(" ", ""))
            if slot is None or slot in (self._slots[other] for other in ROLES[: ROLES.index(role)]):
                raise BenchError(
                    f"{self._link.name}: role {role} names '{name}', which is no source unit or has another "
                    f"role. Source units are in slots {units}; correct analyzer.roles in the bench file"
                )
            self._slots[role] = slot
        return f"{identity}; slots {','.join(modules)}"

    def reset(self) -> None:
        """Settings outlive a connection, so set every one that matters. Outputs end up off."""
        self._link.write("*RST")
        self._link.write("FMT 11,1")
        self.errors()
        self._command("CM 0;TSC 0;" + ";".join(f"AAD {slot},0" for slot in self._slots.values()))

    def enable(self) -> None:
        self._command(f"CN {','.join(map(str, self._slots.values()))}")
        self.force(dict.fromkeys(ROLES, 0.0))

    def force(self, volts: Mapping[Role, float]) -> None:
        """Each source gets its path's current limit as its compliance."""
        for role, value in volts.items():
            self._check_limit(role, value)
        self._command(
            ";".join(
                f"DV {self._slots[r]},0,{v:.6g},{self._bench.current_limit(r):.6g}" for r, v in volts.items()
            )
        )

    def spot(self, role: Role) -> tuple[float, str]:
        """One current, and its status letter."""
        items = self._link.query(f"AIT 0,3,{SPOT_APERTURE};TI {self._slots[role]},11", _parse_spot)
        return float(items.value[0]), chr(items.status[0])

    def sweep(self, start: float, stop: float, points: int) -> Readings | None:
        """Id-Vg on the measure path, at the drain voltage being forced. None if the reply was lost."""
        self._check_limit("measure_gate", max(start, stop, key=abs))
        gate, drain = self._slots["measure_gate"], self._slots["measure_drain"]
        self._command(
            f"MM 2,{drain};RI {drain},11;AIT 0,3,{SPOT_APERTURE};WT 0,{_SWEEP_SETTLING};WM 1,1;"
            f"WV {gate},1,0,{start:.6g},{stop:.6g},{points},{self._bench.current_limit('measure_gate'):.6g}"
        )
        self.trigger()
        items = self._receive(points * SWEEP_POINT_TIME * 10)  # range changes cost an unknown time
        if items is None or len(items.value) != 2 * points:
            return None
        currents = items.of_type("I")
        return Readings(items.of_type("V").value, currents.value, currents.status)

    def arm(self, sampling: Sampling, count: int, current_range: int) -> None:
        """Prepare one sampling run. The bias comes from DC sources, so it holds steady between runs."""
        drain = self._slots["measure_drain"]
        spacing = flex.LOG_MODES[sampling.points_per_decade] if sampling.points_per_decade else 1
        self._command(
            f"MCC;MM 10,{drain};RI {drain},-{current_range};AIT 0,3,{sampling.aperture:.6g};"
            f"ML {spacing};MT 0,{sampling.interval:.6g},{count};MSC 1,2"
        )

    def trigger(self) -> float:
        """Start the run, and return the time of its first sample. Unverified: that this follows at once.

        Send nothing more until it ends: a queued command would block an abort.
        """
        self._received.clear()
        self._link.write("XE")
        return self._clock.now()

    def collect(self, sampling: Sampling, count: int) -> Readings:
        """Read a run that is due to have ended, with times from its first sample and gaps for skips."""
        linear = not sampling.points_per_decade
        axis = np.arange(count, dtype=np.float64) * sampling.interval if linear else np.full(count, np.nan)
        readings = Readings(axis, np.full(count, np.nan), np.zeros(count, np.uint8))
        if (items := self._receive(_POLL)) is not None:
            # Unverified: no real sampling reply has been seen. Blocks are taken as an index, then a current.
            currents = items.of_type("I")
            index = items.of_type("X").value[: len(currents.value)] - 1
            place = index if linear else np.arange(len(index))
            kept = np.flatnonzero((place >= 0) & (place < count) & np.isfinite(index))
            at = place[kept].astype(np.intp)
            readings.axis[at] = index[kept] * sampling.interval
            readings.current[at], readings.status[at] = currents.value[kept], currents.status[kept]
        return readings

    def _receive(self, patience: float) -> Items | None:
        """Whatever whole items arrive. A run that outlasts `patience` is aborted, which keeps its data."""
        deadline = self._clock.now() + patience
        while not self._received and self._clock.now() < deadline:
            sleep(self._clock, 0)
            self._received += self._link.read_block(_POLL, 1)
        if not self._received:
            self._link.write("AB")  # unverified: that the data of an aborted run end as usual
        while not self._received.endswith(b"\n"):
            sleep(self._clock, 0)
            if not (block := self._link.read_block(self._settings.timeout)):
                self._link.write("BC")
                self._link.resynchronise()
                break
            self._received += block
        try:
            return flex.parse_items(bytes(self._received))
        except ValueError:
            return None

    def errors(self) -> dict[int, str]:
        return drain_errors(self._link, "ERRX?", _ERROR_QUEUE)

    def outputs_on(self) -> list[int]:
        return [slot for slot, state in enumerate(self._states(), 1) if state != _OFF]

    def check_sources(self) -> None:
        """Raise unless the paths get their voltages. Compliance on the measure path concerns one device."""
        states = self._states()
        for role, slot in self._slots.items():
            if states[slot - 1] == _OFF:
                raise BenchError(
                    f"{self._link.name}: {role} is off; was the instrument reset or switched off?"
                )
            if role.startswith("stress") and states[slot - 1] != _FORCING_VOLTAGE:
                raise BenchError(f"{self._link.name}: {role} is in compliance; a device may have shorted")

    def zero(self) -> None:
        """Abort and force 0 V on every channel, whoever set it. Reads nothing, so it cannot hang."""
        self._link.write("AB")
        self._link.write("DZ")

    def make_safe(self) -> None:
        """Every output off, and seen to be."""
        try:
            self.zero()
            self._link.write("CL")
            self._link.write("BC")
            if not self.outputs_on():
                return
        except BenchError:
            pass
        self._link.clear()  # the last resort: it resets the instrument, even behind a blocked command
        if slots := self.outputs_on():
            raise BenchError(f"{self._link.name}: the outputs of slots {slots} are still on")

    def close(self) -> None:
        self._link.close()

    def _states(self) -> list[int]:
        return self._link.query("LOP?", _parse_states)

    def _check_limit(self, role: Role, volts: float) -> None:
        if not abs(volts) <= (limit := self._bench.voltage_limit(role)):
            raise BenchError(f"{volts:g} V on {role} is refused: the limit is {limit:g} V")

    def _command(self, line: str) -> None:
        """Every line sent here can be sent twice without harm, so an error gets one more try."""
        for _ in range(2):
            self._link.write(line)
            if not (errors := self.errors()):
                return
        raise BenchError(f"{self._link.name} refused '{line}': {describe_errors(errors)}")


def _parse_modules(reply: str) -> list[str]:
    modules = [re.split("[,/]", pair)[0] for pair in reply.split(";")]
    if len(modules) != 10:
        raise ValueError(reply)
    return modules


def _parse_states(reply: str) -> list[int]:
    if not re.fullmatch(r"LOP(\d\d,){9}\d\d", reply):
        raise ValueError(reply)
    return [int(state) for state in reply[3:].split(",")]


def _parse_spot(reply: str) -> Items:
    items = flex.parse_items(reply.encode()).of_type("I")
    if len(items.value) != 1:
        raise ValueError(reply)
    return items
