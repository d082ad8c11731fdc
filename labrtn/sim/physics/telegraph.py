"""Two-state defects switching in continuous time, and the noise that lies over them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from labrtn.errors import InputError

Floats = NDArray[np.float64]
Bools = NDArray[np.bool_]

_MOST_SWITCHES_A_SAMPLE = 20  # beyond this, successive samples of a defect are independent


def advance(
    rng: np.random.Generator, occupied: Bools, tau_capture: Floats, tau_emission: Floats, seconds: float
) -> Bools:
    """The states after a time at constant bias, whatever happened in between."""
    settled = tau_emission / (tau_capture + tau_emission)
    progress = -np.expm1(-seconds * (1 / tau_capture + 1 / tau_emission))
    return rng.random(len(occupied)) < occupied + (settled - occupied) * progress


def periodic_occupancy(
    start: ArrayLike, period: Sequence[tuple[Floats, Floats, float]], loops: int
) -> Floats:
    """Return the chance that each defect is occupied after many periods of steps (tau_c, tau_e, seconds).

    One period maps the chance p to p exp(-x) + b, so the chance nears b / (1 - exp(-x)) as exp(-loops x).
    """
    exponent, gained = np.zeros(np.shape(start)), np.zeros(np.shape(start))
    for tau_capture, tau_emission, seconds in period:
        step = seconds * (1 / tau_capture + 1 / tau_emission)
        gained += (tau_emission / (tau_capture + tau_emission) - gained) * -np.expm1(-step)
        exponent += step
    initial = np.asarray(start, float)
    chance: Floats = initial + (gained / -np.expm1(-exponent) - initial) * -np.expm1(-loops * exponent)
    return chance


@dataclass(frozen=True)
class Switching:
    """What a set of defects did during a run of samples."""

    shift: Floats  # the sum of the occupied amplitudes, averaged over each sample's aperture
    occupied: Bools  # at the end
    edges: dict[int, Floats]  # by defect: its switching times, unless too fast to follow


def switch(
    rng: np.random.Generator,
    occupied: Bools,
    amplitude: Floats,
    tau_capture: Floats,
    tau_emission: Floats,
    times: Floats,
    aperture: float = 0.0,
) -> Switching:
    """Follow each defect from `times[0]`, where it is in state `occupied`, to the end of the last sample."""
    start, end = times[0], times[-1] + aperture
    first = start + rng.exponential(np.where(occupied, tau_emission, tau_capture))
    blurred = 2 * (end - start) / (tau_capture + tau_emission) > _MOST_SWITCHES_A_SAMPLE * len(times)
    final, edges = occupied.copy(), {}
    at, steps = [np.array([start])], [np.array([amplitude[occupied & ~blurred].sum()])]
    for index in np.flatnonzero((first < end) & ~blurred):
        dwells = (tau_capture[index], tau_emission[index])[:: 1 if occupied[index] else -1]
        edges[int(index)] = own = _edges(rng, first[index], end, dwells)
        at.append(own)
        steps.append(amplitude[index] * (-1.0) ** (np.arange(len(own)) + occupied[index]))
        final[index] ^= len(own) % 2 == 1
    shift = average(np.concatenate(at), np.concatenate(steps), times, aperture)
    for index in np.flatnonzero(blurred):
        share = _blurred_share(rng, tau_capture[index], tau_emission[index], len(times), aperture)
        shift += amplitude[index] * share
        final[index] = rng.random() < share[-1]
    return Switching(shift, final, edges)


def _edges(rng: np.random.Generator, first: float, end: float, dwells: Sequence[float]) -> Floats:
    edges = np.array([first])
    while edges[-1] < end:
        pairs = int((end - edges[-1]) / sum(dwells)) + 2
        edges = np.append(edges, edges[-1] + np.cumsum(rng.exponential(dwells, (pairs, 2))))
    return edges[edges < end]


def average(at: Floats, steps: Floats, times: Floats, aperture: float) -> Floats:
    """A staircase, averaged from each time to that time plus the aperture."""
    count = len(times)
    after = np.searchsorted(times, at)
    level = np.cumsum(np.bincount(after, steps, count + 1), dtype=np.float64)[:count]
    if aperture == 0:
        return level
    inside = np.maximum(times[after - 1] + aperture - at, 0) * (after > 0) / aperture
    return level + np.bincount(np.maximum(after - 1, 0), steps * inside, count)


def _blurred_share(
    rng: np.random.Generator, tau_capture: float, tau_emission: float, count: int, aperture: float
) -> Floats:
    """The occupied share of each aperture, as a mean of one state for each two correlation times."""
    looks = int(min(1 + aperture * (1 / tau_capture + 1 / tau_emission) / 2, 1e9))
    return rng.binomial(looks, tau_emission / (tau_capture + tau_emission), count) / looks


def pink_noise(rng: np.random.Generator, count: int) -> Floats:
    """1/f noise whose variance is 1 for each decade of frequency."""
    size = 1 << max(count.bit_length(), 1)  # longer than the record, which would otherwise be periodic
    bins = np.arange(1, size // 2 + 1)
    spectrum = (rng.normal(size=len(bins)) + 1j * rng.normal(size=len(bins))) / np.sqrt(bins * np.log(10))
    return np.fft.irfft(np.append(0, spectrum), size)[:count] * (size / 2)


@dataclass(frozen=True)
class SimulatedTrace:
    times: Floats
    values: Floats
    clean: Floats  # without noise and ADC steps
    occupied: Bools  # (trap, sample)


def simulate_trace(
    times: ArrayLike,
    traps: Sequence[tuple[float, float, float]] = (),
    *,
    emissions: Sequence[tuple[float, float]] = (),
    noise: float = 0.0,
    flicker: float = 0.0,
    adc_step: float = 0.0,
    seed: int = 0,
) -> SimulatedTrace:
    """A threshold-shift trace with known truth, to analyse with `quantity="vth"`.

    `traps` holds (amplitude, tau_capture, tau_emission), and `emissions` holds (time, amplitude).
    `noise` is the standard deviation of white noise; `flicker` that of one decade of 1/f noise.
    """
    at = np.asarray(times, float)
    if at.ndim != 1 or len(at) == 0 or not np.all(np.isfinite(at)) or np.any(np.diff(at) <= 0):
        raise InputError("times must be a list of finite, rising numbers")
    if not all(len(trap) == 3 and min(trap) > 0 for trap in traps):
        raise InputError("each trap is (amplitude, tau_capture, tau_emission), all above zero")
    rng = np.random.default_rng(seed)
    occupied = np.zeros((len(traps), len(at)), bool)
    for row, (_, tau_capture, tau_emission) in zip(occupied, traps, strict=True):
        state = rng.random(1) < tau_emission / (tau_capture + tau_emission)
        row[:] = (
            switch(rng, state, np.ones(1), np.array([tau_capture]), np.array([tau_emission]), at).shift > 0.5
        )
    clean = np.array([trap[0] for trap in traps], float) @ occupied
    for time, amplitude in emissions:
        clean += amplitude * (at < time)
    values = clean + noise * rng.normal(size=len(at)) + flicker * pink_noise(rng, len(at))
    return SimulatedTrace(at, np.round(values / adc_step) * adc_step if adc_step else values, clean, occupied)
