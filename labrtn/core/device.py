"""The description of a device under test, and the three modes that a device can be in.

In "stress" and "measure" mode a device is connected to the SMUs for that purpose. In "standby" it is at 0 V.
The bench file creates the devices, and the planner, the drivers and the simulator pass them around.
"""

from dataclasses import dataclass
from typing import Literal

Mode = Literal["standby", "stress", "measure"]
POLARITY = {"nmos": 1, "pmos": -1}  # the sign of the voltages that turn a transistor on


@dataclass(frozen=True)
class Device:
    """One transistor or ring oscillator. On a probe station, the row is 0 and the column is the number."""

    number: int  # on an array chip: row * (number of columns) + column
    row: int
    column: int
    type: str  # "nmos", "pmos" or "ring"
    geometry: str  # the name of its size, such as "80x60" for a width of 80 nm and a length of 60 nm
    width: float  # metres
    length: float  # metres
