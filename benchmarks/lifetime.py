"""Score the predicted ten-year shift against the known truth.

    python benchmarks/lifetime.py campaign [--seeds N] [--first-seed N] [--per-cell N] [--keep DIR]
    python benchmarks/lifetime.py physics [--seeds N] [--first-seed N]
    python benchmarks/lifetime.py percentiles [--seeds N] [--first-seed N]
    python benchmarks/lifetime.py speed RUN

`campaign` runs nbti-matrix through drivers, store and analysis, with shortened traces, and compares the
answers with the virtual chip's own defects. Runs found in DIR are used again. `physics` fits accelerated
tests that follow none of the fitted models. `percentiles` scores the 99.9% shift of 216 small devices with
several families of steps. `speed` times `labrtn lifetime` against `labrtn stats`.
"""

import argparse
import itertools
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

import labrtn
from labrtn.config import builtin
from labrtn.sequences.recipe.schema import builtin_recipes
from labrtn.sim.physics.defects import Defects, Population, thermal_voltage

VOLTS, CELSIUS, TEN_YEARS = 1.2, 100.0, 10 * 365.25 * 86400
READ_VG = 0.6
CHIP_DEVICES = 20_000


def chip_shifts(delay, duty):
    """Return the shifts of many devices of the virtual chip after ten years, with rests at the read bias."""
    population = Population.load(builtin.ROOT / "sim" / "population-nbti.yaml")
    rng, area = np.random.default_rng(0), population.reference.width * population.reference.length
    defects = Defects.draw(rng, population, "pmos", area, CHIP_DEVICES)

    def rates(vg):
        return 1 / np.array(defects.time_constants(vg, 0.0, CELSIUS))

    def after(charged, rates, seconds):
        return charged - (rates[0] / rates.sum(axis=0) - charged) * np.expm1(-seconds * rates.sum(axis=0))

    # At 1 MHz, every defect that outlasts the delay sees the mean rates.
    used = after(0.0, duty * rates(VOLTS) + (1 - duty) * rates(READ_VG), TEN_YEARS)
    charged = rng.random(len(used)) < after(used, rates(READ_VG), delay)
    return np.bincount(rng.integers(CHIP_DEVICES, size=len(used)), defects.amplitude * charged, CHIP_DEVICES)


def campaign(options, folder):
    recipe = yaml.safe_load(builtin_recipes()["nbti-matrix"].read_text(encoding="utf-8"))
    matrix = recipe["steps"][0]["matrix"]
    matrix["per_cell"] = options.per_cell or matrix["per_cell"]
    matrix["recovery"] |= {"duration": "10 s", "points_per_decade": 10}
    rows, truths = [], {}
    for seed in range(options.first_seed, options.first_seed + options.seeds):
        run = folder / f"matrix-{matrix['per_cell']}-{seed}"
        if not run.exists():
            labrtn.run(recipe, run, sim=True, seed=seed)
        found = labrtn.lifetime(run, vg=-VOLTS, temperature_c=CELSIUS)
        steady, half = found.lifetime, found.fit.lifetime(VOLTS, CELSIUS, duty=0.5)
        if not truths:
            shifts = chip_shifts(steady.use.delay, 1.0)
            truths = {"mean": shifts.mean(), "99.9%": np.quantile(shifts, 0.999)}
            truths["mean at a duty of 0.5"] = chip_shifts(steady.use.delay, 0.5).mean()
            print("The chip:", ", ".join(f"{name} {1e3 * value:.1f} mV" for name, value in truths.items()))
        answers = steady.mean_shift, steady.percentile_shift, half.mean_shift
        rows += [scored(name, answer, truths[name]) for name, answer in zip(truths, answers, strict=True)]
        trends = found.fit.time_exponent, found.fit.voltage_exponent, found.fit.activation_energy
        print(seed, *(answer.scaled(1e3) for answer in answers), "mV; n, m, Ea:", *trends, flush=True)
    summarize(rows)


def heat(energy, celsius):
    """Return the Arrhenius factor relative to 125 C, for an activation energy in eV."""
    return np.exp(energy / thermal_voltage(125) - energy / thermal_voltage(celsius))


