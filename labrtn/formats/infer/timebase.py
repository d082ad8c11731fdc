"""Gives each sample of a file's trace its time in seconds, and makes those times rise.

The times come from `--dt`, from a time column, or from the interval in the file's header. `traces` calls
`stamps_of` to get them, and then `split_recordings` to deal with stamps that are missing, reversed, repeated
or that start again. Warnings are appended to the list `diagnostics`.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from labrtn.core.arrays import Floats
from labrtn.core.readings import OVERLOAD
from labrtn.errors import Diagnostic, InputError
from labrtn.formats.infer import epochs
from labrtn.formats.infer.quantities import describe_unit, to_si
from labrtn.formats.recognize import heuristics
from labrtn.formats.recognize.names import Role, role_of
from labrtn.formats.recognize.units import DAY, Unit
from labrtn.formats.table import LEADING_COLUMNS, Column, Rows, Table, note

_MIN_RECORDING_LENGTH = 4  # rows between two restarts of the clock
_MAX_STAMPS_EXAMINED = 20_000
_MAX_UNITLESS_INTERVAL = 2.0  # even stamps that lie further apart are as likely to be in ms
_INTERVAL_TOLERANCE = 0.01  # relative; a --dt that differs more from the file's own interval gets a note
_MAX_UNITLESS_START = 1e10  # a larger first stamp is no date in seconds, and may be in a finer unit
_MIN_WALL_CLOCK_SPAN = 3  # s; times of day may be rounded to seconds, so a shorter span gives no rate
_MAX_SLOWDOWN = 500  # over the header's interval; beyond this, the stamps are likelier to be in ms


def stamps_of(
    table: Table, clock: Column | None, dt: float | None, length: int, diagnostics: list[Diagnostic]
) -> tuple[Floats | None, str]:
    """Return the time of each of the first `length` rows, and a phrase that says where it came from."""
    unusable = [f"{name!r} holds text" for name, _ in table.labels if role_of(name) is Role.TIME]
    if clock and clock.symbol == "d":
        clock = replace(clock, unit=Unit("s", DAY))
    if clock and clock.symbol not in ("", "s", "clock"):
        unusable, clock = [f"{clock} is in {clock.symbol!r}"], None
    is_guess = clock is not None and clock.role is Role.UNKNOWN and not clock.symbol
    if clock and is_guess and (dt or (table.interval and heuristics.is_counter(clock.raw))):
        clock = None
    if dt is not None:
        if clock:
            first_stamps, _ = _stamps_in(table, clock, length=1000, diagnostics=[])
            steps = np.diff(first_stamps)
        else:
            steps = np.array([table.interval or dt])
        own = float(np.median(steps[steps > 0])) if (steps > 0).any() else dt
        if abs(own - dt) > _INTERVAL_TOLERANCE * dt:
            diagnostics.append(
                note("interval_replaced", f"--dt {dt:g} s replaces the file's own interval of {own:g} s")
            )
        return dt * np.arange(length, dtype=np.float64), "time from --dt"
    if clock:
        return _stamps_in(table, clock, length, diagnostics)
    if table.interval and max(table.interval, abs(table.start)) < OVERLOAD:
        source = f"time from the header's interval ({table.interval:g} s)"
        return table.start + table.interval * np.arange(length), source
    diagnostics += [
        note("no_time_base", f"{why}, which gives no time in seconds; give --dt") for why in unusable[:3]
    ]
    return None, "no time base"


def _stamps_in(table: Table, clock: Column, length: int, diagnostics: list[Diagnostic]) -> tuple[Floats, str]:
    """Return a time column in seconds, and a phrase that names it. Guess its unit if it has none."""
    stamps = to_si(clock)[:length]
    diagnostics += clock.diagnostics
    source = " + ".join([f"time from {clock}", *map(repr, clock.joined)])
    early = stamps[:_MAX_STAMPS_EXAMINED][np.isfinite(stamps[:_MAX_STAMPS_EXAMINED])]
    early = np.sort(early) if np.all(np.diff(early) <= 0) else early  # newest first
    days = None if clock.is_unit_given or clock.unit not in (None, Unit("s")) else epochs.day_numbers(early)
    days_advice = f'give --time "{clock.number} (days)" or --time "{clock.number} (s)"'
    if clock.unit:
        if days and days.is_certain:
            text = (
                f"{clock} has seconds in its heading but looks like {days.system} day numbers; {days_advice}"
            )
            diagnostics.append(Diagnostic("day_numbers", text))
        return stamps, f"{source} ({describe_unit(clock)})"
    epoch = epochs.epoch_count(early[0]) if len(early) else None
    if epoch:
        system, seconds_per_count = epoch
        return (stamps - early[0]) * seconds_per_count, f"{source} ({system})"
    if days:
        if not days.is_certain:
            text = f"{clock} was read as {days.system} day numbers; to confirm or change that, {days_advice}"
            diagnostics.append(Diagnostic("day_numbers", text))
        return (stamps - early[0]) * DAY, f"{source} ({days.system} day numbers)"
    advice = f'give --dt or a unit, as in --time "{clock.number} (ms)"'
    agrees = _agrees_with_other_clocks(table, clock)
    if agrees is False:
        text = f"{clock} was taken as seconds, but another clock or the header's interval disagrees; {advice}"
        diagnostics.append(Diagnostic("rival_time", text))
    elif agrees is None and len(early) > 1 and not epochs.is_date_in_seconds(early[0]):
        interval = np.median(abs(np.diff(early)))
        is_slow = interval >= _MAX_UNITLESS_INTERVAL and not heuristics.is_log_spaced(early)
        is_uncertain = bool(is_slow or np.all(early == np.rint(early)) or early[0] > _MAX_UNITLESS_START)
        if is_uncertain or clock.role is Role.UNKNOWN:
            text = f"{clock} was taken as the time in seconds; if it is not, {advice}"
            diagnostics.append(Diagnostic("time_unit_assumed", text, withholds_trust=is_uncertain))
    return stamps, f"{source} (s assumed)"


def _agrees_with_other_clocks(table: Table, clock: Column) -> bool | None:
    """Return whether stamps with no unit, taken as seconds, run at the right rate.

    They are compared with a column of times of day, or with the header's interval. None means that it is
    unknown.
    """
    wall_clocks = [
        column
        for column in table.columns[:LEADING_COLUMNS]
        if column.symbol == "clock" and heuristics.span(column.raw) >= _MIN_WALL_CLOCK_SPAN
    ]
    if not (wall_clocks or table.interval):
        return None
    intervals = np.diff(to_si(clock)[:_MAX_STAMPS_EXAMINED])
    rows = np.isfinite(intervals)
    if not rows.any() or np.any(intervals[rows] < 0):  # a clock that starts again has no rate to compare
        return None
    if wall_clocks:
        wall_seconds = float(np.nansum(np.diff(wall_clocks[0].raw[:_MAX_STAMPS_EXAMINED])[rows]))
        if wall_seconds >= _MIN_WALL_CLOCK_SPAN:
            return bool(wall_seconds / 2 < intervals[rows].sum() < 2 * wall_seconds)
        return None
    if table.interval:
        ratio = np.median(intervals[rows]) / table.interval
        if 2 <= ratio < _MAX_SLOWDOWN:  # an instrument may be much slower than it was asked to be
            return None
        return bool(0.5 < ratio < 2)
    return None


def split_recordings(stamps: Floats) -> Iterator[tuple[Rows, Floats, list[Diagnostic]]]:
    """Yield the rows, the rising times and the diagnostics of each recording.

    A new recording begins wherever the clock starts again. Raises InputError if the time runs backwards
    otherwise.
    """
    diagnostics: list[Diagnostic] = []
    if np.all(stamps[1:] > stamps[:-1]) and max(-stamps[0], stamps[-1]) < OVERLOAD:
        yield slice(None), stamps, diagnostics
        return
    rows = np.flatnonzero(abs(stamps) < OVERLOAD)
    if len(rows) < 2:
        raise InputError("the time column has fewer than two stamps; give --time or --dt")
    if lost := len(stamps) - len(rows):
        diagnostics.append(note("rows_without_time", f"{lost} rows have no time stamp and were left out"))
    if np.all(np.diff(stamps[rows]) <= 0):
        diagnostics.append(note("reversed", "the rows run from newest to oldest, and were reversed"))
        rows = rows[::-1]
    times = stamps[rows]
    edges = [0, *(np.flatnonzero(np.diff(times) < 0) + 1), len(times)]
    for before, at, after in zip(edges, edges[1:], edges[2:], strict=False):
        # A clock that starts again falls back into the first tenth of the previous recording, or below.
        starts_again = times[at] < times[before] + 0.1 * (times[at - 1] - times[before])
        if not starts_again or min(at - before, after - at) < _MIN_RECORDING_LENGTH:
            raise InputError(
                f"time runs backwards at data row {rows[at] + 1}, from {times[at - 1]:g} to {times[at]:g}; "
                "correct the stamps, pick another column with --time, or give the interval with --dt"
            )
    if len(edges) > 2 and times[0] - times[edges[1]] > max(0.1 * np.ptp(times), 3 * (times[1] - times[0])):
        text = (
            f"the clock begins at {times[0]:g} s and falls back to {times[edges[1]]:g} s, so it may be "
            "one that wraps around, not several recordings; give --dt, or pick another column with --time"
        )
        diagnostics.append(Diagnostic("clock_wraps", text))
    for a, b in pairwise(edges):
        of_recording = list(diagnostics)
        yield rows[a:b], _spread_ties(times[a:b], of_recording), of_recording


def _spread_ties(times: Floats, diagnostics: list[Diagnostic]) -> Floats:
    """Spread the samples that share one stamp evenly over its interval, as stamps with few digits repeat."""
    firsts = np.flatnonzero(np.diff(times, prepend=-np.inf) > 0)
    if len(firsts) == len(times):
        return times
    if len(firsts) < 2:
        raise InputError("the time column does not advance; give --time or --dt")
    text = f"{len(times) - len(firsts)} time stamps repeat the one before, and were spread evenly"
    is_unknown = len(firsts) == 2  # no whole tick of the clock was seen
    if is_unknown:
        text += "; the clock ticks only once, so the interval is a guess: give --dt"
    diagnostics.append(Diagnostic("repeated_stamps", text, withholds_trust=is_unknown))
    # The first and last stamps may cover only part of their intervals, so the rate is taken between them.
    knots = firsts[1:] if len(firsts) > 2 else firsts
    interval = (times[knots[-1]] - times[knots[0]]) / (knots[-1] - knots[0])
    rows = np.arange(len(times))
    beyond = rows - np.clip(rows, knots[0], knots[-1])
    return np.asarray(np.interp(rows, knots, times[knots]) + interval * beyond)
