"""Cuts a trace into flat stretches, so that later stages handle thousands of cells, not every sample."""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from labrtn.analysis.results import Floats

Ints = NDArray[np.int64]

PIECE = 1 << 14


def running_sum(values: Floats) -> Floats:
    """Sums of the first 0, 1, ... n values."""
    sums = np.zeros(len(values) + 1)
    np.cumsum(values, out=sums[1:])
    return sums


def find_edges(total: Floats, weight: Floats, threshold: float) -> Ints:
    """Edges, 0 and n among them, of stretches whose neighbours differ by a chi-square of `threshold`.

    `weight` is the running sum of the samples' inverse variances, and `total` that of the weighted samples.
    Merging from the bottom up keeps the briefest pulse and takes linear time.
    """
    # The likest neighbours go first, in pieces that fit the processor's cache.
    size = len(total) - 1
    pieces = [np.zeros(1, np.int64)]
    for start in range(0, size, PIECE):
        every = np.arange(start, min(start + PIECE, size) + 1)
        pieces.append(merge_alike(total, weight, every, 0.4 * threshold)[1:].copy())
    edges = np.concatenate(pieces)
    for share in (0.7, 1.0):
        settle_edges(total, weight, edges)
        edges = merge_alike(total, weight, edges, share * threshold)
    return edges.copy()


@njit(cache=True, error_model="numpy")
def merge_alike(total: Floats, weight: Floats, edges: Ints, threshold: float) -> Ints:
    """Drop, in place, the edges whose two sides differ by less than `threshold`.

    Each pass tests every other edge, so stretches grow in pairs. One that swallowed its neighbours one
    after another would swallow a faint step too.
    """
    count, first, idle = len(edges), 1, 0
    while idle < 2:
        kept = first
        for i in range(first, count - 1, 2):
            start, edge, stop = edges[i - 1], edges[i], edges[i + 1]
            left, right = weight[edge] - weight[start], weight[stop] - weight[edge]
            gap = (total[edge] - total[start]) * right - (total[stop] - total[edge]) * left
            edges[kept] = edge
            kept += gap * gap > threshold * left * right * (left + right)
            edges[kept] = stop
            kept += 1
        if (count - first) % 2:
            edges[kept] = edges[count - 1]
            kept += 1
        count, first, idle = kept, 3 - first, idle + 1 if kept > 0.995 * count else 0
    return edges[:count]


@njit(cache=True, error_model="numpy")
def settle_edges(total: Floats, weight: Floats, edges: Ints) -> None:
    """Move each edge to the likeliest place between its neighbours."""
    for i in range(1, len(edges) - 1):
        start, stop = edges[i - 1], edges[i + 1]
        sums, weights = total[start : stop + 1], weight[start : stop + 1]
        whole = weights[-1] - weights[0]
        mean, best, place = (sums[-1] - sums[0]) / whole, -1.0, 0
        for at in range(1, stop - start):
            left = weights[at] - weights[0]
            gap, spread = sums[at] - sums[0] - mean * left, left * (whole - left)
            if gap * gap > best * spread:
                best, place = gap * gap / spread, at
        edges[i] = start + place


@njit(cache=True, error_model="numpy", fastmath={"reassoc"})
def scatter_about(total: Floats, weight: Floats, edges: Ints) -> float:
    """The weighted sum of squares of the samples about the means of the stretches between `edges`."""
    scatter = 0.0
    for i in range(len(edges) - 1):
        sums, weights = total[edges[i] : edges[i + 1] + 1], weight[edges[i] : edges[i + 1] + 1]
        mean = (sums[-1] - sums[0]) / (weights[-1] - weights[0])
        for at in range(len(sums) - 1):
            own = weights[at + 1] - weights[at]
            scatter += (sums[at + 1] - sums[at] - mean * own) ** 2 / own
    return scatter
