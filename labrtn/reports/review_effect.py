"""Shows how much a person's corrections (`labrtn review`) changed the findings of a run.

The statistics are fitted twice, with and without the corrections, and their findings are compared. The
comparison appears in `labrtn stats`, in the HTML report and in exported tables.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from labrtn.core.formatting import counted, quantity_text
from labrtn.reports.findings import Finding, FindingGroup, findings
from labrtn.reports.report_data import ReportData
from labrtn.reports.tables import TextTable

_MAX_ROWS = 12  # of the findings that have a relative change, and again of those that have none


class _Key(NamedTuple):
    """What identifies a finding, both with and without the corrections."""

    conditions: str
    name: str
    unit: str
    repeat: int = 0  # tells apart findings that are otherwise alike, such as those of two layers


def effect_of_review(data: ReportData) -> pd.DataFrame | None:
    """Refit the statistics without the corrections and compare. Return None if there are no corrections."""
    reviewed = data.pool.is_reviewed
    return review_effect(findings(data.without_review()), findings(data)) if reviewed else None


def review_effect(automatic: Sequence[FindingGroup], reviewed: Sequence[FindingGroup]) -> pd.DataFrame:
    """Return a row for each finding, without and with the corrections.

    The column `figure` says which finding it is, and `automatic` and `reviewed` hold its two values. A
    finding that only one of the two has is NaN in the other. `change` is reviewed / automatic - 1. The rows
    where it is NaN come first, and then the others from the largest change to the smallest.
    """
    before, after = _keyed(automatic), _keyed(reviewed)
    rows = []
    for key, finding in (before | after).items():
        old, new = _value(before.get(key)), _value(after.get(key))
        rows.append([key.conditions, finding.what, finding.unit, old, new, _relative_change(old, new)])
    table = pd.DataFrame(rows, columns=["conditions", "figure", "unit", "automatic", "reviewed", "change"])
    return table.sort_values("change", key=lambda change: -change.abs(), na_position="first", kind="stable")


def _value(finding: Finding | None) -> float:
    """Return a finding's value without its interval, or NaN if there is no such finding."""
    if finding is None:
        return math.nan
    value, _low, _high = finding.numbers
    return value


def _relative_change(old: float, new: float) -> float:
    if old == new:
        return 0.0
    return new / old - 1 if old else math.nan


def _keyed(groups: Sequence[FindingGroup]) -> dict[_Key, Finding]:
    """Return the findings that are numbers, each under the key that pairs it with its counterpart."""
    keyed = {}
    for group in groups:
        for finding in group.rows:
            if finding.numbers:
                key = _Key(group.conditions, finding.name or finding.what, finding.unit)
                while key in keyed:
                    key = key._replace(repeat=key.repeat + 1)
                keyed[key] = finding
    return keyed


def effect_table(effect: pd.DataFrame) -> TextTable:
    """Return the findings that the corrections changed, as a table for the report.

    The largest changes come first. Findings that appeared, vanished or were zero have no relative change.
    They follow with a limit of their own, so that neither kind can hide the other.
    """
    changed = effect[effect["change"] != 0]
    is_relative = changed["change"].notna()
    listed = pd.concat([changed[is_relative].head(_MAX_ROWS), changed[~is_relative].head(_MAX_ROWS)])
    rows = [
        [
            row["conditions"],
            row["figure"],
            *(quantity_text(row[side], row["unit"]) for side in ("automatic", "reviewed")),
            _change_text(row["change"], row["automatic"]),
        ]
        for row in listed.to_dict("records")
    ]
    return TextTable(
        ["conditions", "result", "automatic", "reviewed", "change"], rows, len(changed) - len(rows)
    )


def _change_text(change: float, old: float) -> str:
    """Write a change as a percentage that is positive if the value rose, even from a negative one."""
    if math.isnan(change):
        return "–"
    return f"{-change if old < 0 else change:+.1%}"


def effect_text(effect: pd.DataFrame) -> str:
    """Return the findings that the corrections changed, as lines for a terminal."""
    table = effect_table(effect)
    if not table.rows:
        return "The corrections by hand moved none of the main results."
    by_conditions: dict[str, list[str]] = {}
    for conditions, finding, old, new, change in table.rows:
        by_conditions.setdefault(conditions, []).append(f"    {finding}: {old} -> {new} ({change})")
    lines = ["The corrections by hand moved these results:"]
    for conditions, changes in by_conditions.items():
        lines += [f"  {conditions}", *changes]
    if table.omitted:
        lines.append(f"  and {counted(table.omitted, 'more change')}")
    return "\n".join(lines)
