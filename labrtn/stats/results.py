"""The types that all statistical results share: estimates, warnings, counts of the input, and tables.

The fits build their results from these types, and `labrtn.reports` prints them. In a table, an estimate `x`
takes three columns: `x`, `x_low` and `x_high`.
"""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from labrtn.core import hooks


class Estimate(NamedTuple):
    """A value and its 95% interval. An end that the data do not limit is 0 or infinite.

    Attributes:
        value: The best estimate. It is NaN if the data cannot give one.
        low: The lower end of the interval.
        high: The upper end of the interval.

    Example:
        >>> count = Estimate(10.0, 8.0, 13.0)
        >>> print(count.scaled(2), count.holds(9))
        20 [16, 26] True
    """

    value: float
    low: float
    high: float

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        return f"{number(self.value)} [{number(self.low)}, {number(self.high)}]"

    def scaled(self, factor: float) -> "Estimate":
        """Return the estimate multiplied by a positive factor."""
        return Estimate(*(float(end * factor) for end in self))

    def exp(self, base: float = math.e) -> "Estimate":
        """Return `base` raised to the value and to each end. This undoes a logarithm."""
        with np.errstate(over="ignore"):
            return Estimate(*(float(np.power(base, end)) for end in self))

    def holds(self, truth: float) -> bool:
        """Return whether the interval contains `truth`."""
        return self.low <= truth <= self.high


UNKNOWN = Estimate(np.nan, np.nan, np.nan)


def around(value: float, half_width: float) -> Estimate:
    """Return an estimate with a symmetric interval."""
    return Estimate(float(value), float(value - half_width), float(value + half_width))


def number(value: float) -> str:
    """Format a number with three significant digits, or as "-" if it is NaN."""
    if np.isnan(value):
        return "-"
    return f"{float(f'{value:.3g}'):g}"


def table_of(rows: Iterable[Mapping[str, Any]]) -> pd.DataFrame:
    """Make a table from rows, in which each estimate `x` becomes the columns `x`, `x_low` and `x_high`."""

    def flatten(row: Mapping[str, Any]) -> Iterable[tuple[str, Any]]:
        for name, value in row.items():
            if isinstance(value, Estimate):
                yield from zip((name, f"{name}_low", f"{name}_high"), value, strict=True)
            else:
                yield name, value

    return pd.DataFrame([dict(flatten(row)) for row in rows])


def estimates(table: pd.DataFrame, name: str) -> list[Estimate]:
    """Return the estimates in the columns `name`, `name_low` and `name_high`, one for each row."""
    return [Estimate(*row) for row in table[[name, f"{name}_low", f"{name}_high"]].to_numpy(float).tolist()]


def text_of(table: pd.DataFrame) -> str:
    """Format a table as text, with each interval beside its value."""
    if table.empty:
        return "(none)"
    formatted = table.copy()
    for name in table.columns:
        if f"{name}_low" in table.columns:
            formatted[name] = [
                "-" if np.isnan(estimate).all() else str(estimate) for estimate in estimates(table, name)
            ]
            formatted = formatted.drop(columns=[f"{name}_low", f"{name}_high"])
    return formatted.to_string(index=False, float_format=number, na_rep="-")


class Caution(str):
    """A warning. It is a string for people to read, and has a `code` for programs to test."""

    code: str

    def __new__(cls, code: str, message: str) -> Self:
        caution = super().__new__(cls, message)
        caution.code = code
        return caution

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)


def code_of(warning: str) -> str:
    """Return a warning's code, or "other" if it has none."""
    return warning.code if isinstance(warning, Caution) else "other"


@dataclass(frozen=True)
class Tally:
    """The count of what a fit did with its input. `total` equals `used` plus the counts in `left_out`.

    Attributes:
        what: The things that are counted, such as "traces".
        total: How many were given.
        used: How many the fit used.
        left_out: How many were left out for each reason.
    """

    what: str
    total: int
    used: int
    left_out: dict[str, int]

    def __str__(self) -> str:
        reasons = ", ".join(f"{count} {reason.replace('_', ' ')}" for reason, count in self.left_out.items())
        text = f"{self.used} of {self.total} {self.what} used"
        return f"{text}; left out: {reasons}" if reasons else text

    def then(self, later: "Tally") -> "Tally":
        """Return the tally of two selections in a row, where `later` was given what this one used."""
        left_out = Counter(self.left_out) + Counter(later.left_out)
        return Tally(self.what, self.total, later.used, dict(left_out))


def drop_rows(table: pd.DataFrame, what: str, **reasons: Any) -> tuple[pd.DataFrame, Tally]:
    """Drop rows from a table, and return the remaining rows with their tally.

    Each keyword names a reason, and marks the rows to which it applies. A dropped row is counted under the
    first reason that applies to it.
    """
    kept, left_out = np.ones(len(table), bool), {}
    for reason, applies in reasons.items():
        dropped = kept & np.asarray(applies, bool)
        if dropped.any():
            left_out[reason] = int(np.count_nonzero(dropped))
            kept = kept & ~dropped
    return table[kept], Tally(what, len(table), int(kept.sum()), left_out)


class Result(hooks.NotebookDisplay):
    """The base class of every statistical result. It prints as a title, a table and the warnings.

    Attributes:
        warnings: The reasons to doubt the result.
        tallies: How much of the input was used, if the fit selects from its input.
    """

    warnings: tuple[str, ...]
    tallies: tuple[Tally, ...] = ()

    def table(self) -> pd.DataFrame:
        """Return the main figures as a pandas table."""
        raise NotImplementedError

    def title(self) -> str:
        """Return one line that says what the table shows."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n".join([self.title(), text_of(self.table()), *(f"warning: {w}" for w in self.warnings)])
