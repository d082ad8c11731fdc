"""The sections `supply` and `daq` of a bench file, which only a bench with an array chip has.

The E3631A supply powers the chip's rails. The NI DAQ selects the chip's cells, and counts the periods of its
ring oscillators. The functions here check the wiring and the counting against the instruments' ratings. They
use no instrument, so the planner can call them.
"""

import re
from typing import Annotated, Literal, NamedTuple

from pydantic import BeforeValidator, Field, field_validator

from labrtn.config.chip import Chip, Rings
from labrtn.config.instruments import Connection
from labrtn.config.models import AnyCase, ConfigError, ConfigSection, choices
from labrtn.core.units import Hertz, show

ROLES = ("stress_gate", "stress_drain", "measure_gate", "measure_drain")

# For each E3631A output: the lowest and highest volts, and the highest amperes.
SUPPLY_RATINGS = {"P6V": (0, 6, 5), "P25V": (0, 25, 1), "N25V": (-25, 0, 1)}
RISE_TIME, FALL_TIME = 0.06, 0.4  # seconds for a rail to settle to within 1%, at the worst load
MIN_RAIL_FRACTION = 0.55  # of a rail's nominal voltage; the chip's logic is assumed to work down to this

_DAQ_COUNTER_BITS = 32
_TIMEBASE = 100e6  # Hz, of the X Series
_TICK_TOLERANCE = 1e-3  # the fraction of a tick of the timebase that is only a rounding error

Output = Annotated[Literal["P6V", "P25V", "N25V"], BeforeValidator(lambda name: str(name).upper())]


class Supply(Connection):
    """The E3631A power supply that feeds the chip's rails."""

    address: str
    outputs: dict[str, Output]
    """The output wired to each of the chip's rails."""
    baud_rate: Annotated[int, Field(ge=300, le=9600)] = 9600
    """On RS-232: as set at the front panel, with 8 data bits and no parity."""


class DaqSpec(NamedTuple):
    """The ratings of one DAQ model."""

    highest_clock: float | None  # Hz; None if the model has no hardware timing
    clocked_lines: int  # how many digital lines it can read with its sample clock
    highest_input: float  # Hz, at a counter


# Unverified: the highest inputs are recalled from data sheets, and USB may not sustain the highest clocks.
DAQ_MODELS = {
    **{f"usb-{number}": DaqSpec(None, 0, 5e6) for number in (6001, 6002, 6003, 6008, 6009, 6501)},
    "usb-6341": DaqSpec(1e6, 8, 25e6),
    "usb-6343": DaqSpec(1e6, 32, 25e6),
    "usb-6361": DaqSpec(10e6, 8, 25e6),
    "usb-6363": DaqSpec(10e6, 32, 25e6),
    "usb-6366": DaqSpec(10e6, 8, 25e6),
}


class Counting(ConfigSection):
    """How the DAQ is wired to count ring oscillators. A gate is the time over which one count is taken."""

    model: Annotated[str, AnyCase]
    gate_counter: str = Field(pattern=r"^[^/]+/ctr\d$")
    """The counter that makes the gate pulses, such as Dev1/ctr1."""
    input: str = Field(pattern=r"^[^/]+/(port0|ctr\d)$")
    """Port 0 if the chip has its own counter, with its lowest bit on line 0. Otherwise the DAQ's counter."""
    terminal: str
    """The DAQ's pin that sends the gate pulses to the chip's counter.

    Otherwise the pin for the ring's signal.
    """
    highest_input: Hertz | None = None
    """The highest frequency that the DAQ can count. It replaces labrtn's value for the model."""

    @field_validator("model")
    @classmethod
    def _known(cls, model: str) -> str:
        if model not in DAQ_MODELS:
            raise ValueError(choices(model, DAQ_MODELS))
        return model


class Daq(ConfigSection):
    """The NI DAQ whose digital port selects the chip's cells."""

    port: str = Field(pattern=r"^[^/]+/port\d+$")
    """The port's name, such as Dev1/port0."""
    counting: Counting | None = None


