"""Splits delimited text into rows. Long regular stretches go through Arrow's parser instead."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from labrtn.formats.blocks import Slab
from labrtn.formats.cells import (
    NUMBER,
    PLAIN,
    TEXT,
    Aligned,
    Row,
    decimal_marks,
    kind_of,
    parse_number,
    shape_of,
)
from labrtn.formats.units import parse_unit, tidy

FIRST_CHUNK = 1 << 15  # characters; a chunk doubles while Arrow accepts it
LARGEST_CHUNK = 1 << 22
_REGULAR_ROWS = 8  # of one shape, before Arrow is tried
_NONE, _SPACES = "\0", " "  # the delimiter of a single column, and that of aligned columns
_DELIMITERS = (_NONE, "\t", ";", ",", "|", _SPACES)  # the first wins a tie


def split_rows(text: str) -> Iterator[Row | Slab]:
    delimiter = _find_delimiter(text)
    recent: list[Row] = []
    start, size = 0, FIRST_CHUNK
    while start < len(text):
        end = _chunk_end(text, start, size)
        if slab := _parse_regular(text[start:end], delimiter, recent):
            yield slab
            start, size = end, min(2 * size, LARGEST_CHUNK)
        elif size > FIRST_CHUNK:
            size = FIRST_CHUNK  # close in on the irregular row
        else:
            rows = _split(text[start:end], delimiter)
            yield from rows
            recent = [row for row in rows if any(row)][-_REGULAR_ROWS:]
            start = end


def _chunk_end(text: str, start: int, size: int) -> int:
    """The end of a line about `size` further on, outside quotes if a line near by is."""
    first = end = text.find("\n", start + size) + 1 or len(text)
    quotes = text.count('"', start, end) if text.find('"', start, end) >= 0 else 0
    for _ in range(20):
        if quotes % 2 == 0:
            return end
        start, end = end, text.find("\n", end) + 1 or len(text)
        quotes += text.count('"', start, end)
    return first


def _split(text: str, delimiter: str) -> list[Row]:
    lines = text.removesuffix("\n").split("\n")
    if delimiter == _SPACES:
        return [_split_at_spaces(line) for line in lines]
    if '"' not in text:
        return [[tidy(cell) for cell in line.split(delimiter)] for line in lines]
    try:
        rows = list(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:  # a stray quote must not swallow the lines below it
        rows = [[cell.strip('" ') for cell in line.split(delimiter)] for line in lines]
    return [["nan"] if row == [""] else [tidy(cell) for cell in row] for row in rows]  # pandas writes ""


def _split_at_spaces(line: str) -> Aligned:
    line = tidy(line)
    cells = Aligned()
    for word in re.findall(r'"[^"]*"|\S+', line):
        if cells and PLAIN.fullmatch(cells[-1]) and parse_unit(word):
            cells[-1] += word
        else:
            cells.append(word.strip('"'))
    is_prose = '"' not in line and not shape_of(cells).strip(TEXT)
    return Aligned(re.split(r"\s{2,}|\t", line)) if is_prose else cells


def _find_delimiter(text: str) -> str:
    """The one that leaves the most characters inside numbers, in lines from all over the file."""
    starts = sorted({len(text) * k // 8 for k in range(8)}) if len(text) > 16_000 else [0]
    lines = []
    for start in starts:
        piece = text[start : start + (16_000 if len(starts) == 1 else 2_000)].split("\n")
        lines += piece[1:-1] if len(piece) > 2 and len(starts) > 1 else piece
    lines = [line for line in lines if line.strip() and line.lstrip()[0] not in "#%!"]
    lines = lines[:: len(lines) // 200 + 1]

    def score(delimiter: str) -> int:
        if delimiter == _NONE:
            cells = [line.strip('" \t') for line in lines if not re.search(r'^[^"]*,|\d\s+\d', line)]
        else:
            rows = (row for line in lines for row in _split(line, delimiter))
            cells = [str(cell) for row in rows if len(row) > 1 for cell in row]
        return sum(len(cell.replace(" ", "")) for cell in cells if kind_of(tidy(cell)) == NUMBER)

    best = max(_DELIMITERS, key=score)
    return _NONE if best == "," and _is_one_column_with_decimal_commas(text[:16_000]) else best


def _is_one_column_with_decimal_commas(head: str) -> bool:
    """`1,25` is one number unless a heading names two columns or the first of them counts the rows."""
    lines = [line.strip() for line in head.split("\n")[:-1] if line.strip()]
    is_data = [bool(re.fullmatch(r"[+-]?\d{1,18}(,\d+)?([eE][+-]?\d+)?", line)) for line in lines]
    if sum(is_data) < 0.8 * len(lines) - 1 or not any(is_data):
        return False
    first = is_data.index(True)
    if first and "," in lines[first - 1]:
        return False
    wholes = [float(line.split(",")[0]) for line, data in zip(lines, is_data, strict=True) if data]
    return not all(a < b for a, b in pairwise(wholes))


def _parse_regular(chunk: str, delimiter: str, recent: list[Row]) -> Slab | None:
    """The chunk's columns if all its rows are like the recent ones, and otherwise None."""
    shapes = [shape_of(row) for row in recent]
    if len(recent) < _REGULAR_ROWS or len(set(map(len, shapes))) > 1 or not all(NUMBER in s for s in shapes):
        return None
    kinds = ["".join(column) for column in zip(*shapes, strict=True)]
    is_number = [NUMBER in column for column in kinds]
    cells = [str(cell) for row in recent for cell in row]
    decimal = "," if "," in decimal_marks(cells) else "."
    if any(NUMBER in column and TEXT in column for column in kinds) or decimal == delimiter:
        return None
    if decimal == "." and any("," in cell and parse_number(cell) for cell in cells):
        return None
    if (not is_number[0] and "#" in chunk) or (len(kinds) == 1 and "\n\n" in "\n" + chunk):
        return None  # a comment that Arrow would take for a row, or blank rows that must be reported
    if delimiter == _SPACES:
        chunk = chunk.replace("\t", " ")
        while "  " in chunk:
            chunk = chunk.replace("  ", " ")
        chunk = chunk.replace("\n ", "\n").replace(" \n", "\n").strip(" ")
    columns = _parse_with_arrow(chunk, ";" if delimiter == _NONE else delimiter, decimal, is_number)
    if columns is None or not len(columns[0]):
        return None
    if '"' in chunk and len(columns[0]) != chunk.rstrip("\n").count("\n") + 1:
        return None  # a quote ran over a line end
    return Slab(columns)


