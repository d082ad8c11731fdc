"""Reads the data files of other tools, and writes files for them.

Reading has two stages. A reader in `readers` turns a file of one format into plain tables of numbers. The
modules in `infer` then work out which column is the time and which the signal, in what units, and what kind
of measurement it is. `reading.read_traces` runs both stages, and returns `Trace` objects. Both stages use
`recognize` to interpret headings, units and numbers. `writers` writes tables and traces.
"""

from labrtn.formats.columns import Numbers, read_column
from labrtn.formats.grid import on_grid
from labrtn.formats.paths import expand_paths
from labrtn.formats.reading import read_traces
from labrtn.formats.trace import Trace
from labrtn.formats.writers.tables import write_tables
from labrtn.formats.writers.traces import write_traces

__all__ = [
    "Numbers",
    "Trace",
    "expand_paths",
    "on_grid",
    "read_column",
    "read_traces",
    "write_tables",
    "write_traces",
]
