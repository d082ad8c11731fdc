"""The few numbers that matter most: by condition, and as a person's corrections moved them."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence

import pandas as pd

from labrtn.core.formatting import FRACTION, PREFIXED, counted, engineering, quantity_text
from labrtn.reports.findings import Finding, FindingGroup, findings, section_findings
from labrtn.reports.report_data import ReportData
from labrtn.reports.statistics import Report
from labrtn.reports.statistics.report import describe
from labrtn.reports.tables import TextTable

_KINDS = {"recovery": "Recovery", "rtn": "RTN", "ring": "Ring oscillators"}
_MAX_ROWS, _MAX_COLUMNS = 12, 4
_FIRST = "mean", "time exponent", "lifetime", "traps"  # the columns that best compare conditions
_WIDTH = 118
_SHORTER = {"stress Vg ": "stress ", "read Vg ": "read ", "amplitudes in ": "in "}


def summary_rows(report: Report) -> pd.DataFrame:
    """Return the named findings, with the `conditions` that they hold under, in SI units."""
    rows = [
        {"conditions": section.conditions, "name": found.name, "unit": found.unit}
        | dict(zip(("value", "low", "high"), found.numbers, strict=True))
        for section in report.sections
        for found in section_findings(section)
        if found.name
    ]
    return pd.DataFrame(rows, columns=["conditions", "name", "unit", "value", "low", "high"])


def summary_text(report: Report) -> str:
    """Return one screen: the traces used, a line for each condition, and what there is to doubt."""
    lines = []
    for tally in (section.table for section in report["traces"] if section.table is not None):
        for row in tally.to_dict("records"):
            kind, total, used = (row.pop(name) for name in ("kind", "traces", "used"))
            reasons = ", ".join(
                f"{count:,} {str(why).replace('_', ' ')}" for why, count in row.items() if count
            )
            lines.append(
                f"{_KINDS.get(kind, kind)}: {used:,} of {total:,} traces used"
                + f"; {reasons}" * bool(reasons)
            )
    found = summary_rows(report)
    for kind, own in found.groupby(found["conditions"].map(lambda where: where.get("kind", "")), sort=False):
        lines += ["", *_by_condition(_KINDS.get(str(kind), "Amplitudes"), own)]
    if (
        len(
            {
                (where.get("stress_vg"), where.get("temperature_c"))
                for where in found["conditions"]
                if "stress_vg" in where
            }
        )
        > 1
    ):
        lines.append("`labrtn lifetime` fits all of these stress conditions together.")
    doubts = Counter(
        getattr(warning, "code", section.name).replace("_", " ")
        for section in report.sections
        if section.table is not None
        for warning in section.warnings
    )
    if doubts:
        listed = ", ".join(name for name, _ in doubts.most_common(6)) + ", and more" * (len(doubts) > 6)
        lines += ["", f"! The tables carry {doubts.total()} warnings: {listed}."]
    return "\n".join(["Summary, with 95% intervals in brackets", *lines])


def _by_condition(title: str, found: pd.DataFrame) -> Iterator[str]:
    """Tabulate one kind of trace. What all of its conditions share goes into the heading."""
    everything = pd.DataFrame(list(found["conditions"])).drop(columns=["kind", "unit"], errors="ignore")
    differs = [name for name in everything if everything[name].dropna().astype(str).nunique() > 1]
    shared = {str(name): everything[name].dropna().iloc[0] for name in everything.dropna(axis=1, how="all")}
    shared = {name: value for name, value in shared.items() if name not in differs}
    yield ", ".join(
        filter(None, [title, describe({k: v for k, v in shared.items() if k != "stress_vd" or v})])
    )
    cells: dict[str, dict[str, str]] = {}
    for row in found.to_dict("records"):
        where = describe(
            {str(name): row["conditions"][name] for name in differs if name in row["conditions"]}
        )
        where = re.sub("|".join(_SHORTER), lambda match: _SHORTER[match[0]], where)
        cells.setdefault(where, {})[row["name"]] = _ranged(row["value"], row["low"], row["high"], row["unit"])
    if len(cells) == 1:
        [only] = cells.values()
        yield from (f"  {name.ljust(max(map(len, only)))}  {text}" for name, text in only.items())
        return
    names = sorted(dict.fromkeys(found["name"]), key=lambda name: not name.startswith(_FIRST))[:_MAX_COLUMNS]
    table = [
        ["", *names],
        *([where, *(own.get(name, "-") for name in names)] for where, own in cells.items()),
    ]
    widths = [max(map(len, column)) + 2 for column in zip(*table, strict=True)]
    fitting = max(sum(sum(widths[: k + 1]) <= _WIDTH for k in range(len(widths))), 2)
    yield from (
        "  " + "".join(map(str.ljust, row[:fitting], widths)).rstrip() for row in table[: _MAX_ROWS + 1]
    )
    if len(cells) > _MAX_ROWS:
        yield f"  and {len(cells) - _MAX_ROWS} more conditions"


def _ranged(value: float, low: float, high: float, unit: str) -> str:
    """Write a value and its interval with one unit, in characters that every console has."""
    scale, suffix = (0.01, "%") if unit == FRACTION else (1.0, unit)
    if unit in PREFIXED and 0 < abs(value) < math.inf:
        digits, _, suffix = engineering(value, unit).partition(" ")
        scale = 10.0 ** round(math.log10(value / float(digits)))
    middle, *ends = (f"{number / scale:.3g}" for number in (value, low, high))
    if math.isinf(high):  # the value itself is then arbitrary
        return f"over {ends[0]} {suffix}".rstrip()
    interval = "" if math.isnan(low) else f" [{', '.join(ends)}]"
    return f"{middle}{interval} {suffix}".rstrip()


def effect_of_review(data: ReportData) -> pd.DataFrame | None:
    """Fit the statistics again without the corrections by hand, if there are any, and compare."""
    reviewed = data.pool.is_reviewed
    return review_effect(findings(data.without_review()), findings(data)) if reviewed else None


def review_effect(automatic: Sequence[FindingGroup], reviewed: Sequence[FindingGroup]) -> pd.DataFrame:
    """Return each headline figure without and with the corrections, those that moved furthest first.

    `change` is the relative change. A figure that only one of the two has is NaN in the other.
    """
    before, after = _by_name(automatic), _by_name(reviewed)
    rows = []
    for key in before | after:
        values = [side[key].numbers[0] if key in side else math.nan for side in (before, after)]
        found = after.get(key) or before[key]
        change = 0.0 if values[0] == values[1] else values[1] / values[0] - 1 if values[0] else math.nan
        rows.append([key[0], found.what, found.unit, *values, change])
    table = pd.DataFrame(rows, columns=["conditions", "figure", "unit", "automatic", "reviewed", "change"])
    return table.sort_values("change", key=lambda change: -change.abs(), na_position="first", kind="stable")


def _by_name(groups: Sequence[FindingGroup]) -> dict[tuple[str, str, int], Finding]:
    """Key the findings so that they can be paired. A remark such as "by 2.1 decades" may differ."""
    seen, keyed = Counter[tuple[str, str]](), {}
    for group in groups:
        for found in (found for found in group.rows if found.numbers):
            seen[key := (group.conditions, found.name or re.split(r" \(|, ", found.what)[0])] += 1
            keyed[*key, seen[key]] = found
    return keyed


def effect_table(effect: pd.DataFrame) -> TextTable:
    """Word the figures that the corrections moved."""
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
        ["conditions", "figure", "automatic", "reviewed", "change"], rows, len(moved) - len(rows)
    )


def effect_text(effect: pd.DataFrame) -> str:
    table, groups = effect_table(effect), dict[str, list[str]]()
    for where, what, old, new, change in table.rows:
        groups.setdefault(where, []).append(f"    {what}: {old} -> {new} ({change})")
    lines = [line for where, own in groups.items() for line in (f"  {where}", *own)]
    lines += [f"  and {counted(table.omitted, 'smaller change')}"] * bool(table.omitted)
    moved = "these figures:" if lines else "no headline figure."
    return "\n".join([f"The corrections by hand moved {moved}", *lines])
