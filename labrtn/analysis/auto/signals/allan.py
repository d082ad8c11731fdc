"""Computes the Allan variance, which tells how well averaging over a given time can measure a level.

The search uses it to tell white noise from slow noise, and to judge whether a step stands out of the noise.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numba import njit
from scipy.special import ndtri

from labrtn.analysis.auto.model.scaled_trace import robust_sigma
from labrtn.core.arrays import Floats


@dataclass(frozen=True, eq=False)
class AllanVariance:
    """The Allan variance of a trace, for windows of 1, 2, 4 and more samples."""

    blocks: list[Floats]  # the means over 1, 2, 4 and more samples
    windows: Floats
    variances: Floats

    @cached_property
    def white(self) -> float:
        """The variance of one sample's white noise: the smallest that any well-measured window implies."""
        return float((self.variances * self.windows)[: 1 + sum(len(b) >= 200 for b in self.blocks[1:])].min())

    @cached_property
    def is_white(self) -> bool:
        """Whether the variance falls as 1 / window, to within three standard errors."""
        excess = self.variances * self.windows / self.variances[0] - 1
        return bool(np.all(excess**2 < 9 * 3 * self.windows / len(self.blocks[0])))

    @cached_property
    def largest_mean(self) -> float:
        """The largest block mean of any window, times the square root of that window."""
        return float(max(max(m.max(), -m.min()) * 2 ** (k / 2) for k, m in enumerate(self.blocks)))

    def at(self, window: float) -> float:
        """Return the variance at any window, by interpolation between the octaves."""
        octave = min(math.log2(max(window, 1.0)), len(self.variances) - 1.0)
        below, above = self.variances[math.floor(octave)], self.variances[math.ceil(octave)]
        return float(below * (above / below) ** (octave % 1))

    def least(self, window: float) -> float:
        """Return the smallest variance that averaging over at most `window` samples gives."""
        return float(self.variances[self.windows <= window].min(initial=self.at(window)))

    def slow(self, window: float) -> float:
        """Return the part of the variance at `window` that white noise does not explain."""
        return max(self.at(window) - self.white / max(window, 1.0), 0.0)

    def tail(self, window: float, count: float) -> float:
        """Return the size of the `count`-th largest change at `window`, over its size in Gaussian noise."""
        octave, rank = min(round(math.log2(max(window, 1.0))), len(self.blocks) - 1), int(max(count, 1))
        if len(means := self.blocks[octave]) < 20 * rank:
            return 1.0
        usual = -ndtri(rank / (2 * len(means) + 2)) * np.sqrt(2 * self.variances[octave])
        return max(float(np.partition(np.abs(np.diff(means)), -rank)[-rank] / usual), 1.0)


def allan_variance(values: Floats, *, robust: bool = False, octaves: int = 64) -> AllanVariance:
    """Compute the Allan variance at up to `octaves` windows. With `robust`, rare steps are ignored."""
    blocks, variances = [values], list[float]()
    while not variances or (len(blocks[-1]) >= 12 and len(variances) < octaves):
        means, skip = blocks[-1], 1 + len(blocks[-1]) // (2048 if len(blocks) < 3 else 512)
        blocks.append(np.empty(len(means) // 2))
        plain = _halve(means, blocks[-1])
        variances.append(robust_sigma(means[1::skip] - means[:-1:skip]) ** 2 / 2 if robust else plain)
    return AllanVariance(blocks[:-1], np.exp2(np.arange(float(len(variances)))), np.maximum(variances, 1e-24))


@njit(cache=True, error_model="numpy", fastmath={"contract", "reassoc"})
def _halve(values: Floats, means: Floats) -> float:
    """Fill in the means of pairs of values, and return half the mean squared difference of neighbours."""
    total = 0.0
    for t in range(len(values) - 1):
        total += (values[t + 1] - values[t]) ** 2
    for t in range(len(means)):
        means[t] = (values[2 * t] + values[2 * t + 1]) / 2
    return total / max(2 * len(values) - 2, 1)
