"""Simulated benches and small recipes for the tests."""

import copy
import signal
import time
from contextlib import contextmanager
from functools import cache
from types import SimpleNamespace

import numpy as np
import yaml

from labrtn.clock import VirtualClock
from labrtn.config.yamlfile import SourceMap
from labrtn.drivers.bench import Bench
from labrtn.engine.connection.operator import SimulatedOperator
from labrtn.engine.connection.setup import load_simulator
from labrtn.sim.instruments.nidaqmx_seam import simulated_daq
from labrtn.sim.settings import SimulatorFile
from labrtn.sim.truth import read_record
from labrtn.sim.visa import resource_manager
from labrtn.sim.world import World
from labrtn.store.journal import Journal

PMOS, NMOS = 28, 0  # the first device of each type; both are of the smallest size
READ = {"vg": -0.6, "vd": -0.1}
SWEEP = {"idvg": {"stop": -1.2, "points": 31, "vd": -0.1}}
LIMITS = {"max_voltage": 3.3, "max_current": 0.02}


def keithley(number, **roles):
    return LIMITS | {"model": "keithley2600", "address": f"GPIB0::{number}::INSTR", "roles": roles}


TWO_KEITHLEYS = {
    "analyzer": keithley(26, measure_gate="smua", measure_drain="smub"),
    "instruments": {"stress": keithley(27, stress_gate="smua", stress_drain="smub")},
}


def pymeasure_pair(drain, gate):
    def section(model, role):
        address = f"GPIB0::{model % 29}::INSTR"
        return LIMITS | {
            "model": "pymeasure",
            "driver": f"keithley.Keithley{model}",
            "address": address,
            "role": role,
        }

    return {"analyzer": section(drain, "drain"), "instruments": {"gate-smu": section(gate, "gate")}}


@cache
def _shipped():
    return load_simulator().model_dump(mode="json")


def simulator_dict(**changes):
    return changed(_shipped(), **changes)


def changed(data, **changes):
    """A copy, with changes such as bench__forcer__dialect="t2420"."""
    data = copy.deepcopy(data)
    for path, value in changes.items():
        *parents, key = path.split("__")
        section = data
        for parent in parents:
            section = section[parent]
        section[key] = value
    return data


def simulator(**changes):
    return SimulatorFile.parse(simulator_dict(**changes), SourceMap("test"))


def write_yaml(path, data):
    path.write_text(yaml.safe_dump(data, sort_keys=False), "utf-8")
    return path


def simulator_file(folder, **changes):
    return write_yaml(folder / "simulator.yaml", simulator_dict(**changes))


@contextmanager
def rig(folder, seed=0, driven_as=None, settings=None, **changes):
    """The drivers on a simulated bench. `driven_as` gives them another bench file than the truth."""
    settings, clock, traffic = settings or simulator(**changes), VirtualClock(), []
    world = World(settings, seed, clock, folder / "truth")
    manager = resource_manager(world)
    bench = Bench(
        driven_as or settings.bench, manager, clock, SimulatedOperator(world.operate), traffic.append
    )
    try:
        with simulated_daq(world.call_daq):
            yield SimpleNamespace(bench=bench, world=world, clock=clock, manager=manager, traffic=traffic)
    finally:
        bench.close()
        world.close()


@contextmanager
def powered(folder, **changes):
    with rig(folder, **changes) as parts:
        parts.bench.identify()
        parts.bench.power_up()
        yield parts


def bti(devices=4, times=(3, 20), duration=2.0, interval=0.01, before=(), **stress):
    recovery = READ | {"duration": duration, "interval": interval}
    return {
        "name": "test",
        "devices": {"type": "pmos", "geometry": "80x60", "first": devices},
        "steps": [*before, {"stress": {"vg": -2.5, "times": list(times), "recovery": recovery, **stress}}],
    }


def stored(run, kind="recovery"):
    return [entry for entry in Journal(run).traces if entry["kind"] == kind]


def violations(folder):
    return [entry["what"] for entry in read_record(folder / "truth", "violation")]


def spells(folder):
    """By device, from the chip's own record: (mode, vg, from, to) for each spell with a gate bias."""
    found, last = {}, {}
    for state in read_record(folder / "truth", "state"):
        before = last.get(state["device"])
        if before and (before["mode"], before["vg"]) == (state["mode"], state["vg"]):
            continue
        if before and before["vg"]:
            found.setdefault(state["device"], []).append(
                (before["mode"], before["vg"], before["t"], state["t"])
            )
        last[state["device"]] = state
    return found


def stress_seen(folder, device):
    return np.array(
        [end - start for mode, _, start, end in spells(folder).get(device, []) if mode == "stress"]
    )


def sources_left_on(folder):
    last = {entry["role"]: entry["volts"] for entry in read_record(folder / "truth", "source")}
    return {role: volts for role, volts in last.items() if volts is not None}


def wait_for(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.1)


def interrupt_at(monkeypatch, moment, number=signal.SIGINT):
    """Send the signal at every wait from this moment on, as an impatient user would."""
    wait = VirtualClock.wait

    def wait_and_signal(clock, until):
        wait(clock, until if clock.now() >= moment else min(until, moment))
        if clock.now() >= moment:
            signal.raise_signal(number)

    monkeypatch.setattr(VirtualClock, "wait", wait_and_signal)
