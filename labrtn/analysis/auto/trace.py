"""A trace in the form that the model is fitted to: in units of its noise, without gaps, cut into segments."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from labrtn.analysis.auto.noise import white_noise
from labrtn.analysis.auto.segments import Ints, find_edges, running_sum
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
    least_noise: float  # in units; below it, the converter's steps or rounding would pass for traps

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
        return np.log1p(np.arange(self.size) / 10) / np.log1p(self.size / 10)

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


def make_trace(values: Floats, *, stride: int = 1, pole: float = 0.0, log_age: Floats | None = None) -> Trace:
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
    floor = max(0.4 * quantum, 1e-6 * (middle_range or np.ptp(values) or abs(offset) or 1.0))
    unit = max(noise, floor)
    scaled = values - offset
    scaled /= unit
    return Trace(*_segmented(scaled, None), kept, log_age, offset, unit, stride, pole, floor / unit)


def reweighted(trace: Trace, weights: Floats) -> Trace:
    """The evenly weighted `trace` with an inverse variance for each sample."""
    total, weight, edges, scatter = _segmented(np.diff(trace.total), weights)
    return replace(trace, total=total, weight=weight, edges=edges, scatter=scatter)


def _segmented(scaled: Floats, weights: Floats | None) -> tuple[Floats, Floats, Ints, float]:
    total = running_sum(scaled if weights is None else scaled * weights)
    weight = np.arange(len(scaled) + 1.0) if weights is None else running_sum(weights)
    edges = find_edges(total, weight, EDGE_THRESHOLD)
    scaled -= np.repeat(np.diff(total[edges]) / np.diff(weight[edges]), np.diff(edges))
    return total, weight, edges, float(scaled @ (scaled if weights is None else scaled * weights))
