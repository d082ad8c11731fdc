"""How good a fit with independent traps is, and how believable each trap."""

import numpy as np
from numpy.typing import NDArray

from labrtn.analysis.auto.chain import Traps
from labrtn.analysis.auto.fit import Fit
from labrtn.analysis.results import Floats

FREEDOM_COSTS = np.array([3.0, 7.0, 3.0])  # nats for steady wander, for ageing and for jitter


def traps_of(fit: Fit) -> Traps:
    assert isinstance(fit.model.chain, Traps)
    return fit.model.chain


def switches(fit: Fit) -> Floats:
    flips = traps_of(fit).tally(fit.moves)[0]
    return flips[:, 0] + flips[:, 1]


def plausible(fit: Fit) -> NDArray[np.bool_]:
    """A trap that switches once is a jump, and one that lasts a single sample is a spike."""
    return (switches(fit) >= 2) & traps_of(fit).lasting


def price(fit: Fit) -> float:
    """The cost of the trace and of the parameters. An amplitude costs as much as its digits."""
    traps = traps_of(fit)
    samples = 1 / (1 / np.maximum(traps.tally(fit.moves)[1], 1)).sum(axis=1)
    digits = np.log1p(4 * np.abs(traps.amplitudes) / fit.model.noise * np.sqrt(samples))
    in_use = np.array([*fit.cells.wander, fit.model.jitter]) > 0
    return fit.cost + float(np.sum(digits + 1) + in_use @ FREEDOM_COSTS)


def better(trial: Fit, fit: Fit) -> bool:
    """The law of the strays is a rough one, so a trap earns nothing merely by mopping some of them up."""
    return price(trial) - 3 * len(trial.strays) < price(fit) - 3 * len(fit.strays) - 0.5


def clarity(fit: Fit) -> Floats:
    """How far each trap's steps stand out of the measured noise; above 1, noise could not have made them."""
    traps = traps_of(fit)
    variance = fit.background.least_allan(1 / traps.flips).sum(axis=1)
    places = fit.cells.trace.size / np.maximum(switches(fit), 1)
    return np.where(plausible(fit), traps.amplitudes**2 / variance / (8 + 2 * np.log(places)), 0.0)
