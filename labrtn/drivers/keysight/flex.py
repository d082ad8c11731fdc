"""The data format, the range codes and the sampling limits of the B1500A's FLEX command set. No I/O.

A reply is a list of *items* of equal width, such as `NCI+1.23456E-06`: a status letter, a channel letter, a
type letter and a number. The types are I (current), V (voltage), T (time stamp) and X (sample index).
"""

import math
import re
from dataclasses import dataclass

import numpy as np

from labrtn.config.models import ConfigError
from labrtn.core.acquisition import AcquisitionPlan
from labrtn.core.arrays import Floats
from labrtn.core.readings import Letters

MAX_SAMPLES = 100_001  # in one run on one channel. Unverified: that the buffer also holds their stamps.
LOG_MODES = {10: 2, 25: 3, 50: 4, 100: 5, 250: 6, 500: 7}  # points per decade: ML code
BYTES_PER_ITEM = 17  # in FMT 11, with its comma; 13-character numbers give time stamps seven digits
SOURCE_UNITS = ("B1517A", "B1511A", "B1511B", "B1510A")
# The B1514A counts in the names SMU1, SMU2 and so on, but labrtn cannot use it: its ranges differ.
NUMBERED_UNITS = (*SOURCE_UNITS, "B1514A")
LOWEST_RANGE = 11  # 1 nA, which every source unit has
_HIGHEST_RANGE = 19  # 100 mA
TIMER_TICK = 1e-4  # seconds: the resolution of time stamps

_DUMMY = re.compile(rb"[+-]?[\d.]+E\+(?:99|1\d\d),")  # 199.999E+99 means "no value". Unverified: its width.
_REAL_ITEM = re.compile(rb"(?:^|,)([^,]*E(?!\+99|\+1\d\d)[+-]\d\d,)")  # an item that has a value
_ITEM_WIDTHS = (16, 17)  # with the comma, in FMT 1 and 5, and in FMT 11 and 15
_VOLTAGE_RANGES = {0.5: 5, 2: 20, 5: 50, 20: 200}  # volts: code
_FAST_BELOW = 2e-3  # seconds; a shorter interval uses the instrument's high-speed sampling
_MAX_LOG_INTERVALS = 10**7 - 1
_MAX_APERTURE = 20e-3  # seconds


@dataclass(frozen=True)
class Items:
    """A parsed reply, with one array entry for each item. The letters are stored as ASCII codes."""

    status: Letters
    channel: Letters
    type: Letters
    value: Floats

    def of_type(self, letter: str) -> "Items":
        """Return the items that have this type letter."""
        chosen = self.type == ord(letter)
        return Items(self.status[chosen], self.channel[chosen], self.type[chosen], self.value[chosen])


def parse_items(reply: bytes) -> Items:
    """Parse a reply in the ASCII formats FMT 1, 5, 11 or 15. The value for "no data" becomes NaN.

    A last item that is cut short is left out. Any other malformed data raise `ValueError`.
    """
    body = reply.rstrip(b"\r\n,") + b","
    if b"E+99" in body or b"E+10" in body:  # give each dummy value the width of the real ones
        real = _REAL_ITEM.search(body)
        width = len(real[1]) if real else BYTES_PER_ITEM
        body = _DUMMY.sub(b"+9.".ljust(width - 8, b"9") + b"E+99,", body)
    else:
        width = body.index(b",") + 1
    if width not in _ITEM_WIDTHS:
        raise ValueError(f"not FLEX data: {reply[:40]!r}")
    # Each row is one item: three letters, a number that ends like E-06, and a comma.
    table = np.frombuffer(body, np.uint8, len(body) // width * width).reshape(-1, width)
    if np.any(table[:, -1] != ord(",")) or np.any(table[:, -5] != ord("E")):
        raise ValueError("FLEX items of unequal width")
    value = np.ascontiguousarray(table[:, 3:-1]).view(f"S{width - 4}").ravel().astype(np.float64)
    value[np.abs(value) > 1e99] = np.nan
    return Items(table[:, 0], table[:, 1], table[:, 2], value)


def current_range(amperes: float) -> int:
    """Return the code of the lowest range that holds this current. A range is 10^(code - 20) A."""
    decade = math.ceil(math.log10(max(abs(amperes), 1e-15)) - 1e-9)
    return min(max(decade + 20, LOWEST_RANGE), _HIGHEST_RANGE)


def voltage_range(volts: float) -> int:
    """Return the code of the lowest output range that holds this voltage."""
    return next(code for full_scale, code in _VOLTAGE_RANGES.items() if abs(volts) <= full_scale)


def _is_multiple(value: float, step: float) -> bool:
    return abs(value / step - round(value / step)) < 1e-6


def sampling(interval: float, duration: float, points_per_decade: int | None = None) -> AcquisitionPlan:
    """Plan a record on a B1500A, or raise `ConfigError` if it cannot take it. Times are in seconds.

    Each sample integrates for half the interval, up to 20 ms, so that the instrument skips none.
    """
    fast = interval < _FAST_BELOW
    if not 1e-4 <= interval <= 65.535 or not _is_multiple(interval, 1e-5 if fast else 1e-3):
        raise ConfigError(
            ("interval",),
            "the B1500A samples every 100 us to 1.99 ms in 10 us steps, or 2 ms to 65.535 s in 1 ms steps",
        )
    if points_per_decade not in (None, *LOG_MODES):
        problem = f"log sampling takes {', '.join(map(str, LOG_MODES))} points per decade"
        raise ConfigError(("points_per_decade",), problem)
    if points_per_decade and (fast or round(duration / interval) > _MAX_LOG_INTERVALS):
        problem = "log sampling needs an interval of 2 ms or more, and under 10 million of them"
        raise ConfigError(("points_per_decade",), problem)
    aperture = min(interval / 2, _MAX_APERTURE)
    items = 3 if fast else 2  # a time stamp and a current, and in a fast run also an index
    return AcquisitionPlan(
        interval, duration, points_per_decade, aperture, MAX_SAMPLES, items * BYTES_PER_ITEM
    )


def is_fast(plan: AcquisitionPlan) -> bool:
    """Return whether the samples are too close for their time stamps, so that their indices are needed."""
    return plan.interval < _FAST_BELOW


def points_to_ask(plan: AcquisitionPlan, count: int) -> int:
    """Return the number of points for MT. A log run gets enough to reach its end even if it repeats some."""
    return max(count, int((plan.points_per_decade or 0) * math.log10(plan.intervals)) + 1)


def is_last_point(plan: AcquisitionPlan, index: float) -> bool:
    """Return whether a log run that has reached this index has no further point within its duration.

    Unverified: which samples a log run keeps. The guide says only "nearest to even log spacing".
    """
    return bool((index + 0.5) * 10 ** (1 / (plan.points_per_decade or math.inf)) >= plan.intervals)
