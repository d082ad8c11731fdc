"""Reads MATLAB files into tables.

SciPy reads the arrays of versions 4 to 7, and `hdf5` those of version 7.3. The library mat-io reads MATLAB's
objects, such as tables and datetimes, in either.
"""

import io
import math
import struct
import warnings
import zlib
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from labrtn.errors import InputError
from labrtn.formats import limits
from labrtn.formats.readers.variables import column_of, tables_in
from labrtn.formats.recognize.names import Role, role_of
from labrtn.formats.recognize.units import any_unit
from labrtn.formats.table import Heading, Labels, Table

if TYPE_CHECKING:
    import pandas as pd

_MATRIX, _COMPRESSED = 14, 15  # types of data element
_CONTAINERS = (1, 2, 3)  # classes of matrix: cell, struct, object
# By class: the number of elements in a matrix of text or of numbers, and in a sparse one.
_ELEMENT_COUNTS = dict.fromkeys(range(4, 16), 4) | {5: 6}
_DAMAGED = "the MATLAB file is damaged or cut short"
_COMPLEX = 0x800  # a flag; such a matrix has one element more
_CLASS_MASK = 0xFF  # the bits of a matrix's flags that give its class
_HEADER_BYTES = 128  # of the file; the last two give the byte order
_TAG_BYTES = 8  # each data element begins with its type and its size, and is padded to a multiple of this
# The byte offsets, within a matrix, of its flags, of the tag of its dimensions, and of those dimensions.
_FLAGS_AT, _DIMENSIONS_TAG_AT, _DIMENSIONS_AT = 8, 16, 24
# The types of integers, floats and text, and the two above.
_ELEMENT_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18, _MATRIX, _COMPRESSED}


