"""Checks that the values and the times of a trace are physically plausible.

A current of 500 A, for example, usually means that a unit was missed. `traces` adds these warnings, and they
make the result untrusted until the user states the unit.
"""

import re
from collections.abc import Iterator

import numpy as np

from labrtn.core.arrays import Floats
from labrtn.errors import Diagnostic
from labrtn.formats.recognize import heuristics
from labrtn.formats.recognize.names import SYMBOLS, Role, may_have_lost_micro
from labrtn.formats.recognize.units import POWER_OF_TEN
from labrtn.formats.table import Column

# The plausible magnitudes: from the resolution of the best meter to the limit of a test device.
_SIZES = {"A": (1e-14, 1.0), "V": (1e-8, 3e3), "Hz": (1e-3, 1e12)}
_MAX_UNITLESS_CURRENT = 0.1  # A, the limit of most SMUs; more is likelier to be in mA or µA
_MAX_THRESHOLD = 50.0  # V
_MIN_INTERVAL = 1e-12  # s
_MAX_SPAN = 3.2e7  # s, a year
_FACTOR = re.compile(rf"(?:(?<![a-z])x|[×*/]) ?(?:{POWER_OF_TEN}|10+\b|0\.0*1\b)|(?<![\w.])1e[-+]?\d", re.I)


def signal_warnings(signal: Column, values: Floats, unit: str) -> Iterator[Diagnostic]:
    """Yield the warnings about a trace's values, which are in `unit`. A unit from the user is trusted."""
    if signal.is_unit_given:
        return
    example_unit = "mV" if unit == "V" else "nA"
    advice = f'state its unit, as in --signal "{signal.number} ({example_unit})"'
    magnitude = heuristics.typical_size(values)
    lowest, highest = _SIZES.get(unit, (0, np.inf))
    if unit == "V" and signal.role is Role.VTH:
        highest = _MAX_THRESHOLD
    elif unit == "A" and not signal.unit:
        highest = _MAX_UNITLESS_CURRENT
    if _has_unread_scale(signal) or (SYMBOLS.get(signal.role) and re.fullmatch(r"\W+(?:A|V|Hz)", unit)):
        yield Diagnostic("unread_scale", f"the heading of {signal} has a scale that is not clear; {advice}")
    elif magnitude > highest or 0 < magnitude < lowest:
        verdict = "large" if magnitude > highest else "small"
        yield Diagnostic(
            "implausible_size",
            f"{signal} is about {magnitude:.3g} {unit}, too {verdict} for a trace; {advice}",
        )


def time_warnings(clock: Column | None, times: Floats) -> Iterator[Diagnostic]:
    """Yield the warnings about a trace's times, which came from `clock` or else from the file's header."""
    if len(times) < 2 or (clock and clock.is_unit_given):
        return
    advice = "give --dt" + (f' or a unit, as in --time "{clock.number} (ms)"' if clock else "")
    span = times[-1] - times[0]
    if clock and _has_unread_scale(clock):
        yield Diagnostic("unread_scale", f"the heading of {clock} has a scale that is not clear; {advice}")
    elif span / (len(times) - 1) < _MIN_INTERVAL or span > _MAX_SPAN:
        text = f"{len(times)} samples in {span:.3g} s is not a plausible recording; {advice}"
        yield Diagnostic("implausible_time", text)


def _has_unread_scale(column: Column) -> bool:
    """Return True if a name still holds a factor such as `x1000`, or may have lost a micro sign."""
    return bool(_FACTOR.search(column.name)) or may_have_lost_micro(column.name)
