"""The layout of the reading buffers that a Keithley 2450, 2460, 2470, DMM6500 or DMM7510 saves as CSV.

It is unverified: it follows the manuals and users' descriptions, and no file from a real instrument is among
the tests.
"""

from dataclasses import replace

import numpy as np

from labrtn.errors import Diagnostic
from labrtn.formats.readers.instruments.header import HeaderSettings, check_count, number_in, setting
from labrtn.formats.recognize import heuristics
from labrtn.formats.recognize.names import Role
from labrtn.formats.recognize.units import Unit, parse_unit
from labrtn.formats.table import Table

_MAX_SOURCE_SPREAD = 0.02  # the relative range up to which a forced current counts as constant


def matches(table: Table, settings: HeaderSettings) -> bool:
    """Return True if a column `Reading` is followed by a column `Unit`."""
    readings = {column.number for column in table.columns if column.name.lower() == "reading"}
    return any(heading.name.lower() == "unit" and heading.number - 1 in readings for heading in table.labels)


def apply(table: Table, settings: HeaderSettings) -> None:
    """Mark the column `Reading` as measured and `Value` as forced, and warn of readings in compliance.

    The columns of units and the split time stamps are left to `infer.cleaning`.
    """
    texts = {heading.number: words.constant or "" for heading, words in table.labels.items()}
    units = {c.name.lower(): parse_unit(texts.get(c.number + 1, "")) for c in table.columns}
    forces_current = units.get("value") == Unit("A")
    for k, column in enumerate(table.columns):
        name = column.name.lower()
        if name == "reading" and forces_current and units[name] == Unit("V"):
            table.columns[k] = replace(column, known_role=Role.VTH)  # a trapped charge raises the voltage
        elif name == "value" and forces_current:
            table.columns[k] = replace(column, known_role=Role.AUXILIARY)
            spread = heuristics.relative_spread(column.raw)
            if spread > _MAX_SOURCE_SPREAD and heuristics.is_autocorrelated(column.raw):
                text = "the forced current, 'Value', is not constant; to ignore that, give --signal Reading"
                table.diagnostics.append(Diagnostic("unsteady_source", text))
        elif name == "value":
            table.columns[k] = replace(column, known_role=Role.VOLTAGE)
        elif "digits" in name:
            table.columns[k] = replace(column, known_role=Role.AUXILIARY)
    for heading, flags in table.labels.items():
        if heading.name.lower() == "source limit" and "T" in flags.words:  # T for true
            text = (
                f"{np.sum(flags.codes == flags.words.index('T'))} readings were taken at the source limit "
                "(compliance); to use them anyway, give --signal Reading"
            )
            table.diagnostics.append(Diagnostic("in_compliance", text))
    check_count(table, number_in(setting(settings, "count")))
