"""How much a file may hold. Each limit is far above real use, and is checked before the memory is spent."""

from labrtn.errors import InputError

FILE_BYTES = 2 << 30
UNPACKED_BYTES = 1 << 30  # of a workbook, an npz archive or a MATLAB file
VALUES = 250_000_000  # numbers in a binary file
CELLS = 20_000_000  # of a workbook, or of text so irregular that it is read cell by cell
COLUMNS = 1_000_000
PARTS = 100_000  # tables, variables, archive members or traces in one file
NESTING = 16  # of MATLAB structs and cells, and of HDF5 groups


def check(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"the file is past the limit of {limit:,} {what}")
