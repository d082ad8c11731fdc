"""Picks traces by conditions such as `device=0-13,20`, `kind=rtn` or `stress_planned>=100 s`."""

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

_WORDS = ("kind", "name", "type", "geometry")
_UNITS = {
    **dict.fromkeys(("trace", "row", "column"), "1"),
    **{name: column.units.replace("degC", "°C") for name, column in COLUMNS.items() if name != "stored"},
    **dict.fromkeys(("width", "length"), "m"),
    "duration": "s",
}
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_SAME_CELSIUS = 1.0  # a trace has the temperature that was read, not the set point


class TraceFilter:
    """Every condition must hold. The fields are the columns of `Run.traces` that precede the results."""

    def __init__(
        self, conditions: str | Iterable[str] = (), devices: Mapping[str, Any] | None = None
    ) -> None:
        self.conditions = [conditions] if isinstance(conditions, str) else list(conditions)
        self._tests = [_parse(condition) for condition in self.conditions]
        self._devices = devices or {}
        numbers = self._devices.get("number", ()) if self._tests else ()
        self._positions = {number: position for position, number in enumerate(numbers)}

    def __call__(self, entry: TraceEntry) -> bool:
        return all(
            (value := self._field(entry, name)) is not None and test(value) for name, test in self._tests
        )

    def nothing_matches(self, run: object) -> InputError:
        return InputError(f"no trace of {run} has {' and '.join(self.conditions)}")

    def _field(self, entry: TraceEntry, name: str) -> Any:
        if name in ("type", "geometry", "row", "column", "width", "length"):
            position = self._positions.get(entry.get("device"))
            return None if position is None or name not in self._devices else self._devices[name][position]
        return trace_name(entry) if name == "name" else entry.get("row" if name == "trace" else name)


def _parse(condition: str) -> tuple[str, Callable[[Any], bool]]:
    match = re.fullmatch(r"\s*(\w+)\s*(<=|>=|!=|==|=|<|>)\s*(\S.*?)\s*", str(condition))
    if not match:
        raise InputError(f"--select takes a condition such as device=0-13 or cycle>=2, not {condition!r}")
    name, sign, text = match[1].lower(), match[2], match[3]
    try:
        if name not in (*_WORDS, *_UNITS):
            raise ValueError(f"there is no field '{name}'; {choices(name, (*_WORDS, *_UNITS))}")
        if sign in _ORDERS:
            if name in _WORDS:
                raise ValueError(f"{name} is a word; use = or !=")
            bound = _number(name, text)
            return name, lambda value: _ORDERS[sign](value, bound)
        tests = [_equality(name, part.strip()) for part in _listed(name, text)]
    except ValueError as error:
        raise InputError(f"--select {condition}: {error}") from None
    return name, lambda value: any(test(value) for test in tests) != (sign == "!=")


def _listed(name: str, text: str) -> list[str]:
    if _UNITS.get(name, "1") != "1" and re.search(r"(?<![\d.])0,\d|^[-+]?\d+,\d+ *[^\d.,\s]+$", text):
        raise ValueError("a comma separates values here; use a decimal point, or give each value its unit")
    return [text, *text.split(",")] if name == "name" else text.split(",")


def _equality(name: str, text: str) -> Callable[[Any], bool]:
    if name in _WORDS:
        pattern = text.lower().replace("[", "[[]")
        return lambda value: fnmatchcase(str(value).lower(), pattern)
    if _UNITS[name] == "1" and (span := re.fullmatch(r"(\d+) *- *(\d+)", text)):
        return lambda value: int(span[1]) <= value <= int(span[2])
    wanted, slack = _number(name, text), _SAME_CELSIUS * (name == "temperature_c")
    return lambda value: math.isclose(value, wanted, abs_tol=slack)


def _number(name: str, text: str) -> float:
    if _UNITS[name] != "1":
        return parse_quantity(text, _UNITS[name])
    if not re.fullmatch(r"\d+", text):
        raise ValueError(f"{name} takes whole numbers, not '{text}'")
    return int(text)