def reaction_diffusion(rng):
    """Return a law with interface traps (t^(1/6)), holes that saturate at once, and bulk traps (t^(1/3))."""
    field, holes, bulk = rng.uniform(1.2, 2.0), rng.uniform(2e-3, 6e-3), rng.uniform(1e-4, 4e-4)

    def shift(volts, celsius, stress, recovery):
        reach = np.exp(field * (volts - 2.1))
        interface = 8e-3 * reach * heat(0.1, celsius) * stress ** (1 / 6) / (1 + np.sqrt(recovery / stress))
        trapped = holes * reach * heat(0.04, celsius) * np.exp(-(recovery**0.25))
        return interface + trapped + bulk * reach**2.5 * heat(0.2, celsius) * stress ** (1 / 3)

    return shift


def logarithmic(rng):
    """Return a law with traps spread evenly in log time, and a power of the overdrive."""
    power, energy, onset = rng.uniform(1.8, 3), rng.uniform(0.05, 0.12), 10 ** rng.uniform(-3, -1)

    def shift(volts, celsius, stress, recovery):
        filled = 0.4 * np.log1p(stress / onset) + 0.6 * np.log1p(stress / (recovery + onset))
        return 3e-3 * ((volts - 0.4) / 1.7) ** power * heat(energy, celsius) * filled

    return shift


def dispersive(rng):
    """Return a law whose time exponent grows with the temperature, and whose barrier the field lowers."""
    exponent, power, lowering = rng.uniform(0.17, 0.25), rng.uniform(2.5, 3.5), rng.uniform(0.01, 0.04)

    def shift(volts, celsius, stress, recovery):
        growth = (stress * 1e3) ** (exponent * thermal_voltage(celsius) / thermal_voltage(125))
        left = 0.3 + 0.7 * np.exp(-1.2 * (recovery / stress) ** 0.15)
        return 3e-3 * (volts / 2.1) ** power * heat(0.05 - lowering * (volts - 2.1), celsius) * growth * left

    return shift


def late_mechanism(rng):
    """Return a law whose saturating part dominates the test, and whose permanent part dominates in use."""
    share, exponent = rng.uniform(0.15, 0.4), rng.uniform(0.28, 0.36)

    def shift(volts, celsius, stress, recovery):
        early = (volts / 2.1) ** 2.5 * heat(0.05, celsius) * -np.expm1(-((stress / 300) ** 0.2))
        late = share * (volts / 2.1) ** 4 * heat(0.18, celsius) * (stress / 1e4) ** exponent
        return 0.04 * (early / (1 + 2 * (recovery / stress) ** 0.2) + late)

    return shift


def flat_barriers(rng):
    """Return the law of defects with uniform barriers, which also emit under stress."""
    depth = rng.uniform(0.3, 0.5)
    barrier, level = np.meshgrid(np.linspace(0.2, 1.7, 60), np.linspace(-0.5, 0.6, 40))

    def rates(volts, celsius):
        drop = depth * (volts - 1.2) - level
        return 1e10 * np.exp(-np.array([barrier - drop / 2, barrier + drop / 2]) / thermal_voltage(celsius))

    def shift(volts, celsius, stress, recovery):
        (capture, emission), rest = rates(volts, celsius), rates(0.0, celsius)
        fresh = rest[0] / rest.sum(axis=0)
        excess = (capture / (capture + emission) - fresh) * -np.expm1(-stress * (capture + emission))
        return 0.3 * (excess * np.exp(-np.multiply.outer(recovery, rest.sum(axis=0)))).mean(axis=(-2, -1))

    return shift


def physics(options):
    rows, recovery = [], np.logspace(-2, 2, 41)
    for world in reaction_diffusion, logarithmic, dispersive, late_mechanism, flat_barriers:
        for seed in range(options.first_seed, options.first_seed + options.seeds):
            rng, parts = np.random.default_rng(seed), []
            shift = world(rng)
            for volts, celsius in itertools.product((1.8, 2.1, 2.4), (50, 85, 125)):
                curves = {stress: shift(volts, celsius, stress, recovery) for stress in np.logspace(0, 4, 5)}
                for device in range(4):
                    own = rng.normal(1, 0.04)
                    where = {"device": f"{volts} {celsius} {device}", "stress_voltage": volts}
                    for stress, curve in curves.items():
                        times = {"temperature_c": celsius, "stress_time": stress, "recovery_time": recovery}
                        parts.append(pd.DataFrame(where | times | {"shift": rng.normal(own * curve, 2e-4)}))
            answer = labrtn.stats.fit_bti(pd.concat(parts)).lifetime(VOLTS, CELSIUS, percentile=None)
            rows.append(scored(world.__name__, answer.mean_shift, shift(VOLTS, CELSIUS, TEN_YEARS, 0.01)))
    summarize(rows)


