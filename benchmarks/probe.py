"""How many of the planted emissions the shipped probe-station recipes return, on ten devices.

python benchmarks/probe.py [FIRST_SEED]

An emission counts if it is over 1.5 mV, is its defect's only switch in the trace, and comes at least three
samples after the first settled one. It is returned if one is found within 25% of its step, and within three
samples of its time.
"""

import sys
import tempfile
from pathlib import Path

import pandas as pd

import labrtn
from labrtn.sim.truth import planted_activity
from labrtn.testing import SimulatedBench

CASES = ("probe-b1500a", "probe-nbti"), ("probe-keithley", "probe-nbti"), ("probe-wgfmu", "fast-nbti")
LOG_STEP = 10 ** (1 / 100) - 1  # between two samples of fast-nbti


def emissions(run, log_spaced):
    """Return each planted emission's time from the end of stress, and whether it was returned."""
    return list(matched_emissions(run, log_spaced)[["time", "returned"]].itertuples(False, None))


def matched_emissions(run, log_spaced):
    """Return a row for each planted emission that counts."""
    rows = []
    planted = planted_activity(run.path / "truth").query(
        "occupied_at_start and switches == 1 and amplitude > 1.5e-3"
    )
    for trace in run.traces.fillna({"settling": 0}).itertuples():
        found = run.emissions[run.emissions["trace"] == trace.trace]
        for row in planted[abs(planted["t_start"] - trace.t_start) < 0.1].itertuples():
            time = row.t_first_switch - row.t_start + trace.delay
            reach = 3 * max(trace.dt, LOG_STEP * time * log_spaced)
            if time > trace.delay + trace.settling + reach:
                alike = abs(found["amplitude"] / row.amplitude - 1) < 0.25
                returned = bool((alike & (abs(found["time"] - time) < reach)).any())
                rows.append((trace.trace, row.defect, row.amplitude, time, returned))
    return pd.DataFrame(rows, columns=["trace", "defect", "amplitude", "time", "returned"])


def measure(folder, simulator, recipe, seed):
    bench = SimulatedBench(folder, simulator, seed=seed)
    bench.run(recipe)
    bench.chip.assert_no_violation()
    return list(emissions(labrtn.reanalyze(bench.path, workers=1), recipe == "fast-nbti"))


if __name__ == "__main__":
    first, count = int(sys.argv[1]) if sys.argv[1:] else 100, 10
    for simulator, recipe in CASES:
        with tempfile.TemporaryDirectory() as folder:
            seeds = range(first, first + count)
            all_of = [
                each for seed in seeds for each in measure(Path(folder, str(seed)), simulator, recipe, seed)
            ]
        times = [time for time, returned in all_of if returned]
        span = f"from {min(times):.2g} to {max(times):.2g} s"
        print(
            f"{recipe} on {simulator}: {len(times)} of {len(all_of)}, {span}",
            flush=True,
        )
