"""The linear prediction against a full ngspice Monte Carlo of the built-in ring.

python benchmarks/ring_spice.py [--runs N]
"""

import argparse

import numpy as np

from labrtn.circuit import SpiceRing
from labrtn.stats import DefectCentric, fit_ring_oscillators

DEFECTS = DefectCentric([4.00, 0.142], [0.121e-3, 3.17e-3])  # Yabuuchi et al.


def main(runs):
    ring = SpiceRing()
    k = ring.sensitivities
    result = ring.monte_carlo(DEFECTS, runs=runs)
    errors = result.linear / result.spice - 1
    print(k.title(), result, sep="\n")
    print(
        f"linear against ngspice, run by run: median {np.median(errors):+.2%}, worst {abs(errors).max():.2%}"
    )
    print(f"\n{fit_ring_oscillators(result.spice, stages=7, k_n=k.k_n, k_p=k.k_p)}\n")

    for stages in (3, 13):
        other = SpiceRing(stages=stages).sensitivities
        ratios = np.divide([other.k_n, other.k_p], [k.k_n, k.k_p]) * stages / 7
        print(f"{stages} stages, k_n and k_p over the 1/stages law: {ratios.round(3)}")

    print(f"\n{ring.tail(DEFECTS, 6)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=840)
    main(parser.parse_args().runs)
