"""Score labrtn's analysis on traces with known truth.

    python benchmarks/score.py [SUITE ...] [--cases 100] [--seed 0] [--show-misses]

Exits 0 when every figure reaches its floor. docs/explanation/analysis.md explains the suites.
"""

import argparse
import sys
import time
from functools import partial

import cases
import numpy as np
from scipy.optimize import linear_sum_assignment


def bench_units(rng, case):
    """The same trace as a shift in volts, an nMOS current or a pMOS current."""
    scale = cases.log_uniform(rng, 1e-11, 1e-3)
    kind = rng.integers(3)
    if kind == 0:
        return case.values * scale, "vth", scale, lambda level: level / scale
    base, sign = case.values.max() + 200 * case.noise, (1, -1)[kind - 1]
    current = sign * scale * (base - case.values)
    return current, "current", scale, lambda level: base - sign * level / scale


def rogers_tanimoto(a, b):
    same = np.mean(a == b)
    return same / (2 - same)


def within(estimate, truth, share):
    return abs(estimate - truth) <= share * truth


class Run:
    """One case, analysed, with the result converted back to the case's own units."""

    DT = 1e-3

    def __init__(self, analyzer, rng, case, is_recovery):
        self.case = case
        values, quantity, self.scale, self.to_case = bench_units(rng, case)
        start = time.perf_counter()
        if is_recovery:
            times = self.DT * (1 + np.arange(len(values)))
            self.result = analyzer.analyze_recovery(times, values, quantity=quantity)
        else:
            self.result = analyzer.analyze_rtn(values, self.DT, quantity=quantity)
        self.seconds = time.perf_counter() - start

    def pairs(self):
        """True traps matched to found traps by the likeness of their state sequences."""
        true, found = self.case.traps, list(self.result.traps)
        if not true or not found:
            return []
        likeness = [[rogers_tanimoto(t.occupied, np.asarray(f.occupied, bool)) for f in found] for t in true]
        rows, columns = linear_sum_assignment(likeness, maximize=True)
        return [(true[i], found[j]) for i, j in zip(rows, columns, strict=True)]

    def traps_right(self, amplitude=0.1, tau=0.5):
        return len(self.result.traps) == len(self.case.traps) and all(
            within(f.amplitude / self.scale, t.amplitude, amplitude)
            and within(f.tau_capture / self.DT, t.tau_capture, tau)
            and within(f.tau_emission / self.DT, t.tau_emission, tau)
            for t, f in self.pairs()
        )

    def levels_right(self):
        found = np.sort(self.to_case(np.asarray(self.result.levels, float)))
        true = self.case.levels
        return len(found) == len(true) and bool(np.all(np.abs(found - true) < 0.05))

    def covered(self):
        """Whether each 95% interval holds the true value without being uselessly wide."""
        flags = []
        for t, f in self.pairs():
            widest = np.exp(12 / np.sqrt(max(t.switches / 2, 0.5)))  # thrice the ideal, in logarithm
            for (low, high), truth, ratio in (
                (f.amplitude_interval, t.amplitude * self.scale, 1.5),
                (f.tau_capture_interval, t.tau_capture * self.DT, widest),
                (f.tau_emission_interval, t.tau_emission * self.DT, widest),
            ):
                flags.append(low <= truth <= high <= ratio * low)
        return flags

    def emission_counts(self):
        """Hits, found and true. A hit is within 3 samples, and within 20% or 1.5 noise in size."""
        left, hits = list(self.result.emissions), 0
        for at, size in self.case.emissions:
            for e in left:
                close = abs(e.amplitude / self.scale - size) <= max(0.2 * size, 1.5 * self.case.noise)
                if close and abs(e.time / self.DT - 1 - at) <= 3:
                    left = [other for other in left if other is not e]
                    hits += 1
                    break
        return hits, len(self.result.emissions), len(self.case.emissions)

    def emissions_right(self):
        return len(set(self.emission_counts())) == 1


def share(flags):
    return float(np.mean(flags)) if len(flags) else 0.0


def right(runs, judge):
    return share([judge(r) for r in runs])


def right_when_trusted(runs, judge):
    return share([judge(r) for r in runs if r.result.trusted])


def trusted_when_right(runs, judge):
    return share([r.result.trusted for r in runs if judge(r)])


def interval_coverage(runs, judge):
    return share([flag for r in runs if judge(r) for flag in r.covered()])


def emission_f1(runs, judge):
    hits, found, true = np.sum([r.emission_counts() for r in runs], axis=0)
    return 2 * hits / max(found + true, 1)


TRUST = {right_when_trusted: 0.93, trusted_when_right: 0.60}
traps, levels, emissions = Run.traps_right, Run.levels_right, Run.emissions_right

# name: (generator, what counts as right, {figure: floor})
SUITES = {
    "three-traps": (cases.three_traps, partial(traps, amplitude=0.005, tau=0.35), {right: 0.93}),
    "two-traps": (cases.two_traps, traps, {right: 0.82, interval_coverage: 0.90, **TRUST}),
    "two-levels": (partial(cases.unit_levels, traps=1, noise=0.6), levels, {right: 0.96}),
    "two-levels-loud": (partial(cases.unit_levels, traps=1, noise=0.9), levels, {right: 0.94}),
    "four-levels": (partial(cases.unit_levels, traps=2, noise=0.5), levels, {right: 0.94}),
    "four-levels-loud": (partial(cases.unit_levels, traps=2, noise=0.9), levels, {right: 0.90}),
    "crowded": (cases.crowded, traps, {right: 0.90, interval_coverage: 0.90, **TRUST}),
    "fast": (cases.fast, partial(traps, tau=0.15), {right: 0.93, interval_coverage: 0.90}),
    "faint": (cases.faint, traps, {right: 0.92}),
    "dirty": (cases.dirty, traps, {right: 0.85, **TRUST}),
    "oversampled": (cases.oversampled, traps, {right: 0.85}),
    "quiet": (cases.quiet, traps, {right: 0.95}),
    "recovery": (cases.recovery, emissions, {emission_f1: 0.96}),
    "recovery-dirty": (partial(cases.recovery, soiled=True), emissions, {emission_f1: 0.88}),
}


def score(analyzer, name, count, seed, show_misses=False, suites=SUITES):
    """Print one suite's line; return whether every figure reached its floor."""
    generate, judge, floors = suites[name]
    runs = []
    for index in range(count):
        rng = np.random.default_rng([seed, index, *name.encode()])
        runs.append(Run(analyzer, rng, generate(rng), judge is emissions))
    figures = {figure: figure(runs, judge) for figure in floors}
    holds = all(figures[f] >= floors[f] for f in floors)
    text = ", ".join(f"{f.__name__} {figures[f]:.3f} (floor {floors[f]})" for f in floors)
    median_ms = 1e3 * np.median([r.seconds for r in runs])
    print(f"{'ok   ' if holds else 'SHORT'} {name}: {text}; median {median_ms:.1f} ms", flush=True)
    if show_misses:
        print("      missed cases:", [i for i, r in enumerate(runs) if not judge(r)])
    return holds


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=", ".join(SUITES))
    parser.add_argument("--cases", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--show-misses", action="store_true")
    args = parser.parse_args()
    if unknown := set(args.suites) - set(SUITES):
        parser.error(f"unknown suites: {', '.join(sorted(unknown))}")

    import labrtn

    held = [score(labrtn, name, args.cases, args.seed, args.show_misses) for name in args.suites or SUITES]
    return 0 if all(held) else 1


if __name__ == "__main__":
    sys.exit(main())
