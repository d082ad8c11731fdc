"""Picks the time, the signals and the swept voltage among a table's columns."""

import re
from dataclasses import replace

from labrtn.errors import InputError
from labrtn.formats import shapes
from labrtn.formats.names import TERMINALS, VOLTAGES, Role, split_heading
from labrtn.formats.table import Column, Table, listing
from labrtn.formats.units import parse_unit, tidy

# The best rank that the table has supplies the signal.
_RANKS = (
    (Role.DRAIN_CURRENT,),
    (Role.VTH,),
    (Role.CURRENT,),
    (Role.FREQUENCY,),
    (Role.SIGNAL,),
    (Role.VOLTAGE,),
    (Role.UNKNOWN,),
    (Role.LEAKAGE,),
    TERMINALS,
)
_DERIVED = re.compile(r"abs|log|norm|smooth|filt|mean|avg|std|min|max|limit|compl|range|\|", re.I)
_SMU_CURRENT = re.compile(r"i\d|[ab]i", re.I)


def find(table: Table, wanted: str, flag: str) -> Column:
    """The column that the user named or counted. A unit in brackets after either replaces the file's."""
    wanted = tidy(wanted)
    bracket = re.fullmatch(r"(.*?)\s*[(\[]([^(\[]*)[)\]]", wanted)
    readings = [(wanted, None), split_heading(wanted)]
    if bracket:
        readings.append((bracket[1], parse_unit(bracket[2])))
    for name, unit in readings:
        found = [column for column in table.columns if name and column.name == name]
        found = found or [column for column in table.columns if name and column.name.lower() == name.lower()]
        found = found or [column for column in table.columns if str(column.number) == name][-1:]
        if len(found) > 1:
            raise InputError(f"several columns are called {name!r}; give {flag} a number: {listing(found)}")
        if found:
            return replace(found[0], unit=unit or found[0].unit)
    raise InputError(f"{flag} {wanted!r} is not among the columns of numbers: {listing(table.columns)}")


def named_clocks(table: Table) -> list[Column]:
    """The columns that claim to be time. Those that rise come first, and stamps from a wall clock last."""
    named = [column for column in table.columns if column.role is Role.TIME or column.symbol == "clock"]
    named = [column for column in named if shapes.varies(column.raw)]
    running = [column for column in named if shapes.rises(column.raw) or shapes.rises(-column.raw)] or named
    return [column for column in running if column.symbol != "clock"] or running


def clock_for(signal: Column, clocks: list[Column], table: Table) -> Column:
    """Of several time columns, the one that serves this signal."""
    if len(clocks) == 1:
        return clocks[0]
    place = {column.number: k for k, column in enumerate(table.columns)}
    at = next((k for k, column in enumerate(table.columns) if column.raw is signal.raw), place[signal.number])
    if len({re.sub(r"[\W\d_]", "", clock.name.lower()) for clock in clocks}) == 1:  # pairs, side by side
        places = [table.columns.index(clock) for clock in clocks]
        before = [clock for clock, k in zip(clocks, places, strict=True) if k < at]
        signal_leads = not any(k < at for k in places) or places[-1] == len(table.columns) - 1
        if signal_leads:
            return next((clock for clock, k in zip(clocks, places, strict=True) if k > at), clocks[-1])
        return before[-1]
    # A time since the start and a time of day run together; the former starts nearer to zero.
    spans = [shapes.span(clock.raw) * (clock.unit.scale if clock.unit else 1) for clock in clocks]
    if max(spans) <= 1.02 * min(spans):
        return min(clocks, key=lambda clock: abs(clock.raw[0]) * (clock.unit.scale if clock.unit else 1))
    raise InputError(f"several columns could be the time; pick one with --time: {listing(clocks)}")


def clock_by_shape(table: Table, taken: list[Column]) -> Column | None:
    """A rising column whose name says nothing. Real stamps come before a count of the rows."""
    free = [c for c in table.columns if c.role is Role.UNKNOWN and all(c.raw is not t.raw for t in taken)]
    rising = [column for column in free if not column.symbol and shapes.is_clock(column.raw)]
    if len(table.columns) < 2 or not rising:
        return None
    if not taken and not any(shapes.varies(c.raw) for c in table.columns if c not in rising):
        rising = rising[:-1] or rising  # a signal that only rises is still the signal
    stamps = [column for column in rising if not shapes.is_counter(column.raw)] or rising[-1:]
    if len(stamps) > 1:
        raise InputError(f"several columns could be the time; pick one with --time: {listing(stamps)}")
    return stamps[0]


