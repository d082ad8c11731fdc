"""Describes a figure as plain data: a `Chart` has two axes and a list of marks, such as lines and points.

Each figure is designed once in this form. `matplotlib_backend` draws it for reports and notebooks, and
`live.bokeh_backend` sends it to the live page. Coordinates are in SI units.
"""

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

_ROUNDING = 1e-12  # values that differ by less than this, relatively, count as equal


@dataclass(frozen=True)
class Axis:
    """An axis or a colour scale.

    With the units A, V, s and Hz, the ticks get an SI prefix. Any other unit is appended to the name.
    """

    name: str
    unit: str = ""
    limits: tuple[float, float] = (0.0, 1.0)
    log: bool = False
    whole: bool = False  # ticks at whole numbers only
    names: tuple[str, ...] = ()  # labels for the ticks at 0, 1, 2, ..., on an axis of categories

    def __post_init__(self) -> None:
        if self.unit not in (*PREFIXED, FRACTION, ""):
            object.__setattr__(self, "name", f"{self.name} ({self.unit})")
            object.__setattr__(self, "unit", "")

    @classmethod
    def around(
        cls, name: str, unit: str, *values: ArrayLike, log: bool = False, margin: float = 0.05
    ) -> "Axis":
        """Return an axis that spans the finite values, plus a `margin` as a share of their range.

        A logarithmic axis ignores values that are not positive, and spans at least one decade.
        """
        finite = np.concatenate([np.ravel(np.asarray(part, dtype=float)) for part in values])
        finite = finite[np.isfinite(finite) & (finite > 0 if log else True)]
        ends = np.array([finite.min(), finite.max()] if len(finite) else [1.0, 1.0])
        low, high = np.log10(ends) if log else ends
        padding = margin * (high - low)
        if log:
            padding = max(padding, (1 - high + low) / 2)
        elif high - low <= _ROUNDING * abs(low):
            padding = 0.05 * abs(low) or 1.0
        ends = np.array([low - padding, high + padding])
        low, high = 10**ends if log else ends
        return cls(name, unit, (float(low), float(high)), log)

    def widened_to(self, *values: Floats) -> "Axis":
        """Return the axis, widened if necessary so that it includes the finite values."""
        finite = np.concatenate([np.ravel(part) for part in values])
        finite = finite[np.isfinite(finite) & (finite > 0 if self.log else True)]
        low, high = self.limits
        if not len(finite) or low <= finite.min() <= finite.max() <= high:
            return self
        wider = self.around(self.name, self.unit, finite, self.limits, log=self.log, margin=0.03).limits
        return replace(
            self, limits=(wider[0] if finite.min() < low else low, wider[1] if finite.max() > high else high)
        )

    def at(self, share: ArrayLike) -> Floats:
        """Return the values at these positions, where 0 is the start of the axis and 1 is its end."""
        low, high = self.limits
        along = np.asarray(share, dtype=float)
        return np.asarray(low * (high / low) ** along if self.log else low + (high - low) * along)

    def share(self, values: Floats) -> Floats:
        """Return the positions of these values, from 0 to 1. This is the inverse of `at`."""
        low, high = self.limits
        return np.log(values / low) / np.log(high / low) if self.log else (values - low) / (high - low)


@dataclass(frozen=True, eq=False)
class Line:
    """A line through points. A NaN leaves a gap. The width is in printer's points."""

    x: Floats
    y: Floats
    color: str = MODEL
    label: str = ""
    width: float = 1.0
    dashed: bool = False


@dataclass(frozen=True, eq=False)
class Points:
    """Markers. On the live page, each may have a tooltip, and a link to the trace that a click opens."""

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
class ErrorBars:
    """The intervals of some points along one axis.

    A chart widens its axes to show them. A bar with an infinite end runs to the edge of the plot.
    """

    points: Points
    along: Literal["x", "y"]
    low: Floats
    high: Floats
    faint: bool = False

    def line(self, axis: Axis) -> Line:
        """Return all bars as one broken line, clipped to the axis."""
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
    """Rectangles, each with its own colour, and on the live page its own tooltip and link."""

    left: Floats
    right: Floats
    bottom: Floats
    top: Floats
    colors: Sequence[str]
    tips: Sequence[str] = ()
    links: Sequence[str] = ()
    values: Floats | None = None  # the numbers behind the colours


