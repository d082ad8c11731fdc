"""Does the M step of EM: fits the parameters that best explain a trace, given one history of the defects.

The rates come from counted transitions, the noise from the whitened residual, and the levels, jumps and
filter from one weighted least-squares step.
"""

from dataclasses import replace

import numpy as np

from labrtn.analysis.auto.inference.criterion import jump_penalties, parameter_penalty
from labrtn.analysis.auto.inference.edges import MAX_PARTIAL
from labrtn.analysis.auto.inference.innovations import fit_innovations
from labrtn.analysis.auto.inference.noise import (
    Whitened,
    add_products,
    fit_predictor,
    tune_walk,
    whiten,
    whiten_rows,
)
from labrtn.analysis.auto.model.parameters import Chain, Jumps, StatePath, TraceModel, gather, low_pass
from labrtn.analysis.auto.model.rates import count_transitions, fit_rates
from labrtn.analysis.auto.model.scaled_trace import NONE, Labels, ScaledTrace, subsample
from labrtn.analysis.auto.thresholds import PLAIN_STEP
from labrtn.core.arrays import Floats

CHUNK = 1 << 15  # samples of the regression that are held at once


def estimate(
    model: TraceModel, path: StatePath, record: ScaledTrace, *, fresh: bool
) -> tuple[TraceModel, StatePath]:
    """Refit every parameter. With `fresh`, the model's structure is new, so the noise is fitted from scratch.

    The history is returned too, because its states are renumbered if some were never entered.
    """
    model, path = with_rates(model, path, record)
    model = _with_jump_times(model, path, record) if len(model.jumps.sizes) else model
    residual, aperture = path.residual(model, record), model.response.aperture
    if fresh and not model.noise.walks:
        sizes = np.sort(np.abs(subsample(residual, 2048)), axis=None)
        sigma = float(np.fmax(sizes[int(0.98 * sizes.searchsorted(np.inf))] / 2.3, record.min_sigma))
        ordinary = (residual < 4 * sigma) & (residual > -4 * sigma)
        centre = residual.sum(where=ordinary) / (np.count_nonzero(ordinary) + 1)
        residual -= centre
        model = replace(model, offset=model.offset + centre).with_noise(sigma=sigma)
    if fresh:
        model = model.with_noise(dof=np.inf, outliers=1e-3, poles=NONE, weights=NONE)
    elif aperture and not model.response.aperture_known:  # as many switches must fall in it as did
        spanned = np.count_nonzero(path.states[path.partial] != path.states[path.partial - 1])
        switched = record.intervals[record.interval_class[1:][path.states[1:] != path.states[:-1]]]
        expected = np.minimum(aperture / switched, MAX_PARTIAL).sum()
        model = model.with_response(aperture=min(aperture * (spanned + 0.5) / (expected + 0.5), 1.0))
    model = tune_walk(residual, model, path, record) if model.noise.walks else model
    whitened = whiten(residual, model, path, record)
    if len((noise := fit_predictor(whitened, model.noise, record)).poles) or len(model.noise.poles):
        limit = 10 * (whitened.errors @ whitened.errors)  # gaps can make the new predictor diverge
        trial = replace(model, noise=noise)
        whitened = whiten(residual, trial, path, record, whitened)
        model = trial if whitened.errors @ whitened.errors < limit else model
        whitened = whitened if model is trial else whiten(residual, model, path, record, whitened)
    least, penalty = record.min_sigma / noise.sigma, parameter_penalty(record)
    scale, dof, outliers = fit_innovations(whitened.errors, whitened.weights, least, penalty)
    model = model.with_noise(sigma=noise.sigma * scale, dof=dof, outliers=outliers)
    if 0.8 < scale < 1.25:
        np.divide(whitened.weights, scale**2, out=whitened.weights)
    else:  # the outliers were judged by the wrong size
        whitened = whiten(residual, model, path, record, whitened)
    return _with_noise_by_state(_with_levels(model, path, record, whitened), path, record, whitened), path


