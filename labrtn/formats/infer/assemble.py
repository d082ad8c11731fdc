"""Decides which columns of a table are the time or the swept voltage, and which are the signals.

`read_traces` calls `traces_of` for each table of a file. The user's options count first, then the headings,
and then the shape of the numbers. If the table could be something other than a trace in time, such as a
spectrum, it is refused with a message that says which option to give.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

import numpy as np

from labrtn.errors import InputError
from labrtn.formats import limits
from labrtn.formats.infer import quantities, selection, signal_check
from labrtn.formats.infer.traces import ReadOptions, bias_columns, sweep_traces, time_traces
from labrtn.formats.recognize import heuristics
from labrtn.formats.recognize.names import VOLTAGES, Role
from labrtn.formats.table import LEADING_COLUMNS, Column, Table, list_columns, note
from labrtn.formats.trace import Kind, Trace

_MAX_RISING_BY_CHANCE = 20  # a signal that rises over more samples than this is suspected to be the time


class MayBeSweepError(InputError):
    """The table is not clearly a trace in time. It may be readable with `kind="sweep"`."""


def traces_of(table: Table, options: ReadOptions) -> list[Trace]:
    """Return the traces in a table, named after it and, if it has several signals, after their columns."""
    # The axis is a time column, a swept voltage, or else a nameless column that rises.
    all_signals = options.signal.lower() == "all"
    given_signals = (
        [selection.find(table, options.signal, "--signal")] if options.signal and not all_signals else []
    )
    clocks = _stated_clock(table, options, given_signals) or selection.excluding(
        selection.named_clocks(table), given_signals
    )
    kind = options.kind or table.kind
    swept = _swept(table, options, given_signals, has_clock=bool(clocks or table.interval))
    guessed_clock = None if clocks or swept else selection.clock_by_shape(table, given_signals)
    if guessed_clock and np.isnan(guessed_clock.raw[0]):  # a matrix may keep settings in its first rows
        first = int(np.isnan(guessed_clock.raw).argmin())
        rest = table.part(slice(first, None), "")
        rest.diagnostics.append(
            note("rows_without_time", f"the first {first} rows have no time stamp and were left out")
        )
        return traces_of(rest, options)
    # If nothing says that this is a trace in time, it must not look like anything else.
    is_uncertain = not (swept or kind or options.time or table.channels)
    if is_uncertain and not (clocks or guessed_clock or table.interval):
        _refuse_other_axes(table)
    if guessed_clock:
        clocks = [guessed_clock]
    axes = [*clocks, swept] if swept else clocks
    # The signals: those that the user named, or else the best of the other columns.
    signals = given_signals or selection.signals(table, axes, every=all_signals, quantity=options.quantity)
    if not (options.signal or swept):
        others = selection.alternatives(table, [*signals, *axes])
        signals = signal_check.check_signals(signals, others, options.quantity)
    if is_uncertain:
        _refuse_nameless_sweep(table, signals[0])
    if is_uncertain and not (clocks or given_signals or table.interval):
        _refuse_stamps_only(signals[0])
    biases = bias_columns(table, [*signals, *axes])
    own_clocks: Sequence[Column | None] = [None] * len(signals)
    if clocks and not swept:
        own_clocks = selection.clocks_for(signals, clocks, table)
    traces = []
    for signal, clock in zip(signals, own_clocks, strict=True):
        if swept:
            new_traces = sweep_traces(table, signal, swept, clocks, biases, options)
        else:
            new_traces = time_traces(table, signal, clock, biases, options, shares_table=len(signals) > 1)
        name = ", ".join(filter(None, (table.name, signal.title if len(signals) > 1 else "")))
        traces += [replace(trace, name=name) for trace in new_traces]
        limits.check(len(traces), limits.MAX_PARTS, "traces")
    return traces


def _swept(
    table: Table, options: ReadOptions, given_signals: list[Column], *, has_clock: bool
) -> Column | None:
    """Return the swept voltage, or None if the table is a trace in time.

    A `--kind` that is given for a whole batch of files must not turn the sweeps among them into traces, so
    that raises InputError.
    """
    swept = selection.swept_column(table, given_signals, has_clock=has_clock)
    kind = options.kind or table.kind
    if kind == "sweep":
        return swept or _any_axis(table, given_signals)
    if swept and options.kind and not options.time:
        advice = "name its time column with --time as well" if has_clock else "you can give it as --idvg"
        raise InputError(f"this is a sweep of {swept}, not a trace of the kind {kind}; {advice}")
    return None if kind in get_args(Kind) else swept


def _stated_clock(table: Table, options: ReadOptions, given_signals: list[Column]) -> list[Column]:
    """Return the time column that the user gave, as a list of one, or else an empty list."""
    if options.stamps and len(options.stamps.raw) != len(table):
        raise InputError(f"--time holds {len(options.stamps.raw)} stamps for {len(table)} samples")
    if options.stamps:
        return [options.stamps]
    clocks = [selection.find(table, options.time, "--time")] if options.time else []
    if clocks and not selection.excluding(clocks, given_signals):
        raise InputError("--time and --signal name the same column")
    return clocks


def _any_axis(table: Table, given_signals: list[Column]) -> Column:
    """Return the swept column of a table that the user calls a sweep, whatever that column's name."""
    free = [
        c for c in selection.excluding(table.columns, given_signals) if c.role in (Role.UNKNOWN, *VOLTAGES)
    ]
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
    if len(table.columns) < 2:
        return
    for column in table.columns:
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
    nameless = [c for c in table.columns[:LEADING_COLUMNS] if c.role is Role.UNKNOWN and not c.symbol]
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
    if (
        not signal.name
        and len(signal.raw) > _MAX_RISING_BY_CHANCE
        and np.all(signal.raw[1:] > signal.raw[:-1])
    ):
        raise InputError(
            "the only column of numbers looks like time stamps: "
            "give this file as --time with the file of the signal, or give --signal 1"
        )
