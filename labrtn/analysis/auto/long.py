"""Long records. The model is learned on the first stretch, and then carried through the rest.

Time then grows no faster than the length, and only a window's samples are ever cells at once.
"""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from labrtn.analysis.auto.cells import Cells, Wander, cut
from labrtn.analysis.auto.em import em_step
from labrtn.analysis.auto.fit import Fit, Model, follow, learn
from labrtn.analysis.auto.merit import traps_of
from labrtn.analysis.auto.refine import Refined
from labrtn.analysis.auto.search import search
from labrtn.analysis.auto.sift import drop_doubtful, drop_doubtful_jumps
from labrtn.analysis.auto.trace import Trace, reweighted, window
from labrtn.analysis.auto.tuning import STIFF, tune_wander
from labrtn.analysis.auto.weights import weights_by_level
from labrtn.analysis.results import Floats

WINDOW = 1 << 17  # samples


def first_stretch(trace: Trace) -> Trace:
    return trace if trace.size <= 2 * WINDOW else window(trace, 0, WINDOW)


def extend(first: Refined, trace: Trace) -> Refined:
    """Carry the fit of the first stretch through `trace`. Traps too slow to have shown appear as jumps."""
    model, cells = replace(first.fit.model, sites=None), first.fit.cells
    if cells.trace.weight[-1] != cells.trace.size:
        weights = weights_by_level(follow(model, cut(trace, cells.wander, 0)))
        trace = trace if weights is None else reweighted(trace, weights)
    if not cells.grid:
        fit = follow(model, cut(trace, cells.wander, 0))
        fit = tune_wander(fit, STIFF) if len(fit.jumps) or not any(cells.wander) else fit
        fit = drop_doubtful(search(fit)) if len(fit.jumps) else fit
        fit = replace(fit, model=learn(fit))
        return Refined(fit, fit.moves, np.zeros(0), fit.cost, summed=False)
    # Drift too slow to show in the first stretch must not be locked out.
    wander = cells.wander._replace(steady=max(cells.wander.steady, (10 / WINDOW) ** 2))
    whole = _in_windows(first, model, first.moves, trace, wander)
    if len(whole.fit.jumps) < 2:
        return whole
    fit = drop_doubtful(search(follow(whole.fit.model, whole.fit.cells)))
    if len(traps_of(fit).amplitudes) == len(model.chain.amplitudes):
        return whole
    model = replace(fit.model, sites=None, start=fit.baseline[0][0])
    return _in_windows(first, model, fit.moves, trace, wander)


def _in_windows(first: Refined, model: Model, known: Floats, trace: Trace, wander: Wander) -> Refined:
    """Online Baum-Welch: each window is read with the parameters pooled over those before it.

    `known` are counts of moves that steady the rates meanwhile. They are left out of the result.
    """
    grid, bounds = first.fit.cells.grid, np.linspace(0, trace.size, 1 + trace.size // WINDOW).astype(np.int64)
    weighted, weight = np.zeros((2, len(model.chain.amplitudes)))
    moves, cost, pieces = np.zeros_like(known), 0.0, []
    for start, stop in pairwise(bounds):
        own = wander if trace.recovering or not start else wander._replace(ageing=0.0)
        fit = drop_doubtful_jumps(follow(model, cut(window(trace, start, stop), own, grid)))
        step = em_step(model.chain, fit.cells.mean - fit.baseline[0], fit.variance, fit.cells.span, grid)
        flips = traps_of(fit).tally(step.moves)[0].sum(axis=1) + 1e-6
        moves, weighted, weight = moves + step.moves, weighted + flips * step.amplitudes, weight + flips
        model = replace(
            model, chain=model.chain.refitted(weighted / weight, moves + known), start=fit.baseline[0][-1]
        )
        # Keep the segments, the baseline's cuts and every change; the grid has done its work.
        keep = np.isin(fit.cells.edges[:-1], cut(fit.cells.trace, own, 0).edges, kind="table")
        keep[1:] |= (fit.path[1:] != fit.path[:-1]) | (fit.kinds[1:] + fit.kinds[:-1] > 0)
        pieces.append((start + fit.cells.edges[:-1][keep], fit.path[keep], fit.kinds[keep]))
        cost += fit.cost
    starts, path, kinds = (np.concatenate(column) for column in zip(*pieces, strict=True))
    edges = np.append(starts, trace.size)
    fit = Fit(
        replace(model, start=np.nan), Cells(trace, wander, 0, edges, *trace.means(edges)), path, kinds, cost
    )
    return Refined(fit, moves, np.zeros(0), cost, summed=False, first=first)
