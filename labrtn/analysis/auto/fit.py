"""The model, and its fit to a trace along the single best path.

    sample = level of the traps + baseline + white noise,  or else a stray value

The baseline is a random walk that now and then jumps. Emissions are such jumps, and so are the steps of
any trap not yet in the model. Every part has a cost in nats, and models are compared by the sum.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from labrtn.analysis.auto.background import Background, Residual, measure_background
from labrtn.analysis.auto.cells import LONG_GAP, Cells
from labrtn.analysis.auto.chain import Chain
from labrtn.analysis.auto.kernels import UNKNOWN, smooth
from labrtn.analysis.auto.segments import Ints, running_sum
from labrtn.analysis.auto.viterbi import FOLLOWS, JUMPS, STRAYS, States, decode
from labrtn.analysis.results import Floats

# Nats added to the cost of a jump that falls and of one that rises.
RECOVERY_JUMPS = (-1.0, 1.5)  # a one-off capture is some twelve times rarer than an emission
STEADY_JUMPS = (2.0, 2.0)  # at constant bias, steps that never come back are rare


@dataclass(frozen=True, eq=False)
class Model:
    chain: Chain
    noise: float = 1.0  # in units of the trace
    jumps: float = 1.0  # expected in the record
    spikes: float = 1.0  # expected in the record
    blurred: float = 0.05  # the chance that a sample falls partway up a step
    jitter: float = 0.0  # how much the steps of one trap differ, as a share of their size
    start: float = np.nan  # the baseline at the first sample, if known
    sites: Ints | None = None  # the only samples at which the baseline may jump; None for any


@dataclass(frozen=True, eq=False)
class Fit:
    model: Model
    cells: Cells
    path: States  # the chain's state in each cell
    kinds: States
    cost: float

    @cached_property
    def jumps(self) -> Ints:
        """The cells that start with a jump."""
        return np.flatnonzero(self.kinds == JUMPS)

    @cached_property
    def strays(self) -> Ints:
        return np.flatnonzero(self.kinds == STRAYS)

    @cached_property
    def variance(self) -> Floats:
        """Of each cell's mean; a stray cell tells nothing."""
        variance = self.model.noise**2 / self.cells.weight
        variance[self.strays] = UNKNOWN
        return variance

    @cached_property
    def growth(self) -> Floats:
        """The variance that the baseline gains before each cell."""
        growth = self.cells.growth
        if self.model.jitter or len(self.jumps):
            growth = growth.copy()
            growth[1:] += (self.model.jitter * np.diff(self.model.chain.levels[self.path])) ** 2
            growth[self.jumps] = UNKNOWN
        return growth

    def smoothed(self, values: Floats) -> tuple[Floats, Floats]:
        """The baseline that `values`, one for each cell, imply, and its variance."""
        base, doubt = np.empty(len(values)), np.empty(len(values))
        smooth(values, self.variance, self.growth, base, doubt)
        return base, doubt

    @cached_property
    def baseline(self) -> tuple[Floats, Floats]:
        return self.smoothed(self.cells.mean - self.model.chain.levels[self.path])

    @cached_property
    def jump_sizes(self) -> Floats:
        return self.baseline[0][self.jumps] - self.baseline[0][self.jumps - 1]

    @property
    def smooth_fall(self) -> float:
        """How far the baseline falls from first to last, jumps apart."""
        return float(self.baseline[0][0] - self.baseline[0][-1] + self.jump_sizes.sum())

    @property
    def gradual(self) -> bool:
        """Whether the baseline clearly falls, and more of that smoothly than in jumps."""
        least = (2 if self.cells.wander.ageing else 5) * self.model.noise
        return bool(self.smooth_fall > max(least, -self.jump_sizes[self.jump_sizes < 0].sum()))

    @cached_property
    def moves(self) -> Floats:
        """Counts of the moves from each sample's state to the next one's."""
        states, path = len(self.model.chain.levels), self.path.astype(np.intp)
        moves = np.bincount(path[:-1] * states + path[1:], minlength=states**2).astype(np.float64)
        moves[:: states + 1] += np.bincount(path, self.cells.span - 1, states)
        return moves.reshape(states, states)

    @cached_property
    def information(self) -> tuple[Floats, Floats]:
        """The normal equations of the amplitudes along this path, with the baseline integrated out."""
        design = self.model.chain.design
        normal, right = np.empty((design.shape[1], design.shape[1])), np.empty(design.shape[1])
        for k, column in enumerate(design.T):
            occupied = column[self.path]
            occupied -= self.smoothed(occupied)[0]
            occupied /= self.variance
            normal[k] = np.bincount(self.path, occupied, len(design)) @ design
            right[k] = occupied @ self.cells.mean
        return normal, right

    def unexplained(self, signal: Floats) -> Residual:
        """The trace less `signal`, one value for each cell, and less the jumps and the strays."""
        steps = np.zeros(len(signal))
        steps[self.jumps] = self.jump_sizes
        np.cumsum(steps, out=steps)
        taken = signal + steps
        taken[self.strays] = (self.cells.mean - self.baseline[0] + steps)[self.strays]
        return Residual(self.cells, running_sum(taken * self.cells.weight))

    @cached_property
    def background(self) -> Background:
        return measure_background(self.unexplained(self.model.chain.levels[self.path]), self.model.noise)

    @cached_property
    def jump_variances(self) -> Floats:
        """Of the baseline before each jump, and after it."""
        doubt, background = self.baseline[1][np.stack((self.jumps - 1, self.jumps))], self.background
        return np.asarray(doubt * background.inflation(np.maximum(background.white / doubt, 1.0)))

    @cached_property
    def jump_errors(self) -> Floats:
        """The standard error of each jump's size."""
        return np.asarray(np.sqrt(self.jump_variances.sum(axis=0)))


