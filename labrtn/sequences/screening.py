"""Spot measurements that come before any stress: is this the same die, and does each device work?"""

import math

import numpy as np

from labrtn.clock import sleep
from labrtn.drivers.bench import Bench
from labrtn.drivers.chipfile import POLARITY, Device
from labrtn.drivers.counter import counter_bits
from labrtn.errors import BenchError, InputError
from labrtn.sequences.plan import WITNESSES, Plan
from labrtn.sequences.recipe import Recording
from labrtn.sequences.recorder import Recorder

_OPEN_BELOW = 1e-9  # amperes at the probe bias
_GATE_SHORT_ABOVE = 1e-5
_SAME_DIE_ABOVE = 0.7  # correlation. Sixteen devices of another die reach it once in 800 times.
_FEWEST_WITNESSES = 8


def check_die(recorder: Recorder, plan: Plan) -> None:
    """Time-zero variability is a die's fingerprint. Take it at the first start; compare it at later ones."""
    bench, known = recorder.bench, recorder.history.witnesses
    witnesses = [plan.bench.chip.devices[number] for number in known] or _witnesses(plan)
    readings = _frequencies(bench, witnesses) if plan.bench.chip.rings else _currents(bench, witnesses)
    working = {
        device.number: value for device, value in zip(witnesses, readings, strict=True) if value > _OPEN_BELOW
    }
    if len(working) <= len(witnesses) / 2:
        raise BenchError(
            f"only {len(working)} of {len(witnesses)} devices work; check that a chip is in the socket, "
            "and the bench file and the chip description against the wiring"
        )
    if not known:
        recorder.note("witnesses", readings=working)
    elif len(working) >= _FEWEST_WITNESSES:
        match = np.corrcoef(np.log([(known[number], value) for number, value in working.items()]).T)[0, 1]
        if not match > _SAME_DIE_ABOVE:
            raise InputError(
                f"this is not the die that the run began on: {len(working)} devices agree with their first "
                f"readings to a correlation of only {match:.2f}. Put {plan.bench.chip_id} back"
            )


def _currents(bench: Bench, devices: list[Device]) -> list[float]:
    _force_probe(bench, devices[0])
    currents = [abs(_spots(bench, device)[0]) for device in devices]
    bench.analyzer.force({"measure_gate": 0, "measure_drain": 0})
    return currents


def _frequencies(bench: Bench, devices: list[Device]) -> list[float]:
    """In counts, with a gate that is short enough for any counter."""
    rings = bench.rings
    gate = min(
        1e-3, math.floor(1e6 * 2 ** (counter_bits(rings) - 1) * rings.divider / rings.highest_frequency) / 1e6
    )
    return [float(bench.count(device.number, gate, 10)[1].sum()) for device in devices]


def screen(recorder: Recorder, devices: list[Device], bias: Recording) -> dict[int, float]:
    """Each working device's current. The others are retired: a short would drag down the stress of all."""
    bench, currents = recorder.bench, {}
    bench.analyzer.force({"measure_gate": bias.vg, "measure_drain": bias.vd})
    for device in devices:
        current, shorted = _spots(bench, device)
        conducts = abs(current) > _OPEN_BELOW
        if not conducts and not shorted:  # it may only be far below its threshold
            _force_probe(bench, device)
            conducts = abs(_spots(bench, device)[0]) > _OPEN_BELOW
            bench.analyzer.force({"measure_gate": bias.vg, "measure_drain": bias.vd})
        if shorted or not conducts:
            recorder.retire(device.number, "shorted" if shorted else "open")
        else:
            currents[device.number] = current
    return currents


def _witnesses(plan: Plan) -> list[Device]:
    """Like devices of the smallest size, which vary most. Those outside the recipe will not have aged."""
    used = set(plan.devices)
    ranked = sorted(plan.bench.chip.devices.values(), key=lambda d: (d.width * d.length, d in used, d.type))
    return [d for d in ranked if (d.type, d.geometry) == (ranked[0].type, ranked[0].geometry)][:WITNESSES]


def _force_probe(bench: Bench, device: Device) -> None:
    if probe := bench.settings.chip.probe:
        sign = POLARITY[device.type]
        bench.analyzer.force({"measure_gate": sign * probe.vg, "measure_drain": sign * probe.vd})


def _spots(bench: Bench, device: Device) -> tuple[float, bool]:
    """The drain current, and whether the device is shorted."""
    sleep(bench.clock, 0)
    bench.chip.switch(device.number, "measure")
    (drain, drain_status), (gate, gate_status) = (
        bench.analyzer.spot("measure_drain"),
        bench.analyzer.spot("measure_gate"),
    )
    bench.chip.switch(device.number, "standby")
    return drain, "C" in (drain_status, gate_status) or abs(gate) > _GATE_SHORT_ABOVE
