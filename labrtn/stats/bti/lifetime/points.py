"""Describes when and under which conditions a shift is read. These types are the input of every model.

A readout point is a voltage, a temperature, and the history of stress and rest before one reading. The
measured points come from `readings.py`, and the points to predict come from `forecast.py`. A `UseCycle`
describes a use in which the voltage or the temperature changes periodically.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from labrtn.core.arrays import Floats, Ints

BOLTZMANN = 8.617333e-5  # eV/K
ZERO_CELSIUS = 273.15  # K
YEAR = 365.25 * 86400  # s


def thermal_energy(temperature_c: ArrayLike) -> Floats:
    """Return kT in eV."""
    return np.asarray(BOLTZMANN * (np.asarray(temperature_c, dtype=float) + ZERO_CELSIUS))


class Stretches(NamedTuple):
    """The periods of stress before each readout point, the latest first. Times are in seconds.

    Attributes:
        point: The index of the point that each period belongs to, in rising order.
        newer: The total stress between the end of the period and the reading.
        older: The total stress between the start of the period and the reading.
        rest: The total time without stress between the period and the reading.
    """

    point: Ints
    newer: Floats
    older: Floats
    rest: Floats


@dataclass(frozen=True, eq=False)
class ReadoutPoints:
    """The points at which a shift is read. Each array has one entry for each point.

    Attributes:
        volts: The magnitude of the stress voltage. A device keeps one voltage throughout.
        temperature_c: The temperature, which is constant too.
        stress: The total time under stress, in seconds.
        recovery: The seconds since the last stress ended. It is 0 for a reading under stress.
        stretches: How the stress was interrupted by rests. Only the CET model uses this.
    """

    volts: Floats
    temperature_c: Floats
    stress: Floats
    recovery: Floats
    stretches: Stretches

    @classmethod
    def after_one_stress(
        cls, volts: ArrayLike, temperature_c: ArrayLike, stress: ArrayLike, recovery: ArrayLike
    ) -> Self:
        """Return the points after one continuous stress. The arguments are broadcast and flattened."""
        given = np.broadcast_arrays(volts, temperature_c, stress, recovery)
        v, c, s, r = (np.ravel(each).astype(float) for each in given)
        return cls(v, c, s, r, Stretches(np.arange(len(s)), np.zeros(len(s)), s, r))

    @classmethod
    def after_cycles(
        cls,
        volts: Floats,
        temperature_c: Floats,
        recovery: Floats,
        histories: Sequence[tuple[Floats, Floats]],
    ) -> Self:
        """Return the points after several cycles of stress and rest.

        Each history has two arrays, with the oldest cycle first: the length of each stress, and of the rest
        after it. `recovery` takes the place of the last rest.
        """
        parts = [_look_back(*history) for history in histories]
        point = np.repeat(np.arange(len(parts)), [part.shape[1] for part in parts])
        newer, older, rest = np.concatenate(parts, axis=1)
        stress = np.array([part[1, -1] for part in parts])
        return cls(
            volts, temperature_c, stress, recovery, Stretches(point, newer, older, rest + recovery[point])
        )

    def __len__(self) -> int:
        return len(self.volts)

    @property
    def kt(self) -> Floats:
        """The thermal energy at each point, in eV."""
        return thermal_energy(self.temperature_c)


def _look_back(stress: Floats, rest: Floats) -> Floats:
    """Return `newer`, `older` and `rest` of `Stretches` as three rows, for one history.

    To save time, older cycles are joined in groups that double in size.
    """
    stress = stress[::-1]
    since = np.cumsum(np.r_[0.0, rest[-2::-1]])  # the rests between each stress and the last one
    starts = np.r_[0, 2 ** np.arange(int(np.log2(len(stress))))] if since[-1] else np.zeros(1, int)
    lengths = np.add.reduceat(stress, starts)
    older = np.cumsum(lengths)
    return np.array([np.r_[0.0, older[:-1]], older, np.add.reduceat(stress * since, starts) / lengths])


@dataclass(frozen=True, eq=False)
class UseCycle:
    """Phases that repeat during use, each at one voltage and temperature. The shift is read after the last.

    A phase at 0 V is a rest. In the other phases, the stress is on for the share `duty` of each period.
    """

    volts: Floats
    temperature_c: Floats
    seconds: Floats
    duty: float = 1.0
    frequency: float = 1.0  # Hz

    @classmethod
    def of_one_phase(
        cls, volts: float, temperature_c: float, duty: float = 1.0, frequency: float = 1.0
    ) -> Self:
        """Return a use at one voltage and one temperature."""
        return cls(np.array([volts]), np.array([temperature_c]), np.ones(1), duty, frequency)

    @property
    def is_steady(self) -> bool:
        """Whether the use is one constant stress, with no rests."""
        return len(self.volts) == 1 and self.duty == 1

    @property
    def shares(self) -> Floats:
        """Each phase's time under stress, as a share of the whole time."""
        return np.asarray(self.duty * self.seconds / self.seconds.sum())

    def ending_with(self, phase: int) -> Self:
        """Return the same cycle, rotated so that it ends with the phase that has this index."""
        order = np.roll(np.arange(len(self.volts)), -1 - phase)
        return replace(
            self,
            volts=self.volts[order],
            temperature_c=self.temperature_c[order],
            seconds=self.seconds[order],
        )


@dataclass(frozen=True)
class Centre:
    """The reference condition of the models. It lies among the data, so that the parameters hardly correlate.

    Attributes:
        volts: The geometric mean of the stress voltages.
        kt: The harmonic mean of kT, in eV.
        stress: The longest measured stress time, in seconds.
        shift: A typical shift after that stress.
    """

    volts: float
    kt: float
    stress: float
    shift: float
