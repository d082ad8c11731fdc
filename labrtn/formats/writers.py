"""Writes tables and traces for other tools, with their units."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from labrtn.analysis.results import Floats
from labrtn.errors import InputError
from labrtn.formats.trace import Trace

if TYPE_CHECKING:
    import pandas as pd

Units = Mapping[str, str]  # by column
_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r]")
_SHEET_ROWS, _SHEET_COLUMNS, _CELL_CHARACTERS = 1_048_575, 16_384, 32_767
_MAT_BYTES = 2**31  # of one variable in a version 5 file


def write_tables(
    tables: Mapping[str, "pd.DataFrame"],
    path: str | os.PathLike[str],
    *,
    units: Mapping[str, Units] | None = None,
) -> list[Path]:
    """Writes the tables in the format of the path's suffix, and returns the files written.

    An xlsx file has a sheet for each table. With CSV and Parquet, each of several tables gets a file:
    `out.csv` becomes `out-traps.csv`, `out-fits.csv` and so on. `units[table][column]` is a column's unit;
    a table that is not in `units` is asked for its `attrs["units"]`.
    """
    path = Path(path)
    suffix = _suffix(path, (".csv", ".parquet", ".xlsx"))
    if not tables:
        raise InputError("there are no tables to write")
    prepared = {
        name: (_flat(frame), (units or {}).get(name, frame.attrs.get("units", {})))
        for name, frame in tables.items()
    }
    if suffix == ".xlsx":
        with _replacing(path) as draft:
            _write_workbook(prepared, draft)
        return [path]
    names = _distinct(re.sub(r"[^\w.-]+", "_", name) for name in tables)
    paths = [path.with_stem(f"{path.stem}-{name}") for name in names] if len(tables) > 1 else [path]
    for target, (frame, its_units) in zip(paths, prepared.values(), strict=True):
        with _replacing(target) as draft:
            (_write_csv if suffix == ".csv" else _write_parquet)(frame, its_units, draft)
    return paths


def write_traces(traces: Iterable[Trace], path: str | os.PathLike[str]) -> Path:
    """Writes the traces as one long CSV table or as a MATLAB struct array. `read_traces` reads both back.

    For CSV, traces that can be gone through twice are not kept in memory.
    """
    path = Path(path)
    suffix = _suffix(path, (".csv", ".mat"))
    traces = list(traces) if isinstance(traces, Iterator) else traces
    if next(iter(traces), None) is None:
        raise InputError("there are no traces to write")
    with _replacing(path) as draft:
        (_write_trace_csv if suffix == ".csv" else _write_trace_mat)(traces, draft)
    return path


def _suffix(path: Path, known: tuple[str, ...]) -> str:
    if path.suffix.lower() not in known:
        raise InputError(f"{path}: the name must end in {' or '.join(known)}")
    return path.suffix.lower()


def _distinct(names: Iterable[str], longest: int = 1000) -> list[str]:
    """Windows and Excel both ignore letter case."""
    taken: dict[str, str] = {}
    for name in names:
        unique, count = name[:longest], 1
        while unique.lower() in taken:
            count += 1
            unique = f"{name[: longest - len(str(count)) - 1]}-{count}"
        taken[unique.lower()] = unique
    return list(taken.values())


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    """A failed export leaves neither half a file nor a damaged earlier one."""
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror or error}); is it open elsewhere?"
        ) from error


def _flat(frame: "pd.DataFrame") -> "pd.DataFrame":
    """A named index holds data, and becomes columns."""
    is_data = any(name is not None and name not in frame.columns for name in frame.index.names)
    return frame.reset_index(drop=not is_data).rename(columns=str)


def _heading(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def _inert(value: Any) -> Any:
    """A spreadsheet runs a CSV cell that starts like a formula, unless an apostrophe comes first."""
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value


def _write_csv(frame: "pd.DataFrame", units: Units, path: Path) -> None:
    import csv

    frame = frame.apply(
        lambda column: column if column.dtype.kind in "fiubM" else column.astype(object).map(_inert)
    )
    frame.columns = [_inert(_heading(name, units.get(name, ""))) for name in frame.columns]
    # Text is quoted, so that a semicolon in it starts no new cell. The mark tells Excel this is UTF-8.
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
        if len(frame) > _SHEET_ROWS or len(frame.columns) > _SHEET_COLUMNS:
            raise InputError(f"the table {name!r} is too large for a sheet; write CSV or Parquet")
    titles = _distinct((re.sub(r"[\[\]:*?/\\']", "_", name) or "table" for name in tables), longest=31)
    with path.open("wb") as file, xlsxwriter.Workbook(file, {"constant_memory": True}) as workbook:
        bold = workbook.add_format({"bold": True})
        for title, (frame, units) in zip(titles, tables.values(), strict=True):
            sheet = workbook.add_worksheet(title)
            sheet.freeze_panes(1, 0)
            for k, name in enumerate(frame.columns):
                heading = _heading(name, units.get(name, ""))
                sheet.set_column(k, k, max(len(heading) + 2, 12))
                sheet.write_string(0, k, _plain_text(heading), bold)
            rows = frame.astype(object).where(frame.notna(), None).itertuples(index=False, name=None)
            for number, row in enumerate(rows, 1):
                for k, value in enumerate(row):
                    _write_cell(sheet, number, k, value)


def _write_cell(sheet: Any, row: int, column: int, value: object) -> None:
    """Each type has a call of its own, because the general one makes formulas and links of text."""
    if isinstance(value, bool | np.bool_):
        sheet.write_boolean(row, column, bool(value))
    elif isinstance(value, int | float | np.integer | np.floating) and np.isfinite(float(value)):
        sheet.write_number(row, column, float(value))
    elif value is not None:
        sheet.write_string(row, column, _plain_text(str(value)))


def _plain_text(text: str) -> str:
    if len(text) > _CELL_CHARACTERS:
        raise InputError(f"the text {text[:30]!r}... is too long for a cell; write CSV or Parquet")
    # XlsxWriter passes on text between these tags as XML, which could close the cell and open a formula.
    return f"{text} " if text.startswith("<r>") and text.endswith("</r>") else text


def _arrays(trace: Trace) -> dict[tuple[str, str], Floats]:
    """The trace's numbers by name and unit."""
    arrays = {} if trace.times is None else {("time", "s"): trace.times}
    if trace.voltage is not None:
        arrays[f"{trace.swept} voltage".strip(), "V"] = trace.voltage
    if any(len(array) != len(trace.values) for array in arrays.values()):
        raise InputError(f"{trace.name}: its times, voltages and values differ in length")
    return arrays | {(trace.quantity, trace.unit or "a.u."): trace.values}


