"""One source and measure unit of the B1500A model."""

from dataclasses import dataclass

import numpy as np

from labrtn.drivers.benchfile import Role
from labrtn.drivers.flex import NORMAL, Floats, Letters, current_range
from labrtn.sim.chip import Source, VirtualChip
from labrtn.sim.flex_syntax import VOLTAGE_RANGES
from labrtn.sim.instrument import RefusedError

ENABLED = Source(0.0, 100e-6)

_INTERLOCK_ABOVE = 42.0
_STEPS = (20_000, 1_000_000)  # in a range: the high-speed ADC and the source; the high-resolution ADC
_NOISE = 2e-5  # of the range, when integrating for 1 ms
_NOISE_FLOOR = 2e-14
_AUTO_RANGE_UP = 1.15


@dataclass(frozen=True)
class Measured:
    current: Floats
    status: Letters
    full_scale: Floats


def voltage_range(volts: float) -> float:
    return min(size for size in VOLTAGE_RANGES.values() if size and size >= abs(volts))


class Smu:
    def __init__(self, slot: int, role: Role | None, chip: VirtualChip) -> None:
        self.slot, self._role, self._chip = slot, role, chip
        self.source: Source | None = None  # None while the output switch is open
        self.saved: Source | None = None  # by DZ
        self.range_code = self.adc = 0

    def output(self, t: float, source: Source | None, *, recorded: bool = True) -> None:
        if self._role and (source or self.source):
            self._chip.set_source(t, self._role, source, recorded=recorded)
        self.source = source

    def switch_off(self, t: float) -> None:
        self.output(t, None)
        self.saved, self.range_code = None, 0

    def require_on(self) -> Source:
        if self.source is None:
            raise RefusedError(200)
        return self.source

    def checked(self, volts: float, compliance: float | None, error: int) -> Source:
        """A setting within the module's envelope, rounded to the source's step."""
        limit = self.require_on().compliance if compliance is None else abs(compliance)
        if abs(volts) > _INTERLOCK_ABOVE:
            raise RefusedError(202)
        if not 0 < limit <= (0.1 if abs(volts) <= 20 else 0.05 if abs(volts) <= 40 else 0.02):
            raise RefusedError(error)
        step = voltage_range(volts) / _STEPS[0]
        return Source(round(round(volts / step) * step, 9), limit)

    def state(self, t: float) -> int:
        """As LOP? gives it."""
        if self.source is None:
            return 0
        current = self._chip.steady_current(t, self._role) if self._role else 0.0
        return 1 if abs(current) < self.source.compliance else 12 if current > 0 else 13

    def draw(self, times: Floats, aperture: float, flicker: Floats) -> Floats:
        return self._chip.sample(self._role, times, aperture, flicker) if self._role else np.zeros(len(times))

    def digitise(
        self, rng: np.random.Generator, drawn: Floats, range_code: int, aperture: float, overflow_at: float
    ) -> Measured:
        compliance = self.require_on().compliance
        current = np.clip(drawn, -compliance, compliance)
        highest = current_range(compliance)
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
