"""Checks of the arrays and tables that users hand to the statistics."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from labrtn.core.arrays import Floats, Ints
from labrtn.errors import InputError


def finite(values: ArrayLike, name: str, *, least: int = 1, like: Floats | None = None) -> Floats:
    try:
        array = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be numbers") from None
    if array.ndim != 1:
        raise InputError(f"{name} must be one list of numbers, not an array of shape {array.shape}")
    if like is not None and len(array) != len(like):
        raise InputError(f"expected {len(like)} {name}, one for each value, but got {len(array)}")
    if len(array) < least:
        raise InputError(f"at least {least} {name} are needed, but got {len(array)}")
    if bad := np.count_nonzero(~np.isfinite(array)):
        raise InputError(f"{bad} of the {len(array)} {name} are missing or infinite; leave them out first")
    return array


def positive(values: ArrayLike, name: str, *, least: int = 1, like: Floats | None = None) -> Floats:
    array = finite(values, name, least=least, like=like)
    if bad := np.count_nonzero(array <= 0):
        raise InputError(f"{name} must be positive, but {bad} of {len(array)} are not")
    return array


def not_negative(value: float, name: str) -> float:
    if not 0 <= value < np.inf:
        raise InputError(f"{name} must be zero or more, not {value}")
    return float(value)


def device_index(devices: ArrayLike | None, like: Floats) -> Ints:
    """Devices numbered from 0. Without any, each value is a device of its own."""
    if devices is None:
        return np.arange(len(like))
    labels = np.asarray(devices)
    if labels.shape != like.shape:
        raise InputError(f"expected {len(like)} devices, one for each value, but got {labels.size}")
    return np.asarray(pd.factorize(labels, use_na_sentinel=False)[0], dtype=np.intp)


def require_columns(table: pd.DataFrame, name: str, columns: Sequence[str]) -> None:
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"{name} must be a pandas table with the columns {', '.join(columns)}")
    if missing := [column for column in columns if column not in table.columns]:
        raise InputError(f"the table of {name} has no column {', '.join(missing)}")


def alike(values: ArrayLike, tolerance: float = 0.05) -> Ints:
    """Numbers the values, rising, so that those which differ only by a bench's jitter share a number."""
    distinct, which = np.unique(np.asarray(values, dtype=float), return_inverse=True)
    labels, start = np.zeros(len(distinct), np.intp), 0
    while start < len(distinct):
        start = int(np.searchsorted(distinct, distinct[start] + tolerance * abs(distinct[start]), "right"))
        labels[start:] += 1
    return labels[which]
