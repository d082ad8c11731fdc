"""Searches for the model with the lowest criterion, by greedy hill climbing.

A move is a function that looks at a fit and yields proposals, such as one more trap. Each proposal is fitted
by EM, and is kept only if it lowers the criterion. The moves are in `growth`, `restructure` and `meter`.
"""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from labrtn.analysis.auto.inference.em import Proposal, edit, refine
from labrtn.analysis.auto.inference.fit import Fit
from labrtn.analysis.auto.inference.forward import infer
from labrtn.analysis.auto.model.parameters import Hum, TraceModel
from labrtn.analysis.auto.model.scaled_trace import ScaledTrace, finite
from labrtn.analysis.auto.search import growth, meter, restructure
from labrtn.analysis.auto.search.levels import two_levels
from labrtn.analysis.auto.signals.allan import allan_variance
from labrtn.analysis.auto.signals.hum import find_hum
from labrtn.analysis.auto.thresholds import MAX_CLOSE_LOSS, MAX_STATES, MIN_GAIN

Moves = Sequence[Callable[[Fit], Iterator[Proposal]]]

METER: Moves = meter.change_hum, meter.change_aperture, meter.change_filter, meter.change_baseline
FEWER: Moves = restructure.absorb_jumps, restructure.drop_defects
REGROUP: Moves = restructure.separate_defects, restructure.merge_states, restructure.couple_defects
MORE: Moves = growth.more_steps, growth.faint_traps, growth.split_levels
# In the order of trial. A misfit of the meter must not pass for a defect, nor a missing trap for coupling.
ALL: Moves = (
    *(*METER, *FEWER, restructure.merge_traps, restructure.separate_defects, restructure.merge_states),
    *(growth.rare_levels, growth.more_steps, restructure.couple_defects),
    *(growth.faint_traps, growth.split_levels, growth.split_dwells),
)
BUSY_LENGTH = 24_000  # samples that show the structure of a busy record
MAX_WORK, WORK_PER_SAMPLE = 25e6, 200  # edges followed in one search; four times as many in Gaussian noise


def search(blank: Fit, traps: int | None) -> tuple[Fit, float]:
    """Find the best model of a trace, from `blank`, which has no defect. `traps` forces their number.

    Also returns the size of a step that only a nearly as good model has, or else 0. A long trace is searched
    on its first part, and the model is then extended to the whole.
    """
    searcher, record, missing = Searcher(), blank.record, 0.0
    if (learned := _learning_length(record)) < len(record):
        first, missing = search(Fit.blank(record.head(learned), blank.model), None)
        fit = searcher.fit(_extend(first.model, blank.model.hum, record))
        fit = searcher.optimize(fit, (*FEWER, growth.rare_levels, growth.more_steps, growth.split_dwells))
    else:
        fit = searcher.optimize(_best_start(searcher, blank), ALL)
        if not record.recovering and _is_busy(fit):  # a recovery's levels are not revisited
            for proposal in growth.level_starts(blank, many=True):
                if trial := searcher.better(fit, proposal):
                    fit = searcher.optimize(trial, ALL)
    missing = max(missing, searcher.missing_step(fit))
    return (fit, missing) if traps is None else (searcher.force(fit, traps), 0.0)


