"""Chooses how freely the baseline may move."""

from dataclasses import replace

import numpy as np

from labrtn.analysis.auto.cells import cut
from labrtn.analysis.auto.fit import Fit, follow, settle
from labrtn.analysis.auto.merit import better, price

STIFF = 3e-3  # the most wander during the search; a looser baseline would follow the fainter traps
RUNG = 9.0  # between the variances tried


def tune_wander(fit: Fit, most: float = 1.0) -> Fit:
    """Try the baseline's variances on a ladder, each time with the jumps chosen afresh."""
    trace = fit.cells.trace
    faint = np.abs(fit.jump_sizes) < fit.model.noise
    if not (any(fit.cells.wander) or faint.any() or _stairs(fit) or fit.background.excess.any()):
        return fit
    most = max(most * (30 if trace.red else 1), 100 / trace.size**2, fit.cells.wander.steady)
    best = _climb(
        fit, "steady", (3 / trace.size) ** 2, 1.0 if _stairs(fit) else min(most, 1.0), 1 / trace.size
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
            fit = settle(trial, rounds=2) if better(trial, fit) else fit
    return fit


def _climb(fit: Fit, name: str, lowest: float, highest: float, per_record: float) -> Fit:
    """The best value of the wander `name`. `per_record` turns a variance over the record into its unit."""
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
