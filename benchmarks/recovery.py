"""Speed of analyze_recovery beside ruptures, and which emissions it finds, by size and by position.

python benchmarks/recovery.py [--traces 500] [--seed 0]
"""

import argparse
import time

import cases
import numpy as np
import pandas as pd
import ruptures

from labrtn import analyze_recovery

TIMES = 0.05 + 0.01 * np.arange(10_000)


def timed(call, *args, **options):
    start = time.process_time()
    return call(*args, **options), time.process_time() - start


def speed(rng: np.random.Generator, soiled: bool) -> str:
    def peer(values):
        return (
            ruptures.KernelCPD(kernel="linear", min_size=2).fit(values).predict(pen=3 * np.log(len(values)))
        )

    traces = [cases.recovery(rng, soiled).values for _ in range(40)]
    ours = np.median([timed(analyze_recovery, TIMES, values, quantity="vth")[1] for values in traces])
    theirs = np.median([timed(peer, values)[1] for values in traces])
    return f"{'dirty' if soiled else 'clean'}: median {1e3 * ours:.0f} ms, ruptures {1e3 * theirs:.0f} ms"


def device(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A small device's trace, and each step's first sample and size. Emissions in one sample are one step."""
    n, count = len(TIMES), rng.poisson(8)
    moments = np.exp(rng.uniform(np.log(TIMES[0]), np.log(TIMES[-1]), count))
    drops = np.bincount(np.searchsorted(TIMES, moments), rng.exponential(6, count), n)
    values = rng.normal(size=n) + 0.4 * cases.pink(rng, n) - np.cumsum(drops)
    for _ in range(rng.integers(4)):
        values += rng.exponential(6) * cases.busy_trap(rng, n, 1, 5, 3000).occupied
    if rng.random() < 0.2:
        values[rng.integers(n) :] += rng.exponential(6)
    return np.round(2 * values) / 2, np.flatnonzero(drops), drops[drops > 0]


def detection(rng: np.random.Generator, traces: int) -> None:
    rows, totals = [], []
    for _ in range(traces):
        values, firsts, sizes = device(rng)
        result, seconds = timed(analyze_recovery, TIMES, values, quantity="vth")
        left = list(result.emissions)
        for size, first in sorted(zip(sizes, firsts, strict=True), reverse=True):
            # A faint step's time is vague, and beside a trap of like size it may be off by a dwell.
            slack = 0.01 * (2 + 20 / size**2 + 0.1 * first)
            near = [
                e
                for e in left
                if abs(e.time - TIMES[first]) <= slack and abs(e.amplitude - size) < max(size / 2, 2)
            ]
            hit = min(near, key=lambda e, first=first: abs(e.time - TIMES[first]), default=None)
            left = [e for e in left if e is not hit]
            error = hit.amplitude - size if hit else np.nan
            held = hit.amplitude_interval[0] < size < hit.amplitude_interval[1] if hit else np.nan
            rows.append((first, size / result.detection_limit, hit is not None, error, float(held)))
        totals.append((seconds, result.trusted, result.detection_limit, len(result.emissions), len(left)))
    steps = pd.DataFrame(rows, columns=["first", "limits", "found", "error", "held"])
    size = pd.cut(steps.limits, [0, 0.5, 0.8, 1.25, 2, 4, np.inf])
    place = pd.cut(steps["first"], [0, 10, 100, 1000, np.inf])
    table = steps.found.groupby([size, place], observed=False).mean().unstack()
    by_size = steps.groupby(size, observed=False)
    print(
        table.assign(all=by_size.found.mean(), bias=by_size.error.mean(), steps=by_size.size())
        .round(2)
        .to_string()
    )
    seconds, trusted, limit, reported, false = np.mean(totals, axis=0)
    print(
        f"mean {1e3 * seconds:.0f} ms; trusted {trusted:.3f}; mean limit {limit:.2f} noises; "
        f"unmatched {false / reported:.3f} of those reported; intervals hold {steps.held.mean():.2f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--traces", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    rng = np.random.default_rng(args.seed)
    for soiled in (False, True):
        print(speed(rng, soiled), flush=True)
    detection(rng, args.traces)


if __name__ == "__main__":
    main()
