"""A trace as the published methods see it, and the result that they build from a sequence of levels."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from labrtn.analysis.inputs import polarity
from labrtn.analysis.results import Defect, Posterior, Quantity, RtnResult, Trap
from labrtn.core.arrays import Bools, Floats, Ints
from labrtn.errors import Diagnostic


@dataclass(frozen=True, eq=False)
class Trace:
    values: Floats
    quantity: Quantity

    @cached_property
    def sign(self) -> float:
        return polarity(self.values, self.quantity)

    @cached_property
    def shift(self) -> Floats:
        """The values, turned so that a trapped charge raises them."""
        return self.sign * self.values

    @cached_property
    def seen(self) -> Bools:
        return ~np.isnan(self.values)

    @cached_property
    def samples(self) -> Floats:
        return self.shift[self.seen]

    @cached_property
    def noise(self) -> float:
        """The white noise, from differences between neighbours. Steps are outliers among those."""
        rises = np.abs(np.diff(self.samples))
        spread = 1.5 * float(np.quantile(rises, 0.68))
        for _ in range(5):
            spread = float(np.sqrt(np.mean(rises[rises <= 4 * spread] ** 2)))
        return max(spread / 2**0.5, 1e-6 * float(np.ptp(self.samples)))  # a floor for noise-free input

    def held(self, per_sample: Ints) -> Ints:
        """Spread one entry for each usable sample over the whole trace, holding it across gaps."""
        held: Ints = per_sample[np.maximum(np.cumsum(self.seen) - 1, 0)]
        return held


def rtn_result(
    trace: Trace,
    dt: float,
    method: str,
    *,
    fitted_shift: Floats,
    noise: float,
    detection_limit: float,
    traps: Sequence[Trap],
    doubts: Sequence[Diagnostic],
    independent: bool,
    posterior: Posterior | None = None,
) -> RtnResult:
    """Read the levels, and the rates between them, off the noise-free trace."""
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
        trusted=not doubts,
        diagnostics=tuple(doubts),
        dt=dt,
        levels=levels,
        level_index=index,
        rates=rates,
        independent=independent,
        posterior=posterior,
    )


def count_pairs(index: Ints, size: int) -> Ints:
    """counts[i, j]: how often j follows i. An index of -1 is in no pair."""
    pairs = (index[:-1] * size + index[1:])[(index[:-1] >= 0) & (index[1:] >= 0)]
    return np.bincount(pairs, minlength=size * size).reshape(size, size)


def state_bits(traps: int) -> Ints:
    """bits[s, k]: whether trap k is occupied in joint state s."""
    return (np.arange(1 << traps)[:, None] >> np.arange(traps)) & 1
