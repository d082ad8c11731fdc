"""The layouts of the CSV files that Rigol, Siglent and Tektronix oscilloscopes write.

Rigol's header gives the start and the increment of the time. The others give the unit of each channel,
in one of three ways: once for all (`Vertical Units,V`), by name (`Vertical Units,CH1:V CH2:A`), or in a cell
above each column. Some files have the settings in their first two columns, beside the data.
"""

from dataclasses import replace

from labrtn.formats.readers.instruments.header import HeaderSettings, number_in, setting
from labrtn.formats.recognize import heuristics
from labrtn.formats.recognize.names import Role
from labrtn.formats.recognize.units import any_unit
from labrtn.formats.table import Table

_UNIT_KEYS = ("vertical units", "vertical unit", "vunit", "y units", "y unit")


def matches(table: Table, settings: HeaderSettings) -> bool:
    """Return True if the header is Rigol's, or states vertical units."""
    return _is_rigol(settings) or any(key in settings for key in _UNIT_KEYS)


def apply(table: Table, settings: HeaderSettings) -> None:
    """Set the table's time base, or the unit of each channel, from the header."""
    if _is_rigol(settings):
        _apply_time_base(table, settings)
    else:
        _apply_units(table, settings)


def _apply_time_base(table: Table, settings: HeaderSettings) -> None:
    """Take Rigol's start and increment, and drop its first column, which only counts the rows."""
    numbers = [value for value in map(number_in, settings.get("sequence", [])) if value is not None]
    if len(numbers) != 2:
        return
    start, increment = numbers
    if increment > 0:
        table.start, table.interval = start, increment
        table.columns = table.columns[1:] or table.columns


def _apply_units(table: Table, settings: HeaderSettings) -> None:
    """Give each column its unit. The header has one for all channels, or one for each by name or place."""
    if len(table.columns) > 2 and not table.columns[0].name and table.columns[0].number == 2:
        del table.columns[0]  # the values of the settings that stand beside the data
    cells = next(settings[key] for key in _UNIT_KEYS if key in settings)
    written = [word for cell in cells if cell.lower() not in _UNIT_KEYS for word in _words(cell)]
    by_name = {name.lower(): unit for name, _, unit in (word.rpartition(":") for word in written) if name}
    horizontal = any_unit(setting(settings, "horizontal units"))
    is_time = [c.role is Role.TIME for c in table.columns]
    if not any(is_time) and len(is_time) > 1:
        is_time[0] = heuristics.is_clock(table.columns[0].raw)
    channels = [column for column, skip in zip(table.columns, is_time, strict=True) if not skip]
    if len(set(written)) == 1:
        written = written[:1] * len(channels)
    elif len(written) != len(channels):  # each stands above its own column
        # `cells` begins at the file's second column, and may end early.
        written = ["".join(cells[column.number - 2 : column.number - 1]) for column in channels]
    in_turn = iter(written)
    for k, column in enumerate(table.columns):
        if is_time[k]:
            unit = horizontal
        else:
            _, _, by_place = next(in_turn).rpartition(":")
            unit = any_unit(by_name.get(column.name.lower(), by_place))
        table.columns[k] = replace(column, unit=column.unit or unit)


def _is_rigol(settings: HeaderSettings) -> bool:
    return [text.lower() for text in settings.get("x", []) if text][-2:] == ["start", "increment"]


def _words(cell: str) -> list[str]:
    """Split a cell that holds the units of several channels, as Siglent's `CH1:V CH2:A` does."""
    if not cell:
        return []
    return cell.split() if cell.count(":") > 1 else [cell]