def swept_column(table: Table, taken: list[Column], *, has_clock: bool) -> Column | None:
    free = [column for column in table.columns if all(column.raw is not other.raw for other in taken)]
    for column in free:
        if table.swept and column.name.lower() == table.swept.lower():
            return column
    voltages = sorted((c for c in free if c.role in VOLTAGES), key=lambda c: VOLTAGES.index(c.role))
    for column in voltages:
        scale = column.unit.scale if column.unit else 1.0
        responds = taken or any(other.role not in (*VOLTAGES, Role.TIME, Role.INDEX) for other in free)
        if not has_clock:  # with no clock, another voltage can be the response
            responds = responds or (len(voltages) > 1 and column.role in TERMINALS)
        if responds and shapes.is_swept(column.raw * scale, strictly=has_clock):
            return column
    return None


def signals(table: Table, axes: list[Column], *, every: bool) -> list[Column]:
    """The columns to analyse, each as a trace of its own."""
    ranked = {role: rank for rank, roles in enumerate(_RANKS) for role in roles}
    free = [c for c in table.columns if all(c.raw is not axis.raw for axis in axes) and c.symbol != "clock"]
    free = [
        column
        for column in free
        if column.role not in (Role.TIME, Role.GROUP) and _has_readings(column, table)
    ]
    usable = [column for column in free if column.role in ranked and not _is_identifier(column)]
    if not usable:
        raise InputError(f"found no signal among {listing(table.columns)}; name one with --signal")
    varying = [column for column in usable if shapes.varies(column.raw)]
    if every:
        return varying or usable
    if table.channels and len(varying) > 1 and all(ranked[c.role] >= ranked[Role.SIGNAL] for c in varying):
        return [column for column in varying if column.role not in TERMINALS] or varying
    # A drain current that is flat or overloaded throughout must not give way to some other column.
    measured = [
        c for c in usable if c.role in (Role.DRAIN_CURRENT, Role.CURRENT) and not _DERIVED.search(c.name)
    ]
    if varying and min(ranked[column.role] for column in varying) <= ranked[Role.FREQUENCY]:
        measured = [column for column in measured if column.role is Role.DRAIN_CURRENT]
    candidates = [*varying, *measured] or usable
    best = min(ranked[column.role] for column in candidates)
    found = [column for column in usable if ranked[column.role] == best]
    for is_better in (
        lambda column: column in varying,
        lambda column: not _DERIVED.search(column.name),
        lambda column: not shapes.is_state_label(column.raw),
    ):
        found = (
            list(filter(is_better, found)) or found if len(found) > 1 and not _are_series(found) else found
        )
    if len(found) > 1 and not (table.channels or _are_series(found)):
        raise InputError(
            "several columns could be the signal; "
            f"pick one with --signal, or give --signal all: {listing(found)}"
        )
    if found[0].role in TERMINALS and not shapes.varies(found[0].raw):
        raise InputError(f"found no signal among {listing(table.columns)}; name one with --signal")
    return found


def _has_readings(column: Column, table: Table) -> bool:
    """Not so for the few cells of a formula, or of settings beside the data."""
    filled = shapes.count_filled(column.raw)
    return filled >= max(2, 0 if column.name else min(len(table) // 4, 50))


def _is_identifier(column: Column) -> bool:
    """A row number, even one under the heading `id`."""
    return not column.symbol and column.name.lower() in ("", "id", "x") and shapes.is_counter(column.raw)


def _are_series(columns: list[Column]) -> bool:
    """Names such as `Id 1`, `Id 2` or `Sample A`, `Sample B`. But I1 and I2 are two ends of one device."""
    stems = {re.sub(r"\d+|[ _][a-z]$", "", column.name.lower()) for column in columns}
    return len(stems) == 1 and all(
        column.name and not _SMU_CURRENT.fullmatch(column.name) for column in columns
    )
