"""The three recursions over cells. A cell is a run of samples with one mean, and the variance of that mean.

Costs are minus log-likelihoods, in nats, counted from a model that meets every cell's mean exactly.
"""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from labrtn.analysis.results import Floats

States = NDArray[np.uint8]

FOLLOWS, JUMPS, STRAYS = 0, 1, 2  # a cell follows the baseline, starts a new one, or is an outlier
UNKNOWN = 1e18  # the variance of a baseline about which nothing is known
BEAM = 24.0  # nats behind the leader at which a hypothesis is dropped
SURVIVORS = 16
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
    levels: Floats,
    move_cost: Floats,
    path: States,
    kinds: States,
) -> float:
    """Fill in the cheapest `path` through the `levels`, and each cell's kind; return the cost.

    This is a Viterbi search in which every survivor carries its own Kalman filter of the baseline, a
    random walk whose variance rises by `growth` before each cell. Each state keeps two survivors, one
    that has just jumped and one that has not, so that the next cell can tell a step from a spike.
    `span` is the number of moves that a cell stays for; a negative one marks a gap before the cell,
    across which any move is free. An upward jump costs `rise_cost` more than a downward one.
    """
    count, states = len(mean), len(levels)
    cost, base, doubt = np.full(2 * states, np.inf), np.zeros(2 * states), np.zeros(2 * states)
    new_cost, new_base, new_doubt = cost.copy(), base.copy(), doubt.copy()
    came_from = np.zeros((min(count, CHUNK), 2 * states), np.int16)  # 4 * survivor + kind
    for j in range(states):
        cost[j], doubt[j] = 0.0, UNKNOWN
    ranks, beam = np.zeros(int(BEAM) + 1, np.int64), BEAM
    leader, total = 0, -0.5 * np.log(UNKNOWN / variance[0])
    for c in range(count):
        row, stays, free = came_from[c % CHUNK], abs(span[c]) - 1, span[c] < 0 or c == 0
        scale, bound = -0.5 * np.log(2 * np.pi * variance[c]), np.inf
        for j in range(2 * states):
            new_cost[j] = np.inf
        for turn in range(-1, 2 * states):
            i = leader if turn < 0 else turn  # the leader goes first, to set a tight bound
            if turn == leader or not cost[i] < beam:
                continue
            state, prior = i % states, doubt[i] + growth[c]
            spread, seen = prior + variance[c], mean[c] - base[i]
            start, gain, half = cost[i] + 0.5 * np.log(spread / variance[c]), prior / spread, 0.5 / spread
            for j in range(states):
                error = seen - levels[j]
                trial = start + half * error * error
                if trial > bound:
                    continue
                trial += move_cost[j, j] * stays + (0.0 if free else move_cost[state, j])
                if trial < new_cost[j] and (c > 0 or j == state):
                    new_cost[j], row[j], bound = trial, 4 * i + FOLLOWS, min(bound, trial + BEAM)
                    new_base[j], new_doubt[j] = base[i] + gain * error, gain * variance[c]
            if cost[i] + scale + min(jump_cost[c], stray_cost[c]) > bound:
                continue
            for j in range(0 if turn < 0 else state, states if turn < 0 else state + 1):
                error = seen - levels[j]
                moved = move_cost[j, j] * stays + (0.0 if free else move_cost[state, j])
                if cost[i] + moved + scale + min(jump_cost[c], stray_cost[c]) > bound:
                    continue
                # A size is about equally likely in each of five e-folds, and of either sign.
                start = cost[i] + moved + scale + np.log(10 * (abs(error) + np.sqrt(spread)))
                trial = start + jump_cost[c] + (rise_cost if error > 0 else 0.0)
                if trial < new_cost[states + j]:
                    new_cost[states + j], row[states + j] = trial, 4 * i + JUMPS
                    new_base[states + j], new_doubt[states + j] = mean[c] - levels[j], variance[c]
                    bound = min(bound, trial + BEAM)
                if i < states and start + stray_cost[c] < new_cost[j]:
                    new_cost[j], row[j] = start + stray_cost[c], 4 * i + STRAYS
                    new_base[j], new_doubt[j] = base[i], prior
        leader = 0
        for j in range(2 * states):
            if new_cost[j] < new_cost[leader]:
                leader = j
        total += new_cost[leader]
        for j in range(2 * states):
            cost[j], base[j], doubt[j] = new_cost[j] - new_cost[leader], new_base[j], new_doubt[j]
        if 2 * states > SURVIVORS:  # narrow the beam to the best few
            for j in range(len(ranks)):
                ranks[j] = 0
            for j in range(2 * states):
                ranks[int(min(cost[j], BEAM))] += 1
            beam, kept = 1.0, ranks[0]
            while beam < BEAM and kept < SURVIVORS:
                beam, kept = beam + 1, kept + ranks[int(beam)]
        if c == count - 1 or c % CHUNK == CHUNK - 1:
            i = leader
            for back in range(c, c - c % CHUNK - 1, -1):
                link = came_from[back % CHUNK, i]
                path[back], kinds[back], i = i % states, link & 3, link >> 2
    return total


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
