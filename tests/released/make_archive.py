"""Write the archive of small runs by which test_released.py checks that old runs still open.

Run it once for each release, with that release's own code, and commit the archive:

    git archive COMMIT | tar -x -C /some/folder
    PYTHONPATH=/some/folder python tests/released/make_archive.py tests/released/format-1.zip

The archive holds a finished run, an interrupted run, a run of imported files, and `expected.json` with the
values that the release itself read from each. This script may use only what the oldest release offers.
"""

import json
import os
import signal
import socket
import sys
import tempfile
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path
from unittest.mock import patch

import numpy as np

import labrtn
from labrtn.cli import main as command_line
from labrtn.clock import VirtualClock

RUNS = ("finished", "interrupted", "imported")
TABLES = ("traces", "traps", "emissions", "curves", "devices")
READ = {"vg": -0.6, "vd": -0.1, "duration": 4, "interval": 0.01}
RECIPE = {
    "name": "released",
    "devices": {"type": "pmos", "geometry": "80x60", "first": 3},
    "steps": [
        {"idvg": {"stop": -1.2, "points": 31, "vd": -0.1}},
        {"rtn": READ},
        {"stress": {"vg": -2.5, "times": [100, 1000], "recovery": READ}},
    ],
}
INTERRUPTED_AT = 600.0  # seconds; every device is then in its second stress


def contents(path):
    """Return a run's tables by column, its counts, and a checksum of each trace's samples and times."""
    run = labrtn.open_run(path)
    checksums = {}
    for table in (run.curves, run.traces):
        for kind, number in zip(table["kind"], table["trace"], strict=True):
            samples = run.trace(kind, number)
            numbers = np.array([samples.values, samples[samples.dims[0]].values], "<f8")
            checksums[f"{kind}/{number}"] = zlib.crc32(np.nan_to_num(numbers).tobytes())
    return {
        "status": {key: run.status[key] for key in ("state", "planned", "stored", "analyzed", "sweeps")},
        "checksums": checksums,
        "tables": {name: getattr(run, name).to_dict("list") for name in TABLES},
    }


def make_interrupted_run():
    wait = VirtualClock.wait

    def wait_then_interrupt(clock, until):
        wait(clock, until if clock.now() >= INTERRUPTED_AT else min(until, INTERRUPTED_AT))
        if clock.now() >= INTERRUPTED_AT:
            signal.raise_signal(signal.SIGINT)

    with patch.object(VirtualClock, "wait", wait_then_interrupt), suppress(KeyboardInterrupt):
        labrtn.run(RECIPE, "interrupted", sim=True, analyze=False)


def make_imported_run():
    """Import two files. The second has a gate voltage that drifts, which makes its result untrusted."""
    times = 1e-3 * np.arange(600)
    current = 2e-6 - labrtn.simulate_trace(times, [(1e-7, 0.03, 0.02)], noise=5e-9, seed=0).values
    for name, gate in (("steady", 0.7 + 0 * times), ("drifting", 0.7 + 0.1 * np.sin(40 * times))):
        columns = np.column_stack([times, current, gate])
        np.savetxt(f"{name}.csv", columns, "%.6g", ",", header="Time (s),Id (A),Vg (V)", comments="")
    arguments = ["labrtn", "analyze", "steady.csv", "drifting.csv", "--kind", "rtn", "--time", "1"]
    with patch.object(sys, "argv", [*arguments, "--out", "imported"]), suppress(SystemExit):
        command_line()


def main():
    archive = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as folder, patch.object(socket, "gethostname", lambda: "lab-pc"):
        os.chdir(folder)
        labrtn.run(RECIPE, "finished", sim=True)
        make_interrupted_run()
        make_imported_run()
        files = [file for run in RUNS for file in sorted(Path(run).rglob("*")) if file.is_file()]
        with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as packed:
            packed.writestr("expected.json", json.dumps({run: contents(run) for run in RUNS}))
            for file in files:
                if file.suffix not in (".lock", ".log"):
                    packed.write(file)
        os.chdir(archive.parent)


if __name__ == "__main__":
    main()
