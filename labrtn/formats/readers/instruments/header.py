"""Parses the lines of settings above a table, in the forms that many programs share.

The layouts of particular instruments look up their keys with `setting`. `apply_statements` looks for the
sampling interval, units and biases in any other header.
"""

import math
import re
from dataclasses import replace

from labrtn.formats.readers.text.cells import Row, text_of
from labrtn.formats.recognize.names import Role, role_of, split_heading
from labrtn.formats.recognize.numbers import parse_number
from labrtn.formats.recognize.units import Unit, any_unit, parse_unit
from labrtn.formats.table import Table, note

HeaderSettings = dict[str, list[str]]  # the cells after each key; the key is in lower case

_STATEMENT = re.compile(
    r"\b([A-Za-z][A-Za-z_ ]{0,30}?(?: ?[(\[][^)\]]{1,9}[)\]])?)[\s=:,;]+(?:CH\d:)?"  # a name (and unit)
    r"([-+]?(?:\d*[.,])?\d+(?:[eE][-+]?\d+)?)(?![\d.])"
    r"(?: ?([A-Za-zμ/]+)(?![\w/]|\s*[=:]))?"  # a unit, unless it is the next name
)
_UNIT_OF = re.compile(r"\b(\w{1,30})[ _]units?[\s=:]+(\w+)", re.I)
_EASYEXPERT_TAGS = ("testparameter", "metadata", "analysissetup")
# How much of a header is searched for statements, so that a huge one stays quick to read.
_MAX_LINES = 200
_MAX_LINE_LENGTH = 500


def settings_in(rows: list[Row]) -> HeaderSettings:
    """Return the cells of each row, keyed by its first cell. EasyEXPERT's leading tag is skipped."""
    settings = {}
    for row in rows:
        key, *values = map(text_of, row)
        if key.lower() in _EASYEXPERT_TAGS and values:
            key, *values = values
        settings[key.lower()] = values
    return settings


def number_in(text: str) -> float | None:
    """Return the finite number that the text spells, or None."""
    number = parse_number(text)
    return number.value if number and math.isfinite(number.value) else None


def setting(settings: HeaderSettings, key: str, k: int = 0) -> str:
    """Return the k-th cell after a key, or "" if there is none."""
    values = settings.get(key, [])
    return values[k] if 0 <= k < len(values) else ""


def apply_statements(table: Table, above: list[Row]) -> None:
    """Apply header lines such as `dt = 5 ms`, `Time unit: ms` or `ICCAP_VAR VD 0.1` to the table."""
    units: dict[Role, Unit | None] = {}
    for row in above[-_MAX_LINES:]:
        line = " ".join(map(text_of, row[: _MAX_LINE_LENGTH // 2]))[:_MAX_LINE_LENGTH]
        for name, written in _UNIT_OF.findall(line):
            units[role_of(name)] = units.get(role_of(name)) or parse_unit(written)
        for key, digits, suffix in _STATEMENT.findall(line):
            name, unit = split_heading(key.removeprefix("ICCAP_VAR"))
            unit = any_unit(re.sub(r"(?i)(?:sa?|samples)/s$|sps$", "Hz", suffix)) or unit
            if (value := number_in(digits)) is not None:
                table.apply_setting(name, value, unit)
    units.pop(Role.UNKNOWN, None)
    if units:
        table.columns = [replace(c, unit=c.unit or units.get(c.role)) for c in table.columns]


def check_count(table: Table, announced: float | None) -> None:
    """Add a note if the table has fewer rows than its header announces."""
    if announced and len(table) < announced:
        text = f"the record announces {announced:.0f} rows but holds {len(table)}"
        table.diagnostics.append(note("cut_short", text))
