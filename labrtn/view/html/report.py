"""Writes the report of `labrtn report`: one HTML file that holds its own pictures and needs no other file.

It gathers the tables and sentences from `labrtn.reports` and the figures from `labrtn.view.charts`, and fills
the template `report.html` with them. It can also save each figure as files for a paper.
"""

import base64
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from labrtn.core.records import Json
from labrtn.errors import InputError
from labrtn.pipeline.run import open_run
from labrtn.reports import provenance
from labrtn.reports.conditions import conditions_label
from labrtn.reports.examples import example_links, multi_state_example
from labrtn.reports.findings import findings
from labrtn.reports.listings import corrections_table, missing_statistics, per_trace_tables, verdicts_table
from labrtn.reports.monitor import RunMonitor, count_reasons
from labrtn.reports.overview import overview
from labrtn.reports.report_data import ReportData
from labrtn.reports.review_effect import effect_table, review_effect
from labrtn.reports.statistics import Options
from labrtn.reports.tables import MAX_ROWS, TextTable, text_table
from labrtn.stats.bti import Use
from labrtn.store.files import write_durably
from labrtn.store.layout import SWEEP
from labrtn.view.charts import matplotlib_backend
from labrtn.view.charts.chart import Chart
from labrtn.view.charts.chart_data import numbers_csv
from labrtn.view.charts.chip import MODE, chip_chart, colourings
from labrtn.view.charts.inspection import Inspection, Inspector
from labrtn.view.charts.population import population_charts
from labrtn.view.html.lifetime import LifetimeSection, lifetime_section
from labrtn.view.html.markup import render

_FORMATS = ("pdf", "svg", "png")
_MAX_ALL_DRAWN = 8  # an imported run with no more traces than this has all of them drawn
_MIN_ON_A_MAP = 10  # devices
_WHY = "This example was chosen because it has many defects and few warnings, so it is not typical."
_WHY_MULTI_STATE = "This trace was chosen as the clearest example of a multi-state defect."


@dataclass(frozen=True)
class _NumberedFigure:
    number: int
    chart: Chart
    source: str  # the picture as a data URL, for an <img>


@dataclass(frozen=True)
class _Example:
    """One trace that the report shows with its fit."""

    trace: Inspection
    device: Json | None
    why: str  # it was chosen
    figures: list[_NumberedFigure]


class _FigureList:
    """Draws and numbers the report's figures, and collects each one's files in the given formats."""

    def __init__(self, formats: tuple[str, ...]) -> None:
        self.files: dict[str, bytes] = {}
        self._formats, self._count = formats, 0

    def add(self, chart: Chart) -> _NumberedFigure:
        """Draw a chart as the next figure."""
        figure = matplotlib_backend.chart_figure(chart)
        self._count += 1
        drawn = {
            kind: matplotlib_backend.saved(figure, kind) for kind in dict.fromkeys(("svg", *self._formats))
        }
        self.files |= {f"{self._count:02}-{chart.name}.{kind}": drawn[kind] for kind in self._formats}
        if self._formats:
            self.files[f"{self._count:02}-{chart.name}.csv"] = numbers_csv(chart)
        return _NumberedFigure(
            self._count, chart, "data:image/svg+xml;base64," + base64.b64encode(drawn["svg"]).decode()
        )


