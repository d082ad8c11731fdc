"""Chooses the traps: whichever make the trace cheapest to describe."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from labrtn.analysis.auto.cells import Cells, Wander, cut
from labrtn.analysis.auto.chain import MOST_TRAPS, NO_TRAPS, Traps
from labrtn.analysis.auto.fit import Fit, Model, follow, learn, settle
from labrtn.analysis.auto.merit import better, clarity, plausible, switches, traps_of
from labrtn.analysis.auto.trace import Trace
from labrtn.analysis.auto.tuning import RUNG, STIFF, tune_jitter, tune_wander

PLAIN = 3.0  # noises; the baseline cannot have been following a trap as large as this


def first_fit(trace: Trace) -> Fit:
    """No traps, and every step a jump."""
    model = Model(NO_TRAPS, jumps=len(trace.edges) / 2)
    return tune_wander(settle(follow(model, cut(trace, Wander(), 0)), rounds=1), STIFF)


def search(fit: Fit) -> Fit:
    """Add traps while the price falls, and drop those that later ones have made needless.

    A trap may stand out only once its fellows are known too, so a few doubtful ones are let in.
    """
    doubtful, tuned = 0, fit
    for _ in range(4 * MOST_TRAPS):
        if doubtful < 3 and (grown := _add_trap(fit)) is not None:
            fit = grown
            if abs(traps_of(fit).amplitudes[-1]) < PLAIN * fit.model.noise:
                fit = tuned = tune_wander(fit, STIFF)
            doubtful = 0 if not any(fit.cells.wander) or clarity(fit)[-1] > 1 else doubtful + 1
        elif (simpler := _simplify(fit)) is not None:
            fit = simpler
        elif fit is not tuned:
            before, fit = fit.cells.wander, (tuned := tune_wander(fit, STIFF))
            if fit.cells.wander == before and not len(fit.jumps):
                break
        elif (
            len(fit.jumps)
            and fit.cells.wander.steady > STIFF / RUNG
            and (looser := tune_jitter(fit)) is not fit
        ):
            fit = looser
        else:
            break
    return fit


def _add_trap(fit: Fit) -> Fit | None:
    if len(traps_of(fit).amplitudes) == MOST_TRAPS:
        return None
    for model, cells in _richer_models(fit):
        trial = follow(model, cells)
        if trial.cost < fit.cost and switches(trial)[-1] >= 2:
            trial = settle(trial, rounds=3)
            if better(trial, fit) and plausible(trial).all():
                return trial
    return None


def _richer_models(fit: Fit) -> Iterator[tuple[Model, Cells]]:
    """With one more trap, of a size that unexplained steps suggest: exactly, or failing that roughly."""
    (steady, ageing), model = fit.cells.wander, fit.model
    rough = not model.jitter and np.count_nonzero(fit.jump_sizes > 10 * model.noise) > 2
    for jitter, most in [(model.jitter, 3), (0.05, 1)][: 1 + rough]:
        for amplitude, count in _unexplained_steps(fit, jitter, most) + _opposite_jumps(fit):
            chance = min(count / fit.cells.trace.size, 0.3)
            jumps = max(model.jumps - count, model.jumps / 4, 1.0)
            richer = replace(
                model, chain=traps_of(fit).plus(amplitude, chance, chance), jumps=jumps, jitter=jitter
            )
            yield richer, fit.cells
            if steady > 0.01 * chance * amplitude**2 and amplitude < PLAIN * model.noise:
                # The baseline may have been following this trap, and then leaves it nothing to explain.
                yield richer, cut(fit.cells.trace, Wander(steady / RUNG**2, ageing), 0)


def _opposite_jumps(fit: Fit) -> list[tuple[float, int]]:
    """The size of two jumps that undo each other. Segments measure a few faint steps less well."""
    sizes = fit.jump_sizes
    if not 2 <= len(sizes) <= 20:
        return []
    mismatch = np.abs(sizes[:, None] + sizes) / np.hypot(fit.jump_errors[:, None], fit.jump_errors)
    one, other = np.unravel_index(mismatch.argmin(), mismatch.shape)
    return [(abs(sizes[one] - sizes[other]) / 2, 2)] if mismatch.min() < 3 and one != other else []


def _unexplained_steps(fit: Fit, jitter: float, most: int) -> list[tuple[float, int]]:
    """The commonest sizes, with their counts, among the steps both up and down that no trap accounts for."""
    trace = fit.cells.trace
    lasting = np.flatnonzero(np.diff(trace.edges) > 1)
    if len(lasting) < 3:
        return []
    signal = fit.model.chain.levels[fit.path] * fit.cells.weight
    weights = np.diff(trace.weight[trace.edges])
    left = (
        trace.segment_means
        - np.add.reduceat(signal, np.searchsorted(fit.cells.edges, trace.edges[:-1])) / weights
    )
    steps, variance = np.diff(left[lasting]), fit.model.noise**2 / weights[lasting]
    variance = variance[1:] + variance[:-1]
    least = 1.5 * PLAIN * fit.model.noise * trace.red  # red noise is itself made of smaller steps
    clear = np.flatnonzero(steps**2 > np.maximum(22 * variance, least**2))
    share = 1 + 2 * (len(clear) // 1000)  # an odd stride, since up and down take turns
    clear = clear[::share]
    sizes, up, variance = np.abs(steps[clear]), steps[clear] > 0, variance[clear]
    votes = np.log(sizes**2 / variance / 15)
    variance = variance + (jitter * sizes) ** 2 + np.sqrt(fit.cells.wander.steady) * fit.model.noise
    tried = np.sort(sizes)[:: 1 + len(sizes) // 100]
    near = np.exp(-((tried[:, None] - sizes) ** 2) / (4 * variance))
    found: list[tuple[float, int]] = []
    while len(found) < most and len(tried):
        support = np.sqrt((near @ (votes * up)) * (near @ (votes * ~up)))
        best = int(support.argmax())
        if support[best] < 0.25:
            break
        own = near[best] > 0.1
        weight = votes * near[best] / np.sqrt(variance)
        found.append(
            (float(weight @ sizes / weight.sum()), max(int(share * np.count_nonzero(own * votes)), 2))
        )
        votes = votes * ~own
    return found


def _simplify(fit: Fit) -> Fit | None:
    for rival in _simpler_models(fit):
        trial = follow(rival, fit.cells)
        if trial.cost < fit.cost + 100 + 2 * len(trial.jumps):
            trial = follow(learn(trial), fit.cells)
            if better(trial, fit) and np.sum(~plausible(trial)) <= np.sum(~plausible(fit)):
                return settle(trial)
    return None


def _simpler_models(fit: Fit) -> Iterator[Model]:
    """Without a needless jump or a weak trap; with like traps merged, or those that move as one recast."""
    traps, sizes = traps_of(fit), np.abs(traps_of(fit).amplitudes)
    flipped = np.bincount(fit.path[1:] ^ fit.path[:-1], minlength=len(traps.levels))
    together = (traps.design.T * flipped) @ traps.design
    counts = together.diagonal()
    if 0 < len(fit.jumps) <= 4 and not fit.cells.trace.recovering:
        # A slow trap that was started in the wrong state makes up for it with a jump of its own size.
        like = np.any(np.abs(np.abs(fit.jump_sizes) - sizes[:, None]) < 4 * fit.jump_errors, axis=1)
        if like.any():
            even = np.where(like[:, None], (counts[:, None] + 1) / fit.cells.trace.size, traps.flips)
            yield replace(fit.model, chain=Traps(traps.amplitudes, even), jumps=1e-9)
    for rank, k in enumerate(np.argsort(counts * np.minimum(sizes**2, 25))):
        model = replace(fit.model, chain=(others := traps.without(k)), jumps=fit.model.jumps + counts[k] / 2)
        partners = [j for j in range(len(sizes)) if j != k and together[k, j] > 0.25 * counts[k]]
        if partners or (rank < 2 and (counts[k] < 30 or sizes[k] < 4 * fit.model.noise)):
            yield model
        for j in partners:
            for amplitude in (sizes[k] + sizes[j], abs(sizes[k] - sizes[j])):
                yield replace(model, chain=others.plus(amplitude, *[traps.flips[k].mean()] * 2))
        for gap in np.abs(sizes / sizes[k] - 1)[counts >= counts[k]]:
            if 0 < gap < 0.25:
                yield replace(fit.model, chain=others, jitter=min(max(gap / 2, fit.model.jitter), 0.12))
