"""Splits delimited text, such as CSV, into rows of cells. It finds the delimiter by itself.

Headers and irregular rows are split here, cell by cell. Long regular stretches go through `arrow_csv`, which
is much faster, and come back as parsed chunks.
"""

import csv
import io
import re
from collections.abc import Iterator
from itertools import pairwise

from labrtn.core.text import plain_text
from labrtn.formats.readers.text.arrow_csv import REGULAR_ROWS, ChunkLayout, ParsedChunk
from labrtn.formats.readers.text.cells import CLOCK, NUMBER, TEXT, AlignedRow, Row, kind_of, shape_of
from labrtn.formats.readers.text.clocks import is_clock
from labrtn.formats.recognize.numbers import PLAIN, parse_number
from labrtn.formats.recognize.units import normalize_text, parse_unit

FIRST_CHUNK = 1 << 14  # bytes; a chunk doubles while Arrow accepts it
MAX_CHUNK = 1 << 21
_SAMPLE_BYTES = 16_000  # how much of the file is examined to find its delimiter
_SAMPLE_PIECES = 8  # in a longer file, those bytes are taken from this many places
_MAX_LINES_SCORED = 100
_MAX_LINE_SCORE = 100  # characters; the most that one line counts for a delimiter
_MAX_QUOTED_LINES = 20  # over which a quoted cell is followed at the end of a chunk
_MAX_LAST_RATIO = 5  # a last number that differs more from those above it may be cut short
_NONE, _SPACES = "\0", " "  # the delimiter of a single column, and that of aligned columns
_DELIMITERS = (_NONE, "\t", ";", ",", "|", _SPACES)  # the first wins a tie


def split_rows(data: bytes) -> Iterator[Row | ParsedChunk]:
    """Yield the rows of UTF-8 text in order, singly or as parsed chunks."""
    if re.search(rb"\r[^\n]", data[:FIRST_CHUNK]):  # chunks are cut at LF
        data = plain_text(data).encode()
    delimiter = _find_delimiter(data)
    layout = None
    recent: list[Row] = []
    start, size = 0, FIRST_CHUNK
    while start < len(data):
        end = _chunk_end(data, start, size)
        if layout and (parsed := layout.parse(data[start:end])):
            yield parsed
            start, size = end, min(2 * size, MAX_CHUNK)
        elif size > FIRST_CHUNK:
            size = FIRST_CHUNK  # try again with a small chunk, to find the irregular row
        else:
            rows = _split(plain_text(data[start:end]), delimiter)
            yield from rows
            recent = [row for row in recent + rows if any(row)][-REGULAR_ROWS:]
            layout = ChunkLayout.of(recent, ";" if delimiter == _NONE else delimiter)
            start = end


def unfinished_line(data: bytes) -> bytes:
    """Return the file's last line if it is cut short, or else no bytes.

    That happens if a logger is stopped in the middle of a line, where `1.2e-9` could be read as 1.2.
    """
    *lines, last_line = data[-_SAMPLE_BYTES:].split(b"\n")
    if len(lines) <= REGULAR_ROWS or not re.search(rb"[0-9][.,eE+-]*$", last_line):
        return b""
    tail = b"\n".join([*lines[1:][-20:], last_line])
    *rows, last_row = _split(plain_text(tail), _find_delimiter(tail))
    if len({shape_of(row) for row in rows}) != 1 or not shape_of(rows[0]).startswith(shape_of(last_row[:-1])):
        return b""
    if len(last_row) != len(rows[0]):
        return last_line if len(last_row) < len(rows[0]) else b""
    texts = [str(row[-1]) for row in rows]
    magnitudes = [abs(number.value) for number in map(parse_number, texts) if number]
    if not magnitudes:
        return b""
    number = parse_number(str(last_row[-1]))
    lowest, highest = min(magnitudes) / _MAX_LAST_RATIO, _MAX_LAST_RATIO * max(magnitudes)
    is_plausible = number is not None and lowest <= abs(number.value) <= highest
    is_shorter = len(str(last_row[-1])) < min(map(len, texts))
    return last_line if is_shorter and not is_plausible else b""


def _chunk_end(data: bytes, start: int, size: int) -> int:
    """Return the end of a line about `size` bytes after `start`, outside quotes if possible."""
    first = end = data.find(b"\n", start + size) + 1 or len(data)
    quotes = data.count(b'"', start, end) if data.find(b'"', start, end) >= 0 else 0
    for _ in range(_MAX_QUOTED_LINES):
        if quotes % 2 == 0:
            return end
        start, end = end, data.find(b"\n", end) + 1 or len(data)
        quotes += data.count(b'"', start, end)
    return first


