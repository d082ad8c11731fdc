"""Traces with known truth. An occupied trap adds its amplitude, and the noise is 1 unless told."""

import numpy as np


def telegraph(rng, n, tau_capture, tau_emission):
    edges = np.cumsum(rng.exponential(np.tile([tau_capture, tau_emission], n)))
    return np.searchsorted(edges, np.arange(n)) % 2 == 1


def trace(seed, n, traps, noise=1.0):
    """`traps` holds (amplitude, tau_capture, tau_emission). Returns the values and each trap's states."""
    rng = np.random.default_rng(seed)
    states = [telegraph(rng, n, *taus) for _, *taus in traps]
    return sum(trap[0] * z for trap, z in zip(traps, states, strict=True)) + rng.normal(0, noise, n), states


def says(result, words):
    return any(words in warning for warning in result.warnings)
