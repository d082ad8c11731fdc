"""The conditions at which a shift is read: voltage, temperature, and the stress and rest that came before."""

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
    """The stretches of stress before each point, looking back from it. Times are in seconds."""

    point: Ints  # rising
    newer: Floats  # the stress that came after this stretch
    older: Floats  # the same, with the stretch itself
    rest: Floats  # the time without stress that came after it


@dataclass(frozen=True, eq=False)
class Points:
    """One entry for each point. A device keeps one voltage and one temperature throughout."""

    volts: Floats  # the magnitude of the stress voltage
    temperature_c: Floats
    stress: Floats  # s under stress in all
    recovery: Floats  # s since the last stress ended; 0 for a reading under stress
    stretches: Stretches

    @classmethod
    def after_one_stress(
        cls, volts: ArrayLike, temperature_c: ArrayLike, stress: ArrayLike, recovery: ArrayLike
    ) -> Self:
        """Return the points that follow one unbroken stress. The arguments are broadcast and flattened."""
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
        """Return the points that follow cycles of stress and rest.

        A history is each cycle's stress and the rest that followed it, oldest first. The last rest is
        ignored.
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
        return thermal_energy(self.temperature_c)


def _look_back(stress: Floats, rest: Floats) -> Floats:
    """Return the rows `newer`, `older` and `rest`. Old cycles are joined, in groups that double in size."""
    stress, since = stress[::-1], np.cumsum(np.r_[0.0, rest[-2::-1]])
    starts = np.r_[0, 2 ** np.arange(int(np.log2(len(stress))))] if since[-1] else np.zeros(1, int)
    lengths = np.add.reduceat(stress, starts)
    older = np.cumsum(lengths)
    return np.array([np.r_[0.0, older[:-1]], older, np.add.reduceat(stress * since, starts) / lengths])


@dataclass(frozen=True, eq=False)
class Cycle:
    """Phases that repeat, each at one voltage and temperature. The shift is read after the last.

    A phase at 0 V is a rest. In the others the stress is on for the share `duty` of each period.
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
        return cls(np.array([volts]), np.array([temperature_c]), np.ones(1), duty, frequency)

    @property
    def is_steady(self) -> bool:
        return len(self.volts) == 1 and self.duty == 1

    @property
    def shares(self) -> Floats:
        """Each phase's time under stress, as a share of the whole time."""
        return np.asarray(self.duty * self.seconds / self.seconds.sum())

    def ending_with(self, phase: int) -> Self:
        order = np.roll(np.arange(len(self.volts)), -1 - phase)
        return replace(
            self,
            volts=self.volts[order],
            temperature_c=self.temperature_c[order],
            seconds=self.seconds[order],
        )


@dataclass(frozen=True)
class Centre:
    """The conditions about which the models are written, so that their parameters hardly correlate."""

    volts: float
    kt: float  # eV
    stress: float  # s: the longest measured
    shift: float  # a typical shift there
