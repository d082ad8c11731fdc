"""`labrtn.read_traces`: reads every trace and sweep in a file of any supported format.

`readers.detect` turns the file into tables, and `infer` makes the traces of each table. This module runs
those two stages, decides what to do about tables that hold no trace, and names the traces.
"""

from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path

from labrtn.errors import InputError
from labrtn.formats import limits
from labrtn.formats.infer.assemble import traces_of
from labrtn.formats.infer.reshape import split_table
from labrtn.formats.infer.traces import ReadOptions
from labrtn.formats.options import AnyPath, read_options
from labrtn.formats.readers.detect import errors_name_file, read_tables
from labrtn.formats.recognize.names import Role
from labrtn.formats.table import Table, note
from labrtn.formats.trace import Trace

_MAX_SKIPS_SHOWN = 3


def read_traces(
    path: AnyPath,
    *,
    time: AnyPath | int | None = None,
    signal: str | int | None = None,
    dt: float | str | None = None,
    quantity: str | None = None,
    kind: str | None = None,
) -> list[Trace]:
    r"""Read every trace and sweep in a file, in SI units.

    The format is recognized from the file's contents. The columns, their units and the kind of measurement
    are inferred, and the options override what is inferred. Each guess that could be wrong gives a warning.

    Args:
        path: A text file, a workbook, or a MATLAB, NumPy, HDF5, netCDF, TDMS or Parquet file.
        time: The time column, by its name or by its number from 1, or else a file of time stamps. A unit in
            brackets, as in `"2 (ms)"`, replaces the file's own.
        signal: The signal column in the same way, or `"all"` for every column that could be one.
        dt: The interval between samples, in seconds or as in `"5 ms"`. It replaces the file's own times.
        quantity: `"current"`, `"vth"` or `"frequency"`.
        kind: `"rtn"`, `"recovery"`, `"stress"` or `"sweep"`.

    Returns:
        One or more traces, each with a name of its own.

    Raises:
        InputError: If the file cannot be read, holds no trace, or can be understood in more than one way.
            The message says which option to give.

    Example:
        >>> import labrtn
        >>> from pathlib import Path
        >>> _ = Path("dev1.csv").write_text("Time (ms),Id (uA)\n0,2.0\n1,2.5\n2,2.0\n")
        >>> [trace] = labrtn.read_traces("dev1.csv")
        >>> trace.name, trace.kind, trace.quantity, trace.unit
        ('dev1', 'rtn', 'current', 'A')
        >>> trace.times
        array([0.   , 0.001, 0.002])
    """
    path = Path(path)
    options = read_options(path, time=time, signal=signal, dt=dt, quantity=quantity, kind=kind)
    with errors_name_file(path):
        tables = [part for table in read_tables(path) for part in split_table(table)]
        return _with_names(_traces_of_all(tables, options), path.stem)


def _traces_of_all(tables: list[Table], options: ReadOptions) -> list[Trace]:
    """Return the traces of all the tables.

    A table that gives no trace is skipped with a warning, as it may hold settings or a summary. Its error is
    raised instead if no other table gives a trace, or if it is longer than every trace found and the user has
    not said what to read.
    """
    traces: list[Trace] = []
    failures: dict[Table, InputError] = {}
    tables = [table for table in tables if len(table) > 1]
    if not tables:
        raise InputError("one row of numbers is not a trace")
    shortest = 0 if options.signal else _min_unnamed_length(max(tables, key=len))
    by_table: dict[Table, list[Trace]] = {}
    n_traces = 0
    for table in tables:
        try:
            if len(table) < shortest and not _is_named(table):
                raise InputError("its headings do not say that it is a trace; to read it, give --signal")
            by_table[table] = traces_of(table, options)
            n_traces += len(by_table[table])
        except InputError as error:
            failures[table] = error
        limits.check(n_traces, limits.MAX_PARTS, "traces")
    longest_timed = max(
        (
            len(table)
            for table, its_traces in by_table.items()
            if any(t.times is not None for t in its_traces)
        ),
        default=0,
    )
    for table, its_traces in by_table.items():
        is_untimed = all(trace.times is None and trace.kind != "sweep" for trace in its_traces)
        if is_untimed and len(table) < longest_timed and not options.signal:
            failures[table] = InputError("it has no time base and may hold settings; to read it, give --dt")
        else:
            traces += its_traces
    longest_failed = max(failures, key=len, default=None)
    user_chose = options.signal or options.time or options.kind
    if longest_failed and (
        not traces or (len(longest_failed) > max(len(trace.values) for trace in traces) and not user_chose)
    ):
        where = f"{longest_failed.name}: " if longest_failed.name and len(tables) > 1 else ""
        raise type(failures[longest_failed])(f"{where}{failures[longest_failed]}")
    if not traces:
        raise InputError("found no sweep of two or more points")
    skips = [
        f"skipped {table.name or 'a table'} of {len(table)} rows: {error}"
        for table, error in failures.items()
    ]
    if len(skips) > _MAX_SKIPS_SHOWN:
        skips[_MAX_SKIPS_SHOWN:] = [f"skipped {len(skips) - _MAX_SKIPS_SHOWN} more tables"]
    return [trace.with_diagnostics(*(note("skipped_table", text) for text in skips)) for trace in traces]


def _min_unnamed_length(longest: Table) -> float:
    """Return the rows that a table without informative headings needs, to count as data beside `longest`."""
    return len(longest) if _is_named(longest) else len(longest) / 10


def _is_named(table: Table) -> bool:
    """Return True if the table's format or one of its headings says that it holds measurements."""
    return table.channels or any(column.role is not Role.UNKNOWN for column in table.columns)


def _with_names(traces: list[Trace], stem: str) -> list[Trace]:
    """Name the traces after the file. If there are several, add what makes each name unique."""
    if len(traces) == 1:
        return [replace(traces[0], name=stem)]
    by_name = defaultdict(list)
    for trace in traces:
        by_name[trace.name].append(trace)
    labels = {trace: label for group in by_name.values() for trace, label in _by_bias(group).items()}
    totals, seen = Counter(labels.values()), Counter[str]()
    named = []
    for trace in traces:
        label = labels[trace]
        seen[label] += 1
        suffix = f" #{seen[label]}" if totals[label] > 1 or not label else ""
        named.append(replace(trace, name=f"{stem}: {(label + suffix).strip()}"))
    return named


def _by_bias(traces: list[Trace]) -> dict[Trace, str]:
    """Return each trace's name, followed by the bias voltages in which these traces differ."""
    # Adding 0 turns -0.0 into 0.0.
    bias_texts = [
        {f"V{name[0]} = {round(volts, 3) + 0:g} V" for name, volts in trace.bias.items()} for trace in traces
    ]
    shared = set.intersection(*bias_texts)
    return {
        trace: ", ".join(filter(None, [trace.name, *sorted(own - shared)]))
        for trace, own in zip(traces, bias_texts, strict=True)
    }