class Searcher:
    """The state of one search: the proposals tried, the work done, and the best fit that is resolved."""

    def __init__(self) -> None:
        self._work, self._tried = 0, set[Hashable]()
        self._alternatives: list[tuple[float, int, list[float]]] = []  # cost, joint states, sizes of steps
        self._resolved: list[Fit] = []  # none, or the best

    def fit(self, proposal: Proposal, incumbent: Fit | None = None, *, screened: bool = True) -> Fit:
        """Fit a proposal by EM, and remember the outcome. The arguments are those of `refine`."""
        fit, work = refine(proposal, incumbent, screened=screened)
        self._work += work
        self._tried.add(proposal.key)
        if fit.score < min((best.score for best in self._resolved), default=np.inf) and fit.resolved:
            self._resolved = [fit]
        sizes = sorted([*(c.span for c in fit.model.chains), *np.abs(fit.model.jumps.sizes)], reverse=True)
        self._alternatives.append((fit.cost, len(fit.model.levels), sizes))
        return fit

    def better(self, fit: Fit, proposal: Proposal, *, screened: bool = True) -> Fit | None:
        """Return the proposal's fit if it is new and beats `fit`, and otherwise None."""
        if proposal.key in self._tried or np.prod([len(s.levels) for s in proposal.guesses]) > MAX_STATES:
            return None
        fit.release()
        trial = self.fit(proposal, fit, screened=screened)
        return trial if trial.score < fit.score - MIN_GAIN else None

    def climb(self, fit: Fit, moves: Moves, *, strict: bool = False) -> Fit:
        """Take each move that lowers the criterion, until none does or the budget of work is spent.

        With `strict`, a move is taken only if all of its steps stand out of the slow noise.
        """
        idle, turn, budget = 0, 0, MAX_WORK + WORK_PER_SAMPLE * len(fit.record)
        while idle < len(moves) and self._work < budget * (4 if fit.model.noise.dof > 20 else 1):
            move, better = moves[turn % len(moves)], None
            # One unresolved trap may yet be cleared by the next. More are the noise, cut into pieces.
            if move not in MORE or not (_is_white(fit) or np.count_nonzero(fit.defect_detectability < 1) > 1):
                trials = (self.better(fit, each, screened=move not in REGROUP) for each in move(fit))
                better = next((trial for trial in trials if trial and (trial.resolved or not strict)), None)
            if better:  # repeat the move; after a new defect, start again from the first
                fit, idle, turn = better, 0, 0 if move in MORE else turn
            else:
                idle, turn = idle + 1, turn + 1
        return fit

    def optimize(self, fit: Fit, moves: Moves) -> Fit:
        """Climb from `fit`, and return the best model in which every step stands out of the slow noise."""
        self._work = 0
        top = fit = self.climb(fit, moves)
        while not fit.resolved:
            if np.all(clear := fit.jump_detectability >= 1):
                faintest = int(fit.defect_detectability.argmin())
                fit = self.fit(restructure.without_defect(fit, faintest, as_jumps=fit.record.recovering))
            else:
                fit = self.fit(edit(fit, None, replace(fit.model, jumps=fit.model.jumps.only(clear))))
        if top is not fit or self._resolved[0].score < top.score - 2 * MIN_GAIN:
            self.climb(self._resolved[0], moves, strict=True)
            return self._resolved[0]
        return top

    def missing_step(self, fit: Fit) -> float:
        """Return the size of a step that `fit` lacks and a nearly as likely model has in slow noise, or 0."""
        limit, states, kept = fit.cost + MAX_CLOSE_LOSS, len(fit.model.levels), len(fit.model.chains)
        richer = [sizes for cost, size, sizes in self._alternatives if cost < limit and size > states]
        return max((own[kept] for own in richer if len(own) > kept and fit.model.noise.slow), default=0.0)

    def force(self, fit: Fit, traps: int) -> Fit:
        """Drop or add the traps that change the criterion least, until there are `traps` of them."""
        for _ in range(3 * (traps + len(fit.model.chains))):
            count, proposals = len(fit.model.chains), list(restructure.separate_defects(fit))
            if count > traps and not proposals:
                proposals = [restructure.without_defect(fit, k, as_jumps=True) for k in range(count)]
            elif count < traps and not proposals:
                blocks, sizes = 4 ** np.arange(len(fit.allan.blocks) // 2 + 1), np.abs(fit.model.jumps.sizes)
                proposals = [edit(fit, None, None, two_levels(fit.allan.blocks[0], int(b))) for b in blocks]
                largest = restructure.jumps_as_traps(fit, sizes == sizes.max(initial=0))
                proposals += [*growth.more_steps(fit), largest]
                proposals = [proposal for proposal in proposals if count < len(proposal.guesses) <= traps]
            trials = [self.fit(p, screened=False) for p in proposals if 1 << len(p.guesses) <= MAX_STATES]
            fit = min(trials, key=lambda one: (abs(len(one.model.chains) - traps), one.score), default=fit)
        return fit


def _best_start(searcher: Searcher, blank: Fit) -> Fit:
    """Fit the visible steps. If they fit poorly, also try the histogram's levels and a slow meter."""
    fit = searcher.climb(searcher.fit(growth.first_start(blank)), [meter.change_aperture])
    if _is_busy(fit):
        stepped = blank.with_model(replace(blank.model, jumps=fit.model.jumps))  # emissions are not levels
        for start in [stepped, blank] if fit.record.recovering else [blank]:
            for proposal in growth.level_starts(start, many=False):
                fit = searcher.better(fit, proposal) or fit
    if fit.model.response.pole > 0.8 or _is_busy(fit) or meter.fits_badly(fit, range(-3, 4)):
        for proposal in growth.slow_meter_starts(blank):
            fit = searcher.better(fit, proposal) or fit
    return fit


def _learning_length(record: ScaledTrace) -> int:
    """Return the number of samples on which to search first. Frequent switches need fewer."""
    if len(record) <= 3 * BUSY_LENGTH or len(head := finite(record.values[:BUSY_LENGTH])) < BUSY_LENGTH / 2:
        return len(record)
    variances = allan_variance(head[:4096], robust=True, octaves=5).variances
    length = BUSY_LENGTH if variances.min() > 0.25 * variances[0] else 5 * BUSY_LENGTH
    return length if len(record) > 2 * length and np.ptp(head) else len(record)


def _extend(model: TraceModel, hum: Hum, record: ScaledTrace) -> Proposal:
    """Propose, for the whole trace, a model that was fitted to its first part."""
    fit = infer(replace(model, hum=hum), record, 0)[0]
    if len(model.hum.wave):
        hum = find_hum(fit.with_model(replace(model, hum=Hum())).residual, record)
    return edit(fit, None, replace(model, hum=hum))


def _is_busy(fit: Fit) -> bool:
    """Return True if the fit suggests steps that are too frequent, or too slow, for segmentation to show."""
    noise, chains, variances = fit.model.noise, fit.model.chains, fit.allan.variances
    rough = noise.dof < 15 or noise.outliers > 1e-3 or variances[:4].min() > 0.4 * variances[0]
    rough |= len(fit.model.jumps.sizes) > 20 and not fit.record.recovering
    return bool(rough or sum(chain.dwells.max() < 30 for chain in chains) > 1 or (noise.slow and not chains))


def _is_white(fit: Fit) -> bool:
    """Return True if the residual is white Gaussian noise, in which there is nothing more to find."""
    noise = fit.model.noise
    if len(noise.poles) or len(fit.model.jumps.sizes) or noise.walks or noise.dof < np.inf:
        return False
    usual = (4.0 if fit.record.recovering else 5.4) * noise.sigma  # an early emission is cheap to add
    return noise.outliers * len(fit.record) < 3 and fit.allan.largest_mean < usual
