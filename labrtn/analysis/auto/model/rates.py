"""Converts between a Markov chain's rates in continuous time and its transitions from sample to sample.

These kernels run in every EM iteration on tiny matrices, where SciPy's `expm` and `logm` would cost far more
than the arithmetic. Rates are per sample, and intervals are in samples.
"""

import numpy as np
from numba import njit

from labrtn.analysis.auto.model.scaled_trace import Labels
from labrtn.analysis.auto.thresholds import MAX_RATE
from labrtn.core.arrays import Floats


@njit(cache=True, error_model="numpy")
def transition_matrices(rates: Floats, intervals: Floats) -> Floats:
    """Return exp(generator * interval) for each interval, by scaling and squaring."""
    size = len(rates)
    out, generator = np.zeros((len(intervals), size, size)), rates.copy()
    scratch, fastest = np.empty((size, size)), 0.0
    for i in range(size):
        for j in range(size):
            generator[i, i] -= rates[i, j]
        fastest = max(fastest, -generator[i, i])
    for c in range(len(intervals)):
        step, squarings, matrix = intervals[c], 0, out[c]
        while step * fastest > 0.125:
            step, squarings = step / 2, squarings + 1
        for order in range(7, -squarings, -1):  # Horner's rule for the series, and then the squarings
            left, factor = (generator, step / order) if order > 0 else (matrix, 1.0)
            for i in range(size):
                for j in range(size):
                    total = 0.0
                    for k in range(size):
                        total += left[i, k] * matrix[k, j]
                    scratch[i, j] = factor * total + (order > 0 and i == j)
            for i in range(size):
                for j in range(size):
                    matrix[i, j] = scratch[i, j]
    return out


@njit(cache=True)
def count_transitions(path: Labels, classes: Labels, states: Labels, counts: Floats) -> None:
    """Add to counts[chain, interval class, i, j] the number of steps from each chain's state i to j."""
    run = 0
    for t in range(1, len(path)):
        run += 1
        before, after = path[t - 1], path[t]
        if before != after or t == len(path) - 1 or classes[t + 1] != classes[t]:
            for k in range(len(states)):
                counts[k, classes[t], states[k, before], states[k, before]] += run - 1
                counts[k, classes[t], states[k, before], states[k, after]] += 1
            run = 0


@njit(cache=True, error_model="numpy")
def fit_rates(counts: Floats, intervals: Floats, prior: float) -> Floats:
    """Fit the rates at which the expected transitions equal counts[interval class, i, j], by iteration.

    This allows for visits that begin and end between two samples. `prior` is added to each count.
    """
    size = counts.shape[1]
    rates, starts = np.zeros((size, size)), np.full((len(intervals), size), 0.5 / len(intervals))
    seen = np.full((size, size), prior)
    for c in range(len(intervals)):
        for i in range(size):
            for j in range(size):
                starts[c, i] += counts[c, i, j]
                seen[i, j] += counts[c, i, j]
    for iteration in range(50):
        matrices, change = transition_matrices(rates, intervals), 0.0
        for i in range(size):
            for j in range(size):
                if i == j:
                    continue
                expected = 0.0
                for c in range(len(intervals)):
                    expected += starts[c, i] * (matrices[c, i, j] if iteration else intervals[c])
                rate = (rates[i, j] if iteration else 1.0) * seen[i, j] / expected
                rate = min(max(rate, 1e-30), MAX_RATE / intervals[0])
                change, rates[i, j] = max(change, abs(rate - rates[i, j]) / rate), rate
        if change < 1e-4:
            break
    return rates
