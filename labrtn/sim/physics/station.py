"""The virtual probe station, where a device has the voltages of the SMUs that its probes lead to.

It notes a *violation* for anything that would harm a real device, such as a voltage beyond the limits, or
probes that move while a source is on.
"""

import math
from collections.abc import Callable, Mapping, Sequence

from labrtn.sim.physics.devices import SHORT_RESISTANCE, Source, VirtualDevices
from labrtn.sim.physics.settings import PhysicsSettings
from labrtn.sim.truth import TruthWriter

_ROUNDING = 1e-9  # volts


class VirtualStation(VirtualDevices):
    """Directly wired devices. One that shares its SMUs has no contact until the probes are put on it.

    Attributes:
        contacted: For each gate role, the device that is under its probes.
        before_source: Is called before a source changes, so that the other SMU models can first take the
            samples that are due.
    """

    def __init__(
        self,
        settings: PhysicsSettings,
        seed: int,
        origin: float,
        record: TruthWriter,
        temperature: Callable[[float], float],
    ) -> None:
        super().__init__(settings, seed, origin, record, temperature)
        assert settings.bench.fixture is not None
        self._direct = settings.bench.fixture
        gates = [site.gate for site in self._direct.devices]
        self.contacted = {gate: number for number, gate in enumerate(gates) if gates.count(gate) == 1}
        self.before_source: Callable[[float, str], None] = lambda *_: None

    def move_probes(self, t: float, number: int) -> None:
        self.before_switch(t)
        if any(source.volts for source in self.sources.values()):
            self._violate(t, "the probes moved while a source was on")
        self.contacted[self._direct.devices[number].gate] = number
        self._record.write("contact", t=t, device=number)

    def set_source(self, t: float, role: str, source: Source | None, *, recorded: bool = True) -> None:
        self.set_sources(t, {role: source}, recorded=recorded)

    def set_sources(self, t: float, sources: Mapping[str, Source | None], *, recorded: bool = True) -> None:
        """Change several of one instrument's outputs at the same instant."""
        for role, source in sources.items():
            self.before_source(t, role)
            self._put_source(t, role, source, recorded)
        for number in {number for role in sources for number in self._devices_on(role)}:
            self._rebias(t, number, recorded)
            self._check(t, number)

    def repeat(self, t: float, period: Sequence[tuple[Mapping[str, float], float]], loops: int) -> None:
        """Apply `loops` periods of an AC bias at once, from time `t`.

        Each step of a period has the volts of each role, and its seconds.
        """
        roles, _ = period[0]
        numbers = {number for role in roles for number in self._devices_on(role)}
        biases: dict[int, list[tuple[float, float, float]]] = {number: [] for number in numbers}
        for levels, seconds in period:  # once, at one instant, so that each level is checked
            self.set_sources(
                t, {role: Source(volts, math.inf) for role, volts in levels.items()}, recorded=False
            )
            for number in numbers:
                _, vg, vd = self._bias(number)
                biases[number].append((vg, vd, seconds))
        for number, steps in biases.items():
            if any(vg or vd for vg, vd, _ in steps):
                self._cell(number).repeat(self._rng, steps, loops, self._temperature(t))
                self._record.write("periodic", t=t, device=number, period=steps, loops=loops)

    def _devices_on(self, role: str) -> list[int]:
        return [n for n in self.contacted.values() if role in self._direct.devices[n].wiring.values()]

    def _terminal(self, role: str) -> str:
        return self._direct.roles[role]

    def _bias(self, number: int) -> tuple[str, float, float]:
        site = self._direct.devices[number]
        gate, drain = (self.sources.get(role, Source(0.0, 0.0)) for role in (site.gate, site.drain))
        if self.contacted.get(site.gate) != number:
            return "standby", 0.0, 0.0
        vg = gate.volts
        if self._faulty.get(number) == "short":
            vg = math.copysign(min(abs(vg), gate.compliance * SHORT_RESISTANCE), vg)
        return "biased" if vg or drain.volts else "standby", vg, drain.volts

    def _check(self, t: float, number: int) -> None:
        """Note a violation if a device's voltages or its possible current are beyond the limits."""
        _, vg, vd = self._bias(number)
        site, limits = self._direct.devices[number], self._direct.limits
        across = limits.gate_drain or max(limits.gate, limits.drain)
        if max(abs(vg) - limits.gate, abs(vd) - limits.drain, abs(vg - vd) - across) > _ROUNDING:
            self._violate(t, f"device {number} had Vg {vg:g} V with Vd {vd:g} V")
        for role in filter(None, (site.source, site.bulk)):
            held = self.sources.get(role)
            if (vg or vd) and (held is None or held.volts):
                self._violate(
                    t, f"device {number} had a bias while its {self._terminal(role)} was not held at 0 V"
                )
        for role in site.wiring.values():
            if (source := self.sources.get(role)) and source.volts:
                # With no compliance, as on a B1530A, what counts is the current that really flows.
                current = (
                    source.compliance if math.isfinite(source.compliance) else self.steady_current(t, role)
                )
                if abs(current) > limits.current:
                    self._violate(t, f"device {number} could draw more than its current limit from {role}")
