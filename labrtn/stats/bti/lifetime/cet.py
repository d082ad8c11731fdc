"""The capture and emission time (CET) map, which is the physical model among those of the joint fit.

The shift comes from two families of two-state defects: a recoverable one and a quasi-permanent one. A defect
captures under stress with the time constant tau = tau_0 exp(E / kT), and emits at rest with a time constant
of the same form. In each family, the two barriers E have a bivariate normal distribution. A higher voltage
lowers the capture barriers, and lets more defects take part.

`CetMap` is fitted like the models in `laws.py`. It alone can also predict a duty cycle or a profile. The
centre is the reference condition of the fit, and a trial is one set of parameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, softmax

from labrtn.core.arrays import Bools, Floats
from labrtn.stats.bti.lifetime.laws import INSTANT, VOLTAGE_LAWS, Parameters, Prior
from labrtn.stats.bti.lifetime.points import Centre, ReadoutPoints, UseCycle, thermal_energy

# For an exponential waiting time t with the time constant tau, ln(t / tau) has this mean and variance.
_WAIT_MEAN, _WAIT_VARIANCE = -np.euler_gamma, np.pi**2 / 6
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(7)
TINY = 1e-30  # the smallest share of charged defects, which keeps its logarithm finite
# A Fibonacci lattice for integrating over a family's two normal variables. It extends further towards fast
# capture.
_LATTICE = np.array([11 * (np.arange(987) + 0.5) / 987 - 7, 8 * ((610 * np.arange(987) + 0.5) / 987 % 1) - 4])
_LATTICE_WEIGHTS = softmax(-(_LATTICE**2).sum(axis=0) / 2)


class DefectFamily(NamedTuple):
    """The parameters of one family. Each is a column, with one row for each trial.

    Barriers are in eV. The shift and the barriers hold at the centre's voltage.

    Attributes:
        total: The shift when every defect is charged.
        voltage_exponent: The voltage exponent of that total.
        lowering: How far the capture barrier falls when the voltage rises to twice the centre's.
        capture: The mean capture barrier.
        capture_width: Its standard deviation.
        log_capture_prefactor: ln tau_0 for capture.
        emission: The mean emission barrier.
        emission_slope: The slope of the emission barrier against the capture barrier.
        emission_width: The standard deviation of the emission barrier about that line.
        log_emission_prefactor: ln tau_0 for emission.
    """

    total: Floats
    voltage_exponent: Floats
    lowering: Floats
    capture: Floats
    capture_width: Floats
    log_capture_prefactor: Floats
    emission: Floats
    emission_slope: Floats
    emission_width: Floats
    log_emission_prefactor: Floats


@dataclass(frozen=True)
class CetMap:
    """The model of a recoverable and a quasi-permanent family of defects.

    Defects do not emit under stress, and do not capture at rest.
    """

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
        """Return one family's priors. `slower` is the median ratio of its emission to its capture time."""
        priors = {
            "shift": Prior(self.centre.shift / 2, 1.5, logarithmic=True),  # at the centre, unrecovered
            "tau_capture": Prior(tau_capture, 9.0, logarithmic=True),  # the median at the centre
            "capture_width": Prior(0.25, 0.4, logarithmic=True),
            "tau_ratio": Prior(slower, 8.0, logarithmic=True),  # emission over capture
            "emission_slope": Prior(0.9, 0.3),
            "emission_width": Prior(0.2, 0.5, logarithmic=True),
        }
        return {f"{family}_{name}": prior for name, prior in priors.items()}

    def families(self, p: Parameters) -> list[DefectFamily]:
        """Return the recoverable family and the quasi-permanent one."""
        kt = self.centre.kt
        families = []
        for name, extra in ("recoverable", 0), ("permanent", 1):
            log_tau_0 = np.log(p["tau_0"]) + extra * np.log(p["permanent_tau_0_ratio"])
            log_emission_tau_0 = log_tau_0 + np.log(p["emission_tau_0_ratio"])
            log_tau, width = np.log(p[f"{name}_tau_capture"]), p[f"{name}_capture_width"]
            spread = np.sqrt((width / kt) ** 2 + _WAIT_VARIANCE)
            charged = ndtr((np.log(self.centre.stress) - log_tau - _WAIT_MEAN) / spread)
            families.append(
                DefectFamily(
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
        return families

    def saturated_shift(self, family: DefectFamily, volts: Floats | float) -> Floats:
        """Return the shift when every defect that this voltage can charge is charged."""
        field = VOLTAGE_LAWS[self.voltage_law](np.asarray(volts) / self.centre.volts)
        return family.total * np.exp(np.clip(family.voltage_exponent * field, -100, 100))

    def capture_barrier(self, family: DefectFamily, volts: Floats | float) -> Floats:
        """Return the family's mean capture barrier at this voltage, in eV."""
        return family.capture - family.lowering * (volts / self.centre.volts - 1)

    def log_shift(self, p: Parameters, at: ReadoutPoints) -> Floats:
        """Return the log mean shift, with a row for each trial and a column for each point."""
        recoverable, permanent = (
            self.saturated_shift(family, at.volts) * self._charged(family, at) for family in self.families(p)
        )
        return np.log(recoverable + permanent)

    def log_shift_after(self, p: Parameters, cycle: UseCycle, seconds: float, recovery: float) -> Floats:
        """Return each trial's log mean shift after a cycle has repeated for `seconds`, and then `recovery`.

        A defect that only the higher voltages can charge emits during the phases at lower voltages.
        """
        total = np.zeros(len(p["tau_0"]))
        for family in self.families(p):
            rates = [
                self._rates(family, *phase) for phase in zip(cycle.volts, cycle.temperature_c, strict=True)
            ]
            _, last_emission_rate = rates[-1]
            counted = np.zeros_like(total)
            for volts in np.unique(cycle.volts[cycle.volts > 0]):
                charged = periodic_occupancy(cycle, rates, cycle.volts >= volts, seconds)
                saturated_shift = self.saturated_shift(family, volts)[:, 0]
                total += (saturated_shift - counted) * (
                    (charged * np.exp(-last_emission_rate * recovery)) @ _LATTICE_WEIGHTS
                )
                counted = saturated_shift
        return np.log(np.maximum(total, TINY))

    def _rates(self, family: DefectFamily, volts: float, temperature_c: float) -> tuple[Floats, Floats]:
        """Return the capture and the emission rates per second, for each trial (row) and lattice point."""
        kt = thermal_energy(temperature_c)
        along = family.capture_width * _LATTICE[0]
        capture = self.capture_barrier(family, volts) + along
        emission = family.emission + family.emission_slope * along + family.emission_width * _LATTICE[1]
        return (
            np.exp(-np.clip(family.log_capture_prefactor + capture / kt, -100, 100)),
            np.exp(-np.clip(family.log_emission_prefactor + emission / kt, -100, 100)),
        )

    def _charged(self, family: DefectFamily, at: ReadoutPoints) -> Floats:
        """Return the share of the family that is charged at each point.

        A defect is charged if its last capture lies in some period of stress, and it has not emitted in the
        rests since then. The logarithms of the two waiting times are nearly bivariate normal, so each
        period's share is a difference of two bivariate normal probabilities.
        """
        point, newer, older, rest = at.stretches
        inner = newer > 0
        # Each period is evaluated at its start, and also at its end unless it is a point's latest period.
        point = np.r_[point, point[inner]]
        stress = np.r_[older, newer[inner]]
        rest = np.r_[rest, rest[inner]]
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
    cycle: UseCycle, rates: Sequence[tuple[Floats, Floats]], stressed: Bools, seconds: float
) -> Floats:
    """Return the probability that two-state defects are charged after a cycle has repeated for `seconds`.

    The defects start empty. `rates` has the capture and the emission rates of each phase, and a phase that is
    not `stressed` is a rest. The result is exact after a whole number of cycles, if each phase has a whole
    number of periods that end with their stress.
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
