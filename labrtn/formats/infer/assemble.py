"""Builds the traces of one table."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import get_args

import numpy as np

from labrtn.core.arrays import Floats
from labrtn.errors import Diagnostic, InputError
from labrtn.formats import limits
from labrtn.formats.infer import heuristics, plausibility, quantities, rivals, selection, timebase
from labrtn.formats.infer.names import TERMINALS, VOLTAGES, Role
from labrtn.formats.table import Column, Rows, Table, listing, note
from labrtn.formats.trace import Kind, Trace

_SHORTEST_TRACE_AT_A_BIAS = 20
_SHIFT = r"(?i)(?<![a-z])d[ _]?v[ _]?t|[δ∆]|delta|shift"
_SHORTEST_SWEEP = 3
_LARGEST_BARE_SWEEP = 100  # V; a longer one may be in millivolts

Biases = dict[Column, Floats]


class MayBeSweepError(InputError):
    """The table is no clear trace, and may be read once it is called a sweep."""


@dataclass(frozen=True)
class ReadOptions:
    """What the user stated. An empty field is left to the file."""

    file_name: str
    time: str = ""
    stamps: Column | None = None  # from a file of their own
    signal: str = ""
    dt: float | None = None
    quantity: str = ""
    kind: str = ""


def traces_of(table: Table, request: ReadOptions) -> list[Trace]:
    """Each is named by its table and, if the table has several signals, by its column."""
    every = request.signal.lower() == "all"
    named = [selection.find(table, request.signal, "--signal")] if request.signal and not every else []
    clocks = _stated_clock(table, request, named) or selection.besides(selection.named_clocks(table), named)
    kind = request.kind or table.kind
    swept = _swept(table, request, named, has_clock=bool(clocks or table.interval))
    guessed = None if clocks or swept else selection.clock_by_shape(table, named)
    if guessed and np.isnan(guessed.raw[0]):  # a matrix may keep settings in its first rows
        first = int(np.isnan(guessed.raw).argmin())
        rest = table.part(slice(first, None), "")
        rest.diagnostics.append(
            note("rows_without_time", f"the first {first} rows have no time stamp and were left out")
        )
        return traces_of(rest, request)
    is_doubtful = not (swept or kind or request.time or table.channels)
    if is_doubtful and not (clocks or guessed or table.interval):
        _refuse_other_axes(table)
    clocks = clocks or ([guessed] if guessed else [])
    axes = [*clocks, swept] if swept else clocks
    signals = named or selection.signals(table, axes, every=every, quantity=request.quantity)
    if not (request.signal or swept):
        others = selection.rivals(table, [*signals, *axes])
        signals = rivals.checked(signals, others, request.quantity)
    if is_doubtful:
        _refuse_nameless_sweep(table, signals[0])
    if is_doubtful and not (clocks or named or table.interval):
        _refuse_bare_stamps(signals[0])
    biases = _biases(table, [*signals, *axes])
    own_clocks = (
        selection.clocks_for(signals, clocks, table) if clocks and not swept else [None] * len(signals)
    )
    traces = []
    for signal, clock in zip(signals, own_clocks, strict=True):
        if swept:
            found = _sweeps(table, signal, swept, clocks, biases, request)
        else:
            found = _time_traces(table, signal, clock, biases, request, shares_table=len(signals) > 1)
        name = ", ".join(filter(None, (table.name, signal.title if len(signals) > 1 else "")))
        traces += [replace(trace, name=name) for trace in found]
        limits.check(len(traces), limits.PARTS, "traces")
    return traces


def _swept(table: Table, request: ReadOptions, named: list[Column], *, has_clock: bool) -> Column | None:
    """The swept voltage. A flag given for a whole batch must not turn the sweeps in it into traces."""
    swept = selection.swept_column(table, named, has_clock=has_clock)
    kind = request.kind or table.kind
    if kind == "sweep":
        return swept or _any_axis(table, named)
    if swept and request.kind and not request.time:
        cure = "name its clock with --time as well" if has_clock else "it can serve as --idvg"
        raise InputError(f"this is a sweep of {swept}, not a trace of the kind {kind}; {cure}")
    return None if kind in get_args(Kind) else swept


def _stated_clock(table: Table, request: ReadOptions, named: list[Column]) -> list[Column]:
    if request.stamps and len(request.stamps.raw) != len(table):
        raise InputError(f"--time holds {len(request.stamps.raw)} stamps for {len(table)} samples")
    if request.stamps:
        return [request.stamps]
    clocks = [selection.find(table, request.time, "--time")] if request.time else []
    if clocks and not selection.besides(clocks, named):
        raise InputError("--time and --signal name the same column")
    return clocks


def _any_axis(table: Table, named: list[Column]) -> Column:
    """The swept column of a table that the user calls a sweep, whatever its name."""
    free = [c for c in selection.besides(table.columns, named) if c.role in (Role.UNKNOWN, *VOLTAGES)]
    swept = [
        c for c in free if len(table.columns) > 1 and heuristics.is_swept(quantities.in_si(c), strictly=False)
    ]
    if not swept:
        raise InputError(f"--kind sweep, but no column is swept like a voltage: {listing(table.columns)}")
    return next((column for column in swept if not heuristics.is_counter(column.raw)), swept[0])


def _refuse_other_axes(table: Table) -> None:
    """A table with no clock may be a curve over something else, such as a spectrum."""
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
    nameless = [column for column in table.columns[:16] if column.role is Role.UNKNOWN and not column.symbol]
    others = selection.besides(nameless, [signal])
    pairs = [(axis, signal) for axis in others]
    if len(others) == 1 and signal.role is Role.UNKNOWN:  # a rising current may have passed for the clock
        pairs.append((signal, others[0]))
    for axis, response in pairs:
        is_row_number = heuristics.is_counter(axis.raw) and len(table.columns) > 2
        if not is_row_number and heuristics.could_be_sweep(axis.raw, response.raw):
            raise MayBeSweepError(
                f"{response} is a smooth curve over {axis}, which may be a voltage; "
                "give --kind sweep or, if it is a trace, name its clock with --time"
            )


def _refuse_bare_stamps(signal: Column) -> None:
    if not signal.name and len(signal.raw) > 20 and np.all(signal.raw[1:] > signal.raw[:-1]):
        raise InputError(
            "the only column of numbers looks like time stamps: "
            "give this file as --time with the file of the signal, or give --signal 1"
        )


def _sweeps(
    table: Table, signal: Column, swept: Column, clocks: list[Column], biases: Biases, request: ReadOptions
) -> Iterator[Trace]:
    voltage, values = quantities.in_si(swept), quantities.in_si(signal)
    stamps = quantities.in_si(clocks[0]) if clocks else None
    found = [*table.diagnostics, *swept.diagnostics, *signal.diagnostics]
    found = [d for d in found if d.code != "default_interval"]  # a sweep needs no times
    unit, unit_text = quantities.unit_of(signal, values, found)
    voltage_unit = quantities.describe_unit(swept) if swept.unit else "V assumed"
    if not swept.unit and heuristics.span(voltage) > _LARGEST_BARE_SWEEP:
        text = (
            f"{swept} has no unit and was taken as volts, though it spans {heuristics.span(voltage):g}; "
            "put its unit into its heading"
        )
        found.append(note("voltage_unit_assumed", text))
    changes = [heuristics.bias_changes(bias, shortest=_SHORTEST_SWEEP) for bias in biases.values()]
    edges = sorted({0, *np.concatenate([heuristics.sweep_restarts(voltage), *changes]).tolist(), len(table)})
    for a, b in pairwise(edges):
        rows = a + np.flatnonzero(np.isfinite(voltage[a:b]))
        if len(rows) < 2:
            continue
        text = f"{b - a - len(rows)} rows have no voltage and were left out"
        own = [*found, *[note("rows_without_voltage", text)] * (len(rows) < b - a)]
        own += quantities.missing_samples(signal.raw[rows])
        bias = _held(table, {column: levels[rows] for column, levels in biases.items()}, [])
        bias.pop(swept.role.name.lower(), None)
        yield Trace(
            name="",
            times=stamps[rows] if stamps is not None and np.all(np.diff(stamps[rows]) > 0) else None,
            values=values[rows],
            unit=unit,
            quantity="vth" if signal.role is Role.VTH else "frequency" if unit == "Hz" else "current",
            kind="sweep",
            voltage=voltage[rows],
            swept=swept.role.name.lower() if swept.role in TERMINALS else "",
            bias=bias,
            chosen=f"swept voltage from {swept} ({voltage_unit}), signal from {signal} ({unit_text})",
        ).noting(*_unsettled(own, request, signal))


def _time_traces(
    table: Table,
    signal: Column,
    clock: Column | None,
    biases: Biases,
    request: ReadOptions,
    *,
    shares_table: bool,
) -> Iterator[Trace]:
    found = [*table.diagnostics, *signal.diagnostics]
    length = heuristics.filled_length(signal.raw) if shares_table else len(table)
    values = quantities.in_si(signal)[:length]
    unit, unit_text = quantities.unit_of(signal, values, found)
    found += plausibility.signal_doubts(signal, values, unit)
    if not request.signal and not heuristics.varies(values) and np.isfinite(values).any():
        text = f"{signal} never changes, so it may be a setting; name the signal with --signal"
        found.append(Diagnostic("constant_signal", text))
    stamps, time_text = timebase.stamps_of(table, clock, request.dt, length, found)
    changes = [
        heuristics.bias_changes(bias[:length], shortest=_SHORTEST_TRACE_AT_A_BIAS) for bias in biases.values()
    ]
    edges = sorted({0, *(row for rows in changes for row in rows.tolist()), length})
    for a, b in pairwise(edges):
        for rows, times, of_stamps in (
            [(slice(None), None, [])] if stamps is None else timebase.stretches(stamps[a:b])
        ):
            own = [*found, *of_stamps]
            if times is not None and request.dt is None:
                own += plausibility.time_doubts(clock, times)
            bias = _held(table, {column: levels[a:b][rows] for column, levels in biases.items()}, own)
            quantity, kind, guesses = quantities.classify(
                signal,
                times,
                values[a:b][rows],
                name=f"{request.file_name} {table.name} {signal.name} {clock.name if clock else ''}",
                quantity=request.quantity or table.quantity,
                kind=request.kind or table.kind.replace("sweep", ""),
            )
            own += [*quantities.missing_samples(signal.raw[a:b][rows]), *guesses]
            yield Trace(
                name="",
                times=times,
                values=values[a:b][rows],
                apertures=_apertures(table, a, b, rows),
                unit=unit,
                quantity=quantity,
                kind=kind,
                is_shift=quantity == "vth" and bool(re.search(_SHIFT, signal.name)),
                bias=bias,
                chosen=f"{time_text}, signal from {signal} ({unit_text})",
            ).noting(*_unsettled(own, request, signal, clock))


def _apertures(table: Table, start: int, stop: int, rows: Rows) -> Floats | None:
    """Return these rows of a column that is called `aperture`, if they all hold positive times."""
    for column in table.columns:
        if column.name.lower() == "aperture" and column.symbol == "s":
            seconds = quantities.in_si(column)[start:stop][rows]
            return seconds if np.all(seconds > 0) else None
    return None


def _unsettled(
    found: list[Diagnostic], request: ReadOptions, signal: Column, clock: Column | None = None
) -> list[Diagnostic]:
    """Leave out the doubts of the readers, which know no flags, that the user has answered."""
    settled = {"unmatched_headings", "in_compliance", "unsteady_source"} if request.signal else set()
    if request.dt or request.stamps or (clock and clock.is_unit_given):
        settled.add("default_interval")
    answered = signal.diagnostics if signal.is_unit_given else ()
    return [d for d in found if not (d.withholds_trust and (d.code in settled or d in answered))]


def _biases(table: Table, taken: list[Column]) -> Biases:
    biases = [column for column in table.columns if column.role in (*TERMINALS, Role.VOLTAGE)]
    biases = [column for column in biases if column.role in TERMINALS or not table.channels]
    return {column: quantities.in_si(column) for column in selection.besides(biases, taken)[:16]}


def _held(table: Table, levels: Biases, found: list[Diagnostic]) -> dict[str, float]:
    """The voltage of each terminal that stays put, from the columns or else from the header."""
    held = dict(table.bias)
    for column, volts in levels.items():
        readings = heuristics.thin(volts)[np.isfinite(heuristics.thin(volts))]
        if column.role not in TERMINALS or not len(readings):
            continue
        low, level, high = np.quantile(readings, [0.02, 0.5, 0.98])
        if high - low <= max(0.01, 0.02 * abs(level)):
            held[column.role.name.lower()] = float(level)
        else:
            held.pop(column.role.name.lower(), None)
            text = (
                f"the bias is not constant: {column} moves between {low:.3g} V and {high:.3g} V; "
                f"if that is the signal, give --signal {column.number}"
            )
            found.append(Diagnostic("unsteady_bias", text))
    return held
