"""Turns a block of cells from a text file or a sheet into a `Table`.

It gives each column its name and unit (see `headings`), decides whether it holds numbers, clock times or
text, and reads it (see `numbers` and `clocks`). `instruments.read_rows` calls it for each block.
"""

import re
from collections import Counter
from itertools import islice

import numpy as np

from labrtn.errors import Diagnostic, InputError
from labrtn.formats import limits
from labrtn.formats.readers.text import cells, clocks
from labrtn.formats.readers.text.arrow_csv import ParsedChunk
from labrtn.formats.readers.text.blocks import TextBlock
from labrtn.formats.readers.text.cells import CLOCK, MISSING, NUMBER, TEXT, Cell, Row, shape_of, text_of
from labrtn.formats.readers.text.headings import find_header, is_informative
from labrtn.formats.readers.text.numbers import Piece, read_numbers
from labrtn.formats.recognize import heuristics
from labrtn.formats.recognize.names import Role, role_of, split_heading
from labrtn.formats.recognize.numbers import PLAIN
from labrtn.formats.recognize.units import Unit, any_unit, is_known_unit
from labrtn.formats.table import Column, Heading, Labels, Table, note

_ROWS_SAMPLED = 300  # about this many rows decide what each column holds
_MAX_PADDING = 20  # the factor by which filling up short rows may increase the number of cells
_THOUSANDS_COMMA = re.compile(r"(?:^|,)-?[1-9]\d{0,2},\d{3}(?:[.,]|$)")
_DECIMAL_COMMA = re.compile(r"(?:^|,)-?\d+,\d")


