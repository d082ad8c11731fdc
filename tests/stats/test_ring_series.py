"""The fit to the time series of ring oscillators, against rings simulated dwell by dwell."""

import numpy as np
import pandas as pd
import pytest

from labrtn.errors import InputError
from labrtn.stats.rings.ranges import RingDesign
from labrtn.stats.rings.series import fit_ring_series

RING = RingDesign(stages=7, k_n=0.7719, k_p=1.782)
GATE, GATES = 4e-3, 2000


def measure(rng, layers, rings):
    """Return the traps that switch slowly enough to be found, and each ring's variance."""
    traps, variances = [], []
    for _ in range(rings):
        steps = np.concatenate(
            [k * rng.exponential(eta, rng.poisson(7 * n)) for n, eta in layers for k in (0.7719, 1.782)]
        )
        capture, emission = 0.1 * 10 ** (rng.normal(0, 0.7, len(steps)) + rng.normal(0, 0.5, (2, len(steps))))
        shift, found = np.zeros(GATES), []
        for step, dwells in zip(steps, np.c_[capture, emission], strict=True):
            first = int(rng.random() < dwells[1] / dwells.sum())
            edges = np.cumsum(rng.exponential(np.tile(np.roll(dwells, -first), 20 + int(12 / dwells.sum()))))
            found.append(edges[0] < GATE * GATES and dwells.min() > GATE)
            full = np.r_[0, np.cumsum(np.diff(edges, prepend=0) * ((np.arange(len(edges)) + first) % 2))]
            shift += step * np.diff(np.interp(GATE * np.arange(GATES + 1), np.r_[0, edges], full)) / GATE
        shift -= shift.mean()
        variances.append(np.mean(shift[1:] * shift[:-1]))
        traps.append(
            pd.DataFrame({"amplitude": steps, "tau_capture": capture, "tau_emission": emission})[found]
        )
    return pd.concat(traps), variances


def test_both_layers_come_back_from_the_time_series():
    layers = [(2.0, 0.15e-3), (0.12, 4e-3)]
    traps, variances = measure(np.random.default_rng(0), layers, 840)
    fit = fit_ring_series(traps, variances, ring=RING, gate=GATE, duration=GATE * GATES)
    (tally,), small = fit.tallies, (traps["amplitude"] <= fit.limit).sum()
    assert (tally.total, tally.used, tally.left_out) == (len(traps), fit.traps, {"in_the_background": small})
    for n, eta, (true_n, true_eta) in zip(fit.n, fit.eta, layers, strict=True):
        assert n.holds(true_n)
        assert eta.holds(true_eta)
        assert n.high < 3 * n.low
    assert fit.share_found == pytest.approx(
        0.88, abs=0.05
    )  # 88% of the planted pairs are resolved and switch


def test_rings_with_no_background_are_refused():
    traps = pd.DataFrame({"amplitude": [1e-3], "tau_capture": [1.0], "tau_emission": [1.0]})
    with pytest.raises(InputError, match="no second layer"):
        fit_ring_series(traps, np.zeros(200), ring=RING, gate=GATE, duration=8)
