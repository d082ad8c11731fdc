"""Holds the search's moves that change the aperture, the filter, the hum or the baseline of a fit.

They are tried before any defect is added, so that a misfit of the meter is not taken for a defect.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from labrtn.analysis.auto.inference.em import Proposal, edit, signature, spans
from labrtn.analysis.auto.inference.fit import Fit
from labrtn.analysis.auto.model.parameters import Jumps, StatePath, advance
from labrtn.analysis.auto.model.scaled_trace import variance
from labrtn.analysis.auto.signals.hum import find_hum, find_lines
from labrtn.analysis.auto.thresholds import MAX_LOCAL_MISFIT, MAX_TAPS


def fits_badly(fit: Fit, lags: range) -> bool:
    """Return True if the innovations at these lags from the switches are significantly too large."""
    errors = fit.whitened.errors.take(fit.switches[:2000, None] + np.array(lags), mode="clip")
    limit = MAX_LOCAL_MISFIT * errors.size + (8 * errors.size) ** 0.5
    return bool(np.minimum(errors * errors, 25).sum() > limit)


def change_hum(fit: Fit) -> Iterator[Proposal]:
    """Propose the spectral lines that show in the residual, once the defects' steps are subtracted."""
    model, record, busy = fit.model, fit.record, len(fit.switches) > 0.03 * len(fit.record)
    known = model.hum.wave[: len(record)]
    sought = (busy and len(known)) or ((busy or len(model.noise.poles)) and find_lines(fit.residual, record))
    if sought and (hum := find_hum(fit.residual + (known if len(known) else 0), record)).frequencies:
        yield edit(fit, ("hum", bool(model.chains)), replace(model, hum=hum))


def change_aperture(fit: Fit) -> Iterator[Proposal]:
    """Propose to switch the aperture on or off, or to widen it to the whole interval.

    An aperture is proposed if the samples beside the switches fit badly, or if the switches are frequent.
    """
    model, aperture = fit.model, fit.model.response.aperture
    busy = any(c.dwells.min() < 15 and c.span < 8 * (len(c) - 1) * model.noise.sigma for c in model.chains)
    doubtful = busy or (aperture < 0.3 if aperture else fits_badly(fit, range(-1, 1)))
    if doubtful and model.chains and not model.response.aperture_known:
        other = model.with_response(aperture=0.0 if aperture else 0.8)
        yield edit(fit, ("aperture", not aperture, spans(model)), other)._replace(close=False)
    if 0.7 < aperture < 0.96 and model.chains and not model.response.aperture_known:  # EM nears 1 slowly
        yield edit(fit, ("full aperture", len(model.chains)), model.with_response(aperture=1.0))


def change_filter(fit: Fit) -> Iterator[Proposal]:
    """Propose no pole, a pole if samples lag behind the switches, or taps from the mean step response."""
    model, response, at = fit.model, fit.model.response, fit.switches[:2000]
    starts, steps, _ = model.jumps
    undone = np.append(False, (np.diff(starts) <= 2) & (steps[1:] * steps[:-1] < 0))
    if response.pole and undone.any() and not response.filter_known:  # an overshoot cancels a false pole
        jumps = Jumps(starts[~undone], np.add.reduceat(steps, np.flatnonzero(~undone)))
        yield edit(fit, ("no pole", *starts), replace(model, jumps=jumps).with_response(pole=0.0))
    if response.filter_known or not len(at):
        return
    sizes = model.levels[fit.draw.states[at]] - model.levels[fit.draw.states[at - 1]]
    errors = fit.whitened.errors.take(at + (response.aperture > 0), mode="clip")
    lagging = -np.sign(sizes) @ errors.clip(-5, 5)
    if len(response.taps) > 1 or (not response.pole and lagging > 3 * np.sqrt(len(at))):
        pole = max(1 - 1 / (1 + abs(response.delay)), 0.2)
        yield edit(fit, ("pole", spans(model)), model.with_response(pole=pole, taps=np.ones(1)))
    reach = int(min(4 * abs(response.delay) + 8, MAX_TAPS / 2))
    if any(fits_badly(fit, lags) for lags in (range(-3, 0), range(1, 4), range(reach))):
        lags = np.arange(-reach, reach + 1)
        around = np.nan_to_num(fit.residual.take(at[:, None] + lags, mode="clip"))
        shape = response.apply((lags >= 0).astype(np.float64)) + sizes @ around / (sizes @ sizes + 1e-300)
        first = np.flatnonzero(np.append(0.0, shape[: np.argmax(shape > 0.5)]) < 0.02)[-1]
        last = np.flatnonzero(np.append(True, abs(shape - 1) > 0.02))[-1]
        taps = np.diff(shape[first : last + 3], prepend=0.0)
        if len(taps) > 3 and taps[0] > 0 and abs(taps.sum() - 1) < 0.2:
            samples = model.jumps.samples - (early := int(reach - first))
            jumps = Jumps(samples, model.jumps.sizes).only((samples > 0) & (samples < len(fit.record)))
            moved = replace(fit, draw=StatePath(advance(fit.draw.states, early)))
            other = replace(model, jumps=jumps).with_response(pole=0.0, taps=taps / taps.sum())
            yield edit(moved, ("taps", signature(len(taps))), other)._replace(close=False)


def change_baseline(fit: Fit) -> Iterator[Proposal]:
    """Propose that the steps vary in size, that the baseline moves in log time, or that it is constant."""
    model, noise, record, jumps = fit.model, fit.model.noise, fit.record, fit.model.jumps
    early = np.minimum(fit.whitened.errors[: max(len(record) // 200, 8)] ** 2, 25)
    key, large = (spans(model), len(jumps.sizes)), sum(c.span for c in model.chains) > 20 * noise.sigma
    if large and not (noise.step_cv or model.response.pole) and fits_badly(fit, range(1, 3)):
        yield edit(fit, ("varied", key), model.with_noise(step_cv=0.03))
    if noise.walks:
        yield edit(fit, ("steady", key), model.with_noise(ageing=0.0, step_cv=0.0))
    unsettled = not noise.ageing and early.mean() > MAX_LOCAL_MISFIT + 3 * np.sqrt(2 / len(early))
    stepping = len(jumps.sizes) > 2 or (jumps.samples < len(record) / 20).any()
    if unsettled or (len(noise.poles) or len(jumps.sizes) > 4 if record.recovering else stepping):
        size = jumps.sizes @ jumps.sizes + 10 * noise.sigma**2 + variance(fit.residual)
        ageing = model.with_noise(ageing=size, ageing_time=record.settling_time)
        if not (record.recovering and 0 < len(jumps.sizes) < 9 and max(abs(jumps.sizes) / jumps.errors) > 15):
            yield edit(fit, ("ageing", key), replace(ageing, jumps=Jumps()))
        if len(jumps.sizes) and record.recovering and len(noise.poles) and not noise.ageing:
            yield edit(fit, ("ageing and jumps", key), ageing)
