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
    log_likelihood: float = 0.0  # complete only if it was asked for


def noise_terms(model: TraceModel, record: ScaledTrace) -> NoiseTerms:
    noise, (density, tail) = model.noise, tables(model.noise.dof)
    growth = noise.ageing * record.log_time_share if noise.ageing else NONE
    if noise.ageing and noise.ageing_time < np.inf:
        growth /= 1 + np.square(np.square(record.elapsed / noise.ageing_time))
    memory = 1 - noise.poles, noise.weights, growth, float(noise.step_cv), noise.starts
    shape = (1 - noise.outliers) * density, tail, float(noise.outliers)
    return NoiseTerms(model.levels, model.sigmas, record.noise_scales, *memory, *shape)


def whiten(
    rest: Floats, model: TraceModel, path: StatePath, record: ScaledTrace, *, scored: bool = False
) -> Whitened:
    """Turn a residual into innovations, by the forward algorithm's recursions."""
    noise, (innovations, errors, weights, stationary) = model.noise, np.empty((4, len(rest)))
    weights[:], weights[path.partial] = 1.0, 0.0
    out = Whitened(innovations, errors, weights, stationary, np.empty(len(rest) * noise.walks))
    usual = 0.0 if scored or noise.dof < np.inf else 2.5  # Gaussian errors this small all weigh the same
    total = _whiten(rest, path.states, noise_terms(model, record), min(noise.dof, 1e12), usual, out)
    return out._replace(log_likelihood=total)


@njit(cache=True, error_model="numpy", fastmath={"contract", "arcp"})
def _whiten(
    values: Floats, path: Labels, terms: NoiseTerms, dof: float, usual: float, out: Whitened
) -> float:
    """Fill in `out`, and return the log-likelihood of the innovations beyond `usual` standard deviations."""
    levels, sigmas, scales, speeds, coefficients, growth, step_cv, starts, density, _, outliers = terms
    innovations, errors, weights, stationary, gains, _ = out
    averages, walks, inverses = starts.copy(), len(gains) > 0, 1 / sigmas
    baseline, variance, total, product, gain = 0.0, 0.0, 0.0, 1.0, 0.0
    predicted, echo = np.dot(coefficients, averages), np.dot(coefficients, speeds)
    t, white, modes = 0, not (len(speeds) or walks or len(scales)), min(len(speeds), MODES)
    while t < len(values):
        for u in range(np.uint64(t), np.uint64((len(values) - 1) * white)):  # usual samples, without memory
            value, inverse = values[u], inverses[path[u]]
            if not abs(value * inverse) < usual:
                break
            innovations[u], errors[u], stationary[u], t = value, value * inverse, value, t + 1
            weights[u] *= inverse * inverse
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
            onward = values[min(t + 1, len(values) - 1)] - baseline - predicted
            if abs(z) > OUTLYING and is_spike(error, onward, gain + echo):
                rest = min(max(predicted, -HUGE), HUGE)
            if not 1e-150 < product < 1e150:
                total, product = total + np.log(product), 1.0
        stationary[t], predicted = rest, 0.0
        if walks:
            gains[t], baseline, variance = gain, baseline + gain * rest, variance * (1 - gain)
        for k in range(modes):
            averages[k] += speeds[k] * (rest - averages[k])
            predicted += coefficients[k] * averages[k]
        t += 1
    return float(total + np.log(product))


@njit(cache=True, error_model="numpy", fastmath={"contract"})
def whiten_rows(rows: Floats, at: int, poles: Floats, weights: Floats, gains: Floats, past: Floats) -> None:
    """Whiten each row of a regression in place. Rows begin at sample `at`, and `past` holds their state."""
    for r, row in enumerate(rows):
        for t in range(len(row) if len(gains) else 0):
            row[t] -= past[r, -1]  # the baseline
            past[r, -1] += gains[at + t] * row[t]
        rest = row.copy()
        for k, pole in enumerate(poles):
            average, weight = past[r, k] if at else rest[0] * (not len(gains)), weights[k]
            for t in range(len(row)):
                row[t], average = row[t] - weight * average, pole * average + (1 - pole) * rest[t]
            past[r, k] = average


