"""A lifetime in words and plain tables."""

from collections.abc import Iterator, Sequence
from textwrap import indent
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from labrtn.stats.bti.lifetime.forecast import describe_use
from labrtn.stats.bti.lifetime.measured import CONDITION_COLUMNS
from labrtn.stats.bti.lifetime.points import YEAR
from labrtn.stats.results import Estimate, text_of

if TYPE_CHECKING:
    from labrtn.reports.lifetime.answer import LifetimeReport

_TRENDS = {
    "time_exponent": "Time exponent n",
    "voltage_exponent": "Voltage exponent m",
    "activation_energy": "Apparent activation energy",
    "recovery_exponent": "Universal recovery, exponent beta",
    "recovery_scale": "Universal recovery, scale B",
}
TITLES = {
    "loss_lifetimes": "The mean loss in use, and the seconds until it reaches the limit",
    "losses": "The measured loss, as a share of the fresh value",
    "devices": "Each device alone",
    "dies": "Each die's shift as a ratio to the fit",
    "models": "Each model's own answer. The combined one weighs them by their evidence",
    "next_measurements": "Further fresh devices, and the factor that the mean's interval would then span",
}


class Figure(NamedTuple):
    what: str
    estimate: Estimate
    unit: str = ""


def heading(report: "LifetimeReport") -> str:
    use = report.lifetime.use
    reading = f"read {use.delay:.2g} s after the stress" if use.delay else "read under stress"
    mode = "Hot-carrier stress" if report.hot_carriers else "BTI"
    return f"{mode} for {use.years:g} years {describe_use(use)}, {reading}"


def answers(report: "LifetimeReport") -> Iterator[Figure]:
    """Yield the answers that the data give."""
    life, limit = report.lifetime, f"{1e3 * report.lifetime.use.shift:g} mV"
    figures = [Figure("Mean threshold shift", life.mean_shift, "V")]
    lasts = "the mean shift stays"
    if percentile := life.use.percentile:
        lasts = f"{percentile:g}% of devices stay"
        figures.append(Figure(f"Shift that {lasts} below", life.percentile_shift, "V"))
        figures.append(_time(f"Time that {lasts} below {limit}", life.seconds))
    figures.append(_time(f"Time that the mean shift stays below {limit}", life.mean_seconds))
    figures.append(Figure(f"Highest voltage at which {lasts} below {limit}", life.highest_voltage, "V"))
    return (figure for figure in figures if not np.isnan(figure.estimate.value))


def trends(report: "LifetimeReport") -> Iterator[Figure]:
    for name, what in _TRENDS.items():
        if not np.isnan((found := getattr(report.fit, name)).value):
            yield Figure(what, found, "eV" * (name == "activation_energy"))


def reach(report: "LifetimeReport") -> str:
    """Return a sentence on how far the answer extrapolates."""
    far, parts = report.lifetime.extrapolation, []
    for name, unit, what, least in (
        ("decades", "decades", "stress times", 0.05),
        ("volts", "V", "voltages", 0.005),
        ("kelvins", "K", "temperatures", 0.5),
    ):
        if abs(far[name]) > least:
            side = "above" if far[name] > 0 else "below"
            parts.append(f"{float(f'{abs(far[name]):.2g}'):g} {unit} {side} the measured {what}")
    listed = " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))
    return f"This use lies {listed or 'within the measured ranges'}."


def summary(report: "LifetimeReport") -> str:
    found, tables = list(answers(report)), report.tables()
    used = report.traces.set_index("verdict")["traces"]
    blocks = [
        "\n".join(
            [
                heading(report),
                *(_lines(found) or ["  The data cannot answer this."]),
                f"  {reach(report)}",
                *(f"  ! {warning}" for warning in report.warnings),
            ]
        ),
        "\n".join(
            [
                f"{report.fit.title()}, from {used['used']} of {used.sum()} traces",
                *_lines(list(trends(report))),
            ]
        ),
    ]
    for name, title in TITLES.items():
        if len(table := tables[name].dropna(axis=1, how="all")):
            blocks.append(f"{title}\n{indent(text_of(table), '  ')}")
    return "\n\n".join([*blocks, "Brackets hold 95% intervals, and the tables are in SI units."])


def cet_maps(table: pd.DataFrame) -> str:
    """Return the measured CET map of each condition as a grid, in millivolts."""
    if table.empty:
        return "There is no CET map, as there is no recovery trace."
    blocks = []
    for _, own in table.groupby(CONDITION_COLUMNS, dropna=False):
        grid = 1e3 * own.pivot_table(
            "shift", ["capture_from", "capture_to"], ["emission_from", "emission_to"]
        )
        grid.index, grid.columns = (pd.Index([f"{a:g} to {b:g}" for a, b in axis]) for axis in grid.axes)
        title = "CET map in mV" + f" at {cell_text(own)}" * bool(cell_text(own))
        text = grid.to_string(float_format="{:.2f}".format, na_rep="-")
        blocks.append(
            f"{title}. Rows are capture times and columns emission times, in s\n{indent(text, '  ')}"
        )
    return "\n\n".join(blocks)


def cell_text(rows: pd.DataFrame, names: Sequence[str] = CONDITION_COLUMNS) -> str:
    """Return the voltage and the temperature of the first row, as far as they are known."""
    forms = dict(zip(CONDITION_COLUMNS, ("{:.3g} V", "{:.0f} C"), strict=True))
    return ", ".join(forms[name].format(rows[name].iloc[0]) for name in names if rows[name].count())


def _time(what: str, seconds: Estimate) -> Figure:
    return (
        Figure(what, seconds.scaled(1 / YEAR), "years")
        if seconds.value > 0.1 * YEAR
        else Figure(what, seconds, "s")
    )


def _lines(figures: list[Figure]) -> list[str]:
    width, lines = max((len(figure.what) for figure in figures), default=0), []
    for what, estimate, unit in figures:
        if unit == "V" and not what.startswith("Highest"):
            estimate, unit = estimate.scaled(1e3), "mV"
        lines.append(f"  {what:{width}}  {estimate} {unit}".rstrip())
    return lines
