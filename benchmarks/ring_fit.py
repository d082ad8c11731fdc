"""Measure the accuracy, the coverage and the speed of `fit_ring_oscillators` on simulated rings.

python benchmarks/ring_fit.py [--trials N] [CASE...]
"""

import argparse
import time

import numpy as np
import pandas as pd

from labrtn.stats import DefectCentric, fit_ring_oscillators
from labrtn.stats.rings.ranges import RingDesign

RING = {"stages": 7, "k_n": 0.7719, "k_p": 1.782}
N, ETA = np.array([4.00, 0.142]), np.array([0.121e-3, 3.17e-3])  # Yabuuchi et al.
COUNT, NOISE = 1e-4, 5e-4
NAMES = ["n, small eta", "n, large eta", "small eta", "large eta", "shift at 6 sigma"]


def draw(rng, n, eta, rings=840):
    stages = RING["stages"]
    thresholds = rng.gamma(rng.poisson(n, (rings, 2, stages, len(n))), eta).sum(axis=(2, 3))
    return thresholds @ [RING["k_n"], RING["k_p"]]


def exact(rng):
    return draw(rng, N, ETA), {}


def counted(rng):
    """Add noise, round to whole counts, and set a floor that hides the lowest tenth of the shifts."""
    shifts = np.round((draw(rng, N, ETA) + NOISE * rng.normal(size=840)) / COUNT) * COUNT
    return shifts, {"noise": np.hypot(NOISE, COUNT / np.sqrt(12)), "floor": 85.5 * COUNT}


def simplex(rng):
    return draw(rng, N, ETA), {"method": "simplex", "seed": int(rng.integers(2**31))}


def two_layers(case, trials):
    truth = np.r_[N, ETA, RingDesign(**RING).shifts(DefectCentric(N, ETA)).at_sigma(6)]
    errors, covered, seconds, found, lognormal = [], [], [], [], []
    for trial in range(trials):
        shifts, options = case(np.random.default_rng(trial))
        start = time.process_time()
        fit = fit_ring_oscillators(shifts, **RING, **options)
        seconds.append(time.process_time() - start)
        tail = fit.predict([6]).iloc[0]
        errors.append(np.r_[fit.n, fit.eta, tail["shift"]] / truth - 1)
        low, high = np.transpose([*fit.n_interval, *fit.eta_interval, tail[["shift_low", "shift_high"]]])
        covered.append(np.where(np.isnan(low), np.nan, (low <= truth) & (truth <= high)))
        found.append(fit.p_one_layer < 0.05)
        lognormal.append(tail["lognormal"])
    within = np.abs(errors)[:, :4] <= [0.5, 0.25, 0.5, 0.25]
    table = {
        "median error": np.median(errors, axis=0),
        "90% within": np.quantile(np.abs(errors), 0.9, axis=0),
        "coverage": np.mean(covered, axis=0),
    }
    print(f"\n{case.__name__}, {trials} trials")
    print(pd.DataFrame(table, NAMES).to_string(float_format="{:.1%}".format, na_rep="-"))
    print(f"large eta within 25% and small eta within 50%, n and eta alike: {within.all(axis=1).mean():.1%}")
    print(f"one layer rejected at 5%: {np.mean(found):.1%}")
    print(f"6 sigma: true {truth[-1]:.3f}, median lognormal extrapolation {np.median(lognormal):.3f}")
    print(f"CPU seconds a fit: median {np.median(seconds):.2f}, longest {max(seconds):.2f}")


def one_layer(trials):
    draws = (draw(np.random.default_rng(trial), [1.0], [1e-3]) for trial in range(trials))
    p = np.array([fit_ring_oscillators(shifts, **RING).p_one_layer for shifts in draws])
    print(f"\none true layer, {trials} trials: rejected at 5% in {np.mean(p < 0.05):.1%}")


if __name__ == "__main__":
    cases = {case.__name__: case for case in (exact, counted, simplex)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*cases, "one-layer"])
    parser.add_argument("--trials", type=int, default=200)
    arguments = parser.parse_args()
    for name in arguments.cases:
        one_layer(arguments.trials) if name == "one-layer" else two_layers(cases[name], arguments.trials)