@njit(cache=True, fastmath={"contract"})
def _moving_averages(whitened: Whitened, starts: Floats, stride: int) -> tuple[Floats, Floats]:
    """Return the moving averages at every `stride`-th sample, and all their products with the innovations."""
    (innovations, _, weights, values, _, _), averages, speeds = whitened, starts.copy(), 1 - POLES
    rows, gradient, filled = np.empty(((len(values) - 1) // stride + 1, MODES)), np.zeros(MODES), 0
    for t, value in enumerate(values):
        if t == filled * stride:
            for k in range(MODES):
                rows[filled, k] = averages[k]
            filled += 1
        pull = weights[t] * innovations[t]
        for k in range(MODES):
            gradient[k] += pull * averages[k]
            averages[k] += speeds[k] * (value - averages[k])
    return rows, gradient


def fit_predictor(whitened: Whitened, noise: Noise, record: ScaledTrace) -> Noise:
    """Fit the weights of the moving averages by least squares, keeping those that repay their penalty.

    They are chosen by backward elimination. White noise keeps none.
    """
    innovations, _, weights, values, _, _ = whitened
    if not len(noise.poles) and len(record) > 20_000 and allan_variance(values).is_white:
        return noise
    head = values[:4096]
    decay = BACKCAST[:, : len(head) - 1]
    starts = decay @ head[1:] / decay.sum(axis=1)
    gentle = noise.dof == np.inf and abs(head[1:] @ head[:-1]) < 0.8 * (head @ head)
    stride = 1 + max(int(gentle) * min(len(record) // 4000, 15), len(record) >> 19)
    rows, gradient = _moving_averages(whitened, starts, stride)
    rows *= np.sqrt(stride * weights[::stride, None])  # they only scale a Newton step, so a few will do
    products, now = rows.T @ rows, (POLES[:, None] == noise.poles) @ noise.weights
    along = products @ now + gradient  # the averages' products with the next sample
    total = (innovations * weights) @ innovations + now @ (along + gradient)
    chosen = np.flatnonzero((1 - POLES) * len(record) > 1)[: len(record) // 20]
    products += np.diag(1e-11 * products.diagonal() + 1e-100)
    inverse = np.asarray(np.linalg.inv(products[chosen][:, chosen]), np.float64)
    fitted, kept = inverse @ along[chosen], np.ones(len(chosen), np.bool_)
    least_gain = np.expm1(2 * parameter_penalty(record) / len(record))
    left = max(total - fitted @ along[chosen], 1e-3 * len(record) * (record.min_sigma / noise.sigma) ** 2)
    while kept.any():
        losses = np.where(kept, fitted**2 / np.where(kept, inverse.diagonal(), 1.0), np.inf)
        if losses[worst := int(losses.argmin())] > least_gain * left:
            break
        (fitted, inverse), left, kept[worst] = hold(fitted, inverse, worst, 0.0), left + losses[worst], False
    chosen = chosen[kept]
    fitted = np.linalg.solve(products[chosen][:, chosen], along[chosen])
    return noise._replace(poles=POLES[chosen], weights=fitted, starts=starts[chosen])


def hold(fitted: Floats, covariance: Floats, index: int, value: float) -> tuple[Floats, Floats]:
    """Return the parameters of a least-squares fit and their covariance, with one of them held at `value`."""
    lever = covariance[index] / covariance[index, index]
    return fitted - lever * (fitted[index] - value), covariance - lever[:, None] * covariance[index]


def tune_walk(residual: Floats, model: TraceModel, path: StatePath, record: ScaledTrace) -> TraceModel:
    """Maximize the likelihood over the random walk's parameters that are in use, by coordinate search."""
    best = whiten(residual, model, path, record, scored=True).log_likelihood
    for name, ratio in (("ageing", 3.0), ("ageing_time", 1.7), ("step_cv", 1.7)):
        switch_off = [] if name == "ageing_time" else [0.0]
        for factor in (ratio, 1 / ratio, *switch_off):
            while 0 < (size := getattr(model.noise, name)) < np.inf and model.noise.walks:
                trial = model.with_noise(**{name: factor * size})
                tried = whiten(residual, trial, path, record, scored=True).log_likelihood
                needed = best + 0.3 if factor else best - parameter_penalty(record)
                if not tried > needed or trial.noise.ageing_time > record.settling_time:
                    break
                model, best = trial, tried
    return model
