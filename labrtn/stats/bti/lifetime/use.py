"""The conditions under which a product is used, and the shift at which its devices fail.

`Use` checks these values and holds their defaults. The command line, the report and `BtiFit.lifetime` all
describe their question with it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from labrtn.errors import InputError
from labrtn.stats import inputs
from labrtn.stats.bti.lifetime.points import ZERO_CELSIUS

DEFAULT_FREQUENCY = 1e6  # Hz
_MAX_CELSIUS = 1000.0


@dataclass(frozen=True, kw_only=True)
class Use:
    """A question about the lifetime. The fields are the arguments of `BtiFit.lifetime`, which describes them.

    Raises:
        InputError: If a value is out of range, or a profile is given together with a voltage or a
            temperature.
    """

    vg: float | None = None
    temperature_c: float | None = None
    years: float = 10.0
    duty: float = 1.0
    frequency: float = DEFAULT_FREQUENCY
    profile: Sequence[tuple[float, float, float]] = ()
    delay: float | None = None
    shift: float = 0.05
    percentile: float | None = 99.9

    def __post_init__(self) -> None:
        for name in ("years", "frequency", "shift"):
            if not 0 < getattr(self, name) < np.inf:
                raise InputError(f"the {name} must be positive, not {getattr(self, name):g}")
        if not 0 < self.duty <= 1:
            raise InputError(f"the duty must be above 0 and at most 1, not {self.duty:g}")
        if self.percentile is not None and not 0 < self.percentile < 100:
            raise InputError(f"the percentile must lie between 0 and 100, not {self.percentile:g}")
        if self.delay is not None:
            inputs.not_negative(self.delay, "the delay")
        if self.vg is not None and not 0 < abs(self.vg) < np.inf:
            raise InputError(f"the voltage of use must be a number other than zero, not {self.vg:g}")
        if self.temperature_c is not None:
            _check_temperature(self.temperature_c)
        if len(self.profile):
            self._check_profile()

    def _check_profile(self) -> None:
        if self.vg is not None or self.temperature_c is not None:
            raise InputError("a profile has its own voltages and temperatures, so give no others")
        if any(np.shape(phase) != (3,) for phase in self.profile):
            raise InputError("each phase of a profile is a voltage, a temperature and a duration")
        volts, temperatures, seconds = zip(*self.profile, strict=True)
        inputs.positive(seconds, "durations of the phases")
        if not inputs.finite(volts, "voltages of the phases").any():
            raise InputError("every phase of the profile is at 0 V, so nothing ages")
        for celsius in inputs.finite(temperatures, "temperatures of the phases"):
            _check_temperature(celsius)


def _check_temperature(celsius: float) -> None:
    if not -ZERO_CELSIUS < celsius < _MAX_CELSIUS:
        raise InputError(
            f"the temperature of use must be between -273 and {_MAX_CELSIUS:g} C, not {celsius:g}"
        )
