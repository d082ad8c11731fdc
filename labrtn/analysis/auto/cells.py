"""Cells: the segments of a trace, cut further wherever the model needs to look closer."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from labrtn.analysis.auto.segments import Ints
from labrtn.analysis.auto.trace import Trace
from labrtn.analysis.results import Floats

LONG_GAP = 8  # missing samples, after which the traps may be in any state


class Wander(NamedTuple):
    """The baseline is a random walk. These are the variances it gains, in squared units of the trace."""

    steady: float = 0.0  # in each sample: drift and 1/f noise
    ageing: float = 0.0  # over the whole record, evenly in log time: gradual recovery, or settling


@dataclass(frozen=True, eq=False)
class Cells:
    trace: Trace
    wander: Wander
    grid: int  # samples between the regular cuts made for faint traps; 0 for none
    edges: Ints
    mean: Floats
    weight: Floats

    @cached_property
    def span(self) -> Floats:
        return np.diff(self.edges).astype(np.float64)

    @cached_property
    def scatter(self) -> float:
        """The weighted sum of squares about the cells' means."""
        if len(self.mean) == self.trace.size:
            return 0.0
        segment = np.searchsorted(self.trace.edges, self.edges[:-1], "right") - 1
        explained = self.weight @ (self.mean - self.trace.segment_means[segment]) ** 2
        return max(self.trace.scatter - float(explained), 0.0)

    @cached_property
    def growth(self) -> Floats:
        """The variance that the baseline gains from the middle of the cell before."""
        growth, (steady, ageing) = np.zeros(len(self.mean)), self.wander
        if steady:
            ends = self.trace.position(self.edges[:-1]) + self.trace.position(self.edges[1:] - 1)
            growth[1:] += steady / 2 * (ends[1:] - ends[:-1])
        if ageing:
            growth[1:] += ageing * np.diff(self.trace.log_age[(self.edges[:-1] + self.edges[1:] - 1) // 2])
        return growth

    @cached_property
    def skipped(self) -> Ints:
        """The number of missing samples before each cell."""
        starts = self.edges[:-1]
        return np.maximum(self.trace.position(starts) - self.trace.position(starts - 1) - 1, 0)

    @cached_property
    def jump_share(self) -> Floats | float:
        """The chance that a given one-off step falls at the start of each cell."""
        if not self.trace.recovering:
            return 1 / self.trace.size
        return 0.3 / self.trace.size + 0.7 * self.age_share

    @property
    def age_share(self) -> Floats:
        """The share of the record's log time that passes just before each cell's first sample."""
        log_age, starts = self.trace.log_age, self.edges[:-1]
        return np.maximum(log_age[starts] - log_age[starts - 1], 0.0)

    @cached_property
    def on_edge(self) -> NDArray[np.bool_]:
        """Brief cells partway up a clear step, as when a sample averages across it."""
        between, rise = np.zeros(len(self.mean), np.bool_), np.diff(self.mean)
        between[1:-1] = (rise[:-1] * rise[1:] > 0) & (np.abs(rise[:-1] + rise[1:]) > 5)
        return between & (self.span <= 2)


def cut(trace: Trace, wander: Wander, grid: int) -> Cells:
    """Cut the segments every `grid` samples, and often enough that the baseline is flat within a cell."""
    edges, size = trace.edges, trace.size
    if grid == 1:
        edges = np.arange(size + 1)
    else:
        if grid:
            edges = _with_cuts(edges, np.arange(grid, size, grid))
        if any(wander):
            edges = _with_cuts(edges, _baseline_cuts(trace, wander))
        if trace.kept is not None:
            edges = np.union1d(edges, 1 + np.flatnonzero(np.diff(trace.kept) > LONG_GAP))
    return Cells(trace, wander, grid, edges, *trace.means(edges))


def _baseline_cuts(trace: Trace, wander: Wander) -> Ints:
    """A walk that gains variance q in a sample is resolved in 1 / sqrt(q) samples."""
    if not wander.ageing:
        return np.arange(0, trace.size, max(int(wander.steady**-0.5), 1))[1:]
    pace = np.sqrt(wander.steady + wander.ageing * np.diff(trace.log_age))
    return 2 + np.flatnonzero(np.diff(np.cumsum(np.minimum(pace, 1.0)).astype(np.int64)))


def _with_cuts(edges: Ints, cuts: Ints) -> Ints:
    """Add the cuts that would leave no sliver beside an edge."""
    after = np.searchsorted(edges, cuts)
    room = np.minimum(edges[after] - cuts, cuts - edges[after - 1])
    joined = np.concatenate((edges, cuts[2 * room >= np.diff(cuts, prepend=0)]))
    joined.sort(kind="stable")
    return joined
