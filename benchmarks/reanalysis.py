"""Measures how `labrtn analyze RUN` scales with cores and with the size of the run.

    labrtn run bti-784 --sim --no-analyze --out bti
    python benchmarks/reanalysis.py cores bti
    python benchmarks/reanalysis.py memory bti --samples 300

`cores` analyzes the run on one core and then on two, and checks that the results are identical. `memory`
analyzes one copy of the run and then ten copies joined into one. `--samples` cuts their traces short, which
saves time and leaves the number of traces, devices and journal lines as it is. The run is not changed.
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import psutil

from labrtn.pipeline.result_sets.comparison import compare_sets
from labrtn.store.journal import Journal
from labrtn.store.layout import DATA, JOURNAL
from labrtn.store.lines import LineWriter
from labrtn.store.reader import SampleReader
from labrtn.store.writer import create_run


@dataclass
class Cost:
    """The time and the memory that one command took."""

    wall: float
    cpu: list[float]  # seconds; the command's own first, then each worker's
    memory: list[float]  # peak MB, likewise

    def __str__(self) -> str:
        cpu, memory = (" + ".join(f"{x:.0f}" for x in figures) for figures in (self.cpu, self.memory))
        return f"wall {self.wall:.1f} s, CPU {cpu} s, peak memory {memory} MB"


def analyze(run: Path, into: Path, *options: str) -> Cost:
    """Run `labrtn analyze` on a run, and measure it and its workers."""
    command = [sys.executable, "-m", "labrtn", "analyze", run, "--into", into, "--json", *options]
    began, cpu, memory = time.perf_counter(), {}, {}
    process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while process.poll() is None:
        with suppress(psutil.Error):
            for one in (process, *process.children()):
                cpu[one.pid] = sum(one.cpu_times()[:2])
                memory[one.pid] = max(memory.get(one.pid, 0), one.memory_info().rss / 1e6)
        time.sleep(0.25)
    if process.returncode:
        sys.exit(f"the analysis of {run} ended with exit code {process.returncode}")
    return Cost(time.perf_counter() - began, list(cpu.values()), list(memory.values()))


def cores(run: Path, scratch: Path) -> None:
    analyze(run, scratch, "--name", "warm", "--select", "trace<8")  # compiles the kernels
    costs = [analyze(run, scratch, "--name", f"on{count}", "--workers", str(count)) for count in (1, 2)]
    print(f"one core:  {costs[0]}\ntwo cores: {costs[1]}")
    traces = compare_sets(run, scratch / "on1.jsonl", scratch / "on2.jsonl")["traces"]
    print(f"{traces['identical']:,} of {traces['in_both']:,} traces have identical results")
    print(f"two cores are {costs[0].wall / costs[1].wall:.2f} times as fast as one")


def memory(run: Path, scratch: Path, samples: int | None) -> None:
    totals = []
    for copies in (1, 10):
        traces = multiply(run, scratch / f"x{copies}", copies, samples)
        cost = analyze(scratch / f"x{copies}", scratch / f"results{copies}", "--workers", "2")
        print(f"{traces:,} traces and sweeps: {cost}", flush=True)
        totals.append(sum(cost.memory))
    print(f"ten times the run takes {totals[1] / totals[0]:.2f} times the memory")


def multiply(run: Path, out: Path, copies: int, samples: int | None) -> int:
    """Make a run of several copies of a run, and return its number of traces.

    Each copy has devices of its own. Its chunks are hard links to the original's, where the disk allows that.
    """
    journal = Journal(run)
    reader, devices = SampleReader(run, journal.groups), journal.attributes["devices"]
    stride = max(devices["number"]) + 1
    numbers = [number + copy * stride for copy in range(copies) for number in devices["number"]]
    groups = {kind: replace(group, rows=group.rows * copies) for kind, group in journal.groups.items()}
    create_run(
        out, {"devices": {key: own * copies for key, own in devices.items()} | {"number": numbers}}, groups
    )
    events = [event for event in journal.events() if event["event"] != "created"]
    for event in events:
        if event["event"] == "trace" and samples:
            event["n_valid"] = min(event["n_valid"], samples)
            event["checksum"] = reader.arrays.read_samples(
                event["kind"], event["row"], event["n_valid"]
            ).checksum
    with closing(LineWriter(out / JOURNAL)) as lines:
        for copy in range(copies):
            for event in events:
                if event["event"] == "trace":
                    row = event["row"] + copy * journal.groups[event["kind"]].rows
                    event = event | {"row": row, "device": event["device"] + copy * stride}
                lines.append(event)
    for chunk in (run / DATA).glob("*/*/c.*.*"):
        _, row, part = chunk.name.split(".")
        for copy in range(copies):
            name = f"c.{int(row) + copy * journal.groups[chunk.parts[-3]].rows}.{part}"
            link(chunk, out / chunk.relative_to(run).with_name(name))
    return len(journal.traces) * copies


def link(file: Path, name: Path) -> None:
    try:
        os.link(file, name)
    except OSError:
        shutil.copyfile(file, name)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["cores", "memory"])
    parser.add_argument("run", type=Path)
    parser.add_argument("--samples", type=int)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.run.resolve().parent) as folder:
        if arguments.what == "cores":
            cores(arguments.run, Path(folder))
        else:
            memory(arguments.run, Path(folder), arguments.samples)
