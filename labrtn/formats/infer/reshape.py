"""Splits a table that holds many traces into tables in which each column is one recording.

A file may have one trace in each row, repeated groups of columns, or traces below each other with a column of
labels. `read_traces` passes every table through `split_table` before any column is chosen.
"""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from labrtn.formats import limits
from labrtn.formats.infer import cleaning
from labrtn.formats.recognize import heuristics
from labrtn.formats.recognize.names import MAX_NAME_LENGTH, TERMINALS, Role, role_of, split_heading
from labrtn.formats.recognize.numbers import parse_number
from labrtn.formats.recognize.units import Unit, parse_unit
from labrtn.formats.table import Column, Labels, Table

_MIN_SAMPLES_IN_A_ROW = 16
_MAX_CELL_WARNINGS = 3  # that are kept when a table is transposed


def split_table(table: Table) -> list[Table]:
    """Return cleaned tables in which each column is one recording."""
    families = _by_family(_transpose_if_needed(cleaning.without_summary_rows(table)))
    parts = [part for family in families for group in _by_label(family) for part in _by_unit(group)]
    return [cleaning.clean_columns(part) for part in parts]


def _by_family(table: Table) -> list[Table]:
    """Split repeated columns such as `DrainI(1), GateV(1), DrainI(2), GateV(2)` into separate tables."""
    families = defaultdict(list)
    for column in table.columns:
        families[re.sub(r"[\W\d_]", "", column.name.lower())].append(column)
    counts = {len(family) for family in families.values() if family[0].role in TERMINALS}
    currents = [
        f for f in families.values() if f[0].role in (Role.DRAIN_CURRENT, Role.CURRENT) and len(f) in counts
    ]
    if not currents or len(currents[0]) == 1:
        return [table]
    count = len(currents[0])
    parts = []
    for k, current in enumerate(currents[0]):
        columns = []
        for family in families.values():
            columns += [family[k]] if len(family) == count else family  # other columns are shared by all
        length = heuristics.filled_length(current.raw)
        parts.append(replace(table, columns=columns).part(slice(length), current.name))
    return parts


def _transpose_if_needed(table: Table) -> Table:
    """Transpose a table that has one trace in each row.

    Such a table is recognized by its many columns, whose headings are times, sample numbers or absent.
    """
    if len(table.columns) < _MIN_SAMPLES_IN_A_ROW or table.channels:
        return table
    parsed = [(column, parse_number(column.name)) for column in table.columns]
    numbered = {column: number for column, number in parsed if number}  # those whose heading is a number
    samples = list(numbered) or [column for column in table.columns if not column.name]
    others = [column for column in table.columns if column.name and column not in numbered]
    headings = np.array([n.value * (n.unit.scale if n.unit else 1) for n in numbered.values()])
    has_times = bool(numbered) and heuristics.is_clock(headings) and not heuristics.is_counter(headings)
    has_clock = any(column.role is Role.TIME and heuristics.is_clock(column.raw) for column in others)
    if len(samples) < _MIN_SAMPLES_IN_A_ROW or has_clock or (len(samples) <= len(table) and not has_times):
        return table
    limits.check(len(table), limits.MAX_PARTS, "traces")
    first = next(iter(table.labels), None)
    corner = first.name if first else ""  # the heading above the names of the traces
    names = list(table.labels[first]) if first else [""] * len(table)
    columns = []
    if has_times:
        stated = split_heading(corner)[1] if role_of(corner) is Role.TIME else None
        columns.append(Column("time", 0, headings, Unit("s") if numbered[samples[-1]].unit else stated))
    for k, values in enumerate(np.column_stack([column.raw for column in samples]), 1):
        name, unit = split_heading(names[k - 1])
        columns.append(Column(name, k, values, unit, was_row=True))
    of_cells = [diagnostic for column in samples for diagnostic in column.diagnostics][:_MAX_CELL_WARNINGS]
    return Table(
        columns,
        table.name,
        interval=table.interval,
        channels=True,
        diagnostics=[*table.diagnostics, *of_cells],
    )


def _by_label(table: Table) -> list[Table]:
    """Split the rows by the columns of labels, such as `device`, that say to which trace a row belongs."""
    for (heading, _), labels in table.labels.items():
        if role_of(heading) is not Role.GROUP or labels.constant is not None:
            continue
        order = np.argsort(labels.codes, kind="stable")
        edges = np.flatnonzero(np.diff(labels.codes[order])) + 1
        if np.diff(edges, prepend=0, append=len(order)).min() < 2:
            continue  # remarks, rather than the names of traces
        limits.check(len(edges), limits.MAX_PARTS, "traces")
        groups = sorted(np.split(order, edges), key=lambda rows: rows[0])
        names = [labels.words[labels.codes[rows[0]]][:MAX_NAME_LENGTH] for rows in groups]
        if "" in names:
            continue
        prefix = "" if heading.lower() in ("trace", "name") else f"{heading} "
        parts = [table.part(rows, prefix + name) for name, rows in zip(names, groups, strict=True)]
        return [piece for part in parts for piece in _by_label(part)]
    return [table]


def _by_unit(table: Table) -> list[Table]:
    """Split the rows by their column of units, as when a meter changes from volts to amperes."""
    for heading, texts in table.labels.items():
        if not cleaning.holds_units(heading.name) or texts.constant is not None:
            continue
        symbols = Labels.of(unit.symbol if unit else "" for unit in map(parse_unit, texts.words))
        codes = symbols.codes[texts.codes]
        counts = np.bincount(codes)
        unit_codes = [code for code, count in enumerate(counts) if count > 1 and symbols.words[code]]
        if len(unit_codes) > 1:
            commonest = max(unit_codes, key=lambda code: counts[code])
            codes = np.where(np.isin(codes, unit_codes), codes, commonest)  # it takes the rows without a unit
            parts = [table.part(np.flatnonzero(codes == code), symbols.words[code]) for code in unit_codes]
            return [piece for part in parts for piece in _by_unit(part)]
    return [table]
