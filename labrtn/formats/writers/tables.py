"""Writes pandas tables as CSV, Parquet or an Excel workbook, with the unit of each column.

Users' text, such as a run's notes, is written so that no spreadsheet can take it for a formula.
"""

import io
import os
import re
import tempfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from labrtn.errors import InputError
from labrtn.formats.writers.common import (
    atomic_write,
    checked_suffix,
    distinct_names,
    escape_formula,
    with_unit,
)

if TYPE_CHECKING:
    import pandas as pd

Units = Mapping[str, str]  # by column
# Excel's limits.
_MAX_SHEET_ROWS = 1_048_575  # below the headings
_MAX_SHEET_COLUMNS = 16_384
_MAX_CELL_CHARACTERS = 32_767
_MAX_TITLE_CHARACTERS = 31


def write_tables(
    tables: Mapping[str, "pd.DataFrame"],
    path: str | os.PathLike[str],
    *,
    units: Mapping[str, Units] | None = None,
) -> list[Path]:
    """Write the tables in the format that the path's suffix names, and return the files written.

    An xlsx file has a sheet for each table. With CSV and Parquet, each of several tables gets its own file,
    so that `out.csv` becomes `out-traps.csv`, `out-fits.csv` and so on. `units[table][column]` is a column's
    unit. For a table that is not in `units`, its `attrs["units"]` is used. Raises InputError if the suffix is
    unknown, a table does not fit the format, or a file cannot be written.
    """
    path = Path(path)
    suffix = checked_suffix(path, (".csv", ".parquet", ".xlsx"))
    if not tables:
        raise InputError("there are no tables to write")
    prepared = {
        name: (_flat(frame), (units or {}).get(name, frame.attrs.get("units", {})))
        for name, frame in tables.items()
    }
    if suffix == ".xlsx":
        with atomic_write(path) as draft:
            _write_workbook(prepared, draft)
        return [path]
    names = distinct_names(re.sub(r"[^\w.-]+", "_", name) for name in tables)
    paths = [path.with_stem(f"{path.stem}-{name}") for name in names] if len(tables) > 1 else [path]
    write = _write_csv if suffix == ".csv" else _write_parquet
    for target, (frame, its_units) in zip(paths, prepared.values(), strict=True):
        with atomic_write(target) as draft:
            write(frame, its_units, draft)
    return paths


def _flat(frame: "pd.DataFrame") -> "pd.DataFrame":
    """Return the table with a named index turned into columns, and with text as its column names."""
    is_data = any(name is not None and name not in frame.columns for name in frame.index.names)
    return frame.reset_index(drop=not is_data).rename(columns=str)


def _write_csv(frame: "pd.DataFrame", units: Units, path: Path) -> None:
    import csv

    frame = frame.apply(
        lambda column: column if column.dtype.kind in "fiubM" else column.astype(object).map(escape_formula)
    )
    frame.columns = [escape_formula(with_unit(name, units.get(name, ""))) for name in frame.columns]
    # Text is quoted, so that a semicolon in it starts no new cell. The BOM tells Excel that it is UTF-8.
    frame.to_csv(path, index=False, encoding="utf-8-sig", quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")


def _write_parquet(frame: "pd.DataFrame", units: Units, path: Path) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    frame.attrs = {"units": {name: units[name] for name in frame.columns if units.get(name)}}
    try:
        table = pa.Table.from_pandas(frame, preserve_index=False)
    except (pa.ArrowInvalid, pa.ArrowTypeError) as error:
        raise InputError(f"a Parquet column holds values of one type only: {error}") from error
    fields = [f.with_metadata({"unit": units[f.name]}) if units.get(f.name) else f for f in table.schema]
    parquet.write_table(table.cast(pa.schema(fields, metadata=table.schema.metadata)), path)


def _write_workbook(tables: Mapping[str, tuple["pd.DataFrame", Units]], path: Path) -> None:
    import xlsxwriter

    for name, (frame, _) in tables.items():
        if len(frame) > _MAX_SHEET_ROWS or len(frame.columns) > _MAX_SHEET_COLUMNS:
            raise InputError(f"the table {name!r} is too large for a sheet; write CSV or Parquet")
    titles = distinct_names(
        (re.sub(r"[\[\]:*?/\\']", "_", name) or "table" for name in tables), longest=_MAX_TITLE_CHARACTERS
    )
    # The archive is built in memory: one left open on a full disk would print a traceback when collected.
    archive = _OpenBuffer()
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        workbook = xlsxwriter.Workbook(archive, {"constant_memory": True, "tmpdir": scratch})
        try:
            for title, (frame, units) in zip(titles, tables.values(), strict=True):
                _write_sheet(workbook, title, frame, units)
            workbook.close()
        except xlsxwriter.exceptions.FileCreateError as error:
            raise error.args[0] from None  # the OSError that it wraps
        except xlsxwriter.exceptions.FileSizeError:
            raise InputError("the tables are too large for a workbook; write CSV or Parquet") from None
        finally:
            for sheet in workbook.worksheets():
                with suppress(OSError):
                    sheet.row_data_fh.close()
    path.write_bytes(archive.getbuffer())


class _OpenBuffer(io.BytesIO):
    """A buffer in memory that ignores `close`."""

    def close(self) -> None:
        """Stay open, since after a failure XlsxWriter's ZipFile still writes here when it is collected."""


def _write_sheet(workbook: Any, title: str, frame: "pd.DataFrame", units: Units) -> None:
    sheet = workbook.add_worksheet(title)
    bold = workbook.add_format({"bold": True})
    sheet.freeze_panes(1, 0)
    for k, name in enumerate(frame.columns):
        heading = with_unit(name, units.get(name, ""))
        sheet.set_column(k, k, max(len(heading) + 2, 12))
        sheet.write_string(0, k, _plain_text(heading), bold)
    rows = frame.astype(object).where(frame.notna(), None).itertuples(index=False, name=None)
    for number, row in enumerate(rows, 1):
        for k, value in enumerate(row):
            _write_cell(sheet, number, k, value)


def _write_cell(sheet: Any, row: int, column: int, value: object) -> None:
    """Write a value with the call for its type, as XlsxWriter's general call turns text into formulas."""
    if isinstance(value, bool | np.bool_):
        sheet.write_boolean(row, column, bool(value))
    elif isinstance(value, int | float | np.integer | np.floating) and np.isfinite(float(value)):
        sheet.write_number(row, column, float(value))
    elif value is not None:
        sheet.write_string(row, column, _plain_text(str(value)))


def _plain_text(text: str) -> str:
    """Return text that is safe to put in a cell. Raise InputError if it is too long for one."""
    if len(text) > _MAX_CELL_CHARACTERS:
        raise InputError(f"the text {text[:30]!r}... is too long for a cell; write CSV or Parquet")
    # XlsxWriter passes on text between these tags as XML, which could close the cell and open a formula.
    return f"{text} " if text.startswith("<r>") and text.endswith("</r>") else text
