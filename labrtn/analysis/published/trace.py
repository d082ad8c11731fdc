"""Holds what the published methods (gmm, mle and mcmc) share: their form of a trace, and their result."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from labrtn.analysis.inputs import polarity
from labrtn.analysis.results import Defect, Posterior, Quantity, RtnResult, Trap
from labrtn.core.arrays import Bools, Floats, Ints
from labrtn.errors import Diagnostic


@dataclass(frozen=True, eq=False)
class SignedTrace:
    """A trace as it was given (`values`), and signed so that a trapped charge raises it (`shift`)."""

    values: Floats
    quantity: Quantity

    @cached_property
    def sign(self) -> float:
        return polarity(self.values, self.quantity)

    @cached_property
    def shift(self) -> Floats:
        """The values times `sign`, with NaN where a sample is missing."""
        return self.sign * self.values

    @cached_property
    def seen(self) -> Bools:
        return ~np.isnan(self.values)

    @cached_property
    def samples(self) -> Floats:
        """The entries of `shift` that are not missing."""
        return self.shift[self.seen]

    @cached_property
    def noise(self) -> float:
        """The standard deviation of the white noise, from sigma-clipped differences between neighbours."""
        changes = np.abs(np.diff(self.samples))
        spread = 1.5 * float(np.quantile(changes, 0.68))  # a generous start: 68% lie within one sigma
        for _ in range(5):
            spread = float(np.sqrt(np.mean(changes[changes <= 4 * spread] ** 2)))
        return max(spread / 2**0.5, 1e-6 * float(np.ptp(self.samples)))  # a floor for noise-free input

    def held(self, per_sample: Ints) -> Ints:
        """Spread one entry for each usable sample over the whole trace, holding it across gaps."""
        held: Ints = per_sample[np.maximum(np.cumsum(self.seen) - 1, 0)]
        return held


def rtn_result(
    trace: SignedTrace,
    dt: float,
    method: str,
    *,
    fitted_shift: Floats,
    noise: float,
    detection_limit: float,
    traps: Sequence[Trap],
    warnings: Sequence[Diagnostic],
    independent: bool,
    posterior: Posterior | None = None,
) -> RtnResult:
    """Build an RTN result. Its levels and their rates are read from the noise-free trace `fitted_shift`.

    A rate is a transition probability over `dt`, which holds for dwells of many samples. `independent` says
    whether independent two-state traps explain the levels.
    """
    fitted = trace.sign * fitted_shift
    levels, seen_index = np.unique(fitted[trace.seen], return_inverse=True)
    index = np.full(len(fitted), -1)
    index[trace.seen] = seen_index
    counts = count_pairs(index, len(levels))
    rates = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1) / dt
    np.fill_diagonal(rates, 0)
    return RtnResult(
        quantity=trace.quantity,
        method=method,
        values=trace.values,
        fitted=fitted,
        noise=noise,
        detection_limit=detection_limit,
        traps=tuple(traps),
        defects=tuple(map(Defect.of, traps)),
        trusted=not warnings,
        diagnostics=tuple(warnings),
        dt=dt,
        levels=levels,
        level_index=index,
        rates=rates,
        independent=independent,
        posterior=posterior,
    )


def count_pairs(index: Ints, size: int) -> Ints:
    """Return counts[i, j], the number of times that j follows i. An index of -1 is in no pair."""
    pairs = (index[:-1] * size + index[1:])[(index[:-1] >= 0) & (index[1:] >= 0)]
    return np.bincount(pairs, minlength=size * size).reshape(size, size)


def state_bits(traps: int) -> Ints:
    """Return bits[s, k], which is 1 if trap k is occupied in joint state s."""
    return (np.arange(1 << traps)[:, None] >> np.arange(traps)) & 1
