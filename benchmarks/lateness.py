"""Measure how late the switches come in real time, with the online analysis running and another core busy.

python benchmarks/lateness.py [--devices 25]

The bench is simulated in its own process, so the figures hold this computer's jitter but no real USB or GPIB.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from served import LABRTN, served_bench, write_recipe

from labrtn.store.journal import Journal
from labrtn.store.results import ResultReader

LOAD = """
import labrtn, numpy
trace = labrtn.simulate_trace(numpy.arange(100_000), [(3, 300, 500), (5, 80, 60)], noise=1, flicker=0.3)
while True:
    labrtn.analyze_rtn(trace.values, 1.0, quantity="vth")
"""
SWEEP = {"idvg": {"stop": -1.2, "points": 31, "vd": -0.1}}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--devices", type=int, default=25)
    devices = parser.parse_args().devices
    with tempfile.TemporaryDirectory() as name, served_bench(Path(name)) as bench:
        run, backlog = Path(name) / "run", 0
        recipe = write_recipe(Path(name) / "lateness.yaml", devices, [0.5, 1, 3, 6], 1.0, [SWEEP])
        command = [*LABRTN, "run", recipe, "--bench", bench, "--out", run, "--yes"]
        with subprocess.Popen([sys.executable, "-c", LOAD]) as load, subprocess.Popen(command) as runner:
            while runner.poll() is None and not (run / "journal.jsonl").exists():
                time.sleep(0.1)
            journal, results = Journal(run), ResultReader(run)
            while runner.poll() is None:
                journal.refresh()
                results.refresh()
                waiting = [
                    t
                    for t in journal.traces
                    if t["kind"] == "recovery" and ("recovery", t["row"]) not in results.done
                ]
                backlog = max(backlog, len(waiting))
                time.sleep(0.05)
            load.kill()
        late = 1e3 * np.array(
            [trace["lateness"] for trace in Journal(run).traces if trace["kind"] == "recovery"]
        )
    print(
        f"{len(late)} cycles, each by the later of its two switches: median {np.median(late):.1f} ms, ",
        end="",
    )
    print(f"99% within {np.quantile(late, 0.99):.1f} ms, worst {late.max():.1f} ms (aim: 99% within 10 ms)")
    print(f"most traces ever waiting for their results: {backlog} (1 means before the next trace ends)")
    return 0 if runner.returncode == 0 and np.quantile(late, 0.99) <= 10 and backlog <= 1 else 1


if __name__ == "__main__":
    sys.exit(main())
