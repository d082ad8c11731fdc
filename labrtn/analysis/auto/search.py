"""Chooses the traps and the baseline's freedom: whatever makes the trace cheapest to describe."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from labrtn.analysis.auto.background import Background, measure_background
from labrtn.analysis.auto.cells import Wander, cut
from labrtn.analysis.auto.chain import MOST_TRAPS, NO_TRAPS, Traps
from labrtn.analysis.auto.fit import Fit, Model, follow, learn, settle
from labrtn.analysis.auto.trace import Trace
from labrtn.analysis.results import Floats

WANDER_COST = 3.0  # nats for each of the baseline's two variances
STIFF = 3e-3  # the most wander during the search; a looser baseline would follow the fainter traps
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
    return fit.cost + float(np.sum(digits + 1)) + WANDER_COST * sum(map(bool, fit.cells.wander))


def _better(trial: Fit, fit: Fit) -> bool:
    """The law of the strays is a rough one, so a trap earns nothing merely by mopping some of them up."""
    return price(trial) - 3 * len(trial.strays) < price(fit) - 3 * len(fit.strays) - 0.5


def first_fit(trace: Trace) -> Fit:
    """No traps, and every step a jump."""
    model = Model(NO_TRAPS, jumps=len(trace.edges) / 2)
    return tune_wander(settle(follow(model, cut(trace, Wander(), 0)), rounds=2), STIFF)


def search(fit: Fit) -> Fit:
    """Add traps while the price falls, and drop those that later ones have made needless.

    A trap may stand out only once its fellows are known too, so a few doubtful ones are let in.
    """
    doubtful = 0
    for _ in range(3 * MOST_TRAPS):
        if doubtful < 3 and (grown := _add_trap(fit)) is not None:
            fit = tune_wander(grown, STIFF)
            doubtful = 0 if clarity(fit, measure_background(fit))[-1] > 1 else doubtful + 1
        elif (changed := _simplify(fit)) is not None:
            fit = tune_wander(changed, STIFF)
        else:
            break
    return fit


def clarity(fit: Fit, background: Background) -> Floats:
    """How far each trap's steps stand out of the measured noise; above 1, noise could not have made them."""
    traps = traps_of(fit)
    variance = np.array([sum(background.least_allan(1 / chance) for chance in pair) for pair in traps.flips])
    places = fit.cells.trace.size / np.maximum(switches(fit), 1)
    return plausible(fit) * traps.amplitudes**2 / variance / (8 + 2 * np.log(places))


def tune_wander(fit: Fit, most: float = 1.0) -> Fit:
    """Try the baseline's variances on a ladder, each time with the jumps chosen afresh."""
    trace = fit.cells.trace
    best = _climb(fit, "steady", (3 / trace.size) ** 2, max(most, 100 / trace.size**2), 1 / trace.size)
    if trace.log_age is not None:
        best = _climb(best, "ageing", 10 / trace.size, np.inf, 1.0)
    return fit if best is fit else settle(best, rounds=2)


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
    if (
        len(fit.jumps) >= 8 and np.mean(fit.jump_sizes[1:] * fit.jump_sizes[:-1] > 0) > 0.7
    ):  # stairs, or a slope?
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


def _rebate(fit: Fit) -> float:
    """What would be saved by fitting the expected number of jumps to the number made."""
    made, expected = len(fit.jumps) + 1, fit.model.jumps
    return float(expected - made + made * np.log(made / expected))


def _add_trap(fit: Fit) -> Fit | None:
    traps, (steady, ageing) = traps_of(fit), fit.cells.wander
    if len(traps.amplitudes) == MOST_TRAPS:
        return None
    for amplitude, count in _unexplained_steps(fit):
        chance = min(count / fit.cells.trace.size, 0.3)
        model = replace(fit.model, chain=traps.plus(amplitude, chance, chance))
        model = replace(model, jumps=max(model.jumps - count, model.jumps / 4, 1.0))
        # The baseline may have been following this trap, and then leaves it nothing to explain.
        absorbed = steady > 0.01 * chance * amplitude**2
        stiffer = [cut(fit.cells.trace, Wander(steady / RUNG**2, ageing), 0)] if absorbed else []
        for cells in (fit.cells, *stiffer):
            trial = follow(model, cells)
            if switches(trial)[-1] >= 2:
                trial = settle(trial, rounds=3)
                if _better(trial, fit) and plausible(trial).all():
                    return trial
    return None


def _unexplained_steps(fit: Fit, most: int = 3) -> list[tuple[float, int]]:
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
    clear = clear[:: 1 + len(clear) // 600]
    share = np.count_nonzero(steps**2 > 22 * variance) / max(len(clear), 1)
    sizes, up, variance = np.abs(steps[clear]), steps[clear] > 0, variance[clear]
    votes = np.log(sizes**2 / variance / 15)
    variance = variance + (0.03 * sizes) ** 2 + np.sqrt(fit.cells.wander.steady) * fit.model.noise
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
    """A cheaper model with one trap fewer, or with two that switch together recast as their difference."""
    traps = traps_of(fit)
    count = len(traps.amplitudes)
    flipped = (fit.path[1:] ^ fit.path[:-1]).astype(np.intp)
    bits = traps.design
    together = (bits.T * np.bincount(flipped, minlength=len(bits))) @ bits
    own = together.diagonal()
    for rank, k in enumerate(np.argsort(own * np.minimum(traps.amplitudes**2, 25))):
        others = traps.without(k)
        rivals = (
            [others] if rank < 2 or np.any(together[k] > 0.25 * own[k], where=np.arange(count) != k) else []
        )
        for j in np.flatnonzero((together[k] > 0.25 * own[k]) & (np.arange(count) != k)):
            for amplitude in traps.amplitudes[k] + np.array([1, -1]) * traps.amplitudes[j]:
                rivals.append(others.plus(abs(amplitude), *[traps.flips[k].mean()] * 2))
        for rival in rivals:
            trial = follow(replace(fit.model, chain=rival, jumps=fit.model.jumps + own[k] / 2), fit.cells)
            trial = follow(learn(trial), fit.cells)
            if _better(trial, fit) and (rival is others or plausible(trial).all()):
                return settle(trial)
    return None
