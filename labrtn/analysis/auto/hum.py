"""Finds and removes spectral lines: mains hum, its harmonics and their aliases.

The lines are fitted to the differences of neighbouring samples. There a step is one outlier, which is
left out, so neither large nor periodic steps pass for hum.
"""

import numpy as np
from numba import njit

from labrtn.analysis.auto.noise import core_spread, excerpt
from labrtn.analysis.auto.segments import Ints
from labrtn.analysis.results import Floats

STRETCH = 1 << 16  # samples over which the mains is taken to hold its phase
GLANCE = 1 << 14  # samples searched first; a line too weak to show there is far below the noise
FEWEST_CYCLES = 8  # anything slower is left to the baseline
BAND = 32  # bins whose median is the local noise floor


def remove_hum(values: Floats) -> tuple[Floats, float]:
    """The trace without its lines, and the root mean square of what was taken away."""
    if len(values) < 8 * BAND or not _lines(_quiet_rises(values[:GLANCE])[0]):
        return values, 0.0
    cleaned = values.copy()
    for stretch in np.array_split(cleaned, -(-len(values) // STRETCH)):
        for _ in range(5):  # strong lines hide weak ones, and a wandering line takes several sinusoids
            rises, usable = _quiet_rises(stretch)
            steps = _small_steps(stretch)
            rises[steps] = usable[steps] = 0.0
            lines = _lines(rises)
            if not lines:
                break
            for frequency in lines:
                _subtract_line(stretch, rises, usable, frequency)
    taken = (excerpt(values) - excerpt(cleaned)).ravel()
    return cleaned, float(np.sqrt(np.nansum(taken**2) / max(np.isfinite(taken).sum(), 1)))


def _quiet_rises(values: Floats) -> tuple[Floats, Floats]:
    """Differences with 0 at steps and gaps, and weights that are 0 there and 1 elsewhere."""
    rises = np.diff(values, prepend=values[0])
    usable = np.abs(rises) <= 4.5 * core_spread(excerpt(rises, 2048))
    return np.where(usable, rises, 0.0), usable.astype(np.float64)


def _small_steps(values: Floats, width: int = 6) -> Ints:
    """The samples at and beside the steps that show only when `width` samples on each side are summed."""
    contrast = np.abs(np.convolve(values, np.repeat([1.0, -1.0], width), "valid"))
    middle = contrast[1:-1]
    peaks = (
        (middle > 4.5 * core_spread(excerpt(contrast, 2048)))
        & (middle >= contrast[2:])
        & (middle >= contrast[:-2])
    )
    return (np.flatnonzero(peaks)[:, None] + width + np.arange(3)).ravel()


def _lines(rises: Floats) -> list[float]:
    """The strongest line of each band that has one, in radians a sample."""
    size = 1 << int(np.ceil(np.log2(len(rises))))
    spectrum = np.fft.rfft(rises, size)
    power = spectrum.real**2 + spectrum.imag**2
    bands = power[1:].reshape(-1, BAND)
    floor = np.sort(bands, axis=1)[:, BAND // 2] / np.log(2)
    padded = np.concatenate((floor[:1], floor, floor[-1:]))
    floor = np.maximum((padded[:-2] + floor + padded[2:]) / 3, floor)
    peaks = 1 + bands.argmax(axis=1) + BAND * np.arange(len(bands))
    stands_out = power[peaks] > (np.log(size) + 12) * floor
    peaks = peaks[stands_out & (peaks * len(rises) >= FEWEST_CYCLES * size)]
    return [2 * np.pi * peak / size for peak in peaks[np.argsort(-power[peaks])][:8]]


def _subtract_line(values: Floats, rises: Floats, usable: Floats, frequency: float) -> None:
    """Tune the frequency by the phase's advance from the first half to the second, then fit and subtract."""
    half = len(rises) // 2
    for _ in range(3):
        early, late = project(rises[:half], frequency), project(rises[half : 2 * half], frequency)
        frequency += float(np.angle(late * np.conj(early) * np.exp(-1j * frequency * half))) / half
    count, image = usable.sum(), project(usable, 2 * frequency)  # the image matters near 0 and Nyquist
    along = project(rises, frequency)
    normal = np.array([[count + image.real, image.imag], [image.imag, count - image.real]]) / 2
    real, imaginary = np.linalg.solve(normal + 1e-6 * count * np.eye(2), [along.real, along.imag])
    if frequency * len(rises) > np.pi * FEWEST_CYCLES:
        phasor = complex(real, imaginary)
        add_wave(rises, -phasor, frequency)
        rises *= usable
        add_wave(values, -phasor / (1 - np.exp(-1j * frequency)), frequency)


@njit(cache=True)
def project(values: Floats, frequency: float) -> complex:
    """The sum of values[t] exp(-i frequency t)."""
    total, phasor, turn = 0j, 1 + 0j, complex(np.cos(frequency), -np.sin(frequency))
    for value in values:
        total += value * phasor
        phasor *= turn
    return total


@njit(cache=True)
def add_wave(values: Floats, phasor: complex, frequency: float) -> None:
    """Add the real part of phasor exp(i frequency t) to values[t]."""
    turn = complex(np.cos(frequency), np.sin(frequency))
    for t in range(len(values)):
        values[t] += phasor.real
        phasor *= turn
