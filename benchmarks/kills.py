"""Kill the runner at seeded random moments, resume at once, and check against the bench's own record.

python benchmarks/kills.py [--kills 200] [--lanes 2] [--seed 0]

Each lane has its own simulated bench and runs in real time, so a kill takes about ten seconds.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from served import served_bench, write_recipe

from labrtn.sim.truth import read_record
from labrtn.store.journal import Journal, is_run
from labrtn.store.verify import find_damage

DEVICES, TIMES = 8, [0.5, 3]
MAX_SECONDS_TO_ZERO = 5.0  # from a kill until every source is at 0 V
OVERLOADED = 75  # the exit code of RUNNER after a safe stop on a busy computer; the run is then resumed
RUNNER = f"""
from labrtn.cli import app
from labrtn.errors import TooSlowError
try:
    app()
except TooSlowError:
    raise SystemExit({OVERLOADED})
"""
CLOCK_SLACK = 0.05  # seconds a cycle: the runner and the bench read their clocks at different moments


def journal_size(run):
    return (run / "journal.jsonl").stat().st_size if (run / "journal.jsonl").exists() else 0


def wait_for_moment(rng, runner, run):
    """Wait for a random time to kill.

    One in five is during start-up, and the others are while it stresses.
    """
    began, early = time.time(), rng.random() < 0.2
    seen = len(list(Journal(run).events())) if journal_size(run) else 0
    while runner.poll() is None and not early:
        events = list(Journal(run).events())[seen:] if journal_size(run) else []
        if any(event["event"] == "reading" for event in events):
            began = time.time()
            break
        time.sleep(0.2)
    time.sleep(max(began + rng.uniform(0, 6 if early else 4) - time.time(), 0))


def one_campaign(folder, rng, max_kills):
    """Run one campaign with kills. Return the times of the kills, and a list of what went wrong."""
    run, kills, reported = folder / "run", [], []
    recipe = write_recipe(folder / "kills.yaml", DEVICES, TIMES, 0.5)
    with served_bench(folder, int(rng.integers(1000))) as bench:
        while not journal_size(run) or Journal(run).state() != "finished":
            command = (
                ["resume", run] if is_run(run) else ["run", recipe, "--bench", bench, "--out", run, "--yes"]
            )
            with subprocess.Popen(
                [sys.executable, "-c", RUNNER, *command, "--no-analyze"],
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
            ) as runner:
                if len(kills) < max_kills:
                    wait_for_moment(rng, runner, run)
                    if runner.poll() is None:
                        reported = Journal(run).traces if journal_size(run) else []
                        runner.kill()
                        kills.append(time.time())
                _, stderr = runner.communicate()
                if stderr and runner.returncode > 0 and runner.returncode != OVERLOADED:
                    return kills, [stderr.decode()]
            if journal_size(run) and Journal(run).traces[: len(reported)] != reported:
                return kills, ["a trace that was reported stored is lost"]
        time.sleep(3)  # a last watchdog may still be at work
    return kills, list(problems(folder, run))


def problems(folder, run):
    """Yield each way in which the finished run differs from the simulated chip's own record."""
    traces = Journal(run).traces
    if len({(trace["device"], trace["cycle"]) for trace in traces}) != len(traces) or len(
        traces
    ) != DEVICES * len(TIMES):
        yield "traces are missing or duplicated"
    yield from find_damage(run)
    yield from (entry["what"] for entry in read_record(folder / "truth", "violation"))
    seen, last = Counter(), {}
    for state in read_record(folder / "truth", "state"):
        if (before := last.get(state["device"])) and before["mode"] == "stress" and before["vg"]:
            seen[state["device"]] += state["t"] - before["t"]
        last[state["device"]] = state
    for device in {trace["device"] for trace in traces}:
        claimed, doubt = (
            sum(t[key] for t in traces if t["device"] == device)
            for key in ("stress_time", "stress_time_error")
        )
        if abs(seen[device] - claimed) > doubt + CLOCK_SLACK * len(TIMES):
            yield f"device {device} saw {seen[device]:.3f} s of stress, not {claimed:.3f} ± {doubt:.3f} s"


def seconds_to_zero(folder, kill):
    """Return the seconds from a kill until every source was at 0 V."""
    volts = {}
    for entry in read_record(folder / "truth", "source"):
        if entry["t"] > kill and not any(volts.values()):
            break
        volts[entry["role"]], zeroed = entry["volts"], entry["t"]
    return np.inf if any(volts.values()) else max(zeroed - kill, 0) if volts else 0


def lane(seed, wanted):
    """Run campaigns one after another until `wanted` kills are done. Return the delays and the problems."""
    rng, delays, faults = np.random.default_rng(seed), [], []
    while len(delays) < wanted and not faults:
        with tempfile.TemporaryDirectory() as name:
            kills, found = one_campaign(Path(name), rng, wanted - len(delays))
            delays += [seconds_to_zero(Path(name), kill) for kill in kills]
            faults += found
        print(f"lane {seed[1]}: {len(delays)} kills", *found, sep="\n  ", file=sys.stderr, flush=True)
    return delays, faults


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--lanes", type=int, default=2)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    with ThreadPoolExecutor(args.lanes) as pool:
        lanes = list(
            pool.map(lambda n: lane([args.seed, n], -(-args.kills // args.lanes)), range(args.lanes))
        )
    delays, faults = (
        np.concatenate([delays for delays, _ in lanes]),
        [fault for _, found in lanes for fault in found],
    )
    live = delays[delays > 0] if delays.any() else np.zeros(1)
    print(f"{len(delays)} kills, {np.count_nonzero(live)} with a source on; {len(faults)} problems")
    print(f"from kill to zero: median {np.median(live):.2f} s, longest {live.max():.2f} s")
    return 1 if faults or live.max() > MAX_SECONDS_TO_ZERO else 0


if __name__ == "__main__":
    sys.exit(main())
