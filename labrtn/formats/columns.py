"""Reads one column of numbers from a file, such as a list of step amplitudes or of threshold shifts.

`labrtn stats` uses this to fit distributions to values that were extracted by other tools.
"""

import os
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from labrtn.core.arrays import Floats
from labrtn.errors import InputError
from labrtn.formats.infer import quantities, selection
from labrtn.formats.readers.detect import errors_name_file, read_tables
from labrtn.formats.recognize import heuristics
from labrtn.formats.recognize.names import Role
from labrtn.formats.table import Column, Table, list_columns


@dataclass(frozen=True, eq=False)
class Numbers:
    """The values of one column, with the warnings that reading them gave."""

    name: str
    values: Floats  # in `unit`, all finite
    unit: str  # an SI symbol, "1" for a percentage made a fraction, or "" if the file states none
    warnings: tuple[str, ...]


def read_column(path: str | os.PathLike[str], *, column: str | int | None = None) -> Numbers:
    """Read one column of a file, scaled to SI units and without its empty cells.

    `column` is a name, or a number from 1. Without it, the column that looks most like amplitudes or shifts
    is taken. Raises InputError if the file cannot be read, or if several columns are equally likely.
    """
    path = Path(path)
    with errors_name_file(path):
        tables = sorted(read_tables(path), key=len, reverse=True)
        if len(tables[0]) == 1 and not any(c.name for c in tables[0].columns):  # a list on one line
            line = np.concatenate([c.raw for c in tables[0].columns])
            tables[0].columns = [replace(tables[0].columns[0], raw=line)]
        table, picked = _pick_column(tables, "" if column is None else str(column))
        values = quantities.to_si(picked)
        finite = np.isfinite(values)
        if not finite.any():
            raise InputError(f"{picked} holds no numbers")
    warnings = [diagnostic.message for diagnostic in (*table.diagnostics, *picked.diagnostics)]
    if not finite.all():
        warnings.append(f"{np.sum(~finite)} empty or overloaded cells of {picked} were left out")
    if len(tables) > 1:
        warnings.append(f"the file holds {len(tables)} tables; only {table.name or 'the longest'} was read")
    return Numbers(picked.title, values[finite], picked.symbol, tuple(warnings))


def _pick_column(tables: list[Table], wanted: str) -> tuple[Table, Column]:
    """Return the column that the user named, or else the likeliest one, with its table."""
    if wanted:
        errors = []
        for table in tables:
            try:
                return table, selection.find(table, wanted, "--column")
            except InputError as error:
                errors.append(error)
        raise errors[0]
    scored = [(_amplitude_score(column), table, column) for table in tables for column in table.columns]
    best = max(score for score, _, _ in scored)
    table = next(table for score, table, _ in scored if score == best)
    columns = [column for score, its_table, column in scored if score == best and its_table is table]
    if len(columns) > 1:
        raise InputError(f"several columns could be meant; pick one with --column: {list_columns(columns)}")
    return table, columns[0]


def _amplitude_score(column: Column) -> int:
    """Return from 0 to 3 how much a column looks like one of amplitudes or shifts."""
    name = column.name.lower()
    if re.fullmatch(r"amplitudes?|shifts?", name):
        return 3
    if column.role is Role.VTH or re.search(r"ampl|shift|step|delta|δ", name):
        return 2
    is_label = column.role in (Role.INDEX, Role.GROUP) or heuristics.is_counter(column.raw)
    return int(heuristics.varies(column.raw) and not is_label)
