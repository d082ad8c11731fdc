"""The capture and emission time (CET) map: two families of two-state defects with normal barriers.

A defect has tau = tau_0 exp(E / kT) for capture under stress, and likewise for emission at rest. In each
family the two barriers are bivariate normal. More voltage lowers the capture barriers, and reaches more
defects.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, softmax

from labrtn.core.arrays import Bools, Floats
from labrtn.stats.bti.lifetime.laws import INSTANT, VOLTAGE_LAWS, Parameters, Prior
from labrtn.stats.bti.lifetime.points import Centre, Cycle, Points, thermal_energy

# The logarithm of an exponential waiting time has this mean and variance about that of its time constant.
_WAIT_MEAN, _WAIT_VARIANCE = -np.euler_gamma, np.pi**2 / 6
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(7)
TINY = 1e-30  # of a family's defects
# A Fibonacci lattice over the two standard normals of a family. It reaches far into the fast captures.
_LATTICE = np.array([11 * (np.arange(987) + 0.5) / 987 - 7, 8 * ((610 * np.arange(987) + 0.5) / 987 % 1) - 4])
_LATTICE_WEIGHTS = softmax(-(_LATTICE**2).sum(axis=0) / 2)


class Family(NamedTuple):
    """Each field is over (trial, 1). Barriers are in eV, and hold at the centre's voltage."""

    total: Floats  # the shift with every defect charged
    voltage_exponent: Floats  # of that total
    lowering: Floats  # of the capture barrier, for a voltage higher by the centre's
    capture: Floats  # the mean barrier
    capture_width: Floats
    log_capture_prefactor: Floats  # ln tau_0
    emission: Floats
    emission_slope: Floats  # of the emission barrier against the capture barrier
    emission_width: Floats  # about that line
    log_emission_prefactor: Floats


