"""From samples to the final model: the steps that RTN and recovery analysis share."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from labrtn.analysis.auto.amplifier import sharpen
from labrtn.analysis.auto.cells import Wander, cut
from labrtn.analysis.auto.chain import MOST_TRAPS, Traps
from labrtn.analysis.auto.fit import Fit, Model, follow, settle
from labrtn.analysis.auto.hum import remove_hum
from labrtn.analysis.auto.noise import (
    converter_step,
    core_correlation,
    departure_from_gaussian,
    linear_cost,
)
from labrtn.analysis.auto.refine import Refined, refine
from labrtn.analysis.auto.search import (
    RUNG,
    STIFF,
    clarity,
    first_fit,
    plausible,
    search,
    traps_of,
    tune_jitter,
    tune_wander,
)
from labrtn.analysis.auto.telegraph import find_ladder, find_telegraph, is_telegraph, looks_two_valued
from labrtn.analysis.auto.trace import Trace, make_trace, reweighted
from labrtn.analysis.auto.weights import weights_by_level
from labrtn.analysis.results import Floats

BUSY = 16  # samples between steps; with fewer, segments hide too many of them
TRIAL = 6000  # samples on which fast switching is tried


@dataclass(frozen=True, eq=False)
class Solution:
    refined: Refined
    samples: Floats  # the input without its hum
    hum: float  # root mean square

    @property
    def fit(self) -> Fit:
        return self.refined.fit


def solve(shift: Floats, log_age: Floats | None = None, *, even: bool = True) -> Solution:
    samples, hum = remove_hum(shift) if even else (shift, 0.0)
    trace = sharpen(samples, log_age) if even else make_trace(samples, log_age=log_age)
    fast = _fast_switching(samples, trace, log_age, converter_step(shift)) if even else None
    if fast is None:
        fit = search(first_fit(trace))
        if (weights := weights_by_level(fit)) is not None:
            fit = search(first_fit(reweighted(trace, weights)))
        fit = _drop_doubtful(fit)
    else:
        fit = _drop_doubtful(search(fast)) if len(fast.jumps) > 4 + 1e-4 * len(samples) else fast
    refined = _add_faint(_drop_needless(refine(fit)))
    return Solution(refined, samples, hum)


def _drop_needless(refined: Refined) -> Refined:
    """Drop the traps that only stood in for the dwells which the best path missed."""
    fit, traps = refined.fit, traps_of(refined.fit)
    if refined.summed and len(traps.amplitudes) > 1:
        rare = traps.flips.min(axis=1) < 0.02 * traps.flips.max(axis=1)
        for k in np.flatnonzero(~plausible(fit) | rare):
            model = replace(fit.model, chain=traps.without(k))
            trial = refine(follow(model, fit.cells), rounds=6)
            if trial.cost < refined.cost + 12 or not plausible(fit)[k]:
                return _drop_needless(trial)
    return refined


def _add_faint(refined: Refined) -> Refined:
    """Add the traps that show no clear steps."""
    while len((traps := traps_of(fit := refined.fit)).amplitudes) < MOST_TRAPS:
        found = find_telegraph(fit.unexplained(refined.expected))
        if found is None:
            break
        steady = min(fit.cells.wander.steady, (found.flips.min() / 10) ** 2)
        cells = cut(fit.cells.trace, fit.cells.wander._replace(steady=steady), 0)
        trial = refine(
            follow(replace(fit.model, chain=traps.plus(found.amplitudes[0], *found.flips[0])), cells)
        )
        if trial.cost > refined.cost - 10 or not clarity(trial.fit).all():
            break
        refined = trial
    return refined


def jump_threshold(trace: Trace) -> float:
    """Standard errors that a lone step must reach; noise gets there in about one record in fifty."""
    return float(np.sqrt(2 * np.log(max(trace.size, 100))) + 0.3)


def _drop_doubtful(fit: Fit) -> Fit:
    """Hand back to the baseline the jumps and the traps that the measured noise could have made."""
    loosened = False
    while True:
        clear = np.abs(fit.jump_sizes) > jump_threshold(fit.cells.trace) * fit.jump_errors
        scores = clarity(fit)
        if not clear.all():
            fit = follow(replace(fit.model, sites=fit.cells.edges[fit.jumps[clear]]), fit.cells)
        elif np.any(scores <= 1) and not (scores.all() and _switching(fit, scores <= 1)):
            fewer = replace(fit.model, chain=traps_of(fit).without(int(scores.argmin())), sites=None)
            fit = tune_wander(settle(follow(fewer, fit.cells), rounds=2), STIFF)
        elif not loosened and fit.cells.wander.steady > STIFF / RUNG and np.all(scores > 1):
            fit, loosened = tune_jitter(tune_wander(fit)), True
        else:
            return replace(fit, model=replace(fit.model, sites=fit.cells.edges[fit.jumps]))


def _switching(fit: Fit, doubtful: NDArray[np.bool_]) -> bool:
    traps = traps_of(fit)
    residual = fit.unexplained((traps.design @ (traps.amplitudes * ~doubtful))[fit.path])
    return is_telegraph(residual, Traps(traps.amplitudes[doubtful], traps.flips[doubtful]), fit.model.noise)


def _fast_switching(samples: Floats, trace: Trace, log_age: Floats | None, quantum: float) -> Fit | None:
    """A fit sample by sample, if what looked like noise or a slow amplifier is fast switching."""
    filtered, pole = trace.pole > 0 or trace.stride > 1, trace.pole ** (1 / trace.stride)
    if trace.size < 100 or not (filtered or trace.size < 2 * BUSY * len(trace.edges)):
        return None
    part = make_trace(samples[np.argmax(np.isfinite(samples)) :][:TRIAL])
    trials = [] if (ladder := _ladder(part, quantum)) is None or not _is_fast(ladder, pole) else [ladder]
    if trials or (filtered and _may_be_fast(part, trace)):
        trials.append(_add_faint(refine(_drop_doubtful(search(first_fit(part))))))
    best = min(trials, key=lambda trial: trial.cost + 10 * len(traps_of(trial.fit).amplitudes), default=None)
    if best is None or not _is_fast(best, pole):
        return None
    trace = make_trace(samples, log_age=log_age) if filtered else trace
    traps, ratio = traps_of(best.fit), part.unit / trace.unit
    model = Model(Traps(traps.amplitudes * ratio, traps.flips), noise=best.fit.model.noise * ratio)
    return follow(model, cut(trace, Wander((model.noise / 150) ** 2), best.fit.cells.grid))


def _may_be_fast(part: Trace, trace: Trace) -> bool:
    """Behind an amplifier the noise is Gaussian and the steps are few. Fast traps leave white noise."""
    values = np.diff(part.total)
    if core_correlation(np.diff(values)[None])[0] > 0:
        return False
    odd = max(np.abs(departure_from_gaussian(trace.residual(TRIAL)))) > 5
    return odd or trace.size < BUSY * len(trace.edges) or looks_two_valued(values, 20)


def _ladder(part: Trace, quantum: float) -> Refined | None:
    """A fit of like traps, which the search would miss: each helps only when all the others are there."""
    values = np.diff(part.total)
    found = find_ladder(values)
    if found is None or found[0] * part.unit < 2.5 * quantum:
        return None
    spacing, noise = found
    if np.mean(np.abs(np.diff(values)) > spacing / 2) < 1.5 / BUSY:
        return None
    rungs = min(
        round(np.ptp(np.quantile(values, [0.0005, 0.9995])) / spacing - 4 * noise / spacing), MOST_TRAPS
    )
    if rungs < 2:
        return None
    chance = min(np.mean(np.abs(np.diff(values))) / spacing / rungs, 0.3) * np.linspace(0.8, 1.2, rungs)
    traps = Traps(np.full(rungs, spacing), np.column_stack((chance, chance)))
    return refine(follow(Model(traps, noise=noise), cut(part, Wander((noise / 150) ** 2), 1)), rounds=6)


def _is_fast(trial: Refined, pole: float) -> bool:
    """Whether the traps switch every few samples, and explain more than steps behind an amplifier do."""
    part = trial.fit.cells.trace
    values = np.diff(part.total)
    steps = make_trace(np.append(values[0], values[1:] - pole * values[:-1]))
    places = len(steps.edges) * (np.log(steps.size / len(steps.edges)) + 2)
    rival = min(linear_cost(values), linear_cost(steps.residual(TRIAL) * steps.unit) + places)
    return bool(
        trial.cost < rival - 10 and BUSY * traps_of(trial.fit).tally(trial.moves)[0].sum() > part.size
    )