# Each draws steps with a mean of 1. The number is the relative variance of the devices' mean counts.
STEPS = {
    "exponential": (lambda rng, count: rng.exponential(1, count), 0),
    "lognormal, sigma 1.2": (lambda rng, count: rng.lognormal(-0.72, 1.2, count), 0),
    "bimodal": (lambda rng, count: rng.exponential(np.where(rng.random(count) < 0.05, 8, 0.63)), 0),
    "over-dispersed": (lambda rng, count: rng.exponential(1, count), 0.3),
}


def stepped_shifts(rng, name, stresses, devices):
    """Return the shifts over (stress, device). Their mean is 3 mV t^0.2, in steps of 2 mV."""
    steps, dispersion = STEPS[name]
    own = rng.gamma(1 / dispersion, dispersion, devices) if dispersion else np.ones(devices)
    counts = rng.poisson(np.outer(np.diff(1.5 * stresses**0.2, prepend=0), own))
    owners = np.repeat(np.arange(counts.size), counts.ravel())
    return 2e-3 * np.bincount(owners, steps(rng, len(owners)), counts.size).reshape(counts.shape).cumsum(
        axis=0
    )


def percentiles(options):
    rows, stresses, asked = [], np.logspace(1, 4, 4), 1e5
    table = pd.DataFrame({"device": np.tile(np.arange(216), 4), "stress_time": stresses.repeat(216)})
    table = table.assign(stress_voltage=2.0, temperature_c=25.0, recovery_time=0.01)
    for name in STEPS:
        truth = np.quantile(stepped_shifts(np.random.default_rng(0), name, np.array([asked]), 300_000), 0.999)
        for seed in range(options.first_seed, options.first_seed + options.seeds):
            rng = np.random.default_rng([seed, 1])
            shifts = rng.normal(stepped_shifts(rng, name, stresses, 216).ravel(), 2e-4)
            answer = labrtn.stats.fit_bti(table.assign(shift=shifts)).lifetime(years=10 * asked / TEN_YEARS)
            rows.append(scored(name, answer.percentile_shift, truth))
    summarize(rows)


def scored(name, estimate, truth):
    ratios = {"over truth": estimate.value / truth, "high over low": estimate.high / estimate.low}
    return {"case": name, "held": estimate.holds(truth)} | ratios


def summarize(rows):
    how = {"held": ["sum", "size"], "over truth": ["min", "median", "max"], "high over low": "median"}
    print(pd.DataFrame(rows).groupby("case", sort=False).agg(how).round(2).to_string())


def speed(run):
    seconds = {}
    for command, *flags in ["stats"], ["lifetime", f"--vg=-{VOLTS}", f"--temperature={CELSIUS}"]:
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, "-m", "labrtn", command, run, *flags], check=True, capture_output=True
        )
        seconds[command] = time.perf_counter() - start
        print(f"labrtn {command}: {seconds[command]:.1f} s")
    print(f"lifetime takes {seconds['lifetime'] / seconds['stats']:.2f} times as long as stats")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["campaign", "physics", "percentiles", "speed"])
    parser.add_argument("run", nargs="?", help="for speed: a run of nbti-matrix")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--per-cell", type=int)
    parser.add_argument("--keep", type=Path, metavar="DIR")
    options = parser.parse_args()
    if options.what == "speed":
        speed(options.run or parser.error("speed needs a run"))
    elif options.what == "physics":
        physics(options)
    elif options.what == "percentiles":
        percentiles(options)
    else:
        with tempfile.TemporaryDirectory() as scratch:
            folder = options.keep or Path(scratch)
            folder.mkdir(parents=True, exist_ok=True)
            campaign(options, folder)


if __name__ == "__main__":
    main()
