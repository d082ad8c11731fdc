"""The default analysis of a trace taken after stress. Emissions are the downward jumps of the baseline."""

import numpy as np

from labrtn.analysis.auto import checks
from labrtn.analysis.auto.emissions import emissions_of
from labrtn.analysis.auto.fit import Fit
from labrtn.analysis.auto.readout import (
    Clock,
    estimate_traps,
    fitted_shift,
    noise_of,
    per_sample,
    polarity,
    shown_path,
    why_unusable,
)
from labrtn.analysis.auto.sift import jump_threshold
from labrtn.analysis.auto.solve import Solution, solve
from labrtn.analysis.results import Emission, Floats, Quantity, RecoveryResult, Trap


def analyze(times: Floats, values: Floats, quantity: Quantity) -> RecoveryResult:
    if reason := why_unusable(values):
        return _empty(times, values, quantity, reason)
    sign, count, gaps = polarity(values, quantity), len(values), np.diff(times)
    low, dt, high = np.quantile(gaps[:: 1 + count // 500], [0.1, 0.5, 0.9])
    solution = solve(values if sign > 0 else -values, _log_age(times), even=bool(high < 1.5 * low))
    fit, unit = solution.fit, solution.fit.cells.trace.unit
    traps = estimate_traps(solution, Clock(solution.refined, dt, times), count)
    sizes, emissions = -unit * fit.jump_sizes, emissions_of(fit, times)
    fitted, limit = fitted_shift(fit, shown_path(fit), count), _detection_limit(solution)
    doubts = [*checks.doubts_on_fit(solution, fit), *_doubts(sizes, -unit * fit.smooth_fall, limit)]
    notes = [*_notes(fit, emissions, traps), *checks.treatments(solution)]
    return RecoveryResult(
        quantity=quantity,
        method="auto",
        values=values,
        fitted=sign * fitted,
        noise=noise_of(solution, fitted),
        detection_limit=limit,
        traps=tuple(sorted(traps, key=lambda trap: -trap.amplitude)),
        trusted=not doubts,
        warnings=(*doubts, *notes),
        times=times,
        emissions=emissions,
        clean=sign * _clean(fit, count),
        gradual=fit.gradual,
    )


def _empty(times: Floats, values: Floats, quantity: Quantity, reason: str) -> RecoveryResult:
    seen = values[np.isfinite(values)]
    flat = np.full(len(values), seen.mean() if len(seen) else np.nan)
    return RecoveryResult(
        quantity=quantity,
        method="auto",
        values=values,
        fitted=flat,
        noise=float(seen.std()) if len(seen) else np.nan,
        detection_limit=np.nan,
        traps=(),
        trusted=False,
        warnings=(reason,),
        times=times,
        emissions=(),
        clean=flat,
        gradual=False,
    )


def _log_age(times: Floats) -> Floats:
    """Log time since the end of stress, from 0 to 1, even if the clock was started at another moment."""
    first = times[1] - times[0]
    log_age = np.log1p((times - times[0]) / np.clip(times[0], first, 100 * first))
    return np.asarray(log_age / log_age[-1])


def _clean(fit: Fit, count: int) -> Floats:
    """The shift with every trap empty: the steps, and the smooth part if that is recovery and not noise."""
    cells, trace, base = fit.cells, fit.cells.trace, fit.baseline[0]
    stairs = np.zeros(len(base))
    stairs[fit.jumps] = fit.jump_sizes
    stairs = np.cumsum(stairs)
    empty = trace.offset + trace.unit * fit.model.chain.levels.min()
    if not (fit.gradual or cells.wander.ageing):
        return per_sample(
            fit, empty + trace.unit * (stairs + (base - stairs) @ cells.span / trace.size), count
        )
    middles = (
        trace.position(cells.edges[:-1]) + trace.position(cells.edges[1:] - 1) + 1
    ) * trace.stride / 2 - 0.5
    curve = np.interp(np.arange(count), middles, base - stairs)
    return np.asarray(empty + trace.unit * (per_sample(fit, stairs, count) + curve))


def _detection_limit(solution: Solution) -> float:
    """The amplitude at which half of the emissions would be found, if they were spread evenly in log time.

    An emission is measured by the samples between it and the steps on either side, or as many of them as
    the baseline's wander allows.
    """
    fit, trace, background = solution.fit, solution.fit.cells.trace, solution.fit.background
    ages = np.linspace(trace.log_age[0], trace.log_age[-1], 65)
    at = np.clip(np.searchsorted(trace.log_age, (ages[1:] + ages[:-1]) / 2), 1, trace.size - 1)
    steps = np.concatenate(([0], fit.cells.edges[fit.jumps], [trace.size]))
    after = np.searchsorted(steps, at, "right")
    sides = np.maximum(np.stack((at - steps[after - 1], steps[after] - at)), 1)
    steady, ageing = fit.cells.wander
    pace = np.sqrt((steady + ageing * (trace.log_age[at] - trace.log_age[at - 1])) / background.white) + 1e-12
    sides = np.maximum(np.tanh(sides * pace) / pace, 1.0)
    variance = (background.white / sides * background.inflation(sides)).sum(axis=0)
    errors = trace.unit * np.sqrt(variance + background.white * np.maximum(pace**2 - 1, 0))
    return float(jump_threshold(fit) * np.median(errors))


def _doubts(sizes: Floats, smooth_rise: float, limit: float) -> checks.Sentences:
    captures = np.count_nonzero(sizes < 0)
    if captures > 2:
        yield (
            f"{captures} steps go the wrong way and fit no trap, so some emissions may be RTN. "
            "Check `quantity`, and record this device without stress to learn its traps."
        )
    if smooth_rise > max(np.abs(sizes).sum(), 10 * limit):
        yield "The shift grows instead of recovering. Check `quantity`, and that the bias is low enough."


def _notes(fit: Fit, emissions: tuple[Emission, ...], traps: list[Trap]) -> checks.Sentences:
    sizes = -fit.jump_sizes
    if fit.gradual:
        yield (
            "The recovery is gradual: most of it is in steps too small to resolve. "
            "A smaller device shows them."
        )
    if 0 < (captures := np.count_nonzero(sizes < 0)) <= 2:
        yield (
            "One-off captures, which are steps the wrong way, were left out of the emissions: "
            f"{captures} in all."
        )
    for emission in emissions:
        size = emission.amplitude
        reach = np.abs(np.subtract(emission.amplitude_interval, size)).min()  # one end may allow for more
        if any(abs(size - trap.amplitude) < reach for trap in traps):
            yield (
                f"The emission of {size:.3g} is as large as an RTN trap, so its time may be that of a "
                "neighbouring switch. Repeat the stress to settle it."
            )
    if fit.cells.trace.kept is not None and np.any(fit.cells.skipped[fit.jumps[sizes > 0]] > 1):
        yield (
            "An emission fell in a gap: its time is the gap's end, and it may be several. "
            "Measure without gaps."
        )
