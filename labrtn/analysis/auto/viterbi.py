"""The best path through the cells, with a baseline that is not known beforehand."""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from labrtn.analysis.auto.kernels import BEAM, CHUNK
from labrtn.analysis.auto.segments import Ints
from labrtn.analysis.results import Floats

States = NDArray[np.uint8]

FOLLOWS, JUMPS, STRAYS = 0, 1, 2  # a cell follows the baseline, starts a new one, or is an outlier
SURVIVORS = 16  # in all, about
SLOTS = 3  # survivors in one state
SURE = 0.03  # the variance of a known start, in squared noises
COST, BASE, DOUBT, LINK = range(4)  # what a survivor carries; DOUBT is the variance of its baseline


# One long loop, since numba counts references at every call that takes arrays.
@njit(cache=True, error_model="numpy")
def decode(  # noqa: C901
    mean: Floats,
    variance: Floats,
    growth: Floats,
    span: Floats,
    jump_cost: Floats,
    stray_cost: Floats,
    rise_cost: float,
    start: float,
    jitter: float,
    levels: Floats,
    move_cost: Floats,
    likeliest: Ints,
    path: States,
    kinds: States,
) -> float:
    """Fill in the cheapest `path` through the `levels`, and each cell's kind; return the cost.

    This is a beam search in which every survivor carries its own Kalman filter of the baseline: a random
    walk whose variance rises by `growth` before each cell, and which moves by `jitter` times each step.
    It starts near `start`, or anywhere if that is NaN. An upward jump costs `rise_cost` more than a
    downward one. `span` is each cell's length in moves of the chain; a negative one marks a gap before
    the cell, across which any move is free. Row i of `likeliest` orders the moves from state i by cost.
    """
    count, states = len(mean), len(levels)
    room = SLOTS * states
    # Offers for state j fill rows SLOTS * j and on. A link is 4 * the row that came before + the kind.
    offers, used = np.empty((room, 4)), np.empty(states, np.int64)
    survivors, rows, ranks = np.empty((room, 4)), np.empty(room, np.int64), np.empty(int(BEAM) + 1, np.int64)
    links = np.empty((min(count, CHUNK), room), np.int16)
    for j in range(states):
        row, base, doubt, off = SLOTS * j, mean[0] - levels[j], variance[0], 0.0
        if not np.isnan(start):
            doubt = min(doubt, SURE)
            off, base = min((base - start) ** 2 / (2 * (variance[0] + SURE)), BEAM - 1), start
        offers[row, COST] = off + move_cost[j, j] * (abs(span[0]) - 1)
        offers[row, BASE], offers[row, DOUBT], offers[row, LINK], used[j] = base, doubt, FOLLOWS, 1
    living, total, reach = 0, 0.0, BEAM
    for c in range(count):
        stays, free, bound = abs(span[c]) - 1, span[c] < 0, np.inf
        scale, excuse = -0.5 * np.log(2 * np.pi * variance[c]), min(jump_cost[c], stray_cost[c])
        for rank in range(living):  # the leader is first, and sets a tight bound
            state, before = rows[rank] // SLOTS, survivors[rank, COST]
            base, prior = survivors[rank, BASE], survivors[rank, DOUBT] + growth[c]
            spread = prior + variance[c]
            widening, precision = 0.5 * np.log(spread / variance[c]), 1 / spread
            staying = (mean[c] - base - levels[state]) ** 2 * precision
            # A move to a level that fits worse would do better to wait, unless a jump goes with it.
            to_beat = (
                np.inf
                if free or (rank == 0 and staying > 25)
                else staying + 2 * move_cost[state, state] * stays
            )
            for choice in range(states):
                j = likeliest[state, choice]
                moved = before + (0.0 if free else move_cost[state, j])
                if moved > bound:
                    break
                moved += move_cost[j, j] * stays
                error = mean[c] - base - levels[j]
                misfit = error * error * precision
                if j != state and misfit + 2 * move_cost[j, j] * stays >= to_beat:
                    continue
                excused = misfit > 4 and (j == state or rank == 0) and moved + excuse < bound
                for kind in range(3 if excused else 1):
                    if kind == FOLLOWS:
                        cost, gain = moved + widening + 0.5 * misfit, prior * precision
                        if jitter and j != state:
                            wider = spread + (jitter * (levels[j] - levels[state])) ** 2
                            cost = moved + 0.5 * (np.log(wider / variance[c]) + error * error / wider)
                            gain = 1 - variance[c] / wider
                        new_base, doubt = base + gain * error, gain * variance[c]
                    else:  # a size is about equally likely in each of five e-folds, and of either sign
                        cost = moved + scale + np.log(10 * (abs(error) + np.sqrt(spread)))
                        if kind == JUMPS:
                            cost += jump_cost[c] + (rise_cost if error > 0 else 0.0)
                            new_base, doubt = base + error, variance[c]
                        else:
                            cost, new_base, doubt = cost + stray_cost[c], base, prior
                    if not cost < bound:
                        continue
                    bound = min(bound, cost + reach)
                    # Contend with an offer of like baseline, or else with the worst. Unlike baselines
                    # both live on, since only a later switch can tell which of them is right.
                    rival, like = SLOTS * j, False
                    for row in range(SLOTS * j, SLOTS * j + used[j]):
                        low, high = min(doubt, offers[row, DOUBT]), max(doubt, offers[row, DOUBT])
                        like = (new_base - offers[row, BASE]) ** 2 < 4 * high and high < 4 * low
                        if like or offers[row, COST] > offers[rival, COST]:
                            rival = row
                        if like:
                            break
                    if not like and used[j] < SLOTS:
                        rival = SLOTS * j + used[j]
                        used[j], offers[rival, COST] = used[j] + 1, np.inf
                    if cost < offers[rival, COST]:
                        offers[rival, COST], offers[rival, BASE] = cost, new_base
                        offers[rival, DOUBT], offers[rival, LINK] = doubt, 4 * rows[rank] + kind
        living, least, beam = _prune(offers, used, survivors, rows, ranks, links[c % CHUNK])
        total, reach = total + least, min(min(beam, reach) + 1.5, BEAM)
        if c == count - 1 or c % CHUNK == CHUNK - 1:
            row = rows[0]
            for back in range(c, c - c % CHUNK - 1, -1):
                link = links[back % CHUNK, row]
                path[back], kinds[back], row = row // SLOTS, link & 3, link >> 2
    return total


