"""Run a small campaign under random combinations of the simulator's hardware switches.

python benchmarks/switches.py [--combinations 100] [--seed 0]

Each run must finish with no flag, and with every stored time and current as the chip's own record has it.
Only a switch that makes true data impossible may stop it, before any stress and with a message that names it.
"""

import argparse
import re
import sys
import tempfile
from collections import Counter
from itertools import pairwise
from pathlib import Path

import numpy as np
import yaml

import labrtn
from labrtn.engine.connection.setup import load_simulator
from labrtn.sim.truth import read_record
from labrtn.store.journal import Journal
from labrtn.store.reader import SampleReader

READ = {"vg": -0.6, "vd": -0.1}
LOG = {"duration": 4, "interval": 0.002, "points_per_decade": 25}
RECIPE = {
    "name": "switches",
    "devices": {"type": "pmos", "geometry": "80x60", "first": 3},
    "steps": [
        {"temperature": 30},
        {"idvg": {"stop": -1.2, "points": 61, "vd": -0.1}},
        {"rtn": READ | {"duration": 0.2, "interval": 5e-4}},
        {"stress": {"vg": -2.5, "times": [3, 10], "recovery": READ | {"duration": 1, "interval": 0.01}}},
        {"stress": {"vg": -2.5, "times": [5], "recovery": READ | LOG}},
    ],
}
TRACES = 3 * (1 + 1 + 2 + 1)

# The settings with which a campaign must work, besides each switch's default.
WORKABLE = {
    "command": [5e-4, 0.01, 0.03],
    "transfer": [1e3, 15e3, 1e6],
    "timeout_loses_bytes": [False],
    "modules": [["B1517A"] * 4, ["B1525A", "B1511B", "B1517A", "B1510A", "B1517A", "B1514A"]],
    "streams": [True],
    "data_delay": [0.05, 0.6, 3.0],
    "trigger_latency": [0.004, 0.06, 0.2, 1.0],
    "ranging_time": [0.006, 0.023, 0.11],
    "sample_overhead": [1e-4, 2e-4],
    "first_index": [2, 4],
    "index_letters": ["WZ", "NZ"],
    "log_duplicates": ["drop", "repeat"],
    "dummy_value": ["+199.999E+99", "199.999E+99", "+1.999990E+101"],
    "overflow_at": [1.0, 1.15],
    "buffer_items": [34_034],
    "after_abort": [],
    "abort_error": [True],
    "error_drops_line": [False],
    "clear_resets": [False],
    "timer_tick": [1e-6, 1e-5],
    "clock_error": [-9e-5, 9e-5],
    "supply_command": [0.005, 0.05],
    "supply_baud_rate": [],
    "supply_signs": [True],
    "supply_inrush": [True],
    "thermal_time_constant": [5, 60],
    "forcer_line_time": [0.0, 0.115],
    "forcer_suffix": ["", " DEG C"],
    "line_write": [2e-4, 4e-3],
    "line_jitter": [5e-4],
    "lines_hold": [False],
}
# The settings with which it cannot, and what the refusal must say.
UNWORKABLE = [
    ("sample_overhead", 0.008, "skips samples"),
    ("buffer_items", 700, "error 260"),
    ("after_abort", "no_data", "aborted"),
    ("after_abort", "no_line_end", "aborted"),
    ("data_delay", 30.0, "data_delay"),
    ("forcer_line_time", 0.3, "forcer"),
]


def draw(rng):
    """Return a combination of switches, and the pattern of the refusal that it may cause."""
    hardware = {
        name: values[rng.integers(len(values))]
        for name, values in WORKABLE.items()
        if values and rng.random() < 0.5
    }
    if rng.random() < 0.85:
        return hardware, None
    name, value, refusal = UNWORKABLE[rng.integers(len(UNWORKABLE))]
    return hardware | {name: value}, refusal


def attempt(folder, hardware, refusal=None, *, seed=0, dialect="t2500", serial=False):
    """Run the campaign, and return how it ended with a list of what is wrong."""
    settings = load_simulator().model_dump(mode="json") | {"hardware": hardware, "record_samples": True}
    settings["bench"]["forcer"] |= {"dialect": dialect, "soak": 10}
    if serial:
        settings["bench"]["supply"]["address"] = "ASRL3::INSTR"
    (folder / "simulator.yaml").write_text(yaml.safe_dump(settings), "utf-8")
    run, ending = folder / "run", "finished"
    try:
        labrtn.run(RECIPE, run, sim=folder / "simulator.yaml", seed=seed, analyze=False)
        wrong = list(differences(run))
    except labrtn.BenchError as error:
        ending, wrong = "refused", [] if refusal and re.search(refusal, str(error)) else [f"stopped: {error}"]
        if any(s["mode"] == "stress" and s["vg"] for s in read_record(run / "truth", "state")):
            wrong.append("a device was stressed before the run stopped")
    last = {entry["role"]: entry["volts"] for entry in read_record(run / "truth", "source")}
    wrong += [f"{role} was left on" for role, volts in last.items() if volts is not None]
    return ending, wrong + [entry["what"] for entry in read_record(run / "truth", "violation")]


