"""What the population's charts share."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from labrtn.analysis.results import Floats
from labrtn.pipeline.statistics import Section
from labrtn.view.chart import Axis, Cells, Chart, Line, Points, Symbol, x_whiskers, y_whiskers
from labrtn.view.evidence import differences
from labrtn.view.style import color, shades

T = TypeVar("T")

MOST_OF_A_SORT = 8  # charts
MOST_POINTS = 1500  # beyond this, points hide each other, and their density is drawn instead
_SYMBOLS: tuple[Symbol, ...] = ("circle", "square", "triangle", "diamond")
_MOST_QUANTILES = 400


def series(index: int, x: ArrayLike, y: ArrayLike, label: str = "", **more: Any) -> Points:
    """Series differ in shape as well as in colour, for print in grey."""
    x, y = np.asarray(x, float), np.asarray(y, float)
    more.setdefault("size", 4.0 if len(x) < 100 else 2.6)
    return Points(x, y, color(index), label, symbol=_SYMBOLS[index % len(_SYMBOLS)], **more)


def z_scores(
    index: int, values: ArrayLike, label: str = "", links: Sequence[str] = (), **more: Any
) -> Points:
    """Each value against its normal quantile. Of many, the tails are kept whole and the middle is thinned."""
    x = np.asarray(values, float)
    order = np.argsort(x)[: np.count_nonzero(~np.isnan(x))]
    z = special.ndtri((np.arange(len(order)) + 0.5) / max(len(order), 1))
    if len(order) > _MOST_QUANTILES:
        kept = np.unique(np.searchsorted(z, np.linspace(z[0], z[-1], _MOST_QUANTILES)))
        order, z = order[kept], z[kept]
    return series(index, x[order], z, label, links=[links[i] for i in order] if links else (), **more)


def z_axis(*points: Points, beyond: float = 0.3) -> Axis:
    reach = max(float(np.abs(each.y).max(initial=1)) for each in points)
    return Axis("Z-score (σ)", limits=(-reach - 0.3, reach + beyond), whole=True)


def z_curve(x: Axis, above: Callable[[Floats], Floats], **looks: Any) -> Line:
    """A distribution on a Z-score axis, from its probability of lying above each value."""
    along = x.at(np.linspace(0, 1, 200))
    share = above(along)
    return Line(along, -special.ndtri(np.where((share > 0) & (share < 1), share, np.nan)), **looks)


def ends(table: pd.DataFrame, name: str) -> tuple[Floats, Floats]:
    return table[f"{name}_low"].to_numpy(float), table[f"{name}_high"].to_numpy(float)


def crosses(points: Points, table: pd.DataFrame, x: tuple[Axis, str], y: tuple[Axis, str]) -> list[Line]:
    """The intervals of both coordinates. Each is given by its axis and its column."""
    return [x_whiskers(points, x[0], *ends(table, x[1])), y_whiskers(points, y[0], *ends(table, y[1]))]


def density(x: Axis, y: Axis, across: ArrayLike, up: ArrayLike, noun: str) -> tuple[Cells, Axis]:
    """Counts on a grid, and their colour scale."""
    columns, rows = x.at(np.linspace(0, 1, 25)), y.at(np.linspace(0, 1, 31))
    counts = np.histogram2d(np.asarray(across, float), np.asarray(up, float), [columns, rows])[0]
    i, j = np.nonzero(counts)
    scale = Axis(noun.capitalize(), limits=(1, max(counts.max(), 10)), log=True)
    tips = [f"{noun}: {count:,.0f}" for count in counts[i, j]]
    return Cells(
        columns[i], columns[i + 1], rows[j], rows[j + 1], shades(scale.share(counts[i, j])), tips
    ), scale


def for_each(found: Iterable[tuple[Section, T]], design: Callable[[Section, T], Chart | None]) -> list[Chart]:
    """A chart for each section of the statistics, titled with the conditions that tell it from the others."""
    pairs = list(found)
    charts = []
    for (section, subject), own in zip(pairs, differences([s.conditions for s, _ in pairs]), strict=True):
        if chart := design(section, subject):
            charts.append(replace(chart, title=f"{chart.title}: {own}") if own else chart)
    return at_most(charts)


def at_most(charts: list[Chart]) -> list[Chart]:
    if (more := len(charts) - MOST_OF_A_SORT) <= 0:
        return charts
    last = charts[MOST_OF_A_SORT - 1]
    caption = f"{last.caption} {more} more of this sort are not drawn; the tables have them all."
    return [*charts[: MOST_OF_A_SORT - 1], replace(last, caption=caption)]
