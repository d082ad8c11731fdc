"""Holds a model with one history of its defects, and computes on demand what follows from them.

Every stage shares these values: the score, the residual, the dwells, and how clearly each step stands out of
the noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from labrtn.analysis.auto.inference.criterion import penalty, slow_noise_penalty
from labrtn.analysis.auto.inference.noise import Whitened, whiten
from labrtn.analysis.auto.model.parameters import Guess, StatePath, TraceModel, gather
from labrtn.analysis.auto.model.rates import count_transitions
from labrtn.analysis.auto.model.scaled_trace import Labels, ScaledTrace, variance
from labrtn.analysis.auto.signals.allan import AllanVariance, allan_variance
from labrtn.analysis.auto.thresholds import DOMINANCE, DOMINANT_CREDIT, MIN_RESOLVED, STEP_LEAKAGE
from labrtn.core.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Fit:
    """A model of a trace. Its score is infinite unless it comes from the forward algorithm."""

    record: ScaledTrace
    model: TraceModel
    draw: StatePath  # a history drawn from the posterior
    best: Labels  # the likeliest history (Viterbi); a sample that spans a switch has the nearer state
    log_likelihood: float = -np.inf

    @classmethod
    def blank(cls, record: ScaledTrace, model: TraceModel) -> "Fit":
        """Return a fit whose history never leaves the first state."""
        states = np.zeros(len(record), np.uint8)
        return cls(record, model, StatePath(states), states)

    def with_model(self, model: TraceModel) -> "Fit":
        return Fit(self.record, model, self.draw, self.best)

    def with_defects(self, guesses: Sequence[Guess]) -> "Fit":
        """Return the fit with these defects and their histories, in place of its own."""
        states = np.zeros(len(self.record), np.uint8)
        for guess in guesses:
            states = states * len(guess.levels) + guess.labels
        model = replace(self.model, chains=tuple(guess.chain() for guess in guesses))
        draw = self.draw._replace(states=states) if guesses and model.response.aperture else StatePath(states)
        return Fit(self.record, model, draw, states)

    @cached_property
    def cost(self) -> float:
        """The negative log-likelihood plus the parameters' penalties."""
        return penalty(self.model, self.record) - self.log_likelihood if self.scored else np.inf

    @cached_property
    def score(self) -> float:
        """The model-selection criterion, in nats. Lower is better."""
        slow = self.scored and self.model.noise.slow
        return self.cost + (slow and slow_noise_penalty(self.model, self.record, self.dominance))

    @property
    def scored(self) -> bool:
        return self.log_likelihood > -np.inf

    @cached_property
    def dominance(self) -> Floats:
        """For each defect, from 0 (it could be part of the slow noise) to 1 (it outweighs that noise)."""
        chains, shares = self.model.chains, np.zeros(len(self.model.chains))
        if not (self.model.noise.slow and chains):
            return shares
        rest, hum = self.residual, self.model.hum.rms**2 + 1e-24
        total = variance(rest) + hum
        for k in np.argsort([c.span for c in chains]):  # smaller ones first
            rest = rest + self.model.response.apply(gather(chains[k].levels, self.labels[k]))
            without, total = total, variance(rest) + hum
            shares[k] = 1 - (without / total) ** (1 / (len(chains[k]) - 1))
        return np.interp(shares, DOMINANCE, (0, 1))

    def signal(self) -> Floats:
        """Return the level at each sample, averaged over the aperture but not yet filtered."""
        signal = gather(self.model.offset + self.model.levels, self.draw.states)
        signal[self.draw.partial] += self.draw.offsets
        if self.model.jumps.sizes.size:
            signal += self.model.jumps.staircase(len(signal))
        return signal

    @cached_property
    def residual(self) -> Floats:
        """The samples less everything that the model explains with the drawn history."""
        expected = self.model.response.apply(self.signal())
        if self.model.hum.wave.size:
            expected += self.model.hum.wave[: len(expected)]
        return np.subtract(self.record.values, expected, out=expected)

    @cached_property
    def whitened(self) -> Whitened:
        return whiten(self.residual, self.model, self.draw, self.record)

    @cached_property
    def walk(self) -> Floats:
        """The Kalman filter's estimate of a baseline that walks, after each sample."""
        return np.cumsum(self.whitened.gains * self.whitened.stationary)

    @cached_property
    def allan(self) -> AllanVariance:
        """The Allan variance of the noise before the meter's pole. It ignores a baseline's rare moves."""
        noise = self.whitened.stationary + self.walk if self.model.noise.walks else self.whitened.stationary
        return allan_variance(self.model.response.undo_pole(noise), robust=self.model.noise.walks)

    @cached_property
    def labels(self) -> list[Labels]:
        """Each chain's own state at each sample of the drawn history."""
        return [gather(own, self.draw.states) for own in self.model.states]

    @cached_property
    def switches(self) -> Ints:
        """The first sample after each switch of the drawn history."""
        return 1 + np.flatnonzero(self.draw.states[1:] != self.draw.states[:-1])

    @cached_property
    def runs(self) -> list[tuple[Ints, Ints, Labels]]:
        """The start, the length and the state of each dwell of each chain in the drawn history."""
        starts, runs = np.concatenate(([0], self.switches, [len(self.record)])), []
        for own in self.model.states[:, self.draw.states[starts[:-1]]]:
            new = np.concatenate(([True], own[1:] != own[:-1], [True]))
            runs.append((starts[new][:-1], np.diff(starts[new]), own[new[:-1]]))
        return runs

    @cached_property
    def _transitions(self) -> Floats:
        classes, intervals = self.record.interval_class, self.record.intervals
        return count_transitions(self.draw.states, classes, len(intervals), len(self.model.levels))

    def transitions(self, groups: Labels | Ints) -> Floats:
        """Count the steps [interval class, from, to] of the drawn history, given each joint state's group."""
        member = 1.0 * (groups[:, None] == np.arange(groups.max() + 1))
        return np.asarray(member.T @ self._transitions @ member)

    def release(self) -> None:
        """Free the cached arrays of a very long trace, to save memory. They are computed again on demand."""
        for name in ("residual", "whitened", "walk", "allan") if len(self.record) > 1 << 20 else ():
            vars(self).pop(name, None)

    def detectability(self, size: float, duration: float, count: float = np.inf) -> float:
        """Return `size` divided by the smallest step of this `duration` that shows above the slow noise.

        Steps are resolved if this is at least 1. It is infinite in white noise. If there are only `count`
        steps, they must also stand out of the largest changes of the noise itself.
        """
        if not (len(self.model.noise.poles) or self.model.noise.ageing):
            return np.inf
        noise = min(self.allan.least(duration / 4), self.allan.slow(duration))
        if count < len(self.record) and self.model.noise.dof < np.inf:
            noise *= self.allan.tail(duration / 4, count / 4) ** 2
        leakage = STEP_LEAKAGE * max((c.span for c in self.model.chains), default=0.0)
        return float(abs(size) / (MIN_RESOLVED * np.sqrt(noise + min(leakage**2, 3 * noise) + 1e-24)))

    @cached_property
    def defect_detectability(self) -> Floats:
        """Each defect's detectability, or 0 if its step is insignificant or never recurs after stress."""
        found = 1 + DOMINANT_CREDIT * self.dominance  # a defect that outweighs the noise counts as larger
        for k, c in enumerate(self.model.chains):
            vague = c.span < 3 * c.error(c.levels.argmin(), c.levels.argmax())
            once = self.record.recovering and c.switches < len(c.levels)
            step, dwell = c.span / c.scales.max(), len(c.levels) / c.rates.sum()
            found[k] *= 0.0 if vague or once else self.detectability(step, dwell, c.switches)
        return found

    @cached_property
    def jump_detectability(self) -> Floats:
        """The detectability of each jump. After stress it is infinite, so the criterion alone decides."""
        lengths = [end - start for start, end in pairwise([0, *self.model.jumps.samples, len(self.record)])]
        sides = zip(self.model.jumps.sizes, map(min, pairwise(lengths)), strict=True)
        return np.array([np.inf if self.record.recovering else self.detectability(*one, 1) for one in sides])

    @property
    def resolved(self) -> bool:
        """Whether every defect and every jump stands out of the slow noise."""
        return all(each >= 1 for each in (*self.defect_detectability, *self.jump_detectability))
