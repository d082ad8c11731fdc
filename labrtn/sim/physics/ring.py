"""One ring oscillator of the virtual chip, with defects in each of its transistors.

An occupied defect slows the ring. The virtual chip builds a `Ring` whenever the DAQ counts one.
"""

import numpy as np
from pydantic import Field

from labrtn.config.chip import Rings
from labrtn.config.models import ConfigSection
from labrtn.core.arrays import Floats
from labrtn.core.device import Device
from labrtn.core.units import Hertz, Volts
from labrtn.sim.physics import telegraph
from labrtn.sim.physics.defects import Defects, Population


class Oscillator(ConfigSection):
    """A ring's frequency by the alpha-power law: it is proportional to (vdd - vth)^alpha / vdd."""

    frequency: Hertz = 300e6
    """The typical frequency, at the supply voltage `characterised_at` of the chip file."""
    spread: float = Field(0.05, ge=0)
    """The relative standard deviation of the frequency, from ring to ring."""
    jitter: float = Field(5e-5, ge=0)
    """Relative standard deviation of the count in a gate of 1 ms."""
    vth: Volts = 0.4
    alpha: float = Field(1.3, gt=0)


class Ring:
    """One ring. Its defects start in equilibrium, with the time constants that hold while it oscillates."""

    def __init__(
        self, device: Device, rings: Rings, model: Oscillator, population: Population, seed: int
    ) -> None:
        rng, area = np.random.default_rng([seed, device.number]), device.width * device.length
        self._rings, self._model = rings, model
        self._frequency = model.frequency * np.exp(model.spread * rng.normal())
        self.defects = [
            Defects.draw(rng, population, kind, area, copies=rings.stages) for kind in ("nmos", "pmos")
        ]
        nmos, pmos = self.defects
        self.steps = np.concatenate([rings.k_n * nmos.amplitude, rings.k_p * pmos.amplitude])  # in dF/F

    def oscillations(
        self, rng: np.random.Generator, vdd: float, celsius: float, gate: float, gates: int
    ) -> Floats:
        """Return the number of oscillations in each of `gates` gates of `gate` seconds, at `vdd` volts."""
        model, reference_vdd = self._model, self._rings.characterised_at
        if vdd <= model.vth:
            return np.zeros(gates)
        relative_overdrive = (vdd - model.vth) / (reference_vdd - model.vth)
        capture, emission = np.concatenate([d.time_constants(vdd, 0, celsius) for d in self.defects], axis=1)
        occupied = rng.random(len(capture)) < emission / (capture + emission)
        slowing = telegraph.switch(
            rng,
            occupied,
            self.steps / relative_overdrive,
            capture,
            emission,
            gate * np.arange(gates, dtype=np.float64),
            gate,
        )
        jitter = model.jitter * np.sqrt(1e-3 / gate) * rng.normal(size=gates)
        frequency = self._frequency * relative_overdrive**model.alpha * reference_vdd / vdd
        counts: Floats = frequency * gate * np.maximum(1 - slowing.shift + jitter, 0)
        return counts
