"""Reads the cells of one column of a text table as numbers, for `tables.to_table`.

Cells may have decimal commas, thousands separators, or a unit of their own. A cell that is not a number
becomes NaN, with a warning.
"""

import numpy as np

from labrtn.core.arrays import Floats
from labrtn.formats.readers.text import cells
from labrtn.formats.readers.text.cells import MISSING, Cell, kind_of
from labrtn.formats.recognize.numbers import PLAIN, parse_number
from labrtn.formats.recognize.units import Unit, is_known_unit
from labrtn.formats.table import Column, Labels, note

Piece = list[Cell] | Floats | Labels  # of one column


def read_numbers(column: Column, pieces: list[Piece], marks: set[str]) -> Column:
    """Return `column` filled with the numbers in its pieces.

    `marks` are the decimal marks that the rest of the table uses. They decide what `1,234` means.
    """
    reader = _NumberReader(column.unit, marks)
    arrays = [piece if isinstance(piece, np.ndarray) else reader.read(list(piece)) for piece in pieces]
    notes = tuple(note(code, f"{column}: {text}") for code, text in reader.warnings().items())
    return Column(column.name, column.number, np.concatenate(arrays), reader.unit, notes)


class _NumberReader:
    """Reads the cells of one column in the unit of its heading, or else in the first unit that a cell has."""

    def __init__(self, unit: Unit | None, marks: set[str]) -> None:
        self.unit = unit
        self.marks = marks
        self.unreadable: list[str] = []
        self.guess = ""

    def read(self, column: list[Cell]) -> Floats:
        return np.array(
            [self._value(cell) if isinstance(cell, str) else cell for cell in column], dtype=float
        )

    def _value(self, text: str) -> float:
        """Return a cell's number in the column's unit, or NaN. Remember what was guessed or unreadable."""
        if self.marks != {","} and PLAIN.fullmatch(text):
            return float(text)
        number = parse_number(text)
        if number and number.unit and not is_known_unit(self.unit):
            self.unit = number.unit
        if number is None or (number.unit and self.unit and number.unit.symbol != self.unit.symbol):
            if kind_of(text) not in (cells.EMPTY, MISSING):
                self.unreadable.append(text)
            return np.nan
        value = number.value
        if number.ambiguous and number.mark not in self.marks:
            if self.marks:  # the table has another decimal mark, so this one groups thousands
                value *= 1000
            self.guess = self.guess or f"{text!r} was read as {value:g}, and the other numbers likewise"
        return value * (number.unit.scale / self.unit.scale) if number.unit and self.unit else value

    def warnings(self) -> dict[str, str]:
        """Return what was guessed or skipped, as a message for each code."""
        messages = {}
        if self.guess:
            messages["decimal_mark"] = self.guess
        if self.unreadable:
            example = self.unreadable[0][:40]
            messages["unreadable_cells"] = (
                f"{len(self.unreadable)} cells are not numbers, such as {example!r}"
            )
        return messages
