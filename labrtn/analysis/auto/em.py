"""Fits a proposed structure by stochastic EM, and scores it."""

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from labrtn.analysis.auto.criterion import penalty
from labrtn.analysis.auto.estimate import estimate
from labrtn.analysis.auto.fit import Fit
from labrtn.analysis.auto.forward import infer
from labrtn.analysis.auto.model import Chain, Model, Path
from labrtn.analysis.auto.record import Labels, Record, excerpt, finite, median
from labrtn.analysis.auto.thresholds import HOPELESS
from labrtn.core.arrays import Bools, Floats

Numbers = Iterable[int]
MAX_ITERATIONS = 25
MAX_WORK = 150  # edges a sample, after which a trial that is still behind is given up
PATIENCE = 6  # so is one that would not catch up in so many more iterations like its last


class Sketch(NamedTuple):
    """A defect's rough levels, and its state at each sample."""

    levels: Floats
    labels: Labels
    scales: Floats | None = None  # of the noise in each state, if they are known

    @classmethod
    def trap(cls, size: float, occupied: Labels | Bools) -> "Sketch":
        return cls(np.array([0.0, size]), occupied.view(np.uint8))


class Proposal(NamedTuple):
    key: Hashable  # proposals with equal keys are the same idea, which is tried once
    base: Model  # everything but its chains is used
    sketches: Sequence[Sketch]
    source: Path | None = None  # the drawn history that the sketches edit, if they do
    kept: int = 0  # the first so many sketches are defects of the fit that is edited

    def start(self, record: Record) -> tuple[Model, Path]:
        """Build the model and its history, with an offset that centres the residual."""
        model = replace(self.base, chains=tuple(Chain.guess(s.levels, s.scales) for s in self.sketches))
        path = self.source if self.source and model.response.aperture else Path(record.interval_class)
        path = path.relabelled([sketch.labels for sketch in self.sketches], model.chains)
        residual = path.residual(model, record)
        usual = finite(residual)[:1] if model.noise.ageing else excerpt(finite(residual), 1024)
        shift = median(usual)
        if model.response.aperture and not len(path.partial):  # the worse sample beside a switch spans it
            errors = np.nan_to_num(model.response.undo_pole(residual - shift))
            after = 1 + np.flatnonzero(path.states[1:] != path.states[:-1])
            partial = np.unique(after - (np.abs(errors[after - 1]) > np.abs(errors[after])))
            path = Path(path.states, partial, errors[partial])
        return replace(model, offset=model.offset + shift), path


def edit(fit: Fit, key: Hashable, base: Model | None = None, *new: Sketch, drop: Numbers = ()) -> Proposal:
    """Propose the fit with another base model, with `new` defects, or without those numbered in `drop`."""
    kept = sorted(set(range(len(fit.model.chains))) - set(drop))
    sketches = [Sketch(fit.model.chains[k].levels, fit.labels[k], fit.model.chains[k].scales) for k in kept]
    return Proposal(key, base or fit.model, [*sketches, *new], fit.draw, len(kept))


def signature(*sizes: float) -> tuple[int, ...]:
    """Round sizes to about 15%, so that a proposal is known again after small changes of the fit."""
    return tuple(sorted(round(7 * np.log(abs(size) + 1e-9)) for size in sizes))


def spans(model: Model) -> tuple[int, ...]:
    return signature(*(step for chain in model.chains for step in np.diff(np.sort(chain.levels))))


def refine(proposal: Proposal, record: Record, rival: Fit | None, *, screened: bool) -> tuple[Fit, int]:
    """Alternate between fitting the parameters to a history and drawing a history from the model.

    Returns the best iterate and the work done. It stops early if it has no hope of beating `rival`. With
    `screened`, defects that are far from resolved are left out at once, since they are the slowest to fit.
    """
    model, path = proposal.start(record)
    best, stalled, work, small = Fit(record, model, path, path.states), 0, 0, len(record) < 5000
    known = rival.model if rival and len(model.levels) > len(rival.model.levels) else None
    kept = proposal.kept
    for iteration in range(1, MAX_ITERATIONS + 1):
        pole, (model, path) = model.response.pole, estimate(model, path, record, fresh=iteration == 1)
        margins = _margins(Fit(record, model, path, path.states), kept) if screened else np.zeros(0)
        screened = iteration < 4 and bool(np.any(margins < 3))
        if np.any(margins < 1):
            hopeless = np.flatnonzero(margins < 1)
            kept -= int(np.count_nonzero(hopeless < kept))
            model, path = edit(Fit(record, model, path, path.states), None, drop=hopeless).start(record)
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
        behind = best.score - (rival.score if rival else np.inf)
        switches = sum(chain.switches for chain in model.chains)
        noise = 1.5 + 1e-5 * len(record) + 1e-3 * switches  # of the score, from the draws
        certain = np.count_nonzero(path.states != given.states) < 0.003 * len(record)
        settled = abs(model.response.pole - pole) < 0.05 * (1 - pole) and len(model.response.taps) == 1
        exact = certain and settled and model.noise.gaussian and not (model.noise.walks or len(path.partial))
        stalled += not gain >= noise
        lost = behind > PATIENCE * max(gain, noise) and iteration >= (5 if small else 2)
        lost |= behind > 0 and work > MAX_WORK * len(record)
        lost |= behind > 200 + len(record) / 100 and proposal.source is not None  # edits start near the end
        if exact or lost or stalled > (not certain) + small:
            break
    return best, work


def _margins(fit: Fit, kept: int) -> Floats:
    """Return each defect's clarity over the least from which further traps could still clear it.

    A minor defect beside a busy one, or in heavy tails, gets no such credit, and mere spikes get 0.
    """
    chains, count = fit.model.chains, len(fit.record)
    minor = np.array([chain.span < max(c.span for c in chains) / 4 for chain in chains], np.bool_)
    busy = np.array([chain.switches for chain in chains]) @ ~minor > count / 10
    least = np.where(minor, 1.2 if busy else 0.9 if fit.model.noise.dof < 6 else HOPELESS, HOPELESS)
    spikes = [k >= kept and c.shorter_dwell < 0.7 and c.switches < count / 200 for k, c in enumerate(chains)]
    return np.where(spikes, 0.0, fit.defect_clarities / least)
