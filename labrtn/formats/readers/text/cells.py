"""Tells what a cell of text holds: a number in any spelling, a missing value, a clock time, or other text.

The shape of a row is a string with one letter for each cell, which gives the cell's kind. The other modules
of this package compare shapes to tell headers from data.
"""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from labrtn.formats.infer.units import PREFIXES, Unit, parse_unit
from labrtn.formats.readers.text.clocks import is_clock

Cell = str | float
Row = Sequence[Cell]


class AlignedRow(list[str]):
    """A row whose columns are separated by spaces, so that a heading with a space may seem to be two."""


# A row's shape is a string with one of these for each cell.
EMPTY, NUMBER, MISSING, CLOCK, TEXT = " ", "n", "m", "c", "t"

_MAX_NUMBER_LENGTH = 64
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
# What programs and instruments write for a missing or overloaded reading.
_MISSING = re.compile(
    r"(?-i:(?!nA$))#?n/?a|null|none|missing|-+|[?*]+|#[a-z/0]+[!?]|##+|[+-]?1[.,]#\w+|-?nan\(\w*\)|[+-]?∞"
    r"|[+-]?(?:ol|ovld|ovl|ovf|over|overload|overflow|over ?range|error|err)",
    re.I,
)
# Rows that start with one of these hold settings, however many numbers follow.
_SETTING = re.compile(
    r"[#%!].*|//.*|setuptitle|\w+test|\w+parameter|metadata|analysissetup|dimension\d|dataname"  # EasyEXPERT
    r"|channels|samples|date|time|x0|delta_x|iccap_\w+",  # LabVIEW, IC-CAP
    re.I | re.S,
)


class ParsedNumber(NamedTuple):
    """A number that was read from a cell, with how it was spelled."""

    value: float
    mark: str  # the decimal mark, or "" if the spelling shows none
    ambiguous: bool  # 1,234 and 1.234: the mark may group thousands instead
    unit: Unit | None  # as written after the number; it is not applied to `value`


def parse_number(text: str) -> ParsedNumber | None:
    """Return the number in text such as `1.5e-3`, `1 234,5`, `1.5D-3`, `1.5 mA` or `(1.5)`, or None."""
    if len(text) > _MAX_NUMBER_LENGTH:
        return None
    if text.endswith((")", "-")) and (negative := _ACCOUNTANTS_NEGATIVE.fullmatch(text)):
        text = f"-{negative[1] or negative[2]}"
    match = _SPELLED.fullmatch(text)
    if match is None:
        return ParsedNumber(float(text), "", False, None) if PLAIN.fullmatch(text) else None
    if match["groups"]:
        whole, fraction = match["groups"].replace(match["gap"], ""), match["late_fraction"]
        mark = match["late_mark"] or {",": ".", ".": ","}.get(match["gap"], "")
    else:
        whole, fraction, mark = match["whole"], match["fraction"], match["mark"] or ""
    value = float(f"{match['sign']}{whole or 0}.{fraction or 0}e{match['exponent'] or 0}")
    ambiguous = bool(match["mark"] and not match["exponent"]) and len(fraction) == 3
    ambiguous = ambiguous and 1 <= len(whole) <= 3 and whole[0] != "0"
    suffix = match["suffix"] or ""
    if not suffix or suffix in PREFIXES:
        return ParsedNumber(value * PREFIXES.get(suffix, 1.0), mark, ambiguous, None)
    unit = parse_unit(suffix)
    return unit and ParsedNumber(value, mark, ambiguous, unit)


def kind_of(cell: Cell) -> str:
    """Return EMPTY, NUMBER, MISSING, CLOCK or TEXT."""
    if not isinstance(cell, str):
        return NUMBER
    if not cell:
        return EMPTY
    if len(cell) > _MAX_NUMBER_LENGTH:
        return TEXT
    if PLAIN.fullmatch(cell) or parse_number(cell):
        return NUMBER
    return MISSING if _MISSING.fullmatch(cell) else CLOCK if is_clock(cell) else TEXT


def shape_of(row: Row) -> str:
    """Return the kinds of a row's cells, as one string."""
    return "".join(map(kind_of, row))


def is_setting(row: Row) -> bool:
    """Return True if the row is a comment or a line of set-up. Excel's `#N/A` is neither."""
    return kind_of(row[0]) == TEXT and bool(_SETTING.fullmatch(str(row[0])))


def text_of(cell: Cell) -> str:
    return cell if isinstance(cell, str) else f"{cell:.15g}"


def decimal_marks(cells: Iterable[Cell]) -> set[str]:
    """Return the marks, "." or ",", that these cells use unambiguously as decimal marks."""
    numbers = (parse_number(cell) for cell in cells if isinstance(cell, str))
    return {number.mark for number in numbers if number and number.mark and not number.ambiguous}
