"""What a measurement returns."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from labrtn.core.arrays import Floats

Letters = NDArray[np.uint8]

# Status letters, as the B1500A has them. 0 marks a sample that was not delivered.
NORMAL, COMPLIANCE, OVERFLOW, UNSETTLED = b"NCVX"


@dataclass(frozen=True)
class ReadOut:
    """How the data of a burst arrived."""

    wait: float = 0.0  # seconds until the first byte
    seconds: float = 0.0  # for the rest
    size: int = 0  # bytes


@dataclass(frozen=True)
class Readings:
    """Currents against voltage or time. NaN where the instrument gave no value."""

    axis: Floats  # volts, or seconds from the first sample
    current: Floats
    status: Letters
    start: float = math.nan  # of a burst: when its first sample began, by the computer's clock
    start_error: float = math.nan  # half the width of the bounds on that
    delay: float = math.nan  # from the burst's step to its first sample, by the instrument's clock
    delay_error: float = math.nan
    read_out: ReadOut = ReadOut()

    @classmethod
    def missing(cls, axis: Floats) -> Self:
        return cls(axis, np.full(len(axis), np.nan), np.zeros(len(axis), np.uint8))
