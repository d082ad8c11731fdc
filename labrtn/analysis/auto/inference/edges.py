"""Lists the edges of the trellis: each way from one joint state to the next, with its probability.

The forward algorithm follows these edges. An edge also gives the range of the sample's level, because a
sample averages over the aperture. A switch between two apertures gives the new level. One switch within the
aperture gives a level that is uniform between the old and the new. Two switches within it (a brief visit)
give a level part of the way to the visited state.
"""

from typing import NamedTuple

import numpy as np

from labrtn.analysis.auto.model.parameters import Chain, TraceModel
from labrtn.analysis.auto.model.rates import transition_matrices
from labrtn.analysis.auto.model.scaled_trace import ScaledTrace
from labrtn.core.arrays import Floats, Ints

VISIT_LENGTHS = np.array([0.0, 0.15, 0.45, 1.0])  # bins for a visit's share of the aperture
# An edge is dropped if it is under NEGLIGIBLE of the best, or less if a defect is very slow. A switch is also
# dropped if it is under UNLIKELY of staying and fits the sample under POOR times as well, since it can wait.
NEGLIGIBLE, UNLIKELY, POOR = 1e-4, 1e-3, 0.15
MAX_PARTIAL = 0.98  # leaves room for a sharp step even if the meter never pauses


class Edges(NamedTuple):
    """The edges from each joint state: the one that stays, and then the others, likeliest first."""

    start: Floats  # the chance of each state at the first sample
    target: Ints  # [state, edge]
    low: Floats  # [state, edge]: the range of the sample's mean level
    high: Floats
    chance: Floats  # [interval class, state, edge]
    bound: Floats  # the largest chance of this edge and the later ones
    quiet: Floats  # [2, state]: the range of the innovation within which every switch would be dropped
    negligible: float


def make_edges(model: TraceModel, record: ScaledTrace) -> Edges:
    """List the edges of the joint chain, with their probabilities for each class of sampling interval."""
    levels, count, intervals = model.levels, len(model.levels), record.intervals
    start = np.ones(count)
    apertures = np.minimum(model.response.aperture * record.class_apertures, intervals)
    sharp = 1 - np.minimum(apertures / intervals, MAX_PARTIAL)[:, None, None]
    whole, stepped = np.ones((2, len(intervals), count, count))
    fall, rise = np.zeros((2, count, count))
    stays, visits = [], []
    for chain, own in zip(model.chains, model.states, strict=True):
        matrices = transition_matrices(chain.rates, np.append(intervals, len(record) * intervals[-1]))
        matrices, start = matrices[:-1], start * matrices[-1].mean(axis=0)[own]
        if model.response.aperture:
            visits.append(_visits(chain, apertures, matrices))
            matrices = matrices - visits[-1][2].sum(axis=(2, 4))
            step = chain.levels[own] - chain.levels[own, None]
            fall, rise = fall + step.clip(max=0), rise + step.clip(0)
            stepped *= np.where(own == own[:, None], 1.0, sharp)
            stays.append(matrices[:, own, own])
        whole *= matrices[:, own[:, None], own]
    every = np.arange(count) + np.zeros((count, 1), np.int64)
    parts = [(every, levels[every], levels[every], whole * stepped)]
    if visits:
        parts.append((every, levels[:, None] + fall, levels[:, None] + rise, whole * (1 - stepped)))
        stride = count
        for k, (chain, own) in enumerate(zip(model.chains, model.states, strict=True)):
            (low, high, chance), stride = visits[k], stride // len(chain)
            others = np.prod([np.ones_like(stays[k]), *stays[:k], *stays[k + 1 :]], axis=0)
            end = np.indices(low.shape)[2] - np.indices(low.shape)[0]
            target = np.arange(count)[:, None] + stride * end[own].reshape(count, -1)
            low, high = (levels[:, None] + side[own].reshape(count, -1) for side in (low, high))
            parts.append((target, low, high, others[..., None] * chance[:, own].reshape(*others.shape, -1)))
    target, low, high, chance = (np.concatenate(column, axis=-1) for column in zip(*parts, strict=True))
    rows, rank = np.arange(count)[:, None], chance.sum(axis=0)
    rank[rows, rows] = np.inf
    order = np.argsort(-rank, axis=1)[:, : np.count_nonzero(rank > 1e-14, axis=1).max()]
    target, low, high = target[rows, order], low[rows, order], high[rows, order]
    chance = chance[:, rows, order].copy()
    bound = np.maximum.accumulate(chance[..., ::-1], axis=-1)[..., ::-1].copy()
    rarest = min((chain.rates[chain.counts > 0].min(initial=1.0) for chain in model.chains), default=1.0)
    negligible = float(min(NEGLIGIBLE, (0.015 if visits else 0.05) * rarest * intervals[0]))
    near, far = ((side[:, 1:] - levels[:, None]) / model.sigmas[:, None] for side in (low, high))
    step = (near + far) * (1 - model.response.pole) * model.response.taps[0] / np.where(near == far, 2, 1)
    size, limit = np.abs(step) + 1e-9, 3.5 if np.isinf(model.noise.dof) else 2.0
    # Where the Gaussian likelihood ratio is POOR: for a sharp step, and for one spread evenly up to its size.
    spread = np.sqrt(2 * np.log(np.maximum(POOR * size / 2.5, 1))) - 2 * (POOR * size < 1.25)
    reach = np.where(near == far, size / 2 + np.log(POOR) / size, spread)
    reach[chance[:, :, 1:].max(axis=0) < negligible / 10] = np.inf
    quiet = [side * np.where(side * step >= 0, reach, limit).min(axis=1, initial=limit) for side in (-1, 1)]
    lasting = chance[:, :, 0].min(axis=0) > 1e-4  # or the product of its chances could underflow
    return Edges(start, target, low, high, chance, bound, np.array(quiet) * lasting, negligible)


def _visits(chain: Chain, apertures: Floats, matrices: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the lowest and highest change of level, and the probability, of i -> k -> j within one aperture.

    The changes are indexed [i, k, j, length of the visit], and the probabilities [interval class, the same].
    """
    i, k, j = np.indices((len(chain),) * 3)[..., None]
    levels, leaving = chain.levels, 1 / chain.dwells
    shares = VISIT_LENGTHS[:-1], VISIT_LENGTHS[1:]
    ends = [u * levels[k] + (1 - u) * levels[side] - levels[i] for u in shares for side in (i, j)]
    share, width = (VISIT_LENGTHS[:-1] + VISIT_LENGTHS[1:]) / 2, np.diff(VISIT_LENGTHS)
    aperture = apertures[:, None, None, None, None]
    survival = np.exp(-aperture * (share * leaving[k] + (1 - share) * (leaving[i] + leaving[j]) / 2))
    chance = chain.rates[i, k] * chain.rates[k, j] * aperture**2 * (1 - share) * width * survival
    room = np.minimum(0.9 * matrices / (chance.sum(axis=(2, 4)) + 1e-300), 1.0)
    return np.min(ends, axis=0), np.max(ends, axis=0), chance * room[:, :, None, :, None]
