"""Traps that switch every few samples. They leave no flat stretches, and pass for filtered noise."""

import numpy as np

from labrtn.analysis.auto.amplifier import inverted, view
from labrtn.analysis.auto.cells import Wander, cut
from labrtn.analysis.auto.chain import MOST_TRAPS, Traps
from labrtn.analysis.auto.fit import Fit, Model, follow
from labrtn.analysis.auto.long import first_stretch
from labrtn.analysis.auto.merit import traps_of
from labrtn.analysis.auto.noise import converter_step, core_correlation, departure_from_gaussian, linear_cost
from labrtn.analysis.auto.refine import Refined, refine
from labrtn.analysis.auto.search import first_fit, search
from labrtn.analysis.auto.sift import complete, drop_doubtful
from labrtn.analysis.auto.telegraph import looks_two_valued, two_state_gain
from labrtn.analysis.auto.trace import Trace, make_trace
from labrtn.analysis.results import Floats

BUSY = 16  # samples between steps; with fewer, segments hide too many of them
TRIAL = 6000  # samples on which fast switching is tried


def fit_fast_switching(
    samples: Floats, raw: Floats, trace: Trace, log_age: Floats | None
) -> tuple[Trace, Fit] | None:
    """The trace to use, and a fit of its first stretch, if fast traps explain more than `trace` does.

    `samples` are `raw` less its hum.
    """
    filtered = trace.pole > 0 or trace.stride > 1
    if trace.size < 100 or not (filtered or trace.red or trace.size < 2 * BUSY * len(trace.edges)):
        return None
    part = samples[np.argmax(np.isfinite(samples)) :][:TRIAL]
    part = part[np.isfinite(part)]
    if len(part) < 100:
        return None
    ladder = _ladder(part, converter_step(raw))
    trials = [ladder] if ladder is not None and _cost(ladder) < _rival_cost(part, trace) else []
    if trials or _may_be_fast(part, trace):
        for pole in sorted({0.0, 0.0 if trials else _pole_of_switching(part)}):
            trials.append(complete(drop_doubtful(search(first_fit(view(part, 1, pole, None))))))
    best = min(trials, key=_cost, default=None)
    if best is None:
        return None
    traps, sharp = traps_of(best.fit), best.fit.cells.trace
    if BUSY * traps.tally(best.moves)[0].sum() < len(part) or _cost(best) > _rival_cost(part, trace):
        return None
    whole = view(samples, 1, sharp.pole, log_age) if filtered or sharp.pole or trace.red else trace
    ratio = sharp.unit / whole.unit
    model = Model(Traps(traps.amplitudes * ratio, traps.flips), noise=best.fit.model.noise * ratio)
    return whole, follow(model, cut(first_stretch(whole), _slow_wander(model.noise), best.fit.cells.grid))


def _slow_wander(noise: float) -> Wander:
    """Enough for drift, and too little to follow any fast trap."""
    return Wander((noise / 150) ** 2)


def _cost(trial: Refined) -> float:
    """In the input's unit, so that views with different poles can be compared."""
    trace = trial.fit.cells.trace
    scale = trace.size * np.log(trace.unit * (1 - trace.pole))
    return float(trial.cost + scale + 10 * len(traps_of(trial.fit).amplitudes))


def _rival_cost(part: Floats, trace: Trace) -> float:
    """As filtered noise, with or without steps of any size."""
    steps = view(part, 1, trace.pole ** (1 / trace.stride), None)
    places = len(steps.edges) * (np.log(steps.size / len(steps.edges)) + 2)
    return float(
        min(linear_cost(part), linear_cost(steps.residual(TRIAL) * steps.unit * (1 - steps.pole)) + places)
    )


