"""Finds the blocks of data among the rows of a text file or a sheet.

A file may hold headers, several tables, remarks and footers. Rows are compared by their shape, which says for
each cell whether it is a number, text and so on (see `cells`). Consecutive rows with numbers in the same
places form a run. Runs that only list settings become header text, and runs that a remark interrupts are
joined. `tables.to_table` then reads each block.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from labrtn.formats import limits
from labrtn.formats.readers.text.arrow_csv import ParsedChunk
from labrtn.formats.readers.text.cells import (
    CLOCK,
    EMPTY,
    MISSING,
    NUMBER,
    TEXT,
    Row,
    is_setting,
    shape_of,
    text_of,
)
from labrtn.formats.recognize.names import Role, role_of, split_heading

_MIN_ROWS = 3  # of a block; fewer rows of numbers are taken for a part of the header
_MAX_REMARK_ROWS = 3  # more rows of text between two runs begin a new block


@dataclass(eq=False)
class TextBlock:
    """Rows of data, together with the rows of text between them and the previous block."""

    above: list[Row]
    shape: str  # of the latest row
    pieces: list[list[Row] | ParsedChunk] = field(default_factory=list)
    length: int = 0
    labelled: bool = True  # whether every row starts with text
    blank_rows: int = 0
    skipped_rows: list[Row] = field(default_factory=list)  # lines of text that interrupted the data

    def add(self, piece: list[Row] | ParsedChunk) -> None:
        self.length += piece.length if isinstance(piece, ParsedChunk) else len(piece)
        if isinstance(piece, list) and self.pieces and isinstance(self.pieces[-1], list):
            self.pieces[-1].extend(piece)
        else:
            self.pieces.append(piece)

    def rows(self) -> Iterator[Row]:
        """Yield the rows that were read cell by cell. These always include the block's first rows."""
        return (row for piece in self.pieces if isinstance(piece, list) for row in piece)


def find_blocks(rows: Iterable[Row | ParsedChunk]) -> list[TextBlock]:
    """Return the blocks of data in the rows, in order."""
    runs = _runs(rows)
    longest = max((run.length for run in runs), default=0)
    has_data = any(not _lists_settings(run) and run.length >= _MIN_ROWS for run in runs)
    blocks: list[TextBlock] = []
    text_rows: list[Row] = []
    for run in runs:
        text_rows += run.above
        if _lists_settings(run) and (has_data or run.length < longest):
            text_rows += run.rows()
        elif blocks and _resumes(blocks[-1], run, text_rows):
            _join(blocks[-1], run, text_rows)
            text_rows = []
        else:
            if blocks and blocks[-1].length < _MIN_ROWS <= run.length:  # a few numbers in a header
                short = blocks.pop()
                text_rows = [*short.above, *short.rows(), *text_rows]
            run.above, text_rows = text_rows, []
            _adjust_first_row(run)
            blocks.append(run)
    return [block for block in blocks if block.length >= min(longest - 1, _MIN_ROWS) and block.length]


def _runs(rows: Iterable[Row | ParsedChunk]) -> list[TextBlock]:
    """Return the unbroken runs of rows that hold numbers in the same places."""
    runs: list[TextBlock] = []
    above: list[Row] = []
    blank_rows = cells = 0
    for row in rows:
        if isinstance(row, ParsedChunk):
            runs[-1].add(row)  # a parsed chunk only ever follows rows of data
            continue
        cells += len(row) or 1
        limits.check(cells, limits.MAX_CELLS, "cells that must be read one by one")
        limits.check(len(row), limits.MAX_COLUMNS, "columns")
        shape = shape_of(row)
        if not shape.strip():
            blank_rows += 1
            continue
        may_be_data = not (shape[0] == TEXT and is_setting(row))
        if runs and not above and may_be_data and _continues(runs[-1], shape):
            runs[-1].blank_rows += blank_rows
        elif NUMBER in shape and may_be_data:
            runs.append(TextBlock(above, shape))
            limits.check(len(runs), limits.MAX_PARTS, "tables")
            above = []
        else:
            above.append(row)
            continue
        run, blank_rows = runs[-1], 0
        run.add([row])
        run.labelled &= shape[0] == TEXT
        if NUMBER in shape and shape[0] != MISSING:
            run.shape = shape
    return runs


