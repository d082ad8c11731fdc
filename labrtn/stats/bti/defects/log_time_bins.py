"""Divides each recovery trace into bins of log time, and sums the emissions within each bin.

The sum of the steps in a bin is called its drop. The population fit works on drops and not on single steps,
so it does not matter if the analysis merged two steps. A drop is "seen" if it exceeds the bin's threshold,
above which the analysis finds nearly every step. `campaign.py` calls `bin_emissions`, and `bin_likelihood.py`
gives the likelihood of the drops.
"""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import pandas as pd

from labrtn.core.arrays import Bools, Floats, Ints
from labrtn.stats import inputs
from labrtn.stats.bti.defects.cycles import Cycles, reliable_threshold

_BIN_RATIO = 1.5  # of a bin's end to its start
_MIN_SAMPLES = 3  # in a bin
_SAME_REST = 0.3  # rests that differ by less than this share count as equal
_END_LEFT_OUT = 0.02  # the last share of the window, where too few samples follow a step to confirm it
SIZE_GRID = 0.05  # the width of a size class, in the natural logarithm of the size


@dataclass(frozen=True)
class Slots:
    """The different pairs of a stress history and a span of recovery time.

    A history is the sequence of stresses and rests that a device has had. Devices that were treated alike
    have the same slots, so the model is calculated only once for each slot. Times are in seconds.

    Attributes:
        history: The number of each slot's history.
        start: The start of each slot, from the end of the last stress.
        end: The end of each slot.
        parent: For each history, the history before its last stress, or -1 for a fresh device.
        stress: For each history, the length of its last stress.
        rest: For each history, the length of the rest before that stress.
    """

    history: Ints
    start: Floats
    end: Floats
    parent: Ints
    stress: Floats
    rest: Floats


@dataclass(frozen=True)
class LogTimeBins:
    """The bins of all the traces. Each array has one entry for each bin.

    Attributes:
        row: The index of the bin's cycle.
        slot: The index of its slot.
        threshold: The size above which a drop is found reliably.
        drop: The sum of the amplitudes of its emissions.
    """

    row: Ints
    slot: Ints
    threshold: Floats
    drop: Floats

    def __getitem__(self, chosen: Bools) -> Self:
        return type(self)(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @property
    def seen(self) -> Bools:
        """Whether each drop is above its threshold."""
        return self.drop > self.threshold


def bin_emissions(cycles: Cycles, emissions: pd.DataFrame) -> tuple[LogTimeBins, Slots, Ints]:
    """Return the bins of the usable traces, their slots, and the index of each emission's bin.

    `emissions` has each cycle's index as `row`, an `amplitude`, and the `moment` in seconds after the stress.
    The index is -1 for an emission before the first bin or after the last.
    """
    history, parent, stress, rest = _histories(cycles)
    rows = np.flatnonzero(cycles.usable)
    window = [cycles[name] for name in ("delay", "dt", "duration")]
    labels = np.column_stack([history[rows], *(inputs.group_similar(column[rows]) for column in window)])
    # Traces with the same history and the same sampling form a group, and have the same bin edges.
    groups = np.unique(labels, axis=0, return_inverse=True)[1].ravel()
    event_row, amplitude = emissions["row"].to_numpy(), emissions["amplitude"].to_numpy(float)
    after_first = emissions["moment"].to_numpy(float) - cycles["delay"][event_row]
    bins: list[tuple[Ints, Ints, Floats, Floats]] = []
    slots: list[tuple[int, float, float]] = []
    bin_of = np.full(len(emissions), -1)
    limit = cycles.typical_limit
    for group in range(groups.max() + 1):
        members = rows[groups == group]
        delay, dt, duration = (column[members].mean() for column in window)
        edges = _edges(delay / dt, duration / dt)
        n_bins = len(edges) - 1
        bin_index = np.searchsorted(edges, after_first / dt) - 1
        inside = np.isin(event_row, members) & (bin_index >= 0) & (bin_index < n_bins)
        place = np.searchsorted(members, event_row[inside]) * n_bins + bin_index[inside]
        drop = np.bincount(place, amplitude[inside], len(members) * n_bins).astype(float)
        bin_of[inside] = place + sum(len(cycle_of_bin) for cycle_of_bin, *_ in bins)
        samples_before = np.fmin(edges[:-1] + 1, cycles["points_per_decade"][members, None] / 4)
        level_error = cycles.noise_at(members[:, None], dt * edges[:-1]) / np.sqrt(samples_before)
        threshold = reliable_threshold(cycles["noise"][members, None], limit[members, None], level_error)
        slot = np.tile(len(slots) + np.arange(n_bins), len(members))
        bins.append(
            (np.repeat(members, n_bins), slot, np.exp(SIZE_GRID * size_class(threshold)).ravel(), drop)
        )
        slots += [
            (history[members[0]], delay + dt * edges[i], delay + dt * edges[i + 1]) for i in range(n_bins)
        ]
    slot_history, start, end = np.reshape(slots, (-1, 3)).T
    joined = LogTimeBins(*(np.concatenate(column) for column in zip(*bins, strict=True)))
    return joined, Slots(slot_history.astype(np.intp), start, end, parent, stress, rest), bin_of


def _histories(cycles: Cycles) -> tuple[Ints, Ints, Floats, Floats]:
    """Return the number of each cycle's history, and then `parent`, `stress` and `rest` of `Slots`."""
    first = np.diff(cycles.device, prepend=-1) != 0
    stress, rest = cycles["stress_time"], np.where(first, 0, np.roll(cycles.rest, 1))
    known: dict[tuple[int, int, int], int] = {}
    history = np.zeros(len(cycles), np.intp)
    for row, key in enumerate(
        zip(inputs.group_similar(stress), inputs.group_similar(rest, _SAME_REST), strict=True)
    ):
        parent = -1 if first[row] else history[row - 1]
        history[row] = known.setdefault((parent, *key), len(known))
    mean_stress, mean_rest = (
        np.bincount(history, column) / np.bincount(history) for column in (stress, rest)
    )
    return history, np.array([parent for parent, _, _ in known]), mean_stress, mean_rest


def _edges(delay: float, duration: float) -> Floats:
    """Return the edges of one trace's bins as sample numbers. `delay` and `duration` are in samples too."""
    last, edges = np.floor((1 - _END_LEFT_OUT) * duration), [0.0]
    while edges[-1] < last:
        grown = np.round((delay + edges[-1]) * _BIN_RATIO - delay)
        edges.append(min(max(grown, edges[-1] + _MIN_SAMPLES), last))
    return np.array(edges)


def size_class(size: Floats) -> Ints:
    """Return the class of each size. The upper edge of class k is exp(k * SIZE_GRID)."""
    return np.asarray(np.ceil(np.log(np.maximum(size, 1e-300)) / SIZE_GRID - 1e-9), np.intp)
