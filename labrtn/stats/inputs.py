"""Checks the arrays and tables that users pass to the statistics.

Each check raises `InputError` with a message that names the argument. `name` is the word for that argument in
the message, such as "amplitudes".
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from labrtn.core.arrays import Floats, Ints
from labrtn.errors import InputError


def finite(values: ArrayLike, name: str, *, min_count: int = 1, like: Floats | None = None) -> Floats:
    """Return `values` as a flat array of finite floats, at least `min_count` long and as long as `like`."""
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers") from None
    if array.ndim != 1:
        raise InputError(f"{name} must be one list of numbers, not an array of shape {array.shape}")
    if like is not None and len(array) != len(like):
        raise InputError(f"expected {len(like)} {name}, one for each value, but got {len(array)}")
    if len(array) < min_count:
        raise InputError(f"at least {min_count} {name} are needed, but got {len(array)}")
    if bad := np.count_nonzero(~np.isfinite(array)):
        raise InputError(f"{bad} of the {len(array)} {name} are missing or infinite; leave them out first")
    return array


def positive(values: ArrayLike, name: str, *, min_count: int = 1, like: Floats | None = None) -> Floats:
    """Return `values` as `finite` does, after checking that all are above zero."""
    array = finite(values, name, min_count=min_count, like=like)
    if bad := np.count_nonzero(array <= 0):
        raise InputError(f"{name} must be positive, but {bad} of {len(array)} are not")
    return array


def not_negative(value: float, name: str) -> float:
    """Return `value` as a float, after checking that it is finite and zero or more."""
    if not 0 <= value < np.inf:
        raise InputError(f"{name} must be zero or more, not {value}")
    return float(value)


def device_index(devices: ArrayLike | None, like: Floats) -> Ints:
    """Convert the labels in `devices` to numbers from 0. Without labels, each value in `like` is a device."""
    if devices is None:
        return np.arange(len(like))
    labels = np.asarray(devices)
    if labels.shape != like.shape:
        raise InputError(f"expected {len(like)} devices, one for each value, but got {labels.size}")
    return np.asarray(pd.factorize(labels, use_na_sentinel=False)[0], dtype=np.intp)


def require_columns(table: pd.DataFrame, name: str, columns: Sequence[str]) -> None:
    """Check that `table` is a pandas table that has all of `columns`."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"{name} must be a pandas table with the columns {', '.join(columns)}")
    if missing := [column for column in columns if column not in table.columns]:
        raise InputError(f"the table of {name} has no column {', '.join(missing)}")


def group_similar(values: ArrayLike, tolerance: float = 0.05) -> Ints:
    """Return a group number for each value, rising with the value.

    A group holds the values that lie within the share `tolerance` above its smallest one. So settings that
    differ only by a bench's jitter get the same number.
    """
    distinct, which = np.unique(np.asarray(values, dtype=float), return_inverse=True)
    labels, start = np.zeros(len(distinct), np.intp), 0
    while start < len(distinct):
        start = int(np.searchsorted(distinct, distinct[start] + tolerance * abs(distinct[start]), "right"))
        labels[start:] += 1
    return labels[which]
