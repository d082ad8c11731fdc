"""The baseline's smoother, and the sum over all paths.

Both run over cells. A cell is a run of samples with one mean, and the variance of that mean. Costs are
minus log-likelihoods, in nats, counted from a model that meets every cell's mean exactly.
"""

import numpy as np
from numba import njit

from labrtn.analysis.results import Floats

UNKNOWN = 1e18  # the variance of a baseline about which nothing is known
BEAM = 24.0  # nats behind the best at which a hypothesis is dropped
NEGLIGIBLE = 1e-6  # the forward probability at which a state is dropped
CHUNK = 1 << 15  # cells after which the past is settled, which bounds the memory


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
def expect(  # noqa: C901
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
