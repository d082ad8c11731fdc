"""Holds a fitted model with its history of the defects, and computes on demand what follows from them.

The search and the readout share these values: the score, the residual, the dwells, and how clearly each step
stands out of the noise.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numba import njit

from labrtn.analysis.auto.inference.criterion import slow_noise_penalty
from labrtn.analysis.auto.inference.noise import Whitened, whiten
from labrtn.analysis.auto.model.parameters import StatePath, TraceModel, gather
from labrtn.analysis.auto.model.scaled_trace import Labels, ScaledTrace, finite
from labrtn.analysis.auto.signals.allan import AllanVariance, allan_variance
from labrtn.analysis.auto.thresholds import DOMINANCE, DOMINANT_CREDIT, MIN_RESOLVED, STEP_LEAKAGE
from labrtn.core.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Fit:
    """A model fitted to a trace."""

    record: ScaledTrace
    model: TraceModel
    draw: StatePath  # a history drawn from the posterior
    best: Labels  # the likeliest history
    cost: float = np.inf  # the negative log-likelihood plus the parameters' penalties

    @cached_property
    def score(self) -> float:
        """The model-selection criterion, in nats. Lower is better."""
        return self.cost + (
            self.cost < np.inf and slow_noise_penalty(self.model, self.record, self.dominance)
        )

    @cached_property
    def dominance(self) -> Floats:
        """For each defect, from 0 (it could be part of the slow noise) to 1 (it outweighs that noise)."""
        chains, shares = self.model.chains, np.zeros(len(self.model.chains))
        if not self.model.noise.slow:
            return shares
        rest, hum = self.residual, self.model.hum.rms**2 + 1e-24
        for k in np.argsort([c.span for c in chains]):  # smaller ones first
            without = finite(rest).var() + hum
            rest = rest + self.model.response.apply(gather(chains[k].levels, self.labels[k]))
            shares[k] = 1 - (without / (finite(rest).var() + hum)) ** (1 / (len(chains[k]) - 1))
        return np.interp(shares, DOMINANCE, (0, 1))

    @cached_property
    def residual(self) -> Floats:
        return self.draw.residual(self.model, self.record)

    @cached_property
    def whitened(self) -> Whitened:
        return whiten(self.residual, self.model, self.draw, self.record)

    @cached_property
    def walk(self) -> Floats:
        """The Kalman filter's estimate of a baseline that walks, after each sample."""
        return np.cumsum(self.whitened.gains * self.whitened.stationary)

    @cached_property
    def allan(self) -> AllanVariance:
        """The Allan variance of the noise before the meter's pole. A brief settling does not count."""
        noise = self.whitened.stationary + self.walk if self.model.noise.walks else self.whitened.stationary
        return allan_variance(self.model.response.undo_pole(noise), robust=self.model.noise.walks)

    @cached_property
    def labels(self) -> list[Labels]:
        """Each chain's own state at each sample of the drawn history."""
        return self.draw.labels(self.model)

    @cached_property
    def switches(self) -> Ints:
        """The first sample after each switch of the drawn history."""
        return 1 + np.flatnonzero(self.draw.states[1:] != self.draw.states[:-1])

    @cached_property
    def runs(self) -> list[tuple[Ints, Ints, Labels]]:
        """The start, the length and the state of each dwell of each chain in the drawn history."""
        starts = np.append(0, self.switches)
        states = self.model.states[:, self.draw.states[starts]]
        news = zip(np.diff(states, prepend=255) != 0, states, strict=True)
        return [(starts[new], np.diff(starts[new], append=len(self.record)), own[new]) for new, own in news]

    @cached_property
    def dwell_errors(self) -> Floats:
        """The sum of the innovations in each dwell of the joint state, with outliers clipped."""
        limit = 5 * self.model.sigmas.max()
        return _clipped_sums(self.whitened.innovations, np.append(self.switches, len(self.record)), limit)

    def release(self) -> None:
        """Free the cached arrays of a very long trace, to save memory. They are computed again on demand."""
        if len(self.record) <= 1 << 20:
            return
        for name in ("residual", "whitened", "walk", "allan"):
            vars(self).pop(name, None)

    def detectability(self, size: float, duration: float, count: float = np.inf) -> float:
        """Return the size of steps that last `duration` samples, over the smallest that slow noise resolves.

        Steps are resolved if this is at least 1. It is infinite in white noise. If there are only `count`
        steps, they must also stand out of the largest changes of the noise itself.
        """
        if not (len(self.model.noise.poles) or self.model.noise.ageing):
            return np.inf
        variance = min(self.allan.least(duration / 4), self.allan.slow(duration))
        if count < len(self.record) and self.model.noise.dof < np.inf:
            variance *= self.allan.tail(duration / 4, count / 4) ** 2
        variance += min(
            (STEP_LEAKAGE * max((c.span for c in self.model.chains), default=0.0)) ** 2, 3 * variance
        )
        return float(abs(size) / (MIN_RESOLVED * np.sqrt(variance + 1e-24)))

    @cached_property
    def defect_detectability(self) -> Floats:
        """Each defect's detectability, or 0 if its step is insignificant or never recurs after stress."""
        chains = self.model.chains
        clear = [
            self.detectability(c.span / c.scales.max(), len(c) / c.rates.sum(), c.switches) for c in chains
        ]
        vague = [c.span < 3 * c.error(*c.levels.argsort()[[0, -1]]) for c in chains]
        once = [self.record.recovering and c.switches < len(c) for c in chains]
        return np.where(np.logical_or(vague, once), 0.0, clear) * (1 + DOMINANT_CREDIT * self.dominance)

    @cached_property
    def jump_detectability(self) -> Floats:
        """The detectability of each jump. After stress it is infinite, so the criterion alone decides."""
        edges = [0, *self.model.jumps.samples, len(self.record)]
        sides = [(size, min(np.diff(edges[k : k + 3]))) for k, size in enumerate(self.model.jumps.sizes)]
        return np.array(
            [np.inf if self.record.recovering else self.detectability(*side, 1) for side in sides]
        )

    @property
    def resolved(self) -> bool:
        """Whether every defect and every jump stands out of the slow noise."""
        return all(
            detectability >= 1 for detectability in (*self.defect_detectability, *self.jump_detectability)
        )


@njit(cache=True, fastmath={"reassoc", "nnan", "nsz"})
def _clipped_sums(values: Floats, ends: Ints, limit: float) -> Floats:
    """Return the sum of the values, each clipped to within `limit` of 0, in each stretch up to an end."""
    sums, start = np.zeros(len(ends)), 0
    for k, end in enumerate(ends):
        total = 0.0
        for t in range(np.uint64(start), np.uint64(end)):
            total += min(max(values[t], -limit), limit)
        sums[k], start = total, end
    return sums
