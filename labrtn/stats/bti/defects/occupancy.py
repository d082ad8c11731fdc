"""Calculates which share of all defects emits in each span of recovery time, after each stress history.

This is how the distribution of the time constants enters the population fit. The mean number of steps in a
log-time bin is this share times the number of defects per device.
"""

import numpy as np
from scipy import special

from labrtn.core.arrays import Floats
from labrtn.stats.bti.defects.log_time_bins import Slots
from labrtn.stats.likelihood import jacobian

GRID = 0.2  # decades


class EmittingShare:
    """The share of the defects that emit in each slot, for a bivariate normal distribution of log10 tau.

    Defects start empty, capture only under stress, and emit only after it. Their occupancy is calculated
    once, on a grid of capture and emission times. The grid's first and last capture times stand for all
    faster and all slower ones.
    """

    def __init__(self, slots: Slots) -> None:
        # The grids reach a little over one decade below the measured times, and four decades above them.
        capture = np.arange(np.log10(slots.stress.min()) - 1.2, np.log10(slots.stress.sum()) + 4, GRID)
        emission = np.arange(np.log10(slots.start.min()) - 1.4, np.log10(slots.end.max()) + 4, GRID)
        self._capture_edges = capture[:-1] + GRID / 2
        self._emission = emission
        charged = np.zeros((len(slots.parent) + 1, len(emission), len(capture)))  # the last is a fresh device
        # Each history continues its parent: defects emit during the rest, and then capture under stress.
        for i, (parent, stress, rest) in enumerate(zip(slots.parent, slots.stress, slots.rest, strict=True)):
            left = charged[parent] * np.exp(-rest / 10**emission)[:, None]
            charged[i] = left - (1 - left) * np.expm1(-stress / 10**capture)
        self._charged, self._history = charged[:-1], slots.history
        self._emits = np.exp(-np.outer(slots.start, 10**-emission)) - np.exp(
            -np.outer(slots.end, 10**-emission)
        )

    def __call__(self, shape: Floats) -> tuple[Floats, Floats]:
        """Return the log share of each slot, and its derivatives by the five variables of `TimeConstants`."""
        weights = np.concatenate([self._weights(shape)[..., None], jacobian(self._weights, shape)], axis=-1)
        # The axes are emission time, history, and the value with its derivatives.
        charged = self._charged.transpose(1, 0, 2) @ weights
        share = np.einsum("se,esk->sk", self._emits, charged[:, self._history])
        value = np.maximum(share[:, 0], 0) + 1e-12
        return np.log(value), share[:, 1:] / value[:, None]

    def _weights(self, shape: Floats) -> Floats:
        """Return the probability of each grid point, with a row for each emission time."""
        capture, log_width, emission, log_emission_width, correlation = shape
        z = (self._emission - emission) / np.exp(log_emission_width)
        half = GRID / 2 / np.exp(log_emission_width)
        rows = special.ndtr(half - np.abs(z)) - special.ndtr(-half - np.abs(z))
        limits = (self._capture_edges - capture) / np.exp(log_width) - np.tanh(correlation) * z[:, None]
        columns = np.diff(special.ndtr(limits * np.cosh(correlation)), prepend=0, append=1)
        return np.asarray(rows[:, None] * columns)