def to_table(block: TextBlock) -> Table:
    """Return the table in a block, with a diagnostic for anything that was skipped or guessed."""
    rows = list(block.rows())
    sample = rows[: _ROWS_SAMPLED // 3] + rows[_ROWS_SAMPLED // 3 :: len(rows) // _ROWS_SAMPLED + 1]
    table = Table([])
    headings, units, width = _match_header(block.above, rows, sample, table.diagnostics)
    marks = cells.decimal_marks(islice((cell for row in sample for cell in row), 5000))
    stamps = {}
    for k in _filled_columns(rows, width):
        name, unit = split_heading(headings[k] if k < len(headings) else "")
        if k < len(units) and not is_known_unit(unit):
            unit = any_unit(units[k]) or unit
        pieces = [_slice(piece, k) for piece in block.pieces]
        kind = _kind([cell for piece in pieces for cell in piece[:: block.length // _ROWS_SAMPLED + 1]])
        if kind == CLOCK:
            stamps[Heading(name or "clock time", k + 1)] = Labels.joined(list(map(_labels, pieces)))
        elif kind == TEXT or role_of(name, unit.symbol if unit else "") is Role.GROUP:
            table.labels[Heading(name or f"column {k + 1}", k + 1)] = Labels.joined(
                list(map(_labels, pieces))
            )
        if kind == NUMBER:
            table.columns.append(read_numbers(Column(name, k + 1, np.empty(0), unit), pieces, marks))
    _add_clocks(table, stamps)
    if block.skipped_rows:
        example = " ".join(map(text_of, block.skipped_rows[0])).strip()[:60]
        text = f"{len(block.skipped_rows)} lines of text among the data were skipped, such as {example!r}"
        table.diagnostics.append(note("skipped_lines", text))
    if block.blank_rows and len(table.columns) == 1:
        text = f"{block.blank_rows} empty rows were skipped; write NaN for a missing sample"
        table.diagnostics.append(note("skipped_lines", text))
    return table


def _match_header(
    above: list[Row], rows: list[Row], sample: list[Row], diagnostics: list[Diagnostic]
) -> tuple[list[str], list[str], int]:
    """Return the heading and the unit of each column, and the number of columns.

    `sample` holds rows from all over the block. If there are too few headings, a warning is added to
    `diagnostics`.
    """
    widths = sorted(len(shape_of(row).rstrip()) for row in sample)
    usual_width = widths[len(widths) // 2]
    numeric = [k for k in range(usual_width) if _kind(_cells(sample, k)) == NUMBER]
    headings, units = find_header(above, numeric, usual_width)
    date_at = _split_stamp(sample[0]) if len(headings) < usual_width else None
    if date_at is not None:  # match the header as if the date were no column, and give that no heading
        without_date = [k - 1 if k > date_at else k for k in numeric]
        header = find_header(above, without_date, usual_width - 1)
        headings, units = ([*row[:date_at], "", *row[date_at:]] if row else [] for row in header)
    n_named = len(shape_of(headings).rstrip())
    if any(map(is_informative, headings[:50])):
        _check_commas(rows, n_named)
    if n_named > 0 and n_named == usual_width - 1 and _has_row_names(rows[:50], headings[0]):
        headings = ["", *headings]
    elif 0 < len(headings) < usual_width:
        text = f"there are {n_named} headings for {usual_width} columns, so they were given to the first ones"
        if numeric and numeric[-1] >= len(headings):
            text += "; name the columns by number with --signal and --time"
            diagnostics.append(Diagnostic("unmatched_headings", text))
        else:
            diagnostics.append(note("unmatched_headings", text))
    return headings, units, max(usual_width, n_named)


def _filled_columns(rows: list[Row], width: int) -> list[int]:
    """Return the first `width` columns, and those beyond them that hold more than a stray cell."""
    beyond = Counter(k for row in rows for k, cell in enumerate(row[width:], width) if cell != "")
    columns = [
        *range(min(width, max(map(len, rows)))),
        *sorted(k for k, count in beyond.items() if count > 1),
    ]
    limit = min(2 * limits.MAX_CELLS, _MAX_PADDING * (sum(map(len, rows)) + 10_000))
    limits.check(len(columns) * len(rows), limit, "cells that must be read one by one")
    return columns


def _split_stamp(row: Row) -> int | None:
    """Return the index of a date that a space has split from its time of day, or None.

    The two cells then share a single heading.
    """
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
    """Return column k of the rows, with "" where a row is too short."""
    return [row[k] if k < len(row) else "" for row in rows]


def _slice(piece: list[Row] | ParsedChunk, k: int) -> Piece:
    """Return column k of a piece of a block."""
    if isinstance(piece, list):
        return _cells(piece, k)
    return piece.columns[k] if k < len(piece.columns) else [""] * piece.length


def _kind(column: list[Cell]) -> str:
    """Return what most of the filled cells hold. A column of only overload marks counts as numbers."""
    shape = shape_of(column).replace(MISSING, NUMBER)
    return max((NUMBER, CLOCK, TEXT), key=shape.count) if shape.strip() else cells.EMPTY


def _labels(piece: Piece) -> Labels:
    """Return a piece of a column as text."""
    if isinstance(piece, list):
        return Labels.of(map(text_of, piece))
    if isinstance(piece, Labels):
        return piece
    distinct, codes = np.unique(piece, return_inverse=True)
    return Labels([text_of(value) for value in distinct], codes)


def _has_row_names(rows: list[Row], first_heading: str) -> bool:
    """Return True if the first column numbers the rows and has no heading, as R writes it."""
    if [text_of(row[0]) for row in rows] != [str(k) for k in range(1, len(rows) + 1)]:
        return False
    second = np.array([float(cell) if PLAIN.fullmatch(text_of(cell)) else np.nan for cell in _cells(rows, 1)])
    name, _ = split_heading(first_heading)
    return role_of(name) not in (Role.TIME, Role.INDEX) or heuristics.is_clock(second)


def _check_commas(rows: list[Row], n_named: int) -> None:
    """Raise InputError if commas both separate the columns and stand inside numbers.

    Values would otherwise move into the wrong columns without any sign of it.
    """
    for number, row in enumerate(rows, 1):
        if len(row) > n_named and not isinstance(row, cells.AlignedRow) and NUMBER in shape_of(row[n_named:]):
            line = ",".join(cell if isinstance(cell, str) else "." for cell in row)
            if _THOUSANDS_COMMA.search(line) or ("." not in line and _DECIMAL_COMMA.search(line)):
                raise InputError(
                    f"data row {number} has more fields than the {n_named} headings: {line[:80]}. "
                    "If its numbers hold commas, save the file with semicolons or tabs between the columns"
                )
