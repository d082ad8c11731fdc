"""Cleans a table, so that each row is one sample and each column one whole quantity.

It removes summary rows, applies columns of units to the columns that they describe, and joins a time stamp
that is spread over several columns. `reshape.split_table` calls it.
"""

import re
from bisect import bisect
from dataclasses import replace

import numpy as np

from labrtn.core.arrays import Floats
from labrtn.core.readings import OVERLOAD
from labrtn.formats.recognize import heuristics
from labrtn.formats.recognize.names import SYMBOLS, Role
from labrtn.formats.recognize.units import DAY, HOUR, Unit, any_unit, parse_unit
from labrtn.formats.table import LEADING_COLUMNS, Column, Heading, Labels, Table, note

_SUMMARY = re.compile(
    r"(?:\S+ )?(?:(?:sub)?totals?|ergebnis)|(?:total|sum|mean|average)(?: \S+)?|summe|summary|avg|median"
    r"|min(?:imum)?|max(?:imum)?|count|(?:std|st|standard)[ ._]?(?:dev(?:iation)?)?|sd|sigma|var(?:iance)?"
    r"|rms|gesamt|mittelwert|somme|moyenne|合计|合計|平均"
)
_UNIT_HEADING = re.compile(r"(?:(.*?)[ _.-]?)units?(?:[ _.]?\d+)?", re.I)
_FRACTION = re.compile(r"frac|sub[ _-]?sec", re.I)
_MEASURED = (Role.SIGNAL, Role.CURRENT, Role.DRAIN_CURRENT, Role.VTH)
_MIN_ROWS_SUMMED = 10
_MIN_SUM_RATIO = 5  # a row of totals is this many times larger than any reading above it
_SUM_TOLERANCE = 1e-3  # relative, as the total may be rounded
_MAX_COLUMNS = 100  # that are searched for the owner of a column of units
_EPOCH_SECONDS = 1e8  # a larger stamp counts from a date
_MAX_STAMP_PARTS = 6  # from hours to nanoseconds


def without_summary_rows(table: Table) -> Table:
    """Leave out rows such as `Total` and `Mean`, and a last row that holds the sum of those above it."""
    is_summary = np.zeros(len(table), dtype=bool)
    for texts in table.labels.values():
        codes = [
            k for k, word in enumerate(texts.words) if _SUMMARY.fullmatch(word[:60].lower().strip(":.= "))
        ]
        if codes:
            repeated = texts.codes[1:][texts.codes[1:] == texts.codes[:-1]]  # such a word names a trace
            rows = np.isin(texts.codes, np.setdiff1d(codes, repeated))
            is_summary |= rows & (rows.mean() < 0.5)
    if len(table) > _MIN_ROWS_SUMMED and any(map(_ends_in_its_sum, table.columns[:LEADING_COLUMNS])):
        is_summary[-1] = True
    if not is_summary.any():
        return table
    kept = table.part(np.flatnonzero(~is_summary), "")
    first = is_summary.argmax() + 1
    text = f"{is_summary.sum()} rows of totals or statistics were left out, from data row {first} on"
    kept.diagnostics.append(note("summary_rows", text))
    return kept


def _ends_in_its_sum(column: Column) -> bool:
    """Return True if a column's last value is the sum of those above it."""
    above, last = column.raw[:-1], column.raw[-1]
    is_reading = column.role in (*_MEASURED, Role.UNKNOWN)
    # The last few rows rule out most columns, without a pass over all of them.
    if not (is_reading and _MIN_SUM_RATIO * heuristics.typical_size(above[-20:]) < abs(last) < OVERLOAD):
        return False
    above = above[abs(above) < OVERLOAD]
    stands_out = abs(last) > _MIN_SUM_RATIO * abs(above).max()
    return bool(stands_out and abs(above.sum() - last) < _SUM_TOLERANCE * abs(last))


def clean_columns(table: Table) -> Table:
    """Drop empty columns, apply the columns of units and of the kind, and join the parts of a time stamp.

    The table is changed in place, and returned. An empty drain current is kept, so that no other column is
    taken for the signal.
    """
    table.columns = [
        c for c in table.columns if not heuristics.is_empty(c.raw) or c.role is Role.DRAIN_CURRENT
    ]
    numbers = [column.number for column in table.columns]
    for heading, texts in table.labels.items():
        if heading.name.lower() == "kind" and texts.constant:
            table.kind = texts.constant
        elif holds_units(heading.name):
            _apply_units(table.columns, heading, texts, bisect(numbers, heading.number) - 1)
    _join_stamps(table)
    return table


def holds_units(heading: str) -> bool:
    """Return True for a heading such as `Unit` or `Id units`."""
    return bool(_UNIT_HEADING.fullmatch(heading))


