"""The section `fixture` of a bench file, which describes a probe station.

On a probe station each transistor is wired directly to SMUs. A role is the name of one SMU's job, such as
"gate". Devices with the same roles share one set of probes, which is moved from one device to the next.
"""

from functools import cached_property
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from labrtn.config.chip import Magnitude, Probe
from labrtn.config.models import AnyCase, ConfigError, ConfigSection
from labrtn.core.acquisition import Role
from labrtn.core.device import Device
from labrtn.core.units import Amperes, Celsius, Metres

RoleName = Annotated[str, Field(min_length=1), AnyCase]

_TERMINALS = ("gate", "drain", "source", "bulk")


class Site(ConfigSection):
    """One transistor on a probe station. Its device number is its position in the list, counted from 0.

    A prober's driver gets it in `move_to`. Its width and length are in metres.

    Example:
        >>> site = Site(name="die 3, T1", type="pmos", width="80 nm", length="60 nm")
        >>> site.width, site.wiring
        (8e-08, {'gate': 'gate', 'drain': 'drain'})
    """

    name: str
    """The name by which the operator or the prober knows it."""
    type: Annotated[Literal["nmos", "pmos"], AnyCase]
    width: Metres
    length: Metres
    gate: RoleName = "gate"
    """The role of the SMU on its gate. Devices that share a role are reached by moving the probes."""
    drain: RoleName = "drain"
    source: RoleName | None = None
    """The role of an SMU that holds the source at 0 V. Leave it out if the source is wired to the common."""
    bulk: RoleName | None = None

    @property
    def wiring(self) -> dict[str, Role]:
        """Return the role on each terminal that has an SMU."""
        roles = {terminal: getattr(self, terminal) for terminal in _TERMINALS}
        return {terminal: role for terminal, role in roles.items() if role}


class DirectLimits(ConfigSection):
    """Magnitudes that no device may exceed, under stress or otherwise."""

    gate: Magnitude
    drain: Magnitude
    gate_drain: Magnitude | None = None
    """The limit between gate and drain. By default it is the larger of `gate` and `drain`."""
    current: Amperes
    temperature_c: tuple[Celsius, Celsius] = (-40.0, 150.0)

    @property
    def across(self) -> float:
        """Return the largest voltage that is allowed between gate and drain."""
        return self.gate_drain or max(self.gate, self.drain)

    @model_validator(mode="after")
    def _any_source_may_drop(self) -> Self:
        if self.across < max(self.gate, self.drain):
            problem = "must be at least `gate` and `drain`, since a stop may set either one to 0 V first"
            raise ConfigError(("gate_drain",), problem)
        return self


class Direct(ConfigSection):
    """A probe station: its transistors, how they are wired, and their limits."""

    name: str = "probe station"
    devices: tuple[Site, ...] = Field(min_length=1)
    limits: DirectLimits
    probe: Probe
    """A harmless bias at which every working device conducts, to check the contact."""

    @cached_property
    def by_number(self) -> dict[int, Device]:
        """Return every device, by number. Its geometry is named by its width and length in nanometres."""
        devices = {}
        for number, site in enumerate(self.devices):
            geometry = f"{1e9 * site.width:g}x{1e9 * site.length:g}"
            row, column = 0, number
            devices[number] = Device(number, row, column, site.type, geometry, site.width, site.length)
        return devices

    @cached_property
    def roles(self) -> dict[Role, str]:
        """Return the terminal that each role drives."""
        return {role: terminal for site in self.devices for terminal, role in site.wiring.items()}

    def max_volts(self, role: Role) -> float:
        """Return the largest voltage that a role may apply. It is 0 V for a source or a bulk."""
        return {"gate": self.limits.gate, "drain": self.limits.drain}.get(self.roles[role], 0.0)

    def sharing(self, device: int) -> list[int]:
        """List the devices that use the same probes as this one, including itself."""
        return self._by_gate[self.devices[device].gate]

    @cached_property
    def _by_gate(self) -> dict[Role, list[int]]:
        numbers: dict[Role, list[int]] = {}
        for number, site in enumerate(self.devices):
            numbers.setdefault(site.gate, []).append(number)
        return numbers

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        """Check the devices' names and wiring, and the probe bias."""
        names, gate_of_drain = set[str](), dict[Role, Role]()
        for number, site in enumerate(self.devices):
            if site.name in names:
                raise ConfigError(("devices", number, "name"), "another device has this name")
            names.add(site.name)
            for terminal, role in site.wiring.items():
                if self.roles[role] != terminal:
                    raise ConfigError(
                        ("devices", number, terminal), f"{role} also drives a {self.roles[role]}"
                    )
            first = self.devices[self.sharing(number)[0]]
            if gate_of_drain.setdefault(site.drain, site.gate) != site.gate or first.drain != site.drain:
                problem = "two devices must share the SMUs of both gate and drain, or of neither"
                raise ConfigError(("devices", number), problem)
        if self.probe.vg > self.limits.gate or self.probe.vd > self.limits.drain:
            raise ConfigError(("probe",), "this bias is beyond the limits")
        return self
