"""Turns a column of stamps into rising times in seconds."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from labrtn.analysis.results import Floats
from labrtn.errors import InputError
from labrtn.formats.shapes import OVERLOAD
from labrtn.formats.table import Rows

_SHORTEST_REPEAT = 4


def stretches(stamps: Floats, warnings: list[str]) -> Iterator[tuple[Rows, Floats]]:
    """The rows and the times of each recording. A clock that starts again begins a new one."""
    if np.all(stamps[1:] > stamps[:-1]) and max(-stamps[0], stamps[-1]) < OVERLOAD:
        yield slice(None), stamps
        return
    rows = np.flatnonzero(abs(stamps) < OVERLOAD)
    if len(rows) < 2:
        raise InputError("the time column has fewer than two stamps; give --time or --dt")
    if lost := rows[-1] + 1 - len(rows):
        warnings.append(f"{lost} rows have no time stamp and were left out")
    if np.all(np.diff(stamps[rows]) <= 0):
        warnings.append("the rows run from newest to oldest, and were reversed")
        rows = rows[::-1]
    times = stamps[rows]
    edges = [0, *(np.flatnonzero(np.diff(times) < 0) + 1), len(times)]
    for before, at, after in zip(edges, edges[1:], edges[2:], strict=False):
        starts_again = times[at] < times[before] + 0.1 * (times[at - 1] - times[before])
        if not starts_again or min(at - before, after - at) < _SHORTEST_REPEAT:
            raise InputError(
                f"time runs backwards at data row {rows[at] + 1}, from {times[at - 1]:g} to {times[at]:g}; "
                "mend the stamps, pick another column with --time, or give the interval with --dt"
            )
    for a, b in pairwise(edges):
        yield rows[a:b], _spread_ties(times[a:b], warnings)


def _spread_ties(times: Floats, warnings: list[str]) -> Floats:
    """Stamps written with too few digits repeat. The samples under one stamp share out its interval."""
    firsts = np.flatnonzero(np.diff(times, prepend=-np.inf) > 0)
    if len(firsts) == len(times):
        return times
    if len(firsts) < 2:
        raise InputError("the time column does not advance; give --time or --dt")
    warnings.append(f"{len(times) - len(firsts)} time stamps repeat the one before, and were spread evenly")
    # The first and last stamps may cover only part of their intervals, so the pace is taken between them.
    knots = firsts[1:] if len(firsts) > 2 else firsts
    pace = (times[knots[-1]] - times[knots[0]]) / (knots[-1] - knots[0])
    rows = np.arange(len(times))
    beyond = rows - np.clip(rows, knots[0], knots[-1])
    return np.asarray(np.interp(rows, knots, times[knots]) + pace * beyond)
