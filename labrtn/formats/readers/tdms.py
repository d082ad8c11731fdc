"""Reads LabVIEW's binary TDMS files into tables, through the library npTDMS.

A TDMS file has groups of channels. A channel's times come from a channel of time stamps, or else from its
waveform properties. Those properties, and the unit, can change in the middle of a channel.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from labrtn.errors import Diagnostic
from labrtn.formats import limits
from labrtn.formats.readers.instruments.labview import DEFAULT_INTERVAL
from labrtn.formats.readers.variables import column_of
from labrtn.formats.recognize import heuristics
from labrtn.formats.recognize.names import Role
from labrtn.formats.recognize.units import Unit, any_unit
from labrtn.formats.table import Column, Table, note

# The properties that were written for a channel, by the index of the sample from which they hold.
PropertyHistory = dict[int, dict[str, Any]]

_SAME_RATE = 0.01  # a measured interval differs a little from segment to segment


@dataclass(frozen=True, eq=False)
class _ChannelPart:
    """Consecutive samples of one channel that share a unit and a sampling rate."""

    group: str
    first: int  # the index of its first sample in the channel
    column: Column
    start: float  # the time of that sample, in seconds
    interval: float | None  # in seconds, if it is known


class _PartStart(NamedTuple):
    """The sample at which a part of a channel begins, and the properties that hold from there on."""

    first: int
    time: float  # in seconds
    interval: float  # in seconds; 0 if it is unknown
    unit: Unit | None


def read_tdms(path: Path) -> list[Table]:
    """Return a table for each set of channels that are in one group and share their times."""
    from nptdms import TdmsFile

    with path.open("rb") as stream:
        histories = _property_histories(stream)
        stream.seek(0)
        with TdmsFile.open(stream) as file:
            channels = [channel for group in file.groups() for channel in group.channels() if len(channel)]
            limits.check(sum(map(len, channels)), limits.MAX_VALUES, "values")
            channels = [channel for channel in channels if channel.dtype.kind in "fiuM"]
            columns = [column_of(channel.name, 0, channel[:]) for channel in channels]
            is_cut_short = file.file_status.incomplete_final_segment
    clocks: dict[int, dict[str, list[Column]]] = defaultdict(lambda: defaultdict(list))  # by length and group
    signals = []
    for channel, column in zip(channels, columns, strict=True):
        unit = any_unit(str(channel.properties.get("unit_string", ""))) or column.unit
        with_unit = replace(column, unit=unit)
        if column.symbol == "clock" or (with_unit.role is Role.TIME and heuristics.rises(column.raw)):
            clocks[len(channel)][channel.group_name].append(column if column.symbol == "clock" else with_unit)
        else:
            signals.append((channel, column))
    groups_with_signals = {channel.group_name for channel, _ in signals}
    tables: dict[tuple[object, ...], Table] = {}
    for channel, column in signals:
        by_group = clocks[len(channel)]
        # The stamps are in the channel's group, or else in a single group that holds nothing else.
        has_own_group = len(by_group) == 1 and groups_with_signals.isdisjoint(by_group)
        stamps = next(iter(by_group.values())) if has_own_group else by_group.get(channel.group_name, [])
        for part in _channel_parts(
            channel.group_name, column, histories[channel.path], has_stamps=bool(stamps)
        ):
            key = (
                part.group,
                part.first,
                len(part.column.raw),
                None if stamps else (part.start, part.interval),
            )
            if key not in tables:
                tables[key] = _table(part, stamps)
            tables[key].columns.append(replace(part.column, number=len(tables[key].columns) + 1))
        limits.check(len(tables), limits.MAX_PARTS, "tables")
    if is_cut_short:
        warning = note("cut_short", "the file is cut short: its last segment is incomplete")
        for table in tables.values():
            table.diagnostics.append(warning)
    if not signals:  # a file of time stamps alone may serve as --time
        return [Table([replace(column, number=1)]) for column in columns]
    return list(tables.values())


def _table(part: _ChannelPart, stamps: list[Column]) -> Table:
    """Return a table with only the time base of a part: its rows of the `stamps`, or else its interval."""
    rows = slice(part.first, part.first + len(part.column.raw))
    columns = [replace(clock, number=k, raw=clock.raw[rows]) for k, clock in enumerate(stamps, 1)]
    table = Table(columns, part.group, channels=True)
    # Stamps are preferred to the increment, which is often LabVIEW's default.
    if part.interval and not stamps:
        table.start, table.interval = part.start, part.interval
        if part.interval == 1:
            table.diagnostics.append(DEFAULT_INTERVAL)
    return table


def _property_histories(stream: IO[bytes]) -> dict[str, PropertyHistory]:
    """Return each channel's properties as they change. npTDMS's public interface keeps only the last ones."""
    from nptdms.reader import TdmsReader

    histories: dict[str, PropertyHistory] = defaultdict(dict)

    class HistoryReader(TdmsReader):  # type: ignore[misc]
        def _read_segment_metadata(self, *arguments: Any) -> Any:
            segment, properties = super()._read_segment_metadata(*arguments)
            for path, pairs in (properties or {}).items():
                before = self.object_metadata[path].num_values if path in self.object_metadata else 0
                histories[path].setdefault(before, {}).update(pairs)
            return segment, properties

    HistoryReader(stream).read_metadata()
    return histories


def _channel_parts(
    group: str, column: Column, history: PropertyHistory, *, has_stamps: bool
) -> Iterator[_ChannelPart]:
    """Yield the parts of a channel, which is split wherever its unit or its sampling rate changes."""
    length = len(column.raw)
    in_force: dict[str, Any] = {}
    for properties in reversed(history.values()):  # one that is first written late holds from the start
        in_force |= properties
    axis = any_unit(str(in_force.get("wf_xunit_string", ""))) or Unit("s")
    scale = axis.scale if axis.symbol == "s" and not has_stamps else 0.0
    start = scale * float(in_force.get("wf_start_offset", 0.0))
    parts: list[_PartStart] = []
    for first, end in pairwise(sorted({0, length, *(first for first in history if first < length)})):
        changed = {name: value for name, value in history.get(first, {}).items() if value != in_force[name]}
        if first and any(name.startswith("NI_Scale") for name in changed) and not column.diagnostics:
            text = (
                f"the scaling of {column} changes at sample {first + 1}, and the last is applied to all; "
                f'if that is right, give --signal "{column.title} (UNIT)"'
            )
            column = column.with_diagnostics(Diagnostic("unread_scale", text))
        in_force |= changed
        interval = scale * float(in_force.get("wf_increment", 0.0))
        unit = any_unit(str(in_force.get("unit_string", ""))) or column.unit
        if not parts or unit != parts[-1].unit or abs(interval - parts[-1].interval) > _SAME_RATE * interval:
            parts.append(_PartStart(first, start, interval, unit))
        start += interval * (end - first)
    if len(parts) > 1:
        text = f"{column} changes its interval or unit, and was cut into {len(parts)} traces"
        column = column.with_diagnostics(note("split_channel", text))
    ends = [part.first for part in parts[1:]] + [length]
    for part, end in zip(parts, ends, strict=True):
        samples = replace(column, raw=column.raw[part.first : end], unit=part.unit)
        known_interval = part.interval if 0 < part.interval < np.inf else None
        yield _ChannelPart(group, part.first, samples, part.time, known_interval)
