"""One source and measure unit (SMU) of the B1500A model: its output, its limits and its converter.

A current range is given by its FLEX code, and is 10^(code - 20) A. A negative code is a fixed range, and a
positive one is the lowest range that automatic ranging may use.
"""

import math
from dataclasses import dataclass

import numpy as np

from labrtn.core.arrays import Floats
from labrtn.sim.instruments.flex_output import NORMAL, Letters
from labrtn.sim.instruments.flex_syntax import VOLTAGE_RANGES, FlexError
from labrtn.sim.instruments.model import RefusedError
from labrtn.sim.physics.devices import Source, VirtualDevices

ENABLED = Source(0.0, 100e-6)  # the output that CN turns on
HIGH_SPEED_ADC, HIGH_RESOLUTION_ADC = 0, 1  # FLEX's numbers for the two converters
FIXED_100_MA = -19  # the code of the highest range, as a fixed one

_LOWEST_RANGE, _HIGHEST_RANGE = 9, 19  # the codes of 10 pA and 100 mA
_INTERLOCK_ABOVE = 42.0  # volts. The model's interlock is always open.
_MAX_CURRENT = 0.1  # amperes
_SOURCE_STEPS = 20_000  # in a voltage range
_ADC_STEPS = {HIGH_SPEED_ADC: 20_000, HIGH_RESOLUTION_ADC: 1_000_000}  # in a current range
_NOISE = 2e-5  # of the range, when integrating for 1 ms
_NOISE_FLOOR = 2e-14  # amperes
_AUTO_RANGE_UP = 1.15  # of a range: above this, automatic ranging takes the next one
# The states that LOP? reports.
_OFF, _FORCING_VOLTAGE, _FORCING_POSITIVE_CURRENT, _FORCING_NEGATIVE_CURRENT = 0, 1, 2, 3
_AT_VOLTAGE_LIMIT, _AT_POSITIVE_CURRENT_LIMIT, _AT_NEGATIVE_CURRENT_LIMIT = 11, 12, 13


@dataclass(frozen=True)
class Measured:
    """Readings in amperes, each with its status letter and its range in amperes."""

    current: Floats
    status: Letters
    full_scale: Floats


def voltage_range(volts: float, code: float = 0) -> float:
    """Return the lowest range that holds this voltage and is no lower than the range with this code."""
    needed = max(abs(volts), VOLTAGE_RANGES[abs(int(code))])
    return min(full_scale for full_scale in VOLTAGE_RANGES.values() if full_scale and full_scale >= needed)


def _max_compliance(volts: float) -> float:
    """Return the most amperes that the SMU can give at this voltage. Its power is limited to 2 W."""
    if abs(volts) <= 20:
        return _MAX_CURRENT
    return 0.05 if abs(volts) <= 40 else 0.02


class Smu:
    """The SMU in one slot. It is wired to `role`, or to nothing if that is None."""

    def __init__(self, slot: int, role: str | None, chip: VirtualDevices) -> None:
        self.slot, self._role, self._chip = slot, role, chip
        self.source: Source | None = None  # None while the output switch is open
        self.saved: Source | None = None  # by DZ
        self.forced_current: tuple[float, float] | None = None  # by DI, with its voltage compliance
        self.range_code = 0  # by RI; 0 is automatic
        self.adc = HIGH_SPEED_ADC
        self.measured_side = 0  # by CMM; only stored, for *LRN?
        self.filtered = False
        self._output_range = 0.0

    @property
    def compliance_range(self) -> int:
        """The code of the current range that holds the compliance."""
        decade = math.ceil(round(math.log10(self.require_on().compliance), 9))
        return min(max(20 + decade, _LOWEST_RANGE), _HIGHEST_RANGE)

    def set_output_range(self, t: float, volts: float) -> None:
        """Change the voltage range. With the filter off, this sends a spike to the devices."""
        if self._role and self._output_range != volts and not self.filtered:
            self._chip.spike(t, self._role)
        self._output_range = volts

    def force_current(self, t: float, amperes: float, limit: float | None) -> None:
        """Force the voltage at which the load draws this current now. It does not follow later changes."""
        self.require_on()
        if limit is None:
            if self.forced_current is None:
                raise RefusedError(FlexError.NO_COMPLIANCE)
            _, limit = self.forced_current
        limit = abs(limit)
        self.checked(limit, max(abs(amperes), 1e-12), FlexError.BAD_COMPLIANCE)
        volts = self._chip.volts_for(t, self._role, amperes, limit) if self._role else limit
        self.output(t, Source(round(volts, 9), _MAX_CURRENT))
        self.forced_current = amperes, limit

    @property
    def at_voltage_compliance(self) -> bool:
        if self.forced_current is None:
            return False
        _, limit = self.forced_current
        return abs(self.require_on().volts) >= limit

    def output(self, t: float, source: Source | None, *, recorded: bool = True) -> None:
        if self._role and (source or self.source):
            self._chip.set_source(t, self._role, source, recorded=recorded)
        self.source, self.forced_current = source, None

    def switch_off(self, t: float) -> None:
        self.output(t, None)
        self.saved = None
        self.range_code = 0
        self._output_range = 20.0  # volts: the range on which CN turns the output on

    def require_on(self) -> Source:
        """Return the output's setting, or refuse the command if the output is off."""
        if self.source is None:
            raise RefusedError(FlexError.OUTPUT_OFF)
        return self.source

    def checked(self, volts: float, compliance: float | None, error: int, range_code: float = 0) -> Source:
        """Return a setting rounded to the source's step.

        Refuse with `error` if its compliance is too high.
        """
        limit = self.require_on().compliance if compliance is None else abs(compliance)
        if abs(volts) > _INTERLOCK_ABOVE:
            raise RefusedError(FlexError.INTERLOCK_OPEN)
        if not 0 < limit <= _max_compliance(volts):
            raise RefusedError(error)
        step = voltage_range(volts, range_code) / _SOURCE_STEPS
        return Source(round(round(volts / step) * step, 9), limit)

    def state(self, t: float) -> int:
        """Return the code that LOP? gives for this channel."""
        if self.source is None:
            return _OFF
        if self.forced_current:
            if self.at_voltage_compliance:
                return _AT_VOLTAGE_LIMIT
            amperes, _ = self.forced_current
            return _FORCING_POSITIVE_CURRENT if amperes >= 0 else _FORCING_NEGATIVE_CURRENT
        current = self._chip.steady_current(t, self._role) if self._role else 0.0
        if abs(current) < self.source.compliance:
            return _FORCING_VOLTAGE
        return _AT_POSITIVE_CURRENT_LIMIT if current > 0 else _AT_NEGATIVE_CURRENT_LIMIT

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
        code = np.full(len(drawn), min(abs(range_code) or _LOWEST_RANGE, highest))
        if range_code >= 0:
            needed = np.ceil(np.log10(np.maximum(np.abs(current), 1e-15) / _AUTO_RANGE_UP)) + 20
            code = np.clip(needed.astype(np.int64), code, highest)
        full_scale = 10.0 ** (code - 20)
        noise = np.hypot(_NOISE * full_scale * np.sqrt(1e-3 / aperture), _NOISE_FLOOR)
        step = full_scale / _ADC_STEPS[self.adc]
        reading = np.round((current + noise * rng.normal(size=len(drawn))) / step) * step
        status = np.where(np.abs(drawn) >= compliance, ord("C"), NORMAL).astype(np.uint8)
        if range_code < 0:
            over = np.abs(current) > overflow_at * full_scale
            reading[over], status[over] = np.nan, ord("V")
        return Measured(reading, status, full_scale)
