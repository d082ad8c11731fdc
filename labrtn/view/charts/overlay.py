"""Puts the results for several measurement conditions on one chart, each in its own colour and shape.

The statistics have a section for each condition. A chart module picks its sections with `results` or
`tables`, and hands them to `overlaid` together with a function that draws one chart.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from labrtn.reports.conditions import conditions_label, distinguishing_labels
from labrtn.reports.statistics import Report, ReportSection
from labrtn.view.charts.chart import SYMBOLS, Chart, Points, Symbol
from labrtn.view.charts.marks import series
from labrtn.view.charts.style import color

T = TypeVar("T")


def results(report: Report, cls: type[T]) -> Iterator[tuple[ReportSection, T]]:
    """Yield each section whose fit is an instance of `cls`, with that fit."""
    return ((section, section.result) for section in report.sections if isinstance(section.result, cls))


def tables(report: Report, name: str) -> Iterator[tuple[ReportSection, pd.DataFrame]]:
    """Yield each section with this name whose table is not empty, with that table."""
    return (
        (section, section.table)
        for section in report[name]
        if section.table is not None and len(section.table)
    )


@dataclass(frozen=True)
class ConditionGroup(Generic[T]):
    """One condition on a chart: its section of the statistics, and its label, colour and shape."""

    section: ReportSection
    subject: T  # the section's fit or table
    label: str  # names what differs from the other conditions; empty if there are no others
    color: str
    symbol: Symbol

    def points(self, x: ArrayLike, y: ArrayLike, label: str = "", **more: Any) -> Points:
        """Return points in this condition's colour and shape."""
        return replace(self.restyled(series(0, x, y, **more)), label=label or self.label)

    def restyled(self, points: Points) -> Points:
        """Return the points with this condition's colour, shape and label."""
        return replace(points, color=self.color, symbol=self.symbol, label=self.label or points.label)


def overlaid(
    sections: Iterable[tuple[ReportSection, T]], draw: Callable[[list[ConditionGroup[T]]], Chart | None]
) -> list[Chart]:
    """Call `draw` once for each kind of trace and unit, with all its conditions, and return the charts."""
    by_kind: dict[tuple[object, ...], list[tuple[ReportSection, T]]] = {}
    for section, subject in sections:
        key = section.conditions.get("kind"), section.conditions.get("unit")
        by_kind.setdefault(key, []).append((section, subject))
    charts = (draw(_styled(pairs)) for pairs in by_kind.values())
    return [chart for chart in charts if chart]


def _styled(pairs: list[tuple[ReportSection, T]]) -> list[ConditionGroup[T]]:
    """Give each condition its label, colour and shape.

    If both the stress voltage and something else vary, the colour shows the voltage and the shape shows the
    rest. Otherwise each condition has its own colour and shape.
    """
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
