"""Runs the default analysis of one trace: searches for the best model, reads it out, and checks it."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from labrtn.analysis.auto.inference.estimate import estimate
from labrtn.analysis.auto.inference.fit import Fit
from labrtn.analysis.auto.model.parameters import Response, TraceModel, gather
from labrtn.analysis.auto.model.scaled_trace import ScaledTrace, finite, scale_trace
from labrtn.analysis.auto.readout import diagnostics
from labrtn.analysis.auto.readout.defects import Readout
from labrtn.analysis.auto.readout.emissions import detection_limit, emissions_of
from labrtn.analysis.auto.search.restructure import jumps_as_traps
from labrtn.analysis.auto.search.searcher import search
from labrtn.analysis.auto.signals.decimate import decimate
from labrtn.analysis.auto.signals.hum import find_hum
from labrtn.analysis.auto.thresholds import MAX_LONE_STEPS, MAX_STATES
from labrtn.analysis.inputs import Samples
from labrtn.analysis.results import RecoveryResult, RtnResult
from labrtn.core.arrays import Floats


def analyze_rtn(samples: Samples, traps: int | None) -> RtnResult:
    """Analyze a trace taken at constant bias. `traps` forces the number of two-state traps."""
    seen = finite(samples.values)
    sign = 1.0 if seen.argmax() < seen.argmin() else -1.0  # so that a trace and its mirror image get one fit
    fit, missing = _fit(samples, scale_trace(samples.values, samples.dt, samples.times, sign), traps)
    if traps is None:
        fit = _with_slow_traps(fit)
    readout = Readout(fit, samples)
    levels, level_index, rates = _levels(readout)
    level_index[np.isnan(samples.values)] = -1
    found = diagnostics.on_rtn(readout, levels, missing, traps)
    warned, dwell = {each.code for each in found if each.withholds_trust}, len(fit.record) / 100
    limit = max((32 * fit.allan.least(dwell)) ** 0.5, 1 / fit.detectability(1.0, dwell))
    return RtnResult(
        **readout.shared_fields(),
        detection_limit=abs(fit.record.unit) * limit,
        trusted=not warned,
        only_rough=warned == {"few_switches"},
        diagnostics=found,
        dt=samples.dt,
        levels=levels,
        level_index=level_index,
        rates=rates,
        independent=not warned & diagnostics.DEPENDENT,
    )


def analyze_recovery(samples: Samples, times: Floats, traps: int | None) -> RecoveryResult:
    """Analyze a trace taken after stress. Its emissions are the model's downward jumps."""
    record = replace(scale_trace(samples.values, samples.dt, times, samples.polarity), start=float(times[0]))
    fit = _fit(samples, record, traps)[0]
    readout = Readout(fit, samples)
    emissions, limit = emissions_of(fit, times), detection_limit(fit)
    model, baseline = fit.model, readout.baseline
    fall = float(baseline[0] - baseline[-1 - len(baseline) // 10 :].mean()) * readout.to_shift
    gradual = bool(fall > max(sum(each.amplitude for each in emissions), 2 * limit, 4 * readout.noise))
    found = diagnostics.on_recovery(readout, emissions, -fall / limit, traps, gradual)
    baseline = baseline if gradual or model.noise.ageing else baseline.mean()
    clean = model.offset + model.levels.min() + model.jumps.staircase(len(record)) + baseline
    return RecoveryResult(
        **readout.shared_fields(),
        detection_limit=limit,
        trusted=not any(each.withholds_trust for each in found),
        diagnostics=found,
        times=times,
        emissions=emissions,
        clean=record.offset + record.unit * clean,
        gradual=gradual,
    )


def _fit(samples: Samples, record: ScaledTrace, traps: int | None) -> tuple[Fit, float]:
    """Search for the best model, with what is known of the meter held fixed. See `search`."""
    record = record if samples.apertures is None else record.with_apertures(samples.apertures)
    hum, given = find_hum(record.values, record), samples.response
    taps, time_constant = (given, 0.0) if isinstance(given, np.ndarray) else (np.ones(1), given)
    if not record.recovering and time_constant != 0:
        record, hum = decimate(record, hum)
    aperture = record.dt if record.block > 1 else samples.aperture  # a slow filter integrates over a block
    pole = float(np.exp(-record.dt / time_constant)) if time_constant else 0.0
    response = Response((aperture or 0.0) / record.dt, pole, taps, aperture is not None, given is not None)
    return search(Fit.blank(record, TraceModel(response=response, hum=hum)), traps)


def _with_slow_traps(fit: Fit) -> Fit:
    """Turn one or two lone jumps into traps that switch once. Jumps at the very ends stay as they are."""
    at, margin = fit.model.jumps.samples, max(10 + 3 * fit.model.response.delay, len(fit.record) / 2000)
    inner = (at > margin) & (at < len(fit.record) - margin)
    lone = int(np.count_nonzero(inner))
    if not 0 < lone <= MAX_LONE_STEPS or len(fit.model.levels) << lone > MAX_STATES:
        return fit
    proposal = jumps_as_traps(fit, inner)
    lone = len(proposal.guesses) - len(fit.model.chains)
    more = estimate(proposal.start(), fresh=True)
    best = (fit.best << lone) + more.best % (1 << lone)  # the new traps are the lowest digits of a state
    return replace(more, best=best) if len(more.model.levels) == len(fit.model.levels) << lone else more


def _levels(readout: Readout) -> tuple[Floats, NDArray[np.int16], Floats]:
    """Return the visited levels in ascending order, each sample's level, and the rates between levels in 1/s.

    Joint states whose levels differ by less than their error count as one level.
    """
    fit, model, record = readout.fit, readout.fit.model, readout.fit.record
    size, jumps = len(model.levels), model.jumps
    starts = np.append(0, 1 + np.flatnonzero(fit.best[1:] != fit.best[:-1]))
    times = np.bincount(fit.best[starts], np.diff(starts, append=len(record)), size)
    heights, variance, generator = np.zeros(size), 0.0, np.zeros((size, size))
    for k, (chain, own) in enumerate(zip(model.chains, model.states, strict=True)):
        number, weights = readout.level_numbers[k][own] * (k in readout.listed), times + 1e-9
        heights += (np.bincount(number, weights * chain.levels[own]) / np.bincount(number, weights))[number]
        variance += chain.covariance[1, 1] * (len(chain) == 2)
        generator += readout.rates[k][0][own[:, None], own]
    generator *= (model.states[:, :, None] != model.states[:, None]).sum(axis=0) == 1  # one switch at a time
    visited = np.flatnonzero(times)[np.argsort(heights[times > 0] * record.unit)]
    rank = np.zeros(size, np.int16)
    dwell = len(record) / len(starts)  # levels that one dwell cannot tell apart are one level
    error = max(4 * abs(variance) ** 0.5, (2 * fit.allan.least(dwell)) ** 0.5)
    least = min([error + 1e-9, *(model.chains[k].span / 8 for k in readout.listed)])
    rank[visited[1:]] = np.cumsum(np.abs(np.diff(heights[visited])) > least)
    identity = np.eye(rank.max() + 1)
    member = identity[rank] * (times > 0)[:, None]
    share = member * times[:, None] / (times @ member)
    base = model.offset + readout.baseline.mean() + jumps.sizes @ (1 - jumps.samples / len(record))
    rates = share.T @ generator @ member / record.dt * (1 - identity)
    return record.offset + record.unit * (base + heights @ share), gather(rank, readout.states), rates
