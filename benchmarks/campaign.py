"""Run a whole simulated campaign, and measure its time, its memory, and whether the cost per trace grows.

python benchmarks/campaign.py [RECIPE] [--out RUN] [--seed N]
"""

import argparse
import contextlib
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
from served import LABRTN

from labrtn.store.journal import Journal
from labrtn.store.results import ResultReader
from labrtn.store.status import status


def watch(runner, run):
    """Follow a run to its end.

    Return each process's (traces done, CPU seconds, MB), the status and the plan.
    """
    while runner.poll() is None and not (run / "journal.jsonl").exists():
        time.sleep(0.1)
    journal, results, rows = Journal(run), ResultReader(run), {"runner": [], "analysis": []}
    while runner.poll() is None:
        now = status(journal, results)
        with contextlib.suppress(psutil.Error):
            parent = psutil.Process(runner.pid)
            for name, done, process in zip(
                rows, ("stored", "analyzed"), [parent, *parent.children()], strict=False
            ):
                if 0 < now[done] < now["planned"]:
                    rows[name].append(
                        (now[done], sum(process.cpu_times()[:2]), process.memory_info().rss / 1e6)
                    )
        time.sleep(0.5)
    return rows, status(journal, results), journal.attributes["plan"]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("recipe", nargs="?", default="bti-784")
    parser.add_argument("--out", type=Path)
    parser.add_argument("--seed", default="0")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        run, began = args.out or Path(folder) / "run", time.perf_counter()
        with subprocess.Popen(
            [*LABRTN, "run", args.recipe, "--sim", "--seed", args.seed, "--out", run],
            stderr=subprocess.DEVNULL,
        ) as runner:
            rows, ended, plan = watch(runner, run)
        seconds, size = time.perf_counter() - began, sum(file.stat().st_size for file in run.rglob("*"))
    error = plan["duration_s"] / ended["elapsed_s"] - 1
    print(f"{ended['analyzed']} traces stored and analyzed in {seconds:.0f} s, {size / 1e6:.0f} MB on disk")
    print(f"the plan's duration is {error:+.2%} from the simulated one")
    for name, samples in rows.items():
        done, cpu, memory = np.array(samples).T
        marks = ended["planned"] * np.array([0.05, 0.3, 0.7, 0.95])
        first, _, last = 1e3 * np.diff(np.interp(marks, done, cpu)) / np.diff(marks)
        early, late = np.interp(marks[[0, -1]], done, memory)
        print(
            f"{name}: early {first:.0f} ms a trace and {early:.0f} MB; late {last:.0f} ms and {late:.0f} MB"
        )
    return runner.returncode or int(args.recipe == "bti-784" and abs(error) > 0.02)


if __name__ == "__main__":
    sys.exit(main())
