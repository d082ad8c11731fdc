"""Formats the result of one trace or sweep as text, for `labrtn analyze` and `labrtn review`.

A record is that result as a dict, as `labrtn.pipeline.listing` gives it. Its keys are those of
`labrtn.core.records.ResultLine`, with the trace's name and conditions.
"""

import math
from collections.abc import Sequence
from textwrap import fill, indent
from typing import Any

import numpy as np

from labrtn.analysis.text import count_text, defects_text, state_lines, table_lines, value_text
from labrtn.core.formatting import engineering
from labrtn.core.records import Json, to_float
from labrtn.store.layout import SWEEP, SWEEPS

_WIDTH = 110
# The label and the unit of each result of an Id-Vg sweep.
_FIGURES = {
    "vth_constant_current": ("Vth at constant current", "V"),
    "vth_max_gm": ("Vth by maximum gm", "V"),
    "gm_max": ("gm max", "S"),
    "subthreshold_slope": ("subthreshold slope", "V/decade"),
}


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """Return rows as a table. The first column is aligned to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
    )


def describe_result(record: Json) -> str:
    """Return a headline, the figures, the tables of defects and the warnings of one record."""
    body = [f"read: {record['chosen']}"] if "chosen" in record else []
    if record["kind"] in SWEEPS:
        polarity = f", {record['polarity']}-type" if "polarity" in record else ""
        name = "Id-Vg" if record["kind"] == SWEEP else "Id-Vd"
        headline = f"{name} sweep of {record['samples']:,} points{polarity}"
        known = {name: figure for name, figure in _FIGURES.items() if record.get(name) is not None}
        body += [f"{label}: {_with_unit(record[name], unit)}" for name, (label, unit) in known.items()]
    else:
        headline = f"{record['kind'].replace('rtn', 'RTN')}, {record['samples']:,} samples{_verdict(record)}"
        body += _figures(record) + _tables(record) + _levels(record)
    lines = [*body, *map(warning_text, record["warnings"])]
    return f"{record['name']}: {headline}\n" + indent("\n".join(lines), "  ")


def _verdict(record: Json) -> str:
    """Return the end of the headline: what was found, and whether the result is trusted."""
    if "noise" not in record:  # there is no fit
        return ""
    parts = [defects_text(len(record["traps"]), len(record.get("defects", ())))]
    if "levels" in record:  # RTN
        is_explained = record["independent"] or record.get("defects")
        doubt = "" if is_explained else " that independent traps do not explain"
        parts.append(count_text(len(record["levels"]), "level") + doubt)
    else:
        parts.insert(0, count_text(len(record["emissions"]), "emission"))
        if record["gradual"]:
            parts.insert(0, "gradual")
    return f": {', '.join(parts)}; {'trusted' if record['trusted'] else 'NOT trusted'}"


def _figures(record: Json) -> list[str]:
    """Return one line with those of the noise, the detection limit and other figures that the record has."""
    unit = record.get("unit", "")
    figures = [
        ("interval", record.get("dt") if "levels" in record else None, "s"),
        ("noise", record.get("noise"), unit),
        ("detection limit", record.get("detection_limit"), unit),
        ("highest frequency", record.get("frequency"), "Hz"),
        ("dF/F", record.get("df_over_f"), ""),
        ("as threshold shifts, gm", record.get("gm"), "S"),
        ("shift from", record.get("shift_start"), unit),
        ("to", record.get("shift_end"), unit),
    ]
    known = [
        f"{label} {_with_unit(value, its_unit)}"
        for label, value, its_unit in figures
        if math.isfinite(to_float(value))
    ]
    return [", ".join(known).replace(", to ", " to ")] if known else []


def _levels(record: Json) -> list[str]:
    """Tabulate each multi-state defect, or else the levels if independent traps do not explain them."""
    if defects := record.get("defects"):
        tables = [[np.array(defect[name]) for name in ("levels", "occupancy", "rates")] for defect in defects]
        return [
            line
            for k, (levels, occupancy, rates) in enumerate(tables, 1)
            for line in state_lines(k, levels, occupancy, rates, record["unit"])
        ]
    rows = []
    for level, rates in zip(record.get("levels", ()), record.get("rates", ()), strict=False):
        leaving = sum(rate for rate in map(to_float, rates) if rate > 0)
        rows.append(
            (_with_unit(level, record["unit"], digits=5), _with_unit(1 / leaving, "s") if leaving else "-")
        )
    return table_lines(("level", "value", "mean dwell"), rows)


def _tables(record: Json) -> list[str]:
    """Return the lines of the tables of emissions and of traps."""
    unit = record.get("unit", "")

    def with_interval(row: Json, name: str, unit: str) -> str:
        value, low, high = (row[name + end] for end in ("", "_low", "_high"))
        return value_text(value, (low, high), unit) if unit else f"{value:.4g} [{low:.4g}, {high:.4g}]"

    emissions = [
        (_with_unit(emission["time"], "s", digits=4), with_interval(emission, "amplitude", unit))
        for emission in record["emissions"]
    ]
    traps = [
        (
            with_interval(trap, "amplitude", unit),
            *(with_interval(trap, name, "s") for name in ("tau_capture", "tau_emission")),
            f"{trap['switches']:,}",
        )
        for trap in record["traps"]
    ]
    return table_lines(("emission", "time", "amplitude [95%]"), emissions) + table_lines(
        ("trap", "amplitude [95%]", "tau_capture", "tau_emission", "switches"), traps
    )


def _with_unit(value: Any, unit: str, *, digits: int = 3) -> str:
    return engineering(to_float(value), unit, digits=digits)


def warning_text(text: str) -> str:
    """Return a warning with "!" in front, wrapped to the width of a terminal."""
    return fill(text, _WIDTH, initial_indent="! ", subsequent_indent="  ", break_on_hyphens=False)
