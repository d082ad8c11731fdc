"""A device under test, and the modes that it can be in."""

from dataclasses import dataclass
from typing import Literal

Mode = Literal["standby", "stress", "measure"]
POLARITY = {"nmos": 1, "pmos": -1}  # the sign of the voltages that turn a device on


@dataclass(frozen=True)
class Device:
    number: int  # row x columns + column
    row: int
    column: int
    type: str
    geometry: str
    width: float
    length: float
