"""Recovery traces cut into cells of log time, and the likelihood of the total drop within each.

In one cycle, the defects of a device emit as a Poisson process, so a cell's drop is a compound Poisson
sum of steps. That holds whether or not the analysis told them apart, which makes merged steps harmless. A
drop too small to be found for certain counts only as "below the threshold", so the fit needs no model of how
well the analysis does near its limit.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import pandas as pd
from scipy import fft, special

from labrtn.core.arrays import Bools, Floats, Ints
from labrtn.stats import inputs
from labrtn.stats.bti.defects.cycles import Cycles, certain_amplitude
from labrtn.stats.distributions.steps import StepFamily
from labrtn.stats.likelihood import Point

_CELL_RATIO = 1.5
_FEWEST_SAMPLES = 3
_END_LEFT_OUT = 0.02  # of the window: a step there has too little after it to be judged
_SIZE_GRID = (
    0.05  # thresholds and drops are put in bins this wide in log size, so that cells can share a term
)
_LATTICE = 512  # points up to the largest drop, for the sums of two steps or more
_DAMPING = 20.0  # what wraps round the lattice shrinks by exp(-20)
_MAX_STEPS = 80  # in one cell
_MIN_PROBABILITY = 1e-8  # of a bin: above the FFT's rounding, and a glitch then cannot steer the fit
_DIFFERENCE = 1e-4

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
        return type(self)(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @property
    def seen(self) -> Bools:
        return self.drop > self.threshold


def cut(cycles: Cycles, emissions: pd.DataFrame) -> tuple[Cells, Slots, Ints]:
    """Return the cells, their slots, and each emission's cell, which is -1 at the ends of the window.

    Each emission has its cycle's `row`, an `amplitude`, and the `moment` at which it happened.
    """
    history, parent, stress, rest = _histories(cycles)
    rows = np.flatnonzero(cycles.usable)
    window = [cycles[name] for name in ("delay", "dt", "duration")]
    labels = np.column_stack([history[rows], *(inputs.alike(column[rows]) for column in window)])
    groups = np.unique(labels, axis=0, return_inverse=True)[1].ravel()
    event_row, amplitude = emissions["row"].to_numpy(), emissions["amplitude"].to_numpy(float)
    after_first = emissions["moment"].to_numpy(float) - window[0][event_row]
    cells: list[tuple[Ints, Ints, Floats, Floats]] = []
    slots: list[tuple[int, float, float]] = []
    cell_of, limit = np.full(len(emissions), -1), cycles.typical_limit
    for group in range(groups.max() + 1):
        own = rows[groups == group]
        delay, dt, duration = (column[own].mean() for column in window)
        edges = _edges(delay / dt, duration / dt)
        count = len(edges) - 1
        cell = np.searchsorted(edges, after_first / dt) - 1
        inside = np.isin(event_row, own) & (cell >= 0) & (cell < count)
        place = np.searchsorted(own, event_row[inside]) * count + cell[inside]
        drop = np.bincount(place, amplitude[inside], len(own) * count).astype(float)
        cell_of[inside] = place + sum(len(each[0]) for each in cells)
        before = np.fmin(edges[:-1] + 1, cycles["points_per_decade"][own, None] / 4)
        level_error = cycles.noise_at(own[:, None], dt * edges[:-1]) / np.sqrt(before)
        threshold = certain_amplitude(cycles["noise"][own, None], limit[own, None], level_error)
        slot = np.tile(len(slots) + np.arange(count), len(own))
        cells.append((np.repeat(own, count), slot, np.exp(_SIZE_GRID * _bin(threshold)).ravel(), drop))
        slots += [(history[own[0]], delay + dt * edges[i], delay + dt * edges[i + 1]) for i in range(count)]
    which, start, end = np.reshape(slots, (-1, 3)).T
    joined = Cells(*(np.concatenate(column) for column in zip(*cells, strict=True)))
    return joined, Slots(which.astype(np.intp), start, end, parent, stress, rest), cell_of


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


def _bin(size: Floats) -> Ints:
    """Return the log of the top of each size's bin, in steps of the grid."""
    return np.asarray(np.ceil(np.log(np.maximum(size, 1e-300)) / _SIZE_GRID - 1e-9), np.intp)


