"""Defines `Table` and `Column`, the form that every reader produces and that `infer` takes.

A table holds the file's numbers as they are, with whatever the file says about them: headings, units, and
settings such as the sampling interval. It does not yet say which column is the time or the signal.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from labrtn.core.arrays import Floats
from labrtn.errors import Diagnostic
from labrtn.formats.recognize.names import Role, role_of, split_heading, terminal_of
from labrtn.formats.recognize.units import Unit

Rows = slice | NDArray[np.intp]

# The names under which files state their sampling interval, and their sampling rate.
_INTERVAL = re.compile(
    r"dt|delta ?t|time ?step|x ?incr(ement)?|(t|sampl(e|ing) ?)?interval|sampl(e|ing) ?period"
)
_RATE = re.compile(r"fs|sampl(e|ing) ?(rate|freq(uency)?)")
_MAX_SETTING = 1e18  # in SI units; a larger number is an overload mark or garbage
_MIN_SETTING = 1e-18  # likewise, for an interval or a rate
_MAX_LISTED = 12  # columns in a message

# The first columns of a table, which are searched for a time or a bias. A wide matrix has thousands more.
LEADING_COLUMNS = 16


def note(code: str, message: str) -> Diagnostic:
    """Return a diagnostic that informs the user, but leaves the result trusted."""
    return Diagnostic(code, message, withholds_trust=False)


@dataclass(frozen=True, eq=False)
class Column:
    """One column of numbers. `unit` says how to scale them to SI."""

    name: str  # "" if the file gives none
    number: int  # counted from 1, as the user sees it
    raw: Floats  # as the file has them, before scaling
    unit: Unit | None = None  # None if the file gives none
    diagnostics: tuple[Diagnostic, ...] = ()  # passed on only if the column is used
    was_row: bool = False  # whether the file had it as a row
    known_role: Role | None = None  # set by a reader that knows the format; it overrides the name
    joined: tuple[str, ...] = ()  # the names of the finer parts of a time stamp, which were added to it
    is_unit_given: bool = False  # by the user, in a flag

    @classmethod
    def headed(cls, heading: str, number: int, raw: NDArray[Any], unit: Unit | None = None) -> Self:
        """Return a column whose name and unit are parsed from a heading. A given `unit` overrides that."""
        name, written = split_heading(heading)
        with np.errstate(invalid="ignore", over="ignore"):  # raw bytes may spell signalling NaNs
            return cls(name, number, np.asarray(raw, dtype=np.float64), unit or written)

    @property
    def symbol(self) -> str:
        """The SI symbol of the unit, or "" if there is none. It is "clock" for dates and times of day."""
        return self.unit.symbol if self.unit else ""

    @property
    def scale(self) -> float:
        return self.unit.scale if self.unit else 1.0

    @cached_property
    def role(self) -> Role:
        """What the column holds, such as the time or the drain current."""
        return self.known_role or role_of(self.name, self.symbol)

    @property
    def title(self) -> str:
        """The name, or "column 3" if it has none."""
        return self.name or f"{'row' if self.was_row else 'column'} {self.number}"

    def __str__(self) -> str:
        return repr(self.name) if self.name else self.title

    def with_diagnostics(self, *diagnostics: Diagnostic) -> Self:
        """Return the column with these diagnostics added."""
        return replace(self, diagnostics=(*self.diagnostics, *diagnostics))


class Heading(NamedTuple):
    """The name and the place of a column of text. Two columns may share a name."""

    name: str
    number: int


@dataclass(frozen=True, eq=False)
class Labels:
    """A column of text, stored by dictionary encoding: row k reads `words[codes[k]]`."""

    words: list[str]
    codes: NDArray[np.integer]

    @classmethod
    def of(cls, texts: Iterable[str]) -> Self:
        """Encode a sequence of texts."""
        known: dict[str, int] = {}
        codes = np.fromiter((known.setdefault(text, len(known)) for text in texts), np.int32)
        return cls(list(known), codes)

    @classmethod
    def joined(cls, parts: list["Labels"]) -> Self:
        """Concatenate several parts of a column."""
        all_words = cls.of(word for part in parts for word in part.words)
        if len(all_words.words) == 1:
            return cls(all_words.words, np.zeros(sum(map(len, parts)), np.uint8))
        recodings = np.split(all_words.codes, np.cumsum([len(part.words) for part in parts])[:-1])
        codes = [recoding.take(part.codes) for recoding, part in zip(recodings, parts, strict=True)]
        return cls(all_words.words, np.concatenate(codes))

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Rows) -> "Labels":
        return Labels(self.words, self.codes[rows])

    def __iter__(self) -> Iterator[str]:
        return map(self.words.__getitem__, self.codes.tolist())

    @property
    def constant(self) -> str | None:
        """The one word that every row has, if there is one."""
        return self.words[self.codes[0]] if len(self.words) == 1 or not np.ptp(self.codes) else None


@dataclass(eq=False)
class Table:
    """Columns of equal length, and what the file says about them."""

    columns: list[Column]
    name: str = ""
    labels: dict[Heading, Labels] = field(default_factory=dict)  # the columns of text
    interval: float | None = None  # seconds between rows, by the header
    start: float = 0.0  # the time of the first row, by the header
    channels: bool = False  # each column is known to be a recording of its own
    bias: dict[str, float] = field(default_factory=dict)  # volts, by terminal
    swept: str = ""  # the name of the swept column, by the header
    kind: str = ""  # as in `Trace`, if the file states it
    quantity: str = ""  # likewise
    diagnostics: list[Diagnostic] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.columns[0].raw) if self.columns else 0

    def apply_setting(self, name: str, value: float, unit: Unit | None = None) -> None:
        """Use a number that the file states beside the data, if it names an interval, a rate or a bias."""
        words = name.lower().replace("_", " ")
        symbol = ""
        if unit:
            symbol, value = unit.symbol, value * unit.scale
        if _INTERVAL.fullmatch(words) and symbol in ("", "s") and _MIN_SETTING < value < _MAX_SETTING:
            self.interval = value
        elif _RATE.fullmatch(words) and symbol in ("", "Hz") and _MIN_SETTING < value < _MAX_SETTING:
            self.interval = 1 / value
        elif terminal_of(name) and symbol in ("", "V") and abs(value) < _MAX_SETTING:
            self.bias[terminal_of(name)] = value

    def part(self, rows: Rows, name: str) -> "Table":
        """Return a table of some of the rows, with `name` appended to this table's name."""
        return replace(
            self,
            name=", ".join(filter(None, (self.name, name))),
            columns=[replace(column, raw=column.raw[rows]) for column in self.columns],
            labels={heading: texts[rows] for heading, texts in self.labels.items()},
            diagnostics=list(self.diagnostics),
        )


def list_columns(columns: list[Column]) -> str:
    """Return the numbers and names of the first columns, for a message that asks the user to pick one."""
    entries = [f"{c.number} {c}" if c.name else c.title for c in columns[:_MAX_LISTED]]
    if len(columns) > _MAX_LISTED:
        entries.append("...")
    return ", ".join(entries)
