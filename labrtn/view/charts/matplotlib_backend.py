"""Draws a `Chart` with matplotlib, in a size and style that suit a journal.

It does not use pyplot and changes no global setting, so it cannot disturb a user's own figures.
"""

import math
from io import BytesIO
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis as DrawnAxis
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Polygon

from labrtn.core.formatting import FRACTION
from labrtn.view.charts.chart import Area, Axis, Cells, Chart, Drawn, Line, Note, Picture, Points
from labrtn.view.charts.style import DENSITY_MAP

Box = tuple[float, float, float, float]

FONT_SIZE = 8
COLUMN, PAGE = 3.5, 7.2  # inches: the widths of a journal's column and of its page

_SYMBOLS = {"circle": "o", "square": "s", "triangle": "^", "diamond": "D"}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_LETTER = 0.066  # inches: about the width of a digit in a tick label
_LEGEND_ROW = 0.15  # inches
# Journals refuse Type 3 fonts. With a fixed salt and no dates, the same run gives the same bytes.
_SAVING: dict[Any, Any] = {"pdf.fonttype": 42, "svg.hashsalt": "labrtn", "savefig.bbox": "standard"}
_METADATA: dict[str, dict[str, None]] = {
    "pdf": {"CreationDate": None},
    "svg": dict.fromkeys(["Date", "Creator", "Format", "Type"]),
    "png": {},
}
_DEFAULT_DPI = {"png": 600, "pdf": 300, "svg": 300}  # in a PDF or SVG, it applies only to embedded images


class _NotebookFigure(Figure):
    """A figure that a notebook can show without pyplot."""

    def _repr_png_(self) -> bytes:
        picture = BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


class _Ticks(ticker.Formatter):
    """Formats ticks as plain numbers. Their common unit and SI prefix go into the axis label, `name`."""

    def __init__(self, axis: Axis) -> None:
        self.log, self.scale, self.name = axis.log, 1.0, axis.name
        if axis.unit == FRACTION:
            self.scale, self.name = 0.01, f"{axis.name} (%)"
        elif axis.unit:
            magnitude = np.sqrt(np.prod(axis.limits)) * 10 if axis.log else np.abs(axis.limits).max()
            power = int(np.clip(3 * np.floor(np.log10(magnitude) / 3), -24, 24))
            if axis.unit in ("s", "Hz") and (axis.log or 0 < power < 6):
                power = 0  # no prefix
            prefix = ticker.EngFormatter.ENG_PREFIXES[power]
            self.scale, self.name = 10.0**power, f"{axis.name} ({prefix}{axis.unit})"

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self.format_ticks([x])[0]

    def format_ticks(self, values: list[float]) -> list[str]:
        scaled = np.divide(values, self.scale)
        if self.log and np.all(scaled > 0) and not np.all((scaled > 0.00999) & (scaled < 1001)):
            digits = (f"{x:.0e}".split("e") for x in scaled)
            return [
                f"{d}×".removeprefix("1×") + f"10{str(int(n)).translate(_SUPERSCRIPTS)}" for d, n in digits
            ]
        if self.log or len(scaled) < 2 or not 1e-4 < np.abs(scaled).max() < 1e6:
            return [self.fix_minus(f"{x:zg}") for x in scaled]
        places = max(0, -int(np.floor(np.log10(abs(scaled[1] - scaled[0])) + 1e-6)))  # 10.001 beside 10.002
        return [self.fix_minus(f"{x:z.{places}f}") for x in scaled]


def new_figure(width: float, height: float) -> Figure:
    """Return an empty figure with this size in inches."""
    figure = _NotebookFigure((width, height), dpi=110, facecolor="white")
    figure.set_layout_engine("none")  # even if the user's matplotlibrc chooses one
    return figure