class CellLikelihood:
    """Takes all cells as independent, though cycles of one device are not: intervals must allow for that.

    The variables are the log count and the log mean step of each geometry, then those that `share` takes,
    then the family's shape unless `shape` fixes it.
    """

    def __init__(
        self, cells: Cells, geometry: Ints, share: Share, family: StepFamily, shape: Floats | None = None
    ) -> None:
        self._share, self._family, self._shape = share, family, shape
        self._geometries = geometry.max() + 1
        self._free = len(family.shapes) if shape is None else 0
        seen = cells.seen
        top = _bin(np.maximum(cells.drop, cells.threshold))
        key = np.column_stack([seen, cells.slot, geometry, top - top.min()])
        _, first, self._term, self._copies = np.unique(
            np.ravel_multi_index(tuple(key.T), key.max(axis=0) + 1), True, True, True
        )
        self._seen, self._slot = seen[first], cells.slot[first]
        self._bins = []  # for each geometry: its terms, the edges of its bins, and each term's two edges
        for own in (np.flatnonzero(geometry[first] == size) for size in range(self._geometries)):
            edges, which = np.unique(top[first[own]] - np.array([[1], [0]]), return_inverse=True)
            self._bins.append((own, np.exp(_SIZE_GRID * edges), which.reshape(2, -1)))

    def __call__(self, theta: Floats) -> Point:
        probability, scores = self._terms(theta)
        value = float(self._copies @ np.log(probability))
        return Point(value, self._copies @ scores, (scores.T * self._copies) @ scores)

    def scores(self, theta: Floats) -> Floats:
        """Return each cell's part of the gradient."""
        return np.asarray(self._terms(theta)[1][self._term])

    def probabilities(self, theta: Floats) -> Floats:
        """Return the probability of each cell's bin, which for an unseen drop is all below the threshold."""
        return np.asarray(self._terms(theta)[0][self._term])

    def _terms(self, theta: Floats) -> tuple[Floats, Floats]:
        first, last = 2 * self._geometries, len(theta) - self._free
        log_share, slopes = self._share(theta[first:last])
        shape = theta[last:] if self._shape is None else self._shape
        probability, scores = np.empty(len(self._slot)), np.zeros((len(self._slot), len(theta)))
        for size, (own, edges, (bottom, top)) in enumerate(self._bins):
            mean = np.exp(theta[2 * size] + log_share[self._slot[own]])[:, None]
            steps = np.arange(int(min(mean.max() + 5 * np.sqrt(mean.max()) + 4, _MAX_STEPS)))
            poisson = np.exp(steps * np.log(mean) - mean - special.gammaln(steps + 1))
            below = _sums_below(
                self._family, edges / np.exp(theta[2 * size + 1]), shape, self._free, len(steps)
            )
            within = below[top] - self._seen[own, None, None] * below[bottom]
            value, *by_steps = np.einsum("tpk,tk->pt", within, poisson)
            probability[own] = value = np.maximum(value, 0) + _MIN_PROBABILITY
            by_mean = np.einsum("tk,tk->t", within[:, 0], poisson * (steps - mean)) / value
            scores[own, 2 * size], scores[own, 2 * size + 1] = by_mean, by_steps[0] / value
            scores[own, first:last] = by_mean[:, None] * slopes[self._slot[own]]
            scores[own, last:] = np.reshape(by_steps[1:], (self._free, len(own))).T / value[:, None]
        return probability, scores


def _sums_below(family: StepFamily, x: Floats, shape: Floats, free: int, count: int) -> Floats:
    """Return the probability that 0, 1, 2... steps of mean 1 sum to less than each of the rising `x`.

    The axes are `x`; the value and its slopes by the log mean and by `free` shapes; and the number of steps.
    """
    spacing = x[-1] / (_LATTICE - 1)
    points = np.r_[x, (np.arange(_LATTICE) + 0.5) * spacing]
    above = [family.sf(points, shape)]
    for move in _DIFFERENCE * np.eye(1 + len(shape))[: 1 + free]:
        ahead, behind = (family.sf(points / np.exp(m[0]), shape + m[1:]) for m in (move, -move))
        above.append((ahead - behind) / (2 * _DIFFERENCE))
    nothing = np.eye(len(above))[:, :1]
    single = nothing - np.array(above)
    decay = np.exp(-_DAMPING * np.arange(_LATTICE) / (2 * _LATTICE))
    transform = fft.rfft(np.diff(single[:, len(x) :], prepend=0) * decay, 2 * _LATTICE)
    others = np.cumprod(np.broadcast_to(transform[0], (count - 2, _LATTICE + 1)), axis=0)
    sums = np.cumsum(fft.irfft(transform[:, None] * others)[..., :_LATTICE] / decay, axis=-1)
    sums[1:] *= np.arange(2, count)[:, None]  # any one of the steps may be the one that changes
    place = np.maximum(x / spacing - 0.5, 0)
    left, part = place.astype(np.intp), place % 1
    several = sums[..., left] * (1 - part) + sums[..., left + 1] * part
    none = np.broadcast_to(nothing, (len(above), len(x)))
    return np.concatenate([none[:, None], single[:, None, : len(x)], several], axis=1).transpose(2, 0, 1)
