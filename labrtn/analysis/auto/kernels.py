"""The three recursions over cells. A cell is a run of samples with one mean, and the variance of that mean.

Costs are minus log-likelihoods, in nats, counted from a model that meets every cell's mean exactly.
"""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from labrtn.analysis.auto.segments import Ints
from labrtn.analysis.results import Floats

States = NDArray[np.uint8]

FOLLOWS, JUMPS, STRAYS = 0, 1, 2  # a cell follows the baseline, starts a new one, or is an outlier
UNKNOWN = 1e18  # the variance of a baseline about which nothing is known
BEAM = 24.0  # nats behind the leader at which a hypothesis is dropped
SURVIVORS = 16
SLOTS = 3  # survivors in one state
COST, BASE, DOUBT, LINK = range(4)  # what a survivor carries
NEGLIGIBLE = 1e-6  # the forward probability at which a state is dropped
CHUNK = 1 << 15  # cells after which the past is settled, which bounds the memory


@njit(cache=True, error_model="numpy")
def decode(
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
    path: States,
    kinds: States,
) -> float:
    """Fill in the cheapest `path` through the `levels`, and each cell's kind; return the cost.

    This is a Viterbi search in which every survivor carries its own Kalman filter of the baseline, a
    random walk whose variance rises by `growth` before each cell, and which moves by `jitter` times
    each step. It starts near `start`, or anywhere if
    that is NaN. An upward jump costs `rise_cost` more than a downward one. `span` is each cell's length
    in moves of the chain; a negative one marks a gap before the cell, across which any move is free.
    """
    count, states = len(mean), len(levels)
    room = SLOTS * states
    # The survivors, and the offers for the next cell. Those in state j fill rows SLOTS * j and on.
    old, new = np.empty((room, 4)), np.empty((room, 4))
    links = np.empty((min(count, CHUNK), room), np.int16)  # 4 * the row before + the kind
    alive, ranks, offers = (
        np.empty(room, np.int64),
        np.empty(int(BEAM) + 1, np.int64),
        np.zeros(states, np.int64),
    )
    for j in range(states):
        row, base = SLOTS * j, mean[0] - levels[j]
        alive[j], old[row, COST], old[row, BASE], old[row, DOUBT], old[row, LINK] = (
            row,
            0.0,
            base,
            variance[0],
            0,
        )
        if not np.isnan(start):
            old[row, COST] = min((base - start) ** 2 / (4 * variance[0]), BEAM - 1)
        old[row, COST] += move_cost[j, j] * (abs(span[0]) - 1)
        links[0, row] = FOLLOWS
    living, total = states, 0.0
    for c in range(1, count):
        stays, free, bound = abs(span[c]) - 1, span[c] < 0, np.inf
        scale, excuse = -0.5 * np.log(2 * np.pi * variance[c]), min(jump_cost[c], stray_cost[c])
        for rank in range(living):  # the leader is first, and sets a tight bound
            i = alive[rank]
            state, cost, base, prior = i // SLOTS, old[i, COST], old[i, BASE], old[i, DOUBT] + growth[c]
            spread = prior + variance[c]
            widened, gain, half = cost + 0.5 * np.log(spread / variance[c]), prior / spread, 0.5 / spread
            for j in range(states):
                error = mean[c] - base - levels[j]
                moved = move_cost[j, j] * stays + (0.0 if free else move_cost[state, j])
                trial, share = widened + moved + half * error * error, gain
                if jitter and j != state and widened + moved < bound:
                    wider = spread + (jitter * (levels[j] - levels[state])) ** 2
                    trial = widened + moved + 0.5 * (np.log(wider / spread) + error * error / wider)
                    share = 1 - variance[c] / wider
                if trial < bound:
                    bound = min(bound, trial + BEAM)
                    _offer(new, offers, j, trial, base + share * error, share * variance[c], 4 * i + FOLLOWS)
                if (j != state and rank) or cost + moved + excuse > bound:
                    continue
                # A size is about equally likely in each of five e-folds, and of either sign.
                sized = cost + moved + scale + np.log(10 * (abs(error) + np.sqrt(spread)))
                trial = sized + jump_cost[c] + (rise_cost if error > 0 else 0.0)
                if trial < bound and error * error > 4 * spread:
                    bound = min(bound, trial + BEAM)
                    _offer(new, offers, j, trial, base + error, variance[c], 4 * i + JUMPS)
                if sized + stray_cost[c] < bound:
                    _offer(new, offers, j, sized + stray_cost[c], base, prior, 4 * i + STRAYS)
        old, new = new, old
        living, least = _prune(old, offers, alive, ranks, links[c % CHUNK])
        total += least
        if c == count - 1 or c % CHUNK == CHUNK - 1:
            i = alive[0]
            for back in range(c, c - c % CHUNK - 1, -1):
                link = links[back % CHUNK, i]
                path[back], kinds[back], i = i // SLOTS, link & 3, link >> 2
    if count == 1:
        path[0], kinds[0] = 0, FOLLOWS
        return old[0, COST]
    return total


@njit(cache=True, inline="always")
def _offer(rows: Floats, offers: Ints, state: int, cost: float, base: float, doubt: float, link: int) -> None:
    """Let a hypothesis contend with the one of its state that has a like baseline, or else with the worst.

    Those with unlike baselines both live on: only a later switch can tell which of them is right.
    """
    first, used = SLOTS * state, offers[state]
    rival, like = first, False
    for row in range(first, first + used):
        low, high = min(doubt, rows[row, DOUBT]), max(doubt, rows[row, DOUBT])
        like = (base - rows[row, BASE]) ** 2 < 4 * high and high < 4 * low
        if like or rows[row, COST] > rows[rival, COST]:
            rival = row
        if like:
            break
    if not like and used < SLOTS:
        rival, offers[state] = first + used, used + 1
        rows[rival, COST] = np.inf
    if cost < rows[rival, COST]:
        rows[rival, COST], rows[rival, BASE], rows[rival, DOUBT], rows[rival, LINK] = cost, base, doubt, link


