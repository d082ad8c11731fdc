"""Tests on the numbers of a column, which tell what it holds when its heading does not.

They recognize a time column, a row counter, a swept voltage, a recovery, and a signal with steps. Most look
at only a part of a long column, so that reading stays fast. The readers and `infer` use them.
"""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from labrtn.core.arrays import Floats
from labrtn.core.readings import OVERLOAD

_MAX_EXAMINED = 20_000  # about this many values are enough for any of these tests
_MIN_BIAS_STEP = 5e-3  # V; a smaller change is taken for the meter's noise
_MAX_STATE_LABEL = 32
MAD_TO_SIGMA = 1.48  # the standard deviation of normal noise over its median absolute deviation
_MIN_STEP_SIGMAS = 5  # the height of a clear step, over the noise
_MIN_BLOCKS = 24  # block means, from which their noise can be estimated


def subsample(values: Floats) -> Floats:
    """Return evenly spaced values, enough for a median. An odd stride also samples an alternating signal."""
    return values[:: len(values) // _MAX_EXAMINED | 1]


def _readings(values: Floats) -> Floats:
    """Return the values without NaN and without overload marks."""
    return values[abs(values) < OVERLOAD]


def is_empty(values: Floats) -> bool:
    """Return True if every value is NaN. A filled column usually shows in its first rows."""
    return bool(np.isnan(values[:100]).all() and np.isnan(values).all())


def count_filled(values: Floats) -> int:
    return len(values) - int(np.count_nonzero(np.isnan(values)))


def filled_length(values: Floats) -> int:
    """Return the length without the NaN at the end. Columns side by side may end at different rows."""
    return len(values) - int(np.isnan(values)[::-1].argmin())


def varies(values: Floats) -> bool:
    """Return True if the readings are not all equal."""
    for part in (values[:1000], values):
        readings = _readings(part)
        if len(readings) and readings.min() < readings.max():
            return True
    return False


def rises(values: Floats) -> bool:
    """Return True if the values rise and seldom fall. A clock may start again, or repeat a rounded stamp."""
    steps = np.diff(_readings(values[:_MAX_EXAMINED]))
    return bool((steps > 0).any() and (steps < 0).sum() <= 0.1 * (steps > 0).sum())


def is_clock(values: Floats) -> bool:
    """Return True if over 90% of the steps rise. This stricter test is for a column with no helpful name."""
    steps = np.diff(_readings(values[:_MAX_EXAMINED]))
    return rises(values) and bool(np.mean(steps > 0) > 0.9)


def is_counter(values: Floats) -> bool:
    """Return True if over 90% of the steps are exactly 1, as in a row number."""
    steps = np.diff(_readings(values[:_MAX_EXAMINED]))
    return bool(len(steps) and np.mean(steps == 1) > 0.9)


def is_state_label(values: Floats) -> bool:
    """Return True if the values are small whole numbers, such as a status code or a simulated state."""
    readings = _readings(subsample(values))
    return bool(np.all((readings == np.rint(readings)) & (abs(readings) <= _MAX_STATE_LABEL)))


def crosses_zero(values: Floats) -> bool:
    """Return True if more than 1% of the readings lie on each side of zero."""
    readings = _readings(subsample(values))
    return bool(len(readings) and np.quantile(readings, 0.01) < 0 < np.quantile(readings, 0.99))


def span(values: Floats) -> float:
    """Return the range of the readings, or 0 if there are none."""
    readings = _readings(subsample(values))
    return float(np.ptp(readings)) if len(readings) else 0.0


def is_swept(voltage: Floats, *, strictly: bool) -> bool:
    """Return True if the voltage runs steadily up or down, once or many times.

    With `strictly`, the steps must also be equal, or the voltage must turn at most once. That is for a table
    with a time column, where a drifting output or a waveform must not count as a sweep.
    """
    readings = _readings(voltage[: 50 * _MAX_EXAMINED])
    steps = np.diff(readings)
    if len(steps) < 2 or np.ptp(readings) < _MIN_BIAS_STEP:
        return False
    # A sweep may rest at each voltage for up to 20 readings. The small steps in between are noise.
    moves = steps[abs(steps) > 0.2 * np.quantile(abs(steps), 0.9)]
    if len(moves) < max(2, len(steps) / 20):
        return False
    turns = np.count_nonzero(np.diff(np.sign(moves)))
    usual = np.median(abs(moves))
    even = np.mean(abs(abs(moves) - usual) < 0.1 * usual) > 0.8  # most moves are equal within 10%
    return bool(turns <= 0.25 * len(moves) and (even or turns <= 1 or not strictly))


def bias_changes(voltage: Floats, *, shortest: int) -> NDArray[np.intp]:
    """Return the rows at which a piecewise constant voltage steps to a new value.

    There are none unless each constant piece has at least `shortest` rows.
    """
    none = np.empty(0, dtype=np.intp)
    if not np.all(abs(voltage) < OVERLOAD) or np.ptp(voltage) < _MIN_BIAS_STEP:
        return none
    steps = abs(np.diff(voltage))
    noise = float(np.median(subsample(steps)))
    threshold = max(_MIN_BIAS_STEP, 20 * noise)
    changes = np.flatnonzero(steps > threshold) + 1
    edges = np.concatenate([[0], changes])
    ranges = np.maximum.reduceat(voltage, edges) - np.minimum.reduceat(voltage, edges)
    held = np.diff(edges, append=len(voltage)).min() >= shortest and ranges.max() <= threshold
    return changes if held else none


def sweep_restarts(voltage: Floats) -> NDArray[np.intp]:
    """Return the rows at which a repeated sweep jumps back to its start."""
    steps = np.diff(voltage)
    restarts = np.flatnonzero(abs(steps) > 0.9 * span(voltage)) + 1
    lengths = np.diff(restarts, prepend=0, append=len(voltage))
    return restarts if lengths.min() >= 3 else restarts[:0]


def could_be_sweep(axis: Floats, signal: Floats) -> bool:
    """Return True if `signal` is a smooth and wide curve over an `axis` that could be in volts.

    The axis must reach between 0.05 and 100. Smooth means that the signal travels less than four times its
    range in each pass, and changes at many points. Wide means that its range is over half its largest value.
    """
    x, y = _readings(axis[:_MAX_EXAMINED]), _readings(signal[:_MAX_EXAMINED])
    if len(axis) >= _MAX_EXAMINED or min(len(x), len(y)) < 5 or not 0.05 < abs(x).max() <= 100:
        return False
    steps = abs(np.diff(y))
    passes = 1 + np.count_nonzero(np.diff(x) < 0)
    smooth = steps.sum() < 4 * passes * np.ptp(y) and np.sum(steps > 1e-3 * np.ptp(y)) >= min(len(y) // 2, 8)
    wide = np.ptp(y) > 0.5 * abs(y).max()
    return bool(smooth and wide and is_swept(x, strictly=True) and not is_log_spaced(x))


def is_log_spaced(times: Floats) -> bool:
    """Return True if the intervals grow tenfold or more, as they do when a recovery is sampled."""
    steps = np.diff(times[:: len(times) // _MAX_EXAMINED + 1])
    if len(steps) < 3:
        return False
    first, middle, last = (np.median(part) for part in np.array_split(steps, 3))
    tenth = max(len(steps) // 10, 1)
    return bool(first <= middle <= last and np.median(steps[-tenth:]) >= 10 * np.median(steps[:tenth]))


def trend(values: Floats, *, log_spaced: bool) -> int:
    """Return 1 if the values rise and stay up, -1 if they fall and stay down, and 0 otherwise.

    It compares the medians of blocks that are spaced logarithmically in time. Evenly sampled values must move
    in two or more stages and then settle, because one switch of a slow trap, or a steady drift, is not a
    recovery.
    """
    readings = _readings(values[:: len(values) // _MAX_EXAMINED + 1])
    min_readings = 6 if log_spaced else 64
    if len(readings) < min_readings:
        return 0
    octaves = max(int(np.log2(len(readings) / 2)), 8)  # most emissions come early, within a few samples
    fractions = np.linspace(0, 1, 6) if log_spaced else np.r_[0, 2.0 ** np.arange(-octaves, 1)]
    edges = np.unique(np.rint(fractions * len(readings)).astype(int))
    levels = np.array([np.median(readings[a:b]) for a, b in pairwise(edges)])
    direction = int(np.sign(levels[-1] - levels[0]))
    moves = direction * np.diff(levels)
    total = moves.sum()
    noise = np.median(abs(np.diff(readings)))
    turns_back = moves.min() < -max(total / 10, 3 * noise)
    if total <= _MIN_STEP_SIGMAS * noise or turns_back:
        return 0
    min_move = max(total / 20, 0 if log_spaced else 2 * noise)
    min_stages = 3 if log_spaced else 2
    if np.sum(moves > min_move) < min_stages:
        return 0
    late_range = np.ptp(np.quantile(readings[len(readings) // 4 :], [0.02, 0.98]))
    has_settled = total > 1.5 * late_range
    return direction if log_spaced or has_settled else 0


def relative_spread(values: Floats) -> float:
    """Return the range of the readings, without the outer 0.1% on each side, over their median magnitude."""
    readings = _readings(subsample(values))
    if not len(readings):
        return np.inf
    low, level, high = np.quantile(readings, [0.001, 0.5, 0.999])
    return float((high - low) / abs(level)) if abs(level) > 1e-30 else np.inf


def typical_size(values: Floats) -> float:
    """Return the magnitude that nine readings in ten stay within, or NaN if there are none."""
    readings = _readings(subsample(values))
    return float(np.quantile(abs(readings), 0.9)) if len(readings) else np.nan


def is_autocorrelated(values: Floats) -> bool:
    """Return True if neighbouring readings are correlated, so that they are not white noise."""
    readings = _readings(values[:_MAX_EXAMINED])
    if len(readings) < 8:
        return False
    deviations = readings - readings.mean()
    threshold = max(0.2, 4 / np.sqrt(len(readings)))  # 4 standard errors of white noise's correlation
    return bool(deviations[1:] @ deviations[:-1] > threshold * (deviations @ deviations))


def step_directions(values: Floats) -> set[int]:
    """Return the directions, 1 and -1, in which the readings make steps that last and stand clear of noise.

    Steps are sought between block means of several widths. Drift, hum, lone spikes and the toggling of a
    last digit do not count.
    """
    parts = [values[:_MAX_EXAMINED]]
    if len(values) > _MAX_EXAMINED:
        parts.append(subsample(values))
    directions = set()
    for part in parts:
        readings = _readings(part)
        last_digit = np.diff(np.unique(readings)).min(initial=np.inf)
        for width in (1, 4, 16, 64):
            if len(readings) < _MIN_BLOCKS * width:
                break
            means = readings[: len(readings) // width * width].reshape(-1, width).mean(axis=1)
            changes = means[2:] - means[:-2]  # over two blocks, since a step may fall within one
            drift = np.median(changes)
            noise = max(MAD_TO_SIGMA * np.median(abs(changes - drift)), last_digit / 2)
            despiked = np.median([means[:-2], means[1:-1], means[2:]], axis=0)
            jumps = despiked[2:] - despiked[:-2] - drift
            steps = jumps[abs(jumps) > _MIN_STEP_SIGMAS * noise]
            directions |= {int(sign) for sign in np.unique(np.sign(steps))}
    return directions
