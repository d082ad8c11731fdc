"""Builds the `Trace` objects of a table, once `assemble` has chosen its columns.

One signal column can give several traces. It is split wherever a bias voltage steps to a new value, the time
starts again, or a sweep returns to its start.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from labrtn.core.arrays import Floats
from labrtn.errors import Diagnostic
from labrtn.formats.infer import plausibility, quantities, selection, timebase
from labrtn.formats.recognize import heuristics
from labrtn.formats.recognize.names import TERMINALS, Role
from labrtn.formats.table import Column, Rows, Table, note
from labrtn.formats.trace import Trace

_MIN_SAMPLES_AT_A_BIAS = 20
_SHIFT_NAME = r"(?i)(?<![a-z])d[ _]?v[ _]?t|[δ∆]|delta|shift"
_MIN_SWEEP_POINTS = 3
_MAX_UNITLESS_SWEEP = 100  # a sweep with no unit that spans more than this may be in millivolts

Biases = dict[Column, Floats]  # the columns of bias voltages, with their values in volts


@dataclass(frozen=True)
class ReadOptions:
    """The checked options of `read_traces`. An empty field is to be inferred from the file."""

    file_name: str  # without its suffix; a word such as "recovery" in it hints at the kind
    time: str = ""
    stamps: Column | None = None  # the time stamps, if they come from another file
    signal: str = ""
    dt: float | None = None
    quantity: str = ""
    kind: str = ""


def sweep_traces(
    table: Table, signal: Column, swept: Column, clocks: list[Column], biases: Biases, options: ReadOptions
) -> Iterator[Trace]:
    """Yield a trace for each sweep of `signal` over the voltage `swept`."""
    voltage, values = quantities.to_si(swept), quantities.to_si(signal)
    stamps = quantities.to_si(clocks[0]) if clocks else None
    found = [*table.diagnostics, *swept.diagnostics, *signal.diagnostics]
    found = [d for d in found if d.code != "default_interval"]  # a sweep needs no times
    unit, unit_text = quantities.unit_of(signal, values, found)
    voltage_unit = quantities.describe_unit(swept) if swept.unit else "V assumed"
    if not swept.unit and heuristics.span(voltage) > _MAX_UNITLESS_SWEEP:
        text = (
            f"{swept} has no unit and was taken as volts, though it spans {heuristics.span(voltage):g}; "
            "put its unit into its heading"
        )
        found.append(note("voltage_unit_assumed", text))
    changes = [heuristics.bias_changes(bias, shortest=_MIN_SWEEP_POINTS) for bias in biases.values()]
    edges = sorted({0, *np.concatenate([heuristics.sweep_restarts(voltage), *changes]).tolist(), len(table)})
    for a, b in pairwise(edges):
        rows = a + np.flatnonzero(np.isfinite(voltage[a:b]))
        if len(rows) < 2:
            continue
        text = f"{b - a - len(rows)} rows have no voltage and were left out"
        own = [*found, *[note("rows_without_voltage", text)] * (len(rows) < b - a)]
        own += quantities.missing_samples(signal.raw[rows])
        bias = _constant_biases(table, {column: levels[rows] for column, levels in biases.items()}, [])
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
        ).with_diagnostics(*_without_answered(own, options, signal))


def time_traces(
    table: Table,
    signal: Column,
    clock: Column | None,
    biases: Biases,
    options: ReadOptions,
    *,
    shares_table: bool,
) -> Iterator[Trace]:
    """Yield a trace for each recording in `signal`, whose times are in the column `clock` if there is one.

    `shares_table` says that the table has other signals too, so that this one may end before the last row.
    """
    found = [*table.diagnostics, *signal.diagnostics]
    length = heuristics.filled_length(signal.raw) if shares_table else len(table)
    values = quantities.to_si(signal)[:length]
    unit, unit_text = quantities.unit_of(signal, values, found)
    found += plausibility.signal_warnings(signal, values, unit)
    if not options.signal and not heuristics.varies(values) and np.isfinite(values).any():
        text = f"{signal} never changes, so it may be a setting; name the signal with --signal"
        found.append(Diagnostic("constant_signal", text))
    stamps, time_text = timebase.stamps_of(table, clock, options.dt, length, found)
    changes = [
        heuristics.bias_changes(bias[:length], shortest=_MIN_SAMPLES_AT_A_BIAS) for bias in biases.values()
    ]
    edges = sorted({0, *(row for rows in changes for row in rows.tolist()), length})
    for a, b in pairwise(edges):
        for rows, times, of_stamps in (
            [(slice(None), None, [])] if stamps is None else timebase.split_recordings(stamps[a:b])
        ):
            own = [*found, *of_stamps]
            if times is not None and options.dt is None:
                own += plausibility.time_warnings(clock, times)
            bias = _constant_biases(
                table, {column: levels[a:b][rows] for column, levels in biases.items()}, own
            )
            quantity, kind, guesses = quantities.classify(
                signal,
                times,
                values[a:b][rows],
                name=f"{options.file_name} {table.name} {signal.name} {clock.name if clock else ''}",
                quantity=options.quantity or table.quantity,
                kind=options.kind or table.kind.replace("sweep", ""),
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
                is_shift=quantity == "vth" and bool(re.search(_SHIFT_NAME, signal.name)),
                bias=bias,
                chosen=f"{time_text}, signal from {signal} ({unit_text})",
            ).with_diagnostics(*_without_answered(own, options, signal, clock))


def _apertures(table: Table, start: int, stop: int, rows: Rows) -> Floats | None:
    """Return these rows of a column that is called `aperture`, if they all hold positive times."""
    for column in table.columns:
        if column.name.lower() == "aperture" and column.symbol == "s":
            seconds = quantities.to_si(column)[start:stop][rows]
            return seconds if np.all(seconds > 0) else None
    return None


def _without_answered(
    found: list[Diagnostic], options: ReadOptions, signal: Column, clock: Column | None = None
) -> list[Diagnostic]:
    """Return the diagnostics without those that the user has answered by giving an option.

    The readers do not know the options, so they warn regardless.
    """
    settled = {"unmatched_headings", "in_compliance", "unsteady_source"} if options.signal else set()
    if options.dt or options.stamps or (clock and clock.is_unit_given):
        settled.add("default_interval")
    answered = signal.diagnostics if signal.is_unit_given else ()
    return [d for d in found if not (d.withholds_trust and (d.code in settled or d in answered))]


def bias_columns(table: Table, taken: list[Column]) -> Biases:
    """Return the voltage columns that are not `taken` as the signal or the axis."""
    biases = [column for column in table.columns if column.role in (*TERMINALS, Role.VOLTAGE)]
    biases = [column for column in biases if column.role in TERMINALS or not table.channels]
    return {column: quantities.to_si(column) for column in selection.excluding(biases, taken)[:16]}


def _constant_biases(table: Table, levels: Biases, found: list[Diagnostic]) -> dict[str, float]:
    """Return the voltage of each terminal that stays constant, from its column or from the header.

    A terminal whose voltage varies is left out, and a warning about it is appended to `found`.
    """
    held = dict(table.bias)
    for column, volts in levels.items():
        readings = heuristics.subsample(volts)[np.isfinite(heuristics.subsample(volts))]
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
