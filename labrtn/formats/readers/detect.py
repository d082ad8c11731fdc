"""Recognizes a file's format by its first bytes, and passes the file to that format's reader.

The suffix of the name counts only for formats that have no signature. A file in no binary format is read as
delimited text.
"""

import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from labrtn.core.text import excerpt, plain_text, read_utf8
from labrtn.errors import InputError
from labrtn.formats import limits
from labrtn.formats.readers import arrays, hdf5, matlab, netcdf, tdms, workbook_limits, workbooks
from labrtn.formats.readers.instruments import read_rows
from labrtn.formats.readers.text.delimited import split_rows, unfinished_line
from labrtn.formats.table import Table, note

_BY_SIGNATURE = (  # the first bytes, the format's name, and its reader
    (b"\x93NUMPY", "NumPy", arrays.read_numpy),
    (b"TDSm", "TDMS", tdms.read_tdms),
    (b"PAR1\x15", "Parquet", arrays.read_parquet),
    (b"MATLAB 5.0", "MATLAB", matlab.read_mat),
    (b"\x89HDF", "HDF5", hdf5.read_hdf5),
    (b"CDF\x01", "netCDF", netcdf.read_netcdf),
    (b"CDF\x02", "netCDF", netcdf.read_netcdf),
)
_NOT_READ = (  # the first bytes of formats that are not supported, and the advice for each
    ((b"CDF\x05",), "this netCDF file is in the CDF-5 format; convert it with nccopy -k nc4"),
    ((b"CPYA", b"CPYUA"), "this is an Origin project; export its worksheet with File, Export, ASCII"),
    ((b"TDSh",), "this is the index of a TDMS file; give the tdms file itself"),
    ((b"SQLite format 3",), "this is an SQLite database, as QCoDeS keeps; export the run as netCDF or CSV"),
    (
        (b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"7z\xbc\xaf", b"Rar!\x1a"),
        "this file is compressed; unpack it first",
    ),
    (
        (b"\x80\x04\x95", b"\x80\x05\x95"),
        "this is a Python pickle, which is never loaded; save it as CSV or npz",
    ),
)
_WORKBOOKS = {  # by the member that marks the format
    "xl/workbook.xml": workbook_limits.check_xlsx,
    "xl/workbook.bin": workbook_limits.check_xlsb,
    "content.xml": workbook_limits.check_ods,
}
_HDF5_USER_BLOCK = 512  # the bytes that may precede the signature of an HDF5 file
_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


class _NamedError(InputError):
    """An error whose message begins with the file's path already."""


@contextmanager
def errors_name_file(path: Path) -> Iterator[None]:
    """Put the file's path before the message of any InputError that is raised within the block."""
    try:
        yield
    except _NamedError:
        raise
    except InputError as error:
        raise type(error)(f"{path}: {error}") from error


def read_tables(path: Path) -> list[Table]:
    """Return every table of numbers in a file. Raise InputError if it has none, or cannot be read."""
    tables = [table for table in _read(path, _first_bytes(path)) if len(table)]
    if not tables:
        raise InputError("found no rows of numbers")
    return tables


def _first_bytes(path: Path) -> bytes:
    """Check that the file exists and has an allowed size, and return its first bytes."""
    try:
        if not path.is_file():
            raise InputError("this is a folder, not a file" if path.is_dir() else "no such file")
        limits.check(path.stat().st_size, limits.MAX_FILE_BYTES, "bytes")
        with path.open("rb") as file:
            head = file.read(_HDF5_USER_BLOCK + 4)
    except OSError as error:
        raise InputError(str(error.strerror)) from error
    if not head:
        raise InputError("the file is empty")
    return head


def _read(path: Path, head: bytes) -> list[Table]:
    """Read a file with the reader that its first bytes, `head`, call for."""
    if head[_HDF5_USER_BLOCK:] == b"\x89HDF":  # as in MATLAB 7.3
        head = head[_HDF5_USER_BLOCK:]
    for signature, name, reader in _BY_SIGNATURE:
        if head.startswith(signature):
            with _reading_as(name):
                return reader(path)
    for signatures, advice in _NOT_READ:
        if head.startswith(signatures):
            raise InputError(advice)
    if head.startswith((_ZIP, _OLE)):
        return _read_container(path, head)
    if path.suffix.lower() == ".mat" and b"\0" in head[:4]:  # MATLAB 4 has no signature
        with _reading_as("MATLAB"):
            return matlab.read_mat(path)
    if raw := re.search(r"\.f(32|64)$|float(32|64).*\.(?:dat|bin|raw)$", path.name.lower()):
        bits = int(raw[1] or raw[2])
        return arrays.read_raw(path, f"<f{bits // 8}")
    try:
        data = read_utf8(path, max_bytes=limits.MAX_FILE_BYTES)
    except InputError as error:
        raise _NamedError(
            f"{error}, nor in a known binary format. If it holds raw floats, name it *.f64 or *.f32"
        ) from error
    if re.match(r"\s*(?:[\[{]\s*[\[{\"\d-]|<[?!a-zA-Z]+[ >])", plain_text(data[:200])):
        raise InputError("this is JSON, XML or HTML, not a table; save the data as CSV")
    unfinished = unfinished_line(data)
    tables = read_rows(split_rows(data.removesuffix(unfinished)))
    if unfinished and tables:
        text = f"the last line, {plain_text(unfinished)[:60]!r}, is cut short and was left out"
        tables[-1].diagnostics.append(note("cut_short", text))
    return tables


def _read_container(path: Path, head: bytes) -> list[Table]:
    """Read a ZIP or OLE container, which may be a workbook or an npz archive."""
    with _reading_as("a workbook or npz"):
        if head.startswith(_ZIP):
            with zipfile.ZipFile(path) as archive:
                workbook_limits.check_archive(archive)
                if all(name.endswith(".npy") for name in archive.namelist()):
                    return arrays.read_numpy(path)
                checks = [check for member, check in _WORKBOOKS.items() if member in archive.namelist()]
                if not checks:
                    raise InputError("this archive is not a workbook; unpack it, or save it as xlsx or CSV")
                for check in checks:
                    check(archive)
        else:
            workbook_limits.check_xls(path)
        sheets = workbooks.read_sheets(path)
    return workbooks.tables_of(sheets)


@contextmanager
def _reading_as(name: str) -> Iterator[None]:
    """Turn any error of another library's parser into an InputError that names the format.

    On a damaged file these parsers raise errors of every type, including Rust panics, which are no
    `Exception`.
    """
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit, ImportError):
        raise
    except BaseException as error:
        raise InputError(
            f"cannot be read as {name}; it may be damaged or cut short ({excerpt(error, 200)})"
        ) from error
