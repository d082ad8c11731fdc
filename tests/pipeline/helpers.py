"""A small stored run, and lab files with known traps, for the tests of analysis above the readers."""

import atexit
import shutil
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

import labrtn
from labrtn.store.results import ResultReader, key_of
from tests.benches import READ, SWEEP, bti

DT, STEP, TAU_CAPTURE, TAU_EMISSION = 1e-3, 8e-3, 0.06, 0.02
VG, VTH = 0.7, 0.4
GATES = np.linspace(0, 1.2, 61)


@cache
def _original():
    """Make a run of four devices, each with a sweep, an RTN trace and two recoveries."""
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    rtn = {"rtn": READ | {"duration": 5, "interval": 0.01}}
    recipe = bti(4, times=(100, 3000), duration=5, before=[SWEEP, rtn]) | {"notes": "=1+1"}
    return labrtn.run(recipe, folder / "run", sim=True, analyze=False).path


def copy_of_run(folder):
    return shutil.copytree(_original(), folder / "run")


def lines(run, name):
    """Return a set's result lines in the order written, repeats included."""
    return ResultReader(run, name).refresh()


def keys(run, name):
    return [key_of(line) for line in lines(run, name)]


def drain_current(vg, shift=0.0):
    """Return the current of a smooth transistor whose gm is 20 uS well above threshold."""
    return 20e-6 * 0.04 * np.logaddexp(0, (vg - VTH - shift) / 0.04)


def rtn_shift(seed=0, samples=3000):
    times = DT * np.arange(samples)
    trap = (STEP, TAU_CAPTURE, TAU_EMISSION)
    return times, labrtn.simulate_trace(times, [trap], noise=5e-4, seed=seed).values


def recovery_shift(emissions=((0.1, 5e-3), (0.4, 9e-3)), seed=0):
    times = DT * np.arange(1, 801)
    return times, labrtn.simulate_trace(times, emissions=emissions, noise=3e-4, seed=seed).values


def save(path, heading, *columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(
        path, np.column_stack(np.broadcast_arrays(*columns)), "%.17g", ",", header=heading, comments=""
    )
    return path


def rtn_file(path, seed=0, sign=1, samples=3000):
    times, shift = rtn_shift(seed, samples)
    return save(path, "Time (ms),Id (nA)", times * 1e3, sign * drain_current(VG, shift) * 1e9)


def recovery_file(path, **options):
    times, shift = recovery_shift(**options)
    return save(path, "Time (s),Id (A)", times, drain_current(VG, shift))


def idvg_file(path, scale=1.0, sign=1):
    return save(path, "Vg (V),Id (A)", sign * GATES, sign * scale * drain_current(GATES))
