"""The defects of the virtual transistors, by the probabilistic defect occupancy model.

A `Population` is what a simulator file describes: families of defects, with distributions of their amplitudes
and time constants. `Defects` are those drawn for one device. Their capture and emission are thermally
activated, over barriers that move with the gate voltage.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator

from labrtn.config.models import ConfigSection, UserFile
from labrtn.core.arrays import Floats
from labrtn.core.units import Celsius, Duration, ElectronVolts, Metres, Volts

BOLTZMANN = 8.617333e-5  # eV/K
CAPTURE_SHARE = 0.35  # of the level's shift with bias that lowers the capture barrier
_HOT_CARRIER_ONSET = 0.5  # V of drain bias
_LOG_TAU_LIMIT = 60.0  # keeps exp() finite; e^60 s is never, and e^-60 s is at once

Fraction = Annotated[float, Field(ge=0, le=1)]


def thermal_voltage(celsius: float) -> float:
    """Return kT/q in volts, which is also kT in eV."""
    return BOLTZMANN * (celsius + 273.15)


class LogNormal(ConfigSection):
    """A lognormal distribution of time constants."""

    median: Duration
    decades: float = Field(ge=0)
    """Standard deviation of log10 of the time constant."""


class Component(ConfigSection):
    """One family of defects, as found in a device of the reference size."""

    name: str = ""
    count: float = Field(ge=0)
    """The mean of the Poisson-distributed number of defects. It scales with the gate area."""
    amplitude: Annotated[Volts, Field(gt=0)]
    """Mean threshold shift of one defect. Scales with 1/area."""
    family: Literal["exponential", "lognormal", "gamma", "weibull"] = "exponential"
    """The distribution of the amplitudes."""
    shape: float | None = Field(None, ge=0.05, le=100)
    """Standard deviation of ln(amplitude) for a lognormal family; the shape k for gamma or Weibull."""
    capture: LogNormal
    """The capture time constants, at the reference stress voltage."""
    emission: LogNormal
    """The emission time constants, at the reference read voltage."""
    correlation: float = Field(0.0, ge=-1, le=1)
    depth: tuple[Fraction, Fraction] = (0.2, 0.5)
    """Range of depths, as a share of the oxide's thickness."""
    capture_energy: tuple[ElectronVolts, ElectronVolts] = (0.4, 0.9)
    """Range of activation energies at the reference stress voltage."""
    emission_energy: tuple[ElectronVolts, ElectronVolts] = (0.4, 0.9)
    """Range of activation energies at the reference read voltage."""
    hot_carrier: float = Field(0.0, ge=0)
    """Decades by which capture speeds up per volt of drain bias above 0.5 V."""

    @model_validator(mode="after")
    def _check_shape(self) -> Self:
        if self.family == "exponential" and self.shape is not None:
            raise ValueError("exponential amplitudes have no shape; choose another family")
        if self.family != "exponential" and self.shape is None:
            raise ValueError(f"{self.family} amplitudes need a shape")
        return self

    def draw_amplitudes(self, rng: np.random.Generator, count: int, relative_area: float) -> Floats:
        """Draw threshold shifts in volts, for a gate of `relative_area` times the reference area."""
        mean, shape = self.amplitude / relative_area, self.shape or 1.0
        match self.family:
            case "exponential":
                return rng.exponential(mean, count)
            case "lognormal":
                return mean * rng.lognormal(-(shape**2) / 2, shape, count)
            case "gamma":
                return rng.gamma(shape, mean / shape, count)
            case "weibull":
                return mean * rng.weibull(shape, count) / math.gamma(1 + 1 / shape)


class Reference(ConfigSection):
    """The conditions at which a population's figures hold. Voltages are magnitudes."""

    width: Metres = 80e-9
    length: Metres = 60e-9
    stress_vg: Annotated[Volts, Field(ge=0)] = 2.5
    read_vg: Annotated[Volts, Field(ge=0)] = 0.6
    temperature_c: Celsius = 25.0


class Population(UserFile):
    """The families of defects in each type of transistor."""

    reference: Reference = Reference()
    nmos: tuple[Component, ...] = ()
    pmos: tuple[Component, ...] = ()


@dataclass(frozen=True)
class Defects:
    """The defects of one device, with one array entry for each.

    Amplitudes are in volts and energies in eV. The time constants are in seconds, at the reference
    conditions. `component` is the index of each defect's family.
    """

    reference: Reference
    component: NDArray[np.intp]
    amplitude: Floats
    tau_capture: Floats
    tau_emission: Floats
    depth: Floats
    capture_energy: Floats
    emission_energy: Floats
    hot_carrier: Floats

    @classmethod
    def draw(
        cls, rng: np.random.Generator, population: Population, device_type: str, area: float, copies: int = 1
    ) -> Self:
        """Draw the defects of `copies` transistors together, each with a gate of `area` square metres."""
        reference = population.reference
        relative_area = area / (reference.width * reference.length)
        components: tuple[Component, ...] = getattr(population, device_type)
        drawn = [_draw_component(rng, component, relative_area, copies) for component in components]
        family = np.repeat(np.arange(len(drawn)), [columns.shape[1] for columns in drawn])
        no_defects = np.empty((7, 0))  # a row for each field from `amplitude` on, in case there is no family
        return cls(reference, family, *np.concatenate([no_defects, *drawn], axis=1))

    def time_constants(self, vg: Floats | float, vd: Floats | float, celsius: float) -> tuple[Floats, Floats]:
        """Return each defect's capture and emission time constants at this bias, in seconds.

        `vg` is positive in the direction that turns the device on. The gate moves a defect's energy level by
        depth x vg, so ln(tau_c / tau_e) falls by depth / kT for each volt.
        """
        reference = self.reference
        kt, kt_reference = thermal_voltage(celsius), thermal_voltage(reference.temperature_c)
        capture_barrier = self.capture_energy - CAPTURE_SHARE * self.depth * (vg - reference.stress_vg)
        emission_barrier = self.emission_energy + (1 - CAPTURE_SHARE) * self.depth * (vg - reference.read_vg)
        heating = np.log(10) * self.hot_carrier * np.maximum(np.abs(vd) - _HOT_CARRIER_ONSET, 0)
        capture = np.log(self.tau_capture) + capture_barrier / kt - self.capture_energy / kt_reference
        emission = np.log(self.tau_emission) + emission_barrier / kt - self.emission_energy / kt_reference
        return _bounded_exp(capture - heating), _bounded_exp(emission)


def _bounded_exp(log_tau: Floats) -> Floats:
    return np.exp(np.minimum(np.maximum(log_tau, -_LOG_TAU_LIMIT), _LOG_TAU_LIMIT))


def _draw_component(
    rng: np.random.Generator, component: Component, relative_area: float, copies: int
) -> Floats:
    """Draw one family. The rows are the fields of `Defects` from `amplitude` on."""
    count = rng.poisson(component.count * relative_area * copies)
    # Two standard normal scores with the family's correlation: `shared` for capture, and `emission`.
    shared, own = rng.normal(size=(2, count))
    emission = component.correlation * shared + np.sqrt(1 - component.correlation**2) * own
    ranges = component.depth, component.capture_energy, component.emission_energy
    return np.array(
        [
            component.draw_amplitudes(rng, count, relative_area),
            component.capture.median * 10 ** (component.capture.decades * shared),
            component.emission.median * 10 ** (component.emission.decades * emission),
            *(rng.uniform(min(span), max(span), count) for span in ranges),
            np.full(count, component.hot_carrier),
        ]
    )
