"""Finds the time columns, the signal columns and the swept voltage among the columns of a table.

`assemble` calls these functions. They go mainly by each column's `Role`, and raise InputError with a list of
the candidates if the choice is not clear.
"""

import re
from bisect import bisect
from dataclasses import replace

from labrtn.core.readings import OVERLOAD
from labrtn.errors import InputError
from labrtn.formats.infer.quantities import QUANTITIES, to_si
from labrtn.formats.recognize import heuristics
from labrtn.formats.recognize.names import MAX_NAME_LENGTH, TERMINALS, VOLTAGES, Role, split_heading
from labrtn.formats.recognize.units import normalize_text, parse_unit
from labrtn.formats.table import Column, Table, list_columns

# The roles that can be the signal, best first. The signal has the best role that the table offers.
_RANKS = (
    (Role.DRAIN_CURRENT,),
    (Role.VTH,),
    (Role.CURRENT,),
    (Role.FREQUENCY,),
    (Role.SIGNAL,),
    (Role.VOLTAGE,),
    (Role.UNKNOWN,),
    (Role.SOURCE_CURRENT,),
    (Role.LEAKAGE,),
    TERMINALS,
)
_RANK = {role: rank for rank, roles in enumerate(_RANKS) for role in roles}
# Names of columns that were computed from a reading, or that describe it.
_DERIVED = re.compile(r"abs|log|norm|smooth|filt|mean|avg|std|min|max|limit|compl|range|source.?val|\|", re.I)
_SET_CURRENT = re.compile(r"(?:smu|ch|set|forced?|bias|i|current|[\W\d_])+", re.I)
_MAX_ALTERNATIVES = 32
_SMU_CURRENT = re.compile(r"i\d|[ab]i", re.I)
_MAX_SPAN_RATIO = 1.02  # between two time columns that measure the same time


def find(table: Table, wanted: str, flag: str) -> Column:
    """Return the column that the user gave by name or by number, as the value of the option `flag`.

    A unit in brackets after the name or the number replaces the file's unit.
    """
    wanted = normalize_text(wanted)[:MAX_NAME_LENGTH]
    bracket = re.fullmatch(r"(.*?)\s*[(\[]([^(\[]*)[)\]]", wanted)
    interpretations = [(wanted, None), split_heading(wanted)]
    if bracket:
        interpretations.append((bracket[1], parse_unit(bracket[2])))
    for name, unit in interpretations:
        matches = [column for column in table.columns if name and column.name == name]
        matches = matches or [
            column for column in table.columns if name and column.name.lower() == name.lower()
        ]
        matches = matches or [column for column in table.columns if str(column.number) == name][-1:]
        if len(matches) > 1:
            raise InputError(
                f"several columns are called {name!r}; give {flag} a number: {list_columns(matches)}"
            )
        if matches:
            return replace(matches[0], unit=unit, is_unit_given=True) if unit else matches[0]
    raise InputError(f"{flag} {wanted!r} is not among the columns of numbers: {list_columns(table.columns)}")


def named_clocks(table: Table) -> list[Column]:
    """Return the columns whose heading says time. Rising ones are preferred, and seconds to times of day."""
    named = [column for column in table.columns if _is_named_as_time(column)]
    named = [column for column in named if heuristics.varies(column.raw)]
    # The stress time of each recovery rises too, but only now and then.
    running = [column for column in named if heuristics.is_clock(column.raw)]
    running = running or [c for c in named if heuristics.rises(c.raw) or heuristics.rises(-c.raw)] or named
    return [column for column in running if column.symbol != "clock"] or running


def _is_named_as_time(column: Column) -> bool:
    if column.name.lower() == "date" and not column.symbol:  # as a spreadsheet's day numbers
        return heuristics.is_clock(column.raw) and not heuristics.is_counter(column.raw)
    return column.role is Role.TIME or column.symbol == "clock"


def clocks_for(signals: list[Column], clocks: list[Column], table: Table) -> list[Column]:
    """Return the time column that belongs to each signal."""
    if len(clocks) == 1:
        return clocks * len(signals)
    if len({re.sub(r"[\W\d_]", "", clock.name.lower()) for clock in clocks}) == 1:  # pairs, side by side
        place = {id(column.raw): k for k, column in enumerate(table.columns)}
        places = [place[id(clock.raw)] for clock in clocks]
        # Each time column stands before its signal, unless the last of them ends the table.
        shift = 1 if places[-1] < len(table.columns) - 1 else 0
        indices = [bisect(places, place[id(signal.raw)]) - shift for signal in signals]
        return [clocks[min(max(k, 0), len(clocks) - 1)] for k in indices]
    # A time since the start and a time of day run together; the former starts nearer to zero.
    spans = [heuristics.span(clock.raw) * clock.scale for clock in clocks]
    if max(spans) <= _MAX_SPAN_RATIO * min(spans):
        return [min(clocks, key=lambda clock: abs(clock.raw[0]) * clock.scale)] * len(signals)
    raise InputError(f"several columns could be the time; pick one with --time: {list_columns(clocks)}")


def excluding(columns: list[Column], taken: list[Column]) -> list[Column]:
    """Return the columns that are not in `taken`. A copy with another unit counts as the same column."""
    arrays = {id(column.raw) for column in taken}
    return [column for column in columns if id(column.raw) not in arrays]


