"""Excel and OpenDocument workbooks, and among them those of the Keithley 4200."""

import datetime
import re
import struct
import zipfile
from pathlib import Path
from typing import Any

from labrtn.errors import InputError
from labrtn.formats import limits
from labrtn.formats.infer.units import tidy
from labrtn.formats.readers.instruments import read_rows
from labrtn.formats.readers.text.cells import Cell, Row, parse_number, text_of
from labrtn.formats.readers.text.delimited import split_rows
from labrtn.formats.table import Table

_XLS_CELLS = {0x06, 0xBD, 0xFD, 0x203, 0x204, 0x205, 0x27E}  # types of record that start with row and column
_NEAR_COLUMNS = 64
_XLS_DIMENSIONS = 0x200
_XLSB_RECORD = re.compile(rb"([\x80-\xff]?[\x00-\x7f])([\x80-\xff]{0,3}[\x00-\x7f])")  # its type and size
_XLSB_CELLS = range(2, 12)  # types of record that hold a value, and start with their column
_ODS_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_FILLED_CELL = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]{1,7})(\d{1,10})["'][^<>/]{0,200}>""")


def check_archive(archive: zipfile.ZipFile) -> None:
    limits.check(len(archive.infolist()), limits.PARTS, "archive members")
    limits.check(
        sum(member.file_size for member in archive.infolist()), limits.UNPACKED_BYTES, "bytes unpacked"
    )


def check_xlsx(archive: zipfile.ZipFile) -> None:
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


def check_xlsb(archive: zipfile.ZipFile) -> None:
    """Refuse sheets whose cells lie too far apart, going by the records of their rows and cells."""
    total = 0
    for name in (name for name in archive.namelist() if re.search(r"sheets/[^/]*\.bin$", name)):
        data, position, row, height, width = archive.read(name), 0, 0, 0, 0
        while record := _XLSB_RECORD.match(data, position):
            kind, size = (
                sum((byte & 127) << 7 * k for k, byte in enumerate(part)) for part in record.groups()
            )
            body, position = record.end(), record.end() + size
            if kind == 0:
                row = int.from_bytes(data[body : body + 4], "little")
            elif kind in _XLSB_CELLS:
                height, width = (
                    max(height, row + 1),
                    max(width, int.from_bytes(data[body : body + 4], "little") + 1),
                )
        total += height * width
        limits.check(total, limits.CELLS, "cells")


def check_ods(archive: zipfile.ZipFile) -> None:
    """Refuse sheets whose cells lie too far apart. A row or a cell may claim any number of repeats."""
    from xml.etree import ElementTree

    total = row = height = width = 0
    with archive.open("content.xml") as file:
        for _, element in ElementTree.iterparse(file):
            if element.tag == f"{_ODS_TABLE}table":
                total, row, height, width = total + height * width, 0, 0, 0
            elif element.tag == f"{_ODS_TABLE}table-row":
                row += int(element.get(f"{_ODS_TABLE}number-rows-repeated", 1))
                column = 0
                for cell in element:
                    column += int(cell.get(f"{_ODS_TABLE}number-columns-repeated", 1))
                    if len(cell) or any("value" in key or "formula" in key for key in cell.attrib):
                        height, width = row, max(width, column)
                limits.check(total + height * width, limits.CELLS, "cells")
                element.clear()


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters.upper())))


def check_xls(path: Path) -> None:
    """An xls sheet has 65,536 rows and 256 columns. The reader believes a record that claims more."""
    from olefile import OleFileIO

    with path.open("rb") as file, OleFileIO(file) as container:
        name = next((name for name in ("Workbook", "Book") if container.exists(name)), None)
        if name is None:
            raise InputError("this is not an Excel workbook, or it has a password; save it as xlsx or CSV")
        stream = container.openstream(name).read()
    position = 0
    while position + 8 <= len(stream):
        kind, size, _, column = struct.unpack_from("<4H", stream, position)
        is_too_large = kind in _XLS_CELLS and column > 255
        if kind == _XLS_DIMENSIONS and size == 14:
            _, rows, _, columns = struct.unpack_from("<2I2H", stream, position + 4)
            is_too_large = rows * columns > limits.CELLS
        if is_too_large:
            raise InputError("a sheet claims more cells than the xls format holds; the file is damaged")
        position += 4 + size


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
            rows = _without_far_gaps(sheet.to_python())
            clocks = {
                k for row in rows[:100] for k, value in enumerate(row) if isinstance(value, datetime.datetime)
            }
            sheets[name] = [
                [_cell(value, is_clock=k in clocks) for k, value in enumerate(row)] for row in rows
            ]
    return sheets


def _without_far_gaps(rows: list[list[Any]]) -> list[list[Any]]:
    """Drop the empty columns far to the right, so that one stray cell there costs no time."""
    if not rows or len(rows[0]) <= _NEAR_COLUMNS:
        return rows
    kept = [
        k
        for k, cells in enumerate(zip(*rows, strict=True))
        if k < _NEAR_COLUMNS or cells.count("") < len(rows)
    ]
    return [[row[k] for k in kept] for row in rows]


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
                table.take_setting(source, volts)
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
