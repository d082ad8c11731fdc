"""Cuts a trace into flat stretches, so that later stages handle thousands of cells, not every sample."""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from labrtn.analysis.results import Floats

Ints = NDArray[np.int64]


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
    edges = np.arange(len(total))
    for share in (0.15, 0.3, 0.5, 0.75):  # the likest neighbours first
        edges = merge_alike(total, weight, edges, share * threshold)
    for _ in range(2):
        settle_edges(total, weight, edges)
        edges = merge_alike(total, weight, edges, threshold)
    return edges.copy()


@njit(cache=True, error_model="numpy")
def merge_alike(total: Floats, weight: Floats, edges: Ints, threshold: float) -> Ints:
    """Drop, in place and from left to right, each edge whose two sides differ by less than `threshold`."""
    kept = 1
    for i in range(1, len(edges) - 1):
        start, edge, stop = edges[kept - 1], edges[i], edges[i + 1]
        left, right = weight[edge] - weight[start], weight[stop] - weight[edge]
        gap = (total[edge] - total[start]) * right - (total[stop] - total[edge]) * left
        edges[kept] = edge
        kept += (gap * gap > threshold * left * right * (left + right)) & (left * right > 0)
    edges[kept] = edges[-1]
    return edges[: kept + 1]


@njit(cache=True, error_model="numpy")
def settle_edges(total: Floats, weight: Floats, edges: Ints) -> None:
    """Move each edge to the likeliest place between its neighbours; in a gap, to the gap's end."""
    for i in range(1, len(edges) - 1):
        start, stop = edges[i - 1], edges[i + 1]
        best = 0.0
        for edge in range(start + 1, stop):
            left, right = weight[edge] - weight[start], weight[stop] - weight[edge]
            gap = (total[edge] - total[start]) * right - (total[stop] - total[edge]) * left
            if left * right > 0 and gap * gap / (left * right) >= best:
                best = gap * gap / (left * right)
                edges[i] = edge
