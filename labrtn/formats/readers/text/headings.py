"""Finds the row of column names and the row of units, among the rows of text above a block of data.

`tables.to_table` calls `find_header`. In all these functions, `width` is the number of columns of the data,
and `numeric` holds the indices of those that are numbers.
"""

import re

from labrtn.formats.readers.text import cells
from labrtn.formats.readers.text.cells import NUMBER, Row, shape_of, text_of
from labrtn.formats.recognize.names import MAX_NAME_LENGTH, Role, role_of, split_heading
from labrtn.formats.recognize.units import any_unit, is_known_unit, parse_unit

_RULE = re.compile(r"[-=_*#+| ]+")
_OTHER_SPLITS = (  # for a heading that is not delimited as its data are
    r"[^\s(\[]+(?:\s*[(\[][^)\]]{0,200}[)\]])?",
    r"[^\s,;][^)\]]{0,200}[)\]]",
    r"[^,;\t]+",
)


def find_header(above: list[Row], numeric: list[int], width: int) -> tuple[list[str], list[str]]:
    """Return the row of names and the row of units, from the last four rows above. Either may be empty."""
    near = [row for row in above[-4:] if not _RULE.fullmatch("".join(map(text_of, row)))]
    rows = [[text_of(cell) for cell in row] for row in near]
    as_headings = [_as_headings(row, numeric, width) for row in near]
    for k in reversed(range(1, len(rows))):
        names = as_headings[k - 1]
        if names and (units := _as_units(rows[k], names, width)):
            return names, units
        # Origin puts a row of comments below the units; other rows that name things are the header.
        names_things = sum(map(is_informative, as_headings[k])) >= 2
        if names_things and not all(map(parse_unit, filter(None, rows[k - 1]))):
            break
    named = [row for row in as_headings if row and any(is_informative(cell) for cell in row)]
    if named and (not as_headings[-1] or as_headings[-1] is named[-1] or NUMBER in shape_of(as_headings[-1])):
        return named[-1], []
    if not as_headings:
        return [], []
    return as_headings[-1], []


def is_informative(heading: str) -> bool:
    """Return True if a heading has a known unit, or a name that says what its column holds."""
    name, unit = split_heading(heading)
    return is_known_unit(unit) or role_of(name) is not Role.UNKNOWN


def _as_headings(written: Row, numeric: list[int], width: int) -> list[str]:
    """Return the row as one heading for each column, or an empty list if it is a title or a setting."""
    row = [text_of(cell) for cell in written]
    if row[0] in ("#", "%", "!", "//") and len(row) > width:
        row = row[1:]
    filled = len(shape_of(row).rstrip())
    if re.search(r"[=:]\s*[-+.\d]|[=:]$", row[0]) or row[:1] == ["sep="]:
        return []
    is_aligned = isinstance(written, cells.AlignedRow)
    covers = filled == width if is_aligned else filled >= width
    if covers and (len(numeric) < 2 or sum(bool(row[k]) for k in numeric) >= len(numeric) - 1):
        return row
    line = " ".join(row).lstrip("#%!/ ")[: MAX_NAME_LENGTH * (width + 1)]
    for pattern in _OTHER_SPLITS:
        headings = [heading.strip(" ,;") for heading in re.findall(pattern, line)]
        if len(headings) != width or headings[0].endswith(":"):
            continue
        if is_aligned or sum(map(is_informative, headings)) >= 2:
            return headings
    is_short_header = sum(map(is_informative, row)) >= 2 and not (is_aligned and filled > width)
    return row if is_short_header else []


def _as_units(row: list[str], names: list[str], width: int) -> list[str]:
    """Return the row as one unit for each name, or an empty list if it is not a row of units."""
    if len(row) < width:  # in aligned text, a counter has a blank for its unit
        words = " ".join(row).lstrip("#%! ").split()
        measured = [k for k, name in enumerate(names) if role_of(split_heading(name)[0]) is not Role.INDEX]
        if len(words) == len(measured):
            by_column = dict(zip(measured, words, strict=True))
            row = [by_column.get(k, "") for k in range(len(names))]
        elif len(words) == len(names):
            row = words
    row = [cell.lstrip("#! ") for cell in row]
    known = [is_known_unit(any_unit(cell)) for cell in row]
    others = [cell for cell, is_known in zip(row, known, strict=True) if not is_known and len(cell) > 1]
    is_name = [is_informative(cell) and role_of(cell) is not Role.INDEX for cell in others]
    has_names = (
        any(is_name)
        or row[0].lower().endswith(("al units", "unit", ":"))
        or any(cell.lower() in ("t", "i") for cell in row)
    )
    return row if any(known) and not has_names and NUMBER not in shape_of(row[:width]) else []
