"""Warms up the Gibbs sampler of `gibbs` by simulated annealing, and so chooses the number of traps.

Each round adds surplus traps, cools the sampler from a high temperature, and prunes the traps that the trace
does not need. Rounds are repeated for as long as they improve the score.
The dropping of traps follows section 2.3 of Awano et al.
"""

from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from labrtn.analysis.published.gibbs import NOISE, GibbsState, Sampler
from labrtn.analysis.published.trace import state_bits
from labrtn.core.arrays import Floats

MAX_ROUNDS = 8
MAX_FAILED_ROUNDS = 2  # rounds without a gain
MAX_TEMPERATURE = 9.0
COOLING_SWEEPS, COLD_SWEEPS, TRIAL_SWEEPS = 8, 8, 4
DEGENERATE = 0.2  # of the noise: a smaller amplitude has converged on zero
SAME_SCORE = 10.0  # nats; draws from one optimum scatter by less


def warm_up(sampler: Sampler, max_traps: int) -> GibbsState:
    """Return the best state that the rounds of annealing find, with at most `max_traps` traps."""
    jumps = _jump_sizes(sampler.samples)
    best = _sweep_and_drop(sampler, GibbsState.without_traps(float(np.mean(sampler.samples))), 2)
    failures = 0
    for _ in range(MAX_ROUNDS):
        state = _with_surplus(best, max_traps, jumps, sampler)
        for temperature in np.geomspace(MAX_TEMPERATURE, 1, COOLING_SWEEPS):
            state = sampler.sweep(state, temperature)
        state = _prune(sampler, _sweep_and_drop(sampler, state, COLD_SWEEPS))
        gain = score(state, sampler) - score(best, sampler)
        if gain > 0:
            best = state
        failures = 0 if gain > SAME_SCORE else failures + 1
        # A state that needs all `max_traps` traps may be a bad local optimum, so the rounds then go on.
        if failures >= MAX_FAILED_ROUNDS and len(best.amplitudes) < max_traps:
            break
    return best


def score(state: GibbsState, sampler: Sampler) -> float:
    """Return the log-likelihood, less the BIC penalty of each trap's three parameters."""
    return state.log_likelihood - 1.5 * float(np.log(len(sampler.samples))) * len(state.amplitudes)


def _sweep_and_drop(sampler: Sampler, state: GibbsState, sweeps: int) -> GibbsState:
    """Run sweeps, and drop the traps whose amplitude goes to zero or that stop switching."""
    while sweeps:
        state = sampler.sweep(state)
        alive = np.flatnonzero((state.amplitudes > DEGENERATE * state.precision**-0.5) & (state.switches > 0))
        sweeps = sweeps - 1 if len(alive) == len(state.amplitudes) else max(sweeps - 1, 1)
        state = state.only(alive)
    return state


def _prune(sampler: Sampler, state: GibbsState) -> GibbsState:
    """Drop each trap that the others can do without, such as one that shares another's switches."""
    for k in np.argsort(state.switches):
        rest = state.only(np.delete(np.arange(len(state.amplitudes)), k))
        if state.amplitudes[k] > 3 * NOISE:
            # Freeze the trap in its usual state, so that another of its size can take over its switches.
            frozen = state.amplitudes[k] * (round(state.occupancy[k]) - state.occupancy[k])
            rest = replace(rest, baseline=rest.baseline + frozen)
        rest = _sweep_and_drop(sampler, rest, TRIAL_SWEEPS)
        if score(rest, sampler) > score(state, sampler):
            return _prune(sampler, rest)
    return state


def _with_surplus(state: GibbsState, max_traps: int, jumps: Floats, sampler: Sampler) -> GibbsState:
    """Add traps up to `max_traps`, preferring the sizes of jumps that no present trap explains."""
    rng, count = sampler.rng, len(state.amplitudes)
    if count == max_traps:  # make room by letting one or two go
        state = state.only(rng.permutation(count)[rng.integers(1, 3) :])
    excess = np.sqrt(max(1 / state.precision - NOISE**2, 0))
    while len(state.amplitudes) < max_traps:
        odd = jumps[np.all(np.abs(jumps[:, None] - state.amplitudes) > 3 * NOISE, axis=1)]
        # A few odd jumps are two traps switching at once, unless the fit is still poor.
        if len(odd) > (0 if excess > 3 * NOISE else rng.exponential(0.03 * len(jumps))):
            amplitude = float(rng.choice(odd))
        elif len(jumps) and excess > NOISE and rng.random() < 0.5:
            amplitude = float(rng.choice(jumps))
        else:
            amplitude = NOISE * float(np.exp(rng.uniform(np.log(0.4), np.log(4))))
        expected_switches = 10 + len(jumps) / max_traps
        state = state.with_trap(amplitude, expected_switches / len(sampler.x))  # `x` includes the gaps
    return _best_baseline(state, sampler)


def _best_baseline(state: GibbsState, sampler: Sampler) -> GibbsState:
    """Return the state with the baseline that puts its levels closest to the samples."""
    sums = state_bits(len(state.amplitudes)) @ state.amplitudes
    probes = np.quantile(sampler.samples, np.linspace(0.005, 0.995, 100))
    trials = (probes[::11, None] - sums).ravel()
    misses = np.min((probes[:, None, None] - trials[:, None] - sums) ** 2, axis=2).mean(axis=0)
    return replace(state, baseline=float(trials[misses.argmin()]), precision=1 / (NOISE**2 + misses.min()))


def _jump_sizes(samples: Floats) -> Floats:
    """Return the sizes of the significant steps between the means of adjacent windows of several widths."""
    running = np.r_[0, np.cumsum(samples)]
    taken, sizes = np.zeros(len(running), dtype=np.bool_), [np.empty(0)]
    for width in (w for w in (1, 4, 16, 64) if 2 * w < len(samples)):
        step = np.pad(np.abs(running[2 * width :] - 2 * running[width:-width] + running[: -2 * width]), width)
        found = (step > 5 * NOISE * np.sqrt(2 * width)) & (step == maximum_filter1d(step, 2 * width - 1))
        found &= ~maximum_filter1d(taken, 2 * width + 1)
        taken |= found
        sizes.append(step[found] / width)
    return np.concatenate(sizes)
