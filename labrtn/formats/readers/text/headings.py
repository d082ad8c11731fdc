"""Turns a block of cells into a table: finds its names and units, and reads its numbers."""

import re
from collections import Counter
from itertools import islice

import numpy as np

from labrtn.core.arrays import Floats
from labrtn.errors import Diagnostic, InputError
from labrtn.formats import limits
from labrtn.formats.infer import heuristics
from labrtn.formats.infer.names import LONGEST_NAME, Role, role_of, split_heading
from labrtn.formats.infer.units import Unit, any_unit, parse_unit
from labrtn.formats.readers.text import cells, clocks
from labrtn.formats.readers.text.arrow_csv import ParsedChunk
from labrtn.formats.readers.text.blocks import TextBlock
from labrtn.formats.readers.text.cells import (
    CLOCK,
    MISSING,
    NUMBER,
    PLAIN,
    TEXT,
    Cell,
    Row,
    kind_of,
    shape_of,
    text_of,
)
from labrtn.formats.table import Column, Heading, Labels, Table, note

Piece = list[Cell] | Floats | Labels  # of one column

_ROWS_SAMPLED = 300
_MAX_PADDING = 20  # cells of a table, once its short rows are filled up, for each that the file has
_RULE = re.compile(r"[-=_*#+| ]+")
_THOUSANDS_COMMA = re.compile(r"(?:^|,)-?[1-9]\d{0,2},\d{3}(?:[.,]|$)")
_DECIMAL_COMMA = re.compile(r"(?:^|,)-?\d+,\d")
_OTHER_SPLITS = (  # for a heading that is not delimited as its data are
    r"[^\s(\[]+(?:\s*[(\[][^)\]]{0,200}[)\]])?",
    r"[^\s,;][^)\]]{0,200}[)\]]",
    r"[^,;\t]+",
)