@dataclass(frozen=True)
class CetMap:
    """A recoverable and a quasi-permanent family. Defects neither emit under stress nor capture at rest."""

    centre: Centre
    voltage_law: str

    @property
    def name(self) -> str:
        return f"CET map, {self.voltage_law} in voltage"

    @property
    def priors(self) -> dict[str, Prior]:
        shared = {
            "voltage_exponent": Prior(1.5, 1.5),
            "lowering": Prior(0.25, 0.3),
            "tau_0": Prior(1e-8, 8.0, logarithmic=True),
            "emission_tau_0_ratio": Prior(1.0, 5.0, logarithmic=True),
            "permanent_extra_voltage_exponent": Prior(0.0, 1.0),
            "permanent_extra_lowering": Prior(0.0, 0.15),
            "permanent_tau_0_ratio": Prior(1.0, 5.0, logarithmic=True),
        }
        return (
            shared
            | self._family_priors("recoverable", 10.0, 1.0)
            | self._family_priors("permanent", 1e9, 1e6)
        )

    def _family_priors(self, family: str, tau_capture: float, slower: float) -> dict[str, Prior]:
        priors = {
            "shift": Prior(
                self.centre.shift / 2, 1.5, logarithmic=True
            ),  # at the centre, before any recovery
            "tau_capture": Prior(tau_capture, 9.0, logarithmic=True),  # the median at the centre
            "capture_width": Prior(0.25, 0.4, logarithmic=True),
            "tau_ratio": Prior(slower, 8.0, logarithmic=True),  # emission over capture
            "emission_slope": Prior(0.9, 0.3),
            "emission_width": Prior(0.2, 0.5, logarithmic=True),
        }
        return {f"{family}_{name}": prior for name, prior in priors.items()}

    def families(self, p: Parameters) -> list[Family]:
        """Return the recoverable family and the quasi-permanent one."""
        kt, found = self.centre.kt, []
        for name, extra in ("recoverable", 0), ("permanent", 1):
            log_tau_0 = np.log(p["tau_0"]) + extra * np.log(p["permanent_tau_0_ratio"])
            log_emission_tau_0 = log_tau_0 + np.log(p["emission_tau_0_ratio"])
            log_tau, width = np.log(p[f"{name}_tau_capture"]), p[f"{name}_capture_width"]
            spread = np.sqrt((width / kt) ** 2 + _WAIT_VARIANCE)
            charged = ndtr((np.log(self.centre.stress) - log_tau - _WAIT_MEAN) / spread)
            found.append(
                Family(
                    total=p[f"{name}_shift"] / (charged + TINY),
                    voltage_exponent=p["voltage_exponent"] + extra * p["permanent_extra_voltage_exponent"],
                    lowering=p["lowering"] + extra * p["permanent_extra_lowering"],
                    capture=kt * (log_tau - log_tau_0),
                    capture_width=width,
                    log_capture_prefactor=log_tau_0,
                    emission=kt * (log_tau + np.log(p[f"{name}_tau_ratio"]) - log_emission_tau_0),
                    emission_slope=p[f"{name}_emission_slope"],
                    emission_width=p[f"{name}_emission_width"],
                    log_emission_prefactor=log_emission_tau_0,
                )
            )
        return found

    def reached(self, family: Family, volts: Floats | float) -> Floats:
        """Return the shift with every defect charged that this voltage can charge."""
        field = VOLTAGE_LAWS[self.voltage_law](np.asarray(volts) / self.centre.volts)
        return family.total * np.exp(np.clip(family.voltage_exponent * field, -100, 100))

    def capture_barrier(self, family: Family, volts: Floats | float) -> Floats:
        """Return the family's mean capture barrier at this voltage, in eV."""
        return family.capture - family.lowering * (volts / self.centre.volts - 1)

    def log_shift(self, p: Parameters, at: Points) -> Floats:
        parts = [self.reached(family, at.volts) * self._charged(family, at) for family in self.families(p)]
        return np.log(parts[0] + parts[1])

    def log_shift_after(self, p: Parameters, cycle: Cycle, seconds: float, recovery: float) -> Floats:
        """Return the logarithm of the mean shift after repeating a cycle for `seconds`, over (trial).

        The defects that only the higher voltages reach emit during the lower ones.
        """
        total = np.zeros(len(p["tau_0"]))
        for family in self.families(p):
            rates = [
                self._rates(family, *phase) for phase in zip(cycle.volts, cycle.temperature_c, strict=True)
            ]
            counted = np.zeros_like(total)
            for volts in np.unique(cycle.volts[cycle.volts > 0]):
                charged = periodic_occupancy(cycle, rates, cycle.volts >= volts, seconds)
                reached = self.reached(family, volts)[:, 0]
                total += (reached - counted) * (
                    (charged * np.exp(-rates[-1][1] * recovery)) @ _LATTICE_WEIGHTS
                )
                counted = reached
        return np.log(np.maximum(total, TINY))

    def _rates(self, family: Family, volts: float, temperature_c: float) -> tuple[Floats, Floats]:
        """Return the rates of capture and of emission per second, over (trial, lattice point)."""
        kt, along = thermal_energy(temperature_c), family.capture_width * _LATTICE[0]
        capture = self.capture_barrier(family, volts) + along
        emission = family.emission + family.emission_slope * along + family.emission_width * _LATTICE[1]
        return (
            np.exp(-np.clip(family.log_capture_prefactor + capture / kt, -100, 100)),
            np.exp(-np.clip(family.log_emission_prefactor + emission / kt, -100, 100)),
        )

    def _charged(self, family: Family, at: Points) -> Floats:
        """Return the share of the family that is charged at each point.

        Looking back, a defect is charged if its last capture lies in some stretch of stress, and it has not
        emitted in the rest since. The logarithms of the two waiting times are nearly bivariate normal.
        """
        point, newer, older, rest = at.stretches
        inner = newer > 0
        point, stress, rest = np.r_[point, point[inner]], np.r_[older, newer[inner]], np.r_[rest, rest[inner]]
        kt = at.kt[point]
        width = family.capture_width / kt
        capture = family.log_capture_prefactor + self.capture_barrier(family, at.volts[point]) / kt
        emission = family.log_emission_prefactor + family.emission / kt
        capture_spread = np.sqrt(width**2 + _WAIT_VARIANCE)
        emission_spread = np.sqrt(
            (family.emission_slope * width) ** 2 + (family.emission_width / kt) ** 2 + _WAIT_VARIANCE
        )
        both = _bivariate_cdf(
            (np.log(stress) - capture - _WAIT_MEAN) / capture_spread,
            (emission + _WAIT_MEAN - np.log(rest + INSTANT)) / emission_spread,
            -family.emission_slope * width**2 / (capture_spread * emission_spread),
        )
        shares = both[:, : len(inner)]
        shares[:, inner] -= both[:, len(inner) :]
        firsts = np.flatnonzero(~inner)
        return np.asarray(np.maximum(np.add.reduceat(shares, firsts, axis=1), TINY))


def periodic_occupancy(
    cycle: Cycle, rates: Sequence[tuple[Floats, Floats]], stressed: Bools, seconds: float
) -> Floats:
    """Return the chance that two-state defects, empty at first, are charged after `seconds` of a cycle.

    `rates` has each phase's capture and emission rates. A phase that is not `stressed` is a rest. The result
    is exact after whole cycles, each of whole periods that end with their stress.
    """
    charged, decays = np.zeros_like(rates[0][0]), np.zeros_like(rates[0][0])
    for (capture, emission), is_stressed, length in zip(rates, stressed, cycle.seconds, strict=True):
        duty = cycle.duty * is_stressed
        rate = duty * capture + (1 - duty) * emission
        settled = np.expm1(-duty * capture / cycle.frequency) / np.expm1(-rate / cycle.frequency)
        charged -= (settled - charged) * np.expm1(-rate * length)
        decays += rate * length
    return np.asarray(charged * np.expm1(-decays * seconds / cycle.seconds.sum()) / np.expm1(-decays))


def _bivariate_cdf(h: Floats, k: Floats, correlation: Floats) -> Floats:
    """Return P(X < h, Y < k) for standard normals, by Gauss-Legendre quadrature of Plackett's identity."""
    end, total = np.arcsin(correlation), np.zeros_like(h)
    product, squares = h * k, (h**2 + k**2) / 2
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        sine = np.sin(end * (node + 1) / 2)
        total += weight * np.exp((product * sine - squares) / (1 - sine**2))
    return np.asarray(ndtr(h) * ndtr(k) + total * end / (4 * np.pi))
