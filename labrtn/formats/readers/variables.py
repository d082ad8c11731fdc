"""Forms tables from the named arrays that a binary file holds.

The readers of MATLAB, NumPy, HDF5 and netCDF files load a file as nested dictionaries and lists of arrays,
and pass that to `tables_in`.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labrtn.errors import Diagnostic
from labrtn.formats import limits
from labrtn.formats.recognize.names import MAX_NAME_LENGTH, Role, role_of, split_heading
from labrtn.formats.recognize.units import Unit, any_unit
from labrtn.formats.table import Column, Table


@dataclass(frozen=True, eq=False)
class Variable:
    """An array, and what its attributes say about it."""

    values: NDArray[Any]
    unit: str = ""
    settings: dict[str, float] = field(default_factory=dict)  # such as dt
    diagnostics: tuple[Diagnostic, ...] = ()


def tables_in(value: Any, name: str = "") -> list[Table]:
    """Return the tables in a struct or group (a dict), a cell array (a list) or an array, at any depth."""
    if isinstance(value, Table):
        return [replace(value, name=".".join(filter(None, (name, value.name))))]
    if isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        items = value if isinstance(value, list) else list(value.flat)
        labels = [f"{name}({k})" for k in range(1, len(items) + 1)]
        return [table for item, label in zip(items, labels, strict=True) for table in tables_in(item, label)]
    if hasattr(value, "_fieldnames"):  # SciPy leaves the structs in a matrix of cells as objects
        value = {field: getattr(value, field) for field in value._fieldnames}
    if not isinstance(value, dict):
        return _tables_of(
            {"": value if isinstance(value, Variable) else Variable(np.asarray(value))}, {}, name
        )
    variables = {}
    texts = {}
    nested = []  # the tables within its members
    for key, item in value.items():
        if isinstance(item, str):
            texts[key.lower()] = item[:MAX_NAME_LENGTH]
        elif isinstance(item, Variable):
            variables[key] = item
        elif isinstance(item, int | float | np.generic | np.ndarray) and np.asarray(item).dtype != object:
            variables[key] = Variable(np.asarray(item))
        else:
            nested += tables_in(item, f"{name}.{key}".lstrip("."))
    return _tables_of(variables, texts, name) + nested


def fields_of(records: NDArray[Any]) -> dict[str, Any]:
    """Return the columns of a structured array, or none if it lists settings, each under its own name."""
    fields = {name: records[name] for name in records.dtype.names or ()}
    texts = [values for values in fields.values() if values.dtype.kind in "SUO" and values.ndim == 1]
    has_clock = any(
        v.dtype.kind in "mM" or role_of(split_heading(k)[0]) is Role.TIME for k, v in fields.items()
    )
    if not has_clock and any(len(set(map(str, values))) == len(values) > 1 for values in texts):
        return {}
    return fields


def column_of(heading: str, number: int, values: NDArray[Any], unit: Unit | None = None) -> Column:
    """Return a column of numbers, of dates (in seconds since the first) or of durations (in seconds)."""
    if values.dtype.kind not in "mM":
        return Column.headed(heading, number, values, unit)
    is_date = values.dtype.kind == "M"
    elapsed = values - values[np.isnat(values).argmin()] if is_date else values
    seconds = elapsed / np.timedelta64(1, "s")
    return Column(split_heading(heading)[0], number, seconds, Unit("clock" if is_date else "s"))


def _tables_of(variables: dict[str, Variable], texts: dict[str, str], name: str) -> list[Table]:
    """Return the tables that the variables of one struct or group form.

    All the vectors of one length form a table. Each matrix forms one too, together with a time or gate vector
    of matching length. Scalars such as `dt`, and `texts` such as `Id_unit`, describe those tables.
    """
    arrays = {k: np.squeeze(v.values) for k, v in variables.items() if v.values.dtype.kind in "fiumM"}
    arrays = {key: array for key, array in arrays.items() if array.size}

    def unit_of(key: str) -> Unit | None:
        beside = texts.get(f"{key.lower()}_unit") or texts.get(f"{key.lower()}_units") or ""
        return any_unit(variables[key].unit or beside)

    def column(key: str, number: int, values: NDArray[Any], heading: str) -> Column:
        return column_of(heading, number, values, unit_of(key)).with_diagnostics(*variables[key].diagnostics)

    shared = Table([], kind=texts.get("kind", ""), quantity=texts.get("quantity", ""))
    for key, array in arrays.items():
        if array.ndim == 0 and array.dtype.kind != "M":
            scalar = column(key, 1, array[None], key)
            shared.apply_setting(scalar.name, float(scalar.raw[0]), scalar.unit)

    def table(columns: list[Column], keys: list[str], label: str = "", *, channels: bool = False) -> Table:
        new_table = replace(
            shared.part(slice(None), ""), columns=columns, bias=dict(shared.bias), channels=channels
        )
        new_table.name = ".".join(filter(None, (texts.get("name", name), label)))
        stated = {(setting, value) for key in keys for setting, value in variables[key].settings.items()}
        counts = Counter(setting for setting, _ in stated)
        for setting, value in sorted(stated):
            if counts[setting] == 1:  # otherwise the variables disagree
                stem, unit = split_heading(setting)
                new_table.apply_setting(stem, value, unit)
        return new_table

    vectors: dict[int, dict[str, Column]] = defaultdict(dict)
    for key, array in arrays.items():
        if array.ndim == 1:
            vectors[len(array)][key] = column(key, len(vectors[len(array)]) + 1, array, key)
    axes_of = {
        n: [c for c in by_key.values() if c.role in (Role.TIME, Role.GATE)][:1]
        for n, by_key in vectors.items()
    }
    tables = []
    for key, array in arrays.items():
        if array.ndim != 2:
            continue
        axes = [c for length in array.shape for c in axes_of.get(length, [])]
        # The recordings run along the dimension that matches the axis, or else along the longer one.
        n_rows, n_columns = array.shape
        by_row = n_rows != len(axes[0].raw) if axes else n_columns > n_rows
        matrix = array if by_row else array.T
        limits.check(len(matrix), limits.MAX_PARTS, "columns in a matrix")
        stem, unit = split_heading(key)
        is_signal = bool(axes) or role_of(stem) in (Role.CURRENT, Role.DRAIN_CURRENT, Role.VTH)
        if is_signal:
            columns = [column(key, k, values, f"{stem} {k}") for k, values in enumerate(matrix, 1)]
            columns = [replace(c, unit=c.unit or unit) for c in columns]
        else:  # its columns may hold different things, such as a time and a current
            columns = [column(key, k, values, "") for k, values in enumerate(matrix, 1)]
        tables.append(
            table(axes[:1] + columns, [key], key, channels=is_signal or (by_row and len(matrix) > 3))
        )
    used = {id(table.columns[0]) for table in tables}
    unused = [by_key for by_key in vectors.values() if any(id(c) not in used for c in by_key.values())]
    return tables + [table(list(by_key.values()), list(by_key)) for by_key in unused]
