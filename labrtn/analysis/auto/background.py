"""The noise that a fit leaves, measured at every time scale.

The model knows only white noise and a random walk, and 1/f noise is neither. So whatever is reported,
a step, a trap or an interval, is judged against this measurement.
"""

from dataclasses import dataclass

import numpy as np

from labrtn.analysis.auto.cells import Cells
from labrtn.analysis.auto.segments import Ints
from labrtn.analysis.results import Floats

FEWEST_BLOCKS, MOST_BLOCKS = 12, 512


@dataclass(frozen=True, eq=False)
class Residual:
    """A trace less something constant in each cell. Block means come from running sums, at any size."""

    cells: Cells
    taken: Floats  # the running weighted sum, over the cells, of what was taken away

    def blocks(self, size: int, most: int) -> Floats:
        """The means of up to `most` blocks of `size` samples, from the start."""
        return self.between(np.arange(0, min(self.cells.trace.size, size * most) + 1, size))

    def between(self, points: Ints) -> Floats:
        """The means from each of `points` to the next, along the last axis."""
        trace, weight = self.cells.trace, self.cells.trace.weight[points]
        sums = trace.total[points] - np.interp(weight, trace.weight[self.cells.edges], self.taken)
        return (sums[..., 1:] - sums[..., :-1]) / (weight[..., 1:] - weight[..., :-1])


@dataclass(frozen=True, eq=False)
class Background:
    white: float  # variance of one sample
    steady: float  # the model's random walk
    sizes: Floats
    excess: Floats  # of the Allan variance over that of the white noise, for blocks of each size

    def allan(self, size: Floats) -> Floats:
        return self.white / size + np.interp(np.log(size), np.log(self.sizes), self.excess)

    def least_allan(self, size: Floats) -> Floats:
        """The variance of a level, when the best number of samples up to `size` is averaged."""
        size = np.maximum(size, 1.0)
        least = np.minimum.accumulate(self.white / self.sizes + self.excess)
        return np.minimum(self.allan(size), least[np.searchsorted(self.sizes, size, "right") - 1])

    def inflation(self, size: Floats) -> Floats:
        """The factor by which the model underrates the variance of a mean of `size` samples."""
        return np.maximum(self.allan(size) / (self.white / size + self.steady * size / 3), 1.0)


def measure_background(residual: Residual, noise: float) -> Background:
    """Compare pairs of neighbouring blocks, spread along the record, of 3, 9, 27... samples."""
    trace = residual.cells.trace
    white = noise**2 * trace.size / trace.weight[-1]
    sizes = 3 ** np.arange(1, 1 + int(np.log(max(trace.size / FEWEST_BLOCKS, 1)) / np.log(3)))
    counts = np.minimum(trace.size // sizes - 1, MOST_BLOCKS)
    firsts, scale = np.cumsum(counts) - counts, np.repeat(np.arange(len(sizes)), counts)
    starts = (np.arange(len(scale)) - firsts[scale]) * ((trace.size - 2 * sizes) // (counts - 1))[scale]
    means = residual.between((starts + np.arange(3)[:, None] * sizes[scale]).T)
    squares = (means[:, 1] - means[:, 0]) ** 2 / 2
    allan = np.bincount(scale, squares) / counts
    for _ in range(2):  # clipped, so that the steep start of a recovery does not speak for the whole record
        allan = np.bincount(scale, np.minimum(squares, 9 * allan[scale])) / counts
    excess = (allan - white / sizes) * (allan > white / sizes * (1 + 4.5 / np.sqrt(counts)))
    return Background(white, residual.cells.wander.steady, np.append(1.0, sizes), np.append(0.0, excess))
