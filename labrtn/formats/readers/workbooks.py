"""Reads Excel and OpenDocument workbooks into tables, including those that a Keithley 4200 writes.

The library calamine reads the cells. The rows of each sheet are then treated like those of a text file.
`detect` first checks the workbook's size with `workbook_limits`.
"""

import datetime
import re
from pathlib import Path
from typing import Any

from labrtn.formats import limits
from labrtn.formats.readers.instruments import read_rows
from labrtn.formats.readers.text.cells import Cell, Row, text_of
from labrtn.formats.readers.text.delimited import split_rows
from labrtn.formats.recognize.numbers import parse_number
from labrtn.formats.recognize.units import normalize_text
from labrtn.formats.table import Table

_NEAR_COLUMNS = 64  # the first columns of a sheet, which keep their numbers even beside empty ones


def read_sheets(path: Path) -> dict[str, list[Row]]:
    """Return the rows of stored values in each sheet, by its name. Formulas and macros are never run."""
    from python_calamine import CalamineWorkbook

    sheets: dict[str, list[Row]] = {}
    cells = 0
    with path.open("rb") as file:
        workbook = CalamineWorkbook.from_filelike(file)
        for name in workbook.sheet_names:
            sheet = workbook.get_sheet_by_name(name)
            cells += sheet.height * sheet.width
            limits.check(cells, limits.MAX_CELLS, "cells")
            rows = _without_far_gaps(sheet.to_python())
            clocks = {
                k for row in rows[:100] for k, value in enumerate(row) if isinstance(value, datetime.datetime)
            }
            sheets[name] = [
                [_cell(value, is_clock=k in clocks) for k, value in enumerate(row)] for row in rows
            ]
    return sheets


def _without_far_gaps(rows: list[list[Any]]) -> list[list[Any]]:
    """Drop the empty columns far to the right, so that one cell out there does not slow the reading."""
    if not rows or len(rows[0]) <= _NEAR_COLUMNS:
        return rows
    kept = [
        k
        for k, cells in enumerate(zip(*rows, strict=True))
        if k < _NEAR_COLUMNS or cells.count("") < len(rows)
    ]
    return [[row[k] for k in kept] for row in rows]


def _cell(value: object, *, is_clock: bool) -> Cell:
    """Return a number as a float, and anything else as it would be written in a text file."""
    if isinstance(value, float | int) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds()!r} s"
    if is_clock and type(value) is datetime.date:  # midnight arrives without its time
        return f"{value} 00:00:00"
    return normalize_text(str(value))


def tables_of(sheets: dict[str, list[Row]]) -> list[Table]:
    """Return the tables in the sheets, with the bias voltages from a Keithley 4200's Settings sheet."""
    biases = _keithley_biases(sheets.get("Settings", []))
    tables = []
    for name, rows in sheets.items():
        if biases and name in ("Settings", "Calc"):
            continue
        in_sheet = read_rows(rows)
        if not in_sheet and all(len(row) == 1 for row in rows):  # a CSV file that Excel did not split
            in_sheet = read_rows(split_rows("\n".join(text_of(row[0]) for row in rows).encode()))
        for table in in_sheet:
            table.name = ", ".join(filter(None, (name, table.name)))
            for source, volts in (biases.get(name) or biases.get("", {})).items():
                table.apply_setting(source, volts)
            tables.append(table)
    return tables


def _keithley_biases(settings: list[Row]) -> dict[str, dict[str, float]]:
    """Return the constant voltages in a Keithley 4200's Settings sheet, by run and by source.

    In a workbook of a single run, that run's name is "".
    """
    biases: dict[str, dict[str, float]] = {}
    run = ""
    lines: dict[str, list[str]] = {}
    for row in filter(None, settings):
        key, *values = map(text_of, row)
        if re.fullmatch(r"(Run|Append|Cycle) ?\d+", key):
            run = key
        lines[key] = values
        if key in ("Start/Bias", "Start/Level"):
            modes = lines.get("Operation Mode") or lines.get("Forcing Function", [])
            biases[run] = {}
            for name, mode, level in zip(lines.get("Name", []), modes, values, strict=False):
                if mode == "Voltage Bias" and (number := parse_number(level)):
                    biases[run][name] = number.value
    return biases
