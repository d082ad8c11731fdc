"""Does the M step of EM: fits the parameters that best explain a trace, given one history of the defects.

The rates come from counted transitions, the noise from the whitened residual, and the levels, jumps and
filter from one weighted least-squares step.
"""

from dataclasses import replace

import numpy as np
from numba import njit

from labrtn.analysis.auto.inference.criterion import jump_penalties, parameter_penalty
from labrtn.analysis.auto.inference.edges import MAX_PARTIAL
from labrtn.analysis.auto.inference.fit import Fit
from labrtn.analysis.auto.inference.innovations import fit_innovations
from labrtn.analysis.auto.inference.noise import Whitened, fit_predictor, hold, tune_walk, whiten, whiten_rows
from labrtn.analysis.auto.model.parameters import Guess, Jumps, TraceModel, gather, low_pass
from labrtn.analysis.auto.model.rates import fit_rates
from labrtn.analysis.auto.model.scaled_trace import NONE, subsample
from labrtn.analysis.auto.thresholds import PLAIN_STEP
from labrtn.core.arrays import Floats, Ints

CHUNK = 1 << 16  # samples of the regression that are held at once


def estimate(fit: Fit, *, fresh: bool) -> Fit:
    """Refit every parameter. With `fresh`, the structure is new, so the noise is fitted from scratch."""
    fit = _with_jump_times(with_rates(fit))
    model, path, record, residual = fit.model, fit.draw, fit.record, fit.residual
    if fresh and not model.noise.walks:
        some, sizes = subsample(residual), np.sort(np.abs(subsample(residual, 2048)), axis=None)
        sigma = float(np.fmax(sizes[int(0.98 * sizes.searchsorted(np.inf))] / 2.3, record.min_sigma))
        centre = (ordinary := some[np.abs(some) < 4 * sigma]).sum() / (len(ordinary) + 1)
        residual -= centre
        model = replace(model, offset=model.offset + centre).with_noise(sigma=sigma)
    if fresh:
        model = model.with_noise(dof=np.inf, outliers=1e-3, poles=NONE, weights=NONE, starts=NONE)
    elif (aperture := model.response.aperture) and not model.response.aperture_known:
        # As many switches must be expected within the aperture as fell there.
        spanned = np.count_nonzero(path.states[path.partial] != path.states[path.partial - 1])
        expected = np.minimum(aperture / record.intervals[record.interval_class[fit.switches]], MAX_PARTIAL)
        model = model.with_response(aperture=min(aperture * (spanned + 0.5) / (expected.sum() + 0.5), 1.0))
    model = tune_walk(residual, model, path, record) if model.noise.walks else model
    whitened = whiten(residual, model, path, record)
    if len((noise := fit_predictor(whitened, model.noise, record)).poles) or len(model.noise.poles):
        trial = whiten(residual, replace(model, noise=noise), path, record)
        if trial.errors @ trial.errors < 10 * (whitened.errors @ whitened.errors):  # gaps can make it diverge
            model, whitened = replace(model, noise=noise), trial
    least, penalty = record.min_sigma / noise.sigma, parameter_penalty(record)
    scale, dof, outliers = fit_innovations(whitened.errors, whitened.weights, least, penalty)
    model = model.with_noise(sigma=noise.sigma * scale, dof=dof, outliers=outliers)
    whitened.weights[:] *= scale**-2
    if not 0.8 < scale < 1.25:  # the outliers were judged by the wrong size
        whitened = whiten(residual, model, path, record)
    fit = fit.with_model(_with_levels(fit.with_model(model), whitened))
    return fit.with_model(_with_noise_by_state(fit, whitened))


