"""Chooses the traps and the baseline's freedom: whatever makes the trace cheapest to describe."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from labrtn.analysis.auto.cells import Cells, Wander, cut
from labrtn.analysis.auto.chain import MOST_TRAPS, NO_TRAPS, Traps
from labrtn.analysis.auto.fit import Fit, Model, follow, learn, settle
from labrtn.analysis.auto.trace import Trace
from labrtn.analysis.results import Floats

FREEDOM_COSTS = np.array([3.0, 7.0, 3.0])  # nats for steady wander, for ageing and for jitter
STIFF = 3e-3  # the most wander during the search; a looser baseline would follow the fainter traps
PLAIN = 3.0  # noises; the baseline cannot have been following a trap as large as this
RUNG = 9.0  # between the variances tried


def traps_of(fit: Fit) -> Traps:
    assert isinstance(fit.model.chain, Traps)
    return fit.model.chain


def with_traps(fit: Fit, traps: Traps) -> Fit:
    return settle(follow(replace(fit.model, chain=traps), fit.cells))


def switches(fit: Fit) -> Floats:
    return traps_of(fit).tally(fit.moves)[0].sum(axis=1)


def plausible(fit: Fit) -> NDArray[np.bool_]:
    """A trap that switches once is a jump, and one that lasts a single sample is a spike."""
    return (switches(fit) >= 2) & traps_of(fit).lasting


def price(fit: Fit) -> float:
    """The cost of the trace and of the parameters. An amplitude costs as much as its digits."""
    traps = traps_of(fit)
    samples = 1 / (1 / np.maximum(traps.tally(fit.moves)[1], 1)).sum(axis=1)
    digits = np.log1p(4 * np.abs(traps.amplitudes) / fit.model.noise * np.sqrt(samples))
    in_use = np.array([*fit.cells.wander, fit.model.jitter]) > 0
    return fit.cost + float(np.sum(digits + 1) + in_use @ FREEDOM_COSTS)


def _better(trial: Fit, fit: Fit) -> bool:
    """The law of the strays is a rough one, so a trap earns nothing merely by mopping some of them up."""
    return price(trial) - 3 * len(trial.strays) < price(fit) - 3 * len(fit.strays) - 0.5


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


def clarity(fit: Fit) -> Floats:
    """How far each trap's steps stand out of the measured noise; above 1, noise could not have made them."""
    traps = traps_of(fit)
    variance = fit.background.least_allan(1 / traps.flips).sum(axis=1)
    places = fit.cells.trace.size / np.maximum(switches(fit), 1)
    return plausible(fit) * traps.amplitudes**2 / variance / (8 + 2 * np.log(places))


def tune_wander(fit: Fit, most: float = 1.0) -> Fit:
    """Try the baseline's variances on a ladder, each time with the jumps chosen afresh."""
    trace = fit.cells.trace
    faint_jumps = len(fit.jumps) and np.any(
        np.abs(fit.jump_sizes) < np.minimum(15 * fit.jump_errors, fit.model.noise)
    )
    if not (any(fit.cells.wander) or faint_jumps or _stairs(fit) or fit.background.excess.any()):
        return fit
    best = _climb(
        fit,
        "steady",
        (3 / trace.size) ** 2,
        1.0 if _stairs(fit) else max(most, 100 / trace.size**2, fit.cells.wander.steady),
        1 / trace.size,
    )
    if trace.recovering or best.cells.wander.ageing or _stairs(best):
        best = _climb(best, "ageing", 10 / trace.size, np.inf, 1.0)
    return fit if best is fit else settle(best, rounds=2)


def tune_jitter(fit: Fit) -> Fit:
    """Let the steps of a trap differ in size, as they do when defects too small to resolve modulate it."""
    for jitter in (0.02, 0.05, 0.12):
        if jitter > fit.model.jitter and len(fit.model.chain.amplitudes):
            trial = follow(replace(fit.model, jitter=jitter), fit.cells)
            if trial.cost > fit.cost + 20:
                break
            fit = settle(trial, rounds=2) if _better(trial, fit) else fit
    return fit


