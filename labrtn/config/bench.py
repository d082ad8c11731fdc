"""The schema of a bench file, which describes the instruments, their wiring, their limits and their timing.

The planner asks a `BenchFile` whether a bias is allowed and how a trace will be sampled. It answers without
using an instrument. `labrtn.drivers.bench` builds the drivers from the same object.

A role is the job of one SMU, such as "gate" or "stress_drain". A meter is an instrument that holds SMUs.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    SerializeAsAny,
    ValidationInfo,
    field_validator,
    model_validator,
)

from labrtn.config.array import FALL_TIME, ROLES, Array, Daq, Supply
from labrtn.config.chip import Chip, Probe, Rings
from labrtn.config.direct import Direct
from labrtn.config.instruments import (
    Connection,
    ControllerSettings,
    InstrumentSettings,
    MeterSettings,
    ProberSettings,
    Timing,
)
from labrtn.config.models import ConfigError, ConfigSection, OneOrMany, UserFile, choices, included
from labrtn.core import registry
from labrtn.core.acquisition import AcquisitionPlan, Burst, Limit, Role
from labrtn.core.device import POLARITY, Device, Mode
from labrtn.core.units import Duration
from labrtn.core.waveform import Waveform
from labrtn.errors import InputError

Terminal = Literal["gate", "drain"]

MESSAGES_PER_COMMAND = 3  # the command itself, the query for errors, and the reply

# For each named section: its default model, the base class of its schema, and what it is in words.
SECTIONS: dict[str, tuple[str, type[InstrumentSettings], str]] = {
    "analyzer": ("b1500a", MeterSettings, "an SMU"),
    "forcer": ("thermonics", ControllerSettings, "a temperature controller"),
    "prober": ("manual", ProberSettings, "a prober"),
}


def _plugin(value: Any, info: ValidationInfo) -> registry.Plugin:
    if isinstance(value, registry.Plugin):
        return value
    return registry.load_plugin((info.context or Path()) / str(value).replace("\\", "/"))


PluginFile = Annotated[
    registry.Plugin,
    PlainValidator(_plugin, json_schema_input_type=str),
    PlainSerializer(lambda plugin: plugin.path),
]


def _section(name: str, data: Any, info: ValidationInfo) -> Any:
    """Validate an instrument's section against the schema of the driver that its key `model` names."""
    if not isinstance(data, Mapping):
        return data
    default_model, base_class, description = SECTIONS.get(name, ("", InstrumentSettings, ""))
    if (plugins := info.data.get("plugins")) is None:
        raise ValueError("this cannot be checked until the plug-ins load")
    model = str(data.get("model") or default_model).strip().lower()
    if (driver := registry.find_instrument(model, name, plugins)) is None:
        built_in = [  # a key is a model, which may be followed by the only section that it suits
            key.split()[0] for key in registry.BUILT_IN_INSTRUMENTS if key.split()[1:] in ([], [name])
        ]
        known = dict.fromkeys([*built_in, *registry.names("instrument", plugins)])
        raise ConfigError(("model",), f"no driver has this name; {choices(model, known)}")
    schema = getattr(driver, "Settings", InstrumentSettings)
    if not issubclass(schema, base_class):
        raise ConfigError(("model",), f"'{model}' is not {description}")
    if name not in SECTIONS and issubclass(schema, ControllerSettings | ProberSettings):
        raise ConfigError(("model",), f"'{model}' belongs in the section `forcer` or `prober`")
    absent = [method for method in ("identify", "check", "make_safe", "close") if not hasattr(driver, method)]
    if missing := absent + sorted(getattr(driver, "__abstractmethods__", ())):
        raise ConfigError(("model",), f"the driver lacks the methods {', '.join(missing)}")
    settings = schema.model_validate({**data, "model": model}, context=info.context)
    settings._driver = driver
    return settings


def _other_instrument(data: Any, info: ValidationInfo) -> Any:
    return _section("instruments", data, info)


def _variable_name(name: Any) -> Any:
    """Accept only the name of an environment variable. The message omits the value, which may be a secret."""
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII)):
        raise ValueError(
            "give the name of an environment variable, such as LABRTN_NOTIFY, and put the URL in that "
            "variable. A URL may hold a password, and the bench file is stored with every run"
        )
    return name


class Notify(ConfigSection):
    """Where to send a message when a run ends or the bench is in trouble."""

    variables: Annotated[tuple[Annotated[str, BeforeValidator(_variable_name)], ...], OneOrMany]
    """The names of environment variables, each of which holds one or more Apprise URLs."""

    @model_validator(mode="before")
    @classmethod
    def _accept_names_alone(cls, data: Any) -> Any:
        """Accept the short form `notify: NAME`."""
        return {"variables": data} if isinstance(data, str | list) else data


