"""Selects traces by conditions such as `device=0-13,20`, `kind=rtn` or `stress_planned>=100 s`.

These are the conditions of `--select`, which the commands for analysis, statistics and export share.
"""

import math
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from fnmatch import fnmatchcase
from typing import Any

from labrtn.config.models import choices
from labrtn.core.records import TraceEntry
from labrtn.core.units import parse_quantity
from labrtn.errors import InputError
from labrtn.store.journal import trace_name
from labrtn.store.layout import COLUMNS

_TEXT_FIELDS = ("kind", "name", "type", "geometry")
_FIELD_UNITS = {  # of the numeric fields; "1" marks a whole number
    **dict.fromkeys(("trace", "row", "column"), "1"),
    **{name: column.units.replace("degC", "°C") for name, column in COLUMNS.items() if name != "stored"},
    **dict.fromkeys(("width", "length"), "m"),
    "duration": "s",
}
_COMPARISONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_CELSIUS_TOLERANCE = 1.0  # a trace has the temperature that was read, not the set point


class TraceFilter:
    """A function of a journal entry that is True if the trace meets every condition.

    The fields are the columns of `Run.traces` that describe the measurement. `devices` is the table of that
    name in the run's attributes. The constructor raises InputError if a condition cannot be parsed.
    """

    def __init__(
        self, conditions: str | Iterable[str] = (), devices: Mapping[str, Any] | None = None
    ) -> None:
        self.conditions = [conditions] if isinstance(conditions, str) else list(conditions)
        self._tests = [_parse(condition) for condition in self.conditions]
        self._devices = devices or {}
        numbers = self._devices.get("number", ()) if self._tests else ()
        self._positions = {number: position for position, number in enumerate(numbers)}

    def __call__(self, entry: TraceEntry) -> bool:
        for name, test in self._tests:
            value = self._field(entry, name)
            if value is None or not test(value):
                return False
        return True

    def nothing_matches(self, run: object) -> InputError:
        """Return the error to raise if no trace of a run meets the conditions."""
        return InputError(f"no trace of {run} has {' and '.join(self.conditions)}")

    def _field(self, entry: TraceEntry, name: str) -> Any:
        """Return a field's value, or None. As in the tables, `row` is the device's row on the chip."""
        if name in ("type", "geometry", "row", "column", "width", "length"):
            position = self._positions.get(entry.get("device"))
            return None if position is None or name not in self._devices else self._devices[name][position]
        if name == "name":
            return trace_name(entry)
        return entry.get("row" if name == "trace" else name)


def _parse(condition: str) -> tuple[str, Callable[[Any], bool]]:
    """Return the field that a condition names, and the test of that field's value."""
    match = re.fullmatch(r"\s*(\w+)\s*(<=|>=|!=|==|=|<|>)\s*(\S.*?)\s*", str(condition))
    if not match:
        raise InputError(f"--select takes a condition such as device=0-13 or cycle>=2, not {condition!r}")
    name, sign, text = match.groups()
    name = name.lower()
    try:
        if name not in (*_TEXT_FIELDS, *_FIELD_UNITS):
            raise ValueError(f"there is no field '{name}'; {choices(name, (*_TEXT_FIELDS, *_FIELD_UNITS))}")
        if sign in _COMPARISONS:
            if name in _TEXT_FIELDS:
                raise ValueError(f"{name} is text and has no order; use = or !=")
            bound = _number(name, text)
            return name, lambda value: _COMPARISONS[sign](value, bound)
        tests = [_equality(name, part.strip()) for part in _split_values(name, text)]
    except ValueError as error:
        raise InputError(f"--select {condition}: {error}") from None
    if sign == "!=":
        return name, lambda value: not any(test(value) for test in tests)
    return name, lambda value: any(test(value) for test in tests)


def _split_values(name: str, text: str) -> list[str]:
    """Split a list of values at its commas. Refuse a comma that may be a decimal mark."""
    if _FIELD_UNITS.get(name, "1") != "1" and re.search(r"(?<![\d.])0,\d|^[-+]?\d+,\d+ *[^\d.,\s]+$", text):
        raise ValueError("a comma separates values here; use a decimal point, or give each value its unit")
    if name == "name":  # an imported trace's name may itself hold commas
        return [text, *text.split(",")]
    return text.split(",")


def _equality(name: str, text: str) -> Callable[[Any], bool]:
    """Return the test for one value: a text with wildcards, a range such as 0-13, or a number."""
    if name in _TEXT_FIELDS:
        pattern = text.lower().replace("[", "[[]")
        return lambda value: fnmatchcase(str(value).lower(), pattern)
    if _FIELD_UNITS[name] == "1" and (span := re.fullmatch(r"(\d+) *- *(\d+)", text)):
        return lambda value: int(span[1]) <= value <= int(span[2])
    wanted = _number(name, text)
    tolerance = _CELSIUS_TOLERANCE if name == "temperature_c" else 0.0
    return lambda value: math.isclose(value, wanted, abs_tol=tolerance)


def _number(name: str, text: str) -> float:
    if _FIELD_UNITS[name] != "1":
        return parse_quantity(text, _FIELD_UNITS[name])
    if not re.fullmatch(r"\d+", text):
        raise ValueError(f"{name} takes whole numbers, not '{text}'")
    return int(text)
