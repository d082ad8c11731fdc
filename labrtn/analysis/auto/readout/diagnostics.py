"""Collects the diagnostics of a fit: the reasons to distrust it, and notes on what it allowed for.

Each check gives a code and some numbers. `messages` has the sentence for each code.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from labrtn.analysis.auto import thresholds as limits
from labrtn.analysis.auto.readout import goodness
from labrtn.analysis.auto.readout.defects import Readout
from labrtn.analysis.auto.readout.messages import NOTES, WARNINGS
from labrtn.analysis.results import Emission, Trap
from labrtn.core.arrays import Floats
from labrtn.core.formatting import engineering
from labrtn.errors import Diagnostic

Finding = tuple[str, dict[str, float | str]]  # a code and its message's fields; "size" is in record units

# With any of these, stationary and independent two-state traps do not explain the record.
DEPENDENT = {"multi_state", "hidden_state", "coupled", "dwell_times", "periodic"}
DEPENDENT |= {"not_stationary", "restless"}


def on_rtn(readout: Readout, levels: Floats, missing: float, forced: int | None) -> tuple[Diagnostic, ...]:
    """Return the diagnostics of a fit at constant bias, with those that withhold trust first.

    `missing` is the size of a step that a nearly as likely model has, and `forced` a given number of traps.
    """
    fit, model, found = readout.fit, readout.fit.model, list(_on_fit(readout, forced))
    spans, at = [chain.span for chain in model.chains], model.jumps.samples
    if shifts := int(np.count_nonzero((at > 3) & (at < len(fit.record) - 3))):
        size = np.abs(model.jumps.sizes).max()
        restless = shifts > limits.MAX_LONE_STEPS and size > 0.3 * max(spans, default=0.0)
        found.append(("restless" if restless else "shifts", {"size": size, "count": shifts}))
    if fit.record.seen < limits.MIN_SAMPLES:
        found.append(("too_short", {}))
    marginal = np.flatnonzero(fit.defect_detectability < limits.MIN_DETECTABILITY)
    found += [("near_noise", {"size": spans[k]}) for k in marginal if k in readout.listed]
    slow = 0.0 if readout.listed else readout.baseline[len(readout.baseline) // 4 :].std()
    if slow > limits.MAX_SLOW_NOISE * model.noise.sigma:
        found.append(("slow_noise", {"size": slow}))
    if missing > 0.3 * min(spans, default=0.0):
        found.append(("unresolved_steps", {"size": missing}))
    found += [finding for trap in readout.traps for finding in _on_trap(readout, trap)]
    for larger, smaller in pairwise(readout.traps):  # the third criterion of Awano et al.
        dwell = min(min(trap.tau_capture, trap.tau_emission) for trap in (larger, smaller)) / fit.record.dt
        size, gap = np.array([larger.amplitude, larger.amplitude - smaller.amplitude]) / abs(readout.to_shift)
        if gap < min(np.sqrt(2 * fit.allan.least(dwell)), size / 5):
            found.append(("alike", {"size": size}))
    if readout.samples.quantity == "current" and spans and min(-levels[0], levels[-1]) > readout.noise:
        found.append(("sign_change", {}))
    if model.noise.ageing:
        found.append(("settling", {}))
    return _worded(readout, found)


def on_recovery(
    readout: Readout, emissions: Sequence[Emission], rise: float, forced: int | None, gradual: bool
) -> tuple[Diagnostic, ...]:
    """Return the diagnostics of a fit after stress. `rise` is the baseline's rise, in detection limits."""
    jumps, found = readout.fit.model.jumps, [one for one in _on_fit(readout, forced) if one[0] != "too_fast"]
    if captures := int(np.count_nonzero(jumps.sizes > 0)):
        code = "many_captures" if captures > limits.MAX_LONE_STEPS else "captures"
        found.append((code, {"count": captures}))
    for emission in emissions:
        reach = np.abs(np.subtract(emission.amplitude_interval, emission.amplitude)).min()
        limit = {t: 1.5 * np.hypot(reach, t.amplitude_interval[1] - t.amplitude) for t in readout.traps}
        if any(abs(emission.amplitude - trap.amplitude) < limit[trap] for trap in limit):  # 3 standard errors
            found.append(("emission_like_trap", {"size": emission.amplitude / readout.to_shift}))
    falls = jumps.samples[(jumps.sizes < 0) & (jumps.samples > 1)]
    in_gap = np.isnan(readout.fit.record.values[[falls - 1, falls - 2]]).all(axis=0).any()
    flags = {"shift_grows": rise > 10 and not emissions, "gradual": gradual, "emission_in_gap": in_gap}
    return _worded(readout, found + [(code, {}) for code, raised in flags.items() if raised])


