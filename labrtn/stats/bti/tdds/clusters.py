"""The clusters of one device's emissions on the map of step height against emission time.

A defect is a peak in height, with heavy tails, times an exponential in time. Strays form a flat background.
Clusters are added one at a time, while each raises the likelihood by more than BIC charges for it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from labrtn.core.arrays import Floats, Ints

FEWEST_EMISSIONS = 5
_DOF = 4.0  # of the Student peak: RTN and missed neighbours throw some heights far off
_SPREAD = (0.003, 0.08)  # the least and most scatter of a defect's height beyond its errors, as a share
_TAU_GRID = 0.05  # decades
_CANDIDATES = 80
_TRIED = 3
_MOST_CLUSTERS = 40


class Mixture(NamedTuple):
    """`weight` has one more entry than the others: the last is the background's."""

    height: Floats
    spread: Floats
    tau: Ints  # place on the grid
    weight: Floats

    def without(self, index: int) -> "Mixture":
        kept, weight = np.arange(len(self.height)) != index, np.delete(self.weight, index)
        return Mixture(self.height[kept], self.spread[kept], self.tau[kept], weight / weight.sum())


@dataclass(frozen=True)
class SpectralMap:
    """Emission i has a height with a standard error, and fell between `after[i]` and `time[i]`."""

    height: Floats
    error: Floats
    after: Floats
    time: Floats
    cycle: Ints
    window: tuple[float, float]

    def labels(self) -> tuple[Ints, Ints, Floats]:
        """Each emission's cluster, or -1, given that a defect emits at most once in a cycle.

        Also its likeliest cluster without that rule, and the probability of that one.
        """
        densities = self._fitted
        cost = -np.log(densities + 1e-300)
        clusters = cost.shape[1] - 1
        likeliest = cost.argmin(axis=1)
        likeliest[likeliest == clusters] = -1
        return self._assigned(cost), likeliest, densities.max(axis=1) / densities.sum(axis=1)

    def imputed_labels(self, draws: int) -> list[Ints]:
        """Draw other labellings about as often as they are likely, by adding Gumbel noise to the costs."""
        rng, cost = np.random.default_rng(0), -np.log(self._fitted + 1e-300)
        return [self._assigned(cost - rng.gumbel(size=cost.shape)) for _ in range(draws)]

    @cached_property
    def _fitted(self) -> Floats:
        return self._densities(self._search())

    def _assigned(self, cost: Floats) -> Ints:
        labels, clusters = np.empty(len(cost), np.intp), cost.shape[1] - 1
        for cycle in np.unique(self.cycle):
            own = np.flatnonzero(self.cycle == cycle)
            chosen = linear_sum_assignment(
                cost[own][:, np.minimum(np.arange(clusters + len(own)), clusters)]
            )[1]
            labels[own] = np.where(chosen < clusters, chosen, -1)
        return labels

    def _search(self) -> Mixture:
        price = 2 * np.log(len(self.height))
        mixture, value = self._refined(Mixture(np.empty(0), np.empty(0), np.empty(0, np.intp), np.ones(1)))
        while len(mixture.height) < _MOST_CLUSTERS:
            larger, better = max(map(self._refined, self._candidates(mixture)), key=lambda found: found[1])
            if better - value < price:
                break
            mixture, value = larger, better
        for index in reversed(range(len(mixture.height))):  # later clusters may have taken over an early one
            smaller, worse = self._refined(mixture.without(index))
            if value - worse < price:
                mixture, value = smaller, worse
        return mixture

    def _candidates(self, mixture: Mixture) -> list[Mixture]:
        """The mixture with a cluster added at each of the emissions where one would help most."""
        densities = self._densities(mixture)
        total = densities.sum(axis=1)
        order = np.argsort(self.height)
        need = np.cumsum((densities[:, -1] / total + 0.05)[order])  # favours what is unexplained
        seeds = order[np.searchsorted(need, (np.arange(_CANDIDATES) + 0.5) / _CANDIDATES * need[-1])]
        height, tau = self.height[seeds], self._log_time[seeds].argmax(axis=1)
        spread, share = 0.01 * height, np.full(len(seeds), 0.05)
        ratio = self._peaks(height, spread) * np.exp(self._log_time[:, tau]) / total[:, None]
        for _ in range(6):
            share = np.minimum(np.mean(share * ratio / (1 - share + share * ratio), axis=0), 0.99)
        gain = np.log(1 - share + share * ratio).sum(axis=0)
        return [
            Mixture(
                np.r_[mixture.height, height[i]],
                np.r_[mixture.spread, spread[i]],
                np.r_[mixture.tau, tau[i]],
                np.insert(mixture.weight * (1 - share[i]), -1, share[i]),
            )
            for i in np.argsort(-gain)[:_TRIED]
        ]

    def _refined(self, mixture: Mixture) -> tuple[Mixture, float]:
        """Expectation-maximisation; also the log-likelihood reached."""
        value = -np.inf
        for _ in range(100):
            densities = self._densities(mixture)
            total = densities.sum(axis=1, keepdims=True)
            before, value = value, float(np.log(total).sum())
            if value - before < 0.05:
                break
            belongs = densities / total + 1e-100
            own, offset = belongs[:, :-1], self.height[:, None] - mixture.height
            variance = self.error[:, None] ** 2 + mixture.spread**2
            trust = (_DOF + 1) / (_DOF + offset**2 / variance)
            height = np.average(offset, axis=0, weights=own * trust / variance) + mixture.height
            excess = np.average(
                trust * offset**2 - self.error[:, None] ** 2, axis=0, weights=own / variance**2
            )
            spread = np.clip(np.sqrt(np.maximum(excess, 0)), _SPREAD[0] * height, _SPREAD[1] * height)
            weight = belongs.sum(axis=0) + 0.1  # so that the background never dies out
            mixture = Mixture(height, spread, (own.T @ self._log_time).argmax(axis=1), weight / weight.sum())
        return mixture, value

    def _densities(self, mixture: Mixture) -> Floats:
        clusters = self._peaks(mixture.height, mixture.spread) * np.exp(self._log_time[:, mixture.tau])
        return np.asarray(np.column_stack([clusters, self._background]) * mixture.weight)

    def _peaks(self, height: Floats, spread: Floats) -> Floats:
        variance = self.error[:, None] ** 2 + spread**2
        squares = (self.height[:, None] - height) ** 2 / variance
        return np.asarray(0.375 / np.sqrt(variance) * (1 + squares / _DOF) ** (-(_DOF + 1) / 2))

    @cached_property
    def _log_time(self) -> Floats:
        """Log probability of each emission's sample within the window, for each constant on the grid."""
        start, end = self.window
        rate = 10 ** -np.arange(np.log10(start) - 0.7, np.log10(end) + 1, _TAU_GRID)
        within = np.expm1(-np.outer(self.time - self.after, rate)) / np.expm1(-(end - start) * rate)
        return np.asarray(np.log(within) - np.outer(self.after - start, rate))

    @cached_property
    def _background(self) -> Floats:
        """Flat in log height."""
        time = stray_times(self.after, self.time, *self.window)
        return np.asarray(time / self.height / max(np.ptp(np.log(self.height)), 2.0))


def stray_times(after: Floats, time: Floats, start: Floats | float, end: Floats | float) -> Floats:
    """The chance that a stray in a window falls in one sample.

    It is half flat in log time, as rare defects are, and half in time, as noise is.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(np.log(time / after) / np.log(end / start) + (time - after) / (end - start)) / 2
