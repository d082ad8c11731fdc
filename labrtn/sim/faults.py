"""Faults that the simulator injects, such as a lost reply or a shorted device.

The simulator file lists them under `faults`. Each happens once, at a given time plus an optional random
delay. The instrument models and the `World` ask `Faults.take` whether one is due.
"""

from collections.abc import Iterable
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from labrtn.config.models import ConfigError, ConfigSection
from labrtn.core.units import Celsius, Duration, Seconds

Kind = Literal[
    "timeout",  # the next reply is lost
    "late_reply",  # the next reply comes after `duration`
    "truncated_reply",  # the next reply loses its second half
    "instrument_error",  # an error appears in the queue
    "compliance",  # part of the next measurement is in compliance
    "overflow",  # part of the next measurement overflows
    "skipped_samples",  # the next sampling run skips some
    "power_cycle",
    "unreachable",  # the instrument's cable is out for `duration`
    "current_limit",  # the supply's rails sag for `duration`
    "temperature",  # the chip is `offset_c` from the set point for `duration`
    "daq_unplugged",  # for `duration`
    "short",  # the gate of `device`, for good
    "open",  # the drain of `device`, for good
    "stall",  # the host freezes for `duration`
]
_INSTRUMENT_FAULTS = (
    "timeout",
    "late_reply",
    "truncated_reply",
    "instrument_error",
    "power_cycle",
    "unreachable",
)
_PERMANENT = ("short", "open")


class Fault(ConfigSection):
    """One fault to inject."""

    kind: Kind
    at: Seconds = 0.0
    """When it happens, counted from the start of the run."""
    within: Seconds = 0.0
    """A seeded random delay of up to this is added."""
    instrument: str = "analyzer"
    """The name of the affected instrument in the bench file."""
    device: int | None = None
    duration: Duration = 5.0
    offset_c: Celsius = 5.0

    @model_validator(mode="after")
    def _names_its_device(self) -> Self:
        if self.kind in _PERMANENT and self.device is None:
            raise ConfigError(("device",), f"a fault of kind '{self.kind}' needs a device")
        return self


class Faults:
    """The faults that have not happened yet.

    Their times count from `origin`. In a resumed run, those before `already_past` are dropped, unless they
    are permanent damage to a device.
    """

    def __init__(self, faults: Iterable[Fault], seed: int, origin: float, already_past: float) -> None:
        rng = np.random.default_rng([seed, *b"faults"])
        timed = [(origin + fault.at + fault.within * rng.random(), fault) for fault in faults]
        self._waiting = [(at, fault) for at, fault in timed if at >= already_past or fault.kind in _PERMANENT]

    def take(self, now: float, kind: Kind, instrument: str | None = None) -> Fault | None:
        """Remove and return a fault of this kind that is due, or return None."""
        for entry in self._waiting:
            at, fault = entry
            if (
                fault.kind == kind
                and at <= now
                and (kind not in _INSTRUMENT_FAULTS or fault.instrument == instrument)
            ):
                self._waiting.remove(entry)
                return fault
        return None

    def any_due(self, now: float) -> bool:
        return bool(self._waiting) and any(at <= now for at, _ in self._waiting)
