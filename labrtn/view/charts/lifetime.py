"""The shift against time, voltage and temperature, the CET map, and hot-carrier losses."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from labrtn.core.arrays import Floats
from labrtn.core.formatting import FRACTION, quantity_text
from labrtn.reports.lifetime import LifetimeReport
from labrtn.reports.lifetime.losses import QUANTITIES
from labrtn.reports.lifetime.text import cell_text
from labrtn.stats.bti.lifetime.measured import CONDITION_COLUMNS
from labrtn.stats.bti.lifetime.points import YEAR, thermal_energy
from labrtn.view.charts.chart import SYMBOLS, Area, Axis, Cells, Chart, Line, Mark, Points, y_whiskers
from labrtn.view.charts.common import ends, series
from labrtn.view.charts.style import MEASURED, color, shades

_SHIFT = "Mean ΔVth"
_CURVE_POINTS = 20


def lifetime_charts(report: LifetimeReport) -> list[Chart]:
    """Return the charts that the data allow."""
    measured = report.fit.measured
    soonest = measured.groupby([*CONDITION_COLUMNS, "stress_time"], dropna=False)["recovery_time"].transform(
        "min"
    )
    first = measured[(measured["recovery_time"] == soonest) & (measured["mean_shift"] > 0)]
    longest = first[first["stress_time"] > 0.9 * first["stress_time"].max()]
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
    if first["stress_time"].nunique() < 2:
        return None
    end = report.lifetime.use.years * YEAR
    x = Axis.around("Stress time", "s", first["stress_time"], end, log=True)
    curve = report.lifetime.curve.dropna()
    curve = curve[curve["seconds"].between(x.limits[0] / 4, 4 * x.limits[1])]
    y = Axis.around(
        _SHIFT, "V", first["mean_shift"], *ends(first, "mean_shift")[1:], *ends(curve, "mean_shift"), log=True
    )
    marks: list[Mark] = []
    if len(curve):
        along = curve["seconds"].to_numpy()
        marks += [_band(along, curve, MEASURED), Line(along, curve["mean_shift"].to_numpy(), label="in use")]
        marks.append(
            Line(np.array([end, end]), np.array(y.limits), label="end of use", width=0.6, dashed=True)
        )
    marks += _by_cell(first, "stress_time")
    caption = (
        "The mean shift at the first reading after each stress, with 95% intervals and the joint fit. "
        f"The band is the 95% interval in use, and the dashed line marks {report.lifetime.use.years:g} years."
    )
    return Chart("lifetime", "Shift against stress time", x, y, marks, caption, wide=True)


def _recovery(measured: pd.DataFrame) -> Chart | None:
    after = measured[measured["recovery_time"] > 0]
    after = after[
        after["stress_time"] == after.groupby(CONDITION_COLUMNS, dropna=False)["stress_time"].transform("max")
    ]
    if after["recovery_time"].nunique() < 2:
        return None
    x = Axis.around("Recovery time", "s", after["recovery_time"], log=True)
    y = Axis.around(_SHIFT, "V", 0, after["mean_shift"], *ends(after, "mean_shift"))
    caption = "The mean shift after the longest stress, with 95% intervals and the joint fit."
    return Chart("joint-recovery", "Recovery", x, y, _by_cell(after, "recovery_time"), caption)


def _by_cell(table: pd.DataFrame, across: str) -> list[Mark]:
    """Draw each cell's means and its fit. Colour tells the voltage, and shape the temperature."""
    marks: list[Mark] = []
    table = table.sort_values(across)
    volts, celsius = (
        pd.factorize(table[name], sort=True, use_na_sentinel=False)[0] for name in CONDITION_COLUMNS
    )
    for hue, shape in np.unique(np.c_[volts, celsius], axis=0):
        own = table[(volts == hue) & (celsius == shape)]
        x, shifts = own[across].to_numpy(), own["mean_shift"].to_numpy()
        label = _cell(own) or "measured"
        points = Points(x, shifts, color(hue), label, symbol=SYMBOLS[shape % len(SYMBOLS)])
        fit = Line(x, own["fitted"].to_numpy(), points.color, width=0.6)
        marks += [fit, y_whiskers(points, *ends(own, "mean_shift")), points]
    return marks


