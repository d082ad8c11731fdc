"""Finds the traps behind the levels of a Gaussian mixture, for the methods "gmm" and "mle".

The papers of those methods stop at the levels. Here each sample takes its nearest level, and the traps are
the fewest amplitudes whose sums give every level.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.special import gammaincinv, ndtr

from labrtn.analysis.published.confidence import awano_warnings, dwell_warnings
from labrtn.analysis.published.mixture import GaussianMixture
from labrtn.analysis.published.trace import SignedTrace, count_pairs, rtn_result, state_bits
from labrtn.analysis.results import Interval, RtnResult, Trap, amplitude_interval
from labrtn.core.arrays import Bools, Floats, Ints
from labrtn.errors import Diagnostic

MAX_TRAPS = 6
CANDIDATES = 10  # how many of the commonest jump sizes are tried as amplitudes


@dataclass(frozen=True, eq=False)
class AssignedLevels:
    """A trace's samples, each assigned to the nearest level."""

    means: Floats
    noise: float
    errors: Floats  # of the means
    index: Ints  # one for each usable sample
    jumps: Ints  # jumps[i, j]: from level i to level j
    misassigned: Floats  # misassigned[i, j]: samples of level i that noise is expected to carry to level j

    @classmethod
    def of(cls, trace: SignedTrace, mixture: GaussianMixture) -> "AssignedLevels":
        used, index = np.unique(mixture.nearest(trace.samples), return_inverse=True)
        means, noise = mixture.means[used], float(mixture.sigmas[0])
        sizes = np.maximum(mixture.weights[used] * len(index), 1)
        borders = np.r_[-np.inf, (means[1:] + means[:-1]) / 2, np.inf]
        misassigned = sizes[:, None] * np.diff(ndtr((borders - means[:, None]) / noise))
        jumps = count_pairs(index, len(means))
        np.fill_diagonal(misassigned, 0)
        np.fill_diagonal(jumps, 0)
        return cls(means, noise, _errors_of_means(means, sizes, noise), index, jumps, misassigned)


@dataclass(frozen=True, eq=False)
class Decomposition:
    """The independent traps that explain a set of levels. There are none if no such traps exist."""

    traps: tuple[Trap, ...]
    baseline: float  # the level with every trap empty
    independent: bool
    warnings: list[Diagnostic]


def levels_result(
    trace: SignedTrace, dt: float, method: str, mixture: GaussianMixture, limit: float
) -> RtnResult:
    """Build the RTN result of a mixture. `limit` is the method's detection limit, in units of the noise."""
    levels = AssignedLevels.of(trace, mixture)
    found = explain(trace, levels, np.full(len(trace.values), dt))
    return rtn_result(
        trace,
        dt,
        method,
        fitted_shift=levels.means[trace.held(levels.index)],
        noise=levels.noise,
        detection_limit=limit * levels.noise,
        traps=found.traps,
        warnings=found.warnings,
        independent=found.independent,
    )


def explain(trace: SignedTrace, levels: AssignedLevels, spans: Floats) -> Decomposition:
    """Find the traps behind the levels, and time them. `spans` gives each sample its seconds."""
    index = trace.held(levels.index)
    bits = _decompose(levels)
    if bits is None:
        warning = Diagnostic(
            "not_independent",
            f"No set of independent two-state traps gives these {len(levels.means)} levels and their jumps, "
            "so no trap is listed. The default method can tell coupled defects from noise and drift.",
        )
        return Decomposition(
            (), levels.means[0], False, [warning, *awano_warnings(trace, levels.means[index], ())]
        )

    design = np.c_[np.ones(len(bits)), bits] / levels.errors[:, None]
    covariance = np.linalg.inv(design.T @ design)
    sizes = covariance @ design.T @ (levels.means / levels.errors)
    traps, warnings = [], []
    for k in np.argsort(-sizes[1:]):
        false = 2 * float(levels.misassigned[bits[:, k, None] != bits[:, k]].sum())  # there and back
        error = float(np.sqrt(covariance[k + 1, k + 1]))
        trap = _trap(float(sizes[k + 1]), error, bits[index, k] == 1, spans * trace.seen, false)
        traps.append(trap)
        if false > 0.1 * trap.switches:
            message = (
                f"Noise alone makes about {min(false / trap.switches, 1):.0%} of trap {len(traps)}'s "
                "switches, so its time constants are too short. Use a method that follows time order."
            )
            warnings.append(Diagnostic("false_switches", message))
    warnings += dwell_warnings(traps, float(np.median(spans))) if not warnings else []
    warnings += awano_warnings(trace, levels.means[index], traps)
    return Decomposition(tuple(traps), float(sizes[0]), True, warnings)


