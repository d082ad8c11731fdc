"""The summary at the top of `labrtn stats`: the most important findings, on one screen.

It takes the findings that have a short name (see `reports.findings`), and lays them out with a row for each
condition. The text uses only characters that every console can show.
"""

import math
import re
from collections import Counter
from collections.abc import Iterator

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
        {"conditions": section.conditions, "name": found.name, "unit": found.unit}
        | dict(zip(("value", "low", "high"), found.numbers, strict=True))
        for section in report.sections
        for found in section_findings(section)
        if found.name
    ]
    return pd.DataFrame(rows, columns=["conditions", "name", "unit", "value", "low", "high"])


def summary_text(report: Report) -> str:
    """Return the summary: the traces used, a line for each condition, and the kinds of warning."""
    lines, found = ["Summary, with 95% intervals in brackets", *_trace_counts(report)], summary_rows(report)
    for kind, own in found.groupby(found["conditions"].map(lambda where: where.get("kind", "")), sort=False):
        lines += ["", *_by_condition(_KINDS.get(str(kind), "Amplitudes"), own)]
    stressed = (where for where in found["conditions"] if "stress_vg" in where)
    if len({(where["stress_vg"], where.get("temperature_c")) for where in stressed}) > 1:
        lines.append("`labrtn lifetime` fits all of these stress conditions together.")
    codes = Counter(
        getattr(warning, "code", section.name)
        for section in report.sections
        if section.table is not None
        for warning in section.warnings
    )
    if codes:
        listed = ", ".join(code for code, _ in codes.most_common(_MAX_CODES))
        lines += [
            "",
            f"! The full tables carry {counted(codes.total(), 'warning')}, on the lines that start with '!'.",
            f"  Their codes: {listed}{', and more' * (len(codes) > _MAX_CODES)}.",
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
            yield line + f"; left out: {reasons}" * bool(reasons)


def _by_condition(title: str, found: pd.DataFrame) -> Iterator[str]:
    """Yield the table of one kind of trace. The conditions that all rows share go into its heading."""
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
        cells.setdefault(where, {})[row["name"]] = _with_interval(
            row["value"], row["low"], row["high"], row["unit"]
        )
    if len(cells) == 1:
        [only] = cells.values()
        yield from (f"  {name.ljust(max(map(len, only)))}  {text}" for name, text in only.items())
        return
    names = sorted(dict.fromkeys(found["name"]), key=lambda name: not name.startswith(_LEADING_NAMES))[
        :_MAX_COLUMNS
    ]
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


def _with_interval(value: float, low: float, high: float, unit: str) -> str:
    """Write a value and its interval with one unit, such as "27.7 [23.2, 32.2] mV"."""
    scale, suffix = (0.01, "%") if unit == FRACTION else (1.0, unit)
    if unit in PREFIXED and 0 < abs(value) < math.inf:
        digits, _, suffix = engineering(value, unit).partition(" ")
        scale = 10.0 ** round(math.log10(value / float(digits)))
    middle, *ends = (f"{number / scale:.3g}" for number in (value, low, high))
    if math.isinf(high):  # the value itself is then arbitrary
        return f"over {ends[0]} {suffix}".rstrip()
    interval = "" if math.isnan(low) else f" [{', '.join(ends)}]"
    return f"{middle}{interval} {suffix}".rstrip()
