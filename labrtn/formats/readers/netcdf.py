"""Reads classic netCDF files into tables, through SciPy. A netCDF-4 file is HDF5, and is read by `hdf5`."""

import io
from pathlib import Path

import numpy as np

from labrtn.formats.readers.attributes import numbers_in, unpacked
from labrtn.formats.readers.variables import tables_in
from labrtn.formats.table import Table


def read_netcdf(path: Path) -> list[Table]:
    """Return the tables in a classic netCDF file, with its packed integers decoded."""
    from scipy.io import netcdf_file

    # From memory, a damaged size cannot make the reader take more bytes than the file has.
    with netcdf_file(io.BytesIO(path.read_bytes()), mmap=False) as file:
        variables = {
            name: unpacked(name, np.array(v.data), v._attributes) for name, v in file.variables.items()
        }
        return tables_in(numbers_in(file._attributes) | variables)
