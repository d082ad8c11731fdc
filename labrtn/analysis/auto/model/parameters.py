"""Defines the model of a trace. Sizes are in units of the noise, and times are in samples.

    sample = offset + filter(mean over the aperture of (defects' levels + jumps)) + hum + noise

Each defect is an independent Markov chain. A joint state is one combination of all the chains' states. A jump
is a step that happens only once. These classes hold parameters; the package `inference` fits them.
"""

from dataclasses import dataclass, field, replace
from functools import cache, cached_property, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numba import njit
from numpy.typing import NDArray

from labrtn.analysis.auto.model.scaled_trace import NONE, Labels, ScaledTrace
from labrtn.core.arrays import Bools, Floats, Ints

NO_SAMPLES = np.zeros(0, np.int64)


@dataclass(frozen=True, eq=False)
class Chain:
    """A defect: a continuous-time Markov chain with a level for each state. A trap has two states."""

    levels: Floats  # the first is 0
    rates: Floats  # [i, j]: from state i to state j
    counts: Floats  # [i, j]: the switches that gave those rates
    scales: Floats  # of the noise in each state
    covariance: Floats  # of the levels

    def __len__(self) -> int:
        return len(self.levels)

    @cached_property
    def steps(self) -> list[float]:
        """The distances between neighbouring levels, from the lowest up."""
        return [high - low for low, high in pairwise(sorted(self.levels.tolist()))]

    @cached_property
    def span(self) -> float:
        return sum(self.steps)

    @cached_property
    def switches(self) -> float:
        return float(self.counts.sum())

    @cached_property
    def dwells(self) -> Floats:
        """The mean time of one visit to each state."""
        return np.asarray(1 / self.rates.sum(axis=1))

    @cached_property
    def shorter_dwell(self) -> float:
        """The mean time in the commonest state or away from it, whichever is shorter."""
        times = (self.counts.sum(axis=1) + 0.5) * self.dwells if len(self) > 2 else self.dwells
        return float(self.dwells[times.argmax()] * min(times.sum() / times.max() - 1, 1))

    def error(self, i: int | np.intp, j: int | np.intp) -> float:
        """Return the standard error of the step between two states."""
        variance = self.covariance[i, i] + self.covariance[j, j] - 2 * self.covariance[i, j]
        return float(max(variance, 1e-24) ** 0.5)


class Response(NamedTuple):
    """The meter's response: out[t] = pole * out[t - 1] + (1 - pole) * sum(taps[k] * mean level[t - k])."""

    aperture: float = 0.0  # the time over which a sample integrates
    pole: float = 0.0
    taps: Floats = np.ones(1)  # they add up to 1
    aperture_known: bool = False
    filter_known: bool = False

    @property
    def filters(self) -> bool:
        return self.pole > 0 or len(self.taps) > 1

    @property
    def delay(self) -> float:
        """The filter's mean delay."""
        return float(self.pole / (1 - self.pole) + self.taps @ np.arange(len(self.taps)))

    def apply(self, signal: Floats) -> Floats:
        """Filter a signal, assuming that it had its first value before the trace began."""
        if len(self.taps) > 1:
            signal = np.convolve(signal - signal[0], self.taps)[: len(signal)] + signal[0]
        return low_pass(signal, self.pole) if self.pole else signal

    def undo_pole(self, values: Floats) -> Floats:
        """Invert the pole. This amplifies noise, so only proposals and checks use it."""
        lead = self.pole / (1 - self.pole)
        return values + lead * np.diff(values, prepend=values[0]) if lead else values


class Noise(NamedTuple):
    """The noise: a random-walk baseline, plus an autoregression whose innovations follow Student's t."""

    sigma: float = 1.0  # of the innovations
    dof: float = np.inf
    outliers: float = 1e-3  # the chance that a sample is one
    poles: Floats = NONE  # of the exponential moving averages
    weights: Floats = NONE  # of each in the prediction of the next sample
    starts: Floats = NONE  # their values before the first sample
    ageing: float = 0.0  # the variance that the baseline gains over the record, evenly in log time
    ageing_time: float = np.inf  # after which that dies away, as when the bench has settled
    step_cv: float = 0.0  # the relative spread of a step's size, which the baseline takes up

    @property
    def walks(self) -> bool:
        """Whether the baseline is a random walk. If not, it is constant."""
        return bool(self.ageing or self.step_cv)

    @property
    def gaussian(self) -> bool:
        return self.dof == np.inf and self.outliers < 1e-3

    @property
    def slow(self) -> bool:
        """Whether the noise is strongly correlated, as 1/f noise and drift are."""
        return bool(self.weights.sum() > 0.5)


