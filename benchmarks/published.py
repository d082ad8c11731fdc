"""Score each published method on the suites that follow its paper.

python benchmarks/published.py [METHOD ...] [--cases N] [--seed 0]
"""

import argparse
import time
from functools import partial
from types import SimpleNamespace

import numpy as np
import score

from labrtn import analyze_recovery, analyze_rtn

# method: {suite: number of cases}
PLAN = {
    "mcmc": {"three-traps": 10, "two-traps": 40},
    "gmm": {"two-levels": 100, "two-levels-loud": 100, "four-levels": 100, "four-levels-loud": 100},
    "mle": {"three-traps": 100, "recovery": 100, "recovery-dirty": 100},
}


def measure(method: str, suite: str, count: int, seed: int) -> str:
    generate, judge, _ = score.SUITES[suite]
    analyzer = SimpleNamespace(
        analyze_rtn=partial(analyze_rtn, method=method),
        analyze_recovery=partial(analyze_recovery, method=method),
    )
    is_recovery, runs, seconds = suite.startswith("recovery"), [], []
    for index in range(count):
        rng = np.random.default_rng([seed, index, *suite.encode()])
        case = generate(rng)
        start = time.process_time()
        runs.append(score.Run(analyzer, rng, case, is_recovery))
        seconds.append(time.process_time() - start)

    trusted = [run for run in runs if run.result.trusted]
    text = (
        f"right {sum(map(judge, runs))}/{count}, right when trusted {sum(map(judge, trusted))}/{len(trusted)}"
    )
    if is_recovery:
        text += f", emission F1 {score.emission_f1(runs, judge):.2f}"
    elif suite.endswith("traps"):
        text += f", interval coverage {score.interval_coverage(runs, judge):.2f}"
    return f"{method} {suite}: {text}; CPU median {np.median(seconds):.2f} s, longest {max(seconds):.2f} s"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", metavar="METHOD", help=", ".join(PLAN))
    parser.add_argument("--cases", type=int, help="for every suite, in place of its own number")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    if unknown := set(args.methods) - set(PLAN):
        parser.error(f"unknown methods: {', '.join(sorted(unknown))}")
    for method in args.methods or PLAN:
        for suite, count in PLAN[method].items():
            print(measure(method, suite, args.cases or count, args.seed), flush=True)


if __name__ == "__main__":
    main()
