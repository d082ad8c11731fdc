"""The default analysis of a trace taken at constant bias."""

import numpy as np

from labrtn.analysis.auto.pairing import pair, polarity, steps
from labrtn.analysis.results import Floats, Quantity, RtnResult


def analyze(values: Floats, dt: float, quantity: Quantity) -> RtnResult:
    sign, seen = polarity(values, quantity), np.isfinite(values)
    edges, means, errors, noise = steps(sign * values)
    traps, left = pair(dt * np.arange(len(values)), edges, np.diff(means), errors)
    fitted = sign * sum((t.amplitude * t.occupied for t in traps), np.zeros(len(values)))
    fitted += np.mean((values - fitted)[seen]) if seen.any() else np.nan
    levels, index = np.unique(fitted[seen], return_inverse=True)
    level_index = np.full(len(values), -1)
    level_index[seen] = index
    counts = np.zeros((len(levels), len(levels)))
    np.add.at(counts, (index[:-1], index[1:]), 1)
    rates = counts / np.maximum(counts.sum(1, keepdims=True), 1) / dt * (1 - np.eye(len(levels)))
    return RtnResult(
        quantity=quantity,
        method="auto",
        values=values,
        fitted=fitted,
        noise=noise,
        detection_limit=noise,
        traps=traps,
        trusted=noise > 0 and not len(left),
        warnings=("Some steps belong to no trap. Record for longer.",) if len(left) else (),
        dt=dt,
        levels=levels,
        level_index=level_index,
        rates=rates,
        independent=True,
    )
