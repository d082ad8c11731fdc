"""Spot measurements that come before any stress: is this the same die, and does each device work?"""

import numpy as np

from labrtn.clock import sleep
from labrtn.drivers.bench import Bench
from labrtn.drivers.chipfile import POLARITY, Device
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
    _force_probe(bench, witnesses[0])
    currents = {device.number: abs(_spots(bench, device)[0]) for device in witnesses}
    bench.analyzer.force({"measure_gate": 0, "measure_drain": 0})
    working = {number: current for number, current in currents.items() if current > _OPEN_BELOW}
    if len(working) <= len(currents) / 2:
        raise BenchError(
            f"only {len(working)} of {len(currents)} devices conduct; check that a chip is in the socket, "
            "and the analyser's roles and the chip description against the wiring"
        )
    if not known:
        recorder.note("witnesses", currents=working)
    elif len(working) >= _FEWEST_WITNESSES:
        match = np.corrcoef(np.log([(known[number], current) for number, current in working.items()]).T)[0, 1]
        if not match > _SAME_DIE_ABOVE:
            raise InputError(
                f"this is not the die that the run began on: the currents of {len(working)} devices agree "
                f"with their first readings to a correlation of only {match:.2f}. Put {plan.bench.chip_id} back"
            )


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
    probe, sign = bench.settings.chip.probe, POLARITY[device.type]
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
