"""One source and measure unit (SMU) of the B1500A model: its output, its limits and its converter.

A current range is given by its FLEX code, and is 10^(code - 20) A. A negative code is a fixed range, and a
positive one is the lowest range that automatic ranging may use.
"""

import math
from dataclasses import dataclass

import numpy as np

from labrtn.core.arrays import Floats
from labrtn.sim.instruments.flex_output import NORMAL, Letters
from labrtn.sim.instruments.flex_syntax import VOLTAGE_RANGES
from labrtn.sim.instruments.model import RefusedError
from labrtn.sim.physics.devices import Source, VirtualDevices

ENABLED = Source(0.0, 100e-6)

_INTERLOCK_ABOVE = 42.0
_MAX_CURRENT = 0.1
_STEPS = (20_000, 1_000_000)  # in a range: the high-speed ADC and the source; the high-resolution ADC
_NOISE = 2e-5  # of the range, when integrating for 1 ms
_NOISE_FLOOR = 2e-14
_AUTO_RANGE_UP = 1.15


@dataclass(frozen=True)
class Measured:
    """Readings in amperes, each with its status letter and its range in amperes."""

    current: Floats
    status: Letters
    full_scale: Floats


def voltage_range(volts: float, code: float = 0) -> float:
    """Return the lowest range that holds this voltage and is no lower than the range with this code."""
    needed = max(abs(volts), VOLTAGE_RANGES[abs(int(code))])
    return min(size for size in VOLTAGE_RANGES.values() if size and size >= needed)


class Smu:
    """The SMU in one slot. It is wired to `role`, or to nothing if that is None."""

    def __init__(self, slot: int, role: str | None, chip: VirtualDevices) -> None:
        self.slot, self._role, self._chip = slot, role, chip
        self.source: Source | None = None  # None while the output switch is open
        self.saved: Source | None = None  # by DZ
        self.forced_current: tuple[float, float] | None = None  # by DI, with its voltage compliance
        self.range_code = self.adc = self.measured_side = 0
        self.filtered = False
        self._output_range = 0.0

    @property
    def compliance_range(self) -> int:
        """The code of the current range that holds the compliance."""
        return min(max(20 + math.ceil(round(math.log10(self.require_on().compliance), 9)), 9), 19)

    def set_output_range(self, t: float, volts: float) -> None:
        """Change the voltage range. With the filter off, this sends a spike to the devices."""
        if self._role and self._output_range != volts and not self.filtered:
            self._chip.spike(t, self._role)
        self._output_range = volts

    def force_current(self, t: float, amperes: float, limit: float | None) -> None:
        """Force the voltage at which the load draws this current now. It does not follow later changes."""
        self.require_on()
        if limit is None and self.forced_current is None:
            raise RefusedError(201)
        limit = abs(self.forced_current[1] if limit is None and self.forced_current else limit or 0)
        self.checked(limit, max(abs(amperes), 1e-12), 212)
        volts = self._chip.volts_for(t, self._role, amperes, limit) if self._role else limit
        self.output(t, Source(round(volts, 9), _MAX_CURRENT))
        self.forced_current = amperes, limit

    @property
    def at_voltage_compliance(self) -> bool:
        return self.forced_current is not None and abs(self.require_on().volts) >= self.forced_current[1]

    def output(self, t: float, source: Source | None, *, recorded: bool = True) -> None:
        if self._role and (source or self.source):
            self._chip.set_source(t, self._role, source, recorded=recorded)
        self.source, self.forced_current = source, None

    def switch_off(self, t: float) -> None:
        self.output(t, None)
        self.saved, self.range_code, self._output_range = None, 0, 20.0

    def require_on(self) -> Source:
        """Return the output's setting, or refuse with error 200 if the output is off."""
        if self.source is None:
            raise RefusedError(200)
        return self.source

    def checked(self, volts: float, compliance: float | None, error: int, range_code: float = 0) -> Source:
        """Return a setting rounded to the source's step.

        Refuse with `error` if its compliance is too high.
        """
        limit = self.require_on().compliance if compliance is None else abs(compliance)
        if abs(volts) > _INTERLOCK_ABOVE:
            raise RefusedError(202)
        if not 0 < limit <= (0.1 if abs(volts) <= 20 else 0.05 if abs(volts) <= 40 else 0.02):
            raise RefusedError(error)
        step = voltage_range(volts, range_code) / _STEPS[0]
        return Source(round(round(volts / step) * step, 9), limit)

    def state(self, t: float) -> int:
        """Return the code that LOP? gives: 0 off, 1 voltage, 2 or 3 current, 11 to 13 in compliance."""
        if self.source is None:
            return 0
        if self.forced_current:
            return 11 if self.at_voltage_compliance else 2 if self.forced_current[0] >= 0 else 3
        current = self._chip.steady_current(t, self._role) if self._role else 0.0
        return 1 if abs(current) < self.source.compliance else 12 if current > 0 else 13

    def draw(self, times: Floats, aperture: float, flicker: Floats) -> Floats:
        """Return the true current of each sample, in amperes."""
        return self._chip.sample(self._role, times, aperture, flicker) if self._role else np.zeros(len(times))

    def digitize(
        self, rng: np.random.Generator, drawn: Floats, range_code: int, aperture: float, overflow_at: float
    ) -> Measured:
        """Turn true currents into readings, with compliance, ranging, noise, rounding and overflow."""
        compliance = self.require_on().compliance
        current = np.clip(drawn, -compliance, compliance)
        highest = self.compliance_range
        code = np.full(len(drawn), min(abs(range_code) or 9, highest))
        if range_code >= 0:
            needed = np.ceil(np.log10(np.maximum(np.abs(current), 1e-15) / _AUTO_RANGE_UP)) + 20
            code = np.clip(needed.astype(np.int64), code, highest)
        full_scale = 10.0 ** (code - 20)
        noise = np.hypot(_NOISE * full_scale * np.sqrt(1e-3 / aperture), _NOISE_FLOOR)
        step = full_scale / _STEPS[self.adc == 1]
        reading = np.round((current + noise * rng.normal(size=len(drawn))) / step) * step
        status = np.where(np.abs(drawn) >= compliance, ord("C"), NORMAL).astype(np.uint8)
        if range_code < 0:
            over = np.abs(current) > overflow_at * full_scale
            reading[over], status[over] = np.nan, ord("V")
        return Measured(reading, status, full_scale)
