"""The report's section on the lifetime in use."""

from dataclasses import dataclass, field, replace

import pandas as pd

from labrtn.errors import InputError
from labrtn.pipeline.trace.analyzer import STRESS
from labrtn.reports.findings import Finding, FindingGroup, estimate_finding
from labrtn.reports.lifetime import LifetimeReport, pool_lifetime, text
from labrtn.reports.lifetime.ac import ac_shifts
from labrtn.reports.statistics import Pool
from labrtn.reports.statistics.pool import is_ac
from labrtn.reports.tables import TextTable, text_table
from labrtn.stats.bti import Use
from labrtn.view.charts.ac import ac_charts
from labrtn.view.charts.chart import Chart
from labrtn.view.charts.lifetime import lifetime_charts

_CET_MAP = "The measured CET map: the shift of the defects between two capture times and two emission times"
_AC = "The shift of fresh devices after AC stress, and what the CET model predicts from the DC stress"


@dataclass(frozen=True)
class LifetimeSection:
    findings: list[FindingGroup] = field(default_factory=list)
    sentence: str = ""  # how far it extrapolates, or why there is no lifetime
    charts: list[Chart] = field(default_factory=list)
    tables: list[tuple[str, TextTable]] = field(default_factory=list)


def lifetime_section(pool: Pool, use: Use | None) -> LifetimeSection | None:
    """Return the section if a use is given, or if the statistics of single conditions leave something out."""
    traces = pool.traces[pool.traces["verdict"] != "not_selected"]
    recoveries = traces[traces["kind"] == "recovery"]
    cells = (
        recoveries.round({"temperature_c": 0}).groupby(["stress_vg", "temperature_c"], dropna=False).ngroups
    )
    has_ac = is_ac(traces).any()
    if not (
        use
        or has_ac
        or cells > 1
        or recoveries["stress_vd"].fillna(0).any()
        or traces["kind"].eq(STRESS).any()
    ):
        return None
    try:
        report = pool_lifetime(pool, use or Use(shift=pool.options.shift, percentile=pool.options.percentile))
    except InputError as error:
        return _with_ac(LifetimeSection(sentence=f"None can be given, as {error}."), ac_shifts(pool, None))
    tables = {name: table.dropna(axis=1, how="all") for name, table in report.tables().items() if len(table)}
    titles = text.TITLES | {"cet_map": _CET_MAP}
    section = LifetimeSection(
        [lifetime_findings(report)],
        text.reach(report),
        lifetime_charts(report),
        [(title, text_table(tables[name])) for name, title in titles.items() if name in tables],
    )
    return _with_ac(section, ac_shifts(pool, None if report.hot_carriers else report.fit))


def _with_ac(section: LifetimeSection, shifts: pd.DataFrame) -> LifetimeSection:
    if shifts.empty:
        return section
    table = _AC, text_table(shifts.dropna(axis=1, how="all"))
    return replace(section, charts=[*section.charts, *ac_charts(shifts)], tables=[*section.tables, table])


def lifetime_findings(report: LifetimeReport) -> FindingGroup:
    rows = [
        estimate_finding(what, found, unit) or Finding(what, "–", "–")
        for what, found, unit in (*text.answers(report), *text.trends(report))
    ]
    heading = text.heading(report).replace(" C", " °C").replace(" -", " −")
    return FindingGroup(heading, rows, cautions=list(report.warnings))
