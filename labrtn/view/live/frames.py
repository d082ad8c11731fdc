"""Builds frames: empty Bokeh plots for the live page, with a renderer for each kind of mark.

The page embeds each frame once, and then only replaces its data with the columns from `bokeh_backend`. That
is quick, and the browser's memory does not grow.
"""

from typing import Any

import bokeh.models
from bokeh.embed import json_item

from labrtn.view.live.bokeh_backend import COLUMNS

models: Any = bokeh.models  # its type stubs are incomplete

_INK, _RULE = "#3c4043", "#9aa0a6"
_FONT = "system-ui, sans-serif"


def frame(name: str) -> Any:
    """Return a frame as JSON for `Bokeh.embed.embed_item`.

    The name gives the shape, the x scale and the y scale, as in "wide-log-linear". A wide frame zooms only
    along x. The scale "lanes" has names for ticks.
    """
    shape, across, up = name.split("-")
    wide = shape == "wide"
    x_scale, y_scale = (
        models.LogScale() if scale == "log" else models.LinearScale() for scale in (across, up)
    )
    plot = models.Plot(
        x_scale=x_scale,
        y_scale=y_scale,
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
        source = models.ColumnDataSource({column: [] for column in COLUMNS[name]}, name=name)
        renderers[name] = plot.add_glyph(source, glyph, selection_glyph=None, nonselection_glyph=None)
    for dimension, (side, scale, max_ticks) in enumerate(
        [("below", across, 10 if wide else 4), ("left", up, 7)]
    ):
        axis = models.LogAxis() if scale == "log" else models.LinearAxis()
        _style(axis, scale, max_ticks)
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
    """Return the glyph of each source, from the bottom layer to the top. Their strings name columns."""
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


def _style(drawn: Any, scale: str, max_ticks: int) -> None:
    """Set an axis's fonts and colours, and let `static/plots.js` place and label its ticks."""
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
        args={"log": scale == "log", "whole": False, "maxTicks": max_ticks},
        major_code="return tickPlaces(cb_data.start, cb_data.end, log, whole, maxTicks)",
        minor_code="return []",
    )
    drawn.formatter = models.CustomJSTickFormatter(
        args={"unit": "", "log": scale == "log"}, code="return tickText(tick, ticks, unit, log)"
    )
