"""The virtual devices as the SMU models see them: sources go in, and currents come out.

An SMU model sets a voltage on a *role*, such as "gate", and asks for that role's current. `VirtualDevices`
keeps the transistors, and writes what happens to the chip's own record. Its two subclasses are the array chip
and the probe station.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from labrtn.core.arrays import Floats
from labrtn.sim.physics.cell import Cell
from labrtn.sim.physics.settings import PhysicsSettings
from labrtn.sim.truth import StateEvent, TruthWriter

SHORT_RESISTANCE = 20.0  # ohms, of a gate that has broken down
_BISECTIONS = 40
DEFECT_COLUMNS = (
    "component",
    "amplitude",
    "tau_capture",
    "tau_emission",
    "depth",
    "capture_energy",
    "emission_energy",
)


@dataclass(frozen=True)
class Source:
    """The setting of an SMU's output: its voltage in volts, and its current compliance in amperes."""

    volts: float
    compliance: float


class VirtualDevices(ABC):
    """The transistors of one bench. A subclass says which of them each role reaches, and what harms them.

    `origin` is the time at which all devices are fresh. `temperature` gives degrees Celsius at any time.

    Attributes:
        violations: What has happened that would harm a real device.
        before_switch: Is called before a device is connected differently, so that the SMU models can first
            take the samples that are due.
    """

    def __init__(
        self,
        settings: PhysicsSettings,
        seed: int,
        origin: float,
        record: TruthWriter,
        temperature: Callable[[float], float],
    ) -> None:
        self._settings, self._seed, self._origin = settings, seed, origin
        self._devices = settings.bench.devices
        self._record, self._temperature = record, temperature
        self._rng = np.random.default_rng([seed, *b"chip"])
        self._cells: dict[int, Cell] = {}
        self._faulty: dict[int, str] = {}  # by device: "short" or "open"
        self.sources: dict[str, Source] = {}  # by role: the outputs that are on
        self.violations: list[str] = []
        self.before_switch: Callable[[float], None] = lambda _: None

    @abstractmethod
    def set_source(self, t: float, role: str, source: Source | None, *, recorded: bool = True) -> None:
        """Set a role's output at time `t`, or turn it off with None. `recorded` adds it to the record."""

    @abstractmethod
    def _devices_on(self, role: str) -> list[int]:
        """List the devices that a role reaches now."""

    @abstractmethod
    def _terminal(self, role: str) -> str:
        """Return the terminal that a role is wired to, such as "gate" or "drain"."""

    @abstractmethod
    def _bias(self, number: int) -> tuple[str, float, float]:
        """Return a device's mode, and its gate and drain voltages."""

    def restore(self, record: Iterable[dict[str, Any]], now: float) -> float:
        """Continue from an earlier record, with every source off. Return the later of its end and `now`."""
        end = now
        last_states = {}
        for entry in record:
            end = max(end, entry.get("t", end))
            if entry["event"] == "state":
                last_states[entry["device"]] = cast(StateEvent, entry)
        self._rng = np.random.default_rng([self._seed, *b"chip", int(end - self._origin)])
        for number, state in last_states.items():
            cell = self._cells[number] = Cell(self._devices[number], self._settings, self._seed, state["t"])
            cell.restore(state)
            if state["mode"] != "standby":
                self._rebias(end, number)
        return end

    def break_device(self, t: float, number: int, how: str) -> None:
        """Damage a device for good. `how` is "short" for its gate, or "open" for its drain."""
        self._faulty[number] = how
        self._rebias(t, number)

    def sample(self, role: str, times: Floats, aperture: float, flicker: Floats) -> Floats:
        """Return the current of each sample in amperes, before any compliance limits it."""
        if self._terminal(role) != "drain" or role == "stress_drain":
            return np.full(len(times), self.steady_current(times[0], role))
        total = np.zeros(len(times))
        celsius = self._temperature(times[0])
        devices = self._devices_on(role)
        for number in devices:
            if self._faulty.get(number) != "open":
                total += self._cell(number).sample(self._rng, times, aperture, flicker, celsius)
        if self._settings.record_samples:
            self._record.write("samples", devices=devices, times=times.tolist(), current=total.tolist())
        return total

    def spike(self, t: float, role: str) -> None:
        """Note a violation if a device is connected to a source that changes its range with no filter."""
        if self._devices_on(role):
            self._violate(t, f"{role} changed its range with the filter off and a device connected")

    def volts_for(self, t: float, role: str, amperes: float, limit: float) -> float:
        """Return the voltage at which a role draws this current, by bisection, or else the signed limit."""
        cells = [self._cell(number) for number in self._devices_on(role) if self._terminal(role) == "drain"]
        celsius = self._temperature(t)
        low, high = 0.0, math.copysign(limit, amperes)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            drawn = abs(sum(cell.steady_current(celsius, middle) for cell in cells))
            low, high = (middle, high) if drawn < abs(amperes) else (low, middle)
        return high

    def steady_current(self, t: float, role: str) -> float:
        """Return a role's present current in amperes, without noise."""
        if role not in self.sources or self.sources[role].volts == 0:
            return 0.0
        if self._terminal(role) != "drain":
            return self.sources[role].volts / SHORT_RESISTANCE if self._is_shorted(role) else 0.0
        celsius = self._temperature(t)
        return sum(
            self._cell(n).steady_current(celsius)
            for n in self._devices_on(role)
            if self._faulty.get(n) != "open"
        )

    def _put_source(self, t: float, role: str, source: Source | None, recorded: bool) -> None:
        if source is None:
            self.sources.pop(role, None)
        else:
            self.sources[role] = source
        if recorded:
            self._record.write("source", t=t, role=role, volts=source and source.volts)

    def _rebias(self, t: float, number: int, recorded: bool = True) -> None:
        """Advance a device to time `t` at its old bias, and then give it the bias that it has now."""
        cell = self._cell(number)
        mode, vg, vd = self._bias(number)
        cell.advance(self._rng, t, self._temperature(t))
        cell.set_bias(vg, vd)
        if recorded:
            self._record.write(
                "state",
                t=t,
                device=number,
                mode=mode,
                vg=cell.vg,
                vd=cell.vd,
                occupied=cell.occupied,
                states={index: chain.state for index, chain in cell.chains.items()},
                watched=cell.watched,
            )
            cell.watched = None

    def _is_shorted(self, role: str) -> bool:
        return bool(self._faulty) and any(
            self._faulty.get(number) == "short" for number in self._devices_on(role)
        )

    def _cell(self, number: int) -> Cell:
        """Return a device's transistor, which is drawn and recorded on first use."""
        if number not in self._cells:
            cell = self._cells[number] = Cell(self._devices[number], self._settings, self._seed, self._origin)
            columns = {name: getattr(cell.defects, name).tolist() for name in DEFECT_COLUMNS}
            chains = {i: {"kind": c.name, "levels": c.levels.tolist()} for i, c in cell.chains.items()}
            self._record.write("device", device=number, vth=cell.vth, multistate=chains, **columns)
        return self._cells[number]

    def _violate(self, t: float, description: str) -> None:
        """Record something that would harm a real device, unless it repeats the last violation."""
        if not self.violations or self.violations[-1] != description:
            self.violations.append(description)
            self._record.write("violation", t=t, what=description)
