"""Reads the traces, or one column of numbers, from a file in any supported format."""

import os
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import get_args

import numpy as np

from labrtn.analysis.results import Quantity
from labrtn.core.arrays import Floats
from labrtn.core.readings import OVERLOAD
from labrtn.core.text import excerpt
from labrtn.errors import InputError
from labrtn.formats import limits
from labrtn.formats.infer import heuristics, quantities, selection
from labrtn.formats.infer.assemble import ReadOptions, traces_of
from labrtn.formats.infer.names import Role
from labrtn.formats.infer.reshape import separate
from labrtn.formats.infer.units import Unit, tidy
from labrtn.formats.readers.detect import naming, read_tables
from labrtn.formats.readers.text.cells import parse_number
from labrtn.formats.table import Column, Table, listing, note
from labrtn.formats.trace import Kind, Trace

AnyPath = str | os.PathLike[str]
_SKIPS_SHOWN = 3


def read_traces(
    path: AnyPath,
    *,
    time: AnyPath | int | None = None,
    signal: str | int | None = None,
    dt: float | str | None = None,
    quantity: str | None = None,
    kind: str | None = None,
) -> list[Trace]:
    """Every trace and sweep in the file, in SI units. The options settle what the file leaves open.

    time: a column's name or number (from 1), or a file of time stamps. `"2 (ms)"` also states its unit.
    signal: a column, likewise, or `"all"`.
    dt: the interval between samples, in seconds or as `"5 ms"`. It replaces the file's own times.
    quantity: `"current"`, `"vth"` or `"frequency"`.
    kind: `"rtn"`, `"recovery"`, `"stress"` or `"sweep"`.
    """
    path = Path(path)
    request = read_options(path, time=time, signal=signal, dt=dt, quantity=quantity, kind=kind)
    with naming(path):
        tables = [part for table in read_tables(path) for part in separate(table)]
        return _with_names(_traces_of_all(tables, request), path.stem)


def read_options(
    path: Path,
    *,
    time: AnyPath | int | None = None,
    signal: str | int | None = None,
    dt: float | str | None = None,
    quantity: str | None = None,
    kind: str | None = None,
) -> ReadOptions:
    """Checks the options, and leaves the file unopened."""
    if time is not None and dt is not None:
        raise InputError("give --time or --dt, not both")
    return ReadOptions(
        file_name=path.stem,
        time="" if time is None else str(time),
        stamps=_stamps_in_file(time),
        signal="" if signal is None else str(signal),
        dt=None if dt is None else _seconds(dt),
        quantity=_one_of(quantity, get_args(Quantity), "--quantity"),
        kind=_one_of(kind, get_args(Kind), "--kind"),
    )


def _one_of(choice: str | None, choices: tuple[str, ...], flag: str) -> str:
    if choice is not None and str(choice).lower() not in choices:
        raise InputError(f"{flag} must be one of {', '.join(choices)}, not {excerpt(choice)!r}")
    return (choice or "").lower()


def _seconds(dt: float | str) -> float:
    number = parse_number(tidy(str(dt)))
    unit = (number.unit if number else None) or Unit("s")
    if number is None or unit.symbol != "s" or not 0 < number.value * unit.scale < OVERLOAD:
        raise InputError(f"--dt must be a positive time, such as 0.005 or '5 ms', not {excerpt(dt)!r}")
    return number.value * unit.scale


def _stamps_in_file(time: AnyPath | int | None) -> Column | None:
    """A bare word such as `time` names a column, even if a file of that name happens to exist."""
    if time is None or isinstance(time, int):
        return None
    path = Path(time)
    if isinstance(time, str) and not (path.suffix and os.path.isfile(path)):  # noqa: PTH113 (takes any text)
        return None
    with naming(path):
        table = max(read_tables(path), key=len)
        found = selection.named_clocks(table) or table.columns
        if len(found) > 1:
            raise InputError(f"a file given as --time must hold one column of stamps, not {listing(found)}")
    return replace(found[0], name=f"times in {path.name}")


