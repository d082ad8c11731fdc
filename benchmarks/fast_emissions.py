"""How well `fast-nbti` on `probe-wgfmu` returns defects planted in each decade from 10 us to 10 s.

python -m benchmarks.fast_emissions [FIRST_SEED DEVICES]

Each device has, on average, one defect with each emission time constant. Their steps scatter by 30% about
5 mV. Emissions are counted and matched as in `benchmarks/probe.py`.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import labrtn
from benchmarks.probe import LOG_STEP, matched_emissions
from labrtn.sim.truth import planted_activity, read_record
from labrtn.testing import SimulatedBench

TIME_CONSTANTS = [10.0**power for power in range(-5, 2)]
# So deep in the oxide that a defect neither emits under stress nor captures at the read bias.
FAMILY = {"count": 1, "amplitude": 5e-3, "family": "lognormal", "shape": 0.3, "depth": [0.9, 0.9]}
POPULATION = {
    "pmos": [
        FAMILY | {"capture": {"median": 1e-4, "decades": 0}, "emission": {"median": tau, "decades": 0}}
        for tau in TIME_CONSTANTS
    ]
}


def measure(folder, seed):
    """Return a row for each planted emission of one device, and the analyzed run."""
    bench = SimulatedBench(folder, "probe-wgfmu", seed=seed, population=POPULATION)
    run = labrtn.reanalyze(bench.run("fast-nbti").path, workers=1)
    bench.chip.assert_no_violation()
    taus = np.array(next(read_record(run.path / "truth", "device"))["tau_emission"])
    planted = matched_emissions(run, log_spaced=True)
    return planted.assign(tau=taus[planted["defect"].astype(int)], seed=seed), run


def unplanted(run):
    """Count the emissions that were found more than three samples away from any switch of a defect."""
    planted, count = planted_activity(run.path / "truth"), 0
    for trace in run.traces.itertuples():
        own = planted[abs(planted["t_start"] - trace.t_start) < 0.1]
        times = (own["t_first_switch"] - own["t_start"] + trace.delay).dropna()
        for time in run.emissions.loc[run.emissions["trace"] == trace.trace, "time"]:
            count += not (abs(times - time) < 3 * max(trace.dt, LOG_STEP * time)).any()
    return count


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:] or (2000, 20))
    with tempfile.TemporaryDirectory() as folder:
        tables, runs = zip(
            *(measure(Path(folder, str(n)), n) for n in range(first, first + count)), strict=True
        )
        traces, unmatched = pd.concat([run.traces for run in runs]), sum(map(unplanted, runs))
    table = pd.concat([table for table in tables if len(table)])
    columns = {"planted": ("time", "size"), "returned": ("returned", "sum")}
    print(table.groupby("tau").agg(**columns, earliest=("time", "min"), latest=("time", "max")))
    print(table[~table["returned"]].to_string(index=False))
    print(f"{table['returned'].sum()} of {len(table)} were returned, and {unmatched} false ones")
    print(f"{traces['trusted'].sum()} of {len(traces)} traces are trusted")
    print(traces[["first_noise", "noise", "detection_limit"]].median())
