"""TODO"""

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

REFERENCE_DEVICES = 16  # devices whose currents or frequencies tell one die from another

_SAME_DIE_ABOVE = 0.7  # correlation. Sixteen devices of another die reach it once in 800 times.

_MIN_REFERENCES = 8


def check_fingerprint(recorder: Recorder, used: Collection[Device]) -> None:
    """Take an array's fingerprint, its time-zero variability, at the first start, and compare it later."""
    bench, known, settings = recorder.bench, recorder.history.reference_readings, recorder.bench.settings
    if settings.chip is None:  # on a probe station it would take sixteen moves
        return
    references = [settings.devices[number] for number in known] or _reference_devices(settings, set(used))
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
    if not known:
        recorder.log_event("witnesses", readings=working)
    elif len(working) >= _MIN_REFERENCES:
        match = np.corrcoef(np.log([(known[number], value) for number, value in working.items()]).T)[0, 1]
        if not match > _SAME_DIE_ABOVE:
            raise InputError(
                f"this is not the die that the run began on: {len(working)} devices agree with their first "
                f"readings to a correlation of only {match:.2f}. Put {settings.chip_id} back"
            )


def _reference_devices(bench: BenchFile, used: set[Device]) -> list[Device]:
    """Like devices of the smallest size, which vary most. Those outside the recipe will not have aged."""
    ranked = sorted(bench.devices.values(), key=lambda d: (d.width * d.length, d in used, d.type))
    return [d for d in ranked if (d.type, d.geometry) == (ranked[0].type, ranked[0].geometry)][
        :REFERENCE_DEVICES
    ]


def _currents(bench: Bench, devices: list[Device]) -> list[float]:
    set_probe_bias(bench, devices[0])
    currents = [abs(spot_check(bench, device)[0]) for device in devices]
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