def chart_figure(chart: Chart) -> Figure:
    """Draw a chart as a figure that is one column or one page wide. It has no title, as it gets a caption.

    The margins are computed here, because matplotlib's layout engines take longer than the drawing.
    """
    width = PAGE if chart.wide else COLUMN
    lower_height = 0.1 + 0.2 * len(chart.lower_panel.y.names) if chart.lower_panel else 0.0
    left, bottom = 0.62, 0.45  # the margins; all lengths here are in inches
    right = 0.85 if chart.scale else 0.2
    main_height = 2.0
    height = bottom + lower_height + main_height + 0.1 + _LEGEND_ROW * max(legend_rows(chart, width - 0.9), 1)
    figure = new_figure(width, height)
    placed = [(figure.add_subplot(), chart, bottom + lower_height, main_height)]
    if chart.lower_panel:
        placed.append((figure.add_subplot(), chart.lower_panel, bottom, lower_height - 0.06))
    for axes, panel, _, _ in placed:
        draw(axes, panel, width=width - 0.9, bar=(1.04, 0, 0.045, 1))
        labels = axes.yaxis.get_major_formatter().format_ticks(list(axes.get_yticks()))
        left = max(left, 0.3 + _LETTER * max(map(len, labels), default=0))
    for axes, _, panel_bottom, panel_height in placed:
        axes.set_position(
            (left / width, panel_bottom / height, (width - left - right) / width, panel_height / height)
        )
    return figure


def saved(figure: Figure, kind: str, dpi: int | None = None) -> bytes:
    """Return the figure's bytes as "pdf", "svg" or "png". The default resolution is that for print."""
    file = BytesIO()
    with mpl.rc_context(_SAVING):
        figure.savefig(file, format=kind, dpi=dpi or _DEFAULT_DPI[kind], metadata=_METADATA[kind])
    return file.getvalue()


def draw(axes: Axes, chart: Chart, *, width: float, bar: Box | None = None, legend: bool = True) -> None:
    """Draw a chart into existing axes that are `width` inches wide.

    `bar` places the colour scale: its left, bottom, width and height, as shares of the axes.
    """
    with mpl.rc_context({"text.parse_math": False}):  # any text may hold a user's dollar signs
        if chart.marks:
            _draw(axes, chart, width, bar, legend)
        else:
            axes.text(0.5, 0.5, chart.caption, ha="center", size=FONT_SIZE, wrap=True)
            axes.set_axis_off()


