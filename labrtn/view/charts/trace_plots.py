"""Lays out all charts of one analyzed trace in one matplotlib figure.

This is what `result.plot()` returns, through `labrtn.core.hooks`, and what `labrtn analyze --plot` saves.
"""

from textwrap import fill

from matplotlib.figure import Figure

from labrtn.analysis.results import RecoveryResult, RtnResult, TraceResult
from labrtn.view.charts import matplotlib_backend
from labrtn.view.charts.classic import dwell_chart, spectrum_chart, time_lag_chart
from labrtn.view.charts.published import method_charts
from labrtn.view.charts.style import ALERT
from labrtn.view.charts.trace import SignalLabel, separated_chart, trace_chart

_WIDTH = 10.0  # inches
_MAX_WARNINGS = 4
_GRID_COLUMNS = 6  # so that a row can hold one, two or three charts of equal width


def plot_result(
    result: TraceResult, figure: Figure | None = None, *, signal: SignalLabel | None = None, name: str = ""
) -> Figure:
    """Draw the trace with its fit, the defects' states, and the standard RTN charts.

    A published method adds the charts of its paper. For "mcmc", each trap's own signal is drawn too.

    Args:
        result: The result of `analyze_rtn` or `analyze_recovery`.
        figure: The figure to draw into. By default a new one is made.
        signal: The label of the y axis, if it is not the result's own quantity and unit.
        name: The trace's name, for the title.
    """
    if not isinstance(result, RtnResult | RecoveryResult):
        raise TypeError(f"A {type(result).__name__} has no time axis, so it cannot be plotted.")
    notes = [fill(text, width=165) for text in result.warnings[:_MAX_WARNINGS]]
    if len(result.warnings) > _MAX_WARNINGS:
        notes.append(f"... and {len(result.warnings) - _MAX_WARNINGS} more in .warnings")

    signal = signal or SignalLabel.of(result.quantity, result.unit, result.values)
    trace = trace_chart(result, signal)
    rows = [(2.8, [trace])]  # each row's height in inches, and its charts
    if trace.lower_panel:
        rows.append(
            (0.2 + 0.3 * len(result.traps) + 0.45 * len(result.multi_state_defects), [trace.lower_panel])
        )
    if isinstance(result, RtnResult):
        if result.posterior and result.traps:
            rows.append((2.6, [separated_chart(result, signal)]))
        views = time_lag_chart(result, signal), spectrum_chart(result, signal), dwell_chart(result)
        if drawn := [view for view in views if view.marks]:
            rows.append((2.6, drawn))
    if of_method := method_charts(result, signal):
        rows.append((2.4, of_method))

    heights = [height for height, _ in rows]
    figure = figure or matplotlib_backend.new_figure(
        _WIDTH, sum(heights) + 0.6 * len(rows) + 0.2 * len(notes)
    )
    figure.set_layout_engine("constrained")
    mosaic = [
        [charts[k * len(charts) // _GRID_COLUMNS].name for k in range(_GRID_COLUMNS)] for _, charts in rows
    ]
    panels = figure.subplot_mosaic(mosaic, height_ratios=heights)  # type: ignore[arg-type]
    if trace.lower_panel:
        panels[trace.lower_panel.name].sharex(panels[trace.name])
    for _, charts in rows:
        for chart in charts:
            width = figure.get_figwidth() / len(charts) - 0.9
            matplotlib_backend.draw(panels[chart.name], chart, width=width)
            if not chart.wide:  # a chart as wide as the figure needs no title of its own
                pad = 7 + 10.5 * matplotlib_backend.legend_rows(chart, width)  # points
                panels[chart.name].set_title(
                    chart.title, loc="left", fontsize=matplotlib_backend.FONT_SIZE + 1, pad=pad
                )
    title = fill(f"{name}: {result.headline}" if name else result.headline, width=120)
    figure.suptitle(title, x=0.01, ha="left", fontsize=matplotlib_backend.FONT_SIZE + 3, parse_math=False)
    if notes:
        figure.supxlabel(
            "\n".join(notes),
            x=0.01,
            ha="left",
            fontsize=matplotlib_backend.FONT_SIZE,
            color=ALERT,
            parse_math=False,
        )
    return figure
