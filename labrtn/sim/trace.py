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
    """A threshold-shift trace with known truth, to analyze with `quantity="vth"`.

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
