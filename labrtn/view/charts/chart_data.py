"""Writes the numbers behind a chart as CSV, so that the figure can be drawn again in another program.

`labrtn report --figures` saves one such file beside each picture.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from labrtn.core.formatting import FRACTION
from labrtn.formats.writers.common import escape_formula
from labrtn.view.charts.chart import Area, Axis, Cells, Chart, ErrorBars, Line, Mark, Picture, Points

_COLUMNS = ["panel", "series", "mark", "x", "y", "x_low", "x_high", "y_low", "y_high", "value"]


def numbers_csv(chart: Chart) -> bytes:
    """Return a CSV file with a row for each point, corner or cell of the chart, in SI units.

    The columns that end in `_low` and `_high` hold a point's interval, or the sides of a cell.
    """
    tables = [
        pd.DataFrame(columns).assign(
            panel=panel.name, series=escape_formula(name), mark=type(mark).__name__.lower()
        )
        for panel in filter(None, (chart, chart.lower_panel))
        for name, mark, columns in _series(panel)
    ]
    table = pd.concat([pd.DataFrame(columns=_COLUMNS[:3]), *tables], ignore_index=True).reindex(
        columns=_COLUMNS
    )
    names = {"x": chart.x, "y": chart.y, "value": chart.scale}
    table = table.dropna(axis=1, how="all").rename(columns={k: _heading(k, v) for k, v in names.items() if v})
    return table.to_csv(index=False, float_format="%.9g", lineterminator="\n").encode("utf-8-sig", "replace")


def _heading(column: str, axis: Axis) -> str:
    heading = f"{column}: {axis.name}"
    return heading if axis.unit in ("", FRACTION) else f"{heading} ({axis.unit})"


def _series(chart: Chart) -> Iterator[tuple[str, Mark, dict[str, Any]]]:
    """Yield the name, the mark and the columns of each mark that holds data."""
    labels = {mark.color: mark.label for mark in reversed(chart.legend)}  # a fit has its points' colour
    for number, mark in enumerate(chart.marks, 1):
        if isinstance(mark, Line | Points | Area) and len(mark.x):
            columns = {"x": mark.x, "y": mark.y}
            for bars in chart.marks:
                if isinstance(bars, ErrorBars) and bars.points is mark:
                    columns |= {f"{bars.along}_low": bars.low, f"{bars.along}_high": bars.high}
            yield mark.label or f"{labels.get(mark.color, 'series')} ({number})", mark, columns
        elif isinstance(mark, Cells):
            sides = {"x_low": mark.left, "x_high": mark.right, "y_low": mark.bottom, "y_high": mark.top}
            yield chart.title, mark, sides | ({} if mark.values is None else {"value": mark.values})
        elif isinstance(mark, Picture):
            rows, columns_at = np.nonzero(mark.values)
            n_rows, n_columns = mark.values.shape
            across, down = (columns_at + 0.5) / n_columns, (rows + 0.5) / n_rows
            yield (
                chart.title,
                mark,
                {"x": chart.x.at(across), "y": chart.y.at(1 - down), "value": mark.values[rows, columns_at]},
            )
