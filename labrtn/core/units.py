"""Parses quantities as people type them, such as `100 ms`, `10µs`, `1,5 V` or `1e-3`, and writes them back.

A number without a unit is in the unit that the caller asks for. The types at the end, such as `Volts`, make a
pydantic field accept such text. Recipes, bench files and the command line all use this module.
"""

import math
import re
import unicodedata
from decimal import Decimal
from functools import partial
from typing import Annotated

from pydantic import BeforeValidator, Field, WithJsonSchema

from labrtn.core.text import excerpt

_MAX_CHARACTERS = 100
_PREFIXES = {"": 0, "k": 3, "m": -3, "u": -6, "μ": -6, "n": -9, "p": -12, "f": -15}  # powers of ten
_IN_WORDS = {"msec": "ms", "usec": "us", "μsec": "us", "second": "s", "minute": "min", "hour": "h", "hr": "h"}
_IN_WORDS |= {"sec": "s", "min": "min", "volt": "V"}
# By unit: further units in lower case, each with its factor.
_OTHER_SPELLINGS = {
    "s": {"min": 60, "h": 3600, "d": 86400, "day": 86400, "days": 86400},
    "°C": {"c": 1, "degc": 1, "oc": 1},  # "º" is often typed for "°", and normalises to "o"
    "B/s": {"mb/s": 10**6},
    "Hz": {"mhz": 10**6, "ghz": 10**9},
}
_QUANTITY = re.compile(r"([+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][+-]?\d{1,3})?)\s*([^\d\s.,].*)?")
_THOUSANDS_OR_DECIMALS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")


def parse_quantity(value: object, unit: str) -> float:
    """Return a number or a text such as "100 ms" as a float in `unit`.

    Raises:
        ValueError: If the value is not a quantity of this unit, or is ambiguous, as "1,000" is. The message
            is meant for the user.
    """
    text = unicodedata.normalize("NFKC", str(value)).replace("−", "-").replace("–", "-").strip()
    match = _QUANTITY.fullmatch(text) if len(text) <= _MAX_CHARACTERS else None
    if not match:
        given = "an empty value" if value is None else f"'{excerpt(value)}'"
        raise ValueError(f"{given} is not a quantity; write a number and a unit, such as '2.5 {unit}'")
    number, written_unit = match[1], match[2] or unit
    if _THOUSANDS_OR_DECIMALS.fullmatch(number):
        raise ValueError(f"'{text}' may mean {number.replace(',', '')} or {number.replace(',', '.')}")
    result = float(Decimal(number.replace(",", ".")) * _scale(written_unit, unit))
    if not math.isfinite(result):
        raise ValueError(f"'{text}' is too large")
    return result


def _scale(written_unit: str, unit: str) -> Decimal:
    """Return the factor from the unit that was written to `unit`."""
    written_unit = _IN_WORDS.get(written_unit.lower().removesuffix("s"), written_unit)
    prefix = written_unit[: -len(unit)]
    prefix = prefix.lower() if prefix in ("K", "U", "N") else prefix  # M and P are never milli and pico
    if written_unit != f"m{unit}" and written_unit.lower() in _OTHER_SPELLINGS.get(unit, {}):
        return Decimal(_OTHER_SPELLINGS[unit][written_unit.lower()])  # so "mhz" is MHz, but "mHz" is not
    if written_unit.lower().endswith(unit.lower()) and prefix in _PREFIXES:
        return Decimal(10) ** _PREFIXES[prefix]
    others = "".join(f", {name}" for name in _OTHER_SPELLINGS.get(unit, {}))
    raise ValueError(
        f"'{written_unit}' is not a unit of this value; use {unit} (with k, m, u, n or p){others}"
    )


def show(value: float, unit: str) -> str:
    """Write a value with an SI prefix and up to three digits. A long time is in minutes, hours or days."""
    from quantiphy import Quantity

    if unit == "s":
        for name, seconds in (("days", 86400), ("h", 3600), ("min", 60)):
            if value >= 3 * seconds:  # so two minutes are still written as "120 s"
                return f"{value / seconds:.3g} {name}"
    return str(Quantity(value, unit).render(prec=2))


def _in(unit: str) -> BeforeValidator:
    """Return a pydantic validator that parses a quantity in this unit."""
    return BeforeValidator(partial(parse_quantity, unit=unit))


_NUMBER_OR_TEXT = WithJsonSchema({"type": ["number", "string"]})

Volts = Annotated[float, _in("V"), _NUMBER_OR_TEXT]
Celsius = Annotated[float, _in("°C"), _NUMBER_OR_TEXT]
ElectronVolts = Annotated[float, _in("eV"), _NUMBER_OR_TEXT]
Seconds = Annotated[float, Field(ge=0), _in("s"), _NUMBER_OR_TEXT]  # may be 0
Duration = Annotated[float, Field(gt=0), _in("s"), _NUMBER_OR_TEXT]  # seconds, more than 0
Amperes = Annotated[float, Field(gt=0), _in("A"), _NUMBER_OR_TEXT]
Metres = Annotated[float, Field(gt=0), _in("m"), _NUMBER_OR_TEXT]
Hertz = Annotated[float, Field(gt=0), _in("Hz"), _NUMBER_OR_TEXT]
BytesPerSecond = Annotated[float, Field(gt=0), _in("B/s"), _NUMBER_OR_TEXT]
