"""The default analysis of a trace taken at constant bias."""

import numpy as np
from numpy.typing import NDArray

from labrtn.analysis.auto import checks
from labrtn.analysis.auto.chain import Traps
from labrtn.analysis.auto.coupling import find_coupling, free_levels, real_traps
from labrtn.analysis.auto.fit import Fit
from labrtn.analysis.auto.readout import (
    Clock,
    estimate_traps,
    fitted_shift,
    make_trap,
    noise_of,
    per_sample,
    polarity,
    shown_path,
    why_unusable,
)
from labrtn.analysis.auto.refine import Refined
from labrtn.analysis.auto.segments import Ints
from labrtn.analysis.auto.solve import Solution, solve
from labrtn.analysis.auto.viterbi import States
from labrtn.analysis.results import Floats, Quantity, RtnResult, Trap

MOST_LONE_STEPS = 2  # more than these are a restless baseline, not so many slow traps


def analyze(values: Floats, dt: float, quantity: Quantity) -> RtnResult:
    if reason := why_unusable(values):
        return _empty(values, dt, quantity, reason)
    sign, count = polarity(values, quantity), len(values)
    solution = solve(values if sign > 0 else -values)
    clock, coupling = Clock(solution.refined, dt), find_coupling(solution.refined)
    modelled = estimate_traps(solution, clock, count)
    refit = coupling.coupled or coupling.twins
    final = free_levels(solution.refined) if refit else solution.refined
    inner = _inner_jumps(final.fit)
    lone = inner[:0] if refit or len(inner) > MOST_LONE_STEPS else inner
    traps = [
        trap
        for trap, real in zip(modelled, real_traps(solution.fit, final.fit, coupling), strict=True)
        if real
    ]
    uneven = [sentence for trap in traps if (sentence := checks.uneven_dwells(trap))]
    fit, path = final.fit, shown_path(final.fit)
    slow = [_slow_trap(solution, jump, clock, count) for jump in lone]
    shifts = len(inner) - len(lone)
    # Beside large traps, small shifts of the baseline would only multiply the levels.
    largest = np.abs(solution.fit.model.chain.amplitudes).max(initial=0.0)
    eras = _eras(fit, fit.jumps[inner], np.inf if coupling.twins else 0.0 if len(lone) else 0.3 * largest)
    levels, level_index, rates = _levels(fit, path, eras, _generator(final, modelled, clock), dt, sign)
    fitted = fitted_shift(fit, path, count)
    noise = noise_of(solution, fitted)
    fitted *= sign
    level_index = per_sample(fit, level_index, count)
    level_index[np.isnan(values)] = -1
    traps = sorted(traps + slow, key=lambda trap: -trap.amplitude)

    doubts = [*uneven, *checks.doubts_on_fit(solution, fit), *_doubts_on_record(fit, shifts)]
    if quantity == "current" and traps and levels[0] < -noise < noise < levels[-1]:
        doubts.append(
            "The current changes sign, so capture and emission may be swapped. Pass it with its offset, "
            "or as a shift with quantity='vth'."
        )
    if coupling.coupled:
        doubts.insert(0, _not_independent(len(levels), bool(coupling.fictitious.any())))
    else:
        doubts += checks.doubts_on_traps(solution, traps)
    for trap in traps:
        doubts += checks.doubts_on_precision(trap, dt * fit.cells.trace.stride)
    return RtnResult(
        quantity=quantity,
        method="auto",
        values=values,
        fitted=fitted,
        noise=noise,
        detection_limit=_detection_limit(solution),
        traps=tuple(traps),
        trusted=not doubts,
        only_rough=0 < len(doubts) == sum(map(checks.is_rough, traps)),
        warnings=(*doubts, *checks.treatments(solution)),
        dt=dt,
        levels=levels,
        level_index=level_index,
        rates=rates,
        independent=not (coupling.coupled or uneven or (shifts > MOST_LONE_STEPS and eras.any())),
    )


def _empty(values: Floats, dt: float, quantity: Quantity, reason: str) -> RtnResult:
    seen = np.isfinite(values)
    levels = values[seen].mean(keepdims=True) if seen.any() else np.zeros(0)
    return RtnResult(
        quantity=quantity,
        method="auto",
        values=values,
        fitted=np.full(len(values), levels[0] if len(levels) else np.nan),
        noise=float(values[seen].std()) if seen.any() else np.nan,
        detection_limit=np.nan,
        traps=(),
        trusted=False,
        warnings=(reason,),
        dt=dt,
        levels=levels,
        level_index=seen.astype(np.int16) - 1,
        rates=np.zeros((len(levels), len(levels))),
        independent=True,
    )


def _inner_jumps(fit: Fit) -> Ints:
    """Which jumps count. Those at the very ends are taken as glitches."""
    at = fit.cells.edges[fit.jumps]
    return np.flatnonzero((at > 3) & (at < fit.cells.trace.size - 3))


