"""Checks that a resumed run is on the same die as before, by comparing a fingerprint of the die.

Small transistors vary at random. The currents of a few reference devices (or the frequencies of a few rings)
therefore identify a die. The runner calls `check_fingerprint` at the start of every session, before any
stress. The first readings are stored in the journal's event `witnesses`.
"""

import math
from collections.abc import Collection
from typing import cast

import numpy as np

from labrtn.config.array import counter_bits
from labrtn.config.bench import BenchFile
from labrtn.config.chip import Rings
from labrtn.core.device import Device
from labrtn.drivers.bench import Bench
from labrtn.drivers.protocols import RingFixture
from labrtn.engine.execution.recorder import Recorder
from labrtn.engine.execution.screening import OPEN_BELOW, set_probe_bias, spot_check
from labrtn.errors import BenchError, InputError

REFERENCE_DEVICES = 16  # how many are measured

_SAME_DIE_ABOVE = 0.7  # a correlation; sixteen devices of another die exceed it once in 800 times

_MIN_REFERENCES = 8  # with fewer working devices, no comparison is made
_MAX_GATE = 1e-3  # seconds over which a ring's periods are counted
_GATES = 10  # counts of each ring, which are added up


def check_fingerprint(recorder: Recorder, used: Collection[Device]) -> None:
    """Measure the reference devices. Store the readings in the first session, and compare them in later ones.

    `used` holds the devices that the plan uses.

    Raises:
        BenchError: If at most half of the reference devices work, as with an empty socket.
        InputError: If the readings do not correlate with the stored ones.
    """
    bench, settings = recorder.bench, recorder.bench.settings
    first_readings = recorder.history.reference_readings
    if settings.chip is None:  # on a probe station, the probes would have to move sixteen times
        return
    if first_readings:
        references = [settings.devices[number] for number in first_readings]
    else:
        references = _reference_devices(settings, set(used))
    readings = (
        _frequencies(bench, settings.rings, references) if settings.rings else _currents(bench, references)
    )
    working = {
        device.number: value for device, value in zip(references, readings, strict=True) if value > OPEN_BELOW
    }
    if len(working) <= len(references) / 2:
        raise BenchError(
            f"only {len(working)} of {len(references)} devices work; check that a chip is in the socket, "
            "and the bench file and the chip description against the wiring"
        )
    if not first_readings:
        recorder.log_event("witnesses", readings=working)
    elif len(working) >= _MIN_REFERENCES:
        pairs = [(first_readings[number], value) for number, value in working.items()]
        correlation = np.corrcoef(np.log(pairs).T)[0, 1]
        if not correlation > _SAME_DIE_ABOVE:
            raise InputError(
                f"this is not the die that the run began on: {len(working)} devices agree with their first "
                f"readings to a correlation of only {correlation:.2f}. Put {settings.chip_id} back"
            )


def _reference_devices(bench: BenchFile, used: set[Device]) -> list[Device]:
    """Choose devices of one type and of the smallest size, because these vary most.

    Devices that the plan does not use come first, because they will not age.
    """
    ranked = sorted(bench.devices.values(), key=lambda d: (d.width * d.length, d in used, d.type))
    alike = [d for d in ranked if (d.type, d.geometry) == (ranked[0].type, ranked[0].geometry)]
    return alike[:REFERENCE_DEVICES]


def _currents(bench: Bench, devices: list[Device]) -> list[float]:
    """Return the magnitude of each device's drain current at the probe bias, in amperes."""
    set_probe_bias(bench, devices[0])
    currents = [abs(spot_check(bench, device).current) for device in devices]
    bench.fixture.set_bias("measure", 0, 0)
    return currents


def _frequencies(bench: Bench, rings: Rings, devices: list[Device]) -> list[float]:
    """Return a count for each ring that is proportional to its frequency.

    The counting time (the gate) is so short that the fastest ring fills at most half of the counter.
    """
    half_range = 2 ** (counter_bits(rings) - 1)
    microseconds = math.floor(1e6 * half_range * rings.divider / rings.highest_frequency)
    gate = min(_MAX_GATE, microseconds / 1e6)
    totals = []
    for device in devices:
        _, counts = cast(RingFixture, bench.fixture).count(device.number, gate, _GATES)
        totals.append(float(counts.sum()))
    return totals
