"""Draws all the traps' histories for the Gibbs sampler, by forward filtering and backward sampling."""

import numpy as np
from numba import njit

from labrtn.core.arrays import Floats, Ints

CUTOFF = 100.0  # nats; a state this much less likely than the best is not worth an exponential


@njit(cache=True)
def draw_path(
    x: Floats,
    levels: Floats,
    precision: float,
    leave: Floats,
    first: Floats,
    uniforms: Floats,
    belief: Floats,
    path: Ints,
) -> float:
    """Fill `path` with joint states, whose bit k is trap k. Returns ln p(x), summed over all paths.

    leave[k, z] is trap k's chance of leaving state z in one step, `first` the joint state's prior at the
    first sample, and `belief` work space of shape (samples, states). NaN in `x` is a missing sample.
    """
    log_likelihood = _filter(x, levels, precision, leave, first, belief)
    states = len(levels)
    into = np.ones((states + 1, states))  # into[later, earlier]; the last row starts the walk back
    for later in range(states):
        for s in range(states):
            for k in range(len(leave)):
                chance = leave[k, s >> k & 1]
                into[later, s] *= chance if (s ^ later) >> k & 1 else 1 - chance
    later = states
    for t in range(len(x) - 1, -1, -1):
        left = 0.0
        for s in range(states):
            left += belief[t, s] * into[later, s]
        left *= uniforms[t]
        for step in range(states):
            s = (later + step) & (states - 1)  # staying is by far the likeliest, so it is tried first
            left -= belief[t, s] * into[later, s]
            if left < 0:
                break
        path[t] = later = s
    return log_likelihood


@njit(cache=True)
def _filter(
    x: Floats, levels: Floats, precision: float, leave: Floats, first: Floats, belief: Floats
) -> float:
    """Fill in belief[t, s] = p(state s at t | x up to t), and return the log-likelihood."""
    states, now = len(levels), first.copy()
    half, mixed = states // 2, np.empty(states)
    least, height = np.exp(-CUTOFF), 0.5 * np.log(precision / (2 * np.pi))
    log_likelihood, product = 0.0, 1.0
    for t in range(len(x)):
        total = 1.0
        if not np.isnan(x[t]):
            nearest, total = np.inf, 0.0
            for s in range(states):
                nearest = min(nearest, (x[t] - levels[s]) ** 2)
            for s in range(states):
                cost = 0.5 * precision * ((x[t] - levels[s]) ** 2 - nearest)
                now[s] *= np.exp(-cost) if cost < CUTOFF else least
                total += now[s]
            log_likelihood += height - 0.5 * precision * nearest
            product *= total
            if product < 1e-100:  # one logarithm for many samples
                log_likelihood += np.log(product)
                product = 1.0
        scale = 1 / total
        for s in range(states):
            now[s] *= scale
            belief[t, s] = now[s]
        for k in range(len(leave)):  # trap by trap: K 2^K a step, not 4^K
            # Each pass mixes the lowest bit and rotates it to the top, so K passes restore the order.
            capture, emit = leave[k, 0], leave[k, 1]
            for pair in range(half):
                empty, full = now[2 * pair], now[2 * pair + 1]
                mixed[pair] = empty * (1 - capture) + full * emit
                mixed[half + pair] = empty * capture + full * (1 - emit)
            for s in range(states):
                now[s] = mixed[s]
    return float(log_likelihood + np.log(product))