class Jumps(NamedTuple):
    """One-off steps: emissions after stress, or shifts of the baseline."""

    samples: Ints = NO_SAMPLES  # the first after each, ascending
    sizes: Floats = NONE
    covariance: Floats = np.zeros((0, 0))

    @property
    def errors(self) -> Floats:
        """The standard error of each size."""
        return np.asarray(np.maximum(self.covariance.diagonal(), 1e-24) ** 0.5)

    def staircase(self, count: int) -> Floats:
        """Return the sum of the jumps so far, at each of `count` samples."""
        return np.append(0.0, self.sizes.cumsum()).repeat(np.diff(self.samples, prepend=0, append=count))

    def only(self, kept: Bools) -> "Jumps":
        return Jumps(self.samples[kept], self.sizes[kept])


class Hum(NamedTuple):
    """Interference at fixed frequencies, such as that of the mains. Its amplitudes and phases may drift."""

    wave: Floats = NONE  # empty without lines, or if they were taken out of the record
    frequencies: tuple[float, ...] = ()  # Hz
    rms: float = 0.0
    penalty: float = 0.0  # nats


@dataclass(frozen=True, eq=False)
class TraceModel:
    """All the parameters of the model of one trace."""

    chains: tuple[Chain, ...] = ()
    offset: float = 0.0
    jumps: Jumps = field(default_factory=Jumps)
    response: Response = field(default_factory=Response)
    noise: Noise = field(default_factory=Noise)
    hum: Hum = field(default_factory=Hum)

    @cached_property
    def states(self) -> Labels:
        """[chain, joint state]: the state of each chain. The last chain changes fastest."""
        return _joint_states(tuple(map(len, self.chains)))

    @cached_property
    def levels(self) -> Floats:
        """The sum of the chains' levels in each joint state."""
        return reduce(np.add.outer, [chain.levels for chain in self.chains], np.zeros(1)).ravel()

    @cached_property
    def sigmas(self) -> Floats:
        """The standard deviation of the innovations in each joint state."""
        return reduce(np.multiply.outer, [c.scales for c in self.chains], np.array(self.noise.sigma)).ravel()

    @property
    def steplike_noise(self) -> bool:
        """Whether the slow noise may hold steps: its tails are heavy, or a filter could hide that."""
        return self.noise.slow and (self.noise.dof < np.inf or self.response.pole > 0.4)

    def with_response(self, **changes: float | Floats) -> "TraceModel":
        return replace(self, response=self.response._replace(**changes))  # type: ignore[arg-type]

    def with_noise(self, **changes: float | Floats) -> "TraceModel":
        return replace(self, noise=self.noise._replace(**changes))  # type: ignore[arg-type]

    def without_baseline(self, record: ScaledTrace) -> Floats:
        """Return the samples less the offset, the jumps and the hum."""
        rest = record.values - self.offset
        if self.jumps.sizes.size:
            rest -= self.response.apply(self.jumps.staircase(len(rest)))
        if self.hum.wave.size:
            rest -= self.hum.wave[: len(rest)]
        return rest


class StatePath(NamedTuple):
    """One history of the defects: the hidden joint state at every sample."""

    states: Labels  # the joint state at the end of each sample
    partial: Ints = NO_SAMPLES  # the samples that span a switch
    offsets: Floats = NONE  # of their mean level from that state's


class Guess(NamedTuple):
    """A first guess at a defect: its rough levels, and its state at each sample."""

    levels: Floats
    labels: Labels
    scales: Floats | None = None  # of the noise in each state, if they are known

    @classmethod
    def trap(cls, size: float, occupied: Labels | Bools) -> "Guess":
        """Return the guess for a two-state trap with this step and this history."""
        return cls(np.array([0.0, size]), occupied.view(np.uint8))

    def chain(self) -> Chain:
        """Return a chain with these levels, whose rates are still to be fitted."""
        blank = np.zeros((len(self.levels), len(self.levels)))
        scales = np.ones(len(blank)) if self.scales is None else self.scales
        return Chain(self.levels - self.levels[0], blank, blank, scales, blank)


@cache
def _joint_states(sizes: tuple[int, ...]) -> Labels:
    return np.indices(sizes, np.uint8).reshape(len(sizes), int(np.prod(sizes)))


def advance(labels: Labels, samples: int) -> Labels:
    """Shift a sequence of states earlier by `samples`, repeating the last state at its end."""
    return labels.take(samples + np.arange(len(labels)), mode="clip")


@njit(cache=True)
def gather(table: NDArray[Any], labels: Labels) -> NDArray[Any]:
    """Return table[labels], several times as fast as NumPy does with small integers."""
    out = np.empty(len(labels), table.dtype)
    for t in range(len(labels)):
        out[t] = table[labels[t]]
    return out


@njit(cache=True, fastmath={"contract"})
def low_pass(signal: Floats, pole: float) -> Floats:
    """Apply a one-pole filter of unit gain, which starts settled."""
    out, value = np.empty(len(signal)), signal[0]
    for t in range(len(signal)):
        out[t] = value = pole * value + (1 - pole) * signal[t]
    return out
