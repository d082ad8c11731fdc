"""The likelihood of the drops in the log-time bins of recovery traces.

A bin's drop is the sum of the steps within it (see `log_time_bins.py`). In one cycle, the defects of a device
emit as a Poisson process, so the drop is a compound Poisson sum of steps. A drop below the bin's threshold is
censored: it counts only as "below the threshold". The fit therefore needs no model of how well the analysis
finds steps near its detection limit. `population_model.py` maximizes this likelihood.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft, special

from labrtn.core.arrays import Floats, Ints
from labrtn.stats.bti.defects.log_time_bins import SIZE_GRID, LogTimeBins, size_class
from labrtn.stats.distributions.step_families import StepFamily
from labrtn.stats.likelihood import Evaluation

_LATTICE = 512  # points up to the largest drop, for the sums of two steps or more
_DAMPING = 20.0  # the probability that wraps around the FFT's lattice is reduced by exp(-20)
_MAX_STEPS = 80  # in one bin
# Added to each probability, so that neither rounding nor one glitch can dominate the fit.
_MIN_PROBABILITY = 1e-8
_DIFFERENCE_STEP = 1e-4

ShareFunction = Callable[[Floats], tuple[Floats, Floats]]
"""Maps the time constants' variables to the log share of defects that emit in each slot, and its slopes."""


class BinLikelihood:
    """The log-likelihood of the bins, as an objective for `maximize`.

    The variables are the log count and the log mean step of each geometry in turn, then the variables of
    `share`, and then the family's shape, unless `shape` fixes it. `geometry` gives the geometry of each bin.

    All bins are taken as independent. The cycles of one device are not, so intervals must allow for that. For
    speed, the bins that have the same slot, geometry and size class share one term of the sum.
    """

    def __init__(
        self,
        bins: LogTimeBins,
        geometry: Ints,
        share: ShareFunction,
        family: StepFamily,
        shape: Floats | None = None,
    ) -> None:
        self._share, self._family, self._shape = share, family, shape
        self._geometries = geometry.max() + 1
        self._free = len(family.shapes) if shape is None else 0
        seen = bins.seen
        top = size_class(np.maximum(bins.drop, bins.threshold))
        key = np.column_stack([seen, bins.slot, geometry, top - top.min()])
        # `_term` gives each bin's term, and `_copies` the number of bins that share each term.
        _, first, self._term, self._copies = np.unique(
            np.ravel_multi_index(tuple(key.T), key.max(axis=0) + 1),
            return_index=True,
            return_inverse=True,
            return_counts=True,
        )
        self._seen, self._slot = seen[first], bins.slot[first]
        # For each geometry: its terms, the edges of its size classes, and each term's two edges.
        self._size_classes = []
        for index in range(self._geometries):
            terms = np.flatnonzero(geometry[first] == index)
            edges, which = np.unique(top[first[terms]] - np.array([[1], [0]]), return_inverse=True)
            self._size_classes.append((terms, np.exp(SIZE_GRID * edges), which.reshape(2, -1)))

    def __call__(self, theta: Floats) -> Evaluation:
        probability, scores = self._terms(theta)
        value = float(self._copies @ np.log(probability))
        return Evaluation(value, self._copies @ scores, (scores.T * self._copies) @ scores)

    def scores(self, theta: Floats) -> Floats:
        """Return each bin's contribution to the gradient, in a row."""
        return np.asarray(self._terms(theta)[1][self._term])

    def probabilities(self, theta: Floats) -> Floats:
        """Return the probability of each drop's size class, or of "below the threshold" if it is not seen."""
        return np.asarray(self._terms(theta)[0][self._term])

    def _terms(self, theta: Floats) -> tuple[Floats, Floats]:
        """Return the probability of each distinct term, and the gradient of its logarithm."""
        first, last = 2 * self._geometries, len(theta) - self._free
        log_share, slopes = self._share(theta[first:last])
        shape = theta[last:] if self._shape is None else self._shape
        probability = np.empty(len(self._slot))
        scores = np.zeros((len(self._slot), len(theta)))
        for geometry, (terms, edges, (bottom, top)) in enumerate(self._size_classes):
            # P(drop in class) is the sum over k of P(k steps) * P(k steps sum to within the class).
            mean = np.exp(theta[2 * geometry] + log_share[self._slot[terms]])[:, None]
            # Larger numbers of steps, over five standard deviations above the mean, are left out.
            steps = np.arange(int(min(mean.max() + 5 * np.sqrt(mean.max()) + 4, _MAX_STEPS)))
            poisson = np.exp(steps * np.log(mean) - mean - special.gammaln(steps + 1))
            below = _sums_below(
                self._family, edges / np.exp(theta[2 * geometry + 1]), shape, self._free, len(steps)
            )
            within = below[top] - self._seen[terms, None, None] * below[bottom]
            value, *by_steps = np.einsum("tpk,tk->pt", within, poisson)
            probability[terms] = value = np.maximum(value, 0) + _MIN_PROBABILITY
            by_mean = np.einsum("tk,tk->t", within[:, 0], poisson * (steps - mean)) / value
            scores[terms, 2 * geometry], scores[terms, 2 * geometry + 1] = by_mean, by_steps[0] / value
            scores[terms, first:last] = by_mean[:, None] * slopes[self._slot[terms]]
            scores[terms, last:] = np.reshape(by_steps[1:], (self._free, len(terms))).T / value[:, None]
        return probability, scores


def _sums_below(family: StepFamily, x: Floats, shape: Floats, free: int, count: int) -> Floats:
    """Return the probability that k steps with a mean of 1 sum to less than `x`, for k from 0 to `count` - 1.

    `x` must rise. The result has three axes. The first is `x`, and the last is k. The middle one has the
    probability, its derivative by the log mean step, and its derivatives by the first `free` shape
    parameters. Sums of two steps or more are calculated by FFT.
    """
    spacing = x[-1] / (_LATTICE - 1)
    points = np.r_[x, (np.arange(_LATTICE) + 0.5) * spacing]
    above = [family.sf(points, shape)]
    for move in _DIFFERENCE_STEP * np.eye(1 + len(shape))[: 1 + free]:
        ahead, behind = (family.sf(points / np.exp(m[0]), shape + m[1:]) for m in (move, -move))
        above.append((ahead - behind) / (2 * _DIFFERENCE_STEP))
    # `nothing` is the result for no step, `single` for one step, and `several` for two or more.
    nothing = np.eye(len(above))[:, :1]
    single = nothing - np.array(above)
    decay = np.exp(-_DAMPING * np.arange(_LATTICE) / (2 * _LATTICE))
    transform = fft.rfft(np.diff(single[:, len(x) :], prepend=0) * decay, 2 * _LATTICE)
    others = np.cumprod(np.broadcast_to(transform[0], (count - 2, _LATTICE + 1)), axis=0)
    sums = np.cumsum(fft.irfft(transform[:, None] * others)[..., :_LATTICE] / decay, axis=-1)
    sums[1:] *= np.arange(2, count)[:, None]  # the product rule, for a sum of k steps
    place = np.maximum(x / spacing - 0.5, 0)
    left, part = place.astype(np.intp), place % 1
    several = sums[..., left] * (1 - part) + sums[..., left + 1] * part
    none = np.broadcast_to(nothing, (len(above), len(x)))
    return np.concatenate([none[:, None], single[:, None, : len(x)], several], axis=1).transpose(2, 0, 1)
