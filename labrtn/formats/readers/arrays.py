"""Reads binary files of plain arrays into tables: NumPy's npy and npz, raw floats, and Parquet."""

import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from labrtn.errors import InputError
from labrtn.formats import limits
from labrtn.formats.readers.variables import column_of, fields_of, tables_in
from labrtn.formats.recognize.names import Role, role_of
from labrtn.formats.recognize.units import any_unit
from labrtn.formats.table import Column, Heading, Labels, Table


def read_numpy(path: Path) -> list[Table]:
    """Read an npy file or an npz archive. Refuse Python objects, because loading them could run code."""
    try:
        loaded = np.load(path, allow_pickle=False, mmap_mode="r")
        if isinstance(loaded, np.ndarray):
            variables = {"": np.array(loaded)}
        else:
            with loaded:
                variables = {key: np.asarray(loaded[key]) for key in loaded.files}
    except ValueError as error:
        if not _holds_objects(path):
            raise
        raise InputError(
            "it holds pickled Python objects, which are never loaded; save plain arrays"
        ) from error
    limits.check(sum(array.size for array in variables.values()), limits.MAX_VALUES, "values")
    flat: dict[str, Any] = {}
    for key, array in variables.items():
        if array.dtype.names:
            flat |= fields_of(array)
        else:
            flat[key] = str(array) if array.dtype.kind == "U" and array.ndim == 0 else array
    return tables_in(flat)


def _holds_objects(path: Path) -> bool:
    """Return True if the header of an npy file, or of a member of an npz archive, declares objects."""

    def declares_objects(file: IO[bytes]) -> bool:
        if npy.read_magic(file) == (1, 0):  # the version of the format
            _, _, dtype = npy.read_array_header_1_0(file)
        else:
            _, _, dtype = npy.read_array_header_2_0(file)
        return bool(dtype.hasobject)

    if not zipfile.is_zipfile(path):
        with path.open("rb") as file:
            return declares_objects(file)
    with zipfile.ZipFile(path) as archive:
        return any(declares_objects(archive.open(name)) for name in archive.namelist())


def read_raw(path: Path, dtype: str) -> list[Table]:
    """Read a file that holds nothing but floats of the NumPy type `dtype`, as one nameless column."""
    width = np.dtype(dtype).itemsize
    count, remainder = divmod(path.stat().st_size, width)
    if remainder:
        raise InputError(f"its size is not a whole number of {width}-byte floats")
    limits.check(count, limits.MAX_VALUES, "values")
    return [Table([Column.headed("", 1, np.fromfile(path, dtype))])]


def read_parquet(path: Path) -> list[Table]:
    """Read a Parquet file's columns of numbers, times and labels, with the units in their metadata."""
    import pyarrow as pa
    from pyarrow import parquet

    table = Table([])
    with parquet.ParquetFile(path) as file:
        limits.check(file.metadata.num_rows * file.metadata.num_columns, limits.MAX_VALUES, "values")
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        limits.check(
            sum(group.total_byte_size for group in groups), limits.MAX_UNPACKED_BYTES, "bytes unpacked"
        )
        data = file.read()
    for number, (field, array) in enumerate(zip(data.schema, data.columns, strict=True), 1):
        unit = any_unit((field.metadata or {}).get(b"unit", b"").decode())
        if pa.types.is_time(field.type):
            array = array.cast(pa.time64("ns")).cast(pa.int64()).cast(pa.timestamp("ns"))
        elif pa.types.is_decimal(field.type):
            array = array.cast(pa.float64())
        kinds = pa.types.is_floating, pa.types.is_integer, pa.types.is_timestamp, pa.types.is_duration
        if len(array) and any(is_kind(array.type) for is_kind in kinds):
            table.columns.append(column_of(field.name, number, array.to_numpy(), unit))
        if role_of(field.name) is Role.GROUP or field.name.lower() in ("kind", "unit", "units"):
            texts = array.cast(pa.string()).fill_null("").to_pylist()
            table.labels[Heading(field.name, number)] = Labels.of(texts)
    return [table]