@njit(cache=True, error_model="numpy")
def _prune(
    offers: Floats, used: Ints, survivors: Floats, rows: Ints, ranks: Ints, links: NDArray[np.int16]
) -> tuple[int, float, float]:
    """Make survivors of the best few offers, the leader first. Returns their number, least cost and range."""
    count = 0
    for state in range(len(used)):
        for row in range(SLOTS * state, SLOTS * state + used[state]):
            rows[count] = row
            if offers[row, COST] < offers[rows[0], COST]:
                rows[count], rows[0] = rows[0], row
            count += 1
        used[state] = 0
    least, beam = offers[rows[0], COST], BEAM
    if count > SURVIVORS:
        for nat in range(len(ranks)):
            ranks[nat] = 0
        for rank in range(count):
            ranks[int(min(offers[rows[rank], COST] - least, BEAM))] += 1
        beam, within = 1.0, ranks[0]
        while beam < BEAM and within < SURVIVORS:
            beam, within = beam + 1, within + ranks[int(beam)]
    kept = 0
    for rank in range(count):
        row = rows[rank]
        rows[kept], links[row], survivors[kept, COST] = row, offers[row, LINK], offers[row, COST] - least
        survivors[kept, BASE], survivors[kept, DOUBT] = offers[row, BASE], offers[row, DOUBT]
        kept += survivors[kept, COST] < beam
    return kept, least, beam