def write_report(
    runs: Path | Sequence[Path],
    out: Path,
    *,
    figures: Path | None,
    results: str,
    options: Options,
    use: Use | None = None,
) -> int:
    """Write the report of one or more runs, and return its number of figures.

    The findings pool all runs. The chip maps and the example traces show only the first.

    Args:
        runs: The folder of a run, or several.
        out: The HTML file to write.
        figures: A folder in which to save each figure as PDF, SVG, PNG and CSV, or None.
        results: The name of the result set.
        options: Which traces the statistics may use.
        use: The conditions of use, for the section on the lifetime.

    Raises:
        InputError: If `out` does not end in .html, a run cannot be opened, or a file cannot be written.
    """
    if out.is_dir() or out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out must name a file that ends in .html, not {out}")
    paths = [runs] if isinstance(runs, Path) else runs
    data = ReportData.of([open_run(path, results=results) for path in paths], options)
    # A run may still be growing. The monitors read it second, so that they know every trace of the tables.
    monitor, *others = (RunMonitor(path, results, review=options.review) for path in paths)
    for folder in filter(None, (out.parent, figures)):
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"the folder {folder} cannot be made: {error.strerror}") from None

    data = data.with_statistics()
    numbered = _FigureList(_FORMATS if figures else ())
    mappable = monitor.summaries and len(monitor.devices) >= _MIN_ON_A_MAP
    maps = [chip_chart(monitor, name) for name in colourings(monitor) if name != MODE and mappable]
    lifetime = lifetime_section(data.pool, use)
    in_use = [numbered.add(chart) for chart in (lifetime.charts if lifetime else ())]
    population = [numbered.add(chart) for chart in (*population_charts(data), *maps)]
    examples = list(_examples(monitor, data, numbered))
    untrusted = monitor.untrusted_traces()
    page = render(
        "report.html",
        run=overview(monitor),
        findings=findings(data),
        corrections=corrections_table(data.pool.corrections),
        effect=_effect(data, lifetime, use),
        found=[] if monitor.devices else list(per_trace_tables(data)),
        lifetime=lifetime,
        in_use=in_use,
        population=population,
        examples=examples,
        verdicts=verdicts_table(data.traces),
        untrusted=(count_reasons(untrusted), untrusted[:MAX_ROWS], len(untrusted), False),
        missing=missing_statistics(data),
        method=provenance.method_paragraphs(monitor, options),
        sections=[
            (conditions_label(section.conditions), section, text_table(section.table))
            for section in data.statistics.sections
            if section.table is not None and section.name not in ("traces", "corrections")
        ],
        pooled=[
            f"{name} ({overview(each).origin})"
            for name, each in zip(data.pool.names[1:], others, strict=True)
        ],
        select=" and ".join(options.select),
        provenances=[
            (provenance.provenance(each), provenance.recipe_yaml(each), "imported" in each.attributes)
            for each in (monitor, *others)
        ],
    )
    files = {figures / name: content for name, content in numbered.files.items() if figures}
    for file, content in (files | {out: page.encode(errors="replace")}).items():
        try:
            write_durably(file, content)
        except OSError as error:
            raise InputError(f"{file} cannot be written: {error.strerror}") from None
    return len(in_use) + len(population) + sum(len(example.figures) for example in examples)


def _effect(data: ReportData, lifetime: LifetimeSection | None, use: Use | None) -> TextTable | None:
    """Return how much the corrections by hand changed the findings and the lifetime, if there are any."""
    if not data.pool.is_reviewed:
        return None
    automatic = data.without_review()
    sides = (automatic, lifetime_section(automatic.pool, use)), (data, lifetime)
    before, after = ([*(section.findings if section else ()), *findings(each)] for each, section in sides)
    return effect_table(review_effect(before, after))


def _examples(monitor: RunMonitor, data: ReportData, numbered: _FigureList) -> Iterator[_Example]:
    """Draw every trace of a small imported run, or else one of each kind and one multi-state defect."""
    inspector, best = Inspector(monitor), example_links(data)
    multi_state = [link for link in multi_state_example(data) if link not in best]
    draw_all = not monitor.devices and len(monitor.jobs) <= _MAX_ALL_DRAWN
    if draw_all:
        chosen = list(monitor.jobs)
    else:
        chosen = best + multi_state or [link for link in monitor.jobs if link.startswith(f"{SWEEP}/")][:1]
    for link in chosen:
        trace, kind = inspector.fit(link), link.partition("/")[0]
        views = [view for view in trace.views if view.marks and link in best and kind != "recovery"]
        charts = [
            replace(each, name=f"{link.replace('/', '-')}-{each.name}") for each in (trace.timeline(), *views)
        ]
        why = ""
        if best and not draw_all:
            why = _WHY_MULTI_STATE if link in multi_state else _WHY
        yield _Example(
            trace,
            monitor.devices.get(trace.entry.get("device", -1)),
            why,
            [numbered.add(chart) for chart in charts if chart.marks],
        )