def differences(run, planned=TRACES):
    """Yield each way in which the stored run differs from the chip's own record."""
    journal = Journal(run)
    reader, states = SampleReader(run, journal.groups), list(read_record(run / "truth", "state"))
    sampled = list(read_record(run / "truth", "samples"))
    if len(journal.traces) != planned:
        yield f"{len(journal.traces)} traces, not {planned}"
    for entry in journal.traces:
        own = [state for state in states if state["device"] == entry["device"]]
        for problem in _compare(entry, reader.read(entry), own, sampled):
            yield f"{entry['kind']}/{entry['row']}: {problem}"


def _compare(entry, samples, states, sampled):
    if entry["flags"]:
        yield f"has flags {entry['flags']}"
    fresh = {"mode": "standby", "t": 0.0}
    changes = [fresh, *(b for a, b in pairwise([fresh, *states]) if a["mode"] != b["mode"])]
    index = max(n for n, state in enumerate(changes) if state["t"] <= entry["t_start"])
    before, joined, left = changes[index - 1 : index + 2]
    if joined["mode"] != "measure":
        yield "starts while its device is not on the measure path"
        return
    within = [
        s for s in sampled if s["devices"] == [entry["device"]] and joined["t"] <= s["times"][0] < left["t"]
    ]
    times, currents = (np.concatenate([s[name] for s in within]) for name in ("times", "current"))
    if entry["kind"] == "idvg":
        if not np.allclose(samples.signal, currents, rtol=2e-3, atol=2e-13):
            yield "currents differ"
        if not np.allclose(samples.axis, np.linspace(0, -1.2, len(times))):
            yield "gate voltages differ"
    else:
        yield from _compare_trace(entry, samples, times, currents, left["t"])
    if entry["kind"] == "recovery":
        yield from _compare_history(entry, times[0], before, joined)


def _compare_trace(entry, samples, times, currents, left):
    if not (valid := samples.status > 0).any():
        yield "is empty"
        return
    axis, signal = samples.axis[valid], samples.signal[valid]
    nearest = np.abs(times - times[0] - axis[:, None]).argmin(axis=1)
    if np.any(np.abs(times[nearest] - times[0] - axis) > 1e-4 * axis + 2e-4) or len(set(nearest)) < len(axis):
        yield "sample times differ"
    if times[nearest[-1]] + entry["aperture"] > left:
        yield "a sample from outside the device's window counts as valid"
    if axis[-1] < 0.88 * entry["duration"]:  # one step of 25 points a decade is 9%
        yield f"ends after {axis[-1]:g} s"
    full_scale = 10 ** np.ceil(np.log10(2.2 * np.abs(currents).max()))  # at most
    noise = 2e-5 * np.sqrt(1e-3 / entry["aperture"])  # of the converter; its step is 5e-5
    if not np.all(np.abs(signal - currents[nearest]) <= (6 * noise + 2.5e-5) * full_scale):
        yield "currents differ"


def _compare_history(entry, first_sample, before, joined):
    delay, had = first_sample - joined["t"], joined["t"] - before["t"]
    if abs(entry["delay"] - delay) > entry["delay_error"]:
        yield f"delay is {delay:.4f} s, not {entry['delay']:.4f} ± {entry['delay_error']:.4f} s"
    if entry["delay_error"] > 0.06:  # a message and its reply take 50 ms on the slowest bus here
        yield f"delay is known only within {entry['delay_error']:.3f} s"
    if before["mode"] != "stress" or abs(entry["stress_time"] - had) > 1e-6:
        yield f"had {had:.4f} s of {before['mode']}, not {entry['stress_time']:.4f} s of stress"


def combination(folder, seed):
    rng = np.random.default_rng(seed)
    hardware, refusal = draw(rng)
    bench = {
        "dialect": str(rng.choice(["t2500", "t2420", "thermostream"])),
        "serial": bool(rng.random() < 0.3),
    }
    return hardware | bench, *attempt(folder, hardware, refusal, seed=int(rng.integers(1000)), **bench)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--combinations", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    args, endings = parser.parse_args(), Counter()
    for number in range(args.combinations):
        with tempfile.TemporaryDirectory() as folder:
            switches, ending, wrong = combination(Path(folder), [args.seed, number])
        endings["wrong" if wrong else ending] += 1
        if wrong:
            print(f"combination {number}: {switches}", *wrong[:5], sep="\n  ", flush=True)
    print(
        f"{args.combinations} combinations: {endings['finished']} finished true to the chip's record, "
        f"{endings['refused']} were rightly refused before any stress, and {endings['wrong']} went wrong"
    )
    return 1 if endings["wrong"] else 0


if __name__ == "__main__":
    sys.exit(main())