def with_rates(model: TraceModel, path: StatePath, record: ScaledTrace) -> tuple[TraceModel, StatePath]:
    """Fit each chain's rates to the history, and drop the states that the history never enters."""
    size, chains = max(map(len, model.chains), default=0), []
    counts = np.zeros((len(model.chains), len(record.intervals), size, size))
    count_transitions(path.states, record.interval_class, model.states, counts)
    entered = counts.sum(axis=(1, 2)) + counts.sum(axis=(1, 3)) > 0
    if entered.sum() < sum(map(len, model.chains)):
        labels, offset = list[Labels](), model.offset
        for chain, own, used in zip(model.chains, path.labels(model), entered, strict=True):
            offset += chain.levels[used.argmax()]
            if used.sum() > 1:
                chains.append(Chain.guess(chain.levels[used[: len(chain)]]))
                labels.append(gather((used.cumsum() - 1).astype(np.uint8), own))
        model = replace(model, chains=tuple(chains), offset=offset)
        return with_rates(model, path.relabelled(labels, model.chains), record)
    for chain, padded in zip(model.chains, counts, strict=True):
        table = padded[:, : len(chain), : len(chain)].copy()
        rates = fit_rates(table, record.intervals, 0.5 if len(chain) == 2 else 0.1)  # 0.5 is Jeffreys' prior
        chains.append(replace(chain, rates=rates, counts=table.sum(axis=0) * (1 - np.eye(len(chain)))))
    return replace(model, chains=tuple(chains)), path


def _with_jump_times(model: TraceModel, path: StatePath, record: ScaledTrace) -> TraceModel:
    """Move each jump to the sample nearby at which it leaves the least squared error."""
    samples, sizes, _ = model.jumps
    rest = np.nan_to_num(model.response.undo_pole(path.residual(model, record)))
    edges = np.concatenate(([0], samples, [len(record)]))
    for k, size in enumerate(sizes if len(model.response.taps) == 1 else ()):
        near = np.arange(max(edges[k] + 1, samples[k] - 8), min(edges[k + 2], samples[k] + 9))
        baseline = np.median(rest[near]) if model.noise.walks else 0.0  # the residual still holds the walk
        excess = rest[near[:-1]] - baseline + size * (near[:-1] >= samples[k]) - size / 2
        edges[k + 1] = near[np.append(0.0, np.cumsum(size * excess)).argmin()]
    return replace(model, jumps=Jumps(edges[1:-1], sizes))


def _with_levels(model: TraceModel, path: StatePath, record: ScaledTrace, whitened: Whitened) -> TraceModel:
    """Take a Gauss-Newton step in the levels, jumps and filter. Drop jumps or a pole that gain too little."""
    products = _normal_equations(model, path, record, whitened)
    response, jumps = model.response, Jumps()
    # The parameters are the offset, each chain's levels but its first, the jumps, and the taps or pole.
    first_jump = 1 + sum(len(chain) - 1 for chain in model.chains)
    first_tap, root = first_jump + len(model.jumps.sizes), np.sqrt(products.diagonal()[:-1] + 1e-12)
    shape = response.taps[1:] if len(response.taps) > 1 else [response.pole]
    now = np.hstack([0.0, *(c.levels[1:] for c in model.chains), model.jumps.sizes, shape])[: len(root)]
    scales = np.outer(root, root)
    covariance = np.linalg.inv(products[:-1, :-1] / scales + 1e-10 * np.eye(len(root))) / scales
    new, left = now + covariance @ products[-1, :-1], np.arange(first_jump, first_tap)

    def hold(index: int, value: float) -> None:
        """Fix one parameter at `value`, and update the others and their covariance to match."""
        nonlocal new, covariance
        lever = covariance[index] / covariance[index, index]
        new, covariance = new - lever * (new[index] - value), covariance - np.outer(lever, covariance[index])

    if len(new) > first_tap and len(response.taps) == 1:
        pole = new[-1] if new[-1] > np.sqrt(2 * parameter_penalty(record) * covariance[-1, -1]) else 0.0
        slack = 1 - response.pole  # the time constant changes by at most a factor of 2
        pole = float(min(max(pole, 1 - 2 * slack), 1 - slack / 2, 1 - 20 / (20 + len(record))))
        hold(-1, pole)
        response = response._replace(pole=pole)
    elif len(new) > first_tap:
        taps = np.append(1 - new[first_tap:].sum(), new[first_tap:])
        taps = taps[np.argmax(taps > 0) :]
        response = response._replace(taps=taps / taps.sum())
    while len(left) and not len(jumps.sizes):  # backward elimination of the jumps
        jumps = Jumps(model.jumps.samples[left - first_jump], new[left], covariance[left][:, left])
        if (worth := (jumps.sizes / jumps.errors) ** 2 / 2 - jump_penalties(jumps, record)).min() <= 0:
            hold(left[worth.argmin()], 0.0)
            jumps, left = Jumps(), np.delete(left, worth.argmin())
    chains, at = [], 1
    for chain in model.chains:
        own, block = slice(at, at + len(chain) - 1), np.zeros((len(chain), len(chain)))
        block[1:, 1:], at = covariance[own, own], own.stop
        chains.append(replace(chain, levels=np.append(0.0, new[own]), covariance=block))
    model = model.with_noise(starts=model.noise.starts - new[0] * (not model.noise.walks))
    return replace(model, chains=tuple(chains), offset=model.offset + new[0], jumps=jumps, response=response)


