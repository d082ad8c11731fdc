"""Tests whether the traps are independent, and fits free levels if they are not."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from labrtn.analysis.auto.chain import Levels
from labrtn.analysis.auto.fit import Fit, follow, settle
from labrtn.analysis.auto.merit import traps_of
from labrtn.analysis.auto.refine import Refined, alike, refine
from labrtn.analysis.results import Floats

SIGNIFICANT = 12.0  # nats; chance gets there about once in a million
MINOR = 0.35  # a partner this much smaller leaves the larger trap a fair two-state description


@dataclass(frozen=True, eq=False)
class Coupling:
    coupled: bool  # some trap's rates depend on another's state
    twins: bool  # some traps are so alike that their joint states share levels
    fictitious: NDArray[np.bool_]  # traps that are only the parts of a defect with more than two states


def find_coupling(refined: Refined) -> Coupling:
    traps = traps_of(refined.fit)
    sizes, cells = np.abs(traps.amplitudes), refined.fit.cells
    gaps = int(np.count_nonzero(cells.skipped > 1)) if cells.trace.kept is not None else 0
    coupled, fictitious = False, np.zeros(len(sizes), np.bool_)
    twins = alike(refined.fit, traps)
    for k, j in combinations(range(len(sizes)), 2):
        pair = np.eye(4)[(traps.design[:, k] + 2 * traps.design[:, j]).astype(np.int64)]
        moves = (pair.T @ refined.moves @ pair).reshape(2, 2, 2, 2)  # [j, k, next j, next k]
        # Segments put a faint step at the edge of a large one nearby.
        blur = (
            refined.grid if cells.grid else max(20 * (refined.fit.model.noise / sizes[[k, j]].min()) ** 2, 1)
        )
        if _one_defect(moves, blur, gaps):
            coupled = True
            fictitious[[k, j]] |= sizes[[j, k]] > MINOR * sizes[[k, j]]
        elif not twins[k, j]:
            coupled |= _steers(moves) or _steers(moves.transpose(1, 0, 3, 2))
    return Coupling(coupled, bool(twins.any()), fictitious)


def _surprise(seen: float, expected: float) -> float:
    """The log-likelihood ratio of a Poisson count."""
    return float(seen * np.log((seen + 1e-9) / (expected + 1e-9)) - seen + expected)


def _one_defect(moves: Floats, blur: float, gaps: int) -> bool:
    """Whether two traps switch together, or one of their four joint states is as good as never entered."""
    of_first, of_second, total = moves.sum(axis=(1, 3)), moves.sum(axis=(0, 2)), moves.sum()
    expected = np.einsum("ac,bd->abcd", of_first, of_second).reshape(4, 4) / total
    seen, moved = moves.reshape(4, 4), 1 - np.eye(4)
    together, by_chance = np.trace(seen[::-1]), blur * np.trace(expected[::-1]) + gaps / 4
    fewer = min(np.trace(of_first[::-1]), np.trace(of_second[::-1]))
    if together > max(3 * by_chance, 0.3 * fewer) and _surprise(together, by_chance) > SIGNIFICANT:
        return True
    entries = zip((seen * moved).sum(axis=0), (expected * moved).sum(axis=0), strict=True)
    return any(got < 0.15 * due and _surprise(got, due) > SIGNIFICANT for got, due in entries)


def _steers(moves: Floats) -> bool:
    """Whether a rate of the second trap changes by half or more with the state of the first."""
    for state in (0, 1):
        flips, samples = moves[:, state, :, 1 - state].sum(axis=1), moves[:, state].sum(axis=(1, 2)) + 1e-9
        rates, pooled = flips / samples, samples * flips.sum() / samples.sum()
        if rates.max() > 1.5 * rates.min() and sum(map(_surprise, flips, pooled)) > SIGNIFICANT:
            return True
    return False


def free_levels(refined: Refined) -> Refined:
    """The fit again, with each level that was visited free to lie anywhere and to lead to any other."""
    fit = refined.fit
    visited = np.unique(fit.path)
    states = visited[np.argsort(fit.model.chain.levels[visited])]
    levels = fit.model.chain.levels[states]
    close = min(fit.model.noise, 0.3 * np.abs(fit.model.chain.amplitudes).min())
    member = np.eye(len(states))[np.cumsum(np.diff(levels, prepend=levels[0]) > close)]
    member = member[:, member.any(axis=0)]
    levels = levels @ member / member.sum(axis=0)
    chain = Levels.counted(levels[1:] - levels[0], member.T @ refined.moves[np.ix_(states, states)] @ member)
    fit = settle(follow(replace(fit.model, chain=chain), fit.cells), rounds=3)
    while len(fit.model.chain.levels) > 2 and (fewer := _without_rarest(fit)).cost < fit.cost + 8:
        fit = fewer
    return refine(fit)


def _without_rarest(fit: Fit) -> Fit:
    others = np.sort(np.argsort(fit.moves.sum(axis=1))[1:])
    levels = fit.model.chain.levels[others]
    chain = Levels.counted(levels[1:] - levels[0], fit.moves[others][:, others] + 0.1)
    return follow(replace(fit.model, chain=chain), fit.cells)


def real_traps(fit: Fit, final: Fit, coupling: Coupling) -> list[bool]:
    """Beside a defect with many states, a trap is kept if it dwarfs that defect or acts on all its levels."""
    sizes = np.abs(traps_of(fit).amplitudes)
    largest = sizes[coupling.fictitious].max(initial=0.0)
    return [
        not false and bool(MINOR * size > largest or _shifts_every_level(final, size))
        for size, false in zip(sizes, coupling.fictitious, strict=True)
    ]


def _shifts_every_level(fit: Fit, amplitude: float) -> bool:
    """Whether the levels come in pairs `amplitude` apart."""
    levels, samples = fit.model.chain.levels, fit.moves.sum(axis=1)
    paired = np.abs(np.abs(levels[:, None] - levels) - amplitude) < max(fit.model.noise, 0.05 * amplitude)
    return bool(samples @ paired.any(axis=1) > 0.95 * samples.sum())