def _write_trace_csv(traces: Iterable[Trace], path: Path) -> None:
    import pyarrow as pa
    from pyarrow import csv

    def columns(trace: Trace) -> dict[str, Floats]:
        biases = {(f"{t} voltage", "V"): np.broadcast_to(v, len(trace.values)) for t, v in trace.bias.items()}
        return {_inert(_heading(*key)): array for key, array in (_arrays(trace) | biases).items()}

    outlines = [(trace.name or "trace", list(columns(trace))) for trace in traces]
    names = _distinct(name for name, _ in outlines)
    headings = list(dict.fromkeys(heading for _, own in outlines for heading in own))
    schema = pa.schema(
        [*((name, pa.float64()) for name in headings), ("trace", pa.string()), ("kind", pa.string())]
    )
    with path.open("wb") as file:
        file.write("\ufeff".encode())
        with csv.CSVWriter(file, schema) as writer:
            for name, trace in zip(names, traces, strict=True):
                own, length = columns(trace), len(trace.values)
                numbers = [pa.array(own[h]) if h in own else pa.nulls(length, pa.float64()) for h in headings]
                labels = [pa.repeat(_inert(text), length) for text in (name, trace.kind)]
                writer.write_table(pa.table([*numbers, *labels], schema=schema))


def _write_trace_mat(traces: Iterable[Trace], path: Path) -> None:
    from scipy.io import savemat

    records, size = [], 0
    for trace in traces:
        record: dict[str, Any] = {
            "name": trace.name or "trace",
            "kind": trace.kind,
            "quantity": trace.quantity,
        }
        for (key, unit), array in _arrays(trace).items():
            field = "value" if key == trace.quantity else key.replace(" ", "_")
            record |= {field: array, f"{field}_unit": unit}
        records.append(record | {f"{terminal}_bias": volts for terminal, volts in trace.bias.items()})
        if (size := size + sum(np.asarray(value).nbytes for value in records[-1].values())) >= _MAT_BYTES:
            raise InputError("the traces pass the 2 GiB that a MATLAB variable holds; write fewer, or CSV")
    for record, name in zip(records, _distinct(str(record["name"]) for record in records), strict=True):
        record["name"] = name
    fields = list(dict.fromkeys(field for record in records for field in record))
    structs = np.empty(len(records), dtype=[(field, object) for field in fields])
    for k, record in enumerate(records):
        structs[k] = tuple(record.get(field, np.empty((0, 0))) for field in fields)
    with path.open("wb") as file:
        savemat(file, {"traces": structs}, oned_as="column")