def _draw(axes: Axes, chart: Chart, width: float, bar: Box | None, legend: bool) -> None:
    """Draw the marks, the axes, the legend and the colour scale of a chart that is not blank."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[:].set_linewidth(0.6)
    axes.set(xscale="log" if chart.x.log else "linear", yscale="log" if chart.y.log else "linear")
    axes.set(xlim=chart.x.limits, ylim=chart.y.limits)
    for order, mark in enumerate(chart.drawn):
        _draw_mark(axes, mark, 1 + order / len(chart.marks))
    label(axes.xaxis, chart.x, length=width - (0.6 if chart.scale else 0))
    label(axes.yaxis, chart.y, length=3.5)
    if chart.lower_panel:
        axes.tick_params(labelbottom=False)
        axes.set_xlabel("")
    if chart.legend and legend:
        axes.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1.02),
            ncols=_legend_columns(chart, width),
            frameon=False,
            fontsize=FONT_SIZE - 1,
            borderpad=0,
            borderaxespad=0,
            handlelength=1.4,
            handletextpad=0.5,
            columnspacing=1.0,
            labelspacing=0.3,
        )
    if chart.scale and bar:
        shades = ScalarMappable((LogNorm if chart.scale.log else Normalize)(*chart.scale.limits), DENSITY_MAP)
        drawn = axes.figure.colorbar(shades, axes.inset_axes(bar))
        drawn.ax.spines[:].set_visible(False)
        label(drawn.ax.yaxis, chart.scale, length=3.5)


def label(drawn: DrawnAxis, axis: Axis, *, length: float) -> None:
    """Label an axis, and give it as many ticks as fit into `length` inches."""
    formatter = _Ticks(axis)
    drawn.set_label_text(formatter.name, fontsize=FONT_SIZE, parse_math=False)
    drawn.set_tick_params(labelsize=FONT_SIZE - 1, width=0.6, length=0 if axis.names else 3)
    if axis.names:
        drawn.set_ticks(range(len(axis.names)), axis.names, parse_math=False)
        return
    low, high = sorted(axis.limits)
    if axis.log:
        max_ticks, decades = int(length / 0.42), np.log10(high / low)
        steps = (1.0, 2.0, 5.0) if 3 * decades < min(max_ticks, 8) else (1.0,)
        drawn.set_major_locator(ticker.LogLocator(subs=steps, numticks=max_ticks + 1))
        drawn.set_minor_locator(ticker.LogLocator(subs="auto") if decades < 5 else ticker.NullLocator())
        drawn.set_minor_formatter(ticker.NullFormatter())
        drawn.set_tick_params(which="minor", width=0.4, length=1.5)
    else:
        letters = max(map(len, formatter.format_ticks(list(np.linspace(low, high, 6)))))
        tick_spacing = (
            0.27 if axis.whole else max(0.2 + _LETTER * letters * (drawn.axes.xaxis is drawn), 0.45)
        )
        min_ticks = 3 if 4 * tick_spacing < 1.25 * length else 2
        if axis.whole:
            min_ticks = 1
        bins = min(max(int(length / tick_spacing), 2), 10)
        drawn.set_major_locator(
            ticker.MaxNLocator(bins, steps=[1, 2, 5, 10], integer=axis.whole, min_n_ticks=min_ticks)
        )
    drawn.set_major_formatter(formatter)


def legend_rows(chart: Chart, width: float) -> int:
    """Return the number of rows that the legend needs, in a chart `width` inches wide."""
    return math.ceil(len(chart.legend) / _legend_columns(chart, width))


def _legend_columns(chart: Chart, width: float) -> int:
    """Return the number of columns for the legend. matplotlib fills one column after another."""
    widths = np.array([0.28 + 0.053 * len(mark.label) for mark in chart.legend])  # inches: symbol and letters
    fitting = (
        columns
        for columns in range(len(widths), 1, -1)
        if sum(part.max() for part in np.array_split(widths, columns)) <= width
    )
    rows = math.ceil(len(widths) / next(fitting, 1))
    return math.ceil(len(widths) / max(rows, 1)) or 1


def _draw_mark(axes: Axes, mark: Drawn, zorder: float) -> None:
    match mark:
        case Line():
            style = "--" if mark.dashed else "-"
            axes.plot(mark.x, mark.y, style, c=mark.color, lw=mark.width, label=mark.label, zorder=zorder)
        case Points():
            axes.plot(
                mark.x,
                mark.y,
                _SYMBOLS[mark.symbol],
                c=mark.color,
                ms=mark.size,
                mfc="white" if mark.hollow else mark.color,
                mew=0.7 if mark.hollow else 0,
                label=mark.label,
                zorder=zorder,
            )
        case Area():
            corners = np.column_stack([mark.x, mark.y])
            axes.add_artist(
                Polygon(corners, fc=mark.color, alpha=mark.opacity, lw=0, label=mark.label, zorder=zorder)
            )
        case Cells():
            x, y = [mark.left, mark.right, mark.right, mark.left], [mark.bottom] * 2 + [mark.top] * 2
            boxes = list(np.transpose([x, y]))
            axes.add_collection(PolyCollection(boxes, fc=mark.colors, lw=0.2, ec="face", zorder=zorder))
        case Picture():
            axes.imshow(mark.colors, extent=(*axes.get_xlim(), *axes.get_ylim()), aspect="auto")
        case Note():
            axes.text(mark.x, mark.y, mark.text, ha=mark.align, va="top", size=FONT_SIZE - 2, clip_on=True)