def read_mat(path: Path) -> list[Table]:
    """Return the tables in a MATLAB file of version 4 to 7."""
    from scipy.io import loadmat

    data = path.read_bytes()
    byte_order = "<" if data[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
    if 0 not in data[:4]:  # version 4 has neither nesting nor compression, and starts with a small integer
        _StructureCheck(byte_order).walk(memoryview(data)[_HEADER_BYTES:], 0)
    variables = loadmat(io.BytesIO(data), simplify_cells=True)
    plain = {key: value for key, value in variables.items() if not key.startswith("__")}
    if "__function_workspace__" not in variables:
        return tables_in(plain)
    # The objects are kept as a file within the file, after 8 bytes of header.
    _StructureCheck(byte_order).walk(memoryview(variables["__function_workspace__"].tobytes())[8:], 0)
    return with_objects(path, plain)


class _StructureCheck:
    """Checks the sizes and the nesting in a file first, because SciPy trusts both and can crash."""

    def __init__(self, byte_order: str) -> None:
        self.pair = struct.Struct(f"{byte_order}II")
        self.byte_order = byte_order
        self.unpacked = self.matrices = 0

    def walk(self, data: memoryview, depth: int) -> list[int]:
        """Check each data element in `data`, and return their types."""
        limits.check(depth - 1, limits.MAX_NESTING, "levels of nesting")
        position, kinds = 0, []
        while position + _TAG_BYTES <= len(data):
            kind, size = self.pair.unpack_from(data, position)
            if kind >> 16:  # a small element, whole within its tag
                kind, size = kind & 0xFFFF, 0
            body = data[position + _TAG_BYTES : position + _TAG_BYTES + size]
            if len(body) < size or kind not in _ELEMENT_TYPES or (kind == _COMPRESSED and depth):
                raise InputError(_DAMAGED)
            if kind == _COMPRESSED:
                self._matrix(self._unpack(body), depth)
            elif kind == _MATRIX:
                self._matrix(body, depth)
            kinds.append(kind)
            padding = 0 if kind == _COMPRESSED else -size % _TAG_BYTES
            position += _TAG_BYTES + size + padding
        if position < len(data) and any(data[position:]):
            raise InputError(_DAMAGED)
        return kinds

    def _unpack(self, body: memoryview) -> memoryview:
        """Return a compressed element's contents, if the size that it declares is allowed."""
        _, size = self.pair.unpack(zlib.decompressobj().decompress(body[:4096], _TAG_BYTES))
        self.unpacked += size
        limits.check(self.unpacked, limits.MAX_UNPACKED_BYTES, "bytes unpacked")
        return memoryview(zlib.decompressobj().decompress(body, _TAG_BYTES + size))[_TAG_BYTES:]

    def _matrix(self, body: memoryview, depth: int) -> None:
        """Check one matrix element, and the elements within it."""
        self.matrices += 1
        limits.check(self.matrices, 10 * limits.MAX_PARTS, "variables, fields and cells")
        flags = self.pair.unpack_from(body, _FLAGS_AT)[0] if len(body) >= _DIMENSIONS_TAG_AT else 0
        matrix_class = flags & _CLASS_MASK
        if len(body) >= _DIMENSIONS_AT + 8 and matrix_class in _CONTAINERS:  # two dimensions take 8 bytes
            _, size = self.pair.unpack_from(body, _DIMENSIONS_TAG_AT)
            dimensions = np.frombuffer(body[_DIMENSIONS_AT : _DIMENSIONS_AT + size], f"{self.byte_order}u4")
            limits.check(
                math.prod(dimensions[:64].tolist()), limits.MAX_PARTS, "elements in a cell or struct array"
            )
        kinds = self.walk(body, depth + 1)
        if matrix_class in _ELEMENT_COUNTS:
            needed = _ELEMENT_COUNTS[matrix_class] + (1 if flags & _COMPLEX else 0)
            # SciPy crashes if it finds a matrix where these classes have numbers.
            if len(kinds) < needed or _MATRIX in kinds:
                raise InputError(_DAMAGED)


def with_objects(path: Path, variables: dict[str, Any]) -> list[Table]:
    """Return the tables in `variables`, and in the file's tables, timetables, datetimes and durations."""
    import pandas as pd

    try:
        # mat-io changes this option of pandas when it is imported.
        with warnings.catch_warnings(action="ignore"), pd.option_context("future.infer_string", True):
            from matio import load_from_mat

            objects = load_from_mat(path, add_table_attrs=True)
            return [table for table in tables_in(_merged(variables, objects, 0)) if len(table)] or _refuse()
    except (InputError, ImportError):
        raise
    except Exception:  # the layout of objects is not documented, and changes between versions of MATLAB
        _refuse()


def _refuse() -> NoReturn:
    raise InputError(
        "it holds MATLAB objects that cannot be read; save a table with writetable(T, 'data.csv'), "
        "or save plain arrays, as table2array gives"
    )


def _merged(plain: Any, loaded: Any, depth: int) -> Any:
    """Return what SciPy or h5py read, with each object replaced by mat-io's reading of it."""
    import pandas as pd

    limits.check(depth - 1, limits.MAX_NESTING, "levels of nesting")
    if isinstance(loaded, pd.DataFrame):
        return _table_of(loaded)
    if isinstance(loaded, np.ndarray) and loaded.dtype.kind in "mM":
        return loaded
    if isinstance(loaded, np.ndarray) and loaded.dtype.names and loaded.size == 1:
        loaded = {name: loaded[name].item() for name in loaded.dtype.names}
    if isinstance(loaded, dict) and isinstance(plain, dict):
        members = {key: _merged(plain.get(key, ""), item, depth + 1) for key, item in loaded.items()}
        return {key: item for key, item in members.items() if not key.startswith("__")}
    is_sequence = isinstance(plain, list) or (isinstance(plain, np.ndarray) and plain.dtype == object)
    if is_sequence and isinstance(loaded, np.ndarray) and loaded.size == len(plain) > 1:
        parts = np.split(loaded.ravel(), loaded.size) if loaded.dtype.names else loaded.flat
        return [_merged(item, part, depth + 1) for item, part in zip(plain, parts, strict=True)]
    if isinstance(loaded, np.ndarray) and loaded.dtype == object and loaded.size == 1:
        return _merged(plain, loaded.item(), depth + 1)
    return plain


def _table_of(frame: "pd.DataFrame") -> Table:
    """Convert a MATLAB table or timetable, which mat-io gives as a DataFrame."""
    units = list(frame.attrs.get("VariableUnits") or frame.attrs.get("varUnits") or ())
    unit_of = dict(zip(frame.columns, units, strict=True)) if len(units) == len(frame.columns) else {}
    series = list(frame.items())
    if frame.index.dtype.kind in "mM":  # the row times of a timetable
        series.insert(0, (frame.index.name or "Time", frame.index.to_series()))
    table = Table([])
    if not len(frame):
        return table
    for number, (name, values) in enumerate(series, 1):
        if values.dtype.kind in "fiumM":
            table.columns.append(
                column_of(str(name), number, values.to_numpy(), any_unit(unit_of.get(str(name), "")))
            )
        if role_of(str(name)) is Role.GROUP:
            table.labels[Heading(str(name), number)] = Labels.of(str(np.ravel(cell)[0]) for cell in values)
    return table
