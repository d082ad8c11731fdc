"""Crowded traces. The best path misses their brief dwells, and the search then blames the baseline.

The rival account is tried here, over all paths: the baseline is stiff, and traps explain everything. It
stands only if the set of traps comes to an end, and the small ones beat Gaussian noise of any spectrum.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from labrtn.analysis.auto.cells import Wander, cut
from labrtn.analysis.auto.chain import MOST_TRAPS
from labrtn.analysis.auto.fit import Fit, carried_to
from labrtn.analysis.auto.merit import clarity, traps_of
from labrtn.analysis.auto.refine import Refined, Summed, best_path, sum_paths, without_trap
from labrtn.analysis.auto.sift import drop_needless, switching_gain
from labrtn.analysis.auto.tuning import RUNG, STIFF
from labrtn.analysis.results import Floats

FAINTEST, FAINT = 1.1, 3.5  # noises: the range of traps that a wandering baseline competes with
PLAIN_CLARITY = 2.5
DECISIVE = 100.0  # nats over filtered noise; 1/f noise cut up into traps gains up to about 20
FEWEST_SAMPLES = 5000  # in which that much can be gained
WORTH = 40.0  # nats that a further trap must gain
MOST_ADDED = 2
GRID = 3  # samples in a cell, for the trials
NEWCOMER = 1.5, 1 / 50  # the first guess of a missing trap: its size in noises, and its chance to flip


def resolve_crowd(fit: Fit) -> Refined | None:
    """`fit` is the search's, before any trap has been handed back to the baseline."""
    trace, traps = fit.cells.trace, traps_of(fit)
    sizes = np.abs(traps.amplitudes) / fit.model.noise
    if (
        trace.size < FEWEST_SAMPLES
        or trace.red
        or trace.recovering
        or fit.cells.wander.steady <= STIFF / RUNG
    ):
        return None
    if len(sizes) < 2 or not 1.2 * FAINTEST < sizes.min() < FAINT:
        return None
    if (refined := _all_traps(fit)) is None:
        return None
    # A trap that is plain in any case must not speak for the doubtful ones.
    plain = np.abs(traps.amplitudes)[clarity(fit) > PLAIN_CLARITY].min(initial=np.inf)
    small = np.abs(traps_of(refined.fit).amplitudes) < 0.85 * plain
    return refined if not small.any() or switching_gain(refined.fit, small) > DECISIVE else None


def _all_traps(fit: Fit) -> Refined | None:
    stiff = Wander((10 / fit.cells.trace.size) ** 2)
    flat = replace(
        carried_to(fit, cut(fit.cells.trace, stiff, GRID)), model=replace(fit.model, jitter=0.0, sites=None)
    )
    best = sum_paths(flat, flat.baseline[0], rounds=8)
    for _ in range(MOST_ADDED + 1):
        if len(traps_of(best.fit).amplitudes) == MOST_TRAPS:
            break
        trial = _with_newcomer(best)
        if trial.cost > best.cost - WORTH:
            return _finished(best.fit, best.base)
        faint = np.flatnonzero(_is_faint(trial.fit))
        if len(faint) == 1 and traps_of(trial.fit).flips[faint[0]].max() > 1 / (3 * GRID):
            # It only mops up the steps that fall inside a cell.
            return _finished(*without_trap(trial.fit, trial.base, int(faint[0])))
        if len(faint):
            break
        best = trial
    return None


def _with_newcomer(summed: Summed) -> Summed:
    fit, (size, chance) = summed.fit, NEWCOMER
    size *= fit.model.noise
    richer = replace(fit.model, chain=traps_of(fit).plus(size, chance, chance))
    return sum_paths(replace(fit, model=richer), summed.base - size / 2, rounds=14)


def _is_faint(fit: Fit) -> NDArray[np.bool_]:
    traps = traps_of(fit)
    return np.asarray((np.abs(traps.amplitudes) < FAINTEST * fit.model.noise) | ~traps.lasting)


def _finished(fit: Fit, base: Floats) -> Refined | None:
    if _is_faint(fit).any():
        return None
    fine = carried_to(fit, cut(fit.cells.trace, fit.cells.wander, 1))
    return drop_needless(best_path(sum_paths(fine, np.repeat(base, np.diff(fit.cells.edges)))))
