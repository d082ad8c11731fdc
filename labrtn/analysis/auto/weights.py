"""Noise that differs from level to level."""

import numpy as np

from labrtn.analysis.auto.fit import Fit
from labrtn.analysis.results import Floats


def weights_by_level(fit: Fit) -> Floats | None:
    """An inverse variance for each sample, if the noise clearly differs from level to level."""
    cells, trace = fit.cells, fit.cells.trace
    at = np.arange(1, trace.size, 1 + trace.size // 3000)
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
    sizes = [np.sort(np.abs(rises[band == b])) for b in bands]
    # The mean size, outliers clipped: unlike a median, it is not thrown by a coarse converter.
    spreads = np.array([max(np.minimum(own, own[-1 - len(own) // 30]).mean() / 1.11, 0.01) for own in sizes])
    doubt = np.exp(3 / np.sqrt(counts[bands]))
    if np.max(spreads / doubt) < 1.15 * np.min(spreads * doubt):
        return None
    centres = np.bincount(band, level)[bands] / counts[bands]
    return np.repeat(np.interp(fitted, centres, spreads) ** -2, np.diff(cells.edges))
