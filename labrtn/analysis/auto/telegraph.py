"""Tells faint or fast switching from Gaussian noise that has the same spectrum.

A trap too faint to show its steps adds a Lorentzian to the spectrum, and so can 1/f noise or a filter.
The test that settles it is a likelihood ratio: two hidden states against the best Gaussian process.
"""

from collections.abc import Iterator

import numpy as np

from labrtn.analysis.auto.background import Residual
from labrtn.analysis.auto.chain import NO_TRAPS, Traps
from labrtn.analysis.auto.em import em_step
from labrtn.analysis.auto.kernels import smooth
from labrtn.analysis.auto.noise import departure_from_gaussian, linear_cost
from labrtn.analysis.results import Floats

CONVINCING = 7.0  # nats
MOST_BLOCKS = 1 << 14


def find_telegraph(residual: Residual, room: int) -> Traps | None:
    """The most convincing trap at any time scale, or pair of traps if there is `room` for two."""
    best, most = None, CONVINCING
    size = 1 if residual.cells.trace.least_noise < 0.7 else 4  # coarse counts have two states too
    while 100 * size <= residual.cells.trace.size:
        if _has_memory(residual.blocks(size, MOST_BLOCKS // 4)):
            blocks = residual.blocks(size, MOST_BLOCKS)
            for found, gain in _fits(_level(blocks, 100), pairs=room > 1):
                if gain > most and found.flips.min() * len(blocks) > 1:
                    best, most = Traps(found.amplitudes, found.flips / size), gain
        size *= 4
    return best


def _fits(blocks: Floats, *, pairs: bool) -> Iterator[tuple[Traps, float]]:
    skewness, kurtosis = departure_from_gaussian(blocks)
    if abs(skewness) > 3 or kurtosis < -2.5:
        one, gain = _fit_switching(blocks, _guess(blocks, skewness))
        yield one, gain
        if pairs and -0.15 * len(blocks) < gain < CONVINCING and kurtosis < -4:  # a second may blur the first
            for pace in (0.25, 2.0):
                two, gain = _fit_switching(
                    blocks, one.plus(0.55 * one.amplitudes[0], *[pace * one.flips.mean()] * 2)
                )
                yield two, gain - CONVINCING


def two_state_gain(values: Floats) -> float:
    """The nats that one fast trap gains over filtered noise."""
    level = _level(values, 100)
    return _fit_switching(level, _guess(level, departure_from_gaussian(level)[0]), patient=True)[1]


def telegraph_gain(residual: Residual, traps: Traps, noise: float) -> float:
    """The nats that `traps` gain over filtered noise, in a residual that still holds them."""
    size = max(int(min(0.3 / traps.flips.max(), (3 * noise / np.abs(traps.amplitudes).min()) ** 2)), 1)
    blocks = _level(
        residual.blocks(size, MOST_BLOCKS), max(4 * (1 / traps.flips).sum(axis=1).max() / size, 50)
    )
    guess = Traps(traps.amplitudes, np.minimum(traps.flips * size, 0.45))
    return _fit_switching(blocks, guess)[1] if len(blocks) >= 16 else -np.inf


def looks_two_valued(values: Floats, window: float) -> bool:
    """Whether, within `window` samples, the values are lopsided or flat-topped."""
    skewness, kurtosis = departure_from_gaussian(_level(values, window))
    return kurtosis < -2.5 or (abs(skewness) > 4 and kurtosis < 2 * abs(skewness))


def _has_memory(blocks: Floats) -> bool:
    centred = blocks - blocks.mean()
    return bool(centred[1:] @ centred[:-1] > max(4 / np.sqrt(len(blocks)), 0.05) * (centred @ centred))


def _level(blocks: Floats, window: float) -> Floats:
    """Take out what is slower than `window`, and clip outliers. A Gaussian process stays Gaussian."""
    slow, ones = np.empty(len(blocks)), np.ones(len(blocks))
    smooth(blocks, ones, ones / window**2, slow, np.empty(len(blocks)))
    level = blocks - slow
    return np.clip(level, -5 * level.std(), 5 * level.std())


def _guess(blocks: Floats, skewness: float) -> Traps:
    occupancy = 0.5 - 0.3 * np.tanh(4 * skewness * np.sqrt(6 / len(blocks)))
    power = max(1.3 * (blocks[1:] @ blocks[:-1]), 0.2 * (blocks @ blocks)) / len(blocks)
    amplitude = np.sqrt(min(power, 0.9 * blocks.var()) / (occupancy * (1 - occupancy)))
    return NO_TRAPS.plus(amplitude, 0.25 * occupancy, 0.25 * (1 - occupancy))


def _fit_switching(blocks: Floats, traps: Traps, *, patient: bool = False) -> tuple[Traps, float]:
    """Baum-Welch from `traps`, and the nats that it gains over filtered noise."""
    occupancy = traps.flips[:, 0] / traps.flips.sum(axis=1)
    offset, ones = -traps.amplitudes @ occupancy, np.ones(len(blocks))
    variance = max(blocks.var() - traps.amplitudes**2 @ (occupancy * (1 - occupancy)), 0.2 * blocks.var())
    rival, gain = linear_cost(blocks), -np.inf
    for remaining in range(25, 0, -1):
        step = em_step(traps, blocks - offset, variance * ones, ones)
        before, gain = gain, rival - step.cost - 0.5 * len(blocks) * np.log(variance)
        traps, offset = traps.refitted(step.amplitudes, step.moves), offset + step.offset
        variance *= max(step.squares / len(blocks), 1e-3)
        hopeless = not patient and gain + min(remaining, 8) * (gain - before) < CONVINCING
        if hopeless or gain - before < max(0.1, 0.02 * abs(gain)):
            break
    return traps, gain if traps.lasting.all() else -np.inf  # or it is just the shape of the noise
