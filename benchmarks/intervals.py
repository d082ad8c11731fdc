"""Count how often the 95% intervals of three fits hold the truth, over many samples drawn in memory.

    python benchmarks/intervals.py {limit,population,tdds} [--trials N] [--seed N]

`limit` corrects RTN traps for the detection limit, `population` fits small stress campaigns, and `tdds` finds
single defects. No trace is made or analyzed, so the rates are those of the statistics alone. The script exits
with 1 if a rate is below its floor.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pandas as pd

from labrtn.stats import find_defects, fit_population
from labrtn.stats.distributions.counts import correct_for_limit

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.stats.helpers import draw_defects, play

STEPS = {  # each draws steps whose mean is 1
    "exponential": lambda rng, count: rng.exponential(1, count),
    "lognormal, sigma 0.7": lambda rng, count: rng.lognormal(-(0.7**2) / 2, 0.7, count),
    "lognormal, sigma 1": lambda rng, count: rng.lognormal(-0.5, 1, count),
}
NEIGHBOUR = 3e-4  # V: one standard deviation of the noise in `tdds`


def limit(rng, trials):
    """Yield the verdicts for 200 devices with two traps each, seen above half of the mean step."""
    for name, draw in STEPS.items():
        for _ in range(trials):
            device = np.repeat(np.arange(200), rng.poisson(2, 200))
            steps = draw(rng, len(device))
            seen = steps > 0.5
            count, step = correct_for_limit(steps[seen], np.bincount(device[seen], minlength=200), 0.5)
            yield name, {"count": count.holds(2), "amplitude": step.holds(1)}


def population(rng, trials):
    """Yield the verdicts for 40 devices whose defects return in each of twelve cycles."""
    for _ in range(trials):
        defects = draw_defects(rng, 40, count=5, capture=(10, 1), emission=(2, 0.8))
        fit = fit_population(*play(rng, defects, 40, np.repeat([1, 30, 1000], 4)))
        yield "40 devices", {"count": fit.count.holds(5), "amplitude": fit.amplitude.holds(3e-3)}


def tdds(rng, trials):
    """Yield the verdicts for each trusted defect of `trials` devices, against the nearest planted one."""
    planted = draw_defects(rng, trials)
    tables = play(rng, planted, trials, np.repeat([1, 10, 100, 1000], 50), noise=3e-4, limit=5e-4)
    for _, found in find_defects(*tables).defects.query("trusted").iterrows():
        own = planted[planted["device"] == found["device"]]
        height, tau = own["amplitude"], own["tau_emission"]
        in_height = abs(found["amplitude"] - height) / (0.05 * height + 5e-5)
        in_time = np.maximum(found["tau_emission_low"] / tau, tau / found["tau_emission_high"]) / 2
        match = own.loc[np.maximum(in_height, in_time).idxmin()].drop("device")
        emits = (own["tau_capture"] < 1e4) & tau.between(0.01, 1e3)
        alone = (emits & (abs(height - match["amplitude"]) < NEIGHBOUR)).sum() < 2
        held = {name: found[f"{name}_low"] <= true <= found[f"{name}_high"] for name, true in match.items()}
        yield "alone at its height" if alone else "beside a like height", held


# Each with its usual number of trials, and the floor of its rates over all cases together.
CHECKS = {"limit": (limit, 400, 0.92), "population": (population, 100, 0.9), "tdds": (tdds, 100, 0.9)}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=CHECKS)
    parser.add_argument("--trials", type=int)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    check, trials, floor = CHECKS[options.what]
    cases, verdicts = zip(*check(np.random.default_rng(options.seed), options.trials or trials), strict=True)
    held = pd.DataFrame(verdicts, index=cases)
    by_case = pd.concat([held, held.set_axis(["all"] * len(held))]).groupby(level=0, sort=False)
    print(by_case.mean().round(3).assign(intervals=by_case.size()).to_string())
    return int(held.mean().min() < floor)


if __name__ == "__main__":
    sys.exit(main())