@dataclass(frozen=True, eq=False)
class Picture:
    """An image that fills the axes. `colors` is indexed by row from the top, column, and RGB."""

    colors: NDArray[np.uint8]
    values: Floats  # the numbers behind the colours, by row and column


@dataclass(frozen=True)
class Note:
    """A short text that hangs below the point (x, y)."""

    x: float
    y: float
    text: str
    align: Literal["left", "center", "right"] = "center"


Drawn = Line | Points | Area | Cells | Picture | Note  # what a backend must be able to draw
Mark = Drawn | ErrorBars
Labelled = Line | Points | Area  # what can appear in a legend


@dataclass(frozen=True, eq=False)
class Chart:
    """One figure. Its marks are drawn in order, so later ones cover earlier ones."""

    name: str  # identifies it in file names and on the live page
    title: str
    x: Axis
    y: Axis
    marks: Sequence[Mark]
    caption: str = ""
    scale: Axis | None = None  # the colour scale of cells or of a picture
    wide: bool = False  # as wide as a page, not as a column
    lower_panel: "Chart | None" = field(default=None, repr=False)  # shares the x axis

    def __post_init__(self) -> None:
        for mark in self.marks:
            if isinstance(mark, ErrorBars):
                object.__setattr__(
                    self, mark.along, getattr(self, mark.along).widened_to(mark.low, mark.high)
                )

    @property
    def drawn(self) -> list[Drawn]:
        """The marks, with error bars converted to lines."""
        return [m.line(getattr(self, m.along)) if isinstance(m, ErrorBars) else m for m in self.marks]

    @classmethod
    def blank(cls, name: str, title: str, why: str, *, wide: bool = False) -> "Chart":
        """Return a chart without marks, whose caption says `why` there is nothing to draw."""
        return cls(name, title, Axis(""), Axis(""), (), why, wide=wide)

    @property
    def legend(self) -> list[Labelled]:
        """The marks that have a label."""
        return [mark for mark in self.marks if isinstance(mark, Labelled) and mark.label]


def titled(title: str, detail: str) -> str:
    """Return "title: detail", or the title alone if the detail is empty."""
    return f"{title}: {detail}" if detail else title


def legend_entry(label: str, color: str) -> Area:
    """Return a mark that appears in the legend but draws nothing."""
    return Area(np.empty(0), np.empty(0), color, label)


def segments(x0: ArrayLike, y0: ArrayLike, x1: ArrayLike, y1: ArrayLike) -> tuple[Floats, Floats]:
    """Return the x and y of one line, broken by NaN, that draws a segment from each (x0, y0) to (x1, y1)."""
    x0, y0, x1, y1, gaps = np.broadcast_arrays(np.atleast_1d(x0), y0, x1, y1, np.nan)
    return np.column_stack([x0, x1, gaps]).ravel(), np.column_stack([y0, y1, gaps]).ravel()


def x_error_bars(points: Points, low: ArrayLike, high: ArrayLike) -> ErrorBars:
    """Return horizontal bars through the points, from `low` to `high`."""
    return ErrorBars(points, "x", np.asarray(low, float), np.asarray(high, float))


def y_error_bars(points: Points, low: ArrayLike, high: ArrayLike) -> ErrorBars:
    """Return vertical bars through the points, from `low` to `high`."""
    return ErrorBars(points, "y", np.asarray(low, float), np.asarray(high, float))


def stairs(x: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Return the corners of a staircase that holds each value until the next x."""
    if len(x) < 2:
        return x, y
    changes = np.r_[True, (y[1:] != y[:-1]) & ~(np.isnan(y[1:]) & np.isnan(y[:-1]))]
    return np.repeat(np.r_[x[changes], x[-1]], 2)[1:-1], np.repeat(y[changes], 2)


def bars(edges: Floats, heights: Floats) -> tuple[Floats, Floats]:
    """Return the corners of a histogram's outline."""
    return np.repeat(edges, 2), np.r_[0.0, np.repeat(heights, 2), 0.0]


def band(x: Floats, low: Floats, high: Floats, fill: str, opacity: float) -> Area:
    """Return the area between two curves."""
    return Area(np.r_[x, x[::-1]], np.r_[low, high[::-1]], fill, opacity=opacity)
