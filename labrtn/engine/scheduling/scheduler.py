"""The scheduler for an array chip: many devices are under stress while one at a time is measured.

Every device follows the same pattern of stresses and measurement windows, and only its start time differs.
Two windows must never overlap, because there is one set of measuring SMUs. Two pieces of the runner's work
must never overlap either, because the runner does one thing at a time.

`labrtn.engine.planning.traces` calls `schedule`. A cycle is one stress and the window after it. All times are
in seconds.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from labrtn.core.arrays import Floats
from labrtn.engine.scheduling.window import Window

Spans = NDArray[np.float64]  # time spans, as rows of (start, end)

_EPSILON = 1e-6  # an overlap this small is only a rounding error
_ACCEPTED_LENGTH_RATIO = 1.05  # a schedule this much longer is preferred if its pauses are shorter
_MIN_SLOT_GROWTH = 1e-4  # the smallest fraction by which a slot is lengthened in one try
_BLOCK_SIZES_TRIED = 16
_PERIODS_SCANNED = 2000  # the even spacings of the devices that are tested for overlaps
_PERIODS_TRIED = 6  # those of them, free of overlaps, from which a whole schedule is built


@dataclass(frozen=True)
class Schedule:
    """The pattern that every device follows, and the time at which each device starts it."""

    window: Window
    stress: Floats  # for each cycle: the stress time; 0 for a measurement with no stress
    pauses: Floats  # for each cycle: the standby time before the stress; 0 for the first
    starts: Floats  # for each device: when its first stress begins

    @property
    def offsets(self) -> Floats:
        """Return when each cycle's window opens, counted from the device's start."""
        return np.cumsum(self.pauses + self.stress + self.window.length) - self.window.length

    @property
    def own_switch(self) -> NDArray[np.bool_]:
        """Return whether each cycle's stress needs its own switch.

        If not, it begins as the last window ends.
        """
        return np.asarray((self.stress > 0) & np.append(True, self.pauses[1:] > 0))

    @property
    def duration(self) -> float:
        """Return the time from the first stress until the last device's last read-out has ended."""
        return float(self.starts[-1] + self.offsets[-1] + self.window.slot)

    def path_spans(self) -> Spans:
        """Return the spans in which one device's windows occupy the measuring SMUs."""
        return self.offsets[:, None] + [-self.window.lead, self.window.length + self.window.tail]

    def stress_switch_spans(self) -> Spans:
        """Return the spans in which the runner is busy switching one device's stresses on."""
        return (self.offsets - self.stress)[self.own_switch, None] + [-self.window.switch, self.window.settle]

    def window_work_spans(self) -> Spans:
        """Return the spans in which the runner is busy with one device's windows."""
        w = self.window
        work = np.array([(-w.lead, w.settle), *w.retriggers, (w.length - w.switch, w.length + w.tail)])
        return _repeated(work, self.offsets)

    def max_stressed(self) -> int:
        """Return the largest number of devices that are under stress at the same time."""
        spans = _repeated(np.column_stack([self.offsets - self.stress, self.offsets]), self.starts)
        begins, ends = np.sort(spans, axis=0).T
        return int(np.max(np.arange(1, len(begins) + 1) - np.searchsorted(ends, begins, "right")))


def schedule(
    devices: int,
    stress: Sequence[float],
    window: Window,
    *,
    strict: bool = False,
    max_stressed: int | None = None,
) -> Schedule:
    """Return a short schedule in which no two windows, and no two pieces of the runner's work, overlap.

    Args:
        devices: The number of devices.
        stress: The stress time of each cycle. Each must be 0, or at least `window.shortest_stress`.
        window: The timing of one measurement.
        strict: Allow no pause between a window and the next stress. Each stress after the first must then be
            longer than the read-out.
        max_stressed: The largest number of devices under stress at once. If necessary, the devices run in
            batches of this size.
    """
    times = np.array(stress, float)
    build = _without_pauses if strict else _on_a_grid
    whole = build(devices, times, window)
    if max_stressed is None or whole.max_stressed() <= max_stressed:
        return whole
    batch = build(max_stressed, times, window)
    batch_number, place = np.divmod(np.arange(devices), max_stressed)
    return replace(batch, starts=batch.starts[place] + batch_number * batch.duration)


def _repeated(spans: Spans, times: Floats) -> Spans:
    """Return a copy of all spans, shifted by each of these times."""
    return (times[:, None, None] + spans).reshape(-1, 2)


def _on_a_grid(devices: int, stress: Floats, window: Window) -> Schedule:
    """Put the windows into a grid of equal slots, with pauses that make each stress end at a slot.

    The slot is lengthened until no stress starts while the runner is busy.
    """
    slot = window.slot
    while True:
        if _stress_starts_are_free(stress[stress > 0], window, slot):
            min_gaps = np.ceil((window.length + window.tail + window.switch + stress[1:]) / slot).astype(int)
            tilings = list(_tilings(devices, min_gaps.tolist()))
            lengths = np.array([starts[-1] + gaps.sum() for starts, gaps in tilings])
            acceptable = np.flatnonzero(lengths <= _ACCEPTED_LENGTH_RATIO * lengths.min())
            starts, gaps = tilings[acceptable[0]]  # the one with the shortest pauses
            return Schedule(
                window,
                stress,
                np.append(0, gaps * slot - window.length - stress[1:]),
                starts.astype(np.float64) * slot,
            )
        slot += max(window.settle, _MIN_SLOT_GROWTH * slot)


