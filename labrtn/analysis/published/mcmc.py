"""Samples the posterior of a trace's traps by Markov chain Monte Carlo, and summarizes the draws.

The method is that of Awano et al., "Bayesian Estimation of Multi-Trap RTN Parameters Using Markov Chain Monte
Carlo Method". `gibbs` has the sampler, and `tempering` its warm-up.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from labrtn.analysis.inputs import Samples, check_samples, empty_rtn
from labrtn.analysis.published.confidence import awano_warnings, dwell_warnings
from labrtn.analysis.published.gibbs import KNOWN_NOISE_SHAPE, NOISE, GibbsState, Sampler
from labrtn.analysis.published.tempering import DEGENERATE, SAME_SCORE, score, warm_up
from labrtn.analysis.published.trace import SignedTrace, rtn_result, state_bits
from labrtn.analysis.results import Interval, Posterior, Quantity, RtnResult, Trap
from labrtn.core.arrays import Bools, Floats, Ints
from labrtn.errors import Diagnostic, InputError

MAX_BELIEFS = 1 << 27  # samples times joint states: 1 GiB of beliefs
MAX_R_HAT = 1.1
MAX_TRAPS, SWEEPS, CHAINS = 5, 200, 2  # the defaults
DETECTABLE = 37.0  # amplitude x sqrt(samples) / noise, measured on traps that switch a hundred times


@dataclass(frozen=True, eq=False)
class _Draws:
    """The kept draws, indexed [chain, draw, ...], in the sampler's units."""

    baseline: Floats
    noise: Floats
    amplitudes: Floats
    taus: Floats
    path: Ints  # each sample's commonest joint state


def analyze_mcmc(
    values: ArrayLike,
    dt: float,
    quantity: Quantity,
    *,
    max_traps: int = MAX_TRAPS,
    sweeps: int = SWEEPS,
    chains: int = CHAINS,
    noise: float | None = None,
    seed: int = 0,
) -> RtnResult:
    """Sample the posterior of every trap's amplitude, time constants and states.

    Args:
        values: The samples, in any unit. NaN marks a missing one.
        dt: The time between samples, in seconds.
        quantity: "current", "vth" or "frequency", as for `analyze_rtn`.
        max_traps: The number of traps to start from. Those that the trace does not need are pruned.
        sweeps: The number of draws kept from each chain, after its warm-up.
        chains: The number of chains. Each starts from traps of its own.
        noise: The standard deviation of the bench's noise, measured without RTN, in the unit of `values`. If
            given, it gets the paper's tight prior.
        seed: Picks the random numbers.

    Returns:
        A result like that of `analyze_rtn`, with the draws in `posterior`.

    Raises:
        InputError: If an argument is malformed, or the trace is too long for `max_traps`.

    Example:
        >>> import numpy as np
        >>> values = np.tile(np.repeat([0.0, 8.0], 50), 20) + np.random.default_rng(0).normal(size=2000)
        >>> [round(trap.amplitude) for trap in analyze_mcmc(values, 1e-3, "vth", max_traps=2).traps]
        [8]
    """
    _check_options(max_traps, sweeps, chains, noise)
    samples = check_samples(values, dt, quantity)
    if samples.why_unusable:
        return samples.finish(empty_rtn(samples, "mcmc"))
    return samples.finish(fit_mcmc(samples, max_traps, sweeps, chains, noise, seed))


def fit_mcmc(
    samples: Samples,
    max_traps: int = MAX_TRAPS,
    sweeps: int = SWEEPS,
    chains: int = CHAINS,
    noise: float | None = None,
    seed: int = 0,
) -> RtnResult:
    """Warm up each chain, draw from the best set of traps that any found, and check the draws."""
    _check_size(len(samples.values), max_traps)
    trace, dt = SignedTrace(samples.values, samples.quantity), samples.dt
    unit, origin = (noise or trace.noise) / NOISE, float(np.median(trace.samples))
    noise_shape = KNOWN_NOISE_SHAPE if noise else 1.0
    sampler = Sampler((trace.shift - origin) / unit, max_traps, noise_shape, np.random.default_rng(seed))

    starts = [warm_up(sampler, max_traps) for _ in range(chains)]
    best = max(starts, key=lambda state: score(state, sampler))
    agree = [
        len(state.amplitudes) == len(best.amplitudes)
        and score(best, sampler) - score(state, sampler) < SAME_SCORE
        for state in starts
    ]
    draws = _sample(sampler, [state if ok else best for state, ok in zip(starts, agree, strict=True)], sweeps)

    amplitudes = np.median(np.concatenate(draws.amplitudes), axis=0)
    order = np.argsort(-amplitudes)
    occupied = state_bits(len(order))[draws.path] == 1
    posterior = _posterior(draws, order, unit, dt, sum(agree))
    traps = [_trap(posterior, number, occupied[:, k].copy()) for number, k in enumerate(order)]
    fitted = origin + unit * (np.median(draws.baseline) + occupied @ amplitudes)
    warnings = awano_warnings(trace, fitted, traps, noise) + dwell_warnings(traps, dt)
    spread = float(np.median(posterior.noise))
    return rtn_result(
        trace,
        dt,
        "mcmc",
        fitted_shift=fitted,
        noise=spread,
        detection_limit=spread * max(DEGENERATE, DETECTABLE / len(trace.samples) ** 0.5),
        traps=traps,
        warnings=warnings + _sampler_warnings(posterior, len(traps) == max_traps),
        independent=True,
        posterior=posterior,
    )


