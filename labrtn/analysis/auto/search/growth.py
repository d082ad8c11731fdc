"""Holds the search's starting points, and its moves that add defects, states or jumps to a fit."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from labrtn.analysis.auto.inference.em import Proposal, edit, signature, spans
from labrtn.analysis.auto.inference.fit import Fit
from labrtn.analysis.auto.model.parameters import Guess, Jumps, TraceModel, advance
from labrtn.analysis.auto.model.scaled_trace import median, sigma_at_lag, subsample
from labrtn.analysis.auto.search.levels import detrend, fit_levels, peaks_of, two_level_scales, two_levels
from labrtn.analysis.auto.search.steps import propose_steps
from labrtn.analysis.auto.signals.allan import allan_variance
from labrtn.analysis.auto.signals.decimate import rise_time
from labrtn.analysis.auto.thresholds import MAX_DEFECT_STATES, MAX_STATES, MAX_TAPS
from labrtn.core.arrays import Floats


def first_start(blank: Fit) -> Proposal:
    """Propose the traps and jumps that the record's visible steps suggest."""
    model, values = blank.model, blank.residual if blank.model.hum.wave.size else blank.record.values
    model = model if model.response.filter_known else model.with_response(pole=_guess_pole(values))
    return _from_steps(values, blank, model)


def level_starts(blank: Fit, *, many: bool) -> Iterator[Proposal]:
    """Propose no defect, and then one defect with a level at each peak of the histogram.

    The second is proposed for up to four peaks, or with `many` for more than four.
    """
    model, values = blank.model, blank.residual
    yield edit(blank, ("no defect", len(model.jumps.sizes)), None)
    readings = [(peaks_of(each, blank.record.min_sigma), each) for each in (values, detrend(values, 2000))]
    peaks, values = max(readings, key=lambda reading: len(reading[0]))
    if len(peaks) > 1 and many == (len(peaks) > 4):
        sharp = many or model.response.aperture_known  # with many levels an aperture is slow to fit
        model = model if sharp else model.with_response(aperture=0.5)
        yield edit(blank, ("peaks", len(model.jumps.sizes)), model, fit_levels(values, peaks, 2))


