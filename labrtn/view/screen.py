"""Draws charts with Bokeh, for the live page.

A frame is an empty plot with a renderer for each kind of mark. The page builds each frame once and from then
on only swaps its columns, which is quick and keeps the browser's memory flat.
"""

import base64
import re
from collections import defaultdict
from dataclasses import asdict, replace
from functools import cache
from io import BytesIO
from typing import Any

import bokeh.models
import numpy as np
from bokeh.embed import json_item
from numpy.typing import ArrayLike

from labrtn.view.chart import Area, Axis, Cells, Chart, Line, Mark, Note, Picture, Points

models: Any = bokeh.models  # its type stubs are incomplete

FRAMES = [
    f"{shape}-{across}-{up}"
    for shape in ("wide", "narrow")
    for across in ("linear", "log")
    for up in ("linear", "log", "lanes")
]
_PIXELS = 1.5  # to a printer's point
_INK, _RULE = "#3c4043", "#9aa0a6"
_FONT = "system-ui, sans-serif"
_COLUMNS = {
    "picture": ("url", "x", "y", "w", "h"),
    "cells": ("left", "right", "bottom", "top", "color", "tip", "link"),
    "areas": ("xs", "ys", "color", "opacity"),
    "lines": ("xs", "ys", "color", "width", "dash"),
    "points": ("x", "y", "color", "fill", "size", "symbol", "tip", "link"),
    "notes": ("x", "y", "text", "align"),
}


@cache
def frame(name: str) -> Any:
    """For `Bokeh.embed.embed_item`. A wide frame zooms along x only, and lanes have named ticks."""
    shape, across, up = name.split("-")
    wide = shape == "wide"
    scales = [models.LogScale() if scale == "log" else models.LinearScale() for scale in (across, up)]
    plot = models.Plot(
        x_scale=scales[0],
        y_scale=scales[1],
        x_range=models.Range1d(1, 10),
        y_range=models.Range1d(1, 10),
        sizing_mode="stretch_both",
        toolbar_location=None,
        outline_line_color=None,
        min_border_left=104 if wide else 10,  # so that stacked frames line up
        min_border_right=24,
    )
    renderers = {}
    for name, glyph in _glyphs().items():
        source = models.ColumnDataSource({column: [] for column in _COLUMNS[name]}, name=name)
        renderers[name] = plot.add_glyph(source, glyph, selection_glyph=None, nonselection_glyph=None)
    for dimension, (side, scale, most) in enumerate([("below", across, 10 if wide else 4), ("left", up, 7)]):
        axis = models.LogAxis() if scale == "log" else models.LinearAxis()
        _style(axis, scale, most)
        plot.add_layout(axis, side)
        plot.add_layout(models.Grid(dimension=dimension, axis=axis, grid_line_color="#f1f3f4"))

    clickable = [renderers["cells"], renderers["points"]]
    zoom = models.BoxZoomTool(dimensions="width" if wide else "both")
    plot.add_tools(zoom)
    plot.toolbar.active_drag = zoom
    if not wide:
        tipped = {"@tip": models.CustomJS(code="return cb_data.value != ''")}
        plot.add_tools(models.HoverTool(renderers=clickable, tooltips="@tip", filters=tipped, limit=1))
        plot.add_tools(models.TapTool(renderers=clickable))
    return json_item(plot)


def _glyphs() -> dict[str, Any]:
    """From the bottom layer to the top. Each string names a column."""
    corners = {side: side for side in ("left", "right", "bottom", "top")}
    font = {"text_font": {"value": _FONT}, "text_font_size": "11px", "text_color": _INK}
    return {
        "picture": models.ImageURL(url="url", x="x", y="y", w="w", h="h"),
        "cells": models.Quad(**corners, fill_color="color", line_color="color", line_width=0.5),
        "areas": models.Patches(fill_color="color", fill_alpha="opacity", line_color=None),
        "lines": models.MultiLine(line_color="color", line_width="width", line_dash="dash"),
        "points": models.Scatter(size="size", marker="symbol", line_color="color", fill_color="fill"),
        "notes": models.Text(text_align="align", text_baseline="top", **font),
    }


