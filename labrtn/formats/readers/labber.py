"""Reads the logs of the measurement program Labber. They are HDF5 files, and `hdf5` passes them here.

The measurements are in the groups `Data` and `Traces`, and everything else is settings. This layout is
unverified: it follows users' descriptions, and no file from Labber itself is among the tests.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from labrtn.errors import InputError
from labrtn.formats import limits
from labrtn.formats.readers.attributes import text_in
from labrtn.formats.recognize import heuristics
from labrtn.formats.recognize.units import Unit, any_unit
from labrtn.formats.table import Column, Table

Load = Callable[[Any], Any]  # reads a dataset, within the limits


def tables_of(datasets: Mapping[str, Any], load: Load) -> list[Table]:
    """Return a table for each entry of the log, and for each entry of a channel that logs whole traces."""
    channels: Any = load(datasets["Channels"]) if "Channels" in datasets else np.empty(0)
    has_units = {"name", "unitPhys"} <= set(channels.dtype.names or ())
    units = {text_in(row["name"]): any_unit(text_in(row["unitPhys"])) for row in channels if has_units}
    traced = [
        key.removesuffix("_t0dt") for key in datasets if key.startswith("Traces/") and key.endswith("_t0dt")
    ]
    tables = [table for key in traced for table in _traces(key, datasets, load, units)]
    listed = load(datasets["Log list"]) if "Log list" in datasets else ()
    logged = {text_in(row[0]) for row in listed}
    names = [_words(row) for row in load(datasets["Data/Channel names"]).tolist()]
    if "Data/Data" in datasets and (not tables or any(name[0] in logged for name in names)):
        tables += _entries(np.atleast_3d(load(datasets["Data/Data"])), names, units)
    if not tables:
        raise InputError("this Labber log holds no data that can be read; export it from Labber as text")
    return tables


def _words(row: Any) -> list[str]:
    """Return the texts in a row of a dataset, which is a record or a single value."""
    return [text_in(cell) for cell in (row if isinstance(row, tuple) else [row])]


def _entries(data: Any, names: list[list[str]], units: Mapping[str, Unit | None]) -> Iterator[Table]:
    """Yield a table for each entry of `data`, whose axes are points, channels and entries.

    Each of `names` is a channel's name, which may be followed by a word such as `Real`.
    """
    if data.shape[1] != len(names):
        raise InputError("this Labber log has more or fewer names than channels; export it as text")
    limits.check(data.shape[2], limits.MAX_PARTS, "traces")
    for entry in np.moveaxis(data, 2, 0).astype(np.float64):
        length = max((heuristics.filled_length(v) for v in entry.T if not heuristics.is_empty(v)), default=0)
        columns = [
            Column.headed(" ".join(name).strip(), k, values[:length], units.get(name[0]))
            for k, (name, values) in enumerate(zip(names, entry.T, strict=True), 1)
        ]
        if length:  # a log that was stopped is padded with NaN
            yield Table(columns)


def _traces(
    key: str, datasets: Mapping[str, Any], load: Load, units: Mapping[str, Unit | None]
) -> Iterator[Table]:
    """Yield a table for each entry of a traced channel, whose axes are points, complex parts and entries."""
    name = key.removeprefix("Traces/")
    attributes = datasets[key].attrs
    data = load(datasets[key])
    data = data[:, None, :] if data.ndim == 2 else np.atleast_3d(data)
    limits.check(data.shape[2], limits.MAX_PARTS, "traces")
    axes = np.reshape(load(datasets[f"{key}_t0dt"]), (-1, 2))
    lengths = np.ravel(load(datasets[f"{key}_N"])) if f"{key}_N" in datasets else np.array([len(data)])
    axis_name = text_in(attributes.get("x, name")) or "Time"
    axis_unit = any_unit(text_in(attributes.get("x, unit"))) or (Unit("s") if axis_name == "Time" else None)
    parts = [name] if data.shape[1] == 1 else [f"{name} Real", f"{name} Imaginary"]
    for k, entry in enumerate(np.moveaxis(data, 2, 0)):
        start, step = axes[min(k, len(axes) - 1)]  # one row serves all the entries, if they agree
        length = min(int(lengths[min(k, len(lengths) - 1)]), len(entry))
        columns = [Column.headed(axis_name, 1, start + step * np.arange(length), axis_unit)]
        for part, values in zip(parts, entry[:length].T, strict=True):
            columns.append(Column.headed(part, len(columns) + 1, values, units.get(name)))
        yield Table(columns, name)
