"""One transistor of the virtual chip: its defects, and their states as bias and time go by."""

from typing import Any

import numpy as np

from labrtn.drivers.chipfile import POLARITY, Device
from labrtn.sim import telegraph
from labrtn.sim.defects import Defects, Floats
from labrtn.sim.settings import SimulatorFile
from labrtn.sim.transistor import Transistor

_NOISE_APERTURE = 5e-3


class Cell:
    def __init__(self, device: Device, settings: SimulatorFile, seed: int, born: float) -> None:
        rng = np.random.default_rng([seed, device.number])
        area, reference = device.width * device.length, settings.population.reference
        self.device, self._noise = device, settings.noise
        self._model: Transistor = getattr(settings, device.type)
        self._noise_scale = np.sqrt(reference.width * reference.length / area)
        self._aspect = device.width / device.length * np.exp(self._model.gain_spread * rng.normal())
        self._sign = POLARITY[device.type]
        self.vth = float(self._model.vth + self._model.mismatch / np.sqrt(area) * rng.normal())
        self.defects = Defects.draw(rng, settings.population, device.type, area)
        self.occupied = np.zeros(len(self.defects.amplitude), bool)
        self.time, self.vg, self.vd = born, 0.0, 0.0
        self.watched: dict[str, Any] | None = None  # what the defects did while being sampled

    def advance(self, rng: np.random.Generator, until: float, celsius: float) -> None:
        if until > self.time:
            self.occupied = telegraph.advance(rng, self.occupied, *self._taus(celsius), until - self.time)
            self.time = until

    def sample(
        self, rng: np.random.Generator, times: Floats, aperture: float, flicker: Floats, celsius: float
    ) -> Floats:
        """The drain current at each time. `flicker` is 1/f noise of unit size."""
        self.advance(rng, times[0], celsius)
        shift = self._follow(rng, times, aperture, celsius) if len(times) > 1 else self._shift
        white = self._noise.white * np.sqrt(_NOISE_APERTURE / aperture) * rng.normal(size=len(times))
        return self._current(shift + self._noise_scale * (white + self._noise.flicker * flicker), celsius)

    def steady_current(self, celsius: float) -> float:
        return float(self._current(np.array([self._shift]), celsius)[0])

    @property
    def _shift(self) -> float:
        return float(self.defects.amplitude @ self.occupied)

    def _follow(self, rng: np.random.Generator, times: Floats, aperture: float, celsius: float) -> Floats:
        if self.watched is None:
            self.watched = {
                "from": times[0],
                "occupied": np.flatnonzero(self.occupied).tolist(),
                "switches": {},
            }
        run = telegraph.switch(
            rng, self.occupied, self.defects.amplitude, *self._taus(celsius), times, aperture
        )
        for defect, edges in run.edges.items():
            self.watched["switches"].setdefault(defect, [0, edges[0]])[0] += len(edges)
        self.occupied, self.time = run.occupied, times[-1] + aperture
        return run.shift

    def _taus(self, celsius: float) -> tuple[Floats, Floats]:
        return self.defects.time_constants(self._sign * self.vg, self.vd, celsius)

    def _current(self, shift: Floats, celsius: float) -> Floats:
        overdrive = self._sign * self.vg - self.vth - shift
        return self._sign * self._model.current(overdrive, self._sign * self.vd, self._aspect, celsius)