def slow_meter_starts(blank: Fit) -> Iterator[Proposal]:
    """Propose starting points behind a filter that is about as slow as the trace's largest changes."""
    if not blank.model.response.filter_known and (rise := rise_time(values := blank.residual)) > 1:
        for model in (blank.model.with_response(pole=float(np.exp(-share / rise))) for share in (1.3, 3.5)):
            yield _from_steps(values, blank, model)
            guess = two_levels(model.response.undo_pole(values), _block(model))
            yield edit(blank, model.response.pole, model, guess)
        if 3 <= rise <= MAX_TAPS / 2:
            taps = np.append(np.full(rise, 1 / rise), np.zeros(rise // 2))
            yield _from_steps(values, blank, blank.model.with_response(taps=taps))


def more_steps(fit: Fit) -> Iterator[Proposal]:
    """Propose traps for the steps in the residual, and find the jumps afresh."""
    model, known = fit.model, len(fit.model.chains)
    stairs = model.response.apply(model.jumps.staircase(len(fit.record))) if model.jumps.sizes.size else 0.0
    proposal = _from_steps(fit.residual + stairs, fit, model)
    jumps, new = proposal.base.model.jumps, proposal.guesses[known:]
    if new or not np.array_equal(jumps.samples, model.jumps.samples):
        yield proposal
    if new and (len(new) > 1 or jumps.sizes.size):  # the first trap alone may do better
        yield edit(fit, ("first", proposal.key), None, new[0])


def faint_traps(fit: Fit) -> Iterator[Proposal]:
    """Propose a trap wherever the residual's block means look like a telegraph signal."""
    for block in two_level_scales(fit.allan):
        yield edit(fit, ("faint", block, spans(fit.model)), None, two_levels(fit.allan.blocks[0], block))


def split_levels(fit: Fit) -> Iterator[Proposal]:
    """Propose another level for a defect, where the noise in one of its states has two levels."""
    for k, chain in enumerate(fit.model.chains):
        rest, key, size = fit.allan.blocks[0], ("split", signature(*chain.levels)), len(chain)
        room, rough = size < MAX_DEFECT_STATES, np.ptp(chain.scales) > 0 or not fit.model.noise.gaussian
        if room and chain.dwells.min() < 30 and chain.span < 4 * size * subsample(rest).std():
            own = rest + chain.levels[fit.labels[k]]  # the history may be wrong too, so start from the levels
            levels = np.quantile(subsample(own), (np.arange(size + 1) + 0.5) / (size + 1))
            yield edit(fit, key, None, fit_levels(own, levels, 16), drop=[k])
        if not (room and rough):
            continue
        for state in range(size):
            inside = fit.labels[k] == state
            for block in list(two_level_scales(allan_variance(rest[inside]), plain=True))[:1]:
                found, labels = two_levels(rest[inside], block), fit.labels[k].copy()
                labels[inside], levels = np.where(found.labels, size, state), np.append(chain.levels, 0.0)
                levels[[state, size]] = chain.levels[state] + found.levels
                yield edit(fit, (key, state), None, Guess(levels, labels), drop=[k])


def rare_levels(fit: Fit) -> Iterator[Proposal]:
    """Propose one more level for a multi-state defect, if outliers or rare traps lie beyond one end of it."""
    for k, chain in ((k, c) for k, c in enumerate(fit.model.chains) if 2 < len(c) < MAX_DEFECT_STATES):
        rare = {j: c.levels for j, c in enumerate(fit.model.chains) if c.switches < chain.switches / 30}
        rest = fit.whitened.innovations + sum(own[fit.labels[j]] for j, own in rare.items())
        seen, reach = chain.levels[fit.labels[k]] + rest - np.median(rest), 5 * fit.model.sigmas.max()
        other, end = sorted((seen < min(chain.levels) - reach, seen > max(chain.levels) + reach), key=np.sum)
        if len(seen) / 50 > end.sum() > 4 + 3 * other.sum():
            labels = np.where(end, np.uint8(len(chain)), fit.labels[k])
            guess = Guess(np.append(chain.levels, np.median(seen[end])), labels)
            yield edit(fit, ("rare", signature(*chain.levels)), None, guess, drop=[k, *rare])


def split_dwells(fit: Fit) -> Iterator[Proposal]:
    """Propose a hidden state for dwells that are far too long to be exponential, as when a trap pauses."""
    for k, chain in enumerate(fit.model.chains):
        _, lengths, states = fit.runs[k]
        if len(chain) >= MAX_DEFECT_STATES:
            continue
        for state in range(len(chain)):
            if len(own := lengths[states == state]) < 10 or len(own) * (own @ own) < 2.69 * own.sum() ** 2:
                continue  # their standard deviation is under 1.3 times their mean
            usual = np.median(own) / np.log(2)
            long = (states == state) & (lengths > usual * (np.log(len(own)) + 3))
            if lengths[long].sum() / usual > 25 + 0.1 * len(own):
                labels = np.repeat(np.where(long, len(chain), states).astype(np.uint8), lengths)
                guess = Guess(np.append(chain.levels, chain.levels[state]), labels)
                yield edit(fit, ("pause", signature(*chain.levels), state), None, guess, drop=[k])


def _from_steps(values: Floats, fit: Fit, model: TraceModel) -> Proposal:
    """Propose the fit with `model`, with the traps that the steps of `values` add, and with their jumps."""
    record, response = fit.record, model.response
    room = min(int(np.log2(MAX_STATES / len(model.levels))), 2 if response.delay > 4 else 6)
    sharp, first = response.undo_pole(values), not fit.scored  # later, ageing is a move of its own
    traps, jumps, ageing, spanned = propose_steps(sharp, record, _block(model), room, ages=first)
    if early := round(response._replace(pole=0.0).delay):  # a step is seen at the middle of its edge
        traps = [trap._replace(labels=advance(trap.labels, early)) for trap in traps]
        jumps = Jumps(jumps.samples - early, jumps.sizes).only(jumps.samples > early)
    if traps and spanned > 0.15 + response.filters / 4 and not (response.aperture or response.aperture_known):
        model = model.with_response(aperture=min(1.5 * spanned, 0.9))
    model = replace(model, jumps=jumps).with_noise(ageing=ageing, ageing_time=record.settling_time)
    sizes = signature(*jumps.sizes) if record.recovering else min(len(jumps.sizes), 4)
    key = signature(*(trap.levels[1] for trap in traps)), sizes, spans(model), signature(response.delay)
    return edit(fit, ("steps", key), model, *traps)


def _block(model: TraceModel) -> int:
    """Return how many samples to average before segmentation, so that a filtered step looks sharp."""
    return max(round(model.response.delay / (5 if model.response.pole else 1)), 1)


def _guess_pole(values: Floats) -> float:
    """Estimate the meter's pole from the decay after the largest steps, or else from the noise."""
    if len(diffs := np.diff(values[: 1 << 14])) < 400:
        return 0.0
    diffs[np.isnan(diffs)] = 0.0
    rows = np.abs(diffs[: (len(diffs) - 2) // 32 * 32]).reshape(32, -1)
    tops, sizes = rows.argmax(axis=1) + rows.shape[1] * np.arange(32), rows.max(axis=1)
    tops = tops[sizes > 0.5 * np.sort(sizes)[-6]]
    first, second = (median(diffs[tops + lag] / diffs[tops]) if len(tops) else 0.0 for lag in (1, 2))
    if first > 0.15 and second > max(first**2 / 2, 0.05):
        return float(min(first, 0.97))
    near, far = sigma_at_lag(values, 1), sigma_at_lag(values, 2)
    busy = np.count_nonzero(rows > 3.5 * near) > 0.03 * rows.size  # then the steps make the correlation
    return min((far / near) ** 2 - 1, 0.6) if far**2 > 1.15 * near**2 > 0 and not busy else 0.0