def _errors_of_means(means: Floats, sizes: Floats, noise: float) -> Floats:
    """Return the levels' standard errors from the Fisher information, which is low where levels overlap."""
    size = len(means)
    offsets = np.linspace(-6, 6, 49)
    z = ((means[:, None] + noise * offsets).reshape(-1, 1) - means) / noise
    share = sizes * np.exp(-0.5 * z**2)
    share /= share.sum(axis=1, keepdims=True)
    mass = np.outer(sizes, np.exp(-0.5 * offsets**2) / np.exp(-0.5 * offsets**2).sum()).ravel()
    scores = np.c_[share * z, share, (share * (z**2 - 1)).sum(axis=1)]  # means, ln sizes, ln noise
    information = scores.T @ (mass[:, None] * scores) + 1e-9 * np.eye(2 * size + 1)
    errors: Floats = noise * np.sqrt(np.diag(np.linalg.inv(information))[:size])
    return errors


def _decompose(levels: AssignedLevels) -> Ints | None:
    """Return each trap's occupancy at each level as bits[level, trap], or None if no traps explain them."""
    size = len(levels.means)
    if size == 1:
        return np.zeros((1, 0), dtype=np.intp)
    slack = levels.noise / 2 + 3 * levels.errors
    candidates = _jump_sizes(levels)
    for count in range(int(np.ceil(np.log2(size))), min(size - 1, MAX_TRAPS) + 1):
        table, fits = state_bits(count), []
        for amplitudes in combinations(candidates, count):
            sums = table @ np.array(amplitudes)
            # The best-known level may be any joint state: the empty one need not have been visited.
            anchor = levels.means[levels.errors.argmin()]
            misses = np.abs((levels.means - anchor + sums[:, None])[:, :, None] - sums)
            for states in misses.argmin(axis=2)[np.all(misses.min(axis=2) < slack, axis=1)]:
                bits = table[states]
                if len(set(states)) == size and np.linalg.matrix_rank(bits - bits[0]) == count:
                    fits.append(bits)
        if fits:
            best = min(fits, key=lambda bits: _joint_jumps(bits, levels.jumps))
            return best if _looks_independent(best, levels) else None
    return None


def _jump_sizes(levels: AssignedLevels) -> list[float]:
    """Return the distinct sizes of the jumps between levels, the most common first."""
    sizes: list[float] = []
    both = np.triu(levels.jumps + levels.jumps.T)
    for flat in np.argsort(-both, axis=None)[: np.count_nonzero(both)]:
        low, high = divmod(int(flat), len(both))
        size = float(levels.means[high] - levels.means[low])
        if all(abs(size - other) > levels.noise / 4 for other in sizes):
            sizes.append(size)
    return sizes[:CANDIDATES]


def _joint_jumps(bits: Ints, jumps: Ints | Floats) -> float:
    """Count the jumps in which two or more traps would have to switch at once."""
    return float(jumps[(bits[:, None] != bits).sum(axis=2) > 1].sum())


def _looks_independent(bits: Ints, levels: AssignedLevels) -> bool:
    """Return True if simultaneous switches are as rare as by chance, and no likely joint state is absent."""
    switches = np.array([levels.jumps[column[:, None] != column].sum() for column in bits.T])
    by_chance = sum(a * b for a, b in combinations(switches, 2)) / len(levels.index)
    expected = by_chance + 2 * _joint_jumps(bits, levels.misassigned)
    if _joint_jumps(bits, levels.jumps) > 1.5 * expected + 4 * np.sqrt(expected) + 2:
        return False
    occupancy = np.bincount(levels.index) @ bits / len(levels.index)
    absent = np.delete(state_bits(bits.shape[1]), bits @ (1 << np.arange(bits.shape[1])), axis=0)
    chance = np.where(absent, occupancy, 1 - occupancy)
    visits = (chance.prod(axis=1, keepdims=True) / chance) @ (switches / 2)
    return bool(np.all(visits < 10))


def _trap(amplitude: float, error: float, occupied: Bools, spans: Floats, false_switches: float) -> Trap:
    """Build a trap from its history. Switches that noise probably made widen its time intervals."""
    real_share = 1 - false_switches / np.count_nonzero(np.diff(occupied))

    def time_constant(inside: Bools) -> tuple[float, Interval]:
        """Return the time in a state over the number of exits from it, and its exact Poisson interval."""
        time, exits = float(spans[inside].sum()), np.count_nonzero(inside[:-1] & ~inside[1:])
        fewest = float(gammaincinv(exits, 0.025)) * real_share if exits else 0.0
        interval = time / float(gammaincinv(exits + 1, 0.975)), time / fewest if fewest > 0 else np.inf
        return time / max(int(exits), 1), interval

    (capture, capture_interval), (emission, emission_interval) = map(time_constant, (~occupied, occupied))
    return Trap(
        amplitude=amplitude,
        tau_capture=capture,
        tau_emission=emission,
        amplitude_interval=amplitude_interval(amplitude, error),
        tau_capture_interval=capture_interval,
        tau_emission_interval=emission_interval,
        occupied=occupied,
    )
