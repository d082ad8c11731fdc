"""What lies over a transistor's defects: noise, mains hum and settling, each as a shift of the threshold."""

from typing import Annotated

import numpy as np
from pydantic import Field

from labrtn.config.models import ConfigSection
from labrtn.core.arrays import Floats
from labrtn.core.units import Duration, Hertz, Volts

NoiseVolts = Annotated[Volts, Field(ge=0)]


class MainsHum(ConfigSection):
    """A sine wave on the gate, of one size in every device."""

    amplitude: NoiseVolts
    frequency: Hertz = 50.0

    def averaged(self, times: Floats, aperture: float) -> Floats:
        """Return its mean from each time to that time plus the aperture."""
        phase = 2 * np.pi * self.frequency * (times + aperture / 2)
        return self.amplitude * float(np.sinc(self.frequency * aperture)) * np.sin(phase)


class Settling(ConfigSection):
    """An exponential transient after each change of a device's bias."""

    amplitude: Volts
    """At the moment of the change. A positive one lowers the current."""
    time_constant: Duration

    def averaged(self, ages: Floats, aperture: float) -> Floats:
        """Return its mean over the aperture, for samples that start at these times after the change."""
        span = aperture / self.time_constant
        return (
            self.amplitude
            * float(-np.expm1(-span) / span)
            * np.exp(-np.maximum(ages, 0) / self.time_constant)
        )


class DeviceNoise(ConfigSection):
    """Referred to the gate. White and 1/f noise hold at the reference size, and fall with the area's root."""

    white: NoiseVolts = 0.3e-3
    """Standard deviation of a sample that is integrated for 5 ms."""
    flicker: NoiseVolts = 0.05e-3
    """Standard deviation of one decade of 1/f noise."""
    hum: MainsHum | None = None
    settling: Settling | None = None


def pink_noise(rng: np.random.Generator, count: int) -> Floats:
    """1/f noise whose variance is 1 for each decade of frequency."""
    size = 1 << max(count.bit_length(), 1)  # longer than the record, which would otherwise be periodic
    bins = np.arange(1, size // 2 + 1)
    spectrum = (rng.normal(size=len(bins)) + 1j * rng.normal(size=len(bins))) / np.sqrt(bins * np.log(10))
    return np.fft.irfft(np.append(0, spectrum), size)[:count] * (size / 2)
