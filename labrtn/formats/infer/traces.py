"""Builds the `Trace` objects of a table, once `assemble` has chosen its columns.

One signal column can give several traces. It is split wherever a bias voltage steps to a new value, the time
starts again, or a sweep returns to its start.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from labrtn.analysis.results import Quantity
from labrtn.core.arrays import Floats
from labrtn.errors import Diagnostic
from labrtn.formats.infer import plausibility, quantities, selection, timebase
from labrtn.formats.recognize import heuristics
from labrtn.formats.recognize.names import TERMINALS, Role
from labrtn.formats.table import LEADING_COLUMNS, Column, Rows, Table, note
from labrtn.formats.trace import Trace

_MIN_SAMPLES_AT_A_BIAS = 20
_SHIFT_NAME = r"(?i)(?<![a-z])d[ _]?v[ _]?t|[δ∆]|delta|shift"
_MIN_SWEEP_POINTS = 3
_MAX_UNITLESS_SWEEP = 100  # a sweep with no unit that spans more than this may be in millivolts
# A bias counts as constant if it varies by no more than the larger of these.
_BIAS_TOLERANCE_VOLTS = 0.01
_BIAS_TOLERANCE_RELATIVE = 0.02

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
    shared_diagnostics = [*table.diagnostics, *swept.diagnostics, *signal.diagnostics]
    # A sweep needs no times.
    shared_diagnostics = [d for d in shared_diagnostics if d.code != "default_interval"]
    unit, unit_text = quantities.unit_of(signal, values, shared_diagnostics)
    voltage_unit = quantities.describe_unit(swept) if swept.unit else "V assumed"
    if not swept.unit and heuristics.span(voltage) > _MAX_UNITLESS_SWEEP:
        text = (
            f"{swept} has no unit and was taken as volts, though it spans {heuristics.span(voltage):g}; "
            "put its unit into its heading"
        )
        shared_diagnostics.append(note("voltage_unit_assumed", text))
    changes = [heuristics.bias_changes(bias, shortest=_MIN_SWEEP_POINTS) for bias in biases.values()]
    edges = sorted({0, *np.concatenate([heuristics.sweep_restarts(voltage), *changes]).tolist(), len(table)})
    for start, stop in pairwise(edges):
        rows = start + np.flatnonzero(np.isfinite(voltage[start:stop]))
        if len(rows) < 2:
            continue
        diagnostics = list(shared_diagnostics)
        if len(rows) < stop - start:
            text = f"{stop - start - len(rows)} rows have no voltage and were left out"
            diagnostics.append(note("rows_without_voltage", text))
        diagnostics += quantities.missing_samples(signal.raw[rows])
        bias = _constant_biases(table, {column: levels[rows] for column, levels in biases.items()}, [])
        bias.pop(swept.role.name.lower(), None)
        yield Trace(
            name="",
            times=stamps[rows] if stamps is not None and np.all(np.diff(stamps[rows]) > 0) else None,
            values=values[rows],
            unit=unit,
            quantity=_sweep_quantity(signal, unit),
            kind="sweep",
            voltage=voltage[rows],
            swept=swept.role.name.lower() if swept.role in TERMINALS else "",
            bias=bias,
            chosen=f"swept voltage from {swept} ({voltage_unit}), signal from {signal} ({unit_text})",
        ).with_diagnostics(*_without_answered(diagnostics, options, signal))


def _sweep_quantity(signal: Column, unit: str) -> Quantity:
    if signal.role is Role.VTH:
        return "vth"
    return "frequency" if unit == "Hz" else "current"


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
    shared_diagnostics = [*table.diagnostics, *signal.diagnostics]
    length = heuristics.filled_length(signal.raw) if shares_table else len(table)
    values = quantities.to_si(signal)[:length]
    unit, unit_text = quantities.unit_of(signal, values, shared_diagnostics)
    shared_diagnostics += plausibility.signal_warnings(signal, values, unit)
    if not options.signal and not heuristics.varies(values) and np.isfinite(values).any():
        text = f"{signal} never changes, so it may be a setting; name the signal with --signal"
        shared_diagnostics.append(Diagnostic("constant_signal", text))
    stamps, time_text = timebase.stamps_of(table, clock, options.dt, length, shared_diagnostics)
    changes = [
        heuristics.bias_changes(bias[:length], shortest=_MIN_SAMPLES_AT_A_BIAS) for bias in biases.values()
    ]
    edges = sorted({0, *(row for rows in changes for row in rows.tolist()), length})
    for start, stop in pairwise(edges):
        recordings: Iterable[tuple[Rows, Floats | None, list[Diagnostic]]] = [(slice(None), None, [])]
        if stamps is not None:
            recordings = timebase.split_recordings(stamps[start:stop])
        for rows, times, of_stamps in recordings:
            diagnostics = [*shared_diagnostics, *of_stamps]
            if times is not None and options.dt is None:
                diagnostics += plausibility.time_warnings(clock, times)
            bias = _constant_biases(
                table, {column: levels[start:stop][rows] for column, levels in biases.items()}, diagnostics
            )
            quantity, kind, guesses = quantities.classify(
                signal,
                times,
                values[start:stop][rows],
                name=f"{options.file_name} {table.name} {signal.name} {clock.name if clock else ''}",
                quantity=options.quantity or table.quantity,
                kind=options.kind or table.kind.replace("sweep", ""),
            )
            diagnostics += [*quantities.missing_samples(signal.raw[start:stop][rows]), *guesses]
            yield Trace(
                name="",
                times=times,
                values=values[start:stop][rows],
                apertures=_apertures(table, start, stop, rows),
                unit=unit,
                quantity=quantity,
                kind=kind,
                is_shift=quantity == "vth" and bool(re.search(_SHIFT_NAME, signal.name)),
                bias=bias,
                chosen=f"{time_text}, signal from {signal} ({unit_text})",
            ).with_diagnostics(*_without_answered(diagnostics, options, signal, clock))


def _apertures(table: Table, start: int, stop: int, rows: Rows) -> Floats | None:
    """Return these rows of a column that is called `aperture`, if they all hold positive times."""
    for column in table.columns:
        if column.name.lower() == "aperture" and column.symbol == "s":
            seconds = quantities.to_si(column)[start:stop][rows]
            return seconds if np.all(seconds > 0) else None
    return None


def _without_answered(
    diagnostics: list[Diagnostic], options: ReadOptions, signal: Column, clock: Column | None = None
) -> list[Diagnostic]:
    """Return the diagnostics without those that the user has answered by giving an option.

    The readers do not know the options, so they warn regardless.
    """
    answered_codes = {"unmatched_headings", "in_compliance", "unsteady_source"} if options.signal else set()
    if options.dt or options.stamps or (clock and clock.is_unit_given):
        answered_codes.add("default_interval")
    answered = signal.diagnostics if signal.is_unit_given else ()
    return [d for d in diagnostics if not (d.withholds_trust and (d.code in answered_codes or d in answered))]


def bias_columns(table: Table, taken: list[Column]) -> Biases:
    """Return the voltage columns that are not `taken` as the signal or the axis."""
    biases = [column for column in table.columns if column.role in (*TERMINALS, Role.VOLTAGE)]
    biases = [column for column in biases if column.role in TERMINALS or not table.channels]
    return {
        column: quantities.to_si(column) for column in selection.excluding(biases, taken)[:LEADING_COLUMNS]
    }


def _constant_biases(table: Table, levels: Biases, diagnostics: list[Diagnostic]) -> dict[str, float]:
    """Return the voltage of each terminal that stays constant, from its column or from the header.

    A terminal whose voltage varies is left out, and a warning about it is appended to `diagnostics`.
    """
    held = dict(table.bias)
    for column, volts in levels.items():
        readings = heuristics.subsample(volts)[np.isfinite(heuristics.subsample(volts))]
        if column.role not in TERMINALS or not len(readings):
            continue
        low, level, high = np.quantile(readings, [0.02, 0.5, 0.98])
        if high - low <= max(_BIAS_TOLERANCE_VOLTS, _BIAS_TOLERANCE_RELATIVE * abs(level)):
            held[column.role.name.lower()] = float(level)
        else:
            held.pop(column.role.name.lower(), None)
            text = (
                f"the bias is not constant: {column} moves between {low:.3g} V and {high:.3g} V; "
                f"if that is the signal, give --signal {column.number}"
            )
            diagnostics.append(Diagnostic("unsteady_bias", text))
    return held
