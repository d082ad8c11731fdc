"""Time labrtn.analyze_rtn beside hmmlearn, on one core, on the same traces.

    python benchmarks/speed.py [--cases 7] [--seed 0]

hmmlearn is told the number of states and makes its default ten iterations and one decoding.
labrtn is told nothing. Exits 0 when every ratio reaches its floor.
"""

import argparse
import logging
import os
import sys
import time

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", NUMBA_NUM_THREADS="1")

import cases
import numpy as np
from hmmlearn.hmm import GaussianHMM

import labrtn

FLOORS = {cases.two_traps: 20, cases.three_traps: 20, cases.dirty: 3, cases.crowded: 3}


def ours(case):
    labrtn.analyze_rtn(case.values, 1e-3, quantity="vth")


def theirs(case):
    column = case.values[:, None]
    model = GaussianHMM(2 ** len(case.traps), "tied", implementation="scaling", random_state=0)
    try:
        model.fit(column).predict(column)
    except ValueError:  # its faster arithmetic underflows on a spike
        model.implementation = "log"
        model.fit(column).predict(column)


def seconds(analyse, case):
    start = time.process_time()
    analyse(case)
    return time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--cases", type=int, default=7)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    logging.disable(logging.WARNING)

    rng, ratios = np.random.default_rng(args.seed), {}
    for generate in FLOORS:
        ours(generate(rng))  # compile
        drawn = [generate(rng) for _ in range(args.cases)]
        a, b = np.array([(seconds(ours, case), seconds(theirs, case)) for case in drawn]).T
        ratios[generate] = np.median(b / a)
        print(
            f"{generate.__name__}: labrtn {1e3 * np.median(a):.1f} ms, hmmlearn {1e3 * np.median(b):.0f} ms"
        )
    print(", ".join(f"{g.__name__} {ratios[g]:.1f}x (floor {floor})" for g, floor in FLOORS.items()))
    return 0 if all(ratios[g] >= floor for g, floor in FLOORS.items()) else 1


if __name__ == "__main__":
    sys.exit(main())
