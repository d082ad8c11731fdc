"""Simulates two-state defects (random telegraph signals) as Markov processes in continuous time.

`advance` and `periodic_occupancy` use closed forms to skip over times when nothing is sampled, such as a
stress. `switch` draws every switch while a device is sampled. All times are in seconds.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from labrtn.core.arrays import Bools, Floats

_MAX_SWITCHES_PER_SAMPLE = 20  # beyond this, successive samples of a defect are independent


def advance(
    rng: np.random.Generator, occupied: Bools, tau_capture: Floats, tau_emission: Floats, seconds: float
) -> Bools:
    """Draw whether each defect is occupied after so many seconds at constant bias."""
    settled = tau_emission / (tau_capture + tau_emission)
    progress = -np.expm1(-seconds * (1 / tau_capture + 1 / tau_emission))
    return rng.random(len(occupied)) < occupied + (settled - occupied) * progress


def periodic_occupancy(
    start: ArrayLike, period: Sequence[tuple[Floats, Floats, float]], loops: int
) -> Floats:
    """Return the probability that each defect is occupied after `loops` periods of a periodic bias.

    A period is a list of steps, each with its (tau_capture, tau_emission, seconds). One period maps the
    probability p to p exp(-x) + b. So p approaches b / (1 - exp(-x)) as exp(-loops x).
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
    """What a set of defects did during a row of samples."""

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
    """Draw the defects' switches from the first sample to the end of the last, and sample their shift.

    `occupied` holds the states at `times[0]`. A defect that switches many times within each sample is not
    followed switch by switch: its mean occupancy in each sample is drawn instead.
    """
    start, end = times[0], times[-1] + aperture
    first = start + rng.exponential(np.where(occupied, tau_emission, tau_capture))  # each one's first switch
    unresolved = 2 * (end - start) / (tau_capture + tau_emission) > _MAX_SWITCHES_PER_SAMPLE * len(times)
    final, edges = occupied.copy(), {}
    # The staircase of the resolved defects: its first step is their shift at the start.
    at = [np.array([start])]
    steps = [np.array([amplitude[occupied & ~unresolved].sum()])]
    for index in np.flatnonzero((first < end) & ~unresolved):
        if occupied[index]:  # after its first switch it is empty, and waits for a capture
            dwells = tau_capture[index], tau_emission[index]
        else:
            dwells = tau_emission[index], tau_capture[index]
        switches = _edges(rng, first[index], end, dwells)
        edges[int(index)] = switches
        at.append(switches)
        signs = (-1.0) ** (np.arange(len(switches)) + occupied[index])  # a capture is +1, an emission -1
        steps.append(amplitude[index] * signs)
        final[index] ^= len(switches) % 2 == 1
    shift = average(np.concatenate(at), np.concatenate(steps), times, aperture)
    for index in np.flatnonzero(unresolved):
        share = _unresolved_occupancy(rng, tau_capture[index], tau_emission[index], len(times), aperture)
        shift += amplitude[index] * share
        final[index] = rng.random() < share[-1]
    return Switching(shift, final, edges)


def _edges(rng: np.random.Generator, first: float, end: float, dwells: Sequence[float]) -> Floats:
    """Draw one defect's switching times from `first` until `end`. The two mean `dwells` alternate."""
    edges = np.array([first])
    while edges[-1] < end:
        pairs = int((end - edges[-1]) / sum(dwells)) + 2
        edges = np.append(edges, edges[-1] + np.cumsum(rng.exponential(dwells, (pairs, 2))))
    return edges[edges < end]


def average(at: Floats, steps: Floats, times: Floats, aperture: float) -> Floats:
    """Return the mean of a staircase over each sample's aperture. It has `steps` at the times `at`."""
    count = len(times)
    after = np.searchsorted(times, at)  # the first sample that has the whole of each step
    level = np.cumsum(np.bincount(after, steps, count + 1), dtype=np.float64)[:count]
    if aperture == 0:
        return level
    # A step within the aperture of the sample before counts there for the share of it that remains.
    inside = np.maximum(times[after - 1] + aperture - at, 0) * (after > 0) / aperture
    return level + np.bincount(np.maximum(after - 1, 0), steps * inside, count)


def _unresolved_occupancy(
    rng: np.random.Generator, tau_capture: float, tau_emission: float, count: int, aperture: float
) -> Floats:
    """Draw a fast defect's mean occupancy in each of `count` samples.

    An aperture is taken to hold one independent state for every two correlation times.
    """
    independent_states = int(min(1 + aperture * (1 / tau_capture + 1 / tau_emission) / 2, 1e9))
    return (
        rng.binomial(independent_states, tau_emission / (tau_capture + tau_emission), count)
        / independent_states
    )
