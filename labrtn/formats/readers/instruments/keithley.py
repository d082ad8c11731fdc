"""The reading buffers that a Keithley 2450, 2460, 2470, DMM6500 or DMM7510 saves as CSV.

The layout follows the manuals and users' descriptions. No file from a real instrument is among the tests.
"""

from dataclasses import replace

import numpy as np

from labrtn.errors import Diagnostic
from labrtn.formats.infer import heuristics
from labrtn.formats.infer.names import Role
from labrtn.formats.infer.units import Unit, parse_unit
from labrtn.formats.readers.instruments.header import Settings, check_count, number_in, setting
from labrtn.formats.table import Table


def matches(table: Table, settings: Settings) -> bool:
    readings = {column.number for column in table.columns if column.name.lower() == "reading"}
    return any(heading.name.lower() == "unit" and heading.number - 1 in readings for heading in table.labels)


def apply(table: Table, settings: Settings) -> None:
    """Mark `Reading` as measured and `Value` as sourced. Units and split stamps need no special care."""
    texts = {heading.number: words.constant or "" for heading, words in table.labels.items()}
    units = {c.name.lower(): parse_unit(texts.get(c.number + 1, "")) for c in table.columns}
    forces_current = units.get("value") == Unit("A")
    for k, column in enumerate(table.columns):
        name = column.name.lower()
        if name == "reading" and forces_current and units[name] == Unit("V"):
            table.columns[k] = replace(column, known_role=Role.VTH)  # a trapped charge raises the voltage
        elif name == "value" and forces_current:
            table.columns[k] = replace(column, known_role=Role.AUXILIARY)
            if heuristics.relative_spread(column.raw) > 0.02 and heuristics.has_memory(column.raw):
                text = "the forced current, 'Value', is not constant; to go on, give --signal Reading"
                table.diagnostics.append(Diagnostic("unsteady_source", text))
        elif name == "value":
            table.columns[k] = replace(column, known_role=Role.VOLTAGE)
        elif "digits" in name:
            table.columns[k] = replace(column, known_role=Role.AUXILIARY)
    for heading, flags in table.labels.items():
        if heading.name.lower() == "source limit" and "T" in flags.words:
            text = (
                f"{np.sum(flags.codes == flags.words.index('T'))} readings were taken at the source limit "
                "(compliance); to use them all the same, give --signal Reading"
            )
            table.diagnostics.append(Diagnostic("in_compliance", text))
    check_count(table, number_in(setting(settings, "count")))
