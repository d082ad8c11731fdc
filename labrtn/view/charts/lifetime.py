"""Charts of a lifetime prediction, for the HTML report and for notebooks.

They show the measured mean shifts and their joint fit against stress time, recovery time, voltage and
temperature. They also show the capture/emission time (CET) map, and the losses under hot-carrier stress.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from labrtn.core.arrays import Floats
from labrtn.core.formatting import FRACTION, quantity_text, typeset
from labrtn.reports.lifetime import LifetimeReport
from labrtn.reports.lifetime.losses import QUANTITIES
from labrtn.reports.lifetime.text import condition_text
from labrtn.stats.bti.lifetime.measured import CONDITION_COLUMNS
from labrtn.stats.bti.lifetime.points import YEAR, thermal_energy
from labrtn.view.charts.chart import (
    SYMBOLS,
    Area,
    Axis,
    Cells,
    Chart,
    Line,
    Mark,
    Points,
    band,
    titled,
    y_error_bars,
)
from labrtn.view.charts.marks import interval_ends, series
from labrtn.view.charts.style import MEASURED, color, shades

_SHIFT = "Mean ΔVth"
_CURVE_POINTS = 20
_SAME_TIME_SHARE = 0.9  # a stress time above this share of the longest counts as the longest


def lifetime_charts(report: LifetimeReport) -> list[Chart]:
    """Return each chart for which the report has enough data."""
    measured = report.fit.measured
    soonest = measured.groupby([*CONDITION_COLUMNS, "stress_time"], dropna=False)["recovery_time"].transform(
        "min"
    )
    first = measured[(measured["recovery_time"] == soonest) & (measured["mean_shift"] > 0)]
    longest = first[first["stress_time"] > _SAME_TIME_SHARE * first["stress_time"].max()]
    charts = [
        _growth(report, first),
        _acceleration(report, longest, "stress_voltage"),
        _acceleration(report, longest, "temperature_c"),
        _recovery(measured),
        _cet_map(report.fit.cet_map),
        _losses(report.losses),
    ]
    return [chart for chart in charts if chart]


def _growth(report: LifetimeReport, first: pd.DataFrame) -> Chart | None:
    """Draw the shift against stress time, with the prediction out to the end of use."""
    if first["stress_time"].nunique() < 2:
        return None
    end = report.lifetime.use.years * YEAR
    x = Axis.around("Stress time", "s", first["stress_time"], end, log=True)
    curve = report.lifetime.curve.dropna()
    curve = curve[curve["seconds"].between(x.limits[0] / 4, 4 * x.limits[1])]
    y = Axis.around(
        _SHIFT,
        "V",
        first["mean_shift"],
        *interval_ends(first, "mean_shift")[1:],
        *interval_ends(curve, "mean_shift"),
        log=True,
    )
    marks: list[Mark] = []
    if len(curve):
        along = curve["seconds"].to_numpy()
        marks += [_band(along, curve, MEASURED), Line(along, curve["mean_shift"].to_numpy(), label="in use")]
        marks.append(
            Line(np.array([end, end]), np.array(y.limits), label="end of use", width=0.6, dashed=True)
        )
    marks += _by_condition(first, "stress_time")
    caption = (
        "The mean shift at the first reading after each stress, with 95% intervals. "
        "The coloured lines are one fit to all conditions."
    )
    if len(curve):
        caption += (
            " The black line and its 95% band are the prediction at the conditions of use. "
            f"The dashed line marks {report.lifetime.use.years:g} years."
        )
    return Chart("lifetime", "Shift against stress time", x, y, marks, caption, wide=True)


def _recovery(measured: pd.DataFrame) -> Chart | None:
    """Draw the shift against recovery time, after each condition's longest stress."""
    after = measured[measured["recovery_time"] > 0]
    after = after[
        after["stress_time"] == after.groupby(CONDITION_COLUMNS, dropna=False)["stress_time"].transform("max")
    ]
    if after["recovery_time"].nunique() < 2:
        return None
    x = Axis.around("Recovery time", "s", after["recovery_time"], log=True)
    y = Axis.around(_SHIFT, "V", 0, after["mean_shift"], *interval_ends(after, "mean_shift"))
    caption = "The mean shift after the longest stress, with 95% intervals. Lines are the joint fit."
    return Chart("joint-recovery", "Recovery", x, y, _by_condition(after, "recovery_time"), caption)


def _by_condition(table: pd.DataFrame, x_column: str) -> list[Mark]:
    """Draw each condition's means and fit. The colour shows the voltage, and the shape the temperature."""
    marks: list[Mark] = []
    table = table.sort_values(x_column)
    volts, celsius = (
        pd.factorize(table[name], sort=True, use_na_sentinel=False)[0] for name in CONDITION_COLUMNS
    )
    for hue, shape in np.unique(np.c_[volts, celsius], axis=0):
        rows = table[(volts == hue) & (celsius == shape)]
        x, shifts = rows[x_column].to_numpy(), rows["mean_shift"].to_numpy()
        label = _condition_label(rows) or "measured"
        points = Points(x, shifts, color(hue), label, symbol=SYMBOLS[shape % len(SYMBOLS)])
        fit = Line(x, rows["fitted"].to_numpy(), points.color, width=0.6)
        marks += [fit, y_error_bars(points, *interval_ends(rows, "mean_shift")), points]
    return marks


