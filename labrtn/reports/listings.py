"""The tables and lists of the HTML report that need no fit.

They show what each trace contains, which traces were left out, which statistics are missing, and which
corrections a person has made.
"""

from collections.abc import Iterator

import pandas as pd

from labrtn.reports.conditions import conditions_label
from labrtn.reports.report_data import ReportData
from labrtn.reports.statistics.report import section_label
from labrtn.reports.tables import TextTable, text_table

# A trace's verdict, as words that can follow a number of traces.
VERDICT_LABELS = {
    "used": "used",
    "excluded": "excluded by hand",
    "untrusted": "untrusted",
    "flagged_device": "from a device with a flagged trace",
    "not_converted": "not converted to volts",
    "not_analysed": "not analyzed",
    "earlier_stress": "from a device stressed before",
    "not_selected": "not selected",
}


def corrections_table(corrections: pd.DataFrame) -> TextTable:
    """Return a row for each correction by hand, with its time, its reason and its status."""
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
    header = ["number", "time (UTC)", "correction", "reason", "status"]
    if "run" in corrections:
        header.insert(0, "run")
    return TextTable(header, rows)


def per_trace_tables(data: ReportData) -> Iterator[tuple[str, TextTable]]:
    """Yield titled tables of the traces, their traps, emissions and multi-state defects, and the sweeps.

    The report shows these for imported files. Such files may have nothing in common, so each is a result by
    itself.
    """
    traces = data.traces[data.traces["analyzed"] & ~data.traces["verdict"].isin(["not_selected", "excluded"])]
    units = dict.fromkeys(("amplitude", "noise"), "unit") | dict.fromkeys(
        ("tau_capture", "tau_emission", "time"), "s"
    )
    if len(traces):
        kinds = ["traps", "emissions"]
        if traces["defects"].any():
            kinds.append("defects")
        counts = traces[["name", *kinds, "noise", "unit", "trusted"]].astype(dict.fromkeys(kinds, int))
        yield "Traces", text_table(counts.rename(columns={"defects": "multi-state defects"}), units)
    for table_name, title in ("traps", "RTN traps"), ("emissions", "Emissions"):
        if len(table := data.rows_of(table_name, traces)):
            numbers = [name for name in table if str(name).startswith(("amplitude", "tau", "time"))]
            yield (
                f"{title}, with 95% intervals",
                text_table(table[["name", *numbers, "unit", "trusted"]], units),
            )
    if len(states := data.rows_of("defects", traces)):
        columns = ["name", "defect", "state", "level", "occupancy", "mean_dwell", "unit"]
        yield "Multi-state defects", text_table(states[columns], {"level": "unit", "mean_dwell": "s"})
    if len(curves := data.pool.curves):
        volts = ["vth_max_gm", "vth_constant_current", "subthreshold_slope"]
        yield "Id-Vg sweeps", text_table(curves[["name", *volts]], dict.fromkeys(volts, "V"))


def verdicts_table(traces: pd.DataFrame) -> TextTable:
    """Return, for each kind of trace, how many were stored, used, and left out for each reason."""
    counts = pd.crosstab(traces["kind"], traces["verdict"]) if len(traces) else pd.DataFrame()
    names = [name for name in VERDICT_LABELS if name in counts]
    rows = [
        [conditions_label({"kind": kind}), f"{row.sum():,}", *(f"{row[name]:,}" for name in names)]
        for kind, row in counts.iterrows()
    ]
    return TextTable(["traces", "stored", *(VERDICT_LABELS[name] for name in names)], rows)


def missing_statistics(data: ReportData) -> list[str]:
    """Return a sentence for each statistic that could not be computed, with the reason."""
    sentences = []
    if data.statistics_error:
        sentences.append(f"No statistics could be computed: {data.statistics_error}")
    for section in data.statistics.sections:
        if section.table is None:
            conditions = conditions_label(section.conditions) or "all traces"
            sentences.append(f"{section_label(section.name)} ({conditions}): {section.warnings[0]}")
    return sentences
