"""Spot measurements that come before any stress: is this the same die, and does each device work?"""

import math
from collections.abc import Collection
from typing import cast

import numpy as np

from labrtn.clock import sleep
from labrtn.config.array import counter_bits
from labrtn.config.bench import BenchFile
from labrtn.config.chip import Rings
from labrtn.core.device import POLARITY, Device
from labrtn.core.readings import Readings
from labrtn.drivers.bench import Bench
from labrtn.drivers.protocols import RingFixture
from labrtn.engine.execution.recorder import Recorder
from labrtn.errors import BenchError, InputError

WITNESSES = 16  # devices whose currents or frequencies tell one die from another

_DEAD_BELOW = 1e-3  # of the current seen in screening
_OPEN_BELOW = 1e-9  # amperes at the probe bias
_GATE_SHORT_ABOVE = 1e-5
_SAME_DIE_ABOVE = 0.7  # correlation. Sixteen devices of another die reach it once in 800 times.
_FEWEST_WITNESSES = 8


def screening_time(bench: BenchFile) -> float:
    """Return the seconds for one device: two switches and two spot measurements."""
    aperture = max((meter.spot_aperture for meter in bench.meters.values()), default=2e-3)
    return 2 * (bench.switch_time + 2 * bench.timing.command + aperture)


def check_die(recorder: Recorder, used: Collection[Device]) -> None:
    """Take an array's fingerprint, its time-zero variability, at the first start, and compare it later."""
    bench, known, settings = recorder.bench, recorder.history.witnesses, recorder.bench.settings
    if settings.chip is None:  # on a probe station it would take sixteen moves
        return
    witnesses = [settings.devices[number] for number in known] or _witnesses(settings, set(used))
    readings = (
        _frequencies(bench, settings.rings, witnesses) if settings.rings else _currents(bench, witnesses)
    )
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
                f"readings to a correlation of only {match:.2f}. Put {settings.chip_id} back"
            )


def _currents(bench: Bench, devices: list[Device]) -> list[float]:
    _force_probe(bench, devices[0])
    currents = [abs(_spots(bench, device)[0]) for device in devices]
    bench.fixture.set_bias("measure", 0, 0)
    return currents


def _frequencies(bench: Bench, rings: Rings, devices: list[Device]) -> list[float]:
    """In counts, with a gate that is short enough for any counter."""
    gate = min(
        1e-3, math.floor(1e6 * 2 ** (counter_bits(rings) - 1) * rings.divider / rings.highest_frequency) / 1e6
    )
    return [
        float(cast(RingFixture, bench.fixture).count(device.number, gate, 10)[1].sum()) for device in devices
    ]


def screen(recorder: Recorder, devices: list[Device], vg: float, vd: float) -> dict[int, float]:
    """Return each working device's current, and retire the others: a short would spoil the stress of all.

    A probe may only have missed its pad, so a device that is open gets its contact made once more.
    """
    bench, currents = recorder.bench, {}
    bench.fixture.set_bias("measure", vg, vd)
    for device in devices:
        current, fault = _examine(bench, device, vg, vd)
        if fault == "open" and bench.fixture.reseat(device.number):
            current, fault = _examine(bench, device, vg, vd)
        if fault:
            recorder.retire(device.number, fault)
        else:
            currents[device.number] = current
    return currents


def check_contact(recorder: Recorder, device: Device) -> bool:
    """On a probe station, screen a device at the harmless bias, and return whether it works."""
    if (direct := recorder.bench.settings.fixture) is None:
        return True
    sign = POLARITY[device.type]
    return bool(screen(recorder, [device], sign * direct.probe.vg, sign * direct.probe.vd))


def has_vanished(readings: Readings, screened: float) -> bool:
    """Return whether a trace shows next to none of the current that its device had in screening."""
    seen = readings.current[np.isfinite(readings.current)]
    conducted = abs(screened) > _OPEN_BELOW  # or else both are only noise
    return conducted and len(seen) > 0 and abs(float(np.median(seen))) < _DEAD_BELOW * abs(screened)


def _examine(bench: Bench, device: Device, vg: float, vd: float) -> tuple[float, str | None]:
    current, shorted = _spots(bench, device)
    conducts = abs(current) > _OPEN_BELOW
    if not conducts and not shorted:  # it may only be far below its threshold
        _force_probe(bench, device)
        conducts = abs(_spots(bench, device)[0]) > _OPEN_BELOW
        bench.fixture.set_bias("measure", vg, vd)
    return current, "shorted" if shorted else None if conducts else "open"


def _witnesses(bench: BenchFile, used: set[Device]) -> list[Device]:
    """Like devices of the smallest size, which vary most. Those outside the recipe will not have aged."""
    ranked = sorted(bench.devices.values(), key=lambda d: (d.width * d.length, d in used, d.type))
    return [d for d in ranked if (d.type, d.geometry) == (ranked[0].type, ranked[0].geometry)][:WITNESSES]


def _force_probe(bench: Bench, device: Device) -> None:
    if probe := bench.settings.probe:
        sign = POLARITY[device.type]
        bench.fixture.set_bias("measure", sign * probe.vg, sign * probe.vd)


def _spots(bench: Bench, device: Device) -> tuple[float, bool]:
    """The drain current, and whether the device is shorted."""
    sleep(bench.clock, 0)
    bench.switch(device.number, "measure")
    if bench.settings.fixture:
        sleep(bench.clock, max(meter.settling for meter in bench.settings.meters.values()))
    (drain, drain_status), (gate, gate_status) = (
        bench.meters.spot(bench.settings.role(device.number, "measure", "drain")),
        bench.meters.spot(bench.settings.role(device.number, "measure", "gate")),
    )
    bench.switch(device.number, "standby")
    return drain, "C" in (drain_status, gate_status) or abs(gate) > _GATE_SHORT_ABOVE
