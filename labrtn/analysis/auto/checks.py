"""What the analysis set aside, and what it doubts. Each check gives sentences for the user, or none.

The three confidence criteria are those of Awano et al., "Bayesian estimation of multi-trap RTN parameters
using Markov chain Monte Carlo method", restated in units of the measured noise.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np

from labrtn.analysis.auto.chain import MOST_TRAPS
from labrtn.analysis.auto.fit import Fit
from labrtn.analysis.auto.merit import clarity, traps_of
from labrtn.analysis.auto.refine import alike
from labrtn.analysis.auto.solve import Solution
from labrtn.analysis.results import Trap

Sentences = Iterator[str]
SHORT_RECORD = 200  # samples


def treatments(solution: Solution) -> Sentences:
    """What was done to the trace before or while fitting it. None of these is a reason for distrust."""
    fit, trace = solution.fit, solution.fit.cells.trace
    if solution.hum:
        yield (
            f"Hum of {solution.hum:.3g} rms was removed. Integrating over whole mains cycles would avoid it."
        )
    if trace.red:
        yield "The noise is the device's own, as from many small traps. Only those well above it are listed."
    if trace.pole:
        slowness = -trace.stride / np.log(trace.pole)
        yield (
            f"A low-pass filter with a time constant of {slowness:.2g} samples was undone; "
            "briefer dwells may be lost."
        )
    if trace.stride > 1:
        yield (
            f"Blocks of {trace.stride} samples were averaged, since neighbours are not independent. "
            "Only a faster amplifier would resolve briefer dwells."
        )
    if spikes := np.count_nonzero(~fit.cells.on_edge[fit.strays]):
        yield f"Spikes were ignored: {spikes} in all. If they are visits to another level, sample faster."


def doubts_on_fit(solution: Solution, fit: Fit) -> Sentences:
    """The residuals against the noise: Awano's first criterion."""
    trace, count = fit.cells.trace, len(solution.samples)
    if fit.model.noise > 1.4:
        yield (
            f"The fit leaves {fit.model.noise:.1f} times the sample-to-sample noise unexplained, "
            "so traps may be missing. Sample faster, or lower the noise."
        )
    if np.count_nonzero(~fit.cells.on_edge[fit.strays]) > max(0.02 * trace.size, 3):
        yield (
            "Over 2% of the samples lie at no level: something switches faster than the sampling. "
            "Sample faster."
        )
    if trace.size * trace.stride < count / 2:
        yield "Over half of the record is missing. Measure again with fewer gaps."
    if len(traps_of(solution.fit).amplitudes) == MOST_TRAPS:
        yield (
            f"The limit of {MOST_TRAPS} traps was reached, and there may be more. A smaller device has fewer."
        )


def doubts_on_traps(solution: Solution, traps: Sequence[Trap]) -> Sentences:
    """Awano's second and third criteria, and the background's spectrum against each trap's steps."""
    fit, chain = solution.fit, traps_of(solution.fit)
    if not len(chain.amplitudes):
        return
    sizes = np.abs(chain.amplitudes) * fit.cells.trace.unit
    for one, other in combinations(traps, 2):
        if _alike_in_time(one, other):
            yield (
                f"The traps of {one.amplitude:.3g} and {other.amplitude:.3g} are nearly always in the "
                "same state, and may be one defect. Record for longer."
            )
    for k, j in np.argwhere(np.triu(alike(fit, chain)))[:1]:
        yield (
            f"The traps of {sizes[k]:.3g} and {sizes[j]:.3g} make steps too alike to tell which one "
            "moved, so their time constants may be mixed. Another bias may set their amplitudes apart."
        )
    coloured = fit.cells.wander.steady > 0 and solution.fit.background.excess.any()
    for k in np.flatnonzero(coloured & (clarity(fit) < 1.5)):
        yield (
            f"The trap of {sizes[k]:.3g} barely stands out of the slow noise, which may bias it. "
            "Lower the 1/f noise and the drift."
        )


def _alike_in_time(one: Trap, other: Trap) -> bool:
    """Rogers-Tanimoto similarity above 0.9, unless both are merely seldom occupied, or seldom empty."""
    a, b = (trap.occupied[:: 1 + len(trap.occupied) // 10_000] for trap in (one, other))
    same, by_chance = np.mean(a == b), a.mean() * b.mean() + (1 - a.mean()) * (1 - b.mean())
    return bool(same / (2 - same) > 0.9 and 1 - same < 0.5 * (1 - by_chance))


def is_rough(trap: Trap) -> bool:
    return any(high > 2.5 * low for low, high in (trap.tau_capture_interval, trap.tau_emission_interval))


def doubts_on_precision(trap: Trap, resolution: float) -> Sentences:
    """`resolution` is the time between independent samples. A rough trap gets one sentence for that."""
    name = f"The trap of {trap.amplitude:.3g}"
    if is_rough(trap):
        times = "once" if trap.switches == 1 else f"{trap.switches} times"
        yield f"{name} is seen to switch only {times}, so its time constants are rough. Record for longer."
    elif trap.amplitude_interval[1] > 1.12 * trap.amplitude:
        yield (
            f"{name} is too faint for its amplitude to be known to 10%. Record for longer, "
            "or lower the noise."
        )
    if min(trap.tau_capture, trap.tau_emission) < 1.6 * resolution:
        yield f"{name} has dwells of under two samples, so most go unseen. Sample faster."


def uneven_dwells(trap: Trap) -> str | None:
    """A two-state trap's dwells are exponential, so that their standard deviation equals their mean."""
    dwells = np.diff(np.flatnonzero(trap.occupied[1:] != trap.occupied[:-1])).astype(np.float64)
    for own in (dwells[::2], dwells[1::2]):
        if len(own) < 15:
            continue
        variation, chance = np.log(own.std() / own.mean() + 1e-9), 4.5 / np.sqrt(len(own))
        if variation > max(np.log(1.5), chance):
            return (
                f"The trap of {trap.amplitude:.3g} switches in bursts: it has a hidden third state, "
                "and its time constants are averages. A longer record would time the pauses."
            )
        if variation < -max(np.log(2), chance) and own.mean() > 4:
            return f"The steps of {trap.amplitude:.3g} come too regularly for a trap. Look for interference."
    return None
