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

import numpy as np
from bokeh import models
from bokeh.embed import json_item
from bokeh.plotting import figure
from matplotlib.image import imsave
from numpy.typing import ArrayLike

from labrtn.view.chart import Area, Axis, Cells, Chart, Line, Mark, Note, Picture, Points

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
    plot: Any = figure(  # type: ignore[call-arg]
        x_axis_type=across,
        y_axis_type="log" if up == "log" else "linear",
        x_range=(1, 10),
        y_range=(1, 10),
        sizing_mode="stretch_both",
        tools="",
        toolbar_location=None,
        outline_line_color=None,
        min_border_left=104 if wide else 10,  # so that stacked frames line up
        min_border_right=24,
    )
    sources = {name: models.ColumnDataSource({c: [] for c in cs}, name=name) for name, cs in _COLUMNS.items()}
    plot.image_url("url", "x", "y", "w", "h", source=sources["picture"])
    cells = plot.quad(
        "left", "right", "top", "bottom", color="color", line_width=0.5, source=sources["cells"]
    )
    plot.patches(
        "xs", "ys", fill_color="color", fill_alpha="opacity", line_color=None, source=sources["areas"]
    )
    plot.multi_line(
        "xs", "ys", line_color="color", line_width="width", line_dash="dash", source=sources["lines"]
    )
    points = plot.scatter(
        "x",
        "y",
        size="size",
        marker="symbol",
        line_color="color",
        fill_color="fill",
        source=sources["points"],
    )
    text = {"text_font": {"value": _FONT}, "text_font_size": "11px", "text_color": _INK}
    plot.text("x", "y", "text", text_align="align", text_baseline="top", source=sources["notes"], **text)
    for clickable in (cells, points):
        clickable.nonselection_glyph = None
    zoom = models.BoxZoomTool(dimensions="width" if wide else "both")
    plot.add_tools(zoom, models.TapTool(renderers=[cells, points]))
    plot.toolbar.active_drag = zoom
    if not wide:
        has_tip = models.CustomJS(code="return cb_data.value != ''")
        plot.add_tools(
            models.HoverTool(renderers=[cells, points], tooltips="@tip", filters={"@tip": has_tip}, limit=1)
        )
    _style(plot.xaxis[0], across, 10 if wide else 4)
    _style(plot.yaxis[0], up, 7)
    plot.grid.grid_line_color = "#f1f3f4"
    return json_item(plot)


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
        "x": _described(chart.x),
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