def _parse_with_arrow(
    chunk: str, delimiter: str, decimal: str, is_number: list[bool]
) -> list[NDArray[Any]] | None:
    import pyarrow as pa
    from pyarrow import csv as arrow_csv

    text = pa.dictionary(pa.int32(), pa.string())
    types = {str(k): pa.float64() if number else text for k, number in enumerate(is_number)}
    data = chunk.encode()
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(data),
            arrow_csv.ReadOptions(column_names=list(types), use_threads=False, block_size=len(data) + 1),
            arrow_csv.ParseOptions(delimiter=delimiter),
            arrow_csv.ConvertOptions(column_types=types, decimal_point=decimal, null_values=["", " "]),
        )
    except pa.ArrowInvalid:
        return None
    columns = []
    filled = np.zeros(len(table), dtype=bool)
    for column, number in zip(table.columns, is_number, strict=True):
        array = column.combine_chunks()
        if number:
            columns.append(array.to_numpy(zero_copy_only=False))
            filled |= array.is_valid().to_numpy(zero_copy_only=False) if array.null_count else True
            continue
        words = [tidy(word) for word in array.dictionary.to_pylist()]
        if any(PLAIN.fullmatch(word) for word in words):
            return None  # a column that was empty so far holds numbers
        columns.append(np.array(words, dtype=object)[array.indices.to_numpy()])
    return columns if filled.all() else None  # rows of bare delimiters are not samples
