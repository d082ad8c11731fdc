"""Simulate one trace with known traps and emissions, without any bench or instrument."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from labrtn.core.arrays import Bools, Floats
from labrtn.errors import InputError
from labrtn.sim.physics.noise import pink_noise
from labrtn.sim.physics.telegraph import switch


@dataclass(frozen=True)
class SimulatedTrace:
    """A simulated trace, and the truth behind it.

    Attributes:
        times: The time of each sample, in seconds.
        values: The threshold shift as it would be measured, in the unit of the amplitudes.
        clean: The same without noise and without the converter's steps.
        occupied: Whether each trap is occupied at each sample, indexed by (trap, sample).
    """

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
    """Simulate a trace of threshold shifts with known traps and emissions.

    Each trap is a two-state Markov process in continuous time, which starts in equilibrium. Analyze the
    result with `quantity="vth"`. The amplitudes and the noise share one unit, usually volts.

    Args:
        times: The time of each sample in seconds, rising. They need not be evenly spaced.
        traps: For each RTN trap: its amplitude, and its `tau_capture` and `tau_emission` in seconds.
        emissions: For each one-off emission: its time in seconds, and its amplitude.
        noise: The standard deviation of the white noise.
        flicker: The standard deviation of the 1/f noise in one decade of frequency.
        adc_step: The step to which the values are rounded, or 0 for none.
        seed: The same seed gives the same trace.

    Returns:
        The trace. It has `times`, the measured `values`, the `clean` values without noise, and `occupied`,
        which tells the state of each trap at each sample.

    Raises:
        InputError: If the times do not rise, or a trap is not three numbers above zero.

    Example:
        >>> trace = simulate_trace(1e-3 * np.arange(1, 5001), [(2e-3, 0.1, 0.3)], noise=2e-4)
        >>> np.unique(trace.clean).tolist()
        [0.0, 0.002]
        >>> trace.occupied.shape
        (1, 5000)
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
        unit_trap = switch(rng, state, np.ones(1), np.array([tau_capture]), np.array([tau_emission]), at)
        row[:] = unit_trap.shift > 0.5  # its amplitude is 1
    clean = np.array([amplitude for amplitude, _, _ in traps], float) @ occupied
    for time, amplitude in emissions:
        clean += amplitude * (at < time)
    values = clean + noise * rng.normal(size=len(at)) + flicker * pink_noise(rng, len(at))
    if adc_step:
        values = np.round(values / adc_step) * adc_step
    return SimulatedTrace(at, values, clean, occupied)
