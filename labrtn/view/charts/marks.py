"""Builds the marks that many charts of the statistics share: series of points, error bars and densities."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from labrtn.core.arrays import Floats
from labrtn.view.charts.chart import SYMBOLS, Axis, Cells, ErrorBars, Points, x_error_bars, y_error_bars
from labrtn.view.charts.style import color, shades


def series(index: int, x: ArrayLike, y: ArrayLike, label: str = "", **more: Any) -> Points:
    """Return points in the colour and shape of series number `index`. Shapes help in greyscale print."""
    x, y = np.asarray(x, float), np.asarray(y, float)
    more.setdefault("size", 4.0 if len(x) < 100 else 2.6)
    return Points(x, y, color(index), label, symbol=SYMBOLS[index % len(SYMBOLS)], **more)


def interval_ends(table: pd.DataFrame, name: str) -> tuple[Floats, Floats]:
    """Return the columns that hold the low and the high end of the interval of column `name`."""
    return table[f"{name}_low"].to_numpy(float), table[f"{name}_high"].to_numpy(float)


def error_crosses(points: Points, table: pd.DataFrame, x: str, y: str) -> list[ErrorBars]:
    """Return the horizontal and vertical error bars of points that show the columns `x` and `y`."""
    return [x_error_bars(points, *interval_ends(table, x)), y_error_bars(points, *interval_ends(table, y))]


def density(x: Axis, y: Axis, across: ArrayLike, up: ArrayLike, noun: str) -> tuple[Cells, Axis]:
    """Return a two-dimensional histogram of points, and its logarithmic colour scale."""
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