def _climb(fit: Fit, name: str, lowest: float, highest: float, per_record: float) -> Fit:
    tried = {getattr(fit.cells.wander, name): (price(fit), fit)}

    def worth_going_on(variance: float) -> bool:
        if variance not in tried:
            cells = cut(fit.cells.trace, fit.cells.wander._replace(**{name: variance}), fit.cells.grid)
            trial = follow(fit.model, cells)
            trial = replace(trial, cost=trial.cost - _rebate(trial) + _rebate(fit))
            tried[variance] = (price(trial), trial)
        return tried[variance][0] < min(cost for cost, _ in tried.values()) + 10 + 0.01 * len(fit.path)

    starts = [getattr(fit.cells.wander, name)]
    if _stairs(fit):
        starts.append(min(per_record * len(fit.jumps) * np.median(fit.jump_sizes**2), highest))
    for start in starts:
        rung = round(np.log(start / lowest) / np.log(RUNG)) if start > lowest / 2 else -1
        for direction in (1, -1):
            at = rung + (direction < 0) * direction
            while (
                at >= -1
                and lowest * RUNG**at <= 3 * highest
                and worth_going_on(lowest * RUNG**at if at >= 0 else 0.0)
            ):
                at += direction
    return min(tried.values(), key=lambda pair: pair[0])[1]


def _stairs(fit: Fit) -> bool:
    """Whether the jumps run one way and are barely resolved, as they would be down a slope."""
    sizes, at = fit.jump_sizes, fit.cells.edges[fit.jumps]
    if len(sizes) < 4 or np.mean(sizes[1:] * sizes[:-1] > 0) < 0.7:
        return False
    treads = np.diff(at)
    return bool(np.mean((treads <= 2) | (sizes[1:] ** 2 * treads < 200 * fit.model.noise**2)) > 0.6)


def _rebate(fit: Fit) -> float:
    """What would be saved by fitting the expected number of jumps to the number made."""
    made, expected = len(fit.jumps) + 1, fit.model.jumps
    return float(expected - made + made * np.log(made / expected))


def _add_trap(fit: Fit) -> Fit | None:
    if len(traps_of(fit).amplitudes) == MOST_TRAPS:
        return None
    for model, cells in _richer_models(fit):
        trial = follow(model, cells)
        if trial.cost < fit.cost and switches(trial)[-1] >= 2:
            trial = settle(trial, rounds=3)
            if _better(trial, fit) and plausible(trial).all():
                return trial
    return None


def _richer_models(fit: Fit) -> Iterator[tuple[Model, Cells]]:
    """With one more trap, of a size that unexplained steps suggest: exactly, or failing that roughly."""
    (steady, ageing), model = fit.cells.wander, fit.model
    rough = not model.jitter and np.count_nonzero(fit.jump_sizes > 10 * model.noise) > 2
    for jitter, most in [(model.jitter, 3), (0.05, 1)][: 1 + rough]:
        for amplitude, count in _unexplained_steps(fit, jitter, most):
            chance, jumps = (
                min(count / fit.cells.trace.size, 0.3),
                max(model.jumps - count, model.jumps / 4, 1.0),
            )
            richer = replace(
                model, chain=traps_of(fit).plus(amplitude, chance, chance), jumps=jumps, jitter=jitter
            )
            yield richer, fit.cells
            if steady > 0.01 * chance * amplitude**2 and amplitude < PLAIN * model.noise:
                # The baseline may have been following this trap, and then leaves it nothing to explain.
                yield richer, cut(fit.cells.trace, Wander(steady / RUNG**2, ageing), 0)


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
    clear = np.flatnonzero(steps**2 > 22 * variance)
    clear = clear[:: 1 + 2 * (len(clear) // 1000)]  # an odd stride, since up and down take turns
    share = np.count_nonzero(steps**2 > 22 * variance) / max(len(clear), 1)
    sizes, up, variance = np.abs(steps[clear]), steps[clear] > 0, variance[clear]
    votes = np.log(sizes**2 / variance / 15)
    variance = variance + (jitter * sizes) ** 2 + np.sqrt(fit.cells.wander.steady) * fit.model.noise
    tried = np.sort(sizes)[:: 1 + len(sizes) // 100]
    near = np.exp(-((tried[:, None] - sizes) ** 2) / (4 * variance))
    found = []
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
            if _better(trial, fit) and np.sum(~plausible(trial)) <= np.sum(~plausible(fit)):
                return settle(trial)
    return None


def _simpler_models(fit: Fit) -> Iterator[Model]:
    """Without a weak trap; with two like ones made one; with two that switch together recast."""
    traps, sizes = traps_of(fit), np.abs(traps_of(fit).amplitudes)
    flipped = np.bincount(fit.path[1:] ^ fit.path[:-1], minlength=len(traps.levels))
    together = (traps.design.T * flipped) @ traps.design
    counts = together.diagonal()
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