def follow(model: Model, cells: Cells) -> Fit:
    """The best path of `model` through `cells`."""
    trace, chain, grid = cells.trace, model.chain, max(cells.grid, 1)
    jump_cost = np.empty(len(cells.mean))
    jump_cost[:] = -np.log(np.minimum(model.jumps * cells.jump_share, 0.5))
    fall, rise = RECOVERY_JUMPS if trace.recovering else STEADY_JUMPS
    jump_cost += fall
    if model.sites is not None:
        jump_cost[~np.isin(cells.edges[:-1], model.sites)] = np.inf
    stray_cost = np.where(cells.span <= 4, cells.span * np.log(trace.size / model.spikes), np.inf)
    stray_cost[cells.on_edge] = np.minimum(stray_cost[cells.on_edge], -np.log(model.blurred) - 1)
    span = cells.span if grid == 1 else cells.span / grid
    if trace.kept is not None:
        span = np.where(cells.skipped >= LONG_GAP, -span, span)
    path, kinds = np.empty(len(span), np.uint8), np.empty(len(span), np.uint8)
    variance, rise_cost = model.noise**2 / cells.weight, rise - fall
    moves = -chain.log_moves(grid)
    cost = decode(
        cells.mean,
        variance,
        cells.growth,
        span,
        jump_cost,
        stray_cost,
        rise_cost,
        model.start,
        model.jitter,
        chain.levels,
        moves,
        np.argsort(moves, axis=1),
        path,
        kinds,
    )
    cost += trace.size * np.log(model.noise) + cells.scatter / (2 * model.noise**2)
    return Fit(model, cells, path, kinds, cost + model.jumps + model.spikes)


def follow_from(start: float, model: Model, cells: Cells) -> Fit:
    """The best path whose baseline starts at `start`. Unaided, the beam may settle a whole step off."""
    return replace(follow(replace(model, start=start), cells), model=model)


def restarted(fit: Fit) -> Fit:
    """Without the jumps that only make up for a path that began with some traps in the wrong state."""
    if fit.cells.trace.recovering or not len(fit.model.chain.amplitudes):
        return fit
    for start in fit.baseline[0][fit.jumps[:3]] if len(fit.jumps) else ():
        trial = follow_from(start, fit.model, fit.cells)
        if trial.cost < fit.cost and len(trial.jumps) < len(fit.jumps):
            fit = trial
    return fit


def carried_to(fit: Fit, cells: Cells) -> Fit:
    """The same path through other cells of the same segments."""
    old = np.searchsorted(fit.cells.edges, cells.edges[:-1], "right") - 1
    kinds = np.where(fit.kinds[old] == STRAYS, STRAYS, FOLLOWS).astype(np.uint8)
    kinds[np.searchsorted(cells.edges[:-1], fit.cells.edges[fit.jumps]).clip(max=len(old) - 1)] = JUMPS
    return Fit(fit.model, cells, fit.path[old], kinds, fit.cost)


def learn(fit: Fit) -> Model:
    """The parameters that suit the path of `fit` best."""
    model, cells, (normal, right) = fit.model, fit.cells, fit.information
    anchor = 1e-9 * (1 + np.diag(normal))  # holds an amplitude that the path says nothing about
    amplitudes = np.linalg.solve(normal + np.diag(anchor), right + anchor * model.chain.amplitudes)
    chain = model.chain.refitted(amplitudes.astype(np.float64), fit.moves)
    error = cells.mean - chain.levels[fit.path]
    base, doubt = fit.smoothed(error)
    error -= base
    freedom = cells.trace.size - len(fit.strays) - np.sum(doubt / fit.variance)
    squares = cells.scatter + model.noise**2 * (error @ (error / fit.variance))
    noise = max(float(np.sqrt((squares + 2) / (max(freedom, 0) + 2))), cells.trace.least_noise)
    blurred = np.count_nonzero(cells.on_edge[fit.strays])
    switches = np.count_nonzero(fit.path[1:] != fit.path[:-1]) + len(fit.jumps)
    return replace(
        model,
        chain=chain,
        noise=noise,
        jumps=len(fit.jumps) + 1.0,
        spikes=len(fit.strays) - blurred + 1.0,
        blurred=min((blurred + 0.05) / (switches + 1), 0.9),
    )


def settle(fit: Fit, rounds: int = 6) -> Fit:
    """Learn the parameters and follow the path in turn, while the path changes and the cost falls."""
    for _ in range(rounds):
        before, fit = fit, follow(learn(fit), fit.cells)
        same = np.array_equal(before.path, fit.path) and np.array_equal(before.kinds, fit.kinds)
        if same or before.cost - fit.cost < 1 + 2e-4 * len(fit.path):
            break
    return fit