def _normal_equations(model: TraceModel, path: StatePath, record: ScaledTrace, whitened: Whitened) -> Floats:
    """Return Z'WZ, where Z holds the fit's whitened derivatives by each parameter, and the innovations."""
    response, noise, pairs = model.response, model.noise, zip(model.chains, model.states, strict=True)
    table = np.array([np.ones(len(model.levels)), *(own == s for c, own in pairs for s in range(1, len(c)))])
    steps, coloured = len(table) + len(model.jumps.sizes), len(noise.poles) or noise.walks
    shaped = 0 if response.filter_known or steps == 1 else max(len(response.taps) - 1, bool(response.pole))
    signal = path.signal(model) + model.jumps.staircase(len(record)) if shaped else NONE
    products, memory = np.zeros((steps + shaped + 1,) * 2), np.zeros((steps + shaped, 2 + len(noise.poles)))
    chunk = CHUNK if coloured or response.filters else 32 * CHUNK
    for start in range(0, len(record), chunk):
        part = slice(start, start + chunk)
        states, weights, errors = path.states[part], whitened.weights[part], whitened.innovations[part]
        firsts = (model.jumps.samples - start).clip(0, len(states))
        if chunk > CHUNK:  # without memory, a run of equal rows is one row
            begins = np.concatenate(([True], states[1:] != states[:-1]))
            begins[firsts % len(states)] = True
            runs = np.flatnonzero(begins)
            errors, weights = np.add.reduceat(weights * errors, runs), np.add.reduceat(weights, runs)
            states, errors, firsts = states[runs], errors / (weights + 1e-300), np.searchsorted(runs, firsts)
        rows = np.empty((len(products), len(states)))
        rows[0], rows[-1] = 1.0, errors
        for row, own in zip(rows[1:], table[1:], strict=False):
            row[:] = response.apply(gather(own, states))
        for row, first in zip(rows[len(table) : steps], firsts, strict=True):
            row[:] = response.apply(np.repeat([0.0, 1.0], [first, len(row) - first]))
        for lag, row in enumerate(rows[steps:-1], 1):  # the derivative by a tap, or else by the pole
            row[:lag], row[lag:] = signal[start], low_pass(signal[part], response.pole)[:-lag]
            row[:] = low_pass(row - signal[part], response.pole) / (1 - response.pole)
        if coloured:
            whiten_rows(rows[:-1], start, noise.poles, noise.weights, whitened.gains, memory)
        add_products(rows, weights, products)
    return products


def _with_noise_by_state(
    model: TraceModel, path: StatePath, record: ScaledTrace, whitened: Whitened
) -> TraceModel:
    """Give each state of a defect its own noise, if that gains more likelihood than its penalty.

    A faint defect is left alone, because its states could otherwise just mark the noisy stretches of a trace.
    """
    part, sigma, chains = slice(None, None, 1 + len(record) // 12_000), model.noise.sigma, []
    states, weights, size = path.states[part].astype(np.intp), whitened.weights[part], len(model.levels)
    counts = np.bincount(states, weights > 0, size) + 1e-9
    squares = np.bincount(states, weights * whitened.innovations[part] ** 2, size) * model.sigmas**2 + 1e-30
    for chain, own in zip(model.chains, model.states, strict=True):
        seen, scales = np.bincount(own, counts) + 20, np.ones(len(chain))  # twenty samples' worth of prior
        ratios = (np.bincount(own, squares) * counts.sum() / squares.sum() + 20) / seen
        plain = (1 - model.response.pole) * chain.span > PLAIN_STEP * sigma
        if plain and -(seen @ np.log(ratios)) / 2 > (len(chain) - 1) * parameter_penalty(record):
            scales = np.maximum(np.sqrt(ratios), record.min_sigma / sigma)
            squares /= scales[own] ** 2
        chains.append(replace(chain, scales=scales))
    fitted = replace(model, chains=tuple(chains))
    shift = np.exp(counts @ np.log(model.sigmas / fitted.sigmas) / counts.sum())
    return fitted.with_noise(sigma=max(sigma * shift, record.min_sigma))