def _check_options(max_traps: int, sweeps: int, chains: int, noise: float | None) -> None:
    for name, given, least in ("max_traps", max_traps, 1), ("sweeps", sweeps, 20), ("chains", chains, 1):
        if not isinstance(given, int | np.integer) or given < least:
            raise InputError(f"{name} must be a whole number of at least {least}, not {given!r}.")
    if noise is not None and not 0 < noise < np.inf:
        raise InputError(f"noise must be a positive standard deviation, or None, not {noise}.")


def _check_size(samples: int, max_traps: int) -> None:
    if max_traps > 8 or samples << max_traps > MAX_BELIEFS:
        raise InputError(
            f"method='mcmc' takes up to 8 traps, and {MAX_BELIEFS >> min(max_traps, 8):,} samples with that "
            f"many; this is {max_traps} traps and {samples:,} samples. Use the default method."
        )


def _sample(sampler: Sampler, starts: list[GibbsState], sweeps: int) -> _Draws:
    """Run a chain from each start, drop a short burn-in, and keep `sweeps` draws of each."""
    every = np.arange(len(sampler.x))
    votes = np.zeros((len(every), 1 << len(starts[0].amplitudes)), dtype=np.uint16)
    chains: list[list[GibbsState]] = []
    for start in starts:
        state = start.only(np.argsort(-start.amplitudes))  # the same labels in every chain
        chains.append([])
        for number in range(-sweeps // 10, sweeps):
            state = sampler.sweep(state)
            if number >= 0:
                chains[-1].append(state)
                if number % (sweeps // 20) == 0:
                    votes[every, sampler.path] += 1

    def gather(name: str) -> Floats:
        return np.array([[getattr(state, name) for state in chain] for chain in chains])

    noise, taus = gather("precision") ** -0.5, 1 / gather("rates")
    return _Draws(gather("baseline"), noise, gather("amplitudes"), taus, votes.argmax(axis=1))


def _posterior(draws: _Draws, order: Ints, unit: float, dt: float, agreeing: int) -> Posterior:
    """Convert the draws to the input's unit and to seconds, and add their convergence diagnostics."""
    amplitudes, taus = unit * draws.amplitudes[:, :, order], dt * draws.taus[:, :, order]
    everything = np.dstack([amplitudes, taus[..., 0], taus[..., 1], draws.noise])
    r_hats, sizes = zip(*(convergence(everything[:, :, i]) for i in range(everything.shape[2])), strict=True)
    return Posterior(
        amplitude=amplitudes,
        tau_capture=taus[..., 0],
        tau_emission=taus[..., 1],
        noise=unit * draws.noise,
        r_hat=max(r_hats),
        effective_draws=min(sizes),
        agreeing_chains=agreeing,
    )


def convergence(draws: Floats) -> tuple[float, float]:
    """Return the rank-based split R-hat and effective sample size of one parameter's draws[chain, draw]."""
    length = draws.shape[1] // 2
    halves = draws[:, : 2 * length].reshape(-1, length)
    ranks = np.searchsorted(np.sort(halves, axis=None), halves).astype(np.float64)
    within = float(ranks.var(axis=1, ddof=1).mean())
    if within == 0:
        return np.inf, 1.0
    total = within * (length - 1) / length + float(ranks.mean(axis=1).var(ddof=1))
    spectrum = np.abs(np.fft.rfft(ranks - ranks.mean(axis=1, keepdims=True), 2 * length)) ** 2
    correlation = 1 - (within - np.fft.irfft(spectrum.mean(axis=0))[:length] / length) / total
    pairs = correlation[: length - 1 : 2] + correlation[1::2]
    positive = pairs[np.logical_and.accumulate(pairs > 0)]  # Geyer's rule: the rest is noise
    return (total / within) ** 0.5, ranks.size / max(2 * float(positive.sum()) - 1, 1)


def _trap(posterior: Posterior, k: int, occupied: Bools) -> Trap:
    def interval(draws: Floats) -> Interval:
        low, high = np.quantile(draws[:, :, k], [0.025, 0.975])
        return float(low), float(high)

    return Trap(
        amplitude=float(np.median(posterior.amplitude[:, :, k])),
        tau_capture=float(np.median(posterior.tau_capture[:, :, k])),
        tau_emission=float(np.median(posterior.tau_emission[:, :, k])),
        amplitude_interval=interval(posterior.amplitude),
        tau_capture_interval=interval(posterior.tau_capture),
        tau_emission_interval=interval(posterior.tau_emission),
        occupied=occupied,
    )


def _sampler_warnings(posterior: Posterior, full: bool) -> list[Diagnostic]:
    warnings = []
    if posterior.r_hat > MAX_R_HAT:
        message = f"The chains have not converged (R-hat is {posterior.r_hat:.2f}). Run more sweeps."
        warnings.append(Diagnostic("not_converged", message))
    if posterior.agreeing_chains < min(2, len(posterior.noise)):
        message = "Only one chain found this set of traps, so a better one may exist. Run more chains."
        warnings.append(Diagnostic("chains_disagree", message))
    if full:
        message = "No trap was left over to prune, so there may be more. Raise max_traps."
        warnings.append(Diagnostic("trap_limit", message))
    return warnings
