"""Whitens the residual that one history of the defects leaves, and fits the noise model to it.

Each sample of the noise is predicted from exponential moving averages of the samples before it. Their time
scales run from one sample to thousands, so this one regression covers 1/f noise, drift, and white noise
behind any smooth filter. What it cannot predict is the innovation. A Kalman filter follows the baseline.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from labrtn.analysis.auto.inference.criterion import parameter_penalty
from labrtn.analysis.auto.inference.innovations import OUTLYING, is_spike, look_up, outlier_density, tables
from labrtn.analysis.auto.model.parameters import Noise, StatePath, TraceModel
from labrtn.analysis.auto.model.scaled_trace import NONE, Labels, ScaledTrace
from labrtn.analysis.auto.signals.allan import allan_variance
from labrtn.core.arrays import Floats

POLES = np.array([0.0, -0.6, -0.25, 0.35, 0.7, 0.9, 0.975, 0.994, 0.9987, 0.9997])
MODES = len(POLES)
BACKCAST = np.maximum(POLES[:, None].clip(0.3) ** np.arange(4095), 1e-30)  # weights of the first samples
HUGE = 1e9  # bounds the memory, which a predictor may otherwise inflate without end across a long gap
BLOCK = 512  # rows of the regression that fit the processor's cache


class NoiseTerms(NamedTuple):
    """The noise model as plain arrays and numbers, for the numba kernels."""

    levels: Floats  # of each joint state
    sigmas: Floats
    scales: Floats  # of the noise at each sample; empty if they are all 1
    speeds: Floats  # of the moving averages: 1 - pole
    weights: Floats
    growth: Floats  # of the baseline's variance before each sample; empty if it does not age
    step_cv: float
    starts: Floats  # of the moving averages
    density: Floats  # times the share of ordinary samples
    tail: Floats
    outliers: float


class Whitened(NamedTuple):
    """A residual after whitening, with one entry for each sample."""

    innovations: Floats
    errors: Floats  # the same, in standard deviations
    weights: Floats  # the inverse variance of each in a robust regression; 0 if it says nothing of the noise
    stationary: Floats  # the residual less the baseline, with spikes and gaps filled by their prediction
    gains: Floats  # of the baseline's Kalman filter; empty if the baseline does not walk


def noise_terms(model: TraceModel, record: ScaledTrace) -> NoiseTerms:
    noise, (density, tail) = model.noise, tables(model.noise.dof)
    growth = noise.ageing * record.log_time_share if noise.ageing else NONE
    if noise.ageing and noise.ageing_time < np.inf:
        growth /= 1 + np.square(np.square(record.elapsed / noise.ageing_time))
    starts = noise.starts @ (POLES[:, None] == noise.poles) if len(noise.poles) else NONE
    shape = float(noise.step_cv), starts, (1 - noise.outliers) * density, tail, float(noise.outliers)
    return NoiseTerms(
        model.levels, model.sigmas, record.noise_scales, 1 - noise.poles, noise.weights, growth, *shape
    )


def whiten(
    values: Floats, model: TraceModel, path: StatePath, record: ScaledTrace, out: Whitened | None = None
) -> Whitened:
    """Turn a residual into innovations, by the forward algorithm's recursions. `out` is overwritten."""
    return _run(values, model, path, record, model.noise.dof < np.inf, out)[0]


def _run(
    values: Floats,
    model: TraceModel,
    path: StatePath,
    record: ScaledTrace,
    scored: bool,
    out: Whitened | None = None,
) -> tuple[Whitened, float]:
    """Whiten a residual, and return its log-likelihood too. That is complete only with `scored`."""
    count, gains = len(record), np.zeros(len(record)) if model.noise.walks else NONE
    out = out or Whitened(np.empty(count), np.empty(count), np.empty(count), np.empty(count), gains)
    out.weights[:] = 1.0
    out.weights[path.partial] = 0.0
    terms, dof = noise_terms(model, record), min(model.noise.dof, 1e12)
    return out, _whiten(values, path.states, terms, dof, 0.0 if scored else 2.5, out)


