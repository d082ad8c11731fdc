"""Gaussian mixtures of a trace's values, which both level-finding papers fit."""

from dataclasses import dataclass

import numpy as np
from numba import njit

from labrtn.analysis.published.trace import Trace
from labrtn.core.arrays import Floats, Ints

TOLERANCE = 1e-3  # in ln L; absolute, since a relative change would depend on the unit
MAX_STEPS = 3000


@dataclass(frozen=True, eq=False)
class Histogram:
    """Bins a tenth of the noise wide, each at its samples' mean. EM then costs the same at any length."""

    points: Floats
    counts: Floats
    narrowest: float  # a narrower component would fit one bin, or one code of the converter

    @classmethod
    def of(cls, trace: Trace) -> "Histogram":
        samples = np.sort(trace.samples)
        width = max(trace.noise / 10, float(np.std(samples)) / 2000)
        _, starts, counts = np.unique((samples - samples[0]) // width, return_index=True, return_counts=True)
        points = np.add.reduceat(samples, starts) / counts
        code = float(np.diff(points).min())
        return cls(points, counts.astype(np.float64), min(max(code / 2, trace.noise / 10), trace.noise))


@dataclass(frozen=True, eq=False)
class Mixture:
    means: Floats  # ascending
    sigmas: Floats
    weights: Floats
    log_likelihood: float = -np.inf

    def refined(self, histogram: Histogram, *, shared: bool) -> "Mixture":
        """Climb to the nearest maximum of the likelihood, with one variance or with one for each level."""
        means, sigmas, weights = self.means.copy(), self.sigmas.copy(), self.weights.copy()
        points, counts, narrowest = histogram.points, histogram.counts, histogram.narrowest
        best = expect_and_maximise(points, counts, means, sigmas, weights, shared, narrowest, MAX_STEPS)
        order = np.argsort(means)
        return Mixture(means[order], sigmas[order], weights[order], best)

    def nearest(self, samples: Floats) -> Ints:
        return np.searchsorted((self.means[1:] + self.means[:-1]) / 2, samples)


@njit(cache=True)
def expect_and_maximise(
    points: Floats,
    counts: Floats,
    means: Floats,
    sigmas: Floats,
    weights: Floats,
    shared: bool,
    narrowest: float,
    max_steps: int,
) -> float:
    """EM in place (Shimizu et al., equations 5 to 14). Returns ln L as of the last E step."""
    size, total = len(means), counts.sum()
    share, height = np.empty(size), np.empty(size)
    previous = log_likelihood = -np.inf
    for step in range(max_steps):
        for m in range(size):
            sigmas[m] = max(sigmas[m], narrowest)
            height[m] = np.log(weights[m] / sigmas[m]) - 0.5 * np.log(2 * np.pi)
        moments = np.zeros((3, size))  # about the old means, which keeps the variance precise
        log_likelihood = 0.0
        for i in range(len(points)):
            top, density = -np.inf, 0.0
            for m in range(size):
                share[m] = height[m] - 0.5 * ((points[i] - means[m]) / sigmas[m]) ** 2
                top = max(top, share[m])
            for m in range(size):
                share[m] = np.exp(share[m] - top) if share[m] > top - 40 else 0.0
                density += share[m]
            log_likelihood += counts[i] * (top + np.log(density))
            for m in range(size):
                mass, offset = counts[i] * share[m] / density, points[i] - means[m]
                moments[0, m] += mass
                moments[1, m] += mass * offset
                moments[2, m] += mass * offset**2
        pooled = 0.0
        for m in range(size):
            mass = max(moments[0, m], 1e-12)
            scatter = max(moments[2, m] - moments[1, m] ** 2 / mass, 0.0)
            means[m] += moments[1, m] / mass
            sigmas[m] = max(np.sqrt(scatter / mass), narrowest)
            weights[m] = mass / total
            pooled += scatter
        for m in range(size if shared else 0):
            sigmas[m] = max(np.sqrt(pooled / total), narrowest)  # equation 10, weighted
        if step > 1 and abs(log_likelihood - previous) < TOLERANCE:
            break
        previous = log_likelihood
    return log_likelihood
