"""What the population's charts share."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from labrtn.core.arrays import Floats
from labrtn.reports.report_data import conditions_label, distinguishing_labels
from labrtn.reports.statistics import Report, Section
from labrtn.view.charts.chart import (
    SYMBOLS,
    Axis,
    Cells,
    Chart,
    Line,
    Points,
    Symbol,
    Whiskers,
    x_whiskers,
    y_whiskers,
)
from labrtn.view.charts.style import color, shades

T = TypeVar("T")

MAX_OF_A_SORT = 8  # charts
MAX_POINTS = 1500  # beyond this, points hide each other, and their density is drawn instead
_MAX_QUANTILES = 400
_RANKS_WITH_BARS = 6


def series(index: int, x: ArrayLike, y: ArrayLike, label: str = "", **more: Any) -> Points:
    """Series differ in shape as well as in colour, for print in grey."""
    x, y = np.asarray(x, float), np.asarray(y, float)
    more.setdefault("size", 4.0 if len(x) < 100 else 2.6)
    return Points(x, y, color(index), label, symbol=SYMBOLS[index % len(SYMBOLS)], **more)


def z_scores(
    index: int, values: ArrayLike, label: str = "", links: Sequence[str] = (), **more: Any
) -> Points:
    """Each value against its normal quantile. Of many, the tails are kept whole and the middle is thinned."""
    x = np.asarray(values, float)
    order = np.argsort(x)[: np.count_nonzero(~np.isnan(x))]
    z = special.ndtri((np.arange(len(order)) + 0.5) / max(len(order), 1))
    if len(order) > _MAX_QUANTILES:
        kept = np.unique(np.searchsorted(z, np.linspace(z[0], z[-1], _MAX_QUANTILES)))
        order, z = order[kept], z[kept]
    return series(index, x[order], z, label, links=[links[i] for i in order] if links else (), **more)


def z_errors(points: Points) -> Whiskers:
    """The 95% intervals of a few of these Z-scores, since the share below an order statistic is uncertain."""
    low, high = np.full((2, len(points.y)), np.nan)
    extremes = points.y.min(initial=0.0), points.y.max(initial=0.0)
    at = np.searchsorted(points.y, np.linspace(*extremes, _RANKS_WITH_BARS * bool(len(low))))
    count = 0.5 / special.ndtr(extremes[0])  # the lowest has the rank 1
    ranks = count * special.ndtr(points.y[at]) + 0.5
    low[at], high[at] = special.ndtri(special.betaincinv(ranks, count + 1 - ranks, [[0.025], [0.975]]))
    return Whiskers(points, "y", low, high, faint=True)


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


def crosses(points: Points, table: pd.DataFrame, x: str, y: str) -> list[Whiskers]:
    """The intervals of both coordinates, which are the columns `x` and `y`."""
    return [x_whiskers(points, *ends(table, x)), y_whiskers(points, *ends(table, y))]


def density(x: Axis, y: Axis, across: ArrayLike, up: ArrayLike, noun: str) -> tuple[Cells, Axis]:
    """Counts on a grid, and their colour scale."""
    columns, rows = x.at(np.linspace(0, 1, 25)), y.at(np.linspace(0, 1, 31))
    counts = np.histogram2d(np.asarray(across, float), np.asarray(up, float), [columns, rows])[0]
    i, j = np.nonzero(counts)
    scale = Axis(noun.capitalize(), limits=(1, max(counts.max(), 10)), log=True)
    tips = [f"{noun}: {count:,.0f}" for count in counts[i, j]]
    return Cells(
        columns[i],
        columns[i + 1],
        rows[j],
        rows[j + 1],
        shades(scale.share(counts[i, j])),
        tips,
        values=counts[i, j],
    ), scale


def results(report: Report, sort: type[T]) -> Iterator[tuple[Section, T]]:
    return ((each, each.result) for each in report.sections if isinstance(each.result, sort))


def tables(report: Report, name: str) -> Iterator[tuple[Section, pd.DataFrame]]:
    return ((each, each.table) for each in report[name] if each.table is not None and len(each.table))


@dataclass(frozen=True)
class ConditionGroup(Generic[T]):
    """One condition among those that a chart overlays."""

    section: Section
    subject: T
    label: str  # what tells it from the others; empty if it is alone
    color: str
    symbol: Symbol

    def points(self, x: ArrayLike, y: ArrayLike, label: str = "", **more: Any) -> Points:
        return replace(self.restyled(series(0, x, y, **more)), label=label or self.label)

    def restyled(self, points: Points) -> Points:
        return replace(points, color=self.color, symbol=self.symbol, label=self.label or points.label)


def overlaid(
    found: Iterable[tuple[Section, T]], design: Callable[[list[ConditionGroup[T]]], Chart | None]
) -> list[Chart]:
    """Draw all conditions on one chart for each kind of trace and unit."""
    groups: dict[tuple[object, ...], list[tuple[Section, T]]] = {}
    for section, subject in found:
        groups.setdefault(tuple(map(section.conditions.get, ("kind", "unit"))), []).append((section, subject))
    return [chart for pairs in groups.values() if (chart := design(_cases(pairs)))]


def _cases(pairs: list[tuple[Section, T]]) -> list[ConditionGroup[T]]:
    """Colour tells the stress voltage and shape the rest, if both vary. Otherwise each tells the case."""
    conditions = [section.conditions for section, _ in pairs]
    hues = pd.factorize(np.array([abs(each.get("stress_vg", 0.0)) for each in conditions]), sort=True)[0]
    shapes = pd.factorize(np.array([conditions_label(each | {"stress_vg": 0.0}) for each in conditions]))[0]
    if min(hues.max(), shapes.max()) < 1 or shapes.max() >= len(SYMBOLS):
        hues = shapes = np.arange(len(pairs))
    labels = [label.replace("stress Vg ", "") for label in distinguishing_labels(conditions)]
    return [
        ConditionGroup(*pair, label, color(int(hue)), SYMBOLS[shape % len(SYMBOLS)])
        for pair, label, hue, shape in zip(pairs, labels, hues, shapes, strict=True)
    ]


def at_most(charts: list[Chart]) -> list[Chart]:
    if (more := len(charts) - MAX_OF_A_SORT) <= 0:
        return charts
    last = charts[MAX_OF_A_SORT - 1]
    caption = f"{last.caption} {more} more of this sort are not drawn; the tables have them all."
    return [*charts[: MAX_OF_A_SORT - 1], replace(last, caption=caption)]
