"""Excel workbooks, and among them those of the Keithley 4200."""

import datetime
import re
import zipfile
from pathlib import Path

from labrtn.formats import limits
from labrtn.formats.cells import Cell, Row, parse_number, text_of
from labrtn.formats.instruments import read_rows
from labrtn.formats.table import Table
from labrtn.formats.units import tidy

_FILLED_CELL = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]{1,7})(\d{1,10})["'][^<>/]{0,200}>""")


def check_archive(archive: zipfile.ZipFile) -> None:
    limits.check(len(archive.infolist()), limits.PARTS, "archive members")
    limits.check(
        sum(member.file_size for member in archive.infolist()), limits.UNPACKED_BYTES, "bytes unpacked"
    )


def check_sheets(archive: zipfile.ZipFile) -> None:
    """Two cells far apart would make the reader allocate all those between them.

    Reading each member to its end also proves that it is no larger than it declares.
    """
    total = 0
    for member in archive.infolist():
        height = width = 0
        tail = b""
        with archive.open(member) as file:
            while chunk := file.read(1 << 22):
                found = _FILLED_CELL.findall(tail + chunk)
                tail = chunk[-256:]
                height = max([height, *(int(row) for row in {row for _, row in found})])
                width = max([width, *map(_column_number, {letters for letters, _ in found})])
                limits.check(total + height * width, limits.CELLS, "cells")
        total += height * width


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters.upper())))


def read_sheets(path: Path) -> dict[str, list[Row]]:
    """The stored values of every sheet. Formulas and macros are never run."""
    from python_calamine import CalamineWorkbook

    sheets: dict[str, list[Row]] = {}
    cells = 0
    with path.open("rb") as file:
        workbook = CalamineWorkbook.from_filelike(file)
        for name in workbook.sheet_names:
            sheet = workbook.get_sheet_by_name(name)
            cells += sheet.height * sheet.width
            limits.check(cells, limits.CELLS, "cells")
            sheets[name] = [[_cell(value) for value in row] for row in sheet.to_python()]
    return sheets


def _cell(value: object) -> Cell:
    if isinstance(value, float | int) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds()!r} s"
    return tidy(str(value))


def tables_of(sheets: dict[str, list[Row]]) -> list[Table]:
    biases = _keithley_biases(sheets.get("Settings", []))
    tables = []
    for name, rows in sheets.items():
        if biases and name in ("Settings", "Calc"):
            continue
        for table in read_rows(rows):
            table.name = ", ".join(filter(None, (name, table.name)))
            table.bias |= biases.get(name) or biases.get("", {})
            tables.append(table)
    return tables


def _keithley_biases(settings: list[Row]) -> dict[str, dict[str, float]]:
    """The constant voltages of each run, from the Settings sheet. A workbook of one run has them under ''."""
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
            biases[run] = {
                name: number.value
                for name, mode, level in zip(lines.get("Name", []), modes, values, strict=False)
                if mode == "Voltage Bias" and (number := parse_number(level))
            }
    return biases
