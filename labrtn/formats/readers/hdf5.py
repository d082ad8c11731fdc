"""Reads HDF5 files into tables, including the formats that build on HDF5: netCDF-4, MATLAB 7.3 and Labber.

The file is first loaded as nested dictionaries and lists of arrays. `variables.tables_in` then forms the
tables.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np

from labrtn.errors import InputError
from labrtn.formats import limits
from labrtn.formats.readers import labber, matlab
from labrtn.formats.readers.attributes import numbers_in, text_in, unpacked
from labrtn.formats.readers.variables import Variable, fields_of, tables_in
from labrtn.formats.table import Table

_BARE_DIMENSION = "This is a netCDF dimension but not"  # how netCDF-4 marks a dataset that holds nothing
_COLUMN_NAMES = ("columns", "column_names", "names", "labels", "channel_names", "channels")


def read_hdf5(path: Path) -> list[Table]:
    """Return the tables in an HDF5 file."""
    import h5py

    with h5py.File(path, "r") as file:
        reader = _Hdf5Reader(file)
        contents = reader.read(file, 0)
        if reader.has_matlab_objects and "#subsystem#" in file:
            reader.read(file["#refs#"], 1)  # the objects' data are here, and the limits hold for them too
    if reader.has_matlab_objects:
        return matlab.with_objects(path, contents)
    return tables_in(contents)


class _Hdf5Reader:
    """Loads groups as dicts and references as lists, within the limits.

    It follows no link to another file.
    """

    def __init__(self, file: Any) -> None:
        self.file = file
        self.nodes = self.bytes = 0
        self.has_matlab_objects = False

    def read(self, node: Any, depth: int) -> Any:
        """Return the contents of a group or a dataset, or "" if it holds nothing of use."""
        import h5py

        self.nodes += 1
        limits.check(self.nodes, limits.MAX_PARTS, "variables")
        limits.check(depth - 1, limits.MAX_NESTING, "levels of nesting")
        if isinstance(node, h5py.Group):
            return self._group(node, depth)
        if not isinstance(node, h5py.Dataset) or node.shape is None:
            return ""
        attributes = _attributes(node)
        if attributes.get("MATLAB_empty") or text_in(attributes.get("NAME")).startswith(_BARE_DIMENSION):
            return ""
        value = self.load(node)
        if h5py.check_dtype(ref=node.dtype):
            return [self.read(self.file[reference], depth + 1) for reference in np.ravel(value)]
        if isinstance(value, bytes):
            return text_in(value)
        if "MATLAB_object_decode" in attributes:
            self.has_matlab_objects = True
            return ""
        if text_in(attributes.get("MATLAB_class")) == "char":
            return str(value.astype("<u2").tobytes().decode("utf-16-le", errors="replace"))
        value = np.transpose(value) if "MATLAB_class" in attributes else np.asarray(value)  # stored by column
        return _with_names((node.name or "").rpartition("/")[2], value, attributes)

    def load(self, dataset: Any) -> Any:
        """Return a dataset's values, after checking that they are in this file and are not too large."""
        if dataset.external or dataset.is_virtual:
            raise InputError(f"{dataset.name} keeps its data in another file, which is not followed")
        self.bytes += math.prod(dataset.shape) * max(dataset.dtype.itemsize, 8)
        limits.check(self.bytes, limits.MAX_UNPACKED_BYTES, "bytes unpacked")
        return dataset[()]

    def _group(self, group: Any, depth: int) -> Any:
        """Return a group's members and numeric attributes. A Labber log is read by `labber`."""
        members = _members(group)
        data = _members(members.get("Data"))
        if "Channel names" in data:
            datasets = {**members, **{f"Data/{key}": node for key, node in data.items()}}
            datasets |= {f"Traces/{key}": node for key, node in _members(members.get("Traces")).items()}
            logs = {
                key: self.read(node, depth + 1) for key, node in members.items() if key.startswith("Log_")
            }
            tables = labber.tables_of(datasets, self.load)
            if len(tables) == 1:
                return logs | {"": tables[0]}
            return logs | {"": {str(number): table for number, table in enumerate(tables, 1)}}
        fields = {key: self.read(node, depth + 1) for key, node in members.items() if not key.startswith("#")}
        # A struct array is a group in which every field is a bare list of references.
        if fields and all(
            isinstance(v, list) and "MATLAB_class" not in group[k].attrs for k, v in fields.items()
        ):
            return [dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=False)]
        return numbers_in(_attributes(group)) | fields


def _members(group: Any) -> dict[str, Any]:
    """Return the members of a group by name, without its soft and external links."""
    import h5py

    keys = group if isinstance(group, h5py.Group) else ()
    return {key: group[key] for key in keys if isinstance(group.get(key, getlink=True), h5py.HardLink)}


def _attributes(node: Any) -> dict[str, Any]:
    """Return the attributes of a group or a dataset that can be read."""
    attributes = {}
    for key in node.attrs:
        try:
            attributes[key] = node.attrs[key]
        except (OSError, TypeError):  # of a type that NumPy lacks, which is no unit or scale
            continue
    return attributes


def _with_names(name: str, values: Any, attributes: dict[str, Any]) -> Variable | dict[str, Variable]:
    """Return the dataset whole, or its columns if its type or an attribute names them."""
    lists = {key.lower(): np.ravel(value) for key, value in attributes.items() if np.size(value) > 1}
    names = next(([text_in(n) for n in lists[key]] for key in _COLUMN_NAMES if key in lists), [])
    if values.dtype.names and "imag" not in values.dtype.names:
        columns = fields_of(values)
    elif values.ndim == 2 and len(names) in values.shape and all(names) and len(set(names)) == len(names):
        columns = dict(zip(names, values.T if values.shape[1] == len(names) else values, strict=True))
    else:
        return unpacked(name, values, attributes)
    per_column = {key: items for key, items in lists.items() if len(items) == len(columns)}
    shared = numbers_in(attributes)
    return {
        heading: unpacked(heading, column, shared | {key: items[k] for key, items in per_column.items()})
        for k, (heading, column) in enumerate(columns.items())
    }
