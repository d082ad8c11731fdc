"""Clusters one device's emissions on the map of step height against emission time (the spectral map).

The model is a mixture. Each defect is a peak in height, with Student-t tails, times an exponential
distribution in time. Emissions that belong to no defect form a flat background. The mixture is fitted by
expectation-maximization (EM). Clusters are added one at a time, as long as each one lowers the BIC.
`find_defects` takes the resulting label of each emission.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from labrtn.core.arrays import Floats, Ints

MIN_EMISSIONS = 5
_PEAK_DOF = 4.0  # the degrees of freedom of a peak; RTN and missed small steps make some heights outliers
_MIN_SPREAD, _MAX_SPREAD = 0.003, 0.08  # the bounds of `ClusterSet.spread`, as shares of the height
_TAU_GRID = 0.05  # decades
_CANDIDATES = 80  # places that are tried for each new cluster
_CANDIDATES_REFINED = 3  # the best of them, from which EM is run
_MAX_CLUSTERS = 40
_PEAK_DENSITY = 0.375  # at the centre of Student's t with four degrees of freedom
_MAX_EM_STEPS = 100
_MIN_EM_GAIN = 0.05  # in log-likelihood, for EM to go on


class ClusterSet(NamedTuple):
    """The parameters of the mixture. Each array has one entry for each cluster.

    Attributes:
        height: The centre of the cluster's peak.
        spread: The scatter of its heights beyond their measurement errors.
        tau: The index of its emission time constant on the grid.
        weight: Its share of the emissions. One more entry, at the end, is the share of the background.
    """

    height: Floats
    spread: Floats
    tau: Ints
    weight: Floats

    def without(self, index: int) -> "ClusterSet":
        """Return the mixture without one cluster."""
        kept, weight = np.arange(len(self.height)) != index, np.delete(self.weight, index)
        return ClusterSet(self.height[kept], self.spread[kept], self.tau[kept], weight / weight.sum())


@dataclass(frozen=True)
class SpectralMap:
    """The emissions of one device, and the mixture that is fitted to them.

    Attributes:
        height: The step height of each emission.
        error: The standard error of that height.
        after: The time of the last sample before each emission, in seconds.
        time: The time of the first sample after it.
        cycle: The index of its cycle.
        window: The first and the last time at which an emission could be seen.
    """

    height: Floats
    error: Floats
    after: Floats
    time: Floats
    cycle: Ints
    window: tuple[float, float]

    def labels(self) -> tuple[Ints, Ints, Floats]:
        """Return three arrays that assign each emission to a cluster, or to the background as -1.

        The first obeys the rule that a defect emits at most once in a cycle. The second is the most likely
        cluster without that rule, and the third is the probability of that cluster.
        """
        densities = self._fitted_densities
        cost = -np.log(densities + 1e-300)
        clusters = cost.shape[1] - 1
        likeliest = cost.argmin(axis=1)
        likeliest[likeliest == clusters] = -1
        return self._assign(cost), likeliest, densities.max(axis=1) / densities.sum(axis=1)

    def imputed_labels(self, draws: int) -> list[Ints]:
        """Draw other assignments about as often as they are likely, by adding Gumbel noise to the costs."""
        rng, cost = np.random.default_rng(0), -np.log(self._fitted_densities + 1e-300)
        return [self._assign(cost - rng.gumbel(size=cost.shape)) for _ in range(draws)]

    @cached_property
    def _fitted_densities(self) -> Floats:
        return self._densities(self._search())

    def _assign(self, cost: Floats) -> Ints:
        """Return the labels with the least total cost that use each cluster at most once in a cycle."""
        labels, clusters = np.empty(len(cost), np.intp), cost.shape[1] - 1
        for cycle in np.unique(self.cycle):
            rows = np.flatnonzero(self.cycle == cycle)
            # The background's column is repeated, so that it can take any number of emissions.
            columns = np.minimum(np.arange(clusters + len(rows)), clusters)
            _, chosen = linear_sum_assignment(cost[rows][:, columns])
            labels[rows] = np.where(chosen < clusters, chosen, -1)
        return labels

    def _search(self) -> ClusterSet:
        """Add clusters while that lowers the BIC, and then remove any that are no longer needed."""
        penalty = 2 * np.log(len(self.height))  # half of the BIC's penalty, for a cluster's four parameters
        mixture, value = self._run_em(ClusterSet(np.empty(0), np.empty(0), np.empty(0, np.intp), np.ones(1)))
        while len(mixture.height) < _MAX_CLUSTERS:
            larger, better = max(map(self._run_em, self._candidates(mixture)), key=lambda found: found[1])
            if better - value < penalty:
                break
            mixture, value = larger, better
        for index in reversed(range(len(mixture.height))):  # later clusters may have taken over an early one
            smaller, worse = self._run_em(mixture.without(index))
            if value - worse < penalty:
                mixture, value = smaller, worse
        return mixture

    def _candidates(self, mixture: ClusterSet) -> list[ClusterSet]:
        """Return a few copies of the mixture, each with a new cluster where it raises the likelihood most."""
        densities = self._densities(mixture)
        total = densities.sum(axis=1)
        order = np.argsort(self.height)
        # Favours the emissions that no cluster explains.
        need = np.cumsum((densities[:, -1] / total + 0.05)[order])
        seeds = order[np.searchsorted(need, (np.arange(_CANDIDATES) + 0.5) / _CANDIDATES * need[-1])]
        height, tau = self.height[seeds], self._log_time_probability[seeds].argmax(axis=1)
        spread, share = 0.01 * height, np.full(len(seeds), 0.05)
        ratio = self._peaks(height, spread) * np.exp(self._log_time_probability[:, tau]) / total[:, None]
        for _ in range(6):  # a few EM steps for the weight of each new cluster alone
            share = np.minimum(np.mean(share * ratio / (1 - share + share * ratio), axis=0), 0.99)
        gain = np.log(1 - share + share * ratio).sum(axis=0)
        return [
            ClusterSet(
                np.r_[mixture.height, height[i]],
                np.r_[mixture.spread, spread[i]],
                np.r_[mixture.tau, tau[i]],
                np.insert(mixture.weight * (1 - share[i]), -1, share[i]),
            )
            for i in np.argsort(-gain)[:_CANDIDATES_REFINED]
        ]

    def _run_em(self, mixture: ClusterSet) -> tuple[ClusterSet, float]:
        """Improve the mixture by expectation-maximization, and return it with its log-likelihood."""
        value = -np.inf
        for _ in range(_MAX_EM_STEPS):
            densities = self._densities(mixture)
            total = densities.sum(axis=1, keepdims=True)
            before, value = value, float(np.log(total).sum())
            if value - before < _MIN_EM_GAIN:
                break
            responsibility = densities / total + 1e-100
            membership = responsibility[:, :-1]
            offset = self.height[:, None] - mixture.height
            variance = self.error[:, None] ** 2 + mixture.spread**2
            t_weight = (_PEAK_DOF + 1) / (_PEAK_DOF + offset**2 / variance)
            height = np.average(offset, axis=0, weights=membership * t_weight / variance) + mixture.height
            excess = np.average(
                t_weight * offset**2 - self.error[:, None] ** 2, axis=0, weights=membership / variance**2
            )
            spread = np.clip(np.sqrt(np.maximum(excess, 0)), _MIN_SPREAD * height, _MAX_SPREAD * height)
            weight = responsibility.sum(axis=0) + 0.1  # keeps the background's weight above zero
            mixture = ClusterSet(
                height,
                spread,
                (membership.T @ self._log_time_probability).argmax(axis=1),
                weight / weight.sum(),
            )
        return mixture, value

    def _densities(self, mixture: ClusterSet) -> Floats:
        """Return the weighted density of each emission (row) in each cluster, and last in the background."""
        clusters = self._peaks(mixture.height, mixture.spread) * np.exp(
            self._log_time_probability[:, mixture.tau]
        )
        return np.asarray(np.column_stack([clusters, self._background]) * mixture.weight)

    def _peaks(self, height: Floats, spread: Floats) -> Floats:
        """Return the Student-t density of each emission's height (row) under each peak."""
        variance = self.error[:, None] ** 2 + spread**2
        squares = (self.height[:, None] - height) ** 2 / variance
        return np.asarray(
            _PEAK_DENSITY / np.sqrt(variance) * (1 + squares / _PEAK_DOF) ** (-(_PEAK_DOF + 1) / 2)
        )

    @cached_property
    def _log_time_probability(self) -> Floats:
        """The log-probability of each emission's time (row), for each emission constant on the grid."""
        start, end = self.window
        rate = 10 ** -np.arange(np.log10(start) - 0.7, np.log10(end) + 1, _TAU_GRID)
        within = np.expm1(-np.outer(self.time - self.after, rate)) / np.expm1(-(end - start) * rate)
        return np.asarray(np.log(within) - np.outer(self.after - start, rate))

    @cached_property
    def _background(self) -> Floats:
        """The density of each emission in the background, which is flat in log height."""
        time = outlier_time_probability(self.after, self.time, *self.window)
        return np.asarray(time / self.height / max(np.ptp(np.log(self.height)), 2.0))


def outlier_time_probability(
    after: Floats, time: Floats, start: Floats | float, end: Floats | float
) -> Floats:
    """Return the probability that an unrelated step between `start` and `end` falls between two samples.

    Half of such steps are uniform in log time, as rare defects are. The other half are uniform in time, as
    noise is.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(np.log(time / after) / np.log(end / start) + (time - after) / (end - start)) / 2
