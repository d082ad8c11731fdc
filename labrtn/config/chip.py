"""The schema of a chip description: the file that tells labrtn how an array chip is built and addressed.

An array chip holds a grid of cells, each with one transistor or ring oscillator. To change a cell's mode, the
DAQ shifts a frame of bits (row, column and mode) into the chip, and then pulses the latch line. The
description also gives the chip's supply rails and its limits. A bench file names it under `chip`.
"""

import re
from functools import cached_property
from itertools import product
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from labrtn.config.models import AnyCase, ConfigError, ConfigSection, UserFile, choices
from labrtn.core.device import Device
from labrtn.core.units import Amperes, Celsius, Hertz, Metres, Volts

DeviceType = Annotated[Literal["nmos", "pmos", "ring"], AnyCase]

_MAX_CELLS = 1_000_000


def _expand_ranges(value: Any) -> list[int]:
    """Return the numbers that a text such as "0-13, 20", or a list of such parts, stands for."""
    parts = value if isinstance(value, list | tuple | range) else re.split(r"[,;]", str(value))
    numbers: list[int] = []
    for part in parts:
        match = re.fullmatch(r"\s*(\d{1,7})\s*(?:(?:-|–|\.\.)\s*(\d{1,7}))?\s*", str(part))
        span = range(int(match[1]), int(match[2] or match[1]) + 1) if match else None
        if not span:
            raise ValueError(f"'{part}' is not a number or a rising range; write for example 0-13, 20")
        numbers += span
        if len(numbers) > _MAX_CELLS:
            raise ValueError(f"more than {_MAX_CELLS:,} numbers")
    return numbers


Ranges = Annotated[tuple[int, ...], BeforeValidator(_expand_ranges, json_schema_input_type=Any)]
Magnitude = Annotated[Volts, Field(gt=0)]
Line = Annotated[int, Field(ge=0, le=31)]  # the number of a line in a digital port of the DAQ


class Geometry(ConfigSection):
    """The size of a transistor's channel."""

    width: Metres
    length: Metres


class Block(ConfigSection):
    """A rectangle of cells whose devices have the same type and size."""

    type: DeviceType
    geometry: Annotated[str, AnyCase]
    rows: Ranges
    columns: Ranges


class Lines(ConfigSection):
    """Which line of the DAQ's port drives each pin."""

    data: Line
    clock: Line
    """The chip takes a bit when this line becomes active."""
    latch: Line
    """The addressed cell takes its new mode when this line becomes active."""
    reset: Line | None = None
    """The line that puts every cell in standby. Without it, each cell is addressed in turn."""
    active_low: tuple[Literal["data", "clock", "latch", "reset"], ...] = ()
    """The pins that are active at a low voltage."""

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if len({self.data, self.clock, self.latch, self.reset}) < 4:
            raise ValueError("two pins share one line")
        return self

    def bit(self, pin: str) -> int:
        """Return the mask of a pin's line in the port, or 0 if the chip has no such pin."""
        line = getattr(self, pin)
        return 0 if line is None else 1 << int(line)

    @cached_property
    def idle(self) -> int:
        """Return the value of the port at which every pin is inactive."""
        return sum(self.bit(pin) for pin in set(self.active_low))


class FrameField(ConfigSection):
    """One field of the frame, which is the series of bits that selects a cell and its mode."""

    field: Literal["row", "column", "mode"]
    bits: int = Field(ge=1, le=32)
    first: Literal["msb", "lsb"] = "msb"
    """Whether the most or the least significant bit is sent first."""


class Modes(ConfigSection):
    """The code of each mode in the frame."""

    standby: int = Field(ge=0)
    stress: int | None = Field(None, ge=0)
    measure: int = Field(ge=0)


class Rail(ConfigSection):
    """One supply voltage of the chip."""

    name: Annotated[str, AnyCase]
    voltage: Volts
    maximum: Magnitude
    """The absolute maximum rating."""
    current_limit: Amperes

    @model_validator(mode="after")
    def _within_rating(self) -> Self:
        if not 0 < abs(self.voltage) <= self.maximum:
            raise ConfigError(("voltage",), f"must be above 0 V and at most the maximum, {self.maximum:g} V")
        return self


class PathLimits(ConfigSection):
    """The largest magnitudes that the stress path or the measure path of the chip may carry."""

    gate: Magnitude
    drain: Magnitude
    current: Amperes


class Limits(ConfigSection):
    """What the chip can bear."""

    stress: PathLimits | None = None
    measure: PathLimits | None = None
    temperature_c: tuple[Celsius, Celsius]
    cells_with_drain_stress: int = Field(1, ge=1)
    """How many conducting devices the stress path can feed at once."""


