"""A figure as data. `paper` draws it with matplotlib and `screen` with Bokeh, so each is designed once."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from labrtn.core.arrays import Floats
from labrtn.core.formatting import FRACTION, PREFIXED
from labrtn.view.charts.style import MODEL, tint

Symbol = Literal["circle", "square", "triangle", "diamond"]
SYMBOLS: tuple[Symbol, ...] = ("circle", "square", "triangle", "diamond")

_ROUNDING = 1e-12  # values this close, relatively, are one


@dataclass(frozen=True)
class Axis:
    """Ticks are in engineering notation for the units that take it. Any other unit moves into the name."""

    name: str
    unit: str = ""
    limits: tuple[float, float] = (0.0, 1.0)
    log: bool = False
    whole: bool = False  # ticks at whole numbers only
    names: tuple[str, ...] = ()  # of the ticks at 0, 1, 2...

    def __post_init__(self) -> None:
        if self.unit not in (*PREFIXED, FRACTION, ""):
            object.__setattr__(self, "name", f"{self.name} ({self.unit})")
            object.__setattr__(self, "unit", "")

    @classmethod
    def around(
        cls, name: str, unit: str, *values: ArrayLike, log: bool = False, margin: float = 0.05
    ) -> "Axis":
        """An axis that shows all of the values that it can. A logarithmic one spans a decade or more."""
        seen = np.concatenate([np.ravel(np.asarray(part, dtype=float)) for part in values])
        seen = seen[np.isfinite(seen) & (seen > 0 if log else True)]
        ends = np.array([seen.min(), seen.max()] if len(seen) else [1.0, 1.0])
        low, high = np.log10(ends) if log else ends
        room = margin * (high - low)
        if log:
            room = max(room, (1 - high + low) / 2)
        elif high - low <= _ROUNDING * abs(low):
            room = 0.05 * abs(low) or 1.0
        ends = np.array([low - room, high + room])
        low, high = 10**ends if log else ends
        return cls(name, unit, (float(low), float(high)), log)

    def showing(self, *values: Floats) -> "Axis":
        """Return the axis, widened if need be to show all of the values that it can."""
        seen = np.concatenate([np.ravel(part) for part in values])
        seen = seen[np.isfinite(seen) & (seen > 0 if self.log else True)]
        low, high = self.limits
        if not len(seen) or low <= seen.min() <= seen.max() <= high:
            return self
        wider = self.around(self.name, self.unit, seen, self.limits, log=self.log, margin=0.03).limits
        return replace(
            self, limits=(wider[0] if seen.min() < low else low, wider[1] if seen.max() > high else high)
        )

    def at(self, share: ArrayLike) -> Floats:
        """The values that lie these shares of the way along."""
        low, high = self.limits
        along = np.asarray(share, dtype=float)
        return np.asarray(low * (high / low) ** along if self.log else low + (high - low) * along)

    def share(self, values: Floats) -> Floats:
        low, high = self.limits
        return np.log(values / low) / np.log(high / low) if self.log else (values - low) / (high - low)


@dataclass(frozen=True, eq=False)
class Line:
    """NaN breaks the line."""

    x: Floats
    y: Floats
    color: str = MODEL
    label: str = ""
    width: float = 1.0
    dashed: bool = False


@dataclass(frozen=True, eq=False)
class Points:
    """On the page, each point may have a tip, and a link: the trace that a click opens."""

    x: Floats
    y: Floats
    color: str = MODEL
    label: str = ""
    size: float = 4.0
    symbol: Symbol = "circle"
    hollow: bool = False
    tips: Sequence[str] = ()
    links: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Whiskers:
    """The intervals of some points. A chart widens its axes to show them. An open end runs to the edge."""

    points: Points
    along: Literal["x", "y"]
    low: Floats
    high: Floats
    faint: bool = False

    def line(self, axis: Axis) -> Line:
        low, high = np.clip([self.low, self.high], min(axis.limits), max(axis.limits))
        x, y = self.points.x, self.points.y
        corners = segments(low, y, high, y) if self.along == "x" else segments(x, low, x, high)
        return Line(*corners, tint(self.points.color) if self.faint else self.points.color, width=0.6)


@dataclass(frozen=True, eq=False)
class Area:
    """A filled polygon."""

    x: Floats
    y: Floats
    color: str
    label: str = ""
    opacity: float = 1.0


@dataclass(frozen=True, eq=False)
class Cells:
    """Rectangles, each of its own colour."""

    left: Floats
    right: Floats
    bottom: Floats
    top: Floats
    colors: Sequence[str]
    tips: Sequence[str] = ()
    links: Sequence[str] = ()
    values: Floats | None = None  # that the colours stand for


@dataclass(frozen=True, eq=False)
class Picture:
    """Fills the axes. Colours are over (row from the top, column, RGB)."""

    colors: NDArray[np.uint8]
    values: Floats  # that the colours stand for, over (row, column)


@dataclass(frozen=True)
class Note:
    x: float
    y: float
    text: str
    align: Literal["left", "center", "right"] = "center"


Drawn = Line | Points | Area | Cells | Picture | Note
Mark = Drawn | Whiskers
Labelled = Line | Points | Area


@dataclass(frozen=True, eq=False)
class Chart:
    name: str  # for files and for the page's panels
    title: str
    x: Axis
    y: Axis
    marks: Sequence[Mark]
    caption: str = ""
    scale: Axis | None = None  # what the colours of cells or of a picture stand for
    wide: bool = False
    under: "Chart | None" = field(default=None, repr=False)  # shares the x axis

    def __post_init__(self) -> None:
        for mark in self.marks:
            if isinstance(mark, Whiskers):
                object.__setattr__(self, mark.along, getattr(self, mark.along).showing(mark.low, mark.high))

    @property
    def drawn(self) -> list[Drawn]:
        return [m.line(getattr(self, m.along)) if isinstance(m, Whiskers) else m for m in self.marks]

    @classmethod
    def blank(cls, name: str, title: str, why: str, *, wide: bool = False) -> "Chart":
        return cls(name, title, Axis(""), Axis(""), (), why, wide=wide)

    @property
    def legend(self) -> list[Labelled]:
        return [mark for mark in self.marks if isinstance(mark, Labelled) and mark.label]


def key(label: str, color: str) -> Area:
    """An entry for the legend alone."""
    return Area(np.empty(0), np.empty(0), color, label)


def segments(x0: ArrayLike, y0: ArrayLike, x1: ArrayLike, y1: ArrayLike) -> tuple[Floats, Floats]:
    """The corners of one broken line that draws many separate ones."""
    x0, y0, x1, y1, gaps = np.broadcast_arrays(np.atleast_1d(x0), y0, x1, y1, np.nan)
    return np.column_stack([x0, x1, gaps]).ravel(), np.column_stack([y0, y1, gaps]).ravel()


def x_whiskers(points: Points, low: ArrayLike, high: ArrayLike) -> Whiskers:
    return Whiskers(points, "x", np.asarray(low, float), np.asarray(high, float))


def y_whiskers(points: Points, low: ArrayLike, high: ArrayLike) -> Whiskers:
    return Whiskers(points, "y", np.asarray(low, float), np.asarray(high, float))


def stairs(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """The corners of a line that holds each value until the next x."""
    if len(x) < 2:
        return x, y
    changes = np.r_[True, (y[1:] != y[:-1]) & ~(np.isnan(y[1:]) & np.isnan(y[:-1]))]
    return np.repeat(np.r_[x[changes], x[-1]], 2)[1:-1], np.repeat(y[changes], 2)


def bars(edges: Floats, heights: Floats) -> tuple[Floats, Floats]:
    """The outline of a histogram."""
    return np.repeat(edges, 2), np.r_[0.0, np.repeat(heights, 2), 0.0]
