"""Tests whether a device works, by single readings of its drain and gate currents.

The stages screen their devices before they stress or measure them. A device that is open or shorted is
retired, which means that the run leaves it out from then on. The probe bias is a harmless bias from the bench
file, at which every working device conducts.
"""

from typing import NamedTuple

import numpy as np

from labrtn.clock import sleep
from labrtn.config.bench import BenchFile
from labrtn.core.device import POLARITY, Device
from labrtn.core.readings import Readings
from labrtn.drivers.bench import Bench
from labrtn.engine.execution.recorder import Recorder

_DEAD_BELOW = 1e-3  # the fraction of its screened current below which a device has failed during a trace
OPEN_BELOW = 1e-9  # amperes of drain current at the probe bias
_GATE_SHORT_ABOVE = 1e-5  # amperes of gate current


class SpotReading(NamedTuple):
    """The result of measuring a device once."""

    current: float  # of the drain, in amperes
    shorted: bool


def screening_time(bench: BenchFile) -> float:
    """Return the seconds that it takes to screen one device: two switches and two readings."""
    aperture = max((meter.spot_aperture for meter in bench.meters.values()), default=2e-3)
    return 2 * (bench.switch_time + 2 * bench.timing.command + aperture)


def screen(recorder: Recorder, devices: list[Device], vg: float, vd: float) -> dict[int, float]:
    """Return the drain current of each working device at this bias, by number, and retire the other devices.

    One shorted device would pull down the stress of all. A probe may only have missed its pad, so the contact
    to an open device is made once more before the device is retired.
    """
    bench, currents = recorder.bench, {}
    bench.fixture.set_bias("measure", vg, vd)
    for device in devices:
        current, fault = _examine(bench, device, vg, vd)
        if fault == "open" and bench.fixture.make_contact(device.number):
            current, fault = _examine(bench, device, vg, vd)
        if fault:
            recorder.retire(device.number, fault)
        else:
            currents[device.number] = current
    return currents


def check_contact(recorder: Recorder, device: Device) -> bool:
    """Return whether a device works at the probe bias. On an array chip, return True without a test."""
    if (direct := recorder.bench.settings.fixture) is None:
        return True
    sign = POLARITY[device.type]
    return bool(screen(recorder, [device], sign * direct.probe.vg, sign * direct.probe.vd))


def current_has_vanished(readings: Readings, screened: float) -> bool:
    """Return whether a trace shows almost none of the current `screened` that its device had before."""
    measured = readings.current[np.isfinite(readings.current)]
    conducted = abs(screened) > OPEN_BELOW  # or else both are only noise
    return conducted and len(measured) > 0 and abs(float(np.median(measured))) < _DEAD_BELOW * abs(screened)


def _examine(bench: Bench, device: Device, vg: float, vd: float) -> tuple[float, str | None]:
    """Return a device's drain current, and its fault: "shorted", "open" or None."""
    current, shorted = spot_check(bench, device)
    if shorted:
        return current, "shorted"
    conducts = abs(current) > OPEN_BELOW
    if not conducts:  # it may only be far below its threshold
        set_probe_bias(bench, device)
        conducts = abs(spot_check(bench, device).current) > OPEN_BELOW
        bench.fixture.set_bias("measure", vg, vd)
    return current, None if conducts else "open"


def set_probe_bias(bench: Bench, device: Device) -> None:
    """Set the measuring SMUs to the probe bias, with the sign for this device's type."""
    if probe := bench.settings.probe:
        sign = POLARITY[device.type]
        bench.fixture.set_bias("measure", sign * probe.vg, sign * probe.vd)


def spot_check(bench: Bench, device: Device) -> SpotReading:
    """Measure a device's drain and gate currents once, at the present bias."""
    sleep(bench.clock, 0)  # lets a stop request act
    bench.switch(device.number, "measure")
    if bench.settings.fixture:
        sleep(bench.clock, max(meter.settling for meter in bench.settings.meters.values()))
    drain, drain_status = bench.meters.spot(bench.settings.role(device.number, "measure", "drain"))
    gate, gate_status = bench.meters.spot(bench.settings.role(device.number, "measure", "gate"))
    bench.switch(device.number, "standby")
    in_compliance = "C" in (drain_status, gate_status)
    return SpotReading(drain, shorted=in_compliance or abs(gate) > _GATE_SHORT_ABOVE)
