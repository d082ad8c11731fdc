"""Decides which columns of a table are the time or the swept voltage, and which are the signals.

`read_traces` calls `traces_of` for each table of a file. The user's options count first, then the headings,
and then the shape of the numbers. If the table could be something other than a trace in time, such as a
spectrum, it is refused with a message that says which option to give.
"""

from dataclasses import replace
from typing import get_args

import numpy as np

from labrtn.errors import InputError
from labrtn.formats import limits
from labrtn.formats.infer import quantities, selection, signal_check
from labrtn.formats.infer.traces import ReadOptions, bias_columns, sweep_traces, time_traces
from labrtn.formats.recognize import heuristics
from labrtn.formats.recognize.names import VOLTAGES, Role
from labrtn.formats.table import Column, Table, list_columns, note
from labrtn.formats.trace import Kind, Trace


class MayBeSweepError(InputError):
    """The table is not clearly a trace in time. It may be readable with `kind="sweep"`."""


def traces_of(table: Table, options: ReadOptions) -> list[Trace]:
    """Return the traces in a table, named after it and, if it has several signals, after their columns."""
    # The axis: a time column (`clocks`), a swept voltage, or else a nameless column that rises (`guessed`).
    all_signals = options.signal.lower() == "all"
    named = [selection.find(table, options.signal, "--signal")] if options.signal and not all_signals else []
    clocks = _stated_clock(table, options, named) or selection.excluding(selection.named_clocks(table), named)
    kind = options.kind or table.kind
    swept = _swept(table, options, named, has_clock=bool(clocks or table.interval))
    guessed = None if clocks or swept else selection.clock_by_shape(table, named)
    if guessed and np.isnan(guessed.raw[0]):  # a matrix may keep settings in its first rows
        first = int(np.isnan(guessed.raw).argmin())
        rest = table.part(slice(first, None), "")
        rest.diagnostics.append(
            note("rows_without_time", f"the first {first} rows have no time stamp and were left out")
        )
        return traces_of(rest, options)
    # If nothing says that this is a trace in time, it must not look like anything else.
    is_uncertain = not (swept or kind or options.time or table.channels)
    if is_uncertain and not (clocks or guessed or table.interval):
        _refuse_other_axes(table)
    clocks = clocks or ([guessed] if guessed else [])
    axes = [*clocks, swept] if swept else clocks
    # The signals: those that the user named, or else the best of the other columns.
    signals = named or selection.signals(table, axes, every=all_signals, quantity=options.quantity)
    if not (options.signal or swept):
        others = selection.alternatives(table, [*signals, *axes])
        signals = signal_check.check_signals(signals, others, options.quantity)
    if is_uncertain:
        _refuse_nameless_sweep(table, signals[0])
    if is_uncertain and not (clocks or named or table.interval):
        _refuse_stamps_only(signals[0])
    biases = bias_columns(table, [*signals, *axes])
    own_clocks = (
        selection.clocks_for(signals, clocks, table) if clocks and not swept else [None] * len(signals)
    )
    traces = []
    for signal, clock in zip(signals, own_clocks, strict=True):
        if swept:
            found = sweep_traces(table, signal, swept, clocks, biases, options)
        else:
            found = time_traces(table, signal, clock, biases, options, shares_table=len(signals) > 1)
        name = ", ".join(filter(None, (table.name, signal.title if len(signals) > 1 else "")))
        traces += [replace(trace, name=name) for trace in found]
        limits.check(len(traces), limits.MAX_PARTS, "traces")
    return traces


def _swept(table: Table, options: ReadOptions, named: list[Column], *, has_clock: bool) -> Column | None:
    """Return the swept voltage, or None if the table is a trace in time.

    A `--kind` that is given for a whole batch of files must not turn the sweeps among them into traces, so
    that raises InputError.
    """
    swept = selection.swept_column(table, named, has_clock=has_clock)
    kind = options.kind or table.kind
    if kind == "sweep":
        return swept or _any_axis(table, named)
    if swept and options.kind and not options.time:
        advice = "name its time column with --time as well" if has_clock else "you can give it as --idvg"
        raise InputError(f"this is a sweep of {swept}, not a trace of the kind {kind}; {advice}")
    return None if kind in get_args(Kind) else swept


def _stated_clock(table: Table, options: ReadOptions, named: list[Column]) -> list[Column]:
    """Return the time column that the user gave, as a list of one, or else an empty list."""
    if options.stamps and len(options.stamps.raw) != len(table):
        raise InputError(f"--time holds {len(options.stamps.raw)} stamps for {len(table)} samples")
    if options.stamps:
        return [options.stamps]
    clocks = [selection.find(table, options.time, "--time")] if options.time else []
    if clocks and not selection.excluding(clocks, named):
        raise InputError("--time and --signal name the same column")
    return clocks


def _any_axis(table: Table, named: list[Column]) -> Column:
    """Return the swept column of a table that the user calls a sweep, whatever that column's name."""
    free = [c for c in selection.excluding(table.columns, named) if c.role in (Role.UNKNOWN, *VOLTAGES)]
    swept = [
        c for c in free if len(table.columns) > 1 and heuristics.is_swept(quantities.to_si(c), strictly=False)
    ]
    if not swept:
        raise InputError(
            f"--kind sweep, but no column is swept like a voltage: {list_columns(table.columns)}"
        )
    return next((column for column in swept if not heuristics.is_counter(column.raw)), swept[0])


def _refuse_other_axes(table: Table) -> None:
    """Raise MayBeSweepError if a table with no time looks like a curve, such as a spectrum."""
    for column in table.columns if len(table.columns) > 1 else []:
        is_axis = column.role in (Role.FREQUENCY, Role.UNKNOWN, Role.AUXILIARY)
        if (
            is_axis
            and not heuristics.is_counter(column.raw)
            and heuristics.is_swept(column.raw, strictly=True)
        ):
            raise MayBeSweepError(
                f"this looks like a curve over {column}, not a trace in time; "
                "give --kind sweep if that is a voltage, or --kind rtn with --time or --dt if it is a trace"
            )


def _refuse_nameless_sweep(table: Table, signal: Column) -> None:
    """Raise MayBeSweepError if the signal is a smooth curve over a column of unknown meaning."""
    nameless = [column for column in table.columns[:16] if column.role is Role.UNKNOWN and not column.symbol]
    others = selection.excluding(nameless, [signal])
    pairs = [(axis, signal) for axis in others]
    if len(others) == 1 and signal.role is Role.UNKNOWN:  # a rising current may have been taken for the time
        pairs.append((signal, others[0]))
    for axis, response in pairs:
        is_row_number = heuristics.is_counter(axis.raw) and len(table.columns) > 2
        if not is_row_number and heuristics.could_be_sweep(axis.raw, response.raw):
            raise MayBeSweepError(
                f"{response} is a smooth curve over {axis}, which may be a voltage; "
                "give --kind sweep or, if it is a trace, name its time column with --time"
            )


def _refuse_stamps_only(signal: Column) -> None:
    """Raise InputError if a nameless signal only ever rises, as a file of time stamps would."""
    if not signal.name and len(signal.raw) > 20 and np.all(signal.raw[1:] > signal.raw[:-1]):
        raise InputError(
            "the only column of numbers looks like time stamps: "
            "give this file as --time with the file of the signal, or give --signal 1"
        )
