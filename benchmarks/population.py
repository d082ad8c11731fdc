"""Plant a population in the simulator, measure it through drivers, store and analysis, and fit it.

    python benchmarks/population.py campaign [--populations NAME...] [--seeds N] [--first-seed N] [--keep DIR]
    python benchmarks/population.py tdds [--devices N] [--seeds N] [--first-seed N] [--keep DIR]

`campaign` runs the recipe bti-784. Its devices are independent, so disjoint groups of them also serve as the
smaller campaigns over which the intervals' coverage is counted. Runs found in DIR are used again.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

import labrtn
from labrtn.config import builtin
from labrtn.reports.statistics import Options, run_statistics
from labrtn.sequences.recipe.schema import builtin_recipes
from labrtn.sim import truth

SMALL_CAMPAIGN = 49


def component(count, amplitude, capture, emission, correlation):
    times = {"capture": capture, "emission": emission}
    spread = {name: {"median": median, "decades": decades} for name, (median, decades) in times.items()}
    return {"count": count, "amplitude": amplitude, **spread, "correlation": correlation}


PERMANENT = component(3, 3e-3, (1e5, 1.5), (1e11, 1), 0)
# The recoverable defects, and the white noise in volts.
POPULATIONS = {
    "default": (component(10, 3e-3, (30, 1.7), (1, 1.7), 0.4), 0.3e-3),
    "faint": (component(10, 1e-3, (30, 1.7), (1, 1.7), 0.4), 0.3e-3),
    "sparse": (component(3, 2e-3, (5, 1.0), (5, 0.9), -0.3), 0.6e-3),
    "crowded": (component(25, 2e-3, (300, 1.3), (0.3, 1.3), 0.6), 0.3e-3),
}


def simulate(folder, recipe, population, seed):
    if not folder.exists():
        recoverable, white = POPULATIONS[population]
        simulator = {
            "bench": str(builtin.ROOT / "drivers" / "bench.yaml"),
            "population": {"pmos": [recoverable, PERMANENT]},
            "noise": {"white": white},
        }
        file = folder.with_suffix(".yaml")
        file.write_text(yaml.safe_dump(simulator))
        labrtn.run(recipe, folder, sim=file, seed=seed)
    return labrtn.open_run(folder)


def fitted(run, devices=None):
    select = () if devices is None else ("device=" + ",".join(map(str, devices)),)
    return run_statistics(run, Options(select=select))["population"][0].result


def campaign(options, folder):
    """Print the errors of the population fit, and how often its intervals hold in small campaigns."""
    rows, held = [], []
    for name in options.populations:
        planted = POPULATIONS[name][0]
        for seed in range(options.first_seed, options.first_seed + options.seeds):
            run = simulate(folder / f"{name}-{seed}", "bti-784", name, seed)
            fit = fitted(run)
            row = {"population": name, "seed": seed, "below limit": f"{fit.below_limit:.0%}"}
            row["untrusted"] = f"{1 - run.traces['trusted'].mean():.1%}"
            for key in ("count", "amplitude"):
                raw, corrected = fit.geometries[f"raw_{key}"][0], getattr(fit, key).scaled(1 / planted[key])
                row[f"raw {key}"] = f"{raw / planted[key] - 1:+.0%}"
                row[key] = "{:+.1%} [{:+.1%}, {:+.1%}]".format(*np.subtract(corrected, 1))
            rows.append(row | {"warnings": len(fit.warnings)})
            for devices in run.devices["device"].to_numpy().reshape(-1, SMALL_CAMPAIGN):
                small = fitted(run, devices)
                held.append({key: getattr(small, key).holds(planted[key]) for key in ("count", "amplitude")})
    print("Errors against the planted population, with 95% intervals")
    print(pd.DataFrame(rows).to_string(index=False))
    shares = ", ".join(f"the {key} in {share:.1%}" for key, share in pd.DataFrame(held).mean().items())
    print(f"Over {len(held)} campaigns of {SMALL_CAMPAIGN} devices, the intervals hold {shares}")


def mismatch(found, planted):
    """Return a distance that is below 1 if the heights agree within 5%, and the emission times roughly."""
    height = np.abs(found["amplitude"] - planted["amplitude"]) / (0.05 * planted["amplitude"] + 5e-5)
    tau = planted["tau_emission"]
    return np.maximum(
        height, np.maximum(found["tau_emission_low"] / tau, tau / found["tau_emission_high"]) / 2
    )


def tdds(options, folder):
    """Print how many planted defects TDDS returns, and how often its intervals hold."""
    recipe = yaml.safe_load(builtin_recipes()["tdds"].read_text(encoding="utf-8"))
    recipe["devices"]["first"] = options.devices
    names, returned, trusted = ["amplitude", "tau_capture", "tau_emission"], [], []
    for seed in range(options.first_seed, options.first_seed + options.seeds):
        run = simulate(folder / f"tdds-{options.devices}-{seed}", recipe, "default", seed)
        defects, trace = run_statistics(run)["tdds"][0].table, run.traces.median(numeric_only=True)
        chip = {entry["device"]: entry for entry in truth.read_record(run.path / truth.FOLDER, "device")}
        for device in run.devices["device"]:
            planted = pd.DataFrame({name: chip[device][name] for name in names})
            found = defects[defects["device"] == device]
            in_range = planted[
                (planted["amplitude"] > 2 * trace["detection_limit"])
                & planted["tau_capture"].between(*run.traces["stress_time"].agg(["min", "max"]))
                & planted["tau_emission"].between(trace["delay"] + 3 * trace["dt"], trace["duration"])
            ]
            returned += [(mismatch(found, defect) < 1).any() for _, defect in in_range.iterrows()]
            for _, defect in found[found["trusted"].astype(bool)].iterrows():
                distance = mismatch(defect, planted)
                twin = planted.loc[distance.idxmin()]
                held = {name: defect[f"{name}_low"] <= twin[name] <= defect[f"{name}_high"] for name in names}
                errors = {f"{name} error": abs(defect[name] / twin[name] - 1) for name in names}
                trusted.append({"real": distance.min() < 1, **held, **errors})
    table = pd.DataFrame(trusted)
    print(f"{sum(returned)} of the {len(returned)} planted defects within the measured ranges were returned")
    print(f"{table['real'].sum()} of the {len(table)} trusted defects match a planted one")
    for name in names:
        print(f"{name}: median error {table[f'{name} error'].median():.1%}, held by {table[name].mean():.0%}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["campaign", "tdds"])
    parser.add_argument("--populations", nargs="+", choices=POPULATIONS, default=list(POPULATIONS))
    parser.add_argument("--devices", type=int, default=20)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--keep", type=Path, metavar="DIR")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        {"campaign": campaign, "tdds": tdds}[options.what](options, folder)


if __name__ == "__main__":
    main()
