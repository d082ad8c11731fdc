"""Makes demo.png from the report's own charts: labrtn demo --out RUN, then python docs/demo_picture.py RUN"""

import sys
from dataclasses import replace
from pathlib import Path

from labrtn import open_run
from labrtn.reports.examples import example_links
from labrtn.reports.monitor import RunMonitor
from labrtn.reports.report_data import ReportData
from labrtn.reports.statistics import Options
from labrtn.view.charts import matplotlib_backend
from labrtn.view.charts.chip import chip_chart
from labrtn.view.charts.inspection import Inspector
from labrtn.view.charts.population import population_charts

WIDTH, HEIGHT = 11.0, 5.3  # inches


def main(run: Path) -> None:
    monitor, data = RunMonitor(run), ReportData.of(open_run(run), Options()).with_statistics()
    link = next(link for link in example_links(data) if link.startswith("recovery"))
    trace = replace(Inspector(monitor).fit(link).timeline(), title="One recovery trace")
    lanes = 0.16 * len(trace.lower_panel.y.names) if trace.lower_panel else 0
    population = {chart.name: chart for chart in population_charts(data)}
    # Each chart's left, bottom, width and height, in inches.
    placed = [
        (trace, (0.75, 3.25 + lanes, 7.0, 1.65 - lanes)),
        (trace.lower_panel, (0.75, 3.25, 7.0, lanes - 0.04)),
        (replace(chip_chart(monitor, "shift"), title="The chip"), (8.45, 3.25, 1.75, 1.65)),
        *(
            (population[name], (0.75 + 2.72 * k, 0.45, 1.95, 1.7))
            for k, name in enumerate(["shift-spread", "tdds-map", "counts", "defect-times"])
        ),
    ]
    figure = matplotlib_backend.new_figure(WIDTH, HEIGHT)
    for chart, (left, bottom, width, height) in placed:
        if chart:
            axes = figure.add_axes((left / WIDTH, bottom / HEIGHT, width / WIDTH, height / HEIGHT))
            matplotlib_backend.draw(axes, chart, width=width, bar=(1.04, 0, 0.05, 1))
            if chart is not trace.lower_panel:
                axes.set_title(chart.title, loc="left", size=8.5, weight="bold", pad=16 if bottom > 1 else 26)
    figure.savefig(Path(__file__).with_name("pictures") / "demo.png", dpi=125, pil_kwargs={"optimize": True})


if __name__ == "__main__":
    main(Path(sys.argv[1]))
