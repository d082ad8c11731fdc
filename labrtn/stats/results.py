"""What the statistics share: an estimate with its interval, and the way results print."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from labrtn.core import hooks

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]

Z95 = 1.959964


class Estimate(NamedTuple):
    """A value and its 95% interval. An end that the data leave open is 0 or infinite."""

    value: float
    low: float
    high: float

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        return f"{number(self.value)} [{number(self.low)}, {number(self.high)}]"

    def scaled(self, factor: float) -> "Estimate":
        return Estimate(*(float(end * factor) for end in self))

    def exp(self, base: float = math.e) -> "Estimate":
        with np.errstate(over="ignore"):
            return Estimate(*(float(np.power(base, end)) for end in self))

    def holds(self, truth: float) -> bool:
        return self.low <= truth <= self.high


UNKNOWN = Estimate(np.nan, np.nan, np.nan)


def around(value: float, half_width: float) -> Estimate:
    return Estimate(float(value), float(value - half_width), float(value + half_width))


def number(value: float) -> str:
    if np.isnan(value):
        return "-"
    return f"{float(f'{value:.3g}'):g}"


def table_of(rows: Iterable[Mapping[str, Any]]) -> pd.DataFrame:
    """A table in which each estimate `x` has become the columns x, x_low and x_high."""

    def flatten(row: Mapping[str, Any]) -> Iterable[tuple[str, Any]]:
        for name, value in row.items():
            if isinstance(value, Estimate):
                yield from zip((name, f"{name}_low", f"{name}_high"), value, strict=True)
            else:
                yield name, value

    return pd.DataFrame([dict(flatten(row)) for row in rows])


def estimates(table: pd.DataFrame, name: str) -> list[Estimate]:
    return [Estimate(*row) for row in table[[name, f"{name}_low", f"{name}_high"]].to_numpy(float).tolist()]


def text_of(table: pd.DataFrame) -> str:
    """The table for reading, with each interval beside its value."""
    if table.empty:
        return "(none)"
    shown = table.copy()
    for name in table.columns:
        if f"{name}_low" in table.columns:
            shown[name] = ["-" if np.isnan(each).all() else str(each) for each in estimates(table, name)]
            shown = shown.drop(columns=[f"{name}_low", f"{name}_high"])
    return shown.to_string(index=False, float_format=number, na_rep="-")


class Caution(str):
    """The text of a warning, with a `code` for programs."""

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
    """What became of a fit's input. `total` is `used` plus the counts in `left_out`, which are by reason."""

    what: str
    total: int
    used: int
    left_out: dict[str, int]

    def __str__(self) -> str:
        reasons = ", ".join(f"{count} {reason.replace('_', ' ')}" for reason, count in self.left_out.items())
        return f"{self.used} of {self.total} {self.what} used" + f"; left out: {reasons}" * bool(reasons)

    def then(self, later: "Tally") -> "Tally":
        """Join this tally with that of a fit which was given what this one used."""
        left_out = Counter(self.left_out) + Counter(later.left_out)
        return Tally(self.what, self.total, later.used, dict(left_out))


def drop_rows(table: pd.DataFrame, what: str, **reasons: Any) -> tuple[pd.DataFrame, Tally]:
    """Drop the rows to which a reason applies, and count each under the first such reason."""
    kept, left_out = np.ones(len(table), bool), {}
    for reason, applies in reasons.items():
        if count := int(np.count_nonzero(dropped := kept & np.asarray(applies, bool))):
            kept, left_out[reason] = kept & ~dropped, count
    return table[kept], Tally(what, len(table), int(kept.sum()), left_out)


class Result(hooks.NotebookDisplay):
    """Prints as a title, its table and its warnings."""

    warnings: tuple[str, ...]
    tallies: tuple[Tally, ...] = ()

    def table(self) -> pd.DataFrame:
        raise NotImplementedError

    def title(self) -> str:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n".join([self.title(), text_of(self.table()), *(f"warning: {w}" for w in self.warnings)])