def _split(text: str, delimiter: str) -> list[Row]:
    """Split text into rows of cells. A delimiter within quotes does not split."""
    lines = text.removesuffix("\n").split("\n")
    if delimiter == _SPACES:
        return [_split_at_spaces(line) for line in lines]
    if '"' not in text:
        return [[normalize_text(cell) for cell in line.split(delimiter)] for line in lines]
    try:
        rows = list(csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:  # a stray quote must not swallow the lines below it
        rows = [[cell.strip('" ') for cell in line.split(delimiter)] for line in lines]
    # In a single column, pandas writes a missing value as "".
    return [["nan"] if row == [""] else [normalize_text(cell) for cell in row] for row in rows]


def _split_at_spaces(line: str) -> AlignedRow:
    """Split a line at spaces, but keep a number with its unit, and a time with its AM or PM."""
    line = normalize_text(line)
    cells = AlignedRow()
    for word in re.findall(r'"[^"]*"|\S+', line):
        if cells and PLAIN.fullmatch(cells[-1]) and parse_unit(word):
            cells[-1] += word
        elif (
            cells and (cells[-1].endswith("days") or word in ("AM", "PM")) and is_clock(f"{cells[-1]} {word}")
        ):
            cells[-1] += f" {word}"
        else:
            cells.append(word.strip('"'))
    is_prose = '"' not in line and not shape_of(cells).strip(TEXT)
    return AlignedRow(re.split(r"\s{2,}|\t", line)) if is_prose else cells


def _find_delimiter(data: bytes) -> str:
    """Return the delimiter that leaves the most characters inside numbers and time stamps.

    It is judged on lines from all over the file.
    """
    head = plain_text(data[:_SAMPLE_BYTES])
    lines = head.split("\n")
    if len(data) > _SAMPLE_BYTES:
        lines = _scattered_lines(data)
    lines = [line for line in lines if line.strip() and line.lstrip()[0] not in "#%!"]
    lines = lines[:: len(lines) // _MAX_LINES_SCORED + 1]

    def score(line: str, delimiter: str) -> int:
        if delimiter == _NONE:
            cells = [] if re.search(r'^[^"]*,|\d\s+\d', line) else [line.strip('" \t')]
        else:
            cells = [str(cell) for row in _split(line, delimiter) if len(row) > 1 for cell in row]
        return sum(
            len(cell.replace(" ", "")) for cell in cells if kind_of(normalize_text(cell)) in (NUMBER, CLOCK)
        )

    scores = [[score(line, delimiter) for delimiter in _DELIMITERS] for line in lines]
    # Without the weights, one long line would decide.
    weights = [min(1, _MAX_LINE_SCORE / max(*of_line, 1)) for of_line in scores]
    totals = [
        sum(w * of_line[k] for w, of_line in zip(weights, scores, strict=True))
        for k in range(len(_DELIMITERS))
    ]
    best = _DELIMITERS[totals.index(max(totals))]
    return _NONE if best == "," and _is_one_column_with_decimal_commas(head) else best


def _scattered_lines(data: bytes) -> list[str]:
    """Return the lines in evenly spaced pieces of a long file."""
    size = _SAMPLE_BYTES // _SAMPLE_PIECES
    pieces = {}  # by the byte at which they start
    for k in range(_SAMPLE_PIECES):
        start = (len(data) - size) * k // (_SAMPLE_PIECES - 1)
        lines = plain_text(data[start : start + size]).split("\n")[1:-1]  # the outer two are cut
        if not lines:  # the piece lies in a very long line, whose beginning then counts once
            start = data.rfind(b"\n", 0, start) + 1
            lines = plain_text(data[start : start + size]).split("\n")[:1]
        pieces[start] = lines
    return [line for lines in pieces.values() for line in lines]


def _is_one_column_with_decimal_commas(head: str) -> bool:
    """Return True if lines such as `1,25` each hold one number.

    They hold two if a heading names two columns, or if the part before the comma always rises.
    """
    lines = [line.strip() for line in head.split("\n")[:-1] if line.strip()]
    is_data = [bool(re.fullmatch(r"[+-]?\d{1,18}(,\d+)?([eE][+-]?\d+)?", line)) for line in lines]
    if sum(is_data) < 0.8 * len(lines) - 1 or not any(is_data):
        return False
    first = is_data.index(True)
    if first and "," in lines[first - 1]:
        return False
    wholes = [float(line.split(",")[0]) for line, data in zip(lines, is_data, strict=True) if data]
    return not all(a < b for a, b in pairwise(wholes))
