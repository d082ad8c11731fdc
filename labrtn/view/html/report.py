"""The report of a run: one HTML file that needs nothing else, and the same figures for print."""

import base64
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from labrtn.errors import InputError
from labrtn.pipeline.run import open_run
from labrtn.reports import provenance
from labrtn.reports.findings import findings
from labrtn.reports.monitor import RunMonitor, count_reasons
from labrtn.reports.overview import overview
from labrtn.reports.report_data import ReportData, conditions_label, links
from labrtn.reports.statistics import Options
from labrtn.reports.summary import effect_table, review_effect
from labrtn.reports.tables import MAX_ROWS, TextTable, text_table
from labrtn.stats.bti import Use
from labrtn.store.files import write_durably
from labrtn.store.layout import SWEEP
from labrtn.view.charts import matplotlib_backend
from labrtn.view.charts.chart import Chart
from labrtn.view.charts.chart_data import numbers_csv
from labrtn.view.charts.chip import MODE, chip_chart, colourings
from labrtn.view.charts.inspection import Inspector
from labrtn.view.charts.population import population_charts
from labrtn.view.html.lifetime import LifetimeSection, lifetime_section
from labrtn.view.html.markup import render

_FORMATS = ("pdf", "svg", "png")
_FEW_TRACES = 8  # of an imported run are all drawn
_MIN_ON_A_MAP = 10
_WHY = "Chosen as an example for its many defects and few warnings, so it is not typical."
_WHY_MULTI_STATE = "Chosen as the clearest example of a multi-state defect."
_VERDICTS = {
    "used": "used",
    "excluded": "excluded by hand",
    "untrusted": "untrusted",
    "flagged_device": "device has a flagged trace",
    "not_converted": "not converted to volts",
    "not_analysed": "not analysed",
    "earlier_stress": "device was stressed before",
    "not_selected": "not selected",
}


@dataclass(frozen=True)
class _Plate:
    number: int
    chart: Chart
    source: str  # for an <img>


class _Plates:
    """Numbers the figures, and keeps their files."""

    def __init__(self, formats: tuple[str, ...]) -> None:
        self.files: dict[str, bytes] = {}
        self._formats, self._count = formats, 0

    def add(self, chart: Chart) -> _Plate:
        figure, self._count = matplotlib_backend.print_figure(chart), self._count + 1
        drawn = {
            kind: matplotlib_backend.saved(figure, kind) for kind in dict.fromkeys(("svg", *self._formats))
        }
        self.files |= {f"{self._count:02}-{chart.name}.{kind}": drawn[kind] for kind in self._formats}
        if self._formats:
            self.files[f"{self._count:02}-{chart.name}.csv"] = numbers_csv(chart)
        return _Plate(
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
    """Write the report, and return its number of figures. Maps and example traces show the first run."""
    if out.is_dir() or out.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out must name a file that ends in .html, not {out}")
    paths = [runs] if isinstance(runs, Path) else runs
    data = ReportData.of([open_run(path, results=results) for path in paths], options)
    # Second, so that they know every trace of the tables.
    monitor, *others = (RunMonitor(path, results, review=options.review) for path in paths)
    for folder in filter(None, (out.parent, figures)):
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"the folder {folder} cannot be made: {error.strerror}") from None

    data, plates = data.with_statistics(), _Plates(_FORMATS if figures else ())
    mappable = monitor.summaries and len(monitor.devices) >= _MIN_ON_A_MAP
    maps = [chip_chart(monitor, name) for name in colourings(monitor) if name != MODE and mappable]
    lifetime = lifetime_section(data.pool, use)
    in_use = [plates.add(chart) for chart in (lifetime.charts if lifetime else ())]
    population = [plates.add(chart) for chart in (*population_charts(data), *maps)]
    examples, doubts = list(_examples(monitor, data, plates)), monitor.doubts()
    page = render(
        "report.html",
        run=overview(monitor),
        findings=findings(data),
        corrections=_corrections(data.pool.corrections),
        effect=_effect(data, lifetime, use),
        found=[] if monitor.devices else list(_found(data)),
        lifetime=lifetime,
        in_use=in_use,
        population=population,
        examples=examples,
        verdicts=_verdicts(data.traces),
        doubts=(count_reasons(doubts), doubts[:MAX_ROWS], len(doubts), False),
        unfitted=_unfitted(data),
        method=provenance.method(monitor, options),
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
            (provenance.provenance(each), provenance.recipe(each), "imported" in each.attributes)
            for each in (monitor, *others)
        ],
    )
    files = {figures / name: content for name, content in plates.files.items() if figures}
    for file, content in (files | {out: page.encode(errors="replace")}).items():
        try:
            write_durably(file, content)
        except OSError as error:
            raise InputError(f"{file} cannot be written: {error.strerror}") from None
    return len(in_use) + len(population) + sum(len(example["plates"]) for example in examples)


def _corrections(corrections: pd.DataFrame) -> TextTable:
    rows = [
        [
            *([row["run"]] if "run" in row else []),
            str(row["number"]) if row["number"] > 0 else "",
            row["time"][:16].replace("T", " "),
            row["what"],
            row["reason"],
            ": ".join(filter(None, (row["status"], row["problem"]))),
        ]
        for row in corrections.to_dict("records")
    ]
    return TextTable(
        [*["run"] * ("run" in corrections), "number", "UTC", "correction", "reason", "status"], rows
    )


