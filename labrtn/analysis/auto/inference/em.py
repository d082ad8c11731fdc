"""Fits a proposed model by stochastic expectation-maximization (EM), and scores it.

A proposal is a starting point: rough levels and a rough history for each defect. The moves of the search make
proposals, mostly with `edit`, and `refine` turns one into a fit.
"""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from labrtn.analysis.auto.inference.criterion import penalty
from labrtn.analysis.auto.inference.estimate import estimate
from labrtn.analysis.auto.inference.fit import Fit
from labrtn.analysis.auto.inference.forward import infer
from labrtn.analysis.auto.model.parameters import Chain, StatePath, TraceModel
from labrtn.analysis.auto.model.scaled_trace import Labels, ScaledTrace, finite, median, subsample
from labrtn.analysis.auto.thresholds import MIN_SCREENED
from labrtn.core.arrays import Bools, Floats

Numbers = Iterable[int]
MAX_ITERATIONS = 25
MAX_WORK = 150  # edges a sample, after which a trial that is still behind is given up
MAX_CATCH_UP = 6  # so is one that would not catch up in so many more iterations like its last


class Guess(NamedTuple):
    """A first guess at a defect: its rough levels, and its state at each sample."""

    levels: Floats
    labels: Labels
    scales: Floats | None = None  # of the noise in each state, if they are known

    @classmethod
    def trap(cls, size: float, occupied: Labels | Bools) -> "Guess":
        """Return the guess for a two-state trap with this step and this history."""
        return cls(np.array([0.0, size]), occupied.view(np.uint8))


class Proposal(NamedTuple):
    """A starting point for EM."""

    key: Hashable  # proposals with equal keys are the same idea, which is tried once
    base: TraceModel  # everything but its chains is used
    guesses: Sequence[Guess]
    source: StatePath | None = None  # the drawn history that the guesses edit, if they do
    kept: int = 0  # the first so many guesses are defects of the fit that is edited

    def start(self, record: ScaledTrace) -> tuple[TraceModel, StatePath]:
        """Build the starting model and its history, with an offset that centres the residual."""
        model = replace(self.base, chains=tuple(Chain.guess(s.levels, s.scales) for s in self.guesses))
        path = self.source if self.source and model.response.aperture else StatePath(record.interval_class)
        path = path.relabelled([guess.labels for guess in self.guesses], model.chains)
        residual = path.residual(model, record)
        usual = finite(residual)[:1] if model.noise.ageing else subsample(finite(residual), 1024)
        shift = median(usual)
        if model.response.aperture and not len(path.partial):  # the worse sample beside a switch spans it
            errors = np.nan_to_num(model.response.undo_pole(residual - shift))
            after = 1 + np.flatnonzero(path.states[1:] != path.states[:-1])
            partial = np.unique(after - (np.abs(errors[after - 1]) > np.abs(errors[after])))
            path = StatePath(path.states, partial, errors[partial])
        return replace(model, offset=model.offset + shift), path


def edit(
    fit: Fit, key: Hashable, base: TraceModel | None = None, *new: Guess, drop: Numbers = ()
) -> Proposal:
    """Propose the fit with another base model, with `new` defects, or without those numbered in `drop`."""
    kept = sorted(set(range(len(fit.model.chains))) - set(drop))
    guesses = [Guess(fit.model.chains[k].levels, fit.labels[k], fit.model.chains[k].scales) for k in kept]
    return Proposal(key, base or fit.model, [*guesses, *new], fit.draw, len(kept))


def signature(*sizes: float) -> tuple[int, ...]:
    """Round sizes to about 15%, for a proposal's key, so that small changes of the fit keep the key."""
    return tuple(sorted(round(7 * np.log(abs(size) + 1e-9)) for size in sizes))


def spans(model: TraceModel) -> tuple[int, ...]:
    """Return the signature of the steps between neighbouring levels of all the model's defects."""
    return signature(*(step for chain in model.chains for step in np.diff(np.sort(chain.levels))))


def refine(
    proposal: Proposal, record: ScaledTrace, incumbent: Fit | None, *, screened: bool
) -> tuple[Fit, int]:
    """Alternate between fitting the parameters to a history and drawing a history from the model.

    Returns the best iterate, and the work done in trellis edges. It stops when the score stalls, or when it
    is too far behind `incumbent` to catch up. With `screened`, defects that are far below the noise are
    dropped in the first iterations, because they are the slowest to fit.
    """
    model, path = proposal.start(record)
    best, stalled, work = Fit(record, model, path, path.states), 0, 0
    small = len(record) < 5000  # iterations are cheap and noisy, so more are allowed
    known = incumbent.model if incumbent and len(model.levels) > len(incumbent.model.levels) else None
    kept = proposal.kept
    for iteration in range(1, MAX_ITERATIONS + 1):
        pole, (model, path) = model.response.pole, estimate(model, path, record, fresh=iteration == 1)
        margins = _margins(Fit(record, model, path, path.states), kept) if screened else np.zeros(0)
        screened = iteration < 4 and bool(np.any(margins < 3))
        if np.any(margins < 1):
            faint = np.flatnonzero(margins < 1)
            kept -= int(np.count_nonzero(faint < kept))
            model, path = edit(Fit(record, model, path, path.states), None, drop=faint).start(record)
            best, stalled = Fit(record, model, path, path.states), 0
            same_jumps = known and len(model.jumps.sizes) <= len(known.jumps.sizes) and not record.recovering
            if known and same_jumps and len(model.levels) <= len(known.levels):
                break  # nothing new is left
            model, path = estimate(model, path, record, fresh=True)
        given, (likelihood, path, likeliest, edges) = path, infer(model, record, iteration)
        fit = Fit(record, model, path, likeliest, penalty(model, record) - likelihood)
        gain, work = best.score - fit.score, work + edges + 2 * len(record)
        best = fit if gain > 0 else best
        fit.release()
        behind = best.score - (incumbent.score if incumbent else np.inf)
        switches = sum(chain.switches for chain in model.chains)
        noise = 1.5 + 1e-5 * len(record) + 1e-3 * switches  # of the score, from the draws
        # Stop if the history and the parameters are fixed (`exact`), or if the trial cannot win (`lost`).
        certain = np.count_nonzero(path.states != given.states) < 0.003 * len(record)
        settled = abs(model.response.pole - pole) < 0.05 * (1 - pole) and len(model.response.taps) == 1
        exact = certain and settled and model.noise.gaussian and not (model.noise.walks or len(path.partial))
        stalled += not gain >= noise
        lost = behind > MAX_CATCH_UP * max(gain, noise) and iteration >= (5 if small else 2)
        lost |= behind > 0 and work > MAX_WORK * len(record)
        lost |= behind > 200 + len(record) / 100 and proposal.source is not None  # edits start near the end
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
    minor = np.array([chain.span < max(c.span for c in chains) / 4 for chain in chains], np.bool_)
    busy = np.array([chain.switches for chain in chains]) @ ~minor > count / 10
    least = np.full(len(chains), MIN_SCREENED)
    if busy or fit.model.noise.dof < 6:
        least[minor] = 1.2 if busy else 0.9
    spikes = [k >= kept and c.shorter_dwell < 0.7 and c.switches < count / 200 for k, c in enumerate(chains)]
    return np.where(spikes, 0.0, fit.defect_detectability / least)