def _stress_starts_are_free(stress: Floats, window: Window, slot: float) -> bool:
    """Return whether the runner is free at the start of every stress, on a grid with this slot.

    A stress ends at a slot, so all stresses of one length start at the same phase within a slot.
    """
    slots_before, phase = np.divmod(-np.unique(stress) + window.lead, slot)
    begin = phase - window.lead - window.switch
    end = phase - window.lead + window.settle
    work = Schedule(window, np.zeros(1), np.zeros(1), np.zeros(1)).window_work_spans()
    work = np.concatenate([work - slot, work, work + slot])
    hits_window = (begin[:, None] < work[:, 1] - _EPSILON) & (end[:, None] > work[:, 0] + _EPSILON)
    # Two stresses that end in the same slot never both happen, so they may share a phase.
    hits_other = (np.abs(phase[:, None] - phase) < window.switch + window.settle) & (
        slots_before[:, None] != slots_before
    )
    return not (hits_window.any() or hits_other.any())


def _tilings(devices: int, min_gaps: list[int]) -> Iterator[tuple[NDArray[np.int64], NDArray[np.int64]]]:
    """Yield ways to fill the grid, as each device's first slot and the slots between a device's windows.

    `min_gaps` holds the smallest number of slots between consecutive windows. The shortest pauses come first.

    The devices go in blocks, and a block starts every `cycles` block lengths. No two windows then collide if
    each cycle's offset, counted in blocks, leaves a different remainder when it is divided by `cycles`.
    """
    cycles, numbers = len(min_gaps) + 1, np.arange(devices)
    block_sizes = {math.ceil(devices / parts) for parts in np.geomspace(2, 2 * devices, _BLOCK_SIZES_TRIED)}
    for block in sorted(block_sizes - {devices}):
        offsets, taken = [0], {0}
        for gap in min_gaps:
            offset = offsets[-1] + math.ceil(gap / block)
            while offset % cycles in taken:
                offset += 1
            offsets.append(offset)
            taken.add(offset % cycles)
        yield numbers // block * block * cycles + numbers % block, block * np.diff(offsets)
    # In the last way, all devices finish a cycle before any begins the next.
    yield numbers, np.maximum(np.array(min_gaps, np.int64), devices)


def _without_pauses(devices: int, stress: Floats, window: Window) -> Schedule:
    """Schedule a pattern with no pauses, in which only the start times can be chosen.

    Starting each device as early as possible can leave gaps that no later device fits into. Evenly spaced
    starts are therefore tried too, and the shortest schedule is returned.
    """
    pattern = Schedule(window, stress, np.zeros(len(stress)), np.zeros(1))
    switches = pattern.stress_switch_spans()
    work = np.concatenate([switches, pattern.window_work_spans()])
    pairs = [(pattern.path_spans(), pattern.path_spans()), (switches, work), (work, switches)]
    # Two devices' spans a and b overlap if the starts differ by between a[0] - b[1] and a[1] - b[0].
    clashes = _merged(np.concatenate([(a[:, None] - b[:, ::-1]).reshape(-1, 2) for a, b in pairs]))
    greedy = _earliest_starts(devices, clashes, 0)
    periods = _clear_periods(pattern.offsets, window.slot, greedy[-1] / max(devices - 1, 1))
    candidates = [greedy, *(_earliest_starts(devices, clashes, period) for period in periods)]
    return replace(pattern, starts=min(candidates, key=lambda starts: float(starts[-1])))


def _merged(spans: Spans) -> Spans:
    """Return the union of these spans, as sorted spans that do not overlap."""
    begins, ends = spans[np.argsort(spans[:, 0])].T
    ends = np.maximum.accumulate(ends)
    opens_span = np.append(True, begins[1:] >= ends[:-1])
    return np.column_stack([begins[opens_span], ends[np.append(opens_span[1:], True)]])


def _earliest_starts(devices: int, clashes: Spans, spacing: float) -> Floats:
    """Return the earliest start for each device that is at least `spacing` after the one before.

    `clashes` holds the spans of differences between two devices' starts at which the devices would collide.
    """
    starts = np.zeros(devices)
    oldest = 0  # the first device that started recently enough to collide
    begins, ends = np.ascontiguousarray(clashes.T)
    for device in range(1, devices):
        start = starts[device - 1] + spacing
        push = math.inf  # the delay that clears every present clash; it may lead into another
        while oldest < device - 1 and start - starts[oldest] > ends[-1]:
            oldest += 1
        while push > _EPSILON / 10:
            apart = start - starts[oldest:device]
            push = float(np.max(ends[np.searchsorted(begins, apart, "right") - 1] - apart))
            start += max(push, 0)
        starts[device] = start
    return starts


def _clear_periods(offsets: Floats, slot: float, longest: float) -> Floats:
    """Return the shortest even spacings, up to `longest`, at which the windows of all devices interleave."""
    if longest <= len(offsets) * slot:
        return np.empty(0)
    periods = np.linspace(len(offsets) * slot, longest, _PERIODS_SCANNED)
    phases = np.sort((offsets - offsets[0]) % periods[:, None], axis=1)
    return periods[np.all(np.diff(phases, append=periods[:, None]) >= slot, axis=1)][:_PERIODS_TRIED]