@njit(cache=True, error_model="numpy", fastmath={"contract", "arcp"})
def _whiten(
    values: Floats, path: Labels, terms: NoiseTerms, dof: float, usual: float, out: Whitened
) -> float:
    """Fill in `out`, and return the log-likelihood of the innovations beyond `usual` standard deviations."""
    levels, sigmas, scales, speeds, coefficients, growth, step_cv, starts, density, _, outliers = terms
    innovations, errors, weights, stationary, gains = out
    averages, walks, inverses = starts.copy(), len(gains) > 0, 1 / sigmas
    baseline, variance, predicted, total, product, gain = 0.0, 0.0, 0.0, 0.0, 1.0, 0.0
    for k in range(len(speeds)):
        predicted += coefficients[k] * averages[k]
    for t in range(len(values)):
        inverse, rest = inverses[path[t]], values[t] - baseline
        error = rest - predicted
        if len(scales):
            inverse /= scales[t]
        if walks and t:
            variance += growth[t] if len(growth) else 0.0
            variance += (step_cv * (levels[path[t]] - levels[path[t - 1]])) ** 2
            inverse = 1 / np.sqrt(1 / inverse**2 + variance)
            gain = 0.0 if np.isnan(error) else variance * inverse * inverse
        z = error * inverse
        innovations[t], errors[t] = error, z
        if abs(z) < usual:
            weights[t] *= inverse * inverse
        elif np.isnan(z):
            innovations[t], errors[t], weights[t], rest = 0.0, 0.0, 0.0, min(max(predicted, -HUGE), HUGE)
        else:
            core = look_up(density, abs(z))
            fit = core + outliers * outlier_density(abs(z))
            product *= fit * inverse if weights[t] else 1.0
            weights[t] *= (core * (dof + 1) / (fit * (dof + z * z)) + 1e-30) * inverse * inverse
            if abs(z) > OUTLYING:
                echo = gain
                for k in range(len(speeds)):
                    echo += coefficients[k] * speeds[k]
                if is_spike(error, values[min(t + 1, len(values) - 1)] - baseline - predicted, echo):
                    rest = min(max(predicted, -HUGE), HUGE)
            if not 1e-150 < product < 1e150:
                total, product = total + np.log(product), 1.0
        stationary[t], predicted = rest, 0.0
        if walks:
            gains[t], baseline, variance = gain, baseline + gain * rest, variance * (1 - gain)
        for k in range(len(speeds)):
            averages[k] += speeds[k] * (rest - averages[k])
            predicted += coefficients[k] * averages[k]
    return float(total + np.log(product))


@njit(cache=True, error_model="numpy", fastmath={"contract"})
def whiten_rows(rows: Floats, at: int, poles: Floats, weights: Floats, gains: Floats, past: Floats) -> None:
    """Whiten each row of a regression in place. Rows begin at sample `at`, and `past` holds their state."""
    for r in range(len(rows)):
        row, state, speeds = rows[r], past[r].copy(), 1 - poles
        for k in range(len(speeds) * (at == 0 and not len(gains))):  # the row had always been as it begins
            state[k], state[-1] = row[0], state[-1] + weights[k] * row[0]
        baseline, predicted = state[-2], state[-1]
        for t in range(len(row)):
            rest = row[t] - baseline
            row[t], predicted = rest - predicted, 0.0
            if len(gains):
                baseline += gains[at + t] * rest
            for k in range(len(speeds)):
                state[k] += speeds[k] * (rest - state[k])
                predicted += weights[k] * state[k]
        state[-2], state[-1] = baseline, predicted
        for k in range(len(state)):
            past[r, k] = state[k]


@njit(cache=True, fastmath={"contract", "reassoc"})
def add_products(rows: Floats, weights: Floats, products: Floats) -> None:
    """Add rows @ diag(weights) @ rows.T to `products`. BLAS is slow for so few rows."""
    for i in range(len(rows)):
        for j in range(i + 1):
            total = 0.0
            for t in range(len(weights)):
                total += rows[i, t] * rows[j, t] * weights[t]
            products[i, j] = products[j, i] = products[i, j] + total