def _worded(readout: Readout, findings: list[Finding]) -> tuple[Diagnostic, ...]:
    """Give each code its message, with sizes in the input's unit."""
    worded = []
    for code, fields in sorted(findings, key=lambda finding: finding[0] in NOTES):
        size = engineering(abs(float(fields.get("size", 0.0)) * readout.to_shift), readout.samples.unit)
        message = (WARNINGS | NOTES)[code].format(**fields | {"size": size})
        worded.append(Diagnostic(code, message, withholds_trust=code in WARNINGS))
    return tuple(worded)


def _on_fit(readout: Readout, forced: int | None) -> Iterator[Finding]:
    """Yield the findings that RTN and recovery share: multi-state defects, misfits, hum and the filter."""
    fit, model, record, noise = readout.fit, readout.fit.model, readout.fit.record, readout.fit.model.noise
    for k, chain in enumerate(model.chains):
        if k not in readout.listed:
            yield "too_fast", {"size": chain.span}
        elif len(chain) > 2:
            levels = int(readout.level_numbers[k].max()) + 1
            code = "coupled" if len(readout.sides(k)) == 2 else "multi_state"
            yield "hidden_state" if levels == 2 else code, {"size": chain.span, "levels": levels}
    distance, (ratio, frequency) = goodness.histogram_misfit(fit), goodness.spectral_misfit(fit)
    spikes, count = round(noise.outliers * len(record) - 0.5), len(readout.traps)
    checks: list[tuple[object, str, dict[str, float | str]]] = [
        (distance > limits.MAX_MISFIT, "histogram", {"share": distance}),
        (noise.outliers > limits.MAX_OUTLIERS and spikes > 3, "outliers", {"share": noise.outliers}),
        (record.seen < len(record) / 2, "mostly_missing", {}),
        (forced is None and 2 * len(model.levels) > limits.MAX_STATES, "trap_limit", {}),
        (count == forced, "forced_count", {"forced": count, "count": count}),
        (forced not in (None, count), "count_not_met", {"forced": forced or 0, "count": count}),
        (record.block > 1, "decimated", {"count": record.block}),
        (noise.step_cv, "step_sizes", {"share": noise.step_cv}),
        (spikes > 0 and np.abs(fit.whitened.errors).max() > 6, "spikes", {"count": spikes}),
    ]
    yield from ((code, fields) for raised, code, fields in checks if raised)
    if ratio > limits.MAX_SPECTRAL_RATIO:
        yield "spectrum", {"ratio": ratio, "frequency": engineering(frequency, "Hz")}
    if model.hum.frequencies:
        yield "hum", {"size": model.hum.rms, "frequency": engineering(model.hum.frequencies[0], "Hz")}
    if model.response.filters and model.chains and not model.response.filter_known:
        yield "filter", {"time": engineering((model.response.delay + 0.5) * record.dt, "s", digits=2)}


def _on_trap(readout: Readout, trap: Trap) -> Iterator[Finding]:
    """Check a trap's precision, its dwell times, and that it is the same trap throughout the record."""
    fit, k, size = readout.fit, readout.chain_of[trap], trap.amplitude / readout.to_shift
    intervals = trap.tau_capture_interval, trap.tau_emission_interval
    if any(high > limits.MAX_TAU_RATIO * low for low, high in intervals):
        times = "once" if trap.switches == 1 else f"{trap.switches} times"
        yield "few_switches", {"size": size, "times": times}
    elif trap.amplitude_interval[1] > (1 + limits.MAX_AMPLITUDE_ERROR) * trap.amplitude:
        yield "faint", {"size": size}
    if min(trap.tau_capture, trap.tau_emission) < limits.MIN_DWELL * fit.record.dt:
        yield "brief_dwells", {"size": size}
    if len(fit.model.chains[k]) == 2 and len(lengths := fit.runs[k][1].astype(np.float64)) > 1:
        dwells = (lengths[::2], lengths[1::2])
        spreads = list(map(goodness.dwell_spread, dwells))
        if min(spreads) < 0.5 or max(spreads) > limits.MAX_RATE_CHANGE:
            yield "periodic" if min(spreads) < 0.5 else "dwell_times", {"size": size}
        elif (ratio := max(map(goodness.rate_change, dwells))) > limits.MAX_RATE_CHANGE:
            yield "not_stationary", {"size": size, "ratio": ratio}
        if (share := goodness.amplitude_change(fit, k)) > limits.MAX_AMPLITUDE_CHANGE:
            yield "trimmed_copy", {"size": size, "share": share}
