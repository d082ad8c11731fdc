"""A trace in the form that the model is fitted to: in units of its noise, without gaps, cut into segments."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from labrtn.analysis.auto.noise import white_noise
from labrtn.analysis.auto.segments import Ints, find_edges, running_sum, scatter_about
from labrtn.analysis.results import Floats

EDGE_THRESHOLD = 14.0  # chi-square; lets noise make a few false edges, which the model then ignores


@dataclass(frozen=True, eq=False)
class Trace:
    """Sample i stands for `stride` samples of the input, and is (input - offset) / unit."""

    total: Floats  # running sum of the weighted samples
    weight: Floats  # running sum of the weights, which are inverse variances
    edges: Ints  # of the segments
    scatter: float  # weighted sum of squares about the segments' means
    kept: Ints | None  # where each sample stood before the gaps were closed; None without gaps
    recovery_age: Floats | None  # `log_age` from the real times; None unless the trace is a recovery
    offset: float
    unit: float
    stride: int
    pole: float  # of the amplifier that was undone; 0 for none
    red: bool  # whether slow noise rules even between neighbouring samples, and `unit` is its size
    least_noise: float  # in units; below it, the converter's steps or rounding would pass for traps
    tailed: bool = False  # whether the steps themselves showed the pole, and not just the noise

    @property
    def size(self) -> int:
        return len(self.total) - 1

    @cached_property
    def segment_means(self) -> Floats:
        return self.means(self.edges)[0]

    @cached_property
    def log_age(self) -> Floats:
        """The logarithm of each sample's time, scaled to rise from 0 to 1."""
        if self.recovery_age is not None:
            return self.recovery_age
        return np.log1p(np.arange(self.size) / 10) / float(np.log1p(self.size / 10))

    @property
    def recovering(self) -> bool:
        return self.recovery_age is not None

    def means(self, edges: Ints) -> tuple[Floats, Floats]:
        """The mean and the weight of each stretch between `edges`."""
        weights = np.diff(self.weight[edges])
        return np.diff(self.total[edges]) / weights, weights

    def position(self, samples: Ints) -> Ints:
        """Where samples stood before the gaps were closed."""
        return samples if self.kept is None else self.kept[samples]

    def head(self, count: int) -> Floats:
        """The first `count` samples."""
        return np.diff(self.total[: count + 1]) / np.diff(self.weight[: count + 1])

    def residual(self, count: int) -> Floats:
        """The first `count` samples about their segments' means."""
        return self.head(count) - np.repeat(self.segment_means, np.diff(np.minimum(self.edges, count)))


def make_trace(
    values: Floats,
    *,
    stride: int = 1,
    pole: float = 0.0,
    log_age: Floats | None = None,
    red_noise: float = 0.0,
) -> Trace:
    """Close the gaps of `values`, scale them to their noise and find their segments."""
    seen = np.isfinite(values)
    kept = None if seen.all() else np.flatnonzero(seen)
    if kept is not None:
        values, log_age = values[kept], None if log_age is None else log_age[kept]
    ranked = np.sort(values[:: 1 + len(values) // 1000])
    offset, middle_range = (
        ranked[len(ranked) // 2],
        ranked[-1 - len(ranked) // 20] - ranked[len(ranked) // 20],
    )
    noise, quantum = white_noise(values)
    floor = max(red_noise, 0.4 * quantum, 1e-6 * (middle_range or np.ptp(values) or abs(offset) or 1.0))
    unit = max(noise, floor)
    total = np.zeros(len(values) + 1)
    np.subtract(values, offset, out=total[1:])
    total /= unit
    np.cumsum(total, out=total)
    weight = np.arange(len(values) + 1.0)
    return Trace(
        total,
        weight,
        *_segmented(total, weight),
        kept,
        log_age,
        offset,
        unit,
        stride,
        pole,
        red_noise > 0,
        floor / unit,
    )


def reweighted(trace: Trace, weights: Floats) -> Trace:
    """The evenly weighted `trace` with an inverse variance for each sample."""
    total, weight = running_sum(np.diff(trace.total) * weights), running_sum(weights)
    edges, scatter = _segmented(total, weight)
    return replace(trace, total=total, weight=weight, edges=edges, scatter=scatter)


def window(trace: Trace, start: int, stop: int) -> Trace:
    """A stretch of `trace` as a trace of its own."""
    total, weight = trace.total[start : stop + 1], trace.weight[start : stop + 1]
    inner = trace.edges[np.searchsorted(trace.edges, start, "right") : np.searchsorted(trace.edges, stop)]
    edges = np.concatenate(([0], inner - start, [stop - start]))
    return replace(
        trace,
        total=total,
        weight=weight,
        edges=edges,
        scatter=scatter_about(total, weight, edges),
        kept=None if trace.kept is None else trace.kept[start:stop],
        recovery_age=None if trace.recovery_age is None else trace.recovery_age[start:stop],
    )


def _segmented(total: Floats, weight: Floats) -> tuple[Ints, float]:
    edges = find_edges(total, weight, EDGE_THRESHOLD)
    return edges, scatter_about(total, weight, edges)
