"""A simulated bench in its own process, for the benchmarks that need real time."""

import subprocess
import sys
from contextlib import contextmanager

import yaml

LABRTN = [sys.executable, "-m", "labrtn"]


@contextmanager
def served_bench(folder, seed=0):
    """Start `labrtn serve`, and yield its bench file. The chip's own record is in `folder`/truth."""
    command = [*LABRTN, "serve", folder, "--seed", str(seed)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as server:
        try:
            yield server.stdout.readline().strip()
        finally:
            server.kill()


def write_recipe(path, devices, times, duration, before=()):
    recovery = {"vg": -0.6, "vd": -0.1, "duration": duration, "interval": 0.01}
    recipe = {
        "name": path.stem,
        "devices": {"type": "pmos", "geometry": "80x60", "first": devices},
        "steps": [*before, {"stress": {"vg": -2.5, "times": times, "recovery": recovery}}],
    }
    path.write_text(yaml.safe_dump(recipe), "utf-8")
    return path
