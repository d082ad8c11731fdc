"""The virtual array chip. Like a real one, it knows only its logic lines and the voltages on its pads.

The DAQ's model sets the lines, and the chip decodes them with its own shift register. So a driver that sends
wrong bits stresses the wrong device. The chip notes a *violation* for anything that would harm a real one,
such as a signal while it is unpowered.
"""

import math
from collections.abc import Callable

import numpy as np

from labrtn.core.arrays import Floats
from labrtn.sim.physics.devices import DEFECT_COLUMNS, SHORT_RESISTANCE, Source, VirtualDevices
from labrtn.sim.physics.ring import Ring
from labrtn.sim.physics.settings import PhysicsSettings
from labrtn.sim.truth import TruthWriter

_POWERED_ABOVE = 0.5  # of a rail's nominal voltage
_REGISTER_MASK = (1 << 96) - 1  # the shift register keeps its last 96 bits


class VirtualChip(VirtualDevices):
    """An array of transistors or rings. Each is in standby, on the stress path, or on the measure path."""

    def __init__(
        self,
        settings: PhysicsSettings,
        seed: int,
        origin: float,
        record: TruthWriter,
        temperature: Callable[[float], float],
    ) -> None:
        super().__init__(settings, seed, origin, record, temperature)
        self._chip = settings.bench.array.chip
        self._rails = {rail.name: 0.0 for rail in self._chip.rails}
        self._word = self._register = 0
        self._codes = {code: mode for mode, code in self._chip.modes.model_dump(exclude_none=True).items()}
        self.powered = False
        self.modes: dict[int, str] = {}  # the cells that are not in standby
        self._paths: dict[str, list[int]] = {}  # the same, by mode
        self._bits = [self._chip.lines.bit(pin) for pin in ("reset", "clock", "data", "latch")]

    def set_lines(self, t: float, word: int) -> None:
        """Take new levels of the logic lines, with line k as bit k, and act on any rising edge."""
        reset, clock, data, latch = self._bits
        idle = self._chip.lines.idle
        active, before = word ^ idle, self._word ^ idle  # the lines that are not at their idle level
        rising = active & ~before
        self._word = word
        if not self.powered:
            self._check(t)
        elif active & reset:
            self._set_modes(t, dict.fromkeys(self.modes, "standby"))
        elif rising & clock:
            self._register = (self._register << 1 | bool(active & data)) & _REGISTER_MASK
        elif rising & latch:
            self._decode(t)

    def set_rail(self, t: float, name: str, volts: float) -> None:
        """Take a new voltage of one supply rail. The chip is powered while all its rails are up."""
        self._rails[name] = volts
        up = [self._rails[rail.name] / rail.voltage > _POWERED_ABOVE for rail in self._chip.rails]
        if up != sorted(up, reverse=True):  # a rail is up while an earlier one is down
            self._violate(t, f"the rails are out of order: {self._rails}")
        if any(abs(self._rails[rail.name]) > rail.maximum for rail in self._chip.rails):
            self._violate(t, f"rail {name} is at {volts:g} V")
        if all(up) != self.powered:
            self.powered = all(up)
            self._set_modes(
                t, self._power_up_modes() if self.powered else dict.fromkeys(self.modes, "standby")
            )
        self._check(t)

    def set_source(self, t: float, role: str, source: Source | None, *, recorded: bool = True) -> None:
        self._put_source(t, role, source, recorded)
        path, terminal = role.split("_")
        if source and abs(source.volts) > getattr(getattr(self._chip.limits, path), terminal):
            self._violate(t, f"{source.volts:g} V on {role}")
        for number in self._devices_on(path):
            self._rebias(t, number, recorded)
        self._check(t)

    def break_device(self, t: float, number: int, how: str) -> None:
        self._faulty[number] = how
        self._set_modes(t, {})

    def oscillations(self, t: float, gate: float, gates: int) -> Floats:
        """Return the selected ring's oscillations in `gates` gates of `gate` seconds, from time `t`."""
        rings, selected, settings = self._chip.rings, self._devices_on("measure"), self._settings
        if len(selected) > 1:
            self._violate(t, f"devices {selected} share the measure path")
        if rings is None or len(selected) != 1 or selected[0] in self._faulty:
            return np.zeros(gates)
        ring = Ring(self._chip.devices[selected[0]], rings, settings.ring, settings.population, self._seed)
        columns = {
            name: np.concatenate([getattr(d, name) for d in ring.defects]).tolist() for name in DEFECT_COLUMNS
        }
        self._record.write("device", t=t, device=selected[0], step=ring.steps.tolist(), **columns)
        return ring.oscillations(self._rng, self._rails[rings.rail], self._temperature(t), gate, gates)

    def _decode(self, t: float) -> None:
        """Read a row, a column and a mode from the shift register, and apply them."""
        values, register = {}, self._register
        for field in reversed(self._chip.frame):
            lowest = register % 2**field.bits
            bits = f"{lowest:0{field.bits}b}"
            values[field.field] = int(bits if field.first == "msb" else bits[::-1], 2)
            register >>= field.bits
        number = values["row"] * self._chip.columns + values["column"]
        if values["column"] >= self._chip.columns or number not in self._chip.devices:
            return
        if values["mode"] in self._codes:
            self._set_modes(t, {number: self._codes[values["mode"]]})
        else:
            self._violate(t, f"device {number} was given the forbidden mode {values['mode']}")

    def _power_up_modes(self) -> dict[int, str]:
        """Put a few random cells on each path, since real latches power up in no known state."""
        numbers = self._rng.choice(list(self._chip.devices), 4)
        return {int(number): mode for number, mode in zip(numbers, ("stress", "measure") * 2, strict=True)}

    def _set_modes(self, t: float, changes: dict[int, str]) -> None:
        """Put devices into new modes, and give each device that this affects its new bias."""
        self.before_switch(t)
        changes = {
            number: mode for number, mode in changes.items() if mode != self.modes.get(number, "standby")
        }
        self.modes = {number: mode for number, mode in (self.modes | changes).items() if mode != "standby"}
        self._paths = {
            path: [n for n, mode in self.modes.items() if mode == path] for path in ("stress", "measure")
        }
        affected = changes | self.modes if self._faulty else changes  # a short moves its whole path
        for number in affected:
            self._rebias(t, number)
        self._check(t)

    def _rebias(self, t: float, number: int, recorded: bool = True) -> None:
        if self._chip.rings:  # a ring keeps no state
            return
        super()._rebias(t, number, recorded)

    def _bias(self, number: int) -> tuple[str, float, float]:
        mode = self.modes.get(number, "standby")
        return mode, self._path_volts(mode, "gate"), self._path_volts(mode, "drain")

    def _path_volts(self, path: str, terminal: str) -> float:
        """Return the voltage on one terminal of a path. A shorted gate pulls the whole path down."""
        role = f"{path}_{terminal}"
        source = self.sources.get(role)
        if source is None:
            return 0.0
        if terminal == "gate" and self._is_shorted(role):
            return math.copysign(min(abs(source.volts), source.compliance * SHORT_RESISTANCE), source.volts)
        return source.volts

    def _devices_on(self, role: str) -> list[int]:
        return self._paths.get(role.partition("_")[0], [])

    def _terminal(self, role: str) -> str:
        return role.partition("_")[2]

    def _check(self, t: float) -> None:
        """Note a violation for a signal on an unpowered chip, or for two devices on the measure path."""
        if not self.powered and (self._word or any(source.volts for source in self.sources.values())):
            self._violate(t, "a signal while the chip is unpowered")
        if "measure_drain" in self.sources and len(self._devices_on("measure")) > 1:
            self._violate(t, f"devices {self._devices_on('measure')} share the measure path")
