"""Decides which of the traps and jumps that a search found are real, and adds the ones too faint for it."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from labrtn.analysis.auto.cells import cut
from labrtn.analysis.auto.chain import MOST_TRAPS, Traps
from labrtn.analysis.auto.fit import Fit, follow, restarted, settle
from labrtn.analysis.auto.merit import clarity, plausible, traps_of
from labrtn.analysis.auto.ramp import without_false_stairs
from labrtn.analysis.auto.refine import Refined, best_path, refine, sum_paths, without_trap
from labrtn.analysis.auto.telegraph import CONVINCING, find_telegraph, telegraph_gain
from labrtn.analysis.auto.tuning import RUNG, STIFF, tune_jitter, tune_wander


def complete(fit: Fit) -> Refined:
    """Refine a fit whose traps have been vetted, and search what it leaves."""
    return _add_faint(drop_needless(refine(without_false_stairs(restarted(fit)))))


def drop_needless(refined: Refined) -> Refined:
    """Drop the traps that only stood in for the dwells which the best path missed."""
    fit, traps = refined.fit, traps_of(refined.fit)
    if refined.summed and len(traps.amplitudes) > 1:
        rare = traps.flips.min(axis=1) < 0.02 * traps.flips.max(axis=1)
        for k in np.flatnonzero(~plausible(fit) | rare).tolist():
            trial = sum_paths(*without_trap(fit, fit.baseline[0], k), rounds=6)
            if trial.cost < refined.cost + 12 or not plausible(fit)[k]:
                return drop_needless(best_path(trial))
    return refined


def _add_faint(refined: Refined) -> Refined:
    """Add the traps that show no clear steps."""
    while len((traps := traps_of(fit := refined.fit)).amplitudes) < MOST_TRAPS and not fit.cells.trace.red:
        found = find_telegraph(fit.unexplained(refined.expected), MOST_TRAPS - len(traps.amplitudes))
        if found is None:
            break
        steady = min(fit.cells.wander.steady, (found.flips.min() / 10) ** 2)
        cells = cut(fit.cells.trace, fit.cells.wander._replace(steady=steady), 0)
        more = Traps(np.append(traps.amplitudes, found.amplitudes), np.vstack((traps.flips, found.flips)))
        trial = refine(follow(replace(fit.model, chain=more), cells))
        if trial.cost > refined.cost - 10 or not clarity(trial.fit).all():
            break
        refined = trial
    return refined


def jump_threshold(fit: Fit) -> float:
    """The standard errors that a jump must reach.

    Gradual recovery and red noise are made of tiny steps, which bunch more often than Gaussian noise does.
    At constant bias a false jump would be a false trap, so strong slow noise earns a margin too.
    """
    trace = fit.cells.trace
    gaussian = float(np.sqrt(2 * np.log(max(trace.size, 100))) + 0.3)
    if fit.gradual or trace.red:
        return 1.8 * gaussian
    return gaussian * (1.25 if fit.cells.wander.steady > STIFF / RUNG and not trace.recovering else 1.0)


def drop_doubtful_jumps(fit: Fit) -> Fit:
    while not (clear := np.abs(fit.jump_sizes) > jump_threshold(fit) * fit.jump_errors).all():
        fit = follow(replace(fit.model, sites=fit.cells.edges[fit.jumps[clear]]), fit.cells)
    return fit


def drop_doubtful(fit: Fit) -> Fit:
    """Hand back to the baseline the jumps and the traps that the measured noise could have made."""
    loosened = False
    while True:
        fit = drop_doubtful_jumps(fit)
        scores = clarity(fit)
        if np.any(scores <= 1) and not (scores.all() and switching_gain(fit, scores <= 1) > CONVINCING):
            fewer = replace(fit.model, chain=traps_of(fit).without(int(scores.argmin())), sites=None)
            fit = tune_wander(settle(follow(fewer, fit.cells), rounds=2), STIFF)
        elif not loosened and fit.cells.wander.steady > STIFF / RUNG and np.all(scores > 1):
            fit, loosened = tune_jitter(tune_wander(fit)), True
        else:
            return replace(fit, model=replace(fit.model, sites=fit.cells.edges[fit.jumps]))


def switching_gain(fit: Fit, doubtful: NDArray[np.bool_]) -> float:
    """The nats by which the `doubtful` traps explain what the others leave better than filtered noise."""
    if fit.cells.trace.red:
        return -np.inf
    traps = traps_of(fit)
    residual = fit.unexplained((traps.design @ (traps.amplitudes * ~doubtful))[fit.path])
    return telegraph_gain(residual, Traps(traps.amplitudes[doubtful], traps.flips[doubtful]), fit.model.noise)
