"""Writes a `LifetimeReport` as text, for `labrtn lifetime` and for printing in Python.

The HTML report and the notebook display reuse the heading, the labelled answers and the titles of the tables.
"""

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
TITLES = {  # of the tables that are printed, in this order
    "loss_lifetimes": "The mean loss at the end of use, and the seconds until the loss reaches its limit",
    "losses": "The measured loss, as a share of the fresh value",
    "devices": "The fit of each device by itself",
    "dies": "Each die's measured shift, divided by the shift of the joint fit",
    "models": "The prediction of each model. The answer above is their average, with these weights",
    "next_measurements": "What to measure next, on fresh devices. interval_factor is the expected ratio "
    "of the high end to the low end of the mean shift's interval",
}


class LabelledEstimate(NamedTuple):
    """One number of the report, with its 95% interval and the words that say what it is."""

    what: str
    estimate: Estimate
    unit: str = ""
    millivolts: bool = False  # whether a terminal shows it in mV


def heading(report: "LifetimeReport") -> str:
    """Return the conditions of use in one line, such as "BTI for 10 years at 1.2 V and 85 C, ..."."""
    use = report.lifetime.use
    reading = f"read {use.delay:.2g} s after the stress" if use.delay else "read under stress"
    mode = "Hot-carrier stress" if report.hot_carriers else "BTI"
    return f"{mode} for {use.years:g} years {describe_use(use)}, {reading}"


def answers(report: "LifetimeReport") -> Iterator[LabelledEstimate]:
    """Yield the predicted shifts, lifetimes and highest voltage. Those that are NaN are left out."""
    life = report.lifetime
    limit = f"{1e3 * life.use.shift:g} mV"
    figures = [LabelledEstimate("Mean threshold shift", life.mean_shift, "V", millivolts=True)]
    lasts = "the mean shift stays"
    if percentile := life.use.percentile:
        lasts = f"{percentile:g}% of devices stay"
        figures.append(
            LabelledEstimate(f"Shift that {lasts} below", life.percentile_shift, "V", millivolts=True)
        )
        figures.append(_time(f"Time for which {lasts} below {limit}", life.seconds))
    figures.append(_time(f"Time for which the mean shift stays below {limit}", life.mean_seconds))
    figures.append(
        LabelledEstimate(f"Highest voltage at which {lasts} below {limit}", life.highest_voltage, "V")
    )
    return (figure for figure in figures if not np.isnan(figure.estimate.value))


def trends(report: "LifetimeReport") -> Iterator[LabelledEstimate]:
    """Yield the fitted exponents and the activation energy. Those that are NaN are left out."""
    for name, what in _TRENDS.items():
        estimate = getattr(report.fit, name)
        if not np.isnan(estimate.value):
            yield LabelledEstimate(what, estimate, "eV" if name == "activation_energy" else "")


def extrapolation_sentence(report: "LifetimeReport") -> str:
    """Return a sentence that says how far the conditions of use lie from those that were measured."""
    beyond, parts = report.lifetime.extrapolation, []
    for name, unit, what, negligible in (
        ("decades", "decades", "stress times", 0.05),
        ("volts", "V", "voltages", 0.005),
        ("kelvins", "K", "temperatures", 0.5),
    ):
        if abs(beyond[name]) > negligible:
            side = "above" if beyond[name] > 0 else "below"
            distance = float(f"{abs(beyond[name]):.2g}")
            parts.append(f"{distance:g} {unit} {side} the measured {what}")
    listed = " and ".join(filter(None, [", ".join(parts[:-1]), *parts[-1:]]))
    return f"These conditions of use lie {listed or 'within the measured ranges'}."


def summary(report: "LifetimeReport") -> str:
    """Return the whole report as text: the answers, the warnings, the trends and the tables."""
    counts = report.traces.set_index("verdict")["traces"]
    no_answer = ["  The data cannot answer this. The warnings below say what is missing."]
    answer_lines = [
        heading(report),
        *(_lines(list(answers(report))) or no_answer),
        f"  {extrapolation_sentence(report)}",
        *(f"  ! {warning}" for warning in report.warnings),
    ]
    trend_lines = [
        f"{report.fit.title()}, from {counts['used']} of {counts.sum()} traces",
        *_lines(list(trends(report))),
    ]
    blocks = ["\n".join(answer_lines), "\n".join(trend_lines)]
    tables = report.tables()
    for name, title in TITLES.items():
        if len(table := tables[name].dropna(axis=1, how="all")):
            blocks.append(f"{title}\n{indent(text_of(table), '  ')}")
    return "\n\n".join([*blocks, "Brackets hold 95% intervals, and the tables are in SI units."])


def cet_maps(table: pd.DataFrame) -> str:
    """Return each condition's measured capture/emission time (CET) map as a grid of text, in millivolts."""
    if table.empty:
        return "There is no CET map, because there is no recovery trace."
    blocks = []
    for _, cells in table.groupby(CONDITION_COLUMNS, dropna=False):
        grid = 1e3 * cells.pivot_table(
            "shift", ["capture_from", "capture_to"], ["emission_from", "emission_to"]
        )
        grid.index, grid.columns = (pd.Index([f"{a:g} to {b:g}" for a, b in axis]) for axis in grid.axes)
        condition = condition_text(cells)
        title = f"CET map in mV at {condition}" if condition else "CET map in mV"
        text = grid.to_string(float_format="{:.2f}".format, na_rep="-")
        blocks.append(
            f"{title}. Rows are capture times and columns emission times, in s\n{indent(text, '  ')}"
        )
    return "\n\n".join(blocks)


def condition_text(rows: pd.DataFrame, names: Sequence[str] = CONDITION_COLUMNS) -> str:
    """Return the voltage and the temperature of the first row, as far as they are known."""
    forms = dict(zip(CONDITION_COLUMNS, ("{:.3g} V", "{:.0f} C"), strict=True))
    return ", ".join(forms[name].format(rows[name].iloc[0]) for name in names if rows[name].count())


def _time(what: str, seconds: Estimate) -> LabelledEstimate:
    """Label a time, in years if it is longer than a tenth of a year."""
    return (
        LabelledEstimate(what, seconds.scaled(1 / YEAR), "years")
        if seconds.value > 0.1 * YEAR
        else LabelledEstimate(what, seconds, "s")
    )


def _lines(figures: list[LabelledEstimate]) -> list[str]:
    """Return an aligned line for each estimate."""
    width = max((len(figure.what) for figure in figures), default=0)
    lines = []
    for what, estimate, unit, millivolts in figures:
        if millivolts:
            estimate, unit = estimate.scaled(1e3), "mV"
        lines.append(f"  {what:{width}}  {estimate} {unit}".rstrip())
    return lines
