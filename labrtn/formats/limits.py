"""Limits on what a file may hold, so that a damaged or hostile file cannot exhaust the memory.

Each limit is far above real use, and the readers check it before they allocate the memory.
"""

from labrtn.errors import InputError

MAX_FILE_BYTES = 2 << 30
MAX_UNPACKED_BYTES = 1 << 30  # of a workbook, an npz archive or a MATLAB file
MAX_VALUES = 250_000_000  # numbers in a binary file
MAX_CELLS = 20_000_000  # of a workbook, or of text so irregular that it is read cell by cell
MAX_COLUMNS = 1_000_000
MAX_PARTS = 100_000  # tables, variables, archive members or traces in one file
MAX_NESTING = 16  # of MATLAB structs and cells, and of HDF5 groups


def check(count: int, limit: int, noun: str) -> None:
    """Raise InputError if `count` exceeds `limit`. `noun` names the things that are counted."""
    if count > limit:
        raise InputError(f"the file exceeds the limit of {limit:,} {noun}")
