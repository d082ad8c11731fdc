"""Builds the traces of one table."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from labrtn.analysis.results import Floats
from labrtn.errors import InputError
from labrtn.formats import choose, limits, meaning, shapes, timebase
from labrtn.formats.names import TERMINALS, VOLTAGES, Role
from labrtn.formats.table import Column, Table, listing
from labrtn.formats.trace import Trace

_SHORTEST_TRACE_AT_A_BIAS = 20
_SHORTEST_SWEEP = 3


@dataclass(frozen=True)
class Request:
    """What the user stated. An empty field is left to the file."""

    file_name: str
    time: str = ""
    stamps: Column | None = None  # from a file of their own
    signal: str = ""
    dt: float | None = None
    quantity: str = ""
    kind: str = ""


def traces_of(table: Table, request: Request) -> list[Trace]:
    """Each is named by what sets it apart within the file."""
    every = request.signal.lower() == "all"
    named = [choose.find(table, request.signal, "--signal")] if request.signal and not every else []
    clocks = _stated_clock(table, request) or [c for c in choose.named_clocks(table) if not _among(c, named)]
    has_clock = bool(clocks or table.interval)
    swept = choose.swept_column(table, named, has_clock=has_clock)
    kind = request.kind or table.kind
    if swept and kind in ("rtn", "recovery", "stress"):
        if request.kind and not request.time:
            cure = "name its clock with --time as well" if clocks else "it can serve as --idvg"
            raise InputError(f"this is a sweep of {swept}, not a trace of the kind {kind}; {cure}")
        swept = None
    guessed = None if clocks or swept or kind == "sweep" else choose.clock_by_shape(table, named)
    if kind == "sweep" and swept is None:
        swept = _any_axis(table, named)
    if guessed and np.isnan(guessed.raw[0]):  # a matrix may keep settings in its first rows
        first = int(np.isnan(guessed.raw).argmin())
        warnings = [*table.warnings, f"the first {first} rows have no time stamp and were left out"]
        return traces_of(replace(table.part(slice(first, None), ""), warnings=warnings), request)
    axes = [*clocks, *filter(None, [swept, guessed])]
    if named and _among(named[0], clocks):
        raise InputError("--time and --signal name the same column")
    is_doubtful = not (swept or clocks or kind)
    if is_doubtful and not (guessed or table.interval):
        _refuse_other_axes(table)
    signals = named or choose.signals(table, axes, every=every)
    if is_doubtful:
        _refuse_lookalikes(signals[0], guessed, stated=bool(named or table.interval))
    traces = []
    for signal in signals:
        clock = choose.clock_for(signal, clocks, table) if clocks and not swept else guessed
        if swept:
            found = _sweeps(table, signal, swept, clocks)
        else:
            found = _time_traces(table, signal, clock, request, shares_table=len(signals) > 1)
        name = ", ".join(filter(None, (table.name, signal.title if len(signals) > 1 else "")))
        traces += [replace(trace, name=name) for trace in found]
        limits.check(len(traces), limits.PARTS, "traces")
    return traces


def _among(column: Column, others: list[Column]) -> bool:
    return any(column.raw is other.raw for other in others)


def _stated_clock(table: Table, request: Request) -> list[Column]:
    if request.stamps and len(request.stamps.raw) != len(table):
        raise InputError(f"--time holds {len(request.stamps.raw)} stamps for {len(table)} samples")
    if request.stamps:
        return [request.stamps]
    return [choose.find(table, request.time, "--time")] if request.time else []


def _any_axis(table: Table, named: list[Column]) -> Column:
    """The swept column of a table that the user calls a sweep, whatever its name."""
    free = [
        c for c in table.columns if not _among(c, named) and c.role in (Role.UNKNOWN, Role.SIGNAL, *VOLTAGES)
    ]
    swept = [c for c in free if len(table.columns) > 1 and shapes.is_swept(meaning.in_si(c), strictly=False)]
    if not swept:
        raise InputError(f"--kind sweep, but no column is swept like a voltage: {listing(table.columns)}")
    return next((column for column in swept if not shapes.is_counter(column.raw)), swept[0])


def _refuse_other_axes(table: Table) -> None:
    """A table with no clock may be a curve over something else, such as a spectrum."""
    for column in table.columns if len(table.columns) > 1 and not table.channels else []:
        is_axis = column.role in (Role.FREQUENCY, Role.UNKNOWN, Role.AUXILIARY)
        if is_axis and not shapes.is_counter(column.raw) and shapes.is_swept(column.raw, strictly=True):
            raise InputError(
                f"this looks like a curve over {column}, not a trace in time; "
                "give --kind sweep if that is a voltage, or --kind rtn with --time or --dt if it is a trace"
            )


def _refuse_lookalikes(signal: Column, guessed: Column | None, *, stated: bool) -> None:
    """Without names, a sweep looks like a trace, and so do the time stamps of another file."""
    for axis, response in [(guessed, signal), (signal, guessed)] if guessed else []:
        if axis.role is Role.UNKNOWN and shapes.could_be_sweep(axis.raw, response.raw):
            raise InputError(
                f"{response} is a smooth curve over {axis}, which may be a voltage; "
                f"give --kind sweep, or --time {axis.number} if it is the time"
            )
    if (
        not (guessed or stated or signal.name)
        and len(signal.raw) > 20
        and np.all(signal.raw[1:] > signal.raw[:-1])
    ):
        raise InputError(
            "the only column of numbers looks like time stamps: "
            "give this file as --time with the file of the signal, or give --signal 1"
        )


def _sweeps(table: Table, signal: Column, swept: Column, clocks: list[Column]) -> Iterator[Trace]:
    voltage, values = meaning.in_si(swept), meaning.in_si(signal)
    stamps = meaning.in_si(clocks[0]) if clocks else None
    warnings = [*table.warnings, *swept.warnings, *signal.warnings]
    unit, unit_text = meaning.unit_of(signal, values, warnings)
    voltage_unit = meaning.describe_unit(swept) if swept.unit else "V assumed"
    biases = _biases(table, [signal, swept])
    changes = [shapes.bias_changes(bias, shortest=_SHORTEST_SWEEP) for bias in biases.values()]
    edges = sorted({0, *np.concatenate([shapes.sweep_restarts(voltage), *changes]).tolist(), len(table)})
    for a, b in pairwise(edges):
        rows = a + np.flatnonzero(np.isfinite(voltage[a:b]))
        if len(rows) < 2:
            continue
        lost = [f"{b - a - len(rows)} rows have no voltage and were left out"] if len(rows) < b - a else []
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
            warnings=(*warnings, *lost, *meaning.missing_samples(signal.raw[rows])),
        )


def _time_traces(
    table: Table, signal: Column, clock: Column | None, request: Request, *, shares_table: bool
) -> Iterator[Trace]:
    warnings = [*table.warnings, *signal.warnings]
    # Columns side by side may differ in length.
    length = len(table) - (int(np.isnan(signal.raw)[::-1].argmin()) if shares_table else 0)
    values = meaning.in_si(signal)[:length]
    unit, unit_text = meaning.unit_of(signal, values, warnings)
    stamps, time_text = _stamps(table, clock, request.dt, length, warnings)
    biases = _biases(table, [signal])
    changes = [
        shapes.bias_changes(bias[:length], shortest=_SHORTEST_TRACE_AT_A_BIAS) for bias in biases.values()
    ]
    edges = sorted({0, *(row for rows in changes for row in rows.tolist()), length})
    for a, b in pairwise(edges):
        notes = list(warnings)
        pieces = [(slice(None), None)] if stamps is None else list(timebase.stretches(stamps[a:b], notes))
        for rows, times in pieces:
            own = list(notes)
            bias = _held(table, {column: levels[a:b][rows] for column, levels in biases.items()}, own)
            quantity, kind, guesses = meaning.classify(
                signal,
                times,
                values[a:b][rows],
                name=f"{request.file_name} {table.name} {signal.name} {clock.name if clock else ''}",
                quantity=request.quantity or table.quantity,
                kind=request.kind or table.kind.replace("sweep", ""),
            )
            yield Trace(
                name="",
                times=times,
                values=values[a:b][rows],
                unit=unit,
                quantity=quantity,
                kind=kind,
                bias=bias,
                chosen=f"{time_text}, signal from {signal} ({unit_text})",
                warnings=(*own, *meaning.missing_samples(signal.raw[a:b][rows]), *guesses),
            )


def _stamps(
    table: Table, clock: Column | None, dt: float | None, length: int, warnings: list[str]
) -> tuple[Floats | None, str]:
    """The time of each row, and a phrase that says where it came from."""
    if clock and clock.symbol not in ("", "s", "clock"):
        if dt is None:
            warnings.append(f"{clock} is in {clock.symbol!r}, which is no unit of time; give --dt")
        clock = None
    is_guess = clock is not None and clock.role is Role.UNKNOWN and not clock.symbol
    if clock and is_guess and table.interval and shapes.is_counter(clock.raw):
        clock = None
    stamps = meaning.in_si(clock)[:length] if clock else None
    if dt is not None:
        steps = (
            np.diff(stamps[:1000])
            if stamps is not None and not is_guess
            else np.array([table.interval or dt])
        )
        own = float(np.median(steps[steps > 0])) if (steps > 0).any() else dt
        if abs(own - dt) > 0.01 * dt:
            warnings.append(f"--dt {dt:g} s replaces the file's own interval of {own:g} s")
        return dt * np.arange(length), "time from --dt"
    if clock:
        warnings += clock.warnings
        if is_guess:
            warnings.append(
                f"{clock} was taken as the time in seconds; if it is not, "
                f'give --dt or a unit, as in --time "{clock.number} (ms)"'
            )
        unit = meaning.describe_unit(clock) if clock.unit else "s assumed"
        return stamps, f"time from {clock} ({unit})"
    if table.interval and max(table.interval, abs(table.start)) < shapes.OVERLOAD:
        return table.start + table.interval * np.arange(
            length
        ), f"time from the header's interval ({table.interval:g} s)"
    return None, "no time base"


def _biases(table: Table, taken: list[Column]) -> dict[Column, Floats]:
    biases = [column for column in table.columns if column.role in (*TERMINALS, Role.VOLTAGE)]
    biases = [column for column in biases if column.role in TERMINALS or not table.channels]
    return {column: meaning.in_si(column) for column in biases[:16] if not _among(column, taken)}


def _held(table: Table, levels: dict[Column, Floats], warnings: list[str]) -> dict[str, float]:
    """The voltage of each terminal that stays put, from the columns or else from the header."""
    held = dict(table.bias)
    for column, volts in levels.items():
        readings = shapes.thin(volts)[np.isfinite(shapes.thin(volts))]
        if column.role not in TERMINALS or not len(readings):
            continue
        low, level, high = np.quantile(readings, [0.02, 0.5, 0.98])
        if high - low <= max(0.01, 0.02 * abs(level)):
            held[column.role.name.lower()] = float(level)
        else:
            held.pop(column.role.name.lower(), None)
            warnings.append(f"the bias is not constant: {column} moves between {low:.3g} V and {high:.3g} V")
    return held