def to_table(block: TextBlock) -> Table:
    rows = list(block.rows())
    sample = rows[: _ROWS_SAMPLED // 3] + rows[_ROWS_SAMPLED // 3 :: len(rows) // _ROWS_SAMPLED + 1]
    widths = sorted(len(shape_of(row).rstrip()) for row in sample)
    usual_width = widths[len(widths) // 2]
    numeric = [k for k in range(usual_width) if _kind(_cells(sample, k)) == NUMBER]
    headings, units = _find_header(block.above, numeric, usual_width)
    if len(headings) < usual_width and (k := _split_stamp(sample[0])) is not None:
        found = _find_header(block.above, [n - (n > k) for n in numeric], usual_width - 1)
        headings, units = ([*row[:k], "", *row[k:]] if row else [] for row in found)
    table = Table([])
    named = len(shape_of(headings).rstrip())
    if any(map(_says_something, headings[:50])):
        _check_commas(rows, named)
    if named == usual_width - 1 > 0 and _has_row_names(rows[:50], headings[0]):
        headings = ["", *headings]
    elif 0 < len(headings) < usual_width:
        text = f"{named} headings stand over {usual_width} columns, and were given to the first ones"
        if numeric and numeric[-1] >= len(headings):
            text += "; name the columns by number with --signal and --time"
            table.diagnostics.append(Diagnostic("unmatched_headings", text))
        else:
            table.diagnostics.append(note("unmatched_headings", text))
    marks = cells.decimal_marks(islice((cell for row in sample for cell in row), 5000))
    stamps = {}
    for k in _filled_columns(rows, max(usual_width, named)):
        name, unit = split_heading(headings[k] if k < len(headings) else "")
        unit = (any_unit(units[k]) if k < len(units) and not _is_known(unit) else None) or unit
        pieces = [_slice(piece, k) for piece in block.pieces]
        kind = _kind([cell for piece in pieces for cell in piece[:: block.length // _ROWS_SAMPLED + 1]])
        if kind == CLOCK:
            stamps[Heading(name or "clock time", k + 1)] = Labels.joined(list(map(_labels, pieces)))
        elif kind == TEXT or role_of(name, unit.symbol if unit else "") is Role.GROUP:
            table.labels[Heading(name or f"column {k + 1}", k + 1)] = Labels.joined(
                list(map(_labels, pieces))
            )
        if kind == NUMBER:
            table.columns.append(_read_numbers(Column(name, k + 1, np.empty(0), unit), pieces, marks))
    _add_clocks(table, stamps)
    if block.stray:
        example = " ".join(map(text_of, block.stray[0])).strip()[:60]
        text = f"{len(block.stray)} lines of text among the data were skipped, such as {example!r}"
        table.diagnostics.append(note("skipped_lines", text))
    if block.blank_rows and len(table.columns) == 1:
        text = f"{block.blank_rows} empty rows were skipped; write NaN for a missing sample"
        table.diagnostics.append(note("skipped_lines", text))
    return table


def _filled_columns(rows: list[Row], width: int) -> list[int]:
    """Return the first `width` columns, and those beyond them that hold more than a stray cell."""
    beyond = Counter(k for row in rows for k, cell in enumerate(row[width:], width) if cell != "")
    columns = [
        *range(min(width, max(map(len, rows)))),
        *sorted(k for k, count in beyond.items() if count > 1),
    ]
    most = min(2 * limits.CELLS, _MAX_PADDING * (sum(map(len, rows)) + 10_000))
    limits.check(len(columns) * len(rows), most, "cells that must be read one by one")
    return columns


def _split_stamp(row: Row) -> int | None:
    """Return the place of a date that a space has parted from its time of day, under a single heading."""
    dates = (
        k for k, kind in enumerate(shape_of(row)[1:]) if kind == CLOCK and clocks.is_date(text_of(row[k]))
    )
    return next(dates, None)


def _add_clocks(table: Table, stamps: dict[Heading, Labels]) -> None:
    """Add the columns of stamps, in seconds. A column of dates just before one belongs to it."""
    dates = {
        heading.number: texts for heading, texts in table.labels.items() if clocks.is_date(texts.words[0])
    }
    for heading, texts in stamps.items():
        seconds = clocks.clock_seconds(texts, dates.get(heading.number - 1))
        if seconds is None:
            table.labels[heading] = texts
        else:
            table.columns.append(Column(heading.name, heading.number, seconds, Unit("clock")))
    table.columns.sort(key=lambda column: column.number)


def _cells(rows: list[Row], k: int) -> list[Cell]:
    return [row[k] if k < len(row) else "" for row in rows]


def _slice(piece: list[Row] | ParsedChunk, k: int) -> Piece:
    if isinstance(piece, list):
        return _cells(piece, k)
    return piece.columns[k] if k < len(piece.columns) else [""] * piece.length


def _kind(column: list[Cell]) -> str:
    """What most of the filled cells hold. A column of nothing but overloads is still one of numbers."""
    shape = shape_of(column).replace(MISSING, NUMBER)
    return max((NUMBER, CLOCK, TEXT), key=shape.count) if shape.strip() else cells.EMPTY


def _labels(piece: Piece) -> Labels:
    if isinstance(piece, list):
        return Labels.of(map(text_of, piece))
    if isinstance(piece, Labels):
        return piece
    distinct, codes = np.unique(piece, return_inverse=True)
    return Labels([text_of(value) for value in distinct], codes)


def _is_known(unit: Unit | None) -> bool:
    return unit is not None and (unit.scale != 1 or parse_unit(unit.symbol) is not None)


def _find_header(above: list[Row], numeric: list[int], width: int) -> tuple[list[str], list[str]]:
    """The row of names and the row of units, among the last rows above the data. Either may be empty."""
    near = [row for row in above[-4:] if not _RULE.fullmatch("".join(map(text_of, row)))]
    rows = [[text_of(cell) for cell in row] for row in near]
    fitted = [_fit(row, numeric, width) for row in near]
    for k in reversed(range(1, len(rows))):
        names = fitted[k - 1]
        if names and (units := _as_units(rows[k], names, width)):
            return names, units
        # Origin puts a row of comments below the units; other rows that name things are the header.
        if sum(map(_says_something, fitted[k])) >= 2 and not all(map(parse_unit, filter(None, rows[k - 1]))):
            break
    named = [row for row in fitted if row and any(_says_something(cell) for cell in row)]
    if named and (not fitted[-1] or fitted[-1] is named[-1] or NUMBER in shape_of(fitted[-1])):
        return named[-1], []
    return (fitted[-1] if fitted else []), []


def _says_something(heading: str) -> bool:
    name, unit = split_heading(heading)
    return _is_known(unit) or role_of(name) is not Role.UNKNOWN


def _fit(written: Row, numeric: list[int], width: int) -> list[str]:
    """The row as one heading for each column, or an empty list if it is a title or a setting."""
    row = [text_of(cell) for cell in written]
    if row[0] in ("#", "%", "!", "//") and len(row) > width:
        row = row[1:]
    filled = len(shape_of(row).rstrip())
    if re.search(r"[=:]\s*[-+.\d]|[=:]$", row[0]) or row[:1] == ["sep="]:
        return []
    is_aligned = isinstance(written, cells.Aligned)
    covers = filled == width if is_aligned else filled >= width
    if covers and (len(numeric) < 2 or sum(bool(row[k]) for k in numeric) >= len(numeric) - 1):
        return row
    line = " ".join(row).lstrip("#%!/ ")[: LONGEST_NAME * (width + 1)]
    for pattern in _OTHER_SPLITS:
        found = [heading.strip(" ,;") for heading in re.findall(pattern, line)]
        if len(found) != width or found[0].endswith(":"):
            continue
        if is_aligned or sum(map(_says_something, found)) >= 2:
            return found
    is_short_header = sum(map(_says_something, row)) >= 2 and not (is_aligned and filled > width)
    return row if is_short_header else []


def _as_units(row: list[str], names: list[str], width: int) -> list[str]:
    """The row as one unit for each name, or an empty list if it is not a row of units."""
    if len(row) < width:  # in aligned text, a counter has a blank for its unit
        words = " ".join(row).lstrip("#%! ").split()
        measured = [k for k, name in enumerate(names) if role_of(split_heading(name)[0]) is not Role.INDEX]
        if len(words) == len(measured):
            by_column = dict(zip(measured, words, strict=True))
            row = [by_column.get(k, "") for k in range(len(names))]
        elif len(words) == len(names):
            row = words
    row = [cell.lstrip("#! ") for cell in row]
    known = [_is_known(any_unit(cell)) for cell in row]
    others = [cell for cell, is_known in zip(row, known, strict=True) if not is_known and len(cell) > 1]
    is_name = [_says_something(cell) and role_of(cell) is not Role.INDEX for cell in others]
    has_names = (
        any(is_name)
        or row[0].lower().endswith(("al units", "unit", ":"))
        or any(cell.lower() in ("t", "i") for cell in row)
    )
    return row if any(known) and not has_names and NUMBER not in shape_of(row[:width]) else []


def _has_row_names(rows: list[Row], first_heading: str) -> bool:
    """R numbers its rows, and gives that column no heading."""
    if [text_of(row[0]) for row in rows] != [str(k) for k in range(1, len(rows) + 1)]:
        return False
    second = np.array([float(cell) if PLAIN.fullmatch(text_of(cell)) else np.nan for cell in _cells(rows, 1)])
    return role_of(split_heading(first_heading)[0]) not in (Role.TIME, Role.INDEX) or heuristics.is_clock(
        second
    )


def _check_commas(rows: list[Row], named: int) -> None:
    """A comma that both separates columns and stands inside numbers would shift values unseen."""
    for number, row in enumerate(rows, 1):
        if len(row) > named and not isinstance(row, cells.Aligned) and NUMBER in shape_of(row[named:]):
            line = ",".join(cell if isinstance(cell, str) else "." for cell in row)
            if _THOUSANDS_COMMA.search(line) or ("." not in line and _DECIMAL_COMMA.search(line)):
                raise InputError(
                    f"data row {number} has more fields than the {named} headings: {line[:80]}. "
                    "If its numbers hold commas, save the file with semicolons or tabs between the columns"
                )


def _read_numbers(column: Column, pieces: list[Piece], marks: set[str]) -> Column:
    """`marks` are the decimal marks proven elsewhere in the table; they settle what 1,234 means."""
    reader = _NumberReader(column.unit, marks)
    arrays = [piece if isinstance(piece, np.ndarray) else reader.read(list(piece)) for piece in pieces]
    notes = tuple(note(code, f"{column}: {text}") for code, text in reader.remarks().items())
    return Column(column.name, column.number, np.concatenate(arrays), reader.unit, notes)


class _NumberReader:
    """Reads the cells of one column in the unit of its heading, or else in the first unit that a cell has."""

    def __init__(self, unit: Unit | None, marks: set[str]) -> None:
        self.unit = unit
        self.marks = marks
        self.unreadable: list[str] = []
        self.doubt = ""

    def read(self, column: list[Cell]) -> Floats:
        return np.array(
            [self._value(cell) if isinstance(cell, str) else cell for cell in column], dtype=float
        )

    def _value(self, text: str) -> float:
        if self.marks != {","} and PLAIN.fullmatch(text):
            return float(text)
        number = cells.parse_number(text)
        if number and number.unit and not _is_known(self.unit):
            self.unit = number.unit
        if number is None or (number.unit and self.unit and number.unit.symbol != self.unit.symbol):
            if kind_of(text) not in (cells.EMPTY, MISSING):
                self.unreadable.append(text)
            return np.nan
        value = number.value
        if number.doubtful and number.mark not in self.marks:
            value *= 1000 if self.marks else 1
            self.doubt = self.doubt or f"{text!r} was read as {value:g}, and the other numbers likewise"
        return value * (number.unit.scale / self.unit.scale) if number.unit and self.unit else value

    def remarks(self) -> dict[str, str]:
        """Return what was guessed or skipped, by its code."""
        found = {"decimal_mark": self.doubt} if self.doubt else {}
        if bad := self.unreadable:
            found["unreadable_cells"] = f"{len(bad)} cells are not numbers, such as {bad[0][:40]!r}"
        return found
