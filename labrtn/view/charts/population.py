"""Lists the charts that describe all devices of a run together, in the order in which they are shown.

The HTML report, the live page and the display in a notebook all get their charts here.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

from labrtn.reports.report_data import ReportData
from labrtn.reports.statistics import Report
from labrtn.view.charts import ageing, amplitudes, distributions, kinetics
from labrtn.view.charts.chart import Chart


def population_charts(data: ReportData) -> list[Chart]:
    """Return every chart for which the runs have data."""
    report = data.statistics
    return _numbered(
        distributions.ring_charts(data),
        ageing.recovery_charts(data),
        ageing.growth_charts(report),
        ageing.spread_charts(data),
        kinetics.device_maps(report) or kinetics.emission_maps(data),
        amplitudes.amplitude_charts(data),
        distributions.count_charts(report),
        kinetics.defect_time_charts(report),
        kinetics.trap_time_charts(data),
        kinetics.bias_charts(report),
        distributions.threshold_charts(data),
    )


def fit_charts(report: Report) -> list[Chart]:
    """Return the charts that need only the fitted statistics, and not the traces."""
    return _numbered(
        ageing.growth_charts(report),
        kinetics.device_maps(report),
        amplitudes.fitted_amplitude_charts(report),
        distributions.count_charts(report),
        kinetics.defect_time_charts(report),
        kinetics.bias_charts(report),
    )


def _numbered(*groups: Iterable[Chart]) -> list[Chart]:
    """Join the lists and make the names unique: the second chart with a name gets "-2", and so on."""
    charts, seen = [], Counter[str]()
    for chart in (chart for group in groups for chart in group):
        seen[chart.name] += 1
        number = seen[chart.name]
        charts.append(replace(chart, name=f"{chart.name}-{number}") if number > 1 else chart)
    return charts
