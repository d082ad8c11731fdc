"""Parses a number as people and programs write it: with a decimal comma, grouped thousands, or a unit.

The text readers use this for cells and settings, `infer` for headings that are times, and `options` for
`--dt`.
"""

import re
from typing import NamedTuple

from labrtn.formats.recognize.units import PREFIXES, Unit, parse_unit

MAX_NUMBER_LENGTH = 64
# A number as Python's float() reads it, and then one in any other spelling.
PLAIN = re.compile(r"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?|nan|inf|infinity)", re.I | re.A)
_SPELLED = re.compile(
    r"'?(?P<sign>[+-]?)"
    r"(?:(?P<whole>\d*)(?:(?P<mark>[.,])(?P<fraction>\d+))?"
    r"|(?P<groups>[1-9]\d{0,2}(?P<gap>[.,' \u2019])\d{3}(?:(?P=gap)\d{3})*)"
    r"(?:(?!(?P=gap))(?P<late_mark>[.,])(?P<late_fraction>\d+))?)"
    r"(?<=\d)(?:[eEdD](?P<exponent>[+-]?\d+))? ?(?P<suffix>[^\d\s.,+-]\D*)?",
    re.A,
)
_ACCOUNTANTS_NEGATIVE = re.compile(r"\((\d[\d.,eE+-]*)\)|(\d[\d.,eE+-]*)-")


class ParsedNumber(NamedTuple):
    """A number that was read from a cell, with how it was spelled."""

    value: float
    mark: str  # the decimal mark, or "" if the spelling shows none
    ambiguous: bool  # 1,234 and 1.234: the mark may group thousands instead
    unit: Unit | None  # as written after the number; it is not applied to `value`


def parse_number(text: str) -> ParsedNumber | None:
    """Return the number in text such as `1.5e-3`, `1 234,5`, `1.5D-3`, `1.5 mA` or `(1.5)`, or None."""
    if len(text) > MAX_NUMBER_LENGTH:
        return None
    if text.endswith((")", "-")) and (negative := _ACCOUNTANTS_NEGATIVE.fullmatch(text)):
        text = f"-{negative[1] or negative[2]}"
    match = _SPELLED.fullmatch(text)
    if match is None:
        return ParsedNumber(float(text), "", False, None) if PLAIN.fullmatch(text) else None
    if match["groups"]:
        whole = match["groups"].replace(match["gap"], "")
        fraction = match["late_fraction"]
        mark = match["late_mark"] or {",": ".", ".": ","}.get(match["gap"], "")
    else:
        whole, fraction = match["whole"], match["fraction"]
        mark = match["mark"] or ""
    value = float(f"{match['sign']}{whole or 0}.{fraction or 0}e{match['exponent'] or 0}")
    ambiguous = bool(match["mark"] and not match["exponent"]) and len(fraction) == 3
    ambiguous = ambiguous and 1 <= len(whole) <= 3 and whole[0] != "0"
    suffix = match["suffix"] or ""
    if not suffix or suffix in PREFIXES:
        return ParsedNumber(value * PREFIXES.get(suffix, 1.0), mark, ambiguous, None)
    unit = parse_unit(suffix)
    return ParsedNumber(value, mark, ambiguous, unit) if unit else None