class Array(NamedTuple):
    """The three sections that describe an array bench, with the checks that need more than one of them."""

    chip: Chip
    supply: Supply
    daq: Daq

    def check_rails(self) -> None:
        """Raise ConfigError unless each rail has a supply output of its own that can deliver it."""
        outputs, key_path = self.supply.outputs, ("supply", "outputs")
        names = [rail.name for rail in self.chip.rails]
        if sorted(outputs) != sorted(names) or len(set(outputs.values())) < len(outputs):
            raise ConfigError(key_path, f"give each of the chip's rails its own output: {', '.join(names)}")
        for rail in self.chip.rails:
            low, high, current = SUPPLY_RATINGS[outputs[rail.name]]
            if not low <= rail.voltage <= high or rail.current_limit > current:
                problem = (
                    f"this output gives {low} to {high} V at up to {current} A, which does not suit the rail"
                )
                raise ConfigError((*key_path, rail.name), problem)

    def check_counting(self) -> None:
        """Raise ConfigError unless a chip of rings is wired to a counting input that suits it."""
        rings, counting = self.chip.rings, self.daq.counting
        if not rings:
            return
        if not counting:
            raise ConfigError(("daq", "counting"), "this key is required for a chip of rings")
        is_wrong_kind = ("port" in counting.input) != bool(rings.counter_bits)
        is_in_use = counting.input in (self.daq.port, counting.gate_counter)
        if is_wrong_kind or is_in_use:
            wanted = "port 0, with the control lines on another" if rings.counter_bits else "a second counter"
            raise ConfigError(("daq", "counting", "input"), f"this chip needs {wanted}")


def counter_bits(rings: Rings) -> int:
    """Return the width of the counter in use: the chip's own if it has one, or else the DAQ's."""
    return rings.counter_bits or _DAQ_COUNTER_BITS


def check_pins(port: str, counting: Counting) -> str | None:
    """Return a message if the counting terminal is also a line of the control port, or else None.

    On an X Series DAQ, the lines of ports 1 and 2 are the same pins as PFI0 to PFI15.
    """
    pin = re.fullmatch(r"/?(?:(?P<device>[^/]+)/)?pfi ?(?P<number>\d+)", counting.terminal.strip().lower())
    if not pin:
        return None
    device = pin["device"] or counting.gate_counter.lower().partition("/")[0]
    number = int(pin["number"])
    if port.lower() != f"{device}/port{1 + number // 8}":
        return None
    others = "PFI8 to PFI15" if number < 8 else "PFI0 to PFI7"
    return (
        f"daq.counting.terminal {counting.terminal} is the same pin as line {number % 8} of daq.port {port}, "
        f"and labrtn drives that whole port; use one of {others}"
    )


def check_gate(gate: float, rings: Rings, counting: Counting) -> str | None:
    """Return a message if this bench cannot count correctly with a gate of so many seconds, or else None.

    This must be checked in advance, because the DAQ reports no error when it miscounts.
    """
    model, name = DAQ_MODELS[counting.model], counting.model.upper()
    fastest = rings.highest_frequency / rings.divider
    limit = counting.highest_input or model.highest_input
    if model.highest_clock is None:
        return f"the {name} has no sample clock, and a gate timed by the computer jitters too much"
    ticks = gate * _TIMEBASE
    if gate < 1 / model.highest_clock or abs(ticks - round(ticks)) > _TICK_TOLERANCE:
        return f"the {name} times gates from {show(1 / model.highest_clock, 's')}, in steps of 10 ns"
    if rings.counter_bits is None and fastest > limit:
        return f"the input may reach {show(fastest, 'Hz')}, but the {name} counts up to {show(limit, 'Hz')}"
    if (rings.counter_bits or 0) > model.clocked_lines:
        return (
            f"the {name} clocks {model.clocked_lines} lines, too few for a {rings.counter_bits}-bit counter"
        )
    if fastest * gate >= 2 ** counter_bits(rings) - 1:
        longest = show((2 ** counter_bits(rings) - 1) / fastest, "s")
        return f"the counter could overflow within one gate; the gate must be under {longest}"
    return None
