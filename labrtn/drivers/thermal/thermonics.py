"""The driver for Thermonics and ThermoStream *forcers*, which blow hot or cold air over a chip.

The models have different command sets, called *dialects* here. The driver never moves the air head, and it
never resets the unit, since a reset may move the head.

This driver has not met real hardware, and all of it is unverified. No Thermonics manual was available, so the
dialects come from other people's drivers.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Literal

from labrtn.config.instruments import ControllerSettings
from labrtn.config.models import AnyCase
from labrtn.core.units import Celsius, Seconds
from labrtn.drivers.bus import Bus
from labrtn.drivers.link import Link
from labrtn.drivers.protocols import MAX_VALID_CELSIUS
from labrtn.errors import BenchError

_COMPRESSOR_BELOW = 25.0  # °C
_SET_POINT_TOLERANCE = 0.1  # °C: a set point is sent with one decimal
_HOT_SLOT, _AMBIENT_SLOT, _COLD_SLOT = 0, 1, 2  # a ThermoStream stores one set point in each


class Forcer(ControllerSettings):
    """The bench file's keys for a Thermonics or a ThermoStream."""

    address: str
    dialect: Annotated[Literal["t2500", "t2420", "thermostream"], AnyCase]
    """The command set. There is no default, as one command means different things to different models."""
    sensor: Annotated[Literal["air", "k", "t"], AnyCase] = "air"
    """The sensor that the unit regulates on: its air, or a type K or T thermocouple at the chip."""
    air_limits_c: tuple[Celsius, Celsius]
    pause: Seconds = 0.12
    """The wait after each command. A ThermoStream needs about 100 ms, which is assumed for the others."""

    @property
    def range_c(self) -> tuple[float, float]:
        return self.air_limits_c


@dataclass(frozen=True)
class Dialect:
    """The commands of one model.

    `go_to` and `rest` take degrees Celsius, and return the lines to send. `go_to` starts the air towards a
    set point, and `rest` sets the harmless temperature at which the unit is left.
    """

    line_end: str
    # These commands set the air's limits first, since a loose thermocouple drives the air to its limits.
    prepare: Callable[[Forcer], list[str]]
    go_to: Callable[[float], list[str]]
    rest: Callable[[float], list[str]]
    read_air: str
    read_device: str
    read_set_point: str | None = None
    head_down: int | None = None  # the reply to HEAD?
    read_faults: str | None = None


def _cooling(celsius: float, command: str) -> list[str]:
    """Return the command that starts the compressor, if this temperature needs it."""
    return [command] if celsius < _COMPRESSOR_BELOW else []


def _t2500_go_to(celsius: float) -> list[str]:
    return [*_cooling(celsius, "COMP 1"), f"TEMP1 {celsius:.1f}", "GOTEMP1"]


def _t2420_go_to(celsius: float) -> list[str]:
    return [f"TH{celsius:g}", "AH"] if celsius > _COMPRESSOR_BELOW else ["CS", f"TC{celsius:g}", "AC"]


def _thermostream_set(celsius: float) -> list[str]:
    """Return the commands that choose the hot, ambient or cold slot, and set its temperature."""
    if celsius > 30:
        slot = _HOT_SLOT
    elif celsius < 20:
        slot = _COLD_SLOT
    else:
        slot = _AMBIENT_SLOT
    return [f"SETN {slot}", f"SETP {celsius:.1f}"]


def _t2500_prepare(forcer: Forcer) -> list[str]:
    low, high = forcer.air_limits_c
    sensor_codes = {"air": 0, "k": 1, "t": 2}
    return [f"MINTEMP {low:g}", f"MAXTEMP {high:g}", f"TCONTROL {sensor_codes[forcer.sensor]}"]


def _thermostream_prepare(forcer: Forcer) -> list[str]:
    low, high = forcer.air_limits_c
    sensor_codes = {"air": 0, "t": 1, "k": 2}
    return [
        f"LLIM {low:g}",
        f"ULIM {high:g}",
        f"DSNS {sensor_codes[forcer.sensor]}",
        f"DUTM {int(forcer.sensor != 'air')}",
    ]


DIALECTS = {
    "t2500": Dialect(
        line_end="\n",
        prepare=_t2500_prepare,
        go_to=_t2500_go_to,
        rest=_t2500_go_to,
        read_air="AIRTEMP?",
        read_device="DUTTEMP?",
        read_set_point="SETPOINT?",
        head_down=0,
    ),
    "t2420": Dialect(
        line_end="\r\n",
        prepare=lambda _: [],
        go_to=_t2420_go_to,
        rest=lambda _: ["AF"],
        read_air="RA",
        read_device="RA",
    ),
    "thermostream": Dialect(
        line_end="\n",
        prepare=_thermostream_prepare,
        go_to=lambda celsius: [*_cooling(celsius, "COOL 1"), *_thermostream_set(celsius), "FLOW 1"],
        rest=_thermostream_set,
        read_air="TMPA?",
        read_device="TMPD?",
        read_set_point="SETP?",
        head_down=1,
        read_faults="EROR?",
    ),
}


def _number(reply: str) -> float:
    return float(reply.split(" ")[0])  # something unknown may follow the number


class Thermonics:
    """A `TemperatureController` for a forcer. Its methods are described in `labrtn.drivers.protocols`."""

    Settings = Forcer

    def __init__(self, settings: Forcer, bus: Bus) -> None:
        self.settings = settings
        self._dialect = DIALECTS[settings.dialect]
        self.reads_set_point = self._dialect.read_set_point is not None
        self._link = Link(bus, "forcer", settings, line_end=self._dialect.line_end, pause=settings.pause)

    def identify(self) -> str:
        """Read a temperature to show that the unit answers, as the older units have no *IDN?."""
        self.temperature()
        return f"{self.settings.dialect} dialect"

    def check(self) -> Mapping[str, float]:
        return {}

    def temperature(self) -> float:
        dialect = self._dialect
        faults = int(self._link.query(dialect.read_faults, _number)) if dialect.read_faults else 0
        if faults:
            raise BenchError(f"{self._link.name} reports fault {faults}; see its manual")
        celsius = self._link.query(
            dialect.read_air if self.settings.sensor == "air" else dialect.read_device, _number
        )
        if not celsius < MAX_VALID_CELSIUS:
            raise BenchError(f"{self._link.name} has no valid temperature; check the thermocouple")
        return celsius

    def check_head(self) -> None:
        """Raise `BenchError` if the unit reports that its air head is up."""
        head_down = self._dialect.head_down
        if head_down is not None and int(self._link.query("HEAD?", _number)) != head_down:
            raise BenchError(f"{self._link.name}: the head is up; lower it over the chip at the front panel")

    def set_temperature(self, celsius: float) -> None:
        self.check_head()
        self._set(self._dialect.prepare(self.settings) + self._dialect.go_to(celsius), celsius)

    def make_safe(self) -> None:
        """Set the rest temperature, and keep the dry air on.

        Without it, water would condense on a cold chip.
        """
        self._set(self._dialect.rest(self.settings.rest_c), self.settings.rest_c)

    def close(self) -> None:
        self._link.close()

    def _set(self, commands: list[str], celsius: float) -> None:
        """Send a set point and read it back. Try twice, as units have been seen to ignore one."""
        query = self._dialect.read_set_point
        for _ in range(2):
            for command in commands:
                self._link.write(command)
            if query is None or abs(self._link.query(query, _number) - celsius) < _SET_POINT_TOLERANCE:
                return
        raise BenchError(
            f"{self._link.name} did not take the set point {celsius:g} °C; is the dialect right, and "
            "does the unit need a longer forcer.pause?"
        )
