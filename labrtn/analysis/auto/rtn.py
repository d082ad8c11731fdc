"""The default analysis of a trace taken at constant bias."""

import numpy as np
from numpy.typing import NDArray

from labrtn.analysis.auto import checks
from labrtn.analysis.auto.background import jump_errors
from labrtn.analysis.auto.chain import Traps
from labrtn.analysis.auto.coupling import find_coupling, free_levels, level_of_state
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
from labrtn.analysis.results import Floats, Quantity, RtnResult, Trap

MOST_LONE_STEPS = 2  # more than these are a restless baseline, not so many slow traps


def analyze(values: Floats, dt: float, quantity: Quantity) -> RtnResult:
    if reason := why_unusable(values):
        return _empty(values, dt, quantity, reason)
    sign, count = polarity(values, quantity), len(values)
    solution = solve(values if sign > 0 else -values)
    clock, coupling = Clock(solution.fit, dt), find_coupling(solution.refined)
    modelled = estimate_traps(solution, clock, count)
    traps = [trap for trap, false in zip(modelled, coupling.fictitious, strict=True) if not false]
    uneven = [sentence for trap in traps if (sentence := checks.uneven_dwells(trap))]
    if coupling.coupled:
        final, lone = free_levels(solution.refined), np.zeros(0, np.int64)
        numbers = np.arange(len(final.fit.model.chain.levels))
    else:
        final, numbers = solution.refined, level_of_state(solution.refined)
        lone = _lone_steps(final.fit) if numbers.max() + 1 == len(numbers) else np.zeros(0, np.int64)
    fit, path = final.fit, shown_path(final.fit)
    slow = [_slow_trap(solution, jump, clock, count) for jump in lone]
    levels, level_index, rates = _levels(
        final, path, numbers, lone, _generator(final, modelled, clock), slow, sign
    )
    fitted = fitted_shift(fit, path, count)
    noise = noise_of(solution, fitted)
    fitted *= sign
    level_index = per_sample(fit, level_index, count)
    level_index[np.isnan(values)] = -1
    traps = sorted(traps + slow, key=lambda trap: -trap.amplitude)

    doubts = [
        *uneven,
        *checks.doubts_on_fit(solution, fit),
        *_doubts_on_record(fit, len(fit.jumps) - len(lone)),
    ]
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
        warnings=(*doubts, *checks.treatments(solution)),
        dt=dt,
        levels=levels,
        level_index=level_index,
        rates=rates,
        independent=not (coupling.coupled or uneven),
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


def _lone_steps(fit: Fit) -> Ints:
    """Which of the jumps are reported as traps that switched once. At the very ends they may be glitches."""
    at = fit.cells.edges[fit.jumps]
    inside = np.flatnonzero((at > 3) & (at < fit.cells.trace.size - 3))
    return inside if len(inside) <= MOST_LONE_STEPS else inside[:0]


def _slow_trap(solution: Solution, jump: int, clock: Clock, count: int) -> Trap:
    fit, trace = solution.fit, solution.fit.cells.trace
    cell, size = fit.jumps[jump], fit.jump_sizes[jump] * trace.unit
    occupied = per_sample(fit, (np.arange(len(fit.path)) >= cell) == (size > 0), count)
    sides, before = slice(None, None, 1 if size > 0 else -1), float(fit.cells.edges[cell])
    flips, samples = np.array([1.0, 0.0])[sides], np.array([before, trace.size - before])[sides]
    error = jump_errors(fit, solution.background)[jump] * trace.unit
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
    return np.maximum(rates, 0.0) * (final.moves >= 0.5) / clock.exposure(1e-9)


def _levels(
    final: Refined,
    path: NDArray[np.uint8],
    numbers: Ints,
    lone: Ints,
    generator: Floats,
    slow: list[Trap],
    sign: float,
) -> tuple[Floats, NDArray[np.int16], Floats]:
    """The levels visited, ascending in the input's unit, each cell's level, and the rates between levels.

    `numbers` tells which of the chain's states share a level. Each lone step starts a new set of levels.
    """
    fit, trace = final.fit, final.fit.cells.trace
    era = np.searchsorted(fit.jumps[lone], np.arange(len(path)), "right") if len(lone) else 0
    each, rises = numbers.max() + 1, np.append(0.0, np.cumsum(fit.jump_sizes[lone]))
    key = numbers[path] + each * era
    weight = np.bincount(key, fit.cells.span, each * len(rises))
    member = np.eye(each)[numbers]
    share = member * (final.moves.sum(axis=1) + 1e-9)[:, None]
    share /= share.sum(axis=0)
    baseline = (fit.baseline[0] - rises[era]) @ fit.cells.span / trace.size
    levels = sign * (
        trace.offset + trace.unit * (baseline + np.add.outer(rises, fit.model.chain.levels @ share).ravel())
    )
    rates = np.kron(np.eye(len(rises)), share.T @ generator @ member)
    for before, (trap, size) in enumerate(zip(slow, fit.jump_sizes[lone], strict=True)):
        at = before * each + np.arange(each)
        there, back = (trap.tau_capture, trap.tau_emission)[:: 1 if size > 0 else -1]
        rates[at, at + each], rates[at + each, at] = 1 / there, 1 / back
    np.fill_diagonal(rates, 0.0)
    visited = np.flatnonzero(weight)
    visited = visited[np.argsort(levels[visited])]
    rank = np.zeros(len(weight), np.int16)
    rank[visited] = np.arange(len(visited))
    return levels[visited], rank[key], rates[np.ix_(visited, visited)]


def _detection_limit(solution: Solution) -> float:
    """For a trap whose dwells are a hundredth of the record."""
    trace = solution.fit.cells.trace
    return float(4 * trace.unit * np.sqrt(2 * solution.background.least_allan(trace.size / 100)))


def _not_independent(levels: int, withheld: bool) -> str:
    if withheld:
        return (
            f"The {levels} levels come from a defect with more than two states, so it is not listed among the "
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
