"""All of the population's charts, in the order in which they are shown."""

from collections import Counter
from dataclasses import replace

from labrtn.view.chart import Chart
from labrtn.view.charts import distributions, kinetics
from labrtn.view.evidence import Evidence

_DESIGNS = (
    distributions.ring_charts,
    kinetics.ageing_charts,
    distributions.shift_charts,
    kinetics.tdds_charts,
    distributions.amplitude_charts,
    distributions.count_charts,
    kinetics.time_constant_charts,
    kinetics.bias_charts,
    distributions.threshold_charts,
)


def population_charts(evidence: Evidence) -> list[Chart]:
    """Those that the run has data for. A second chart of one sort has "-2" after its name, and so on."""
    charts, seen = [], Counter[str]()
    for chart in (chart for design in _DESIGNS for chart in design(evidence)):
        seen[chart.name] += 1
        charts.append(replace(chart, name=chart.name + f"-{seen[chart.name]}" * (seen[chart.name] > 1)))
    return charts
