"""Writes measurement data as the B1500A does: as ASCII *items* of fixed width, such as `NCI+1.23456E-06`.

An item has a status, a channel letter, a type letter and a number. Each sample gives a *block* of items, such
as a time stamp and a current. The text is built with NumPy, since a run can have 300,000 items.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from labrtn.core.arrays import Floats

Letters = NDArray[np.uint8]

NORMAL = ord("N")
_MAX_POWER = 200
_POWERS = 10.0 ** np.arange(-_MAX_POWER, _MAX_POWER + 1)  # a table is quicker than computing each one
_NO_DATA = 1.99999e101  # written as 199.999E+99
# The formats above 20 write a status as three characters, and not as one letter.
_STATUS_SUMS = {"N": b"000", "T": b"004", "C": b"008", "V": b"001", "X": b"002", "W": b"  W", "E": b"  E"}


@dataclass(frozen=True)
class ItemColumn:
    """One item of every block, such as all the currents. NaN is written as the value for "no data"."""

    type: str  # I, V, T, X, or v for a source's voltage
    slot: int
    value: Floats
    status: Letters | None = None
    full_scale: Floats | None = None  # the point and exponent follow the range; without one, the value


def encode(columns: Sequence[ItemColumn], format_code: int) -> bytes:
    """Return the blocks in the format that FMT chose, with a comma after each item."""
    return np.hstack([_encode_column(column, format_code) for column in columns]).tobytes()


def _encode_column(column: ItemColumn, format_code: int) -> Letters:
    """Return the characters of one column, with a row for each item."""
    count = len(column.value)
    status = np.full(count, NORMAL, np.uint8) if column.status is None else column.status
    if format_code > 20:
        sums = np.zeros((256, 3), np.uint8)
        for letter, text in _STATUS_SUMS.items():
            sums[ord(letter)] = list(text)
        head, kind = sums[status], column.type
    else:
        head, kind = status[:, None], column.type.upper()
    names = np.tile(np.array([ord("A") + column.slot - 1, ord(kind)], np.uint8), (count, 1))
    digits = 6 if format_code < 10 else 7
    number = _numbers(column.value, column.full_scale, digits)
    return np.hstack([head, names, number, np.full((count, 1), ord(","), np.uint8)])


def _numbers(value: Floats, full_scale: Floats | None, digits: int) -> Letters:
    """Return the characters of numbers with so many digits, with a row for each number.

    A row is a sign, the digits with a point among them, and an exponent such as E-06. With a `full_scale`,
    the exponent is a multiple of 3, and one to three `whole_digits` come before the point.
    """
    dummy = np.isnan(value)
    magnitude = np.where(dummy, _NO_DATA, np.abs(value))
    if full_scale is None:
        rounded_up = magnitude * (1 + 0.5 * 10.0**-digits)  # 9.999999... is written as 1.00000E+01
        exponent = np.floor(np.log10(np.where(magnitude > 0, rounded_up, 1))).astype(np.int64)
        whole_digits = np.ones(len(value), np.int64)
    else:
        decade = np.floor(np.log10(full_scale) + 1e-9).astype(np.int64)
        exponent, whole_digits = decade // 3 * 3, decade % 3 + 1
    exponent, whole_digits = np.where(dummy, 99, exponent), np.where(dummy, 3, whole_digits)
    mantissa = np.round(magnitude * _POWERS[digits - whole_digits - exponent + _MAX_POWER]).astype(np.int32)
    text = np.empty((len(value), digits + 6), np.uint8)
    text[:, 0] = _signs(value < 0)
    figures = np.empty((digits, len(value)), np.uint8)
    for place in range(digits - 1, -1, -1):
        mantissa, rest = mantissa // 10, mantissa
        figures[place] = rest - 10 * mantissa + ord("0")
    for point in np.flatnonzero(np.bincount(whole_digits)):
        chosen = whole_digits == point
        rows = slice(None) if chosen.all() else chosen  # a slice is quicker than a mask
        text[rows, 1:-4] = np.insert(figures, point, ord("."), 0).T[rows]
    text[:, -4], text[:, -3] = ord("E"), _signs(exponent < 0)
    text[:, -2], text[:, -1] = ord("0") + np.abs(exponent) // 10, ord("0") + np.abs(exponent) % 10
    return text


def _signs(negative: NDArray[np.bool_]) -> NDArray[np.int64]:
    return np.where(negative, ord("-"), ord("+"))
