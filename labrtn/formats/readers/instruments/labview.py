"""The layout of LabVIEW's text files (lvm).

Such a file consists of segments. Each has a header with one cell above each channel, and then rows of data.
"""

from dataclasses import replace

import numpy as np

from labrtn.core.readings import OVERLOAD
from labrtn.errors import Diagnostic, InputError
from labrtn.formats.readers.instruments.header import HeaderSettings, number_in, setting
from labrtn.formats.recognize.names import Role
from labrtn.formats.recognize.units import Unit, any_unit
from labrtn.formats.table import Column, Table

# LabVIEW writes an interval of 1 s for any array whose real interval it was not given.
DEFAULT_INTERVAL = Diagnostic(
    "default_interval", "the interval of 1 s is LabVIEW's default and may not be the real one; give --dt"
)


def matches(table: Table, settings: HeaderSettings) -> bool:
    """Return True if the header has a `Delta_X` line."""
    return "delta_x" in settings


def apply(table: Table, settings: HeaderSettings) -> None:
    """Set the units of one segment, and add time columns from `X0` and `Delta_X` if it has none."""
    columns: list[Column] = []
    last_axis = None  # the start and the step of the latest time column that was added
    has_stamps = table.columns[0].name.lower() == "x_value"
    for column in table.columns:
        k = column.number - 2  # its cell in the header, whose first column holds the keys
        is_axis = column.name.lower() == "x_value"
        # A time column is described above the channel that follows it.
        dimension = setting(settings, "x_dimension", k + 1 if is_axis else k).lower() or "time"
        x_unit = Unit({"time": "s", "frequency": "Hz"}.get(dimension, dimension))
        if is_axis:
            axis = replace(column, unit=x_unit)
            is_default = len(table) > 1 and np.all(np.diff(column.raw) == 1)
            columns.append(axis.with_diagnostics(DEFAULT_INTERVAL) if is_default else axis)
            continue
        start = number_in(setting(settings, "x0", k)) or 0.0
        step = number_in(setting(settings, "delta_x", k))
        if not has_stamps and step and (start, step) != last_axis:
            if not abs(start) + abs(step) < OVERLOAD:
                raise InputError(f"X0 and Delta_X of {column} are out of range")
            last_axis = (start, step)
            stamps = Column("X_Value", 1, start + step * np.arange(len(table)), x_unit)
            columns.append(stamps.with_diagnostics(DEFAULT_INTERVAL) if step == 1 else stamps)
        columns.append(replace(column, unit=any_unit(setting(settings, "y_unit_label", k)) or column.unit))
    table.columns, table.channels = columns, True


def follows(segment: Table, before: Table) -> bool:
    """Return True if a segment continues the one before: it has the same columns, and later times."""
    same = [(c.name, c.unit) for c in before.columns] == [(c.name, c.unit) for c in segment.columns]
    clock = segment.columns[0]
    return same and clock.role is Role.TIME and bool(clock.raw[0] > before.columns[0].raw[-1])


def joined(segments: list[Table]) -> Table:
    """Return one table of the consecutive segments in which LabVIEW logged a long recording."""
    columns = [
        replace(
            parts[0],
            raw=np.concatenate([part.raw for part in parts]),
            diagnostics=tuple(dict.fromkeys(diagnostic for part in parts for diagnostic in part.diagnostics)),
        )
        for parts in zip(*(segment.columns for segment in segments), strict=True)
    ]
    diagnostics = dict.fromkeys(diagnostic for segment in segments for diagnostic in segment.diagnostics)
    return Table(columns, channels=True, diagnostics=list(diagnostics))