def _may_be_fast(part: Floats, trace: Trace) -> bool:
    """Behind an amplifier the noise is Gaussian and the steps are few."""
    if trace.red:  # then a fast trap either shows its steps, or has swollen the noise and hidden in it
        return bool(part.std() < 3.2 * trace.unit) and departure_from_gaussian(part)[1] < -8
    if trace.tailed and trace.size > BUSY * len(trace.edges):
        return False
    if (trace.pole == 0 and trace.stride == 1) or core_correlation(np.diff(part)[None])[0] > 0.3:
        return False
    odd = max(np.abs(departure_from_gaussian(trace.residual(TRIAL)))) > 5
    return odd or trace.size < BUSY * len(trace.edges) or looks_two_valued(part, 20)


def _pole_of_switching(part: Floats) -> float:
    """The pole whose inverse makes the samples most like those of one fast trap."""
    part = (part[: TRIAL // 2] - part.mean()) / part.std()
    poles, gains = np.arange(0, 0.8, 0.15), [two_state_gain(part)]
    for pole in poles[1:]:
        gains.append(two_state_gain(inverted(part, pole)))
        if gains[-1] < gains[-2]:
            break
    if len(gains) < 3 or not (np.isfinite(gains).all() and gains[-1] < gains[-2] > 0):
        return 0.0
    before, best, after = gains[-3:]
    pole = poles[len(gains) - 2] + 0.075 * (after - before) / (2 * best - before - after)
    return float(pole) if pole >= 0.1 else 0.0


def _ladder(part: Floats, quantum: float) -> Refined | None:
    """A fit of like traps, which the search would miss: each helps only when all the others are there."""
    found = _even_spacing(part)
    if found is None:
        return None
    spacing, noise = found
    if spacing < 2.5 * quantum or np.mean(np.abs(np.diff(part)) > spacing / 2) < 1.5 / BUSY:
        return None
    rungs = min(round((np.ptp(np.quantile(part, [0.0005, 0.9995])) - 4 * noise) / spacing), MOST_TRAPS)
    if rungs < 2 or spacing < 3 * noise:
        return None
    trace = make_trace(part)
    chance = min(np.mean(np.abs(np.diff(part))) / spacing / rungs, 0.3) * np.linspace(0.8, 1.2, rungs)
    model = Model(
        Traps(np.full(rungs, spacing / trace.unit), np.column_stack((chance, chance))), noise / trace.unit
    )
    ladder = refine(follow(model, cut(trace, _slow_wander(model.noise), 1)), rounds=6)
    return ladder if len(ladder.fit.strays) < 0.05 * trace.size else None


def _even_spacing(part: Floats) -> tuple[float, float] | None:
    """The spacing of evenly spaced levels among which the samples hop, and the noise, if there are such.

    Differences over a few dwells then cluster at whole multiples of the spacing, whatever the drift, so
    that their characteristic function dies away and comes back at one turn a spacing.
    """
    rises = part[25:] - part[:-25]
    width = float(np.quantile(np.abs(rises), 0.9)) / 50
    if not width:
        return None
    counts = np.bincount(np.round(rises / width % 2048).astype(np.int64) % 2048, minlength=2048)
    turns, height = (
        2 * np.pi * np.fft.rfftfreq(2048, width)[:300],
        np.fft.rfft(counts).real[:300] / len(rises),
    )
    rebound = height - np.maximum(np.minimum.accumulate(height), 0)
    if rebound.max() < 4 / np.sqrt(len(rises)):
        return None
    peak = int(np.argmax((rebound >= 0.5 * rebound.max()) & (height >= np.append(height[1:], -1))))
    if height[: peak + 1].min() > 0.2:  # the samples seldom move
        return None
    if np.cos(turns[peak] * rises).mean() < 0.5 * height[peak]:  # a converter's steps beat against the bins
        return None
    decay = -np.log(min(height[peak], 0.99))  # (turn x noise)^2, which also pulls the peak early
    return 2 * np.pi / turns[peak] / (1 + 0.025 * decay), float(np.sqrt(decay) / turns[peak])
