"""Parses long regular stretches of delimited text with Apache Arrow's fast CSV parser.

`delimited` reads the first rows cell by cell, learns their layout here, and then offers chunks of the text. A
chunk with anything irregular in it is declined and is read cell by cell, so both ways give the same result.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from labrtn.core.arrays import Floats
from labrtn.formats.readers.text.cells import NUMBER, TEXT, Row, decimal_marks, is_setting, shape_of
from labrtn.formats.recognize.numbers import PLAIN, parse_number
from labrtn.formats.recognize.units import normalize_text
from labrtn.formats.table import Labels

REGULAR_ROWS = 8  # this many rows of one shape must have been seen before Arrow is tried
_SPACE = ord(" ")


@dataclass(frozen=True)
class ParsedChunk:
    """Many regular rows that Arrow has parsed, held by column."""

    columns: list[Floats | Labels]
    length: int


@dataclass(frozen=True)
class ChunkLayout:
    """The delimiter, the decimal mark and the column types that Arrow needs to parse a chunk."""

    delimiter: str
    decimal: str
    is_number: list[bool]  # for each column

    @classmethod
    def of(cls, rows: list[Row], delimiter: str) -> Self | None:
        """Return the layout that these rows share, or None if they differ or Arrow cannot read it."""
        shapes = [shape_of(row) for row in rows]
        if len(rows) < REGULAR_ROWS or any(len(s) != len(shapes[0]) or NUMBER not in s for s in shapes):
            return None
        kinds = list(zip(*shapes, strict=True))
        cells = [str(cell) for row in rows for cell in row]
        decimal = "," if "," in decimal_marks(cells) else "."
        is_mixed = any(NUMBER in column and TEXT in column for column in kinds)
        is_ambiguous = decimal == "." and any("," in cell and parse_number(cell) for cell in cells)
        if is_mixed or is_ambiguous or any(map(is_setting, rows)) or decimal == delimiter:
            return None
        return cls(delimiter, decimal, [NUMBER in column for column in kinds])

    def parse(self, chunk: bytes) -> ParsedChunk | None:
        """Return the parsed chunk, or None if anything in it needs to be read cell by cell."""
        if not self.is_number[0] and b"#" in chunk:
            return None  # a comment that Arrow would take for a row
        table = self._arrow_table(_single_spaced(chunk) if self.delimiter == " " else chunk)
        if not table or (b'"' in chunk and len(table) != chunk.rstrip().count(b"\n") + 1):
            return None  # Arrow failed, or a quote ran over the end of a line
        columns: list[Floats | Labels] = []
        filled: Any = False  # whether each row holds a number, or one answer for all of them
        for column, is_number in zip(table.columns, self.is_number, strict=True):
            array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
            if is_number:
                columns.append(array.to_numpy(zero_copy_only=False))
                if array.null_count:
                    filled = filled | array.is_valid().to_numpy(zero_copy_only=False)
                else:
                    filled = True
                continue
            labels = _labels(array)
            if any(PLAIN.fullmatch(word) for word in labels.words):
                return None  # a column that was empty so far holds numbers
            columns.append(labels)
        if not np.all(filled):
            return None  # a row of only delimiters is not a sample
        return ParsedChunk(columns, len(table))

    def _arrow_table(self, chunk: bytes) -> Any:
        """Return Arrow's table of the chunk, or None if a row does not match the layout."""
        import pyarrow as pa
        from pyarrow import csv

        types = {
            str(k): pa.float64() if is_number else pa.binary() for k, is_number in enumerate(self.is_number)
        }
        try:
            return csv.read_csv(
                pa.BufferReader(chunk),
                csv.ReadOptions(column_names=list(types), use_threads=False, block_size=len(chunk) + 1),
                csv.ParseOptions(
                    delimiter=self.delimiter,
                    quote_char='"' if b'"' in chunk else False,
                    ignore_empty_lines=len(types) > 1,  # in a single column they must be reported
                ),
                csv.ConvertOptions(column_types=types, decimal_point=self.decimal, null_values=["", " "]),
            )
        except pa.ArrowInvalid:
            return None


def _labels(array: Any) -> Labels:
    """Convert an Arrow array of bytes to a column of text."""
    _, offsets, letters = array.buffers()
    first = array[0].as_py()
    ends = np.frombuffer(offsets, np.int32, len(array) + 1)
    # A column that repeats one word, as most do, need not be hashed.
    if np.all(np.diff(ends) == len(first)) and letters[: ends[-1]].to_pybytes() == first * len(array):
        words, codes = [first], np.zeros(len(array), np.uint8)
    else:
        encoded = array.dictionary_encode()
        words, codes = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
    return Labels([normalize_text(word.decode(errors="replace")) for word in words], codes)


def _single_spaced(chunk: bytes) -> bytes:
    """Reduce each run of spaces to one, and remove the spaces at both ends of each line."""
    codes = np.frombuffer(chunk.replace(b"\t", b" ").strip(b" "), np.uint8)
    keep = codes != _SPACE
    keep[:-1] |= codes[1:] > _SPACE
    if not keep.all():
        codes = codes[keep]
    indents = (codes[1:] == _SPACE) & (codes[:-1] < _SPACE)
    if indents.any():  # Arrow skips the empty lines that this leaves
        codes = codes.copy()
        codes[1:][indents] = ord("\n")
    return codes.tobytes()
