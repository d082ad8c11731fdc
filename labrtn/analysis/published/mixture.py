"""Fits Gaussian mixtures to the values of a trace by EM, for the methods "gmm" and "mle"."""

from dataclasses import dataclass

import numpy as np
from numba import njit

from labrtn.analysis.published.trace import SignedTrace
from labrtn.core.arrays import Floats, Ints

TOLERANCE = 1e-3  # in ln L; absolute, since a relative change would depend on the unit
MAX_STEPS = 3000


@dataclass(frozen=True, eq=False)
class Histogram:
    """The samples in bins a tenth of the noise wide, so that EM costs the same for a trace of any length."""

    points: Floats
    counts: Floats
    narrowest: float  # a narrower component would fit one bin, or one code of the converter

    @classmethod
    def of(cls, trace: SignedTrace) -> "Histogram":
        samples = np.sort(trace.samples)
        width = max(trace.noise / 10, float(np.std(samples)) / 2000)
        _, starts, counts = np.unique((samples - samples[0]) // width, return_index=True, return_counts=True)
        points = np.add.reduceat(samples, starts) / counts
        code = float(np.diff(points).min())
        return cls(points, counts.astype(np.float64), min(max(code / 2, trace.noise / 10), trace.noise))


@dataclass(frozen=True, eq=False)
class GaussianMixture:
    """A Gaussian mixture with one component for each level."""

    means: Floats  # ascending
    sigmas: Floats
    weights: Floats
    log_likelihood: float = -np.inf

    def refined(self, histogram: Histogram, *, shared: bool) -> "GaussianMixture":
        """Run EM to the nearest maximum of the likelihood. With `shared`, all levels have one variance."""
        means, sigmas, weights = self.means.copy(), self.sigmas.copy(), self.weights.copy()
        points, counts, narrowest = histogram.points, histogram.counts, histogram.narrowest
        best = run_em(points, counts, means, sigmas, weights, shared, narrowest, MAX_STEPS)
        order = np.argsort(means)
        return GaussianMixture(means[order], sigmas[order], weights[order], best)

    def nearest(self, samples: Floats) -> Ints:
        """Return the number of the level that is nearest to each sample."""
        return np.searchsorted((self.means[1:] + self.means[:-1]) / 2, samples)


@njit(cache=True)
def run_em(
    points: Floats,
    counts: Floats,
    means: Floats,
    sigmas: Floats,
    weights: Floats,
    shared: bool,
    narrowest: float,
    max_steps: int,
) -> float:
    """Run EM in place (Shimizu et al., equations 5 to 14), and return ln L as of the last E step."""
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