def _style(drawn: Any, scale: str, most: int) -> None:
    drawn.update(
        axis_label_text_font_style="normal",
        axis_label_text_font_size="12px",
        axis_label_text_font=_FONT,
        axis_label_text_color=_INK,
        major_label_text_font=_FONT,
        major_label_text_color=_INK,
        major_label_policy=models.NoOverlap(min_distance=0 if scale == "lanes" else 6),
        axis_line_color=_RULE,
        major_tick_line_color=_RULE,
        major_tick_in=0,
        major_tick_out=4,
        minor_tick_line_color=None,
    )
    if scale == "lanes":
        drawn.ticker = models.FixedTicker(ticks=[])  # the page fills in the names
        return
    drawn.ticker = models.CustomJSTicker(
        args={"log": scale == "log", "whole": False, "most": most},
        major_code="return tickPlaces(cb_data.start, cb_data.end, log, whole, most)",
        minor_code="return []",
    )
    drawn.formatter = models.CustomJSTickFormatter(
        args={"unit": "", "log": scale == "log"}, code="return tickText(tick, ticks, unit, log)"
    )


def contents(chart: Chart) -> dict[str, Any]:
    """What the page puts into the chart's frame."""
    columns: dict[str, dict[str, list[Any]]] = {name: defaultdict(list) for name in _COLUMNS}
    for mark in chart.marks:
        name, rows = _rows(mark, chart)
        for column, values in zip(_COLUMNS[name], rows, strict=True):
            columns[name][column].extend(values)
    return {
        "frame": f"{'wide' if chart.wide else 'narrow'}-{_scale(chart.x)}-{_scale(chart.y)}",
        "x": _described(replace(chart.x, name="") if chart.under else chart.x),
        "y": _described(chart.y),
        "sources": {name: {c: columns[name][c] for c in _COLUMNS[name]} for name in _COLUMNS},
    }


def _scale(axis: Axis) -> str:
    return "lanes" if axis.names else "log" if axis.log else "linear"


def _described(axis: Axis) -> dict[str, Any]:
    """A unit may come from a user's file, and Bokeh would take dollars and backslashes for TeX."""
    return asdict(axis) | {"name": re.sub(r"[$\\]", "\\g<0>\N{ZERO WIDTH SPACE}", axis.name)}


def _rows(mark: Mark, chart: Chart) -> tuple[str, list[Any]]:
    """The source that takes this mark, and the values for each of its columns."""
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
            return "points", [mark.x.tolist(), mark.y.tolist(), *same, *_words(mark, count)]
        case Cells():
            sides = [side.tolist() for side in (mark.left, mark.right, mark.bottom, mark.top)]
            return "cells", [*sides, mark.colors, *_words(mark, len(mark.colors))]
        case Picture():
            from matplotlib.image import imsave  # late, so that the page opens sooner

            (left, right), (bottom, top), file = chart.x.limits, chart.y.limits, BytesIO()
            imsave(file, mark.colors, format="png", origin="upper", pil_kwargs={"compress_level": 1})
            url = "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
            return "picture", [[url], [left], [top], [right - left], [top - bottom]]
        case Note():
            return "notes", [[float(mark.x)], [float(mark.y)], [mark.text], [mark.align]]


def _finite(points: Points) -> Points:
    """JSON has no NaN."""
    keep = np.flatnonzero(np.isfinite(points.x + points.y))
    tips, links = ([words[i] for i in keep] for words in _words(points, len(points.x)))
    return replace(points, x=points.x[keep], y=points.y[keep], tips=tips, links=links)


def _words(mark: Points | Cells, count: int) -> list[list[str]]:
    return [list(words) or [""] * count for words in (mark.tips, mark.links)]


def _packed(values: ArrayLike) -> dict[str, str]:
    return {"float64": base64.b64encode(np.asarray(values, "<f8").tobytes()).decode()}
