"""Builds the HTML report's section on the lifetime: the findings, charts and tables of `labrtn lifetime`.

The section also compares the shifts after AC stress with their prediction, if the runs have such stress.
"""

from dataclasses import dataclass, field, replace

import pandas as pd

from labrtn.core.formatting import typeset
from labrtn.errors import InputError
from labrtn.reports.findings import Finding, FindingGroup, estimate_finding
from labrtn.reports.lifetime import LifetimeReport, pool_lifetime, text
from labrtn.reports.lifetime.ac import ac_shifts
from labrtn.reports.statistics import Pool
from labrtn.reports.statistics.verdicts import is_ac
from labrtn.reports.tables import TextTable, text_table
from labrtn.stats.bti import Use
from labrtn.store.layout import STRESS
from labrtn.view.charts.ac import ac_charts
from labrtn.view.charts.chart import Chart
from labrtn.view.charts.lifetime import lifetime_charts

_CET_MAP = (
    "The measured capture/emission time (CET) map: the shift from the defects in each range of both times"
)
_AC = "The shift of fresh devices after AC stress, and what the CET model predicts from the DC stress"


@dataclass(frozen=True)
class LifetimeSection:
    """What the template shows under the heading "Lifetime". Each table comes with its title."""

    findings: list[FindingGroup] = field(default_factory=list)
    sentence: str = ""  # how far the answer is extrapolated, or why there is no lifetime
    charts: list[Chart] = field(default_factory=list)
    tables: list[tuple[str, TextTable]] = field(default_factory=list)


def lifetime_section(pool: Pool, use: Use | None) -> LifetimeSection | None:
    """Return the section, or None if it would add nothing to the statistics of single conditions.

    It is made if conditions of use are given, or if the runs have several stress conditions, AC stress,
    stress with a drain bias, or traces taken during stress.
    """
    traces = pool.traces[pool.traces["verdict"] != "not_selected"]
    recoveries = traces[traces["kind"] == "recovery"]
    stress_conditions = (
        recoveries.round({"temperature_c": 0}).groupby(["stress_vg", "temperature_c"], dropna=False).ngroups
    )
    has_ac = is_ac(traces).any()
    if not (
        use
        or has_ac
        or stress_conditions > 1
        or recoveries["stress_vd"].fillna(0).any()
        or traces["kind"].eq(STRESS).any()
    ):
        return None
    try:
        report = pool_lifetime(pool, use or Use(shift=pool.options.shift, percentile=pool.options.percentile))
    except InputError as error:
        return _with_ac(
            LifetimeSection(sentence=f"No lifetime can be given, because {error}."), ac_shifts(pool, None)
        )
    tables = {name: table.dropna(axis=1, how="all") for name, table in report.tables().items() if len(table)}
    titles = text.TITLES | {"cet_map": _CET_MAP}
    section = LifetimeSection(
        [lifetime_findings(report)],
        text.extrapolation_sentence(report),
        lifetime_charts(report),
        [(title, text_table(tables[name])) for name, title in titles.items() if name in tables],
    )
    return _with_ac(section, ac_shifts(pool, None if report.hot_carriers else report.fit))


def _with_ac(section: LifetimeSection, shifts: pd.DataFrame) -> LifetimeSection:
    """Add the charts and the table of the AC stress to the section, if there was any."""
    if shifts.empty:
        return section
    table = _AC, text_table(shifts.dropna(axis=1, how="all"))
    return replace(section, charts=[*section.charts, *ac_charts(shifts)], tables=[*section.tables, table])


def lifetime_findings(report: LifetimeReport) -> FindingGroup:
    """Return the predicted shifts and lifetimes and the fitted exponents, as rows of findings."""
    rows = [
        estimate_finding(what, estimate, unit) or Finding(what, "–", "–")
        for what, estimate, unit, _ in (*text.answers(report), *text.trends(report))
    ]
    heading = typeset(text.heading(report))
    return FindingGroup(heading, rows, warnings=list(report.warnings))
