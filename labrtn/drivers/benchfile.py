"""The bench file: addresses, wiring, dialects, limits and timing."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from labrtn.drivers.chipfile import Chip, Magnitude
from labrtn.userfiles.models import AnyCase, MistakeError, Section, UserFile, included
from labrtn.userfiles.units import Amperes, BytesPerSecond, Celsius, Duration

Role = Literal["stress_gate", "stress_drain", "measure_gate", "measure_drain"]
ROLES: tuple[Role, ...] = ("stress_gate", "stress_drain", "measure_gate", "measure_drain")

# For each E3631A output: the lowest and highest volts, and the highest amperes.
SUPPLY_RATINGS = {"P6V": (0, 6, 5), "P25V": (0, 25, 1), "N25V": (-25, 0, 1)}

Smu = Annotated[str, Field(pattern=r"^(smu|slot) ?([1-9]|10)$"), AnyCase]
Output = Annotated[Literal["P6V", "P25V", "N25V"], BeforeValidator(lambda name: str(name).upper())]


class Instrument(Section):
    address: str
    """A VISA resource name."""
    timeout: Duration = 1.0
    """How long a reply may take."""


class Roles(Section):
    """The module wired to each path: `SMU1` counts the source units from the bottom, `slot 4` is a slot."""

    stress_gate: Smu
    stress_drain: Smu
    measure_gate: Smu
    measure_drain: Smu


class Analyzer(Instrument):
    roles: Roles
    max_voltage: Annotated[Magnitude, Field(le=20)]
    max_current: Annotated[Amperes, Field(le=0.1)]


class Supply(Instrument):
    outputs: dict[str, Output]
    """The output wired to each of the chip's rails."""


class Forcer(Instrument):
    dialect: Annotated[Literal["t2500", "t2420", "thermostream"], AnyCase]
    """There is no default: the same words mean different things to different models."""
    sensor: Annotated[Literal["air", "k", "t"], AnyCase] = "air"
    """What the unit controls on: its air, or a type K or T thermocouple at the chip."""
    air_limits_c: tuple[Celsius, Celsius]
    rest_c: Annotated[Celsius, Field(ge=20, le=40)] = 25.0
    """Where it is left, with the dry air on. Must be above the room's dew point."""
    window_c: Annotated[Celsius, Field(gt=0)] = 1.0
    """Traces taken further than this from the set point are flagged."""
    trip_c: Annotated[Celsius, Field(gt=0)] = 10.0
    """The run stops this far from the set point."""
    soak: Duration = 120.0
    patience: Duration = 1800.0
    """How long the unit may take to reach the window."""


class Daq(Section):
    port: str = Field(pattern=r"^[^/]+/port\d+$")
    """Such as Dev1/port0."""


class Timing(Section):
    """What the scheduler allows for each operation. `labrtn doctor` measures them."""

    line_write: Duration = 1.5e-3
    """One write to the DAQ's port."""
    command: Duration = 5e-3
    """One message to or from the analyser."""
    transfer: BytesPerSecond = 400e3
    """The analyser's read-out."""
    check: Duration = 0.8
    """One look at the supply and the temperature."""


class BenchFile(UserFile):
    chip: Annotated[Chip, included(Chip)]
    chip_id: str
    """The label of the die in the socket."""
    visa_library: str = ""
    """As PyVISA takes it. Empty picks the vendor's library, or else pyvisa-py."""
    analyzer: Analyzer
    supply: Supply
    forcer: Forcer | None = None
    daq: Daq
    timing: Timing = Timing()
    hang_timeout: Duration = 30.0
    """The guardian ends a runner that has been silent this long."""
    simulator_port: int | None = Field(None, ge=1, le=65535)
    """Set by `labrtn serve` in the bench file that it writes."""

    @property
    def instruments(self) -> list[Instrument]:
        return [self.analyzer, self.supply] + ([self.forcer] if self.forcer else [])

    @model_validator(mode="after")
    def _rails_are_wired(self) -> Self:
        outputs, place = self.supply.outputs, ("supply", "outputs")
        names = [rail.name for rail in self.chip.rails]
        if sorted(outputs) != sorted(names) or len(set(outputs.values())) < len(outputs):
            raise MistakeError(place, f"give each of the chip's rails its own output: {', '.join(names)}")
        for rail in self.chip.rails:
            low, high, current = SUPPLY_RATINGS[outputs[rail.name]]
            if not low <= rail.voltage <= high or rail.current_limit > current:
                problem = (
                    f"this output gives {low} to {high} V at up to {current} A, which does not suit the rail"
                )
                raise MistakeError((*place, rail.name), problem)
        return self

    @model_validator(mode="after")
    def _simulated_or_real(self) -> Self:
        local = all(instrument.address.startswith("TCPIP0::127.0.0.1::") for instrument in self.instruments)
        if self.simulator_port and not local:
            raise MistakeError(("simulator_port",), "a simulated DAQ cannot be mixed with real instruments")
        return self

    def voltage_limit(self, role: Role) -> float:
        path, terminal = role.split("_")
        return float(min(getattr(getattr(self.chip.limits, path), terminal), self.analyzer.max_voltage))

    def current_limit(self, role: Role) -> float:
        return float(min(getattr(self.chip.limits, role.split("_")[0]).current, self.analyzer.max_current))

    def temperature_limits(self, forcer: Forcer) -> tuple[float, float]:
        low, high = zip(self.chip.limits.temperature_c, forcer.air_limits_c, strict=True)
        return max(low), min(high)
