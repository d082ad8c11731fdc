"""Converts between a Markov chain's rates in continuous time and its transitions from sample to sample.

This runs in every EM iteration on tiny matrices, where SciPy's `expm` and `logm` would cost far more than
the arithmetic. Rates are per sample, and intervals are in samples.
"""

import numpy as np
from numba import njit

from labrtn.analysis.auto.model.scaled_trace import Labels
from labrtn.analysis.auto.thresholds import MAX_RATE
from labrtn.core.arrays import Floats


@njit(cache=True, error_model="numpy")
def transition_matrices(rates: Floats, intervals: Floats) -> Floats:
    """Return exp(generator * interval) for each interval, by scaling and squaring."""
    size, generator = len(rates), rates.copy()
    for i, j in np.ndindex(size, size):
        generator[i, i] -= rates[i, j]
    matrices, product = np.zeros((len(intervals), size, size)), np.empty((size, size))
    for c, interval in enumerate(intervals):
        squarings, matrix = int(np.log2(1 + 16 * interval * -generator.min())), matrices[c]
        for order in range(7, -squarings, -1):  # Horner's rule for the series, and then the squarings
            left, factor = (generator, interval / 2.0**squarings / order) if order > 0 else (matrix, 1.0)
            for i, j in np.ndindex(size, size):
                product[i, j] = 0.0
                for k in range(size):
                    product[i, j] += left[i, k] * matrix[k, j]
            for i, j in np.ndindex(size, size):
                matrix[i, j] = factor * product[i, j] + (order > 0 and i == j)
    return matrices


@njit(cache=True)
def count_transitions(path: Labels, classes: Labels, class_count: int, state_count: int) -> Floats:
    """Return [interval class, i, j]: the number of steps from state i at one sample to j at the next."""
    counts, state, kind, begun = np.zeros((class_count, state_count, state_count)), path[0], classes[0], 1
    for t in range(len(path)):
        if path[t] != state or classes[t] != kind:
            counts[kind, state, state] += t - begun
            counts[classes[t], state, path[t]] += 1
            state, kind, begun = path[t], classes[t], t + 1
    counts[kind, state, state] += len(path) - begun
    return counts


@njit(cache=True, error_model="numpy")
def fit_rates(counts: Floats, intervals: Floats, prior: float) -> Floats:
    """Fit the rates at which the expected transitions equal counts[interval class, i, j], by iteration.

    This allows for visits that begin and end between two samples. `prior` is added to each count.
    """
    size = counts.shape[1]
    rates, starts = np.zeros((size, size)), np.full((len(intervals), size), 0.5 / len(intervals))
    for c, i, j in np.ndindex(counts.shape):
        starts[c, i] += counts[c, i, j]
        rates[i, j] = (i != j) * 1e-6 / intervals[-1]  # so slow that no visit is missed
    for _ in range(50):
        matrices, change = transition_matrices(rates, intervals), 0.0
        for i, j in np.ndindex(size, size):
            seen, expected = prior, 1e-300
            for c in range(len(intervals)):
                seen, expected = seen + counts[c, i, j], expected + starts[c, i] * matrices[c, i, j]
            rate = min(float(rates[i, j] * seen / expected), MAX_RATE / intervals[0])
            change, rates[i, j] = max(change, abs(rate - float(rates[i, j])) / (rate + 1e-300)), rate
        if change < 1e-4:
            break
    return rates