@njit(cache=True, inline="always")
def _prune(
    rows: Floats, offers: Ints, alive: Ints, ranks: Ints, links: NDArray[np.int16]
) -> tuple[int, float]:
    """List the best few offers in `alive`, the leader first. Returns their number and the leader's cost."""
    count = 0
    for state in range(len(offers)):
        for row in range(SLOTS * state, SLOTS * state + offers[state]):
            alive[count] = row
            if rows[row, COST] < rows[alive[0], COST]:
                alive[count], alive[0] = alive[0], row
            count += 1
        offers[state] = 0
    least, beam = rows[alive[0], COST], BEAM
    if count > SURVIVORS:
        for nat in range(len(ranks)):
            ranks[nat] = 0
        for rank in range(count):
            ranks[int(min(rows[alive[rank], COST] - least, BEAM))] += 1
        beam, within = 1.0, ranks[0]
        while beam < BEAM and within < SURVIVORS:
            beam, within = beam + 1, within + ranks[int(beam)]
    kept = 0
    for rank in range(count):
        row = alive[rank]
        rows[row, COST] -= least
        alive[kept], links[row] = row, rows[row, LINK]
        kept += rows[row, COST] < beam
    return kept, least


@njit(cache=True, error_model="numpy")
def smooth(mean: Floats, variance: Floats, growth: Floats, base: Floats, doubt: Floats) -> None:
    """Fill in the posterior mean and variance of a random walk seen through `mean` (Rauch-Tung-Striebel)."""
    level, prior = 0.0, UNKNOWN
    for c in range(len(mean)):
        prior += growth[c]
        gain = prior / (prior + variance[c])
        level += gain * (mean[c] - level)
        prior = gain * variance[c]
        base[c], doubt[c] = level, prior
    for c in range(len(mean) - 2, -1, -1):
        gain = doubt[c] / (doubt[c] + growth[c + 1])
        base[c] += gain * (base[c + 1] - base[c])
        doubt[c] = gain * growth[c + 1] + gain * gain * doubt[c + 1]


@njit(cache=True, error_model="numpy", fastmath={"reassoc", "contract"})
def expect(
    mean: Floats,
    variance: Floats,
    span: Floats,
    levels: Floats,
    transition: Floats,
    expected: Floats,
    moves: Floats,
    moments: Floats,
) -> float:
    """Forward-backward over the `levels`; returns the cost summed over all paths.

    Fills in each cell's `expected` level, and adds to the counts of `moves` and to each level's
    `moments`: the weight, sum and sum of squares of the errors. Only the levels that are both near a
    cell's mean and not yet ruled out are visited: a handful, however many joint states there are.
    """
    count, states = len(mean), len(levels)
    rows = min(count, CHUNK)
    # For each cell, a list of the states in play, with their forward and emission probabilities.
    listed, starts = np.empty(rows * states, np.uint8), np.zeros(rows + 1, np.int64)
    forward, likely = np.empty(rows * states), np.empty(rows * states)
    leave, misfit, after, ahead = np.empty(states), np.empty(states), np.empty(states), np.empty(states)
    reach, total = np.full(states, 1 / states), 0.0
    for j in range(states):
        leave[j] = -np.log(transition[j, j])
    for c in range(count):
        at, half, least, norm = c % CHUNK, 0.5 / variance[c], np.inf, 0.0
        for j in range(states):
            misfit[j] = half * (mean[c] - levels[j]) ** 2 + leave[j] * (span[c] - 1)
        for j in range(states):
            least = min(least, misfit[j])
        for j in range(states):
            misfit[j] = np.exp(least - misfit[j]) if misfit[j] < least + BEAM else 0.0
            norm += misfit[j] * reach[j]
        total += least - np.log(norm)
        end, scale = starts[at], 1 / norm
        for j in range(states):
            listed[end], likely[end], forward[end] = j, misfit[j] * scale, misfit[j] * scale * reach[j]
            end += forward[end] > NEGLIGIBLE
            reach[j] = 0.0
        starts[at + 1] = end
        for e in range(starts[at], end):
            share, row = forward[e], transition[listed[e]]
            for j in range(states):
                reach[j] += share * row[j]
        if c < count - 1 and at < CHUNK - 1:
            continue
        for j in range(states):
            after[j] = 1.0
        for back in range(at, -1, -1):
            cell, first, end = c - at + back, starts[back], starts[back + 1]
            level, precision = 0.0, 1 / variance[cell]
            for e in range(first, end):
                own = listed[e]
                share, error = forward[e] * after[own], mean[cell] - levels[own]
                level += share * levels[own]
                moves[own, own] += share * (span[cell] - 1)
                moments[own, 0] += share * precision
                moments[own, 1] += share * precision * error
                moments[own, 2] += share * precision * error * error
                ahead[own] = after[own] * likely[e]
            expected[cell] = level
            for d in range(starts[back - 1] if back else first, first):
                earlier, onward = listed[d], 0.0
                for e in range(first, end):
                    flow = transition[earlier, listed[e]] * ahead[listed[e]]
                    onward += flow
                    moves[earlier, listed[e]] += forward[d] * flow
                after[earlier] = onward
    return total
