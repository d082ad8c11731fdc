"""The keys of a simulator file that describe the devices. `labrtn.sim.settings` adds the instruments."""

from typing import Annotated

from labrtn.config.bench import BenchFile
from labrtn.config.models import UserFile, included
from labrtn.sim.physics.defects import Population
from labrtn.sim.physics.multistate import MultiState
from labrtn.sim.physics.noise import DeviceNoise
from labrtn.sim.physics.ring import Oscillator
from labrtn.sim.physics.transistor import EkvTransistor


class PhysicsSettings(UserFile):
    """The devices of a simulated bench, with their defects and their noise."""

    bench: Annotated[BenchFile, included(BenchFile)]
    population: Annotated[Population, included(Population)]
    nmos: EkvTransistor = EkvTransistor()
    pmos: EkvTransistor = EkvTransistor(gain=90e-6)
    ring: Oscillator = Oscillator()
    multistate: MultiState = MultiState()
    noise: DeviceNoise = DeviceNoise()
    record_samples: bool = False
    """Whether the chip's record also holds the time and the current of every sample."""
