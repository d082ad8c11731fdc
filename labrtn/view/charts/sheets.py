"""Writes the picture files of the option `--plot`, for `labrtn analyze` and `labrtn spice`.

One trace is drawn with all of its charts. Several traces are drawn small, on sheets of up to 18.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, count, islice
from pathlib import Path
from textwrap import shorten
from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from labrtn.errors import InputError
from labrtn.store.files import write_durably
from labrtn.view.charts import matplotlib_backend
from labrtn.view.charts.inspection import Inspection
from labrtn.view.charts.published import sensitivity_chart
from labrtn.view.charts.style import ALERT, MODEL
from labrtn.view.charts.trace_plots import plot_result

if TYPE_CHECKING:
    from labrtn.circuit.results import Sensitivities

_KINDS = ("png", "pdf", "svg")
_COLUMNS, _ROWS = 3, 6  # of a sheet
_CELL_WIDTH, _CELL_HEIGHT = 3.9, 2.1  # inches, for each small plot
_LABEL_WIDTH = 0.8  # inches of that width go to the labels of the y axis
_MAX_NAME, _MAX_CONTENTS = 56, 52  # characters that fit into the two lines of a small plot's title
_DPI = 200  # enough for a screen; figures for print get more
_TITLE_COLORS = {True: MODEL, False: ALERT, None: "#707070"}  # by `trusted`, which is None without a fit


def check_picture_path(out: Path) -> None:
    """Raise `InputError` unless `out` names a PNG, PDF or SVG file. Call it before a long analysis."""
    if out.suffix.lower()[1:] not in _KINDS or out.is_dir():
        raise InputError(f"--plot must name a file that ends in .png, .pdf or .svg, not {out}")


def write_sensitivities(sensitivities: "Sensitivities", out: Path) -> None:
    """Draw a ring oscillator's sensitivity to threshold shifts."""
    _write(matplotlib_backend.chart_figure(sensitivity_chart(sensitivities)), out)


def write_plots(traces: Iterable[Inspection], out: Path) -> list[Path]:
    """Draw one trace in full, or several on sheets, and return the files that were written.

    The second sheet's name ends in "-2", and so on. Without traces, nothing is written. No file is deleted,
    so the further sheets of an earlier and longer series stay.
    """
    traces = iter(traces)
    first = list(islice(traces, 2))
    if len(first) == 1:
        [only] = first
        if only.result:
            figure = plot_result(only.result, signal=only.signal, name=only.name)
        else:
            figure = matplotlib_backend.chart_figure(only.timeline())
        return [_write(figure, out, _DPI)]
    names = (out.with_stem(f"{out.stem}-{k}") if k > 1 else out for k in count(1))
    return [
        _write(sheet, name, _DPI) for sheet, name in zip(_sheets(chain(first, traces)), names, strict=False)
    ]


def _sheets(traces: Iterator[Inspection]) -> Iterator[Figure]:
    """Yield figures with a small plot of each trace, three across and up to six down."""
    # Only the title and the chart of each trace are kept, because a whole fit takes much memory.
    while page := [(_title(t), t.trusted, t.timeline()) for t in islice(traces, _COLUMNS * _ROWS)]:
        columns = min(len(page), _COLUMNS)
        rows = math.ceil(len(page) / columns)
        figure = matplotlib_backend.new_figure(_CELL_WIDTH * columns, _CELL_HEIGHT * rows)
        figure.set_layout_engine("constrained")
        for number, (title, trusted, chart) in enumerate(page, 1):
            axes = figure.add_subplot(rows, columns, number)
            upper_panel = replace(chart, lower_panel=None)
            matplotlib_backend.draw(axes, upper_panel, width=_CELL_WIDTH - _LABEL_WIDTH, legend=False)
            shade = _TITLE_COLORS[trusted]
            axes.set_title(
                title, loc="left", fontsize=matplotlib_backend.FONT_SIZE - 1, color=shade, parse_math=False
            )
        yield figure


def _title(trace: Inspection) -> str:
    """Return the end of the trace's name, above what its fit contains and whether that fit is trusted."""
    name = trace.name if len(trace.name) <= _MAX_NAME else f"…{trace.name[-_MAX_NAME:]}"
    verdict = {True: "; trusted", False: "; NOT trusted", None: ""}[trace.trusted]
    return f"{name}\n{shorten(trace.contents or 'no fit', _MAX_CONTENTS, placeholder='…')}{verdict}"


def _write(figure: Figure, file: Path, dpi: int | None = None) -> Path:
    try:
        write_durably(file, matplotlib_backend.saved(figure, file.suffix.lower()[1:], dpi))
    except OSError as error:
        raise InputError(f"{file} cannot be written: {error.strerror}") from None
    return file