def _slow_trap(solution: Solution, jump: int, clock: Clock, count: int) -> Trap:
    fit, trace = solution.fit, solution.fit.cells.trace
    cell, size = fit.jumps[jump], fit.jump_sizes[jump] * trace.unit
    occupied = per_sample(fit, (np.arange(len(fit.path)) >= cell) == (size > 0), count)
    sides, before = slice(None, None, 1 if size > 0 else -1), float(fit.cells.edges[cell])
    flips, samples = np.array([1.0, 0.0])[sides], np.array([before, trace.size - before])[sides]
    error = fit.jump_errors[jump] * trace.unit
    return make_trap(abs(size), error, occupied, flips, samples, np.ones(2), clock)


def _generator(final: Refined, traps: list[Trap], clock: Clock) -> Floats:
    """The rates, per second, between the states of the chain."""
    chain = final.fit.model.chain
    if isinstance(chain, Traps):
        states, rates = np.arange(len(chain.levels)), np.zeros((len(chain.levels),) * 2)
        for k, trap in enumerate(traps):
            occupied = chain.design[:, k] == (chain.amplitudes[k] > 0)
            rates[states, states ^ 1 << k] = np.where(occupied, 1 / trap.tau_emission, 1 / trap.tau_capture)
        return rates
    # The series of the matrix logarithm, which allows for visits that fall between two samples.
    leave = np.eye(len(chain.levels)) - chain.transition
    rates, power = -leave, leave
    for order in range(2, 40 if np.abs(np.linalg.eigvals(leave)).max() < 0.95 else 2):
        power = power @ leave
        rates -= power / order
    return np.where(final.moves >= 0.5, np.maximum(rates, 0.0) / clock.exposure(1e-9), 0.0)


def _eras(fit: Fit, jumps: Ints, merge_within: float) -> Ints:
    """For each cell, a number for the height of its baseline, which changes only at `jumps`."""
    era = np.repeat(np.arange(len(jumps) + 1), np.diff(jumps, prepend=0, append=len(fit.path)))
    heights = np.bincount(era, fit.baseline[0] * fit.cells.span) / np.bincount(era, fit.cells.span)
    order, number = np.argsort(heights), np.empty(len(heights), np.int64)
    number[order] = np.cumsum(np.diff(heights[order], prepend=heights.min()) > merge_within)
    return number[era]


def _levels(
    fit: Fit, path: States, eras: Ints, generator: Floats, dt: float, sign: float
) -> tuple[Floats, NDArray[np.int16], Floats]:
    """The levels visited, ascending in the input's unit, each cell's level, and the rates between levels."""
    trace, span, states = fit.cells.trace, fit.cells.span, len(generator)
    lengths = np.bincount(eras, span)
    heights = np.bincount(eras, fit.baseline[0] * span) / lengths
    key = eras * states + path
    visited = np.flatnonzero(np.bincount(key))
    levels = sign * (
        trace.offset + trace.unit * (heights[visited // states] + fit.model.chain.levels[visited % states])
    )
    visited, rank = visited[np.argsort(levels)], np.zeros(visited[-1] + 1, np.int16)
    rank[visited] = np.arange(len(visited))
    shifts = np.zeros((len(lengths), len(lengths)))
    np.add.at(
        shifts, (eras[fit.jumps - 1], eras[fit.jumps]), 1 / (lengths[eras[fit.jumps - 1]] * dt * trace.stride)
    )
    era, state = np.divmod(visited, states)
    rates = np.where(
        era[:, None] == era, generator[state][:, state], (state[:, None] == state) * shifts[era][:, era]
    )
    np.fill_diagonal(rates, 0.0)
    return np.sort(levels), rank[key], rates


def _detection_limit(solution: Solution) -> float:
    """For a trap whose dwells are a hundredth of the record."""
    trace = solution.fit.cells.trace
    variance = solution.fit.background.least_allan(np.array([trace.size / 100]))
    return float(4 * trace.unit * np.sqrt(2 * variance[0]))


def _not_independent(levels: int, withheld: bool) -> str:
    if withheld:
        return (
            f"The {levels} levels come from a defect with more than two states, "
            "so it is not listed among the "
            "traps: use the levels and their rates. Records at other biases would tell its states apart."
        )
    return (
        "One trap's rates depend on the state of another, so the time constants are averages: use the levels "
        "and their rates. Records at other biases would show the coupling."
    )


def _doubts_on_record(fit: Fit, shifts: int) -> checks.Sentences:
    if shifts:
        yield (
            f"Steps that fit no trap were taken as shifts of the baseline: {shifts} in all. If the device is "
            "still recovering from stress, use analyze_recovery; if not, record for longer."
        )
    if fit.cells.trace.size * fit.cells.trace.stride < checks.SHORT_RECORD * 0.9:
        yield f"The record is too short to tell traps from noise. Take {checks.SHORT_RECORD} samples or more."
