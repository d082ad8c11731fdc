"""Cuts a trace into flat segments by bottom-up change-point detection, in linear time.

`steps.py` proposes traps from the steps between these segments.
"""

import numpy as np
from numba import njit

from labrtn.core.arrays import Floats, Ints

THRESHOLD = 14.0  # chi-square; lets noise make a few false edges, which the decoder then ignores


@njit(cache=True, error_model="numpy")
def find_edges(values: Floats, white: float, floor: float) -> Ints:
    """Return the indices at which the mean changes significantly, with 0 and the number of samples.

    `white` is the variance of the white noise. `floor` is the variance that slow noise leaves in a segment's
    mean, however long the segment is.
    """
    total, edges = np.empty(len(values) + 1), np.empty(len(values) + 1, np.intp)
    count, running, before = 0, 0.0, 0.0
    for t, value in enumerate(values):  # start with an edge at each sharp change and every fourth sample
        total[t], edges[np.uint64(count)] = running, t
        count += ((value - before) ** 2 > 0.8 * THRESHOLD * (white + floor)) | (t & 3 == 0)
        running, before = running + value, value
    total[-1], edges[count] = running, len(values)
    edges = _merge_alike(total, edges[: count + 1], 0.4 * THRESHOLD * white, floor / white)
    _move_edges(total, edges, white, floor / white)
    for share in (0.7, 1.0):
        edges = _merge_alike(total, edges, share * THRESHOLD * white, floor / white)
    _move_edges(total, edges, white, floor / white)
    return edges


@njit(cache=True, error_model="numpy")
def _merge_alike(total: Floats, edges: Ints, threshold: float, floor: float) -> Ints:
    """Drop, in place, each edge whose two sides differ by a chi-square under `threshold`, for unit noise.

    Each pass tests every other edge, so segments grow in pairs. A segment that absorbed its neighbours one
    after another would absorb a faint step too.
    """
    count, first, idle = len(edges), 1, 0
    while idle < 2:
        kept = first
        for i in range(first, count - 1, 2):
            start, edge, stop = edges[i - 1], edges[i], edges[i + 1]
            left, right = float(edge - start), float(stop - edge)
            gap = (total[edge] - total[start]) * right - (total[stop] - total[edge]) * left
            edges[kept] = edge
            kept += gap * gap > threshold * left * right * (left + right + 2 * floor * left * right)
            edges[kept], kept = stop, kept + 1
        if (count - first) % 2:
            edges[kept], kept = edges[count - 1], kept + 1
        count, first, idle = kept, 3 - first, idle + 1 if kept > 0.995 * count else 0
    return edges[:count]


@njit(cache=True, error_model="numpy")
def _move_edges(total: Floats, edges: Ints, white: float, floor: float) -> None:
    """Move each edge to the likeliest place between its neighbours."""
    for i in range(1, len(edges) - 1):
        start, length = edges[i - 1], edges[i + 1] - edges[i - 1]
        sums, slow = total[start : start + length + 1], 2 * floor / length
        mean, best, place = (sums[length] - sums[0]) / length, -1.0, edges[i] - start
        step = (sums[place] - sums[0] - mean * place) * length / (place * (length - place))
        reach = int(min(8 + 200 * white / (step * step + 1e-300), length))  # a large step is well placed
        for at in range(max(place - reach, 1), min(place + reach, length), 1 + reach // 50):
            gap, spread = sums[at] - sums[0] - mean * at, float(at * (length - at))
            spread += spread * spread * slow
            if gap * gap > best * spread:
                best, place = gap * gap / spread, at
        edges[i] = start + place
