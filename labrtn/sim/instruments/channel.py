"""One SMU channel of the Keithley models: its output, and how it turns a current into a reading.

Both the 2600B model and the 2400 model use it to reach the virtual devices.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from labrtn.core.arrays import Floats
from labrtn.sim.physics.devices import Source, VirtualDevices

_NOISE = 1e-5  # of the range, when integrating for 1 ms
_NOISE_FLOOR = 1e-13  # amperes
_STEPS = 1_000_000  # in a range


class Channel:
    """A channel that is wired to `role`, or to nothing if that is None. `ranges` are in amperes."""

    def __init__(self, role: str | None, chip: VirtualDevices, ranges: Sequence[float]) -> None:
        self._role, self._chip, self._ranges = role, chip, np.array(ranges)
        self.source: Source | None = None  # None while the output is off

    def output(self, t: float, source: Source | None) -> None:
        """Set the output at time `t`, or turn it off with None."""
        if self._role and source != self.source:
            self._chip.set_source(t, self._role, source)
        self.source = source

    def volts_for(self, t: float, amperes: float, limit: float) -> float:
        """Return the voltage at which the load draws this current, up to `limit` volts."""
        return self._chip.volts_for(t, self._role, amperes, limit) if self._role and amperes else 0.0

    def in_compliance(self, t: float) -> bool:
        if not (self._role and self.source):
            return False
        return abs(self._chip.steady_current(t, self._role)) >= self.source.compliance

    def range_for(self, amperes: float) -> float:
        """Return the lowest range that holds this current, or else the highest."""
        holding = (full_scale for full_scale in self._ranges if full_scale >= abs(amperes) * (1 - 1e-9))
        return float(next(holding, self._ranges[-1]))

    def measure(
        self, rng: np.random.Generator, times: Floats, aperture: float, flicker: Floats, fixed: float | None
    ) -> tuple[Floats, NDArray[np.bool_]]:
        """Return noisy, rounded readings in amperes, and which of them were in compliance.

        `fixed` is the range in amperes, or None for an automatic range.
        """
        drawn = np.zeros(len(times))
        compliance = self.source.compliance if self.source else np.inf
        if self._role and self.source:
            drawn = self._chip.sample(self._role, times, aperture, flicker)
        current = np.clip(drawn, -compliance, compliance)
        place = np.minimum(np.searchsorted(self._ranges, np.abs(current)), len(self._ranges) - 1)
        full_scale = self._ranges[place] if fixed is None else fixed
        noise = np.hypot(_NOISE * full_scale * np.sqrt(1e-3 / aperture), _NOISE_FLOOR)
        step = full_scale / _STEPS
        readings = np.round((current + noise * rng.normal(size=len(times))) / step) * step
        return readings, np.abs(drawn) >= compliance
