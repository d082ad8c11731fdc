"""The data that an SMU's driver returns for a sweep, or for one burst of samples in time."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from labrtn.core.arrays import Floats

Letters = NDArray[np.uint8]

# Each sample has a status: the ASCII code of one of the B1500A's letters, or MISSING.
NORMAL, COMPLIANCE, OVERFLOW, UNSETTLED = b"NCVX"
OTHER_IN_COMPLIANCE = ord("T")  # another channel of the instrument was in compliance
MISSING = 0  # the sample never arrived

OVERLOAD = 1e20  # instruments mark an overload with 9.9e37, 1.99999e101 or the like, sometimes rescaled


@dataclass(frozen=True)
class ReadOut:
    """How long the transfer of a burst's data took. It is used to measure the speed of the bench."""

    wait: float = 0.0  # seconds until the first byte
    seconds: float = 0.0  # from the first byte to the last
    size: int = 0  # bytes


@dataclass(frozen=True)
class Readings:
    """The currents of one sweep or one burst.

    Attributes:
        axis: The swept voltage in volts, or the time from the first sample in seconds.
        current: Amperes. A value that the instrument did not give is NaN.
        status: For each sample, the ASCII code of "N" (normal), "C" (compliance), "V" (overflow) or "X" (not
            settled). It is 0 for a sample that did not arrive.
        start: When a burst's first sample began, in seconds on the run's clock.
        start_error: Half the width of the bounds on `start`, in seconds.
        delay: The seconds from a burst's change of bias to its first sample, by the instrument's own clock.
            It is NaN if the instrument did not time this.
        delay_error: Half the width of the bounds on `delay`, in seconds.
        read_out: How long the transfer of the data took.

    Example:
        >>> status = np.full(2, ord("N"), np.uint8)
        >>> Readings(np.array([0.0, 0.01]), np.array([1.0e-6, 1.1e-6]), status).current.size
        2
    """

    axis: Floats
    current: Floats
    status: Letters
    start: float = math.nan
    start_error: float = math.nan
    delay: float = math.nan
    delay_error: float = math.nan
    read_out: ReadOut = ReadOut()

    @classmethod
    def missing(cls, axis: Floats) -> Self:
        """Return readings in which every sample is missing.

        Args:
            axis: The voltages or times at which the samples were due.

        Returns:
            Readings whose currents are NaN and whose statuses are 0.

        Example:
            >>> Readings.missing(np.array([0.0, 0.01])).current
            array([nan, nan])
        """
        return cls(axis, np.full(len(axis), np.nan), np.full(len(axis), MISSING, np.uint8))