def clock_by_shape(table: Table, taken: list[Column]) -> Column | None:
    """Return a rising column of unknown meaning as the time, if there is one.

    Real time stamps are preferred to a row counter.
    """
    free = [column for column in excluding(table.columns, taken) if column.role is Role.UNKNOWN]
    rising = [column for column in free if not column.symbol and heuristics.is_clock(column.raw)]
    if len(table.columns) < 2 or not rising:
        return None
    if not taken and not any(heuristics.varies(c.raw) for c in excluding(table.columns, rising)):
        rising = rising[:-1] or rising  # a signal that only rises is still the signal
    stamps = [column for column in rising if not heuristics.is_counter(column.raw)] or rising[-1:]
    if len(stamps) > 1:
        raise InputError(f"several columns could be the time; pick one with --time: {list_columns(stamps)}")
    return stamps[0]


def swept_column(table: Table, taken: list[Column], *, has_clock: bool) -> Column | None:
    """Return the voltage column that is swept, by the header or by its shape, if there is one."""
    free = excluding(table.columns, taken)
    for column in free:
        if table.swept and column.name.lower() == table.swept.lower():
            return column
    voltages = sorted((c for c in free if c.role in VOLTAGES), key=lambda c: VOLTAGES.index(c.role))
    has_response = taken or any(column.role not in (*VOLTAGES, Role.TIME, Role.INDEX) for column in free)
    for column in voltages:
        # With no clock, another voltage can be the response.
        responds = has_response or (not has_clock and len(voltages) > 1 and column.role in TERMINALS)
        if responds and heuristics.is_swept(to_si(column), strictly=has_clock):
            return column
    return None


def signals(table: Table, axes: list[Column], *, every: bool, quantity: str) -> list[Column]:
    """Return the columns to analyze, each as a trace of its own.

    `axes` are the columns taken as the time or the swept voltage. `every` asks for all the columns that could
    be a signal, and `quantity` for those of one quantity.
    """
    usable = _usable(table, axes)
    varying = [column for column in usable if heuristics.varies(column.raw)]
    if not varying and all(column.role in TERMINALS for column in usable):
        raise InputError(f"found no signal among {list_columns(table.columns)}; name one with --signal")
    if every:
        return varying or usable
    if table.channels and varying and all(_RANK[column.role] >= _RANK[Role.SIGNAL] for column in varying):
        return [column for column in varying if column.role not in TERMINALS] or varying
    of_quantity = [c for c in varying if QUANTITIES.get(c.role) == quantity and c.role is not Role.LEAKAGE]
    # A drain current that is flat or overloaded throughout must not give way to some other column.
    contenders = of_quantity or [*varying, *filter(_is_drain_current, usable)] or usable
    best_rank = min(_RANK[column.role] for column in contenders)
    if not quantity and _is_forced(usable, best_rank):
        best_rank = _RANK[Role.CURRENT]  # `signal_check` then finds the voltage that responds
    candidates = [column for column in usable if _RANK[column.role] == best_rank]
    if table.channels or _are_series(candidates):
        return candidates
    for is_better in (
        lambda column: heuristics.varies(column.raw),
        lambda column: not _DERIVED.search(column.name),
        lambda column: not heuristics.is_state_label(column.raw),
    ):
        candidates = list(filter(is_better, candidates)) or candidates
    if len(candidates) > 1 and not _are_series(candidates):
        raise InputError(
            "several columns could be the signal; "
            f"pick one with --signal, or give --signal all: {list_columns(candidates)}"
        )
    return candidates


def alternatives(table: Table, taken: list[Column]) -> list[Column]:
    """Return the other columns that could have been the signal."""
    usable = [c for c in _usable(table, taken)[:_MAX_ALTERNATIVES] if not _DERIVED.search(c.name)]
    return [c for c in usable if heuristics.varies(c.raw) and not heuristics.is_state_label(c.raw)]


def _usable(table: Table, taken: list[Column]) -> list[Column]:
    """Return the columns that are not taken and that could be a signal."""
    free = [c for c in excluding(table.columns, taken) if c.role in _RANK and c.symbol != "clock"]
    return [column for column in free if _has_readings(column, table) and not _is_identifier(column)]


def _is_forced(usable: list[Column], best_rank: int) -> bool:
    """Return True if a constant current is forced, so that a varying voltage may be the response."""
    is_set = any(c.role is Role.CURRENT and c.raw[0] and _SET_CURRENT.fullmatch(c.name) for c in usable)
    is_weak = _RANKS[best_rank][0] in (Role.VOLTAGE, Role.LEAKAGE, Role.GATE)
    return is_set and is_weak and any(c.role in VOLTAGES and heuristics.varies(c.raw) for c in usable)


def _is_drain_current(column: Column) -> bool:
    """Return True for a measured drain current, or for any current that begins overloaded."""
    is_overloaded = column.role is Role.CURRENT and abs(column.raw[0]) >= OVERLOAD
    return is_overloaded or (column.role is Role.DRAIN_CURRENT and not _DERIVED.search(column.name))


def _has_readings(column: Column, table: Table) -> bool:
    """Return False for a column with only a few filled cells, such as a formula or some settings."""
    filled = heuristics.count_filled(column.raw)
    if column.name:
        return filled >= 2
    return filled >= max(2, min(len(table) // 4, 50))  # without a heading, a quarter of the rows or 50


def _is_identifier(column: Column) -> bool:
    """Return True for a row number, even one under the heading `id`."""
    return not column.symbol and column.name.lower() in ("", "id", "x") and heuristics.is_counter(column.raw)


def _are_series(columns: list[Column]) -> bool:
    """Return True for names such as `Id 1` and `Id 2`, or `Sample A` and `Sample B`.

    `I1` and `I2` are not a series: they are the currents of two SMUs on one device.
    """
    stems = {re.sub(r"\d+|[ _][a-z]$", "", column.name.lower()) for column in columns}
    return len(stems) == 1 and all(
        column.name and not _SMU_CURRENT.fullmatch(column.name) for column in columns
    )
