"""Fits a proposed model by stochastic expectation-maximization (EM), and scores it.

A proposal is a starting point: rough levels and a rough history for each defect. The moves of the search make
proposals, mostly with `edit`, and `refine` turns one into a fit.
"""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from labrtn.analysis.auto.inference.estimate import estimate
from labrtn.analysis.auto.inference.fit import Fit
from labrtn.analysis.auto.inference.forward import infer
from labrtn.analysis.auto.model.parameters import Guess, StatePath, TraceModel
from labrtn.analysis.auto.model.scaled_trace import finite, median, subsample
from labrtn.analysis.auto.thresholds import MIN_SCREENED
from labrtn.core.arrays import Floats

Numbers = Iterable[int]
MAX_ITERATIONS = 25
MAX_WORK = 150  # edges a sample, after which a trial that is still behind is given up
MAX_CATCH_UP = 6  # so is one that would not catch up in so many more iterations like its last


class Proposal(NamedTuple):
    """A starting point for EM."""

    key: Hashable  # proposals with equal keys are the same idea, which is tried once
    base: Fit  # everything but its defects is used
    guesses: Sequence[Guess]
    kept: int  # the first so many guesses are defects of the fit that is edited
    close: bool  # whether it starts near its final score, as a small edit of a fitted model does

    def start(self) -> Fit:
        """Build the starting model and its history, with an offset that centres the residual."""
        fit = self.base.with_defects(self.guesses)
        model, path, seen = fit.model, fit.draw, finite(fit.residual)
        shift = median(seen[:1] if model.noise.ageing else subsample(seen, 1024))
        if model.response.aperture and not len(path.partial):  # the worse sample beside a switch spans it
            errors, after = np.nan_to_num(model.response.undo_pole(fit.residual - shift)), fit.switches
            partial = np.unique(after - (np.abs(errors[after - 1]) > np.abs(errors[after])))
            path = StatePath(path.states, partial, errors[partial])
        return replace(fit, model=replace(model, offset=model.offset + shift), draw=path)


def edit(fit: Fit, key: Hashable, model: TraceModel | None, *new: Guess, drop: Numbers = ()) -> Proposal:
    """Propose the fit with another `model` if given, with `new` defects, and without those in `drop`."""
    kept = sorted(set(range(len(fit.model.chains))) - set(drop))
    guesses = [Guess(fit.model.chains[k].levels, fit.labels[k], fit.model.chains[k].scales) for k in kept]
    return Proposal(key, fit.with_model(model or fit.model), [*guesses, *new], len(kept), fit.scored)


def signature(*sizes: float) -> tuple[int, ...]:
    """Round sizes to about 15%, for a proposal's key, so that small changes of the fit keep the key."""
    return tuple(sorted(round(7 * math.log(abs(size) + 1e-9)) for size in sizes))


def spans(model: TraceModel) -> tuple[int, ...]:
    """Return the signature of the steps between neighbouring levels of all the model's defects."""
    return signature(*(step for chain in model.chains for step in chain.steps))


def refine(proposal: Proposal, incumbent: Fit | None, *, screened: bool) -> tuple[Fit, int]:
    """Alternate between fitting the parameters to a history and drawing a history from the model.

    Returns the best iterate, and the work done in trellis edges. It stops when the score stalls, or when it
    is too far behind `incumbent` to catch up. With `screened`, defects that are far below the noise are
    dropped in the first iterations, because they are the slowest to fit.
    """
    best = fit = proposal.start()
    record, kept, stalled, work = fit.record, proposal.kept, 0, 0
    small = len(record) < 5000  # iterations are cheap and noisy, so more are allowed
    known = incumbent.model if incumbent and len(fit.model.levels) > len(incumbent.model.levels) else None
    for iteration in range(1, MAX_ITERATIONS + 1):
        pole, fit = fit.model.response.pole, estimate(fit, fresh=iteration == 1)
        margins = _margins(fit, kept) if screened else np.zeros(0)
        screened = iteration < 4 and min(margins, default=3) < 3
        if len(faint := np.flatnonzero(margins < 1)):
            best, stalled = edit(fit, None, None, drop=faint).start(), 0
            kept, left = kept - int(np.count_nonzero(faint < kept)), best.model
            same_jumps = known and len(left.jumps.sizes) <= len(known.jumps.sizes) and not record.recovering
            if known and same_jumps and len(left.levels) <= len(known.levels):
                break  # nothing new is left
            fit = estimate(best, fresh=True)
        fit.release()
        given, (fit, edges) = fit.draw, infer(fit.model, record, iteration)
        model, path, gain, work = fit.model, fit.draw, best.score - fit.score, work + edges + 2 * len(record)
        best = fit if gain > 0 else best
        fit.release()
        behind = best.score - (incumbent.score if incumbent else np.inf)
        noise = 1.5 + 1e-5 * len(record) + 1e-3 * sum(c.switches for c in model.chains)  # of the score
        # Stop if the history and the parameters are fixed (`exact`), or if the trial cannot win (`lost`).
        certain = np.count_nonzero(path.states != given.states) < 0.003 * len(record)
        settled = abs(model.response.pole - pole) < 0.05 * (1 - pole) and len(model.response.taps) == 1
        exact = certain and settled and model.noise.gaussian and not (model.noise.walks or len(path.partial))
        stalled += not gain >= noise
        lost = behind > MAX_CATCH_UP * max(gain, noise) and iteration >= (5 if small else 2)
        lost |= behind > 0 and work > MAX_WORK * len(record)
        lost |= behind > 200 + len(record) / 100 and proposal.close
        if exact or lost or stalled > (not certain) + small:
            break
    return best, work


def _margins(fit: Fit, kept: int) -> Floats:
    """Return each defect's detectability over the least that is worth fitting. Below 1, it is dropped.

    That limit is below 1, since traps that are not yet fitted still add to the noise. It is higher for a
    small defect beside a fast one, or in heavy tails. A defect after the first `kept` gets 0 if it is only
    spikes.
    """
    chains, count = fit.model.chains, len(fit.record)
    minor = [chain.span < max(c.span for c in chains) / 4 for chain in chains]
    busy = sum(chain.switches for chain, small in zip(chains, minor, strict=True) if not small) > count / 10
    least = np.where(minor, 1.2 if busy else 0.9 if fit.model.noise.dof < 6 else MIN_SCREENED, MIN_SCREENED)
    spikes = [k >= kept and c.shorter_dwell < 0.7 and c.switches < count / 200 for k, c in enumerate(chains)]
    return np.where(spikes, 0.0, fit.defect_detectability / least)
