"""Shows a run, the result of one trace, a fit or a lifetime in a Jupyter notebook, as tables and pictures.

Their `_repr_html_` methods reach `html` through `labrtn.core.hooks`.
"""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from functools import singledispatch

from matplotlib.figure import Figure

from labrtn.analysis.results import RecoveryResult, RtnResult, TraceResult
from labrtn.circuit.results import Sensitivities
from labrtn.pipeline.run import Run
from labrtn.reports.conditions import conditions_label
from labrtn.reports.findings import section_findings
from labrtn.reports.lifetime import LifetimeReport
from labrtn.reports.report_data import ReportData
from labrtn.reports.statistics import Options, Report, ReportSection
from labrtn.reports.tables import TextTable, text_table
from labrtn.stats.results import Result
from labrtn.view.charts import matplotlib_backend
from labrtn.view.charts.chart import Chart
from labrtn.view.charts.inspection import result_tables
from labrtn.view.charts.lifetime import lifetime_charts
from labrtn.view.charts.population import fit_charts, population_charts
from labrtn.view.charts.published import sensitivity_chart
from labrtn.view.html.lifetime import lifetime_findings
from labrtn.view.html.markup import part

_MAX_PICTURES, _MAX_ROWS = 4, 20
_DPI = 130


@dataclass(frozen=True)
class _Display:
    """What to show for one object."""

    title: str
    tables: Sequence[TextTable] = ()
    warnings: Sequence[str] = ()
    charts: Sequence[Chart] = ()
    figures: Sequence[Figure] = ()  # that matplotlib has drawn already


def html(subject: object) -> str:
    """Return the HTML that a notebook shows for `subject`, with its pictures embedded as PNG."""
    display = _display(subject)
    pictures = [("", figure) for figure in display.figures]
    pictures += [
        (f"{c.title}. {c.caption}", matplotlib_backend.chart_figure(c))
        for c in display.charts[:_MAX_PICTURES]
    ]
    encoded = [
        (
            caption,
            round(100 * figure.get_figwidth()),
            base64.b64encode(matplotlib_backend.saved(figure, "png", _DPI)).decode(),
        )
        for caption, figure in pictures
    ]
    tables = [
        TextTable(table.header, table.rows[:_MAX_ROWS], table.omitted + len(table.rows[_MAX_ROWS:]))
        for table in display.tables
    ]
    return part("notebook", display.title, tables, display.warnings, encoded)


@singledispatch
def _display(subject: object) -> _Display:
    """Choose what to show, by the type of `subject`. A function is registered below for each type."""
    return _Display(repr(subject))


@_display.register
def _(result: TraceResult) -> _Display:
    if not isinstance(result, RtnResult | RecoveryResult):
        return _Display(result.headline, warnings=result.warnings)
    return _Display(result.headline, list(result_tables(result, result.unit)), figures=[result.plot()])


@_display.register
def _(run: Run) -> _Display:
    """Show the counts, the corrections and the charts that need no statistics, since those take seconds."""
    counts = run.traces.groupby("kind").agg(
        traces=("kind", "size"),
        analyzed=("analyzed", "sum"),
        trusted=("trusted", "sum"),
        traps=("traps", "sum"),
        emissions=("emissions", "sum"),
    )
    tables = [text_table(counts.astype(int).reset_index())]
    if len(run.corrections):
        tables.append(text_table(run.corrections[["number", "what", "reason", "status"]]))
    charts = population_charts(ReportData.of(run, Options())) if len(run.traces) else []
    fitted = run.traces[run.traces["noise"].notna()]
    figures = [] if charts else [run.result(*key).plot() for key in fitted[["kind", "trace"]].to_numpy()[:1]]
    return _Display(f"{run.status['name']}: {run.status['state']}", tables, (), charts, figures)


@_display.register
def _(fit: Result) -> _Display:
    report = Report([ReportSection("fit", {}, fit.title(), fit.table(), fit.warnings, fit)])
    charts = [sensitivity_chart(fit)] if isinstance(fit, Sensitivities) else fit_charts(report)
    return _Display(fit.title(), [text_table(fit.table())], fit.warnings, charts)


@_display.register
def _(report: Report) -> _Display:
    rows = [
        [conditions_label(section.conditions), row.what, row.value, row.interval]
        for section in report.sections
        for row in section_findings(section)
    ]
    warnings = dict.fromkeys(w for each in report.sections if each.table is not None for w in each.warnings)
    table = TextTable(["conditions", "result", "value", "95% interval"], rows)
    return _Display(
        "Main results of the statistics. Use print() to see every table",
        [table],
        list(warnings),
        fit_charts(report),
    )


@_display.register
def _(report: LifetimeReport) -> _Display:
    group = lifetime_findings(report)
    table = TextTable(
        ["", "value", "95% interval"], [[row.what, row.value, row.interval] for row in group.rows]
    )
    return _Display(group.conditions, [table], group.warnings, lifetime_charts(report))
