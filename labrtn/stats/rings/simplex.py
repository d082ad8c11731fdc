"""The fitting procedure of Yabuuchi et al. for ring oscillators, kept for comparison with the paper.

It simulates rings by Monte Carlo, compares them with the measured ones by the Kolmogorov-Smirnov test, and
changes the parameters by the downhill simplex method. `fit_ring_oscillators(method="simplex")` calls it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

from labrtn.core.arrays import Floats

P_THRESHOLD = 0.99
MAX_ITERATIONS = 1000

# The paper starts from a one-digit N in the high-k layer and an eta of a few mV in the interface layer.
_START_N = np.array([5.0, 2.0, 8.0, 3.0, 6.0])
_START_ETA = np.array([3e-3, 2e-3, 4e-3, 5e-3, 1e-3])
_IMPOSSIBLE = 2.0  # worse than any Kolmogorov-Smirnov distance


class Match(NamedTuple):
    """The best parameters of each layer, with their Kolmogorov-Smirnov distance and p-value."""

    n: Floats
    eta: Floats
    distance: float
    p: float


def search(shifts: Floats, simulate: Callable[[Floats, Floats], Floats], mean: float, layers: int) -> Match:
    """Search for the `n` and `eta` at which `simulate(n, eta)` best matches `shifts`.

    `mean` is one transistor's mean threshold shift, in volts. The paper minimizes 1 - p, which rounds to 1
    far from the answer. This function minimizes the distance instead, which ranks the vertices in the same
    order.
    """
    best = Match(np.ones(layers), np.ones(layers), distance=np.inf, p=0.0)

    def distance(vertex: Floats) -> float:
        nonlocal best
        if vertex.min() <= 0:
            return _IMPOSSIBLE
        n, eta = vertex[::2], vertex[1::2]
        simulated = simulate(n, eta)
        ks_distance = _ks_distance(shifts, simulated)
        if ks_distance < best.distance:
            p = float(stats.ks_2samp(shifts, simulated, method="asymp").pvalue)
            best = Match(n.copy(), eta.copy(), ks_distance, p)
        return ks_distance

    def stop_once_matched(_: Floats) -> None:
        if best.p > P_THRESHOLD:
            raise StopIteration

    simplex = _first_simplex(mean, layers)
    options = {"initial_simplex": simplex, "maxiter": MAX_ITERATIONS, "xatol": 0, "fatol": 0}
    optimize.minimize(distance, simplex[0], method="Nelder-Mead", callback=stop_once_matched, options=options)
    order = np.argsort(best.eta)
    return best._replace(n=best.n[order], eta=best.eta[order])


def _first_simplex(mean: float, layers: int) -> Floats:
    """Return the starting vertices, in which each layer has an equal share of the mean (equation 13)."""
    share = mean / layers
    if layers == 1:
        return np.column_stack([share / _START_ETA, _START_ETA])[:3]
    return np.column_stack([_START_N, share / _START_N, share / _START_ETA, _START_ETA])


def _ks_distance(first: Floats, second: Floats) -> float:
    """Return the Kolmogorov-Smirnov distance between two samples of equal size (equation 14).

    SciPy's test is slower, because it also calculates the p-value.
    """
    both = np.r_[first, second]
    ranks = [np.searchsorted(np.sort(sample), both, "right") for sample in (first, second)]
    return float(np.abs(ranks[0] - ranks[1]).max() / len(first))
