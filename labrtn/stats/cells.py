"""Recovery traces cut into cells of log time, and the likelihood of the total drop within each.

In one cycle, the defects of a device emit as a Poisson process, so a cell's drop is defect-centric. That
holds whether or not the analysis told apart the steps in the cell, which makes merged steps harmless. A drop
too small to be found for certain counts only as "below the threshold", so the fit needs no model of how
well the analysis does near its limit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy import special, stats

from labrtn.stats import inputs
from labrtn.stats.cycles import Cycles, certain_amplitude
from labrtn.stats.likelihood import Point
from labrtn.stats.results import Bools, Floats, Ints

_CELL_RATIO = 1.5
_FEWEST_SAMPLES = 3
_END_LEFT_OUT = 0.02  # of the window: a step there has too little after it to be judged
_THRESHOLD_GRID = 0.05  # thresholds are rounded up by as much, so that empty cells can share one term

Share = Callable[[Floats], tuple[Floats, Floats]]
"""From the time constants' variables: the log share of defects that emit in each slot, and its slopes."""


@dataclass(frozen=True)
class Slots:
    """The distinct pairs of a stress history and a span of recovery, shared by devices treated alike."""

    history: Ints  # of each slot
    start: Floats
    end: Floats
    parent: Ints  # of each history: the one it continues, or -1
    stress: Floats  # of each history: its last stress
    rest: Floats  # of each history: the recovery before that stress


@dataclass(frozen=True)
class Cells:
    row: Ints  # of the cycle
    slot: Ints
    threshold: Floats
    drop: Floats

    def __getitem__(self, chosen: Bools) -> Self:
        return type(self)(self.row[chosen], self.slot[chosen], self.threshold[chosen], self.drop[chosen])

    @property
    def seen(self) -> Bools:
        return self.drop > self.threshold


def cut(cycles: Cycles, emissions: pd.DataFrame) -> tuple[Cells, Slots]:
    """Each emission has its cycle's `row`, an `amplitude`, and the `moment` at which it happened."""
    history, parent, stress, rest = _histories(cycles)
    rows = np.flatnonzero(cycles.usable)
    window = [cycles[name] for name in ("delay", "dt", "duration")]
    labels = np.column_stack([history[rows], *(inputs.alike(column[rows]) for column in window)])
    groups = np.unique(labels, axis=0, return_inverse=True)[1].ravel()
    event_row, amplitude = emissions["row"].to_numpy(), emissions["amplitude"].to_numpy(float)
    after_first = emissions["moment"].to_numpy(float) - window[0][event_row]
    cells: list[tuple[Ints, Ints, Floats, Floats]] = []
    slots: list[tuple[int, float, float]] = []
    for group in range(groups.max() + 1):
        own = rows[groups == group]
        delay, dt, duration = (column[own].mean() for column in window)
        edges = _edges(delay / dt, duration / dt)
        count = len(edges) - 1
        cell = np.searchsorted(edges, after_first / dt) - 1
        inside = np.isin(event_row, own) & (cell >= 0) & (cell < count)
        drop = np.zeros((len(own), count))
        np.add.at(drop, (np.searchsorted(own, event_row[inside]), cell[inside]), amplitude[inside])
        before = np.fmin(edges[:-1] + 1, cycles["points_per_decade"][own, None] / 4)
        threshold = certain_amplitude(
            cycles["noise"][own, None], cycles["detection_limit"][own, None], before
        )
        slot = np.tile(len(slots) + np.arange(count), len(own))
        cells.append((np.repeat(own, count), slot, _rounded_up(threshold).ravel(), drop.ravel()))
        slots += [(history[own[0]], delay + dt * edges[i], delay + dt * edges[i + 1]) for i in range(count)]
    which, start, end = np.reshape(slots, (-1, 3)).T
    joined = Cells(*(np.concatenate(column) for column in zip(*cells, strict=True)))
    return joined, Slots(which.astype(np.intp), start, end, parent, stress, rest)


