"""The noise that a fit leaves, measured at every time scale.

The model knows only white noise and a random walk, and 1/f noise is neither. So whatever is reported,
a step, a trap or an interval, is judged against this measurement.
"""

from dataclasses import dataclass

import numpy as np

from labrtn.analysis.auto.fit import Fit
from labrtn.analysis.auto.noise import core_spread
from labrtn.analysis.results import Floats

FEWEST_BLOCKS = 12


@dataclass(frozen=True, eq=False)
class Background:
    white: float  # variance of one sample
    steady: float  # the model's random walk
    sizes: Floats
    excess: Floats  # of the Allan variance over that of the white noise, for blocks of each size

    def allan(self, size: Floats) -> Floats:
        return self.white / size + np.interp(np.log(size), np.log(self.sizes), self.excess)

    def least_allan(self, size: float) -> float:
        """The variance of a level, when the best number of samples up to `size` is averaged."""
        return float(self.allan(np.minimum(np.append(self.sizes, np.inf), max(size, 1.0))).min())

    def inflation(self, size: Floats) -> Floats:
        """The factor by which the model underrates the variance of a mean of `size` samples."""
        return np.maximum(self.allan(size) / (self.white / size + self.steady * size / 3), 1.0)


def measure_background(fit: Fit) -> Background:
    trace, residual = fit.cells.trace, fit.unexplained(fit.model.chain.levels[fit.path])
    white = fit.model.noise**2 * trace.size / trace.weight[-1]
    sizes, excess = [1], [0.0]
    while (size := 3 * sizes[-1]) * FEWEST_BLOCKS <= trace.size:
        rises = np.diff(residual.blocks(size, 1024)) ** 2
        # Clipped, so that the steep start of a gradual recovery does not speak for the whole record.
        allan = np.minimum(rises, 9 * np.minimum(rises, 9 * rises.mean()).mean()).mean() / 2
        clear = allan > white / size * (1 + 3.5 / np.sqrt(len(rises)))
        sizes.append(size)
        excess.append(allan - white / size if clear else 0.0)
    return Background(white, fit.cells.wander.steady, np.array(sizes, np.float64), np.array(excess))


def jump_errors(fit: Fit, background: Background) -> Floats:
    """The standard error of each jump's size."""
    doubt = fit.baseline[1][np.stack((fit.jumps - 1, fit.jumps))]
    return np.sqrt((doubt * background.inflation(np.maximum(background.white / doubt, 1.0))).sum(axis=0))


def weights_by_level(fit: Fit) -> Floats | None:
    """An inverse variance for each sample, if the noise clearly differs from level to level."""
    cells, trace = fit.cells, fit.cells.trace
    at = np.arange(1, trace.size, 1 + trace.size // 6000)
    before, cell = (np.searchsorted(cells.edges, at - lag, "right") - 1 for lag in (1, 0))
    flat = (cell == before) | (
        (fit.path[cell] == fit.path[before]) & (fit.kinds[cell] + fit.kinds[before] == 0)
    )
    fitted = fit.baseline[0] + fit.model.chain.levels[fit.path]
    at, level = at[flat], fitted[cell[flat]]
    if len(at) < 100 or np.ptp(level) < 4 or trace.least_noise > 0.5:
        return None
    rises = trace.total[at + 1] - 2 * trace.total[at] + trace.total[at - 1]
    band = np.minimum((level - level.min()) * (8 / np.ptp(level)), 7).astype(np.int64)
    counts = np.bincount(band)
    bands = np.flatnonzero(counts >= 30)
    if len(bands) < 2:
        return None
    spreads = np.array([max(core_spread(rises[band == b]) / np.sqrt(2), 0.01) for b in bands])
    doubt = np.exp(3 / np.sqrt(counts[bands]))
    if np.max(spreads / doubt) < 1.15 * np.min(spreads * doubt):
        return None
    centres = np.bincount(band, level)[bands] / counts[bands]
    return np.repeat(np.interp(fitted, centres, spreads) ** -2, np.diff(cells.edges))
