"""One virtual transistor: its defects, their states as bias and time go by, and its drain current.

The virtual chip and the virtual probe station keep a `Cell` for each device that has been used. They advance
it to each change of bias, and ask it for samples. Times are seconds on the simulator's clock.
"""

from collections.abc import Sequence

import numpy as np

from labrtn.core.arrays import Floats
from labrtn.core.device import Device
from labrtn.sim.physics import telegraph
from labrtn.sim.physics.defects import Defects
from labrtn.sim.physics.settings import PhysicsSettings
from labrtn.sim.physics.transistor import EkvTransistor
from labrtn.sim.truth import Activity, StateEvent

_NOISE_APERTURE = 5e-3  # seconds: the aperture for which a simulator file gives the white noise


class Cell:
    """One transistor. The seed and the device's number fix its threshold and its defects.

    Attributes:
        time: The moment up to which the defects have been simulated.
        chains: The defects that have three states, by their index. All others have two.
        watched: What the defects did while they were sampled, for the chip's own record.
    """

    def __init__(self, device: Device, settings: PhysicsSettings, seed: int, origin: float) -> None:
        rng = np.random.default_rng([seed, device.number])
        area, reference = device.width * device.length, settings.population.reference
        self.device, self._noise = device, settings.noise
        self._model: EkvTransistor = getattr(settings, device.type)
        self._noise_scale = np.sqrt(reference.width * reference.length / area)
        self._aspect = device.width / device.length * np.exp(self._model.gain_spread * rng.normal())
        self._sign = 1 if device.type == "nmos" else -1
        self.vth = float(self._model.vth + self._model.mismatch / np.sqrt(area) * rng.normal())
        self.defects = Defects.draw(rng, settings.population, device.type, area)
        self.chains = settings.multistate.draw(rng, self.defects.amplitude)
        self._two_state = np.delete(np.arange(len(self.defects.amplitude)), list(self.chains))
        self._occupied = np.zeros(len(self._two_state), bool)
        self.time = origin
        self.vg = self.vd = 0.0
        self._biased_at = origin
        self._last_conditions: tuple[float, float, float] | None = None
        self.watched: Activity | None = None

    @property
    def occupied(self) -> list[int]:
        """The indices of the defects that hold a charge."""
        charged = (index for index, chain in self.chains.items() if chain.level)
        return sorted([*self._two_state[self._occupied].tolist(), *charged])

    def restore(self, state: StateEvent) -> None:
        """Continue from a `state` event of the chip's record."""
        self._occupied = np.isin(self._two_state, state["occupied"])
        self.vg, self.vd = state["vg"], state["vd"]
        for index, chain in self.chains.items():
            chain.state = state["states"][str(index)]

    def set_bias(self, vg: float, vd: float) -> None:
        if (vg, vd) != (self.vg, self.vd):
            self.vg, self.vd, self._biased_at = vg, vd, self.time

    def advance(self, rng: np.random.Generator, until: float, celsius: float) -> None:
        """Draw the defects' states at a later time, at the present bias."""
        if until > self.time:
            capture, emission = self._taus(celsius)
            two_state = self._two_state
            seconds = until - self.time
            self._occupied = telegraph.advance(
                rng, self._occupied, capture[two_state], emission[two_state], seconds
            )
            for index, chain in self.chains.items():
                chain.advance(rng, capture[index], emission[index], seconds)
            self.time = until

    def repeat(
        self,
        rng: np.random.Generator,
        period: Sequence[tuple[float, float, float]],
        loops: int,
        celsius: float,
    ) -> None:
        """Draw the states after `loops` periods of an AC bias. Each step of a period is (Vg, Vd, seconds)."""
        steps = [
            (*self.defects.time_constants(self._sign * vg, vd, celsius), time) for vg, vd, time in period
        ]
        two_state_steps = [
            (capture[self._two_state], emission[self._two_state], time) for capture, emission, time in steps
        ]
        chances = telegraph.periodic_occupancy(self._occupied, two_state_steps, loops)
        self._occupied = rng.random(len(self._occupied)) < chances
        for index, chain in self.chains.items():
            chain.repeat(
                rng, [(capture[index], emission[index], time) for capture, emission, time in steps], loops
            )
        self.time += loops * sum(time for _, _, time in period)

    def sample(
        self, rng: np.random.Generator, times: Floats, aperture: float, flicker: Floats, celsius: float
    ) -> Floats:
        """Return the drain current in amperes, averaged over each sample's aperture and with noise.

        `flicker` is 1/f noise of unit size. The caller draws it, so that it runs on from one call to the
        next.
        """
        before = self.occupied if self.watched else []
        self.advance(rng, times[0], celsius)
        if self.watched:  # a switch between two blocks of samples belongs to the record too
            for defect in set(before) ^ set(self.occupied):
                _count_switches(self.watched, defect, times[:1])
        shift = self._follow_defects(rng, times, aperture, celsius) if len(times) > 1 else self._shift
        white = self._noise.white * np.sqrt(_NOISE_APERTURE / aperture) * rng.normal(size=len(times))
        shift = shift + self._noise_scale * (white + self._noise.flicker * flicker)
        if hum := self._noise.hum:
            shift += hum.averaged(times, aperture)
        if settling := self._noise.settling:
            shift += settling.averaged(times - self._biased_at, aperture)
        return self._current(shift, celsius)

    def steady_current(self, celsius: float, vd: float | None = None) -> float:
        """Return the current without noise, at the present drain voltage or at `vd`."""
        return float(self._current(np.array([self._shift]), celsius, vd)[0])

    @property
    def _shift(self) -> float:
        """The threshold shift of the occupied defects, in volts."""
        two_state = self.defects.amplitude[self._two_state] @ self._occupied
        return float(two_state + sum(chain.level for chain in self.chains.values()))

    def _follow_defects(
        self, rng: np.random.Generator, times: Floats, aperture: float, celsius: float
    ) -> Floats:
        """Draw every switch during these samples, note them in `watched`, and return each sample's shift."""
        if self.watched is None:
            self.watched = {"from": times[0], "occupied": self.occupied, "switches": {}}
        capture, emission = self._taus(celsius)
        two_state = self._two_state
        end = times[-1] + aperture
        run = telegraph.switch(
            rng,
            self._occupied,
            self.defects.amplitude[two_state],
            capture[two_state],
            emission[two_state],
            times,
            aperture,
        )
        shift = run.shift
        edges = {int(two_state[index]): at for index, at in run.edges.items()}
        for index, chain in self.chains.items():
            shift = shift + chain.level
            edges[index], steps = chain.follow(rng, capture[index], emission[index], times, end)
            shift += telegraph.average(edges[index], steps, times, aperture)
        for defect, at in edges.items():
            if len(at):
                _count_switches(self.watched, defect, at)
        self._occupied, self.time = run.occupied, end
        return shift

    def _taus(self, celsius: float) -> tuple[Floats, Floats]:
        """Return the defects' capture and emission time constants at the present bias."""
        conditions = self._sign * self.vg, self.vd, celsius
        if conditions != self._last_conditions:
            self._last_conditions, self._last_taus = conditions, self.defects.time_constants(*conditions)
        return self._last_taus

    def _current(self, shift: Floats, celsius: float, vd: float | None = None) -> Floats:
        overdrive = self._sign * self.vg - self.vth - shift
        drain = self._sign * (self.vd if vd is None else vd)
        return self._sign * self._model.current(overdrive, drain, self._aspect, celsius)


def _count_switches(activity: Activity, defect: int, times: Floats) -> None:
    """Add switches to a defect's count, and keep the time of its first."""
    count, first = activity["switches"].get(str(defect), (0, times[0]))
    activity["switches"][str(defect)] = count + len(times), first