def _acceleration(report: LifetimeReport, longest: pd.DataFrame, name: str) -> Chart | None:
    """Draw the shift after the longest stress against voltage or 1/kT, extended to the value in use."""
    if longest[name].nunique() < 2:
        return None
    use = report.lifetime.use
    by_voltage = name == "stress_voltage"
    if by_voltage:
        other, in_use = "temperature_c", None if use.vg is None else abs(use.vg)
        x_name, x_unit = "Stress voltage", "V"
    else:
        other, in_use = "stress_voltage", use.temperature_c
        x_name, x_unit = "1/kT", "1/eV"
    span = list(longest[name])
    if in_use is not None:
        span.append(in_use)
    grid = np.linspace(min(span), max(span), _CURVE_POINTS)
    time = float(longest["stress_time"].median())

    def position(values: "pd.Series[float] | Floats") -> Floats:
        return np.asarray(values) if by_voltage else 1 / thermal_energy(values)

    groups = [group for _, group in longest.groupby(other, dropna=False)]
    curves = []
    for group in groups:
        value = group[other].iloc[0]
        fixed = None if np.isnan(value) else value
        curves.append(
            report.fit.predict(grid, fixed, time) if by_voltage else report.fit.predict(fixed, grid, time)
        )
    x = Axis.around(x_name, x_unit, position(grid))
    y = Axis.around(
        _SHIFT,
        "V",
        longest["mean_shift"],
        *(end for c in curves for end in interval_ends(c, "mean_shift")),
        log=True,
    )
    marks: list[Mark] = []
    for index, (group, curve) in enumerate(zip(groups, curves, strict=True)):
        label = _condition_label(group, [other]) or "measured"
        points = series(index, position(group[name]), group["mean_shift"], label)
        if curve["mean_shift"].notna().all():
            marks += [
                _band(position(grid), curve, points.color),
                Line(position(grid), curve["mean_shift"].to_numpy(), points.color),
            ]
        marks += [y_error_bars(points, *interval_ends(group, "mean_shift")), points]
    caption = (
        f"The mean shift after {quantity_text(time, 's')} of stress, and the joint fit, with 95% intervals."
    )
    title = "Shift against voltage" if by_voltage else "Arrhenius plot"
    return Chart("voltage-law" if by_voltage else "arrhenius", title, x, y, marks, caption)


def _cet_map(table: pd.DataFrame) -> Chart | None:
    """Draw the measured CET map of the condition with the largest total shift."""
    if table.empty:
        return None
    rows = max(
        (rows for _, rows in table.groupby(CONDITION_COLUMNS, dropna=False)),
        key=lambda rows: rows["shift"].sum(),
    )
    # The first row and the last column have an open end, and are drawn one decade wide.
    bottom = rows["capture_from"].where(rows["capture_from"] > 0, rows["capture_to"] / 10).to_numpy()
    right = rows["emission_to"].where(np.isfinite(rows["emission_to"]), 10 * rows["emission_from"]).to_numpy()
    left, top = rows["emission_from"].to_numpy(), rows["capture_to"].to_numpy()
    shifts = rows["shift"].to_numpy()
    scale = Axis.around("ΔVth", "V", 0, shifts, margin=0)
    cells = Cells(left, right, bottom, top, shades(scale.share(shifts)), values=shifts)
    x = Axis.around("Emission time", "s", left, right, log=True, margin=0)
    y = Axis.around("Capture time", "s", bottom, top, log=True, margin=0)
    caption = (
        "The capture/emission time map, from differences between the recovery curves. Each rectangle shows "
        "the shift caused by the defects with those capture and emission times. The bottom row includes all "
        "shorter capture times, and the last column includes all longer emission times."
    )
    return Chart("cet-map", titled("Measured CET map", _condition_label(rows)), x, y, [cells], caption, scale)


def _losses(table: pd.DataFrame) -> Chart | None:
    """Draw the relative loss of current and gm against the time under hot-carrier stress."""
    if table.empty:
        return None
    x = Axis.around("Stress time", "s", table["stress_time"], log=True)
    y = Axis.around("Mean loss", FRACTION, 0, table["mean_loss"], *interval_ends(table, "mean_loss"))
    marks: list[Mark] = []
    for index, (_, rows) in enumerate(
        table.groupby(["quantity", *CONDITION_COLUMNS], dropna=False, sort=False)
    ):
        label = f"{QUANTITIES[rows['quantity'].iloc[0]]}, {_condition_label(rows)}"
        points = series(index, rows["stress_time"], rows["mean_loss"], label)
        marks += [
            Line(points.x, points.y, points.color, width=0.6),
            y_error_bars(points, *interval_ends(rows, "mean_loss")),
            points,
        ]
    caption = "The loss after hot-carrier stress as a share of the fresh value, with 95% intervals."
    return Chart("hot-carrier-loss", "Loss of current and gm", x, y, marks, caption)


def _band(x: Floats, curve: pd.DataFrame, fill: str) -> Area:
    return band(x, *interval_ends(curve, "mean_shift"), fill, 0.25)


def _condition_label(rows: pd.DataFrame, names: Sequence[str] = CONDITION_COLUMNS) -> str:
    return typeset(condition_text(rows, names))
