"""Steps of like size and alternating sign are traps; the others happened once."""

import numpy as np

from labrtn.analysis.auto.segments import Ints, find_edges, running_sum
from labrtn.analysis.results import Floats, Quantity, Trap


def polarity(values: Floats, quantity: Quantity) -> float:
    return 1.0 if quantity == "vth" or np.nansum(values) < 0 else -1.0


def steps(shift: Floats) -> tuple[Ints, Floats, Floats, float]:
    """Edges, segment means, the standard error of each step, and the noise."""
    seen = np.isfinite(shift)
    rises = np.abs(np.diff(shift[seen]))
    if not rises.any():
        return (
            np.array([0, len(shift)]),
            np.array([shift[seen][0] if seen.any() else np.nan]),
            np.zeros(0),
            0.0,
        )
    noise = float(
        np.sqrt(np.mean(rises[rises <= 6 * max(np.median(rises), rises[rises > 0].min())] ** 2) / 2)
    )
    total, weight = running_sum(np.where(seen, shift, 0) / noise), running_sum(seen * 1.0)
    edges = find_edges(total, weight, 40.0)
    counts = np.diff(weight[edges])
    errors = noise * np.sqrt(1 / counts[1:] + 1 / counts[:-1] + 0.05)
    return edges, noise * np.diff(total[edges]) / counts, errors, noise


def pair(times: Floats, edges: Ints, sizes: Floats, errors: Floats) -> tuple[tuple[Trap, ...], Ints]:
    """The traps, and the indices of the steps left over."""
    free, traps = np.abs(sizes) > 4 * errors, []
    while free.any() and len(traps) < 6:
        index = np.flatnonzero(free)
        near = np.abs(np.abs(sizes[index[:300], None]) - np.abs(sizes[index])) < 3.5 * errors[index]
        votes = np.minimum((near & (sizes[index] > 0)).sum(1), (near & (sizes[index] < 0)).sum(1))
        if votes.max() == 0:
            break
        own = index[near[votes.argmax()]]
        free[own] = False
        states = np.r_[sizes[own[0]] < 0, sizes[own] > 0]
        occupied = np.repeat(states, np.diff(np.r_[0, edges[own + 1], len(times)]))
        size, error = float(np.median(np.abs(sizes[own]))), float(np.sum(errors[own] ** -2) ** -0.5)
        spans, wide = np.gradient(times), float(np.exp(2 / np.sqrt(len(own) / 2)))
        empty, full = (float(spans[occupied == s].sum() / (len(own) / 2)) for s in (False, True))
        traps.append(
            Trap(
                amplitude=size,
                tau_capture=empty,
                tau_emission=full,
                amplitude_interval=(size - 2 * error, size + 2 * error),
                tau_capture_interval=(empty / wide, empty * wide),
                tau_emission_interval=(full / wide, full * wide),
                occupied=occupied,
            )
        )
    return tuple(sorted(traps, key=lambda t: -t.amplitude)), np.flatnonzero(free)