def with_rates(fit: Fit) -> Fit:
    """Fit each chain's rates to the history, and drop the states that the history never enters."""
    tables, model, chains = [fit.transitions(own) for own in fit.model.states], fit.model, []
    entered = [(counts := table.sum(axis=0)).any(axis=0) | counts.any(axis=1) for table in tables]
    if not all(used.all() for used in entered):
        guesses, offset = [], model.offset
        for chain, labels, used in zip(model.chains, fit.labels, entered, strict=True):
            offset += chain.levels[used.argmax()]
            if used.sum() > 1:
                guesses.append(Guess(chain.levels[used], gather(used.cumsum(dtype=np.uint8) - 1, labels)))
        return with_rates(fit.with_model(replace(model, offset=offset)).with_defects(guesses))
    for chain, table in zip(model.chains, tables, strict=True):
        rates = fit_rates(table, fit.record.intervals, 0.5 if len(chain) == 2 else 0.1)  # 0.5 is Jeffreys'
        chains.append(replace(chain, rates=rates, counts=table.sum(axis=0) * (1 - np.eye(len(chain)))))
    return fit.with_model(replace(model, chains=tuple(chains)))


def _with_jump_times(fit: Fit) -> Fit:
    """Move each jump to the sample nearby at which it leaves the least squared error."""
    model, (samples, sizes, _) = fit.model, fit.model.jumps
    if not len(sizes) or len(model.response.taps) > 1:
        return fit
    rest = np.nan_to_num(model.response.undo_pole(fit.residual))
    edges = np.concatenate(([0], samples, [len(rest)]))
    for k, size in enumerate(sizes):
        near = np.arange(max(edges[k] + 1, samples[k] - 8), min(edges[k + 2], samples[k] + 9))
        baseline = np.median(rest[near]) if model.noise.walks else 0.0  # the residual still holds the walk
        excess = rest[near[:-1]] - baseline + size * (near[:-1] >= samples[k]) - size / 2
        edges[k + 1] = near[np.append(0.0, np.cumsum(size * excess)).argmin()]
    return fit.with_model(replace(model, jumps=Jumps(edges[1:-1], sizes)))


def _with_levels(fit: Fit, whitened: Whitened) -> TraceModel:
    """Take a Gauss-Newton step in the levels, jumps and filter. Drop jumps or a pole that gain too little."""
    model, record, response, products = fit.model, fit.record, fit.model.response, _products(fit, whitened)
    # The parameters are the offset, each chain's levels but its first, the jumps, and the taps or pole.
    first_jump = 1 + sum(len(chain) - 1 for chain in model.chains)
    first_tap, root = first_jump + len(model.jumps.sizes), np.sqrt(products.diagonal()[:-1] + 1e-12)
    shape = response.taps[1:] if len(response.taps) > 1 else [response.pole]
    now = np.concatenate(([0.0], *(c.levels[1:] for c in model.chains), model.jumps.sizes, shape))
    scales, jumps, left = root * root[:, None], Jumps(), np.arange(first_jump, first_tap)
    covariance = np.linalg.inv(products[:-1, :-1] / scales + 1e-10 * np.eye(len(root))) / scales
    new = now[: len(root)] + covariance @ products[-1, :-1]
    if len(new) > first_tap and len(response.taps) == 1:
        pole = new[-1] if new[-1] > np.sqrt(2 * parameter_penalty(record) * covariance[-1, -1]) else 0.0
        slack = 1 - response.pole  # the time constant changes by at most a factor of 2
        pole = float(min(max(pole, 1 - 2 * slack), 1 - slack / 2, 1 - 20 / (20 + len(record))))
        (new, covariance), response = hold(new, covariance, -1, pole), response._replace(pole=pole)
    elif len(new) > first_tap:
        taps = np.append(1 - new[first_tap:].sum(), new[first_tap:])
        taps = taps[np.argmax(taps > 0) :]
        response = response._replace(taps=taps / taps.sum())
    while len(left) and not len(jumps.sizes):  # backward elimination of the jumps
        jumps = Jumps(model.jumps.samples[left - first_jump], new[left], covariance[left][:, left])
        if (worth := (jumps.sizes / jumps.errors) ** 2 / 2 - jump_penalties(jumps, record)).min() <= 0:
            new, covariance = hold(new, covariance, left[worth.argmin()], 0.0)
            jumps, left = Jumps(), np.delete(left, worth.argmin())
    chains, at = [], 1
    for chain in model.chains:
        own, block = slice(at, at + len(chain) - 1), np.zeros((len(chain), len(chain)))
        block[1:, 1:], at = covariance[own, own], own.stop
        chains.append(replace(chain, levels=np.concatenate(([0.0], new[own])), covariance=block))
    noise = model.noise._replace(starts=model.noise.starts - new[0] * (not model.noise.walks))
    return TraceModel(tuple(chains), model.offset + new[0], jumps, response, noise, model.hum)