def _apply_units(columns: list[Column], heading: Heading, texts: Labels, before: int) -> None:
    """Give the unit in a column of text to the column of numbers that it describes.

    `Id unit` describes `Id`. A plain `Unit` describes the column at the index `before`, or else the next one,
    or else the signal.
    """
    counts = np.bincount(texts.codes, minlength=len(texts.words)) * [bool(word) for word in texts.words]
    unit = any_unit(texts.words[counts.argmax()]) if counts.any() else None
    if unit is None:
        return
    match = _UNIT_HEADING.fullmatch(heading.name)
    owner = match[1].lower() if match and match[1] else ""
    searched = list(enumerate(columns[:_MAX_COLUMNS]))
    beside = [k for k in (before, before + 1) if 0 <= k < len(columns) and _could_be_in(columns[k], unit)]
    signals = [k for k, c in searched if c.role in _MEASURED and _could_be_in(c, unit) and not owner]
    targets = [k for k, c in searched if owner and c.name.lower() == owner] or beside[:1] or signals
    # A meter may change its range from row to row. A lone reading of something else is a missing sample.
    row_units = [
        (parse_unit(word) if count else None) or unit for word, count in zip(texts.words, counts, strict=True)
    ]
    factors = np.array(
        [other.scale / unit.scale if other.symbol == unit.symbol else np.nan for other in row_units]
    )
    for k in targets:
        if columns[k].unit is None:
            raw = columns[k].raw if np.all(factors == 1) else columns[k].raw * factors[texts.codes]
            columns[k] = replace(columns[k], raw=raw, unit=unit)


def _could_be_in(column: Column, unit: Unit) -> bool:
    """Return True if the unit suits what the column holds."""
    if column.role in (Role.INDEX, Role.GROUP) or column.symbol not in ("", unit.symbol):
        return False
    if column.role in (Role.UNKNOWN, Role.SIGNAL) or column.known_role:
        return True
    is_amplified = column.role in _MEASURED and unit.symbol != "s"  # a current may be given in volts
    return is_amplified or SYMBOLS.get(column.role, "°C") == unit.symbol


def _join_stamps(table: Table) -> None:
    """Add `Fractional Seconds`, or columns such as `Minute`, `Second` and `ms`, to the coarser stamps."""
    clocks = [
        c for c in table.columns if c.symbol == "clock" or (c.role is Role.TIME and c.symbol in ("", "s"))
    ]
    parts = [c for c in table.columns if _FRACTION.search(c.name) or (c.symbol == "s" and parse_unit(c.name))]
    if not parts or len(clocks) + len(parts) > 4 * _MAX_STAMP_PARTS:
        return
    parts.sort(key=lambda column: (-column.scale, bool(_FRACTION.search(column.name))))
    for whole in sorted(clocks, key=lambda column: (column.symbol != "clock", -column.scale)):
        seconds = whole.raw * whole.scale
        tick = whole.scale  # the unit of the finest column so far, in seconds
        joined = [whole]
        for part in parts:
            if part is not whole and _subdivides(part, joined[-1], seconds, tick):
                if len(joined) == 1 and whole.symbol != "clock" and np.nanmin(seconds) > _EPOCH_SECONDS:
                    seconds = seconds - np.nanmin(seconds)  # or the sum would lose its microseconds
                seconds = seconds + part.raw * part.scale
                tick = part.scale
                joined.append(part)
        if len(joined) > 1:
            if whole.scale == HOUR:  # an hour of the day passes midnight
                seconds = seconds + DAY * np.cumsum(np.diff(seconds, prepend=seconds[0]) < -DAY / 2)
            unit = whole.unit if whole.symbol == "clock" else Unit("s")
            clock = replace(
                whole, raw=seconds, unit=unit, known_role=Role.TIME, joined=tuple(c.title for c in joined[1:])
            )
            table.columns = [
                clock if c is whole else c for c in table.columns if c is whole or c not in joined
            ]
            return


def _subdivides(part: Column, coarse: Column, seconds: Floats, tick: float) -> bool:
    """Return True if `part` counts the time within each tick of the coarser stamps.

    `seconds` are those stamps so far, `coarse` is their finest column, and `tick` is its unit in seconds.
    """
    within = part.raw * part.scale
    is_named = bool(_FRACTION.search(part.name))
    if (
        not (is_named or part.scale < tick)
        or np.any(coarse.raw % 1 > 0)
        or np.any((within < 0) | (within > tick))
    ):
        return False
    # Unlike a time since the start, a part never falls within a tick, and starts again at the next.
    ticks = np.diff(seconds) != 0
    falls = np.diff(within) < 0
    return bool(not np.any(falls & ~ticks) and (is_named or falls.any() or not ticks.any()))
