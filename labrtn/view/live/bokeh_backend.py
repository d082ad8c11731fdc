"""Converts a `Chart` to JSON for the live page.

The page keeps empty Bokeh plots, called frames (see `frames.py`), each with a data source for every kind of
mark. This module produces the columns of those sources. It does not import Bokeh.
"""

import base64
import re
from collections import defaultdict
from dataclasses import asdict, replace
from io import BytesIO
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from labrtn.view.charts.chart import Area, Axis, Cells, Chart, Drawn, Line, Note, Picture, Points

_PIXELS = 1.5  # per printer's point
COLUMNS = {  # of each data source of a frame
    "picture": ("url", "x", "y", "w", "h"),
    "cells": ("left", "right", "bottom", "top", "color", "tip", "link"),
    "areas": ("xs", "ys", "color", "opacity"),
    "lines": ("xs", "ys", "color", "width", "dash"),
    "points": ("x", "y", "color", "fill", "size", "symbol", "tip", "link"),
    "notes": ("x", "y", "text", "align"),
}


def contents(chart: Chart) -> dict[str, Any]:
    """Return the name of the frame that suits the chart, the two axes, and the columns of each source."""
    columns: dict[str, dict[str, list[Any]]] = {name: defaultdict(list) for name in COLUMNS}
    for mark in chart.drawn:
        name, rows = _rows(mark, chart)
        for column, values in zip(COLUMNS[name], rows, strict=True):
            columns[name][column].extend(values)
    return {
        "frame": f"{'wide' if chart.wide else 'narrow'}-{_scale(chart.x)}-{_scale(chart.y)}",
        "x": _axis_json(replace(chart.x, name="") if chart.lower_panel else chart.x),
        "y": _axis_json(chart.y),
        "sources": {name: {c: columns[name][c] for c in COLUMNS[name]} for name in COLUMNS},
    }


def _scale(axis: Axis) -> str:
    """Return "linear", "log", or "lanes" for an axis whose ticks are names."""
    if axis.names:
        return "lanes"
    return "log" if axis.log else "linear"


def _axis_json(axis: Axis) -> dict[str, Any]:
    """Return the axis as a dictionary, with its name changed so that Bokeh cannot read it as TeX."""
    return asdict(axis) | {"name": re.sub(r"[$\\]", "\\g<0>\N{ZERO WIDTH SPACE}", axis.name)}


def _rows(mark: Drawn, chart: Chart) -> tuple[str, list[Any]]:
    """Return the name of the source that takes this mark, and the values for each of its columns."""
    match mark:
        case Line():
            dash = "dashed" if mark.dashed else "solid"
            width = max(_PIXELS * mark.width, 1.0)  # a line of exactly one pixel is the fastest to draw
            return "lines", [[_packed(mark.x)], [_packed(mark.y)], [mark.color], [width], [dash]]
        case Area():
            return "areas", [[_packed(mark.x)], [_packed(mark.y)], [mark.color], [mark.opacity]]
        case Points():
            mark = _finite(mark)
            looks = (mark.color, "white" if mark.hollow else mark.color, _PIXELS * mark.size, mark.symbol)
            count = len(mark.x)
            same = [[look] * count for look in looks]
            return "points", [mark.x.tolist(), mark.y.tolist(), *same, *_tips_and_links(mark, count)]
        case Cells():
            sides = [side.tolist() for side in (mark.left, mark.right, mark.bottom, mark.top)]
            return "cells", [*sides, mark.colors, *_tips_and_links(mark, len(mark.colors))]
        case Picture():
            from matplotlib.image import imsave  # late, so that the page opens sooner

            (left, right), (bottom, top) = chart.x.limits, chart.y.limits
            file = BytesIO()
            imsave(file, mark.colors, format="png", origin="upper", pil_kwargs={"compress_level": 1})
            url = "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
            return "picture", [[url], [left], [top], [right - left], [top - bottom]]
        case Note():
            return "notes", [[float(mark.x)], [float(mark.y)], [mark.text], [mark.align]]


def _finite(points: Points) -> Points:
    """Drop the points that are not finite, because JSON has no NaN."""
    keep = np.flatnonzero(np.isfinite(points.x + points.y))
    tips, links = ([words[i] for i in keep] for words in _tips_and_links(points, len(points.x)))
    return replace(points, x=points.x[keep], y=points.y[keep], tips=tips, links=links)


def _tips_and_links(mark: Points | Cells, count: int) -> list[list[str]]:
    return [list(words) or [""] * count for words in (mark.tips, mark.links)]


def _packed(values: ArrayLike) -> dict[str, str]:
    """Encode an array as base64, which keeps NaN and is quicker to send and parse than a list."""
    return {"float64": base64.b64encode(np.asarray(values, "<f8").tobytes()).decode()}
