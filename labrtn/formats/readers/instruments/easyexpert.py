"""The layout of the CSV files that EasyEXPERT writes on a Keysight B1500A.

Each test record has lines of set-up, then a `DataName` line with the headings, and then the data.
"""

from dataclasses import replace

from labrtn.formats.readers.instruments.header import HeaderSettings, check_count, number_in, setting
from labrtn.formats.recognize.units import any_unit
from labrtn.formats.table import Table


def matches(table: Table, settings: HeaderSettings) -> bool:
    """Return True if the table has a `DataName` line."""
    return "dataname" in settings


def apply(table: Table, settings: HeaderSettings) -> None:
    """Set the table's units, biases and sampling interval from the set-up lines, where the file has them."""
    units = dict.fromkeys(settings.get("channel.iname", []), "A")
    units |= dict.fromkeys(settings.get("channel.vname", []), "V")
    units |= dict.fromkeys(settings.get("channel.time", []), "s")
    units |= zip(settings.get("function.user.name", []), settings.get("function.user.unit", []), strict=False)
    units = {name.lower(): unit for name, unit in units.items()}
    table.columns = [
        replace(column, unit=any_unit(units.get(column.name.lower(), "")) or column.unit)
        for column in table.columns
    ]
    iteration = setting(settings, "testrecord.iterationindex")
    suffix = f"#{iteration}" if iteration else ""
    table.name = f"{setting(settings, 'setuptitle')} {suffix}".strip()
    for k, name in enumerate(settings.get("channel.vname", [])):
        function = setting(settings, "channel.func", k).upper()
        level = number_in(setting(settings, "measurement.bias.source", k))
        if setting(settings, "channel.mode", k).upper() != "V":
            continue  # the channel does not force a voltage
        if function == "VAR1":  # EasyEXPERT's name for the primary sweep
            table.swept = name
        elif function in ("", "CONST") and level is not None:
            table.apply_setting(name, level)
    interval = number_in(setting(settings, "measurement.sampling.interval"))
    if interval and interval > 0 and setting(settings, "measurement.sampling.scale").upper() == "LINEAR":
        table.interval = interval
    points = number_in(setting(settings, "dimension1"))
    curves = number_in(setting(settings, "dimension2"))
    if points and curves:
        check_count(table, points * curves)
