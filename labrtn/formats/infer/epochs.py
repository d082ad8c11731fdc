"""Recognizes time stamps that count from a calendar date but state no unit, from their size and their step.

Examples are Unix milliseconds and Excel's day numbers. `timebase` uses this to convert them to seconds.
"""

from typing import NamedTuple

import numpy as np

from labrtn.core.arrays import Floats
from labrtn.formats.recognize.units import DAY

# Each system's name, its values in the years 2001 and 2096, and the seconds that one count stands for.
_COUNTS = (
    ("Unix ms", 1e12, 4e12, 1e-3),
    ("Unix µs", 1e15, 4e15, 1e-6),
    ("Unix ns", 1e18, 4e18, 1e-9),
    ("Windows file time", 1.26e17, 1.57e17, 1e-7),
    (".NET ticks", 6.31e17, 6.62e17, 1e-7),
)
# Each system's name, and its values in the years 1990 and 2100. Modified Julian dates overlap Excel's.
_DAY_NUMBERS = (("Excel's", 32874, 88069), ("MATLAB's", 726834, 767011), ("Julian", 2447892, 2488070))
_ROUND = np.array([1, 1.2, 1.5, 2, 2.5, 3, 4, 5, 6, 10])  # the leading digits of intervals that people choose
_TOLERANCE = 3e-4  # how far an interval may be from a round one, relatively

# Limits for stamps that are taken as days. A larger step is more plausible in seconds.
_MAX_ROUND_STEP = 0.05  # days (72 minutes), if the step is round in days
_MAX_OTHER_STEP = 0.01  # days (14 minutes), if it is round in neither unit
_MAX_UNDATED_STEP = 1e-3  # days (86 s), if the stamps fit no known calendar
_MAX_UNDATED_START = 400  # days; such stamps count from the start of the measurement or of the year


class DayNumbers(NamedTuple):
    """A way to read time stamps as days."""

    system: str  # such as "Excel's"
    is_certain: bool  # whether reading them as seconds is ruled out


def is_date_in_seconds(stamp: float) -> bool:
    """Return True for seconds since 1970 (Unix) or 1904 (LabVIEW)."""
    return 1e9 < stamp < 4.5e9


def epoch_count(stamp: float) -> tuple[str, float] | None:
    """Return the name and the seconds per count of a stamp that counts fractions of a second since a date."""
    return next(((name, seconds) for name, low, high, seconds in _COUNTS if low < stamp < high), None)


def day_numbers(stamps: Floats) -> DayNumbers | None:
    """Return the system of day numbers that these stamps may be in, and whether that is certain.

    Returns None if they are not day numbers. For example, 45356.5 is noon on 5 March 2024 in Excel, but it
    may also be a meter's uptime in seconds. The interpretation that gives a round sampling interval, such as
    0.5 s rather than 5.787 µs, is taken as the true one.
    """
    steps = np.diff(stamps)
    if not len(steps) or not stamps[-1] > stamps[0]:
        return None
    usual = float(np.median(steps))
    even = steps[abs(steps - usual) < 0.5 * usual]  # without gaps; their mean averages out the rounding
    step = float(even.mean() if len(even) > 0.8 * len(steps) else steps.mean())
    if step <= 0:
        return None
    suits_seconds = _has_two_digits(step) or _has_two_digits(1 / step)
    # In days, the step may be a round number of seconds, or of one or more hours or minutes.
    suits_days = _is_round(step * DAY) or any(step * n > 0.99 and _is_round(step * n) for n in (24, 24 * 60))
    suits_only_days = suits_days and not suits_seconds
    name = next((name for name, low, high in _DAY_NUMBERS if low < stamps[0] < high), None)
    if name and step < _MAX_ROUND_STEP and (suits_days or (step < _MAX_OTHER_STEP and not suits_seconds)):
        return DayNumbers(name, is_certain=suits_only_days)
    if suits_only_days and 0 <= stamps[0] < _MAX_UNDATED_START and step < _MAX_UNDATED_STEP:
        return DayNumbers("fractional", is_certain=False)
    return None


def _leading(value: float) -> float:
    """Return the mantissa of a number, from 1 up to 10."""
    return float(value / 10 ** np.floor(np.log10(value)))


def _is_round(value: float) -> bool:
    return bool(np.any(abs(_leading(value) / _ROUND - 1) < _TOLERANCE))


def _has_two_digits(value: float) -> bool:
    """Return True if a number has at most two significant digits."""
    return abs(_leading(value) - round(_leading(value), 1)) < 1e-5