@njit(cache=True, error_model="numpy", fastmath={"contract", "reassoc"})
def _moments(whitened: Whitened, starts: Floats, stride: int) -> tuple[Floats, Floats]:
    """Return the moving averages' weighted products with one another and with the next innovation.

    The former only scale a Newton step, so they are taken from every `stride`-th sample.
    """
    (innovations, _, weights, values, _), averages, speeds = whitened, starts.copy(), 1 - POLES
    products, gradient = np.zeros((MODES, MODES)), np.zeros(MODES)
    rows, kept, filled, due = np.zeros((MODES, BLOCK)), np.zeros(BLOCK), 0, 0
    for t in range(len(values)):
        if t == due:
            for k in range(MODES):
                rows[k, filled] = averages[k]
            kept[filled], filled, due = weights[t] * stride, filled + 1, due + stride
        value, pull = values[t], weights[t] * innovations[t]
        for k in range(MODES):
            gradient[k] += pull * averages[k]
            averages[k] += speeds[k] * (value - averages[k])
        if filled == BLOCK or t == len(values) - 1:
            add_products(rows, kept[:filled], products)
            filled = 0
    return products, gradient


def fit_predictor(whitened: Whitened, noise: Noise, record: ScaledTrace) -> Noise:
    """Fit the weights of the moving averages by least squares, keeping those that repay their penalty.

    They are chosen by backward elimination. White noise keeps none.
    """
    innovations, _, weights, values, _ = whitened
    if not len(noise.poles) and len(record) > 20_000 and allan_variance(values).is_white:
        return noise
    head = values[:4096]
    decay = BACKCAST[:, : len(head) - 1]
    noise = noise._replace(starts=decay @ head[1:] / decay.sum(axis=1))  # a backcast
    gentle = noise.dof == np.inf and abs(head[1:] @ head[:-1]) < 0.8 * (head @ head)
    products, gradient = _moments(whitened, noise.starts, 1 + int(gentle) * min(len(record) // 4000, 15))
    now = (POLES[:, None] == noise.poles) @ noise.weights
    along = products @ now + gradient  # the averages' products with the next sample
    total = np.einsum("t,t,t", innovations, innovations, weights) + now @ (along + gradient)
    chosen = np.flatnonzero((1 - POLES) * len(record) > 1)[: len(record) // 20]
    products += np.diag(1e-11 * products.diagonal() + 1e-100)
    inverse = np.linalg.inv(products[chosen][:, chosen])
    fitted, kept = inverse @ along[chosen], np.ones(len(chosen), np.bool_)
    left = max(total - fitted @ along[chosen], 1e-3 * len(record) * (record.min_sigma / noise.sigma) ** 2)
    while kept.any():
        losses = np.where(kept, fitted**2 / np.where(kept, inverse.diagonal(), 1.0), np.inf)
        if losses[worst := losses.argmin()] > np.expm1(2 * parameter_penalty(record) / len(record)) * left:
            break
        lever, left, kept[worst] = inverse[worst] / inverse[worst, worst], left + losses[worst], False
        fitted, inverse = fitted - lever * fitted[worst], inverse - lever[:, None] * inverse[worst]
    chosen = chosen[kept]
    fitted = np.linalg.solve(products[chosen][:, chosen], along[chosen])
    return noise._replace(poles=POLES[chosen], weights=fitted)


def tune_walk(residual: Floats, model: TraceModel, path: StatePath, record: ScaledTrace) -> TraceModel:
    """Maximize the likelihood over the random walk's parameters that are in use, by coordinate search."""
    best = _run(residual, model, path, record, scored=True)[1]
    for name, ratio in (("ageing", 3.0), ("ageing_time", 1.7), ("step_cv", 1.7)):
        switch_off = [] if name == "ageing_time" else [0.0]
        for factor in (ratio, 1 / ratio, *switch_off):
            while 0 < (size := getattr(model.noise, name)) < np.inf and model.noise.walks:
                trial = model.with_noise(**{name: factor * size})
                tried = _run(residual, trial, path, record, scored=True)[1]
                needed = best + 0.3 if factor else best - parameter_penalty(record)
                if not tried > needed or trial.noise.ageing_time > record.settling_time:
                    break
                model, best = trial, tried
    return model