def _products(fit: Fit, whitened: Whitened) -> Floats:
    """Return Z'WZ, where Z holds the fit's whitened derivatives by each parameter, and the innovations."""
    model, response, noise, firsts = fit.model, fit.model.response, fit.model.noise, fit.model.jumps.samples
    table = [own == state for own in model.states for state in range(1, own.max() + 1)]
    steps, coloured = 1 + len(table) + len(model.jumps.sizes), len(noise.poles) or noise.walks
    shaped = 0 if response.filter_known or steps == 1 else max(len(response.taps) - 1, bool(response.pole))
    signal = fit.signal() if shaped else NONE
    products, memory = np.zeros((steps + shaped + 1,) * 2), np.zeros((steps + shaped, 1 + len(noise.poles)))
    states, weights, errors = fit.draw.states, whitened.weights, whitened.innovations
    if not (coloured or response.filters):  # without memory, a run of equal rows is one row
        runs = np.sort(np.concatenate(([0], fit.switches, firsts)))
        _, weights, errors, _ = _run_sums(weights, errors, runs)
        states, errors, firsts = states[runs], errors / (weights + 1e-300), runs.searchsorted(firsts)
    for start in range(0, len(states), CHUNK):
        part = slice(start, start + CHUNK)
        rows = np.empty((len(products), len(states[part])))
        rows[0], rows[-1] = 1.0, errors[part]
        for row, own in zip(rows[1:], table, strict=False):
            row[:] = response.apply(gather(1.0 * own, states[part]))
        for row, first in zip(rows[1 + len(table) : steps], firsts - start, strict=True):
            row[:] = response.apply(1.0 * (np.arange(len(row)) >= first))
        for lag, row in enumerate(rows[steps:-1], 1):  # the derivative by a tap, or else by the pole
            row[:lag], row[lag:] = signal[start], low_pass(signal[part], response.pole)[:-lag]
            row[:] = low_pass(row - signal[part], response.pole) / (1 - response.pole)
        if coloured:
            whiten_rows(rows[:-1], start, noise.poles, noise.weights, whitened.gains, memory)
        rows *= np.sqrt(weights[part])
        products += rows @ rows.T
    return products


def _with_noise_by_state(fit: Fit, whitened: Whitened) -> TraceModel:
    """Give each state of a defect its own noise, if that gains more likelihood than its penalty.

    A faint defect is left alone, because its states could otherwise just mark the noisy stretches of a trace.
    """
    model, record, sigma, chains = fit.model, fit.record, fit.model.noise.sigma, []
    runs, size, thinned = np.concatenate(([0], fit.switches)), len(model.levels), 1 + len(record) // 12_000
    sums = _run_sums(whitened.weights, whitened.innovations, runs) / thinned  # a small misfit must not pay
    counts = np.bincount(fit.draw.states[runs], sums[0], size) + 1e-9
    squares = np.bincount(fit.draw.states[runs], sums[3], size) * model.sigmas**2 + 1e-30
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


@njit(cache=True, fastmath={"reassoc", "contract"})
def _run_sums(weights: Floats, errors: Floats, starts: Ints) -> Floats:
    """Return, for the run from each start to the next, the sums of w > 0, w, w * e and w * e^2."""
    sums = np.empty((4, len(starts)))
    for k, start in enumerate(starts):
        count, total, first, second = 0.0, 0.0, 0.0, 0.0
        for t in range(np.uint64(start), np.uint64(starts[k + 1] if k + 1 < len(starts) else len(errors))):
            count, total = count + (weights[t] > 0), total + weights[t]
            first, second = first + weights[t] * errors[t], second + weights[t] * errors[t] ** 2
        sums[0, k], sums[1, k], sums[2, k], sums[3, k] = count, total, first, second
    return sums
