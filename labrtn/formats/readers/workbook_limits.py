"""Checks the size of a workbook's sheets before the workbook is read.

The library that reads workbooks allocates every cell between the first and the last filled one. A tiny file
with two cells far apart could therefore exhaust the memory. Each function here scans one format without
allocating cells, and raises InputError if a limit is exceeded. `detect` calls them.
"""

import re
import struct
import zipfile
from pathlib import Path

from labrtn.errors import InputError
from labrtn.formats import limits

_XLS_CELLS = {0x06, 0xBD, 0xFD, 0x203, 0x204, 0x205, 0x27E}  # types of record that start with row and column
_XLS_DIMENSIONS = 0x200
_XLSB_RECORD = re.compile(rb"([\x80-\xff]?[\x00-\x7f])([\x80-\xff]{0,3}[\x00-\x7f])")  # its type and size
_XLSB_CELLS = range(2, 12)  # types of record that hold a value, and start with their column
_ODS_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_FILLED_CELL = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]{1,7})(\d{1,10})["'][^<>/]{0,200}>""")
_XLSB_ROW = 0  # the type of record that begins a row, and starts with its index
_XLS_LAST_COLUMN = 255
_XLS_DIMENSIONS_BYTES = 14  # the size of that record since Excel 97


def check_archive(archive: zipfile.ZipFile) -> None:
    """Check the number of members of a ZIP archive, and the size that they declare."""
    limits.check(len(archive.infolist()), limits.MAX_PARTS, "archive members")
    limits.check(
        sum(member.file_size for member in archive.infolist()), limits.MAX_UNPACKED_BYTES, "bytes unpacked"
    )


def check_xlsx(archive: zipfile.ZipFile) -> None:
    """Check the extent of the sheets in an xlsx file, from the addresses of their filled cells.

    Reading each member to its end also proves that it is no larger than it declares.
    """
    total = 0
    for member in archive.infolist():
        height = width = 0
        tail = b""
        with archive.open(member) as file:
            while chunk := file.read(1 << 22):
                addresses = _FILLED_CELL.findall(tail + chunk)
                tail = chunk[-256:]
                height = max([height, *(int(row) for row in {row for _, row in addresses})])
                width = max([width, *map(_column_number, {letters for letters, _ in addresses})])
                limits.check(total + height * width, limits.MAX_CELLS, "cells")
        total += height * width


def check_xlsb(archive: zipfile.ZipFile) -> None:
    """Check the extent of the sheets in an xlsb file, from the records of their rows and cells."""
    total = 0
    for name in (name for name in archive.namelist() if re.search(r"sheets/[^/]*\.bin$", name)):
        data = archive.read(name)
        position = row = height = width = 0
        while record := _XLSB_RECORD.match(data, position):
            kind, size = map(_varint, record.groups())
            position = record.end() + size
            index = int.from_bytes(data[record.end() : record.end() + 4], "little")
            if kind == _XLSB_ROW:
                row = index
            elif kind in _XLSB_CELLS:
                height = max(height, row + 1)
                width = max(width, index + 1)
        total += height * width
        limits.check(total, limits.MAX_CELLS, "cells")


def _varint(encoded: bytes) -> int:
    """Decode an integer that is stored with seven bits in each byte, lowest first."""
    return sum((byte & 0x7F) << 7 * k for k, byte in enumerate(encoded))


def check_ods(archive: zipfile.ZipFile) -> None:
    """Check the extent of the sheets in an ods file, where a row or a cell can be repeated at will."""
    from xml.etree import ElementTree

    total = row = height = width = 0
    with archive.open("content.xml") as file:
        for _, element in ElementTree.iterparse(file):
            if element.tag == f"{_ODS_TABLE}table":
                total += height * width
                row = height = width = 0
            elif element.tag == f"{_ODS_TABLE}table-row":
                row += int(element.get(f"{_ODS_TABLE}number-rows-repeated", 1))
                column = 0
                for cell in element:
                    column += int(cell.get(f"{_ODS_TABLE}number-columns-repeated", 1))
                    if len(cell) or any("value" in key or "formula" in key for key in cell.attrib):
                        height, width = row, max(width, column)
                limits.check(total + height * width, limits.MAX_CELLS, "cells")
                element.clear()


def _column_number(letters: bytes) -> int:
    """Return the number of a column such as A (1) or AB (28)."""
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters.upper())))


def check_xls(path: Path) -> None:
    """Check that no record of an xls file claims more cells than a sheet of that format can have."""
    from olefile import OleFileIO

    with path.open("rb") as file, OleFileIO(file) as container:
        name = next((name for name in ("Workbook", "Book") if container.exists(name)), None)
        if name is None:
            raise InputError("this is not an Excel workbook, or it has a password; save it as xlsx or CSV")
        stream = container.openstream(name).read()
    position = 0
    while position + 8 <= len(stream):
        kind, size, _, column = struct.unpack_from("<4H", stream, position)
        is_too_large = kind in _XLS_CELLS and column > _XLS_LAST_COLUMN
        if kind == _XLS_DIMENSIONS and size == _XLS_DIMENSIONS_BYTES:
            _, rows, _, columns = struct.unpack_from("<2I2H", stream, position + 4)
            is_too_large = rows * columns > limits.MAX_CELLS
        if is_too_large:
            raise InputError("a sheet claims more cells than the xls format holds; the file is damaged")
        position += 4 + size