def _continues(run: TextBlock, shape: str) -> bool:
    """Return True if a row of this shape belongs to the run above it."""
    if shape == run.shape:
        return True
    if (shape[0] == TEXT and run.shape[0] in (NUMBER, CLOCK)) or (
        run.labelled and shape[0] in (NUMBER, CLOCK)
    ):
        return False  # a footer such as 'Mean, 1.2', or the first row after a list of settings
    if run.length < _MIN_ROWS and len(shape) > len(run.shape) and NUMBER in shape[len(run.shape) :]:
        return False  # the run was a count or a rate in the header
    if TEXT not in shape:
        return True
    pairs = set(zip(run.shape, shape, strict=False))
    fills_a_blank = (EMPTY, NUMBER) in pairs and len(shape) == len(run.shape)
    return fills_a_blank or not pairs.isdisjoint({(NUMBER, NUMBER), (NUMBER, MISSING), (CLOCK, CLOCK)})


def _lists_settings(run: TextBlock) -> bool:
    """Return True if the rows are pairs of a name and a value, and no name is repeated."""
    return run.labelled and len({row[0] for row in run.rows()}) == run.length


def _resumes(block: TextBlock, run: TextBlock, between: list[Row]) -> bool:
    """Return True if `run` continues `block` after a remark, and does not begin under a new heading."""
    if run.shape.rstrip() != block.shape.rstrip() or len(between) > _MAX_REMARK_ROWS:
        return False
    for row in between:
        filled = shape_of(row).replace(EMPTY, "")
        if row in block.above[-3:] or (len(filled) > 1 and NUMBER not in filled):
            return False
        if len(run.shape) == 1 and role_of(split_heading(text_of(row[0]))[0]) is not Role.UNKNOWN:
            return False
    return True


def _join(block: TextBlock, run: TextBlock, between: list[Row]) -> None:
    """Append `run` to `block`. A damaged row between them is kept, so that later rows keep their times."""
    for row in between:
        if len(row) == len(run.shape) and not is_setting(row):
            block.add([row])
        else:
            block.skipped_rows.append(row)
    for piece in run.pieces:
        block.add(piece)
    block.blank_rows += run.blank_rows


def _adjust_first_row(block: TextBlock) -> None:
    """Move the border between header and data where the shapes of the rows put it wrongly.

    A first row that only numbers the columns is a header, and a last header row may be damaged data.
    """
    first = block.pieces[0]
    if not isinstance(first, list):
        return
    filled = [cell for cell in first[0] if cell != ""]
    counts_columns = filled == [str(k) for k in range(len(filled))]  # the heading that pandas gives an array
    has_fractions = len(first) > 1 and not text_of(first[1][-1]).lstrip("-").isdigit()
    if counts_columns and has_fractions and not block.above:
        block.above.append([""] * len(first.pop(0)))
        block.length -= 1
    while block.above:
        row = block.above[-1]
        row_above = block.above[-2] if len(block.above) > 1 else row
        if not _is_damaged_data(row, row_above, block.shape):
            break
        first.insert(0, block.above.pop())
        block.length += 1


def _is_damaged_data(row: Row, row_above: Row, data_shape: str) -> bool:
    """Return True if a row looks like data with a missing or garbled cell, and not like headings."""
    shape = shape_of(row)
    if len(shape) != len(data_shape) or len(row_above) != len(shape):
        return False
    pairs = [
        (cell, kind) for cell, kind, usual in zip(row, shape, data_shape, strict=True) if usual == NUMBER
    ]
    damaged = [str(cell) for cell, kind in pairs if kind == TEXT]
    if not damaged:
        return any(kind == MISSING and str(cell).strip("-") for cell, kind in pairs)
    is_one_of_several = len(damaged) == 1 and len(pairs) > 1
    return is_one_of_several and bool(re.search(r"\d\.\d|\s\d", damaged[0])) and NUMBER in shape
