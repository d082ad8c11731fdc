"""Excel workbooks, and among them those of the Keithley 4200."""

import datetime
import re
import zipfile
from pathlib import Path

from labrtn.formats import limits
from labrtn.formats.cells import Cell, Row, parse_number, text_of
from labrtn.formats.delimited import split_rows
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
            rows = sheet.to_python()
            clocks = {
                k for row in rows[:100] for k, value in enumerate(row) if isinstance(value, datetime.datetime)
            }
            sheets[name] = [
                [_cell(value, is_clock=k in clocks) for k, value in enumerate(row)] for row in rows
            ]
    return sheets


def _cell(value: object, *, is_clock: bool) -> Cell:
    if isinstance(value, float | int) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime.timedelta):
        return f"{value.total_seconds()!r} s"
    if is_clock and type(value) is datetime.date:  # midnight arrives without its time
        return f"{value} 00:00:00"
    return tidy(str(value))


def tables_of(sheets: dict[str, list[Row]]) -> list[Table]:
    biases = _keithley_biases(sheets.get("Settings", []))
    tables = []
    for name, rows in sheets.items():
        if biases and name in ("Settings", "Calc"):
            continue
        found = read_rows(rows)
        if not found and all(len(row) == 1 for row in rows):  # a CSV file that Excel did not split
            found = read_rows(split_rows("\n".join(text_of(row[0]) for row in rows).encode()))
        for table in found:
            table.name = ", ".join(filter(None, (name, table.name)))
            for source, volts in (biases.get(name) or biases.get("", {})).items():
                table.note(source, volts)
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
