"""Compare the adaptive survey with fixed schedules on one simulated chip, and `rtn-bias` with its truth.

python benchmarks/survey.py [survey] [bias] [--devices 196] [--seed 0]
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import labrtn
from labrtn.reports.statistics import run_statistics
from labrtn.sequences.recipe.schema import load_recipe
from labrtn.sequences.survey_decisions import is_precise
from labrtn.sim.physics.defects import CAPTURE_SHARE
from labrtn.sim.truth import read_record

ALIKE = 0.15  # amplitudes this close, in one device, are one trap
INTERVALS = (0.002, 0.005, 0.02)  # of the fixed schedules


def characterized(run, precision):
    """Return the number of planted traps whose time constants some trace measured to this precision."""
    planted = {
        device["device"]: np.array(device["amplitude"])
        for device in read_record(run.path / "truth", "device")
    }
    found = set()
    for trap in run.traps.to_dict("records"):
        errors = np.abs(planted[trap["device"]] / trap["amplitude"] - 1)
        known = any(
            device == trap["device"] and abs(size / trap["amplitude"] - 1) < ALIKE for device, size in found
        )
        if is_precise(trap, precision) and errors.min(initial=1) < ALIKE and not known:
            found.add((trap["device"], trap["amplitude"]))
    return len(found)


def bench_time(run):
    """Return the seconds that the RTN traces took, including their overheads."""
    return run.status["elapsed_s"] - run.traces["t_start"].min()


def survey(folder, devices, seed):
    """Return whether the survey characterizes as many traps as any fixed schedule with triple its time."""
    recipe = load_recipe("rtn-survey").model_dump(mode="json")
    recipe["devices"]["first"], asked = devices, recipe["steps"][-1]["survey"]
    adaptive = labrtn.run(recipe, folder / "adaptive", sim=True, seed=seed)
    ours, spent = characterized(adaptive, asked["precision"]), bench_time(adaptive)
    print(f"adaptive: {ours} traps within {asked['precision']:.0%} in {spent / 3600:.1f} h", flush=True)
    best = 0
    for interval in INTERVALS:  # each gets three times the adaptive survey's time
        record = {
            "vg": asked["vg"][0],
            "vd": asked["vd"],
            "duration": round(3 * spent / devices),
            "interval": interval,
        }
        recipe["steps"][-1] = {"rtn": record}
        fixed = labrtn.run(recipe, folder / f"fixed-{interval}", sim=True, seed=seed)
        best = max(best, count := characterized(fixed, asked["precision"]))
        print(
            f"fixed, every {interval} s: {count} traps in {bench_time(fixed) / 3600:.1f} h",
            flush=True,
        )
    return ours >= best


def bias(folder, devices, seed):
    """Return whether 90% or more of the intervals of depths and energies hold the planted values."""
    recipe = load_recipe("rtn-bias").model_dump()
    recipe["devices"]["first"] = devices
    run = labrtn.run(recipe, folder / "bias", sim=True, seed=seed)
    planted = {device.pop("device"): device for device in read_record(run.path / "truth", "device")}
    traps, reference = (
        run_statistics(run)["trap_locations"][0].table,
        run.attributes["simulator"]["population"]["reference"],
    )
    rows = []
    for trap in traps[traps["trusted"]].to_dict("records"):
        own = {
            name: np.array(values)
            for name, values in planted[trap["device"]].items()
            if isinstance(values, list)
        }
        vg = abs(trap["vg"])
        own["capture_energy"] -= CAPTURE_SHARE * own["depth"] * (vg - reference["stress_vg"])
        own["emission_energy"] += (1 - CAPTURE_SHARE) * own["depth"] * (vg - reference["read_vg"])
        # Only defects that are fast enough to switch can be meant.
        distance = (
            np.abs(np.log(own["amplitude"] / trap["amplitude"]))
            + (own["tau_emission"] > 100)
            + (own["tau_capture"] > 10)
        )
        for name in ("depth", "capture_energy", "emission_energy"):
            low, high = trap[f"{name}_low"], trap[f"{name}_high"]
            if np.isfinite(low):
                rows.append(
                    {
                        "what": name,
                        "held": low <= own[name][distance.argmin()] <= high,
                        "half_width": (high - low) / 2,
                    }
                )
    table = (
        pd.DataFrame(rows)
        .groupby("what")
        .agg(traps=("held", "size"), held=("held", "mean"), half_width=("half_width", "median"))
    )
    print(f"rtn-bias: {len(traps)} traps followed, {traps['trusted'].sum()} trusted")
    print(table.round(3).to_string())
    return np.mean([row["held"] for row in rows]) >= 0.9


def main():
    parts = {"survey": survey, "bias": bias}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--devices", type=int, default=196)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        held = [parts[name](Path(folder), args.devices, args.seed) for name in args.parts]
    return 0 if all(held) else 1


if __name__ == "__main__":
    sys.exit(main())
