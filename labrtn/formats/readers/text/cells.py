"""Tells what a cell of text holds: a number in any spelling, a missing value, a clock time, or other text.

The shape of a row is a string with one letter for each cell, which gives the cell's kind. The other modules
of this package compare shapes to tell headers from data.
"""

import re
from collections.abc import Iterable, Sequence

from labrtn.formats.readers.text.clocks import is_clock
from labrtn.formats.recognize.numbers import MAX_NUMBER_LENGTH, PLAIN, parse_number

Cell = str | float
Row = Sequence[Cell]


class AlignedRow(list[str]):
    """A row whose columns are separated by spaces, so that a heading with a space may seem to be two."""


# A row's shape is a string with one of these for each cell.
EMPTY, NUMBER, MISSING, CLOCK, TEXT = " ", "n", "m", "c", "t"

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


def kind_of(cell: Cell) -> str:
    """Return EMPTY, NUMBER, MISSING, CLOCK or TEXT."""
    if not isinstance(cell, str):
        return NUMBER
    if not cell:
        return EMPTY
    if len(cell) > MAX_NUMBER_LENGTH:
        return TEXT
    if PLAIN.fullmatch(cell) or parse_number(cell):
        return NUMBER
    if _MISSING.fullmatch(cell):
        return MISSING
    return CLOCK if is_clock(cell) else TEXT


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