def _traces_of_all(tables: list[Table], request: ReadOptions) -> list[Trace]:
    """A side table that holds no trace is skipped with a warning. The main one is, only if the user chose."""
    traces: list[Trace] = []
    failures: dict[Table, InputError] = {}
    tables = [table for table in tables if len(table) > 1]
    if not tables:
        raise InputError("one row of numbers is not a trace")
    main = max(tables, key=len)
    shortest = 0 if request.signal else len(main) / (1 if _is_named(main) else 10)
    found: dict[Table, list[Trace]] = {}
    count = 0
    for table in tables:
        try:
            if len(table) < shortest and not _is_named(table):
                raise InputError("no heading marks it as a trace; to read it, give --signal")
            found[table] = traces_of(table, request)
            count += len(found[table])
        except InputError as error:
            failures[table] = error
        limits.check(count, limits.PARTS, "traces")
    timed = max(
        (len(table) for table, own in found.items() if any(t.times is not None for t in own)), default=0
    )
    for table, own in found.items():
        is_untimed = all(trace.times is None and trace.kind != "sweep" for trace in own)
        if is_untimed and len(table) < timed and not request.signal:
            failures[table] = InputError("it has no time base and may hold settings; to read it, give --dt")
        else:
            traces += own
    worst = max(failures, key=len, default=None)
    user_chose = request.signal or request.time or request.kind
    if worst and (not traces or (len(worst) > max(len(trace.values) for trace in traces) and not user_chose)):
        where = f"{worst.name}: " if worst.name and len(tables) > 1 else ""
        raise type(failures[worst])(f"{where}{failures[worst]}")
    if not traces:
        raise InputError("found no sweep of two or more points")
    skips = [
        f"skipped {table.name or 'a table'} of {len(table)} rows: {error}"
        for table, error in failures.items()
    ]
    if len(skips) > _SKIPS_SHOWN:
        skips[_SKIPS_SHOWN:] = [f"skipped {len(skips) - _SKIPS_SHOWN} more tables"]
    return [trace.noting(*(note("skipped_table", text) for text in skips)) for trace in traces]


def _is_named(table: Table) -> bool:
    return table.channels or any(column.role is not Role.UNKNOWN for column in table.columns)


def _with_names(traces: list[Trace], stem: str) -> list[Trace]:
    """The file's name alone for its only trace; otherwise a name that no other trace of the file has."""
    if len(traces) == 1:
        return [replace(traces[0], name=stem)]
    namesakes = defaultdict(list)
    for trace in traces:
        namesakes[trace.name].append(trace)
    labels = {trace: label for group in namesakes.values() for trace, label in _by_bias(group).items()}
    totals, seen = Counter(labels.values()), Counter[str]()
    named = []
    for trace in traces:
        label = labels[trace]
        seen[label] += 1
        count = f" #{seen[label]}" if totals[label] > 1 or not label else ""
        named.append(replace(trace, name=f"{stem}: {(label + count).strip()}"))
    return named


def _by_bias(traces: list[Trace]) -> dict[Trace, str]:
    """Their names, followed by the biases in which they differ."""
    words = [
        {f"V{name[0]} = {round(volts, 3) + 0:g} V" for name, volts in trace.bias.items()} for trace in traces
    ]
    shared = set.intersection(*words)
    return {
        trace: ", ".join(filter(None, [trace.name, *sorted(own - shared)]))
        for trace, own in zip(traces, words, strict=True)
    }


@dataclass(frozen=True, eq=False)
class Numbers:
    """One column of a table."""

    name: str
    values: Floats  # in `unit`, all finite
    unit: str  # an SI symbol, "1" for a percentage made a fraction, or "" if the file states none
    warnings: tuple[str, ...]


def read_column(path: AnyPath, *, column: str | int | None = None) -> Numbers:
    """The amplitudes or shifts in a plain table, scaled to SI. `column` is a name or a number from 1."""
    path = Path(path)
    with naming(path):
        tables = sorted(read_tables(path), key=len, reverse=True)
        if len(tables[0]) == 1 and not any(c.name for c in tables[0].columns):  # a list on one line
            line = np.concatenate([c.raw for c in tables[0].columns])
            tables[0].columns = [replace(tables[0].columns[0], raw=line)]
        table, found = _pick_column(tables, "" if column is None else str(column))
        values = quantities.in_si(found)
        finite = np.isfinite(values)
        if not finite.any():
            raise InputError(f"{found} holds no numbers")
    warnings = [remark.message for remark in (*table.diagnostics, *found.diagnostics)]
    if not finite.all():
        warnings.append(f"{np.sum(~finite)} empty or overloaded cells of {found} were left out")
    if len(tables) > 1:
        warnings.append(f"the file holds {len(tables)} tables; only {table.name or 'the longest'} was read")
    return Numbers(found.title, values[finite], found.symbol, tuple(warnings))


def _pick_column(tables: list[Table], wanted: str) -> tuple[Table, Column]:
    if wanted:
        errors = []
        for table in tables:
            try:
                return table, selection.find(table, wanted, "--column")
            except InputError as error:
                errors.append(error)
        raise errors[0]
    found = [(_likeness(column), table, column) for table in tables for column in table.columns]
    best, table, _ = max(found, key=lambda entry: entry[0])
    columns = [column for likeness, its_table, column in found if (likeness, its_table) == (best, table)]
    if len(columns) > 1:
        raise InputError(f"several columns could be meant; pick one with --column: {listing(columns)}")
    return table, columns[0]


def _likeness(column: Column) -> int:
    """How much the column looks like one of amplitudes or shifts."""
    name = column.name.lower()
    if re.fullmatch(r"amplitudes?|shifts?", name):
        return 3
    if column.role is Role.VTH or re.search(r"ampl|shift|step|delta|δ", name):
        return 2
    is_label = column.role in (Role.INDEX, Role.GROUP) or heuristics.is_counter(column.raw)
    return int(heuristics.varies(column.raw) and not is_label)
