"""Charts of the threshold shift after AC stress, against the duty cycle and against the frequency.

The input is the table of `reports.lifetime.ac.ac_shifts`. The charts appear in the report's section on the
lifetime.
"""

import pandas as pd

from labrtn.core.formatting import quantity_text
from labrtn.reports.lifetime.ac import UPPER_BOUND, WAVE
from labrtn.view.charts.chart import Axis, Chart, Line, Mark, Points, y_error_bars
from labrtn.view.charts.marks import interval_ends
from labrtn.view.charts.style import color

_CAPTION = (
    "Filled points show the mean shift of fresh devices at the first sample after the current has settled. "
    "Hollow points show what the capture/emission time (CET) model predicts from the DC stress alone. "
    "Bars are 95% intervals."
)
_BOUND_CAPTION = (
    " A prediction is only an upper bound unless the gate rests at the read bias, because the DC data do not "
    "show how much faster defects emit at the resting voltage. Set vg_off to the read bias to test the model."
)


def ac_charts(table: pd.DataFrame) -> list[Chart]:
    """Return a chart against the duty if it varies, and one against the frequency if that varies.

    If neither varies, return one against the duty.
    """
    varying = [name for name in ("stress_duty", "stress_frequency") if table[name].nunique() > 1]
    if not varying and len(table):
        return [_against(table, "stress_duty")]
    return [_against(table, name) for name in varying]


def _against(table: pd.DataFrame, name: str) -> Chart:
    """Draw the measured and predicted shifts against column `name`, with a series for each other setting."""
    by_duty = name == "stress_duty"
    x = Axis.around("Duty", "", 0, 1) if by_duty else Axis.around("Frequency", "Hz", table[name], log=True)
    y = Axis.around(
        "Mean ΔVth",
        "V",
        0,
        table["shift"],
        *interval_ends(table, "shift"),
        *interval_ends(table, "predicted"),
    )
    fixed = [key for key in WAVE if key not in (name, "stress_phase")]
    marks: list[Mark] = []
    for number, (_, rows) in enumerate(table.sort_values(name).groupby(fixed, dropna=False)):
        first, along = rows.iloc[0], rows[name].to_numpy()
        other = (
            quantity_text(first["stress_frequency"], "Hz") if by_duty else f"duty {first['stress_duty']:g}"
        )
        label = ", ".join(
            [
                other,
                " to ".join(quantity_text(first[key], "V") for key in ("stress_vg_off", "stress_vg")),
                quantity_text(first["stress_planned"], "s"),
            ]
        )
        measured = Points(along, rows["shift"].to_numpy(), color(number), label)
        model = Points(along, rows["predicted"].to_numpy(), color(number), symbol="square", hollow=True)
        marks += [y_error_bars(measured, *interval_ends(rows, "shift")), measured]
        if rows["predicted"].notna().any():
            marks += [
                Line(along, model.y, model.color, width=0.6, dashed=True),
                y_error_bars(model, *interval_ends(rows, "predicted")),
                model,
            ]
    quantity = "duty" if by_duty else "frequency"
    caption = _CAPTION
    if table["prediction"].eq(UPPER_BOUND).any():
        caption += _BOUND_CAPTION
    return Chart(f"ac-{quantity}", f"Shift against {quantity}", x, y, marks, caption)
