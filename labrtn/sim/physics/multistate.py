"""Defects with a third state, as Markov chains in continuous time whose three states lie in a row.

A simulator file says under `multistate` which share of the defects is of each kind. Each kind builds its
rates from the defect's ordinary time constants. Rates are per second, and are arranged as [[0 to 1, 1 to 0],
[1 to 2, 2 to 1]].
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from labrtn.config.models import ConfigSection
from labrtn.core.arrays import Floats
from labrtn.core.units import Duration
from labrtn.sim.physics.defects import Fraction

_MAX_CYCLES_PER_SAMPLE = 10  # beyond this, a sample shows little but the mean
_FIRST_STEP = 1e-4  # jump probability in the step from which a long time is reached by squaring


class ThreeLevel(ConfigSection):
    """A defect that can capture a second charge. Its states are empty, occupied and doubly occupied."""

    share: Fraction = 0.0
    second_step: float = Field(0.6, gt=0)
    """The second charge's threshold shift, relative to the first's."""
    slower: float = Field(3.0, gt=0)
    """The second charge's time constants, relative to the first's."""

    def rates(self, capture: float, emission: float) -> Floats:
        return np.reciprocal(
            np.array([[capture, emission], [capture * self.slower, emission * self.slower]], np.float64)
        )


class Anomalous(ConfigSection):
    """A defect with bursts of RTN and quiet pauses. Its states are inactive, empty and occupied."""

    share: Fraction = 0.0
    burst: float = Field(20.0, gt=0)
    """The mean number of captures in a burst."""
    pause: float = Field(20.0, gt=0)
    """The mean pause, in units of tau_capture + tau_emission."""

    def rates(self, capture: float, emission: float) -> Floats:
        return np.reciprocal(
            np.array(
                [[self.pause * (capture + emission), self.burst * capture], [capture, emission]], np.float64
            )
        )


class Volatile(ConfigSection):
    """A defect that disappears and returns, at any bias. Its states are inactive, empty and occupied."""

    share: Fraction = 0.0
    active: Duration = 300.0
    """The mean time spent empty before it stops."""
    inactive: Duration = 300.0
    """The mean time before it wakes."""

    def rates(self, capture: float, emission: float) -> Floats:
        return np.reciprocal(np.array([[self.inactive, self.active], [capture, emission]], np.float64))


class MultiState(ConfigSection):
    """The share of a transistor's defects that are of each kind. The rest have two states."""

    three_level: ThreeLevel = ThreeLevel()
    anomalous: Anomalous = Anomalous()
    volatile: Volatile = Volatile()

    @model_validator(mode="after")
    def _shares_fit(self) -> Self:
        if sum(kind.share for _, kind in self) > 1 + 1e-9:
            raise ValueError("the shares add up to more than 1")
        return self

    def draw(self, rng: np.random.Generator, amplitudes: Floats) -> dict[int, "ThreeStateDefect"]:
        """Choose which of a transistor's defects have a third state, and return them by their index."""
        kinds = list(self)
        chosen = np.searchsorted(np.cumsum([kind.share for _, kind in kinds]), rng.random(len(amplitudes)))
        chains = {}
        for index in np.flatnonzero(chosen < len(kinds)).tolist():
            name, kind = kinds[chosen[index]]
            if isinstance(kind, ThreeLevel):
                levels, state = [0, 1, 1 + kind.second_step], 0
            else:
                asleep = kind.inactive / (kind.active + kind.inactive) if isinstance(kind, Volatile) else 0
                levels, state = [0, 0, 1], int(rng.random() >= asleep)
            chains[index] = ThreeStateDefect(name, kind, amplitudes[index] * np.array(levels, float), state)
        return chains


@dataclass
class ThreeStateDefect:
    """One defect with three states, and the state that it is in now.

    Its methods take `capture` and `emission`, the defect's time constants in seconds at the present bias.
    """

    name: str
    kind: ThreeLevel | Anomalous | Volatile
    levels: Floats  # the threshold shift in each state
    state: int

    @property
    def level(self) -> float:
        """The present threshold shift, in volts."""
        return float(self.levels[self.state])

    def advance(self, rng: np.random.Generator, capture: float, emission: float, seconds: float) -> None:
        """Draw the state after a time at constant bias."""
        chances = transition_matrix(self.kind.rates(capture, emission), seconds)[self.state]
        self.state = int(rng.choice(3, p=chances))

    def repeat(self, rng: np.random.Generator, period: list[tuple[float, float, float]], loops: int) -> None:
        """Draw the state after `loops` periods. Each step of a period is (capture, emission, seconds)."""
        matrix, chances = np.eye(3), np.eye(3)[self.state]
        for capture, emission, seconds in period:
            matrix = matrix @ transition_matrix(self.kind.rates(capture, emission), seconds)
        for bit in reversed(f"{loops:b}"):  # the matrix to the power `loops`, by repeated squaring
            if bit == "1":
                chances = chances @ matrix
            matrix = matrix @ matrix
            matrix /= matrix.sum(axis=1, keepdims=True)
        self.state = int(rng.choice(3, p=chances / chances.sum()))

    def follow(
        self, rng: np.random.Generator, capture: float, emission: float, times: Floats, end: float
    ) -> tuple[Floats, Floats]:
        """Draw the path from `times[0]` to `end`. Return the time and the size of each change of level."""
        rates = self.kind.rates(capture, emission)
        # A pair of states that swap too fast to follow is slowed, with its occupancy unchanged.
        fastest = _MAX_CYCLES_PER_SAMPLE * len(times) / (end - times[0])
        rates *= np.minimum(1, fastest / rates.min(axis=1, keepdims=True))
        jumps, states = draw_path(rng, rates, self.state, end - times[0])
        self.state = int(states[-1])
        steps = np.diff(self.levels[states])
        return times[0] + jumps[steps != 0], steps[steps != 0]


def transition_matrix(rates: Floats, seconds: float) -> Floats:
    """Return the transition probabilities exp(Q t) over so many seconds, by scaling and squaring.

    No large numbers are subtracted, so the result stays accurate however much the rates differ.
    """
    squarings = max(int(np.ceil(np.log2(rates.sum() * seconds / _FIRST_STEP))), 0)
    step = rates * (seconds / 2.0**squarings)
    matrix: Floats = np.diag(step[:, 0], 1) + np.diag(step[:, 1], -1)
    matrix += np.diag(1 - matrix.sum(axis=1))
    for _ in range(squarings):
        matrix = matrix @ matrix
        matrix /= matrix.sum(axis=1, keepdims=True)
    return matrix


def draw_path(
    rng: np.random.Generator, rates: Floats, state: int, seconds: float
) -> tuple[Floats, NDArray[np.int64]]:
    """Draw a path of so many seconds. Return the times of its jumps, and its states from the first on."""
    (from_0, to_0), (to_2, from_2) = rates
    dwells = 1 / np.array([from_0, to_0 + to_2, from_2])
    states = np.array([state])
    leaves = rng.exponential(dwells[[state]])  # the time at which each state is left
    while leaves[-1] < seconds:
        # Every second state is the middle one, and from there the chain goes to 0 or 2 at random.
        more = np.ones(2 * len(states), np.int64)
        first_outer = 0 if states[-1] == 1 else 1
        more[first_outer::2] = np.where(rng.random(len(states)) < to_2 / (to_0 + to_2), 2, 0)
        states = np.append(states, more)
        leaves = np.append(leaves, leaves[-1] + np.cumsum(rng.exponential(dwells[more])))
    count = int(np.searchsorted(leaves, seconds))
    return leaves[:count], states[: count + 1]
