"""The summary at the top of `labrtn stats`: the most important findings, on one screen.

It takes the findings that have a short name (see `reports.findings`), and lays them out with a row for each
condition. The text uses only characters that every console can show.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator
from itertools import accumulate

import pandas as pd

from labrtn.core.formatting import FRACTION, PREFIXED, counted, engineering
from labrtn.reports.conditions import describe
from labrtn.reports.findings import section_findings
from labrtn.reports.listings import VERDICT_LABELS
from labrtn.reports.statistics import Report

_KINDS = {"recovery": "Recovery", "rtn": "RTN", "ring": "Ring oscillators"}
_MAX_ROWS, _MAX_COLUMNS, _MAX_CODES = 12, 4, 6
_LEADING_NAMES = "mean", "time exponent", "lifetime", "traps"  # prefixes of the columns that come first
_WIDTH = 118  # characters
_SHORTER = {"stress Vg ": "stress ", "read Vg ": "read ", "amplitudes in ": "in "}


def summary_rows(report: Report) -> pd.DataFrame:
    """Return a row for each finding that has a short name, with its `conditions`, value and interval."""
    rows = [
        {"conditions": section.conditions, "name": finding.name, "unit": finding.unit}
        | dict(zip(("value", "low", "high"), finding.numbers, strict=True))
        for section in report.sections
        for finding in section_findings(section)
        if finding.name
    ]
    return pd.DataFrame(rows, columns=["conditions", "name", "unit", "value", "low", "high"])


def summary_text(report: Report) -> str:
    """Return the summary: the traces used, a line for each condition, and the kinds of warning."""
    lines = ["Summary, with 95% intervals in brackets", *_trace_counts(report)]
    rows = summary_rows(report)
    for kind, same_kind in rows.groupby(
        rows["conditions"].map(lambda conditions: conditions.get("kind", "")), sort=False
    ):
        lines += ["", *_by_condition(_KINDS.get(str(kind), "Amplitudes"), same_kind)]
    stressed = (conditions for conditions in rows["conditions"] if "stress_vg" in conditions)
    if len({(conditions["stress_vg"], conditions.get("temperature_c")) for conditions in stressed}) > 1:
        lines.append("`labrtn lifetime` fits all of these stress conditions together.")
    codes = Counter(
        getattr(warning, "code", section.name)
        for section in report.sections
        if section.table is not None
        for warning in section.warnings
    )
    if codes:
        listed = ", ".join(code for code, _ in codes.most_common(_MAX_CODES))
        if len(codes) > _MAX_CODES:
            listed += ", and more"
        lines += [
            "",
            f"! The full tables carry {counted(codes.total(), 'warning')}, on the lines that start with '!'.",
            f"  Their codes: {listed}.",
        ]
    return "\n".join(lines)


def _trace_counts(report: Report) -> Iterator[str]:
    """Yield a line for each kind of trace, with the numbers used and left out."""
    for counts in (section.table for section in report["traces"] if section.table is not None):
        for row in counts.to_dict("records"):
            kind, total, used = (row.pop(name) for name in ("kind", "traces", "used"))
            reasons = ", ".join(
                f"{count:,} {VERDICT_LABELS[str(why)]}" for why, count in row.items() if count
            )
            line = f"{_KINDS.get(kind, kind)}: {used:,} of {total:,} traces used"
            yield f"{line}; left out: {reasons}" if reasons else line


def _by_condition(title: str, rows: pd.DataFrame) -> Iterator[str]:
    """Yield the table of one kind of trace. The conditions that all rows share go into its heading."""
    conditions = pd.DataFrame(list(rows["conditions"])).drop(columns=["kind", "unit"], errors="ignore")
    differs = [name for name in conditions if conditions[name].dropna().astype(str).nunique() > 1]
    shared = {str(name): conditions[name].dropna().iloc[0] for name in conditions.dropna(axis=1, how="all")}
    shared = {name: value for name, value in shared.items() if name not in differs}
    yield ", ".join(
        filter(None, [title, describe({k: v for k, v in shared.items() if k != "stress_vd" or v})])
    )
    cells: dict[str, dict[str, str]] = {}
    for row in rows.to_dict("records"):
        label = describe(
            {str(name): row["conditions"][name] for name in differs if name in row["conditions"]}
        )
        label = re.sub("|".join(_SHORTER), lambda match: _SHORTER[match[0]], label)
        cells.setdefault(label, {})[row["name"]] = _with_interval(
            row["value"], row["low"], row["high"], row["unit"]
        )
    if len(cells) == 1:
        [only] = cells.values()
        yield from (f"  {name.ljust(max(map(len, only)))}  {text}" for name, text in only.items())
        return
    names = sorted(dict.fromkeys(rows["name"]), key=lambda name: not name.startswith(_LEADING_NAMES))
    names = names[:_MAX_COLUMNS]
    table = [
        ["", *names],
        *([label, *(texts.get(name, "-") for name in names)] for label, texts in cells.items()),
    ]
    widths = [max(map(len, column)) + 2 for column in zip(*table, strict=True)]
    n_columns = sum(edge <= _WIDTH for edge in accumulate(widths))
    n_columns = max(n_columns, 2)  # the conditions and one finding are always shown
    yield from (
        "  " + "".join(map(str.ljust, row[:n_columns], widths)).rstrip() for row in table[: _MAX_ROWS + 1]
    )
    if len(cells) > _MAX_ROWS:
        yield f"  and {len(cells) - _MAX_ROWS} more conditions"


def _with_interval(value: float, low: float, high: float, unit: str) -> str:
    """Write a value and its interval with one unit, such as "27.7 [23.2, 32.2] mV"."""
    scale, suffix = (0.01, "%") if unit == FRACTION else (1.0, unit)
    if unit in PREFIXED and 0 < abs(value) < math.inf:
        digits, _, suffix = engineering(value, unit).partition(" ")
        scale = 10.0 ** round(math.log10(value / float(digits)))
    value_text, low_text, high_text = (f"{number / scale:.3g}" for number in (value, low, high))
    if math.isinf(high):  # the value itself is then arbitrary
        return f"over {low_text} {suffix}".rstrip()
    interval = "" if math.isnan(low) else f" [{low_text}, {high_text}]"
    return f"{value_text}{interval} {suffix}".rstrip()