def _effect(data: ReportData, lifetime: LifetimeSection | None, use: Use | None) -> TextTable | None:
    """Return how far the corrections by hand moved the findings and the lifetime, if there are any."""
    if not data.pool.is_reviewed:
        return None
    automatic = data.without_review()
    sides = (automatic, lifetime_section(automatic.pool, use)), (data, lifetime)
    before, after = ([*(section.findings if section else ()), *findings(each)] for each, section in sides)
    return effect_table(review_effect(before, after))


def _examples(monitor: RunMonitor, data: ReportData, plates: _Plates) -> Iterator[dict[str, Any]]:
    """Draw all traces of a small imported run, or else one of each kind and one multi-state defect."""
    inspector, best = Inspector(monitor), example_links(data)
    multi_state = [link for link in _clearest_multi_state(data) if link not in best]
    if everything := not monitor.devices and len(monitor.jobs) <= _FEW_TRACES:
        chosen = list(monitor.jobs)
    else:
        chosen = best + multi_state or [link for link in monitor.jobs if link.startswith(f"{SWEEP}/")][:1]
    for link in chosen:
        trace, kind = inspector.fit(link), link.partition("/")[0]
        views = [view for view in trace.views if view.marks and link in best and kind != "recovery"]
        charts = [
            replace(each, name=f"{link.replace('/', '-')}-{each.name}")
            for each in (trace.timeline(None), *views)
        ]
        yield {
            "trace": trace,
            "device": monitor.devices.get(trace.entry.get("device", -1)),
            "why": "" if everything or not best else _WHY_MULTI_STATE if link in multi_state else _WHY,
            "plates": [plates.add(chart) for chart in charts if chart.marks],
        }


def _showable(data: ReportData) -> pd.DataFrame:
    """Return the selected traces of the first run."""
    traces = data.traces
    return traces[(traces["run"] == 0) & ~traces["verdict"].isin(["not_selected", "excluded"])]


def _clearest_multi_state(data: ReportData) -> list[str]:
    """Return the link of the trace whose multi-state defect stands highest above the noise, if any."""
    states = data.pool.defects.merge(_showable(data)[["kind", "trace", "noise"]])
    return links(states.assign(clarity=states["level"] / states["noise"]).nlargest(1, "clarity"))


def example_links(data: ReportData) -> list[str]:
    """One link for each kind: trusted, with no warning and many large defects, if there is one."""
    traces = _showable(data)
    swing = data.pool.traps.groupby(["kind", "trace"])["amplitude"].sum().rename("swing")
    ranked = traces.join(swing, on=["kind", "trace"]).assign(
        plain=traces["warnings"] == "",
        defects=traces["traps"] + traces["emissions"],
        clarity=lambda table: table["swing"] / table["noise"],
    )
    ranked = ranked.assign(eventful=ranked["defects"] > 0)
    order = ["eventful", "trusted", "plain", "defects", "clarity"]
    return links(ranked.sort_values(order, ascending=False).groupby("kind").head(1))


def _found(data: ReportData) -> Iterator[tuple[str, TextTable]]:
    """Files have no common history, so what each trace shows is a finding of its own."""
    traces = data.traces[data.traces["analyzed"] & ~data.traces["verdict"].isin(["not_selected", "excluded"])]
    units = dict.fromkeys(("amplitude", "noise"), "unit") | dict.fromkeys(
        ("tau_capture", "tau_emission", "time"), "s"
    )
    if len(traces):
        kinds = ["traps", "emissions", *["defects"] * bool(traces["defects"].any())]
        counts = traces[["name", *kinds, "noise", "unit", "trusted"]].astype(dict.fromkeys(kinds, int))
        yield "Traces", text_table(counts.rename(columns={"defects": "multi-state defects"}), units)
    for what, title in ("traps", "RTN traps"), ("emissions", "Emissions"):
        if len(table := data.found(what, traces)):
            numbers = [name for name in table if str(name).startswith(("amplitude", "tau", "time"))]
            yield (
                f"{title}, with 95% intervals",
                text_table(table[["name", *numbers, "unit", "trusted"]], units),
            )
    if len(states := data.found("defects", traces)):
        shown = ["name", "defect", "state", "level", "occupancy", "mean_dwell", "unit"]
        yield "Multi-state defects", text_table(states[shown], {"level": "unit", "mean_dwell": "s"})
    if len(curves := data.pool.curves):
        volts = ["vth_max_gm", "vth_constant_current", "subthreshold_slope"]
        yield "Id-Vg sweeps", text_table(curves[["name", *volts]], dict.fromkeys(volts, "V"))


def _verdicts(traces: pd.DataFrame) -> TextTable:
    counts = pd.crosstab(traces["kind"], traces["verdict"]) if len(traces) else pd.DataFrame()
    names = [name for name in _VERDICTS if name in counts]
    rows = [
        [conditions_label({"kind": kind}), f"{row.sum():,}", *(f"{row[name]:,}" for name in names)]
        for kind, row in counts.iterrows()
    ]
    return TextTable(["traces", "stored", *(_VERDICTS[name] for name in names)], rows)


def _unfitted(data: ReportData) -> list[str]:
    """The statistics that the data did not allow."""
    missing = [section for section in data.statistics.sections if section.table is None]
    return [f"None could be made: {data.statistics_error}"] * bool(data.statistics_error) + [
        f"{each.name.replace('_', ' ')} ({conditions_label(each.conditions) or 'all'}): {each.warnings[0]}"
        for each in missing
    ]
