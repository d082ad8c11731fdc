"""Applies the known layouts of instruments and their software to the tables in a text file or a sheet.

What a layout states about units, times and biases then need not be guessed. A layout is a module with two
functions: `matches(table, settings)` recognizes it, and `apply(table, settings)` changes the table in place.
`settings` holds the lines above the table, as `header` parses them.
"""

from collections.abc import Iterable
from itertools import islice

from labrtn.formats.readers.instruments import easyexpert, header, keithley, labview, scopes
from labrtn.formats.readers.text.arrow_csv import ParsedChunk
from labrtn.formats.readers.text.blocks import find_blocks
from labrtn.formats.readers.text.cells import Row
from labrtn.formats.readers.text.tables import to_table
from labrtn.formats.table import Table

_LAYOUTS = (easyexpert, labview, keithley, scopes)


def read_rows(rows: Iterable[Row | ParsedChunk]) -> list[Table]:
    """Return the tables in the rows of a text file or a sheet, with any known layout applied."""
    recordings: list[list[Table]] = []
    for block in find_blocks(rows):
        table = to_table(block)
        if not table.columns:
            continue
        # Older Tektronix scopes put their settings beside the first rows of data.
        beside = [row[:2] for row in islice(block.rows(), 20)]
        if beside and beside[0][0] != "Record Length":
            beside = []
        settings = header.settings_in([*beside, *block.above])
        layout = next((layout for layout in _LAYOUTS if layout.matches(table, settings)), None)
        if layout:
            layout.apply(table, settings)
        if layout not in (easyexpert, labview):  # their set-up lines would be misread as such statements
            header.apply_statements(table, block.above)
        if layout is labview and recordings and labview.follows(table, recordings[-1][-1]):
            recordings[-1].append(table)
        else:
            recordings.append([table])
    return [labview.joined(segments) if len(segments) > 1 else segments[0] for segments in recordings]