class BenchFile(UserFile):
    """The instruments of one bench.

    An array bench has `chip`, `supply` and `daq`; a probe station has `fixture`.
    """

    plugins: Annotated[tuple[PluginFile, ...], OneOrMany] = ()
    """Python files with the lab's own instruments and steps, relative to this file."""
    chip: Annotated[Chip | None, included(Chip)] = None
    fixture: Direct | None = None
    chip_id: str
    """The label of the die or the wafer."""
    visa_library: str = ""
    """The VISA library, as PyVISA names it. By default it is the vendor's library, or else pyvisa-py."""
    analyzer: SerializeAsAny[MeterSettings] | None = None
    supply: Supply | None = None
    forcer: SerializeAsAny[ControllerSettings] | None = None
    prober: SerializeAsAny[ProberSettings] | None = None
    instruments: dict[
        str, Annotated[SerializeAsAny[InstrumentSettings], BeforeValidator(_other_instrument)]
    ] = Field(default_factory=dict)
    """More SMUs, and any other instruments, each under a name of your choice."""
    daq: Daq | None = None
    timing: Annotated[Timing, included(Timing)] = Timing()
    notify: Notify | None = None
    hang_timeout: Duration = 30.0
    """The watchdog ends a run that has shown no sign of life for this long, and switches the bench off."""
    simulator_port: int | None = Field(None, ge=1, le=65535)
    """Set by `labrtn serve` in the bench file that it writes."""

    @cached_property
    def array(self) -> Array:
        """Return the sections of an array bench. Raises InputError on a probe station."""
        if not (self.chip and self.supply and self.daq):
            raise InputError("this bench has no array chip")
        return Array(self.chip, self.supply, self.daq)

    @cached_property
    def sections(self) -> dict[str, InstrumentSettings]:
        """Return the section of each instrument, by name, apart from the supply and the DAQ."""
        named = {name: getattr(self, name) for name in SECTIONS}
        return {name: section for name, section in named.items() if section} | self.instruments

    @cached_property
    def meters(self) -> dict[str, MeterSettings]:
        """Return the sections of the instruments that hold SMUs, by name."""
        return {name: s for name, s in self.sections.items() if isinstance(s, MeterSettings)}

    @cached_property
    def meter_names(self) -> dict[Role, str]:
        """Return the name of the instrument that drives each role."""
        return {role: name for name, meter in self.meters.items() for role in meter.channels}

    @property
    def addresses(self) -> list[str]:
        """Return the VISA addresses of all instruments. The locks use the first to identify the bench."""
        connections: list[Connection | None] = [self.supply, *self.meters.values(), *self.sections.values()]
        addresses = [connection.address for connection in connections if connection and connection.address]
        return list(dict.fromkeys(addresses))

    @property
    def notify_variables(self) -> tuple[str, ...]:
        """Return the names of the environment variables that hold the notification URLs."""
        return self.notify.variables if self.notify else ()

    @property
    def name(self) -> str:
        """Return the name of the chip or the probe station."""
        return self._layout.name

    @property
    def devices(self) -> Mapping[int, Device]:
        """Return every device, by number."""
        return self.fixture.by_number if self.fixture else self.array.chip.devices

    @property
    def probe(self) -> Probe | None:
        """Return the harmless bias at which devices are tested. A chip of rings has none."""
        return self._layout.probe

    @property
    def rings(self) -> Rings | None:
        """Return the description of the chip's ring oscillators, or None for a bench of transistors."""
        return self.chip.rings if self.chip else None

    @property
    def switch_time(self) -> float:
        """Return the seconds that it takes to change a device's mode."""
        if self.fixture:
            return 2 * MESSAGES_PER_COMMAND * self.timing.command
        return self.array.chip.writes_per_frame * self.timing.line_write

    @property
    def power_time(self) -> float:
        """Return the seconds that it takes to switch the bench on and off."""
        return 2 * (len(self.chip.rails if self.chip else ()) * FALL_TIME + self.timing.check)

    def role(self, device: int, mode: Mode, terminal: Terminal) -> Role:
        """Return the role that drives a device's terminal in this mode."""
        return str(getattr(self.fixture.devices[device], terminal)) if self.fixture else f"{mode}_{terminal}"

    def meter(self, role: Role) -> MeterSettings:
        """Return the section of the instrument that drives this role."""
        return self.meters[self.meter_names[role]]

    def acquisition(
        self, role: Role, interval: float, duration: float, points_per_decade: int | None = None
    ) -> AcquisitionPlan:
        """Return how this role's meter samples a trace.

        Times are in seconds. Raises ConfigError if it cannot.
        """
        if round(duration / interval) < 2:
            raise ConfigError(("interval",), "the duration must be two intervals or more")
        return replace(self.meter(role).acquisition(interval, duration, points_per_decade), role=role)

    def waveform(self, burst: Burst) -> Waveform:
        """Return the waveform that the meter would play for this burst. Raises ConfigError if it cannot."""
        meter = self.meter(burst.plan.role)
        return meter.waveform(burst, {role: self.limit(role) for role in meter.channels})

    def limit(self, role: Role) -> Limit:
        """Return a role's limits of voltage and current: the lower of the device's and the meter's."""
        if self.fixture:
            volts, amperes = self.fixture.max_volts(role), self.fixture.limits.current
        else:
            mode, terminal = role.split("_")
            path = getattr(self.array.chip.limits, mode)
            volts, amperes = getattr(path, terminal), path.current
        meter = self.meter(role)
        return Limit(min(volts, meter.max_voltage), min(amperes, meter.max_current))

    def check_bias(self, device: int, mode: Mode, vg: float, vd: float, *, any_sign: bool = True) -> None:
        """Raise ConfigError, for the key `vg` or `vd`, unless a device may have this bias in volts.

        The drain voltage must have the sign of the device's type. Without `any_sign`, so must the gate
        voltage.
        """
        kind = self.devices[device].type
        terminals: tuple[tuple[str, Terminal, float], ...] = (("vg", "gate", vg), ("vd", "drain", vd))
        for key, terminal, volts in terminals:
            limit = self.limit(self.role(device, mode, terminal)).volts
            signed = key == "vd" or not any_sign
            low, high = sorted((0, POLARITY[kind] * limit)) if signed else (-limit, limit)
            if not low <= volts <= high:
                prefix = f"for {kind[0]}MOS " if signed else ""
                raise ConfigError(
                    (key,), f"{prefix}the bench and chip allow {low:g} to {high:g} V, not {volts:g} V"
                )
        if self.fixture and abs(vg - vd) > (allowed := self.fixture.limits.across):
            raise ConfigError(("vg",), f"gate and drain may be {allowed:g} V apart, not {abs(vg - vd):g} V")

    def temperature_limits(self, forcer: ControllerSettings) -> tuple[float, float]:
        """Return the lowest and highest temperature, in °C, that both the devices and the forcer allow."""
        devices_low, devices_high = self._layout.limits.temperature_c
        forcer_low, forcer_high = forcer.range_c
        return max(devices_low, forcer_low), min(devices_high, forcer_high)

    def with_timing(self, figures: Mapping[str, float]) -> Self:
        """Return a copy in which these values replace those of the section `timing`."""
        return self.model_copy(update={"timing": self.timing.model_copy(update=figures)})

    @property
    def _layout(self) -> Chip | Direct:
        return self.fixture or self.array.chip

    @field_validator(*SECTIONS, mode="before")
    @classmethod
    def _validate_by_driver(cls, data: Any, info: ValidationInfo) -> Any:
        return _section(str(info.field_name), data, info)

    @model_validator(mode="after")
    def _one_kind_of_fixture(self) -> Self:
        """Check that the sections describe either an array bench or a probe station, and fit together."""
        for key in ("chip", "supply", "daq"):
            if self.fixture and getattr(self, key):
                raise ConfigError((key,), "this belongs to an array chip, and cannot go with `fixture`")
            if not self.fixture and not getattr(self, key):
                raise ConfigError((key,), "this key is required, unless `fixture` describes a probe station")
        if taken := sorted(self.instruments.keys() & {*SECTIONS, "supply", "daq"}):
            raise ConfigError(("instruments", taken[0]), "this name is taken; choose another")
        if self.chip:
            self.array.check_rails()
            self.array.check_counting()
            if self.prober:
                raise ConfigError(("prober",), "an array chip needs no prober")
            if bool(self.rings) == bool(self.meters):
                problem = "a chip of transistors needs an analyzer, and a chip of rings has none"
                raise ConfigError(("analyzer",), problem)
        return self

    @model_validator(mode="after")
    def _roles_are_wired(self) -> Self:
        """Check that each role that the devices need belongs to exactly one meter."""
        needed: Collection[Role]
        if self.fixture:
            needed = self.fixture.roles
        elif self.rings:
            needed = ()
        else:
            needed = ROLES
        for name, meter in self.meters.items():
            key_path = (name,) if name in SECTIONS else ("instruments", name)
            if self.chip and (meter.plays_waveforms or not meter.buffered):
                raise ConfigError(key_path, "an array chip needs SMUs with a buffer and a compliance")
            for role in meter.channels:
                if role not in needed:
                    raise ConfigError((*key_path, "roles", role), f"unknown role; {choices(role, needed)}")
                if self.meter_names[role] != name:
                    raise ConfigError(
                        (*key_path, "roles", role), f"{self.meter_names[role]} has this role too"
                    )
        if missing := [role for role in needed if role not in self.meter_names]:
            raise ConfigError(("analyzer", "roles"), f"no SMU has the role {', '.join(missing)}")
        return self

    @model_validator(mode="after")
    def _simulated_or_real(self) -> Self:
        if self.simulator_port and not all(a.startswith("TCPIP0::127.0.0.1::") for a in self.addresses):
            raise ConfigError(("simulator_port",), "a simulated DAQ cannot be mixed with real instruments")
        return self