def _acceleration(report: LifetimeReport, longest: pd.DataFrame, name: str) -> Chart | None:
    """Draw the shift after the longest stress against the voltage, or against 1/kT, out to that of use."""
    if longest[name].nunique() < 2:
        return None
    use, by_voltage = report.lifetime.use, name == "stress_voltage"
    other, asked = CONDITION_COLUMNS[by_voltage], use.vg and abs(use.vg) if by_voltage else use.temperature_c
    span = [*longest[name], *([] if asked is None else [asked])]
    grid, time = np.linspace(min(span), max(span), _CURVE_POINTS), float(longest["stress_time"].median())

    def place(values: "pd.Series[float] | Floats") -> Floats:
        return np.asarray(values) if by_voltage else 1 / thermal_energy(values)

    groups = [own for _, own in longest.groupby(other, dropna=False)]
    fixed = [None if np.isnan(value := own[other].iloc[0]) else value for own in groups]
    curves = [
        report.fit.predict(grid if by_voltage else each, each if by_voltage else grid, time) for each in fixed
    ]
    x = Axis.around(*(("Stress voltage", "V") if by_voltage else ("1/kT", "1/eV")), place(grid))
    y = Axis.around(
        _SHIFT, "V", longest["mean_shift"], *(end for c in curves for end in ends(c, "mean_shift")), log=True
    )
    marks: list[Mark] = []
    for index, (own, curve) in enumerate(zip(groups, curves, strict=True)):
        label = _cell(own, [other]) or "measured"
        points = series(index, place(own[name]), own["mean_shift"], label)
        if curve["mean_shift"].notna().all():
            marks += [
                _band(place(grid), curve, points.color),
                Line(place(grid), curve["mean_shift"].to_numpy(), points.color),
            ]
        marks += [y_whiskers(points, *ends(own, "mean_shift")), points]
    caption = (
        f"The mean shift after {quantity_text(time, 's')} of stress, and the joint fit, with 95% intervals."
    )
    title = "Shift against voltage" if by_voltage else "Arrhenius plot"
    return Chart("voltage-law" if by_voltage else "arrhenius", title, x, y, marks, caption)


def _cet_map(table: pd.DataFrame) -> Chart | None:
    if table.empty:
        return None
    own = max(
        (own for _, own in table.groupby(CONDITION_COLUMNS, dropna=False)), key=lambda own: own["shift"].sum()
    )
    bottom = own["capture_from"].where(own["capture_from"] > 0, own["capture_to"] / 10).to_numpy()
    right = own["emission_to"].where(np.isfinite(own["emission_to"]), 10 * own["emission_from"]).to_numpy()
    left, top = own["emission_from"].to_numpy(), own["capture_to"].to_numpy()
    scale = Axis.around("ΔVth", "V", 0, shifts := own["shift"].to_numpy(), margin=0)
    cells = Cells(left, right, bottom, top, shades(scale.share(shifts)), values=shifts)
    x = Axis.around("Emission time", "s", left, right, log=True, margin=0)
    y = Axis.around("Capture time", "s", bottom, top, log=True, margin=0)
    caption = (
        "The shift of the defects in each rectangle, from differences of the recovery curves. "
        "The bottom row holds all faster captures, and the last column all slower emissions."
    )
    where = _cell(own)
    return Chart("cet-map", "Measured CET map" + f": {where}" * bool(where), x, y, [cells], caption, scale)


def _losses(table: pd.DataFrame) -> Chart | None:
    if table.empty:
        return None
    x = Axis.around("Stress time", "s", table["stress_time"], log=True)
    y = Axis.around("Mean loss", FRACTION, 0, table["mean_loss"], *ends(table, "mean_loss"))
    marks: list[Mark] = []
    for index, (_, own) in enumerate(
        table.groupby(["quantity", *CONDITION_COLUMNS], dropna=False, sort=False)
    ):
        label = f"{QUANTITIES[own['quantity'].iloc[0]]}, {_cell(own)}"
        points = series(index, own["stress_time"], own["mean_loss"], label)
        marks += [
            Line(points.x, points.y, points.color, width=0.6),
            y_whiskers(points, *ends(own, "mean_loss")),
            points,
        ]
    caption = "The loss after hot-carrier stress as a share of the fresh value, with 95% intervals."
    return Chart("hot-carrier-loss", "Loss of current and gm", x, y, marks, caption)


def _band(x: Floats, curve: pd.DataFrame, fill: str) -> Area:
    low, high = ends(curve, "mean_shift")
    return Area(np.r_[x, x[::-1]], np.r_[low, high[::-1]], fill, opacity=0.25)


def _cell(rows: pd.DataFrame, names: Sequence[str] = CONDITION_COLUMNS) -> str:
    return cell_text(rows, names).replace(" C", " °C")