def _histories(cycles: Cycles) -> tuple[Ints, Ints, Floats, Floats]:
    """Each cycle's history, and each history's parent, stress and preceding rest."""
    first = np.diff(cycles.device, prepend=-1) != 0
    stress, rest = cycles["stress_time"], np.where(first, 0, np.roll(cycles.rest, 1))
    known: dict[tuple[int, int, int], int] = {}
    history = np.zeros(len(cycles), np.intp)
    for row, key in enumerate(zip(inputs.alike(stress), inputs.alike(rest, 0.3), strict=True)):
        history[row] = known.setdefault((-1 if first[row] else history[row - 1], *key), len(known))
    means = (np.bincount(history, column) / np.bincount(history) for column in (stress, rest))
    return history, np.array([key[0] for key in known]), next(means), next(means)


def _edges(delay: float, duration: float) -> Floats:
    """Sample numbers, with the delay and the duration in samples too."""
    last, edges = np.floor((1 - _END_LEFT_OUT) * duration), [0.0]
    while edges[-1] < last:
        grown = np.round((delay + edges[-1]) * _CELL_RATIO - delay)
        edges.append(min(max(grown, edges[-1] + _FEWEST_SAMPLES), last))
    return np.array(edges)


def _rounded_up(threshold: Floats) -> Floats:
    return np.exp(_THRESHOLD_GRID * np.ceil(np.log(np.maximum(threshold, 1e-300)) / _THRESHOLD_GRID))


def probability_above(x: Floats, mean: Floats, eta: Floats) -> Floats:
    """That a drop of `mean` steps on average exceeds `x`."""
    return np.asarray(special.chndtr(2 * mean, 2, 2 * x / eta))


class CellLikelihood:
    """Takes all cells as independent, though cycles of one device are not: intervals must allow for that.

    The variables are log count and log eta of each geometry, then those that `share` takes.
    """

    def __init__(self, cells: Cells, geometry: Ints, share: Share) -> None:
        self._share, self._geometries = share, geometry.max() + 1
        size = np.maximum(cells.drop, cells.threshold)
        distinct = pd.DataFrame({"seen": cells.seen, "slot": cells.slot, "geometry": geometry, "size": size})
        self._term = distinct.groupby(list(distinct), sort=False).ngroup().to_numpy()
        _, first, self._copies = np.unique(self._term, return_index=True, return_counts=True)
        self._seen, self._slot, self._geometry = cells.seen[first], cells.slot[first], geometry[first]
        self._size = size[first]

    def __call__(self, theta: Floats) -> Point:
        values, scores = self._terms(theta)
        return Point(float(self._copies @ values), self._copies @ scores, (scores.T * self._copies) @ scores)

    def scores(self, theta: Floats) -> Floats:
        """Each cell's part of the gradient."""
        return np.asarray(self._terms(theta)[1][self._term])

    def expected(self, theta: Floats) -> tuple[Floats, Floats]:
        """Each cell's mean number of emissions, and their mean size."""
        mean, eta, _ = self._means(theta)
        return mean[self._term], eta[self._term]

    def _means(self, theta: Floats) -> tuple[Floats, Floats, Floats]:
        log_share, slopes = self._share(theta[2 * self._geometries :])
        mean = np.exp(theta[2 * self._geometry] + log_share[self._slot])
        return mean, np.exp(theta[2 * self._geometry + 1]), slopes[self._slot]

    def _terms(self, theta: Floats) -> tuple[Floats, Floats]:
        mean, eta, slopes = self._means(theta)
        x, below = self._size / eta, ~self._seen
        root = np.maximum(np.sqrt(mean * x), 1e-150)
        i0, i1 = special.i0e(2 * root), special.i1e(2 * root)
        exponent = 2 * root - mean - x
        steps = root * i0 / i1  # the expected number of steps in a drop of this size
        values, by_mean, by_eta = exponent + np.log(root * i1 / self._size), steps - mean, x - steps
        probability = np.maximum(stats.ncx2.sf(2 * mean[below], 2, 2 * x[below]), 1e-300)
        values[below] = np.log(probability)
        factor = -np.exp(exponent[below]) / probability
        by_mean[below], by_eta[below] = factor * (mean * i0)[below], factor * (root * i1)[below]
        scores, rows = np.zeros((len(values), len(theta))), np.arange(len(values))
        scores[rows, 2 * self._geometry], scores[rows, 2 * self._geometry + 1] = by_mean, by_eta
        scores[:, 2 * self._geometries :] = by_mean[:, None] * slopes
        return values, scores
