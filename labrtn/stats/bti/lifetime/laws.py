"""The usual empirical laws of BTI, in voltage, temperature, stress time and recovery time.

Each model here, like the one in `cet.py`, is a `ShiftModel`: it has priors for its parameters, and gives the
logarithm of the mean shift at any readout point. `inference.py` fits the models.

The laws are written relative to a `Centre`, which is a reference condition within the measured range. So the
parameter `shift` is the shift at that condition, before any recovery.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from labrtn.core.arrays import Floats
from labrtn.stats.bti.lifetime.points import Centre, ReadoutPoints

# Each is a column with a row for each trial, so that many sets are evaluated at once.
Parameters = Mapping[str, Floats]
Curve = Callable[[Floats], Floats]

INSTANT = 1e-12  # s: stands for a time of zero under a logarithm


class Prior(NamedTuple):
    """A normal prior for a parameter, or for its logarithm. `width` is the standard deviation."""

    median: float
    width: float
    logarithmic: bool = False

    def at(self, sigmas: Floats) -> Floats:
        """Return the parameter's value at this many widths from the median."""
        if self.logarithmic:
            return self.median * np.exp(self.width * np.clip(sigmas, -12, 12))
        return self.median + self.width * sigmas


class ShiftModel(Protocol):
    """A law for the mean shift, with a prior for each of its parameters."""

    @property
    def name(self) -> str: ...

    @property
    def priors(self) -> dict[str, Prior]: ...

    def log_shift(self, p: Parameters, at: ReadoutPoints) -> Floats:
        """Return the log mean shift, with a row for each set of parameters and a column for each point."""


# Each law gives the log of its factor from v = V / V_centre. Its slope at v = 1 is 1, so the parameter that
# multiplies it is the local voltage exponent.
VOLTAGE_LAWS: dict[str, Curve] = {
    "power": np.log,
    "exponential": lambda v: v - 1,
    "reciprocal": lambda v: 1 - 1 / v,  # exp(-B / V), Takeda's law for hot carriers
}

# Each law is a function of x = (t / tau) ^ n, and equals x while x is small.
TIME_LAWS: dict[str, Curve] = {
    "logarithmic": np.log1p,
    "saturating": lambda x: x / (1 + x),
    "stretched exponential": lambda x: -np.expm1(-x),
}

_GROWTH = {
    "time_exponent": Prior(0.22, 0.6, logarithmic=True),
    "voltage_exponent": Prior(3.0, 3.0),
    "activation_energy": Prior(0.1, 0.15),
}
_BEND = {
    "saturation": Prior(0.4, 2.0, logarithmic=True),  # x at the centre
    # The share of the acceleration that shortens tau; the rest raises the final shift.
    "voltage_share": Prior(0.5, 0.5),
    "thermal_share": Prior(0.5, 0.5),
}
_RECOVERY = {
    # The permanent part divided by the recoverable one, at the centre.
    "permanent_ratio": Prior(0.6, 1.5, logarithmic=True),
    "recovery_scale": Prior(2.0, 1.5, logarithmic=True),
    "recovery_exponent": Prior(0.2, 0.6, logarithmic=True),
}


@dataclass(frozen=True)
class ProductLaw:
    """A product of one law each in voltage, temperature and total stress time, with universal recovery."""

    centre: Centre
    voltage_law: str
    time_law: str  # "power", or one of TIME_LAWS

    @property
    def name(self) -> str:
        return f"{self.time_law} in time, {self.voltage_law} in voltage"

    @property
    def priors(self) -> dict[str, Prior]:
        bend = {} if self.time_law == "power" else _BEND
        return {"shift": Prior(self.centre.shift, 2.0, logarithmic=True)} | _GROWTH | bend | _RECOVERY

    def log_shift(self, p: Parameters, at: ReadoutPoints) -> Floats:
        remaining = (_unrecovered(p, at) + p["permanent_ratio"]) / (1 + p["permanent_ratio"])
        return np.log(p["shift"] * remaining) + _log_growth(
            p, at, self.centre, self.voltage_law, self.time_law
        )


@dataclass(frozen=True)
class TwoComponents:
    """The sum of a recoverable part that grows as a logarithm, and a permanent power law.

    The permanent part has its own voltage exponent and activation energy.
    """

    centre: Centre
    voltage_law: str

    @property
    def name(self) -> str:
        return f"two components, {self.voltage_law} in voltage"

    @property
    def priors(self) -> dict[str, Prior]:
        permanent = {
            "permanent_time_exponent": _GROWTH["time_exponent"],
            "permanent_extra_voltage_exponent": Prior(0.0, 1.5),
            "permanent_extra_activation_energy": Prior(0.0, 0.08),
        }
        return ProductLaw(self.centre, self.voltage_law, "logarithmic").priors | permanent

    def log_shift(self, p: Parameters, at: ReadoutPoints) -> Floats:
        permanent_parameters = {
            name: p[name] + p[f"permanent_extra_{name}"] for name in ("voltage_exponent", "activation_energy")
        }
        permanent_parameters["time_exponent"] = p["permanent_time_exponent"]
        recoverable = _log_growth(p, at, self.centre, self.voltage_law, "logarithmic")
        permanent = _log_growth(permanent_parameters, at, self.centre, self.voltage_law, "power")
        both = np.logaddexp(
            recoverable + np.log(_unrecovered(p, at)), permanent + np.log(p["permanent_ratio"])
        )
        return np.asarray(both + np.log(p["shift"] / (1 + p["permanent_ratio"])))


def _log_growth(p: Parameters, at: ReadoutPoints, centre: Centre, voltage_law: str, time_law: str) -> Floats:
    """Return the logarithm of the shift before any recovery, relative to its value at the centre."""
    field = p["voltage_exponent"] * VOLTAGE_LAWS[voltage_law](at.volts / centre.volts)
    heat = p["activation_energy"] * (1 / centre.kt - 1 / at.kt)
    age = p["time_exponent"] * np.log(at.stress / centre.stress)
    if time_law == "power":
        return field + heat + age
    speed = p["voltage_share"] * field + p["thermal_share"] * heat
    curve = TIME_LAWS[time_law]
    x = p["saturation"] * np.exp(np.clip(age + speed, -200, 200))
    return field + heat - speed + np.log(curve(x) / curve(p["saturation"]))


def _unrecovered(p: Parameters, at: ReadoutPoints) -> Floats:
    """Return the universal relaxation function, 1 / (1 + B (t_recovery / t_stress) ^ beta)."""
    power = np.exp(np.minimum(p["recovery_exponent"] * np.log((at.recovery + INSTANT) / at.stress), 200))
    return np.asarray(1 / (1 + p["recovery_scale"] * power * (at.recovery > 0)))
