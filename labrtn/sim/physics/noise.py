"""The noise of a virtual transistor: white noise, 1/f noise, mains hum and settling.

Each is expressed as a shift of the threshold in volts, which `Cell` adds to that of the defects. A simulator
file sets them under `noise`.
"""

from typing import Annotated

import numpy as np
from pydantic import Field

from labrtn.config.models import ConfigSection
from labrtn.core.arrays import Floats
from labrtn.core.units import Duration, Hertz, Volts

NoiseVolts = Annotated[Volts, Field(ge=0)]


class MainsHum(ConfigSection):
    """A sine wave on the gate, of the same size in every device."""

    amplitude: NoiseVolts
    frequency: Hertz = 50.0

    def averaged(self, times: Floats, aperture: float) -> Floats:
        """Return the mean of the hum over the aperture of each sample, in volts."""
        phase = 2 * np.pi * self.frequency * (times + aperture / 2)
        return self.amplitude * float(np.sinc(self.frequency * aperture)) * np.sin(phase)


class Settling(ConfigSection):
    """An exponential transient after each change of a device's bias."""

    amplitude: Volts
    """Its size at the moment of the change. A positive one lowers the current."""
    time_constant: Duration

    def averaged(self, ages: Floats, aperture: float) -> Floats:
        """Return its mean over each sample's aperture. `ages` are the samples' seconds since the change."""
        span = aperture / self.time_constant
        return (
            self.amplitude
            * float(-np.expm1(-span) / span)
            * np.exp(-np.maximum(ages, 0) / self.time_constant)
        )


class DeviceNoise(ConfigSection):
    """The noise, referred to the gate.

    White and 1/f noise are given for the reference size, and fall with the square root of the area.
    """

    white: NoiseVolts = 0.3e-3
    """Standard deviation of a sample that is integrated for 5 ms."""
    flicker: NoiseVolts = 0.05e-3
    """Standard deviation of one decade of 1/f noise."""
    hum: MainsHum | None = None
    settling: Settling | None = None


def pink_noise(rng: np.random.Generator, count: int) -> Floats:
    """Draw `count` samples of 1/f noise, with a variance of 1 in each decade of frequency."""
    length = 1 << max(count.bit_length(), 1)  # longer than the record, which would otherwise be periodic
    bins = np.arange(1, length // 2 + 1)
    spectrum = (rng.normal(size=len(bins)) + 1j * rng.normal(size=len(bins))) / np.sqrt(bins * np.log(10))
    return np.fft.irfft(np.append(0, spectrum), length)[:count] * (length / 2)
