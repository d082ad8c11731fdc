"""Refines a fit over all paths (Baum-Welch), for traps whose brief dwells the best path would miss."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from labrtn.analysis.auto.cells import Cells, cut
from labrtn.analysis.auto.chain import Chain, Traps
from labrtn.analysis.auto.em import Step, em_step
from labrtn.analysis.auto.fit import Fit, carried_to, follow_from, learn, restarted
from labrtn.analysis.auto.merit import traps_of
from labrtn.analysis.auto.viterbi import JUMPS, STRAYS
from labrtn.analysis.results import Floats

SEEN_AT = 20.0  # the chi-square below which a dwell is lost to the best path


@dataclass(frozen=True, eq=False)
class Refined:
    """The best path under the final parameters, with what all the paths together say."""

    fit: Fit
    moves: Floats  # expected counts from sample to sample
    expected: Floats  # the level in each cell
    cost: float
    summed: bool  # False if the best path was the only one that mattered
    first: "Refined | None" = None  # of a long record, the first stretch, which alone keeps its fine cells

    @property
    def grid(self) -> int:
        """The samples in one of the moves that were counted."""
        return max((self.first or self).fit.cells.grid, 1)


class Summed(NamedTuple):
    """Where Baum-Welch ended. `fit` has its parameters, but still the path that it began with."""

    fit: Fit
    base: Floats
    step: Step
    cost: float


def refine(fit: Fit, rounds: int = 40) -> Refined:
    grid = _grid(fit)
    if grid is None:
        model = learn(fit)
        if fit.cells.trace.red:
            model = replace(model, chain=replace(model.chain, amplitudes=_plateau_amplitudes(fit)))
        fit = replace(fit, model=model)
        return Refined(fit, fit.moves, fit.model.chain.levels[fit.path], fit.cost, summed=False)
    if grid != fit.cells.grid:
        fit = carried_to(fit, cut(fit.cells.trace, fit.cells.wander, grid))
    return best_path(sum_paths(fit, fit.baseline[0], rounds))


def sum_paths(fit: Fit, base: Floats, rounds: int = 40) -> Summed:
    chain, noise, cost = fit.model.chain, fit.model.noise, np.inf
    recent, trace = [chain], fit.cells.trace
    # Which of two like traps made a step is barely known, and EM would crawl on for nothing.
    crawls = isinstance(chain, Traps) and alike(fit, chain).any()
    tolerance = 0.1 + (2e-4 if crawls else 3e-6) * len(base)
    for turn in range(rounds):
        if len(recent) == 3:
            chain, recent = _leap(*recent), []
        step = _step(fit, chain, noise, base)
        if turn == 2 and fit.cells.grid and fit.cells.wander.steady:
            fit, base, step = _stiffen(fit, chain, noise, base, step)
        before, cost = cost, step.cost + _baseline_cost(fit, base)
        cost += trace.size * np.log(noise) + fit.cells.scatter / (2 * noise**2)
        squares = fit.cells.scatter + noise**2 * step.squares
        noise = max(np.sqrt(squares / max(trace.size - len(fit.strays), 1)), trace.least_noise)
        chain = chain.refitted(step.amplitudes, step.moves)
        base = fit.smoothed(fit.cells.mean - step.expected)[0]
        recent.append(chain)
        if turn >= 2 and len(recent) > 1 and abs(before - cost) < tolerance:
            break
    return Summed(replace(fit, model=replace(fit.model, chain=chain, noise=float(noise))), base, step, cost)


def without_trap(fit: Fit, base: Floats, k: int) -> tuple[Fit, Floats]:
    """A start for `sum_paths`, in which the baseline takes over what trap `k` held on average."""
    traps = traps_of(fit)
    path = (fit.path >> (k + 1) << k) | (fit.path & ((1 << k) - 1))
    fewer = replace(fit, model=replace(fit.model, chain=traps.without(k)), path=path.astype(np.uint8))
    return fewer, base + traps.amplitudes[k] * traps.flips[k, 0] / traps.flips[k].sum()


def best_path(summed: Summed) -> Refined:
    fit, base, step, cost = summed
    final = restarted(follow_from(base[0], fit.model, fit.cells))
    return Refined(final, step.moves, step.expected, cost, summed=True)


def _plateau_amplitudes(fit: Fit) -> Floats:
    """The amplitudes without the samples beside each step. In red noise, partial ones hide among them."""
    cells, steps = fit.cells, fit.cells.edges[1:-1][fit.path[1:] != fit.path[:-1]]
    edges = np.union1d(cells.edges, np.concatenate((steps - 1, steps + 1)))
    finer = carried_to(fit, Cells(cells.trace, cells.wander, 0, edges, *cells.trace.means(edges)))
    finer.kinds[np.isin(edges[:-1], np.concatenate((steps - 1, steps))) & (finer.kinds != JUMPS)] = STRAYS
    return learn(finer).chain.amplitudes


def _baseline_cost(fit: Fit, base: Floats) -> float:
    """What the sum over paths leaves out: it takes the baseline as known, and ignores the strays."""
    growth, rises = fit.growth[1:], np.diff(base)
    freedom = np.sum(fit.baseline[1] / fit.variance)
    return float(freedom + 0.5 * rises @ (rises / (growth + 1e-18)) + 10 * (len(fit.jumps) + len(fit.strays)))


def _stiffen(fit: Fit, chain: Chain, noise: float, base: Floats, step: Step) -> tuple[Fit, Floats, Step]:
    """The baseline was tuned to follow the dwells that the best path misses. Here they are counted."""
    while (steady := fit.cells.wander.steady / 30) > 0:
        wander = fit.cells.wander._replace(steady=steady if steady * fit.cells.trace.size**2 > 10 else 0.0)
        stiffer = replace(fit, cells=replace(fit.cells, wander=wander))
        new_base = stiffer.smoothed(fit.cells.mean - step.expected)[0]
        new_step = _step(stiffer, chain, noise, new_base)
        if new_step.cost + _baseline_cost(stiffer, new_base) > step.cost + _baseline_cost(fit, base):
            break
        fit, base, step = stiffer, new_base, new_step
    return fit, base, step


def _leap(first: Chain, second: Chain, third: Chain) -> Chain:
    """EM closes in on its limit geometrically; go there at once (Aitken's extrapolation)."""
    if not (isinstance(first, Traps) and isinstance(second, Traps) and isinstance(third, Traps)):
        return third
    a, b, c = (
        np.log(np.column_stack((t.flips, np.abs(t.amplitudes) + 1e-9))) for t in (first, second, third)
    )
    ratio = np.clip((c - b) * (b - a) / ((b - a) ** 2 + 1e-18), 0.0, 0.85)
    factor = np.exp(np.clip((c - b) * ratio / (1 - ratio), -0.5, 0.5))
    return Traps(third.amplitudes * factor[:, 2], np.minimum(third.flips * factor[:, :2], 0.9))


def _step(fit: Fit, chain: Chain, noise: float, base: Floats) -> Step:
    variance = fit.variance * (noise / fit.model.noise) ** 2
    return em_step(chain, fit.cells.mean - base, variance, fit.cells.span, max(fit.cells.grid, 1))


def alike(fit: Fit, traps: Traps) -> NDArray[np.bool_]:
    """The pairs of traps whose steps are too close in size to tell, one step at a time, which trap moved."""
    sizes, pace = np.abs(traps.amplitudes), np.sum(2 / (1 / traps.flips).sum(axis=1))
    resolution = 1.5 * fit.model.noise * np.sqrt(2 * pace + 2 * np.sqrt(fit.cells.wander.steady))
    close = np.abs(sizes[:, None] - sizes) < np.minimum(resolution, 0.12 * np.maximum(sizes[:, None], sizes))
    return np.asarray(close & ~np.eye(len(sizes), dtype=np.bool_))


def _grid(fit: Fit) -> int | None:
    """Samples between the cuts needed to count every dwell: 0 for no cuts, None if one path is enough."""
    chain, trace = fit.model.chain, fit.cells.trace
    if not len(chain.amplitudes):
        return None
    if not isinstance(chain, Traps):
        return fit.cells.grid or None
    briefest, lost = 1 / chain.flips.max(axis=1), SEEN_AT * (fit.model.noise / chain.amplitudes) ** 2
    dwells = trace.size / (1 / chain.flips).sum(axis=1)
    biased = (lost > 0.5) & (lost / briefest > 0.3 / np.sqrt(dwells))
    # A wandering baseline competes with a faint trap for its steps.
    biased |= chain.amplitudes**2 < 60 * fit.model.noise * np.sqrt(fit.cells.wander.steady)
    if trace.red or not biased.any():
        return fit.cells.grid if alike(fit, chain).any() else None
    return max(int(min(briefest.min() / 10, np.maximum(lost / 4, briefest / 50)[biased].min())), 1)


def lost_information(refined: Refined) -> Floats:
    """For each trap, how much not knowing the path inflates the variances of its two rates and amplitude.

    The more a step of EM follows a nudge to its input, the less the data pin that input (Meng and Rubin,
    "Using EM to obtain asymptotic variance-covariance matrices").
    """
    fit, traps = refined.fit, traps_of(refined.fit)
    if refined.first is not None:  # traps that only the whole record showed are slow, and lose nothing
        known = traps_of(refined.first.fit).amplitudes
        gaps = np.abs(traps.amplitudes[:, None] / known - 1)
        return np.where(
            gaps.min(axis=1)[:, None] < 0.1, lost_information(refined.first)[gaps.argmin(axis=1)], 1.0
        )
    if not refined.summed:
        return np.ones((len(traps.amplitudes), 3))
    base, nudge = fit.smoothed(fit.cells.mean - refined.expected)[0], 0.01

    def stepped(factors: Floats) -> Floats:
        nudged = Traps(traps.amplitudes * factors[2], traps.flips * factors[:2])
        step = _step(fit, nudged, fit.model.noise, base)
        chain = nudged.refitted(step.amplitudes, step.moves)
        return np.asarray(np.log(np.abs(np.column_stack((chain.flips, chain.amplitudes))) + 1e-300))

    origin = stepped(np.ones(3))
    follows = np.stack([(stepped(np.exp(nudge * row)) - origin) / nudge for row in np.eye(3)], axis=2)
    inflation = np.linalg.pinv(np.eye(3) - follows).diagonal(axis1=1, axis2=2)
    return np.asarray(np.clip(np.abs(inflation), 1.0, 50.0))