class Rings(ConfigSection):
    """The ring oscillators of a chip. A ring runs, and reaches the counter, while its mode is `measure`."""

    stages: int = Field(ge=3)
    rail: Annotated[str, AnyCase]
    """The rail that feeds the rings. A recipe may lower its voltage."""
    highest_frequency: Hertz
    """The frequency of the fastest ring, at the rail's nominal voltage."""
    divider: int = Field(1, ge=1)
    """The factor by which the chip divides the frequency before it is counted."""
    counter_bits: int | None = Field(None, ge=4, le=32)
    """The width of a free-running counter on the chip. Without it, the DAQ counts the divided signal."""
    k_n: float = Field(gt=0)
    """The relative fall in frequency per volt of threshold shift in one nMOS. `labrtn spice` measures it."""
    k_p: float = Field(gt=0)
    """The same for one pMOS."""
    characterised_at: Magnitude
    """The supply voltage at which k_n and k_p hold."""


class Probe(ConfigSection):
    """A harmless bias, as magnitudes, at which every working device conducts."""

    vg: Magnitude
    vd: Magnitude


class Chip(UserFile):
    """The description of an array chip: its devices, how they are addressed, its rails and its limits."""

    name: str
    verified: bool = False
    """Whether a lab has checked this description against the chip's own documents."""
    rows: int = Field(ge=1, le=1000)
    columns: int = Field(ge=1, le=1000)
    geometries: dict[str, Geometry]
    blocks: tuple[Block, ...]
    lines: Lines
    frame: tuple[FrameField, ...]
    """The fields of the frame, in the order in which they are sent."""
    modes: Modes
    rails: tuple[Rail, ...] = Field(min_length=1)
    """The rails, in the order in which they are switched on. They are switched off in reverse order."""
    limits: Limits
    probe: Probe | None = None
    rings: Rings | None = None

    @cached_property
    def devices(self) -> dict[int, Device]:
        """Return every device, in order of number. Raises ConfigError if a block is not valid."""
        by_number: dict[int, Device] = {}
        for index, block in enumerate(self.blocks):
            if block.geometry not in self.geometries:
                raise ConfigError(("blocks", index, "geometry"), choices(block.geometry, self.geometries))
            geometry = self.geometries[block.geometry]
            for row, column in product(block.rows, block.columns):
                number = row * self.columns + column
                if row >= self.rows or column >= self.columns or number in by_number:
                    problem = f"row {row}, column {column} is outside the array or already in a block"
                    raise ConfigError(("blocks", index), problem)
                by_number[number] = Device(
                    number, row, column, block.type, block.geometry, geometry.width, geometry.length
                )
        return dict(sorted(by_number.items()))

    @property
    def writes_per_frame(self) -> int:
        """Return the number of writes to the DAQ's port for one frame: two per bit, and two for the latch."""
        return 2 * sum(field.bits for field in self.frame) + 2

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        """Check that the frame can address every cell and every mode."""
        codes = list(self.modes.model_dump(exclude_none=True).values())
        if len(set(codes)) < len(codes):
            raise ConfigError(("modes",), "two modes share one code")
        largest = {"row": self.rows - 1, "column": self.columns - 1, "mode": max(codes)}
        if sorted(field.field for field in self.frame) != sorted(largest):
            raise ConfigError(("frame",), "needs row, column and mode, once each")
        for index, field in enumerate(self.frame):
            if largest[field.field].bit_length() > field.bits:
                raise ConfigError(
                    ("frame", index, "bits"), f"these bits are too few to hold {largest[field.field]}"
                )
        if not self.devices:
            raise ConfigError(("blocks",), "the chip has no device")
        return self

    @model_validator(mode="after")
    def _transistors_or_rings(self) -> Self:
        """Check that the chip has one kind of device, and the keys that this kind needs."""
        if any((block.type == "ring") != bool(self.rings) for block in self.blocks):
            raise ConfigError(("blocks",), "a chip has either transistors, or rings and a `rings` section")
        if self.rings:
            names = [rail.name for rail in self.rails]
            if self.rings.rail not in names:
                raise ConfigError(("rings", "rail"), choices(self.rings.rail, names))
            return self
        needed = {
            ("modes", "stress"): self.modes.stress,
            ("limits", "stress"): self.limits.stress,
            ("limits", "measure"): self.limits.measure,
            ("probe",): self.probe,
        }
        for key_path, value in needed.items():
            if value is None:
                raise ConfigError(key_path, "this key is required for a chip of transistors")
        return self
