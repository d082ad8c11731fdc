"""The parts of a normal probability plot, which shows a distribution and its tails.

The sorted values go on the x axis. The y axis is the Z-score: the standard normal quantile of the share of
all values that lie below each one. The charts of amplitudes, shifts, thresholds and ring oscillators use it.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from labrtn.core.arrays import Floats
from labrtn.view.charts.chart import Axis, ErrorBars, Line, Points
from labrtn.view.charts.marks import series

MIN_VALUES = 5  # that are worth drawing as a distribution
ABOUT_BARS = "Bars show the 95% interval of the Z-score for a few points."  # for captions

_MAX_QUANTILES = 400  # points in one series
_RANKS_WITH_BARS = 6


def z_scores(
    index: int, values: ArrayLike, label: str = "", links: Sequence[str] = (), **more: Any
) -> Points:
    """Return points for the values against their Z-scores. Of many values, the middle is thinned out."""
    x = np.asarray(values, float)
    order = np.argsort(x)[: np.count_nonzero(~np.isnan(x))]
    z = special.ndtri((np.arange(len(order)) + 0.5) / max(len(order), 1))
    if len(order) > _MAX_QUANTILES:
        kept = np.unique(np.searchsorted(z, np.linspace(z[0], z[-1], _MAX_QUANTILES)))
        order, z = order[kept], z[kept]
    return series(index, x[order], z, label, links=[links[i] for i in order] if links else (), **more)


def z_error_bars(points: Points) -> ErrorBars:
    """Return the 95% intervals of the Z-scores of a few evenly spread points.

    The share of the population below the k-th of n sorted values has the distribution Beta(k, n + 1 - k).
    """
    low, high = np.full((2, len(points.y)), np.nan)
    lowest, highest = points.y.min(initial=0.0), points.y.max(initial=0.0)
    n_bars = _RANKS_WITH_BARS if len(points.y) else 0
    at = np.searchsorted(points.y, np.linspace(lowest, highest, n_bars))
    count = 0.5 / special.ndtr(lowest)  # the lowest has the rank 1
    ranks = count * special.ndtr(points.y[at]) + 0.5
    low[at], high[at] = special.ndtri(special.betaincinv(ranks, count + 1 - ranks, [[0.025], [0.975]]))
    return ErrorBars(points, "y", low, high, faint=True)


def z_axis(*points: Points, beyond: float = 0.3) -> Axis:
    """Return a Z-score axis that shows all points, with room for `beyond` more above them."""
    reach = max(float(np.abs(each.y).max(initial=1)) for each in points)
    return Axis("Z-score (σ)", limits=(-reach - 0.3, reach + beyond), whole=True)


def z_curve(x: Axis, above: Callable[[Floats], Floats], **looks: Any) -> Line:
    """Return the curve of a distribution, from its survival function `above`."""
    along = x.at(np.linspace(0, 1, 200))
    share = above(along)
    return Line(along, -special.ndtri(np.where((share > 0) & (share < 1), share, np.nan)), **looks)
