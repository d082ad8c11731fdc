"""The Markov chain of the traps' joint state."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from labrtn.analysis.results import Floats

MOST_TRAPS = 7
FORGETFUL = 0.5  # a state left more readily than this in one sample is a spike; dwells of 2 give 0.39
TINY = 1e-30  # keeps every move possible


@cache
def occupancies(traps: int) -> Floats:
    """Row s tells which traps are occupied in joint state s: the bits of s."""
    return (np.arange(1 << traps)[:, None] >> np.arange(traps) & 1).astype(np.float64)


@cache
def _indicators(traps: int) -> Floats:
    """Columns 2k and 2k + 1 mark the joint states in which trap k is empty and occupied."""
    bits = occupancies(traps)
    return np.stack((1 - bits, bits), axis=2).reshape(len(bits), 2 * traps)


@dataclass(frozen=True, eq=False)
class Traps:
    """Independent two-state traps, whose amplitudes add."""

    amplitudes: Floats
    flips: Floats  # [k, 0]: trap k's chance of capture in one sample; [k, 1]: of emission

    @property
    def design(self) -> Floats:
        return occupancies(len(self.amplitudes))

    @cached_property
    def levels(self) -> Floats:
        return self.design @ self.amplitudes

    def log_moves(self, grid: int) -> Floats:
        """The logarithm of the transition matrix over `grid` samples."""
        count = len(self.amplitudes)
        flips = np.clip(grid * self.flips, TINY, 0.95).ravel()
        own, at = np.zeros((2 * count, 2 * count)), np.arange(2 * count)
        own[at, at], own[at, at ^ 1] = np.log1p(-flips), np.log(flips)
        return _indicators(count) @ own @ _indicators(count).T

    def tally(self, moves: Floats) -> tuple[Floats, Floats]:
        """Each trap's flips out of, and samples spent in, each of its two states."""
        count, at = len(self.amplitudes), np.arange(2 * len(self.amplitudes))
        own = _indicators(count).T @ moves @ _indicators(count)
        return own[at, at ^ 1].reshape(-1, 2), (own[at, at] + own[at, at ^ 1]).reshape(-1, 2)

    def refitted(self, amplitudes: Floats, moves: Floats) -> "Traps":
        """With new amplitudes, and the rates that `moves`, counts of sample-to-sample moves, imply."""
        flips, samples = self.tally(moves)
        return Traps(amplitudes, np.maximum(flips, 0.5) / np.maximum(samples, 1.0))

    @property
    def lasting(self) -> NDArray[np.bool_]:
        """Whether each trap remembers its state from one sample to the next."""
        return np.asarray(np.maximum(self.flips.max(axis=1), self.flips.sum(axis=1) / 1.5) < FORGETFUL)

    def plus(self, amplitude: float, capture: float, emission: float) -> "Traps":
        return Traps(np.append(self.amplitudes, amplitude), np.vstack((self.flips, [capture, emission])))

    def without(self, trap: int) -> "Traps":
        others = np.arange(len(self.amplitudes)) != trap
        return Traps(self.amplitudes[others], self.flips[others])


NO_TRAPS = Traps(np.zeros(0), np.zeros((0, 2)))


@dataclass(frozen=True, eq=False)
class Levels:
    """Any levels with any moves among them: for defects that are no sum of independent traps."""

    amplitudes: Floats  # of every level but the first, which is 0
    transition: Floats  # over one sample

    @property
    def design(self) -> Floats:
        return np.eye(len(self.transition))[:, 1:]

    @cached_property
    def levels(self) -> Floats:
        return np.append(0.0, self.amplitudes)

    def log_moves(self, grid: int) -> Floats:
        return np.asarray(np.log(np.linalg.matrix_power(self.transition, grid) + TINY))

    @staticmethod
    def counted(amplitudes: Floats, moves: Floats) -> "Levels":
        moves = moves + 1e-3
        return Levels(amplitudes, moves / moves.sum(axis=1, keepdims=True))

    def refitted(self, amplitudes: Floats, moves: Floats) -> "Levels":
        return self.counted(amplitudes, moves)


Chain = Traps | Levels
