"""Shows how much a person's corrections (`labrtn review`) changed the findings of a run.

The statistics are fitted twice, with and without the corrections, and their findings are compared. The
comparison appears in `labrtn stats`, in the HTML report and in exported tables.
"""

import math
from collections import Counter
from collections.abc import Sequence

import pandas as pd

from labrtn.core.formatting import counted, quantity_text
from labrtn.reports.findings import Finding, FindingGroup, findings
from labrtn.reports.report_data import ReportData
from labrtn.reports.tables import TextTable

_MAX_ROWS = 12


def effect_of_review(data: ReportData) -> pd.DataFrame | None:
    """Refit the statistics without the corrections and compare. Return None if there are no corrections."""
    reviewed = data.pool.is_reviewed
    return review_effect(findings(data.without_review()), findings(data)) if reviewed else None


def review_effect(automatic: Sequence[FindingGroup], reviewed: Sequence[FindingGroup]) -> pd.DataFrame:
    """Return a row for each finding, without and with the corrections. The largest changes come first.

    `change` is the relative change. A finding that only one of the two has is NaN in the other.
    """
    before, after = _keyed(automatic), _keyed(reviewed)
    rows = []
    for key in before | after:
        values = [side[key].numbers[0] if key in side else math.nan for side in (before, after)]
        found = after.get(key) or before[key]
        change = 0.0 if values[0] == values[1] else values[1] / values[0] - 1 if values[0] else math.nan
        rows.append([key[0], found.what, found.unit, *values, change])
    table = pd.DataFrame(rows, columns=["conditions", "figure", "unit", "automatic", "reviewed", "change"])
    return table.sort_values("change", key=lambda change: -change.abs(), na_position="first", kind="stable")


def _keyed(groups: Sequence[FindingGroup]) -> dict[tuple[str, str, str, int], Finding]:
    """Key each numeric finding by its conditions, name, unit and position, for pairing two lists."""
    seen, keyed = Counter[tuple[str, str, str]](), {}
    for group in groups:
        for found in (found for found in group.rows if found.numbers):
            seen[key := (group.conditions, found.name or found.what, found.unit)] += 1
            keyed[*key, seen[key]] = found
    return keyed


def effect_table(effect: pd.DataFrame) -> TextTable:
    """Return the findings that the corrections changed, as a table for the report."""
    moved = effect[effect["change"] != 0].to_dict("records")
    rows = [
        [
            row["conditions"],
            row["figure"],
            *(quantity_text(row[side], row["unit"]) for side in ("automatic", "reviewed")),
            "–" if math.isnan(row["change"]) else f"{row['change']:+.1%}",
        ]
        for row in moved[:_MAX_ROWS]
    ]
    return TextTable(
        ["conditions", "result", "automatic", "reviewed", "change"], rows, len(moved) - len(rows)
    )


def effect_text(effect: pd.DataFrame) -> str:
    """Return the findings that the corrections changed, as lines for a terminal."""
    table, groups = effect_table(effect), dict[str, list[str]]()
    for where, what, old, new, change in table.rows:
        groups.setdefault(where, []).append(f"    {what}: {old} -> {new} ({change})")
    lines = [line for where, own in groups.items() for line in (f"  {where}", *own)]
    lines += [f"  and {counted(table.omitted, 'smaller change')}"] * bool(table.omitted)
    moved = "these results:" if lines else "none of the main results."
    return "\n".join([f"The corrections by hand moved {moved}", *lines])
