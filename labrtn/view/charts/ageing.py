"""The mean shift against stress time and recovery time, and its spread between devices."""

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from labrtn.core.arrays import Floats
from labrtn.core.formatting import quantity_text, setting_text
from labrtn.reports.report_data import ReportData, links
from labrtn.reports.statistics import Report
from labrtn.stats.bti.defects.power_law import PowerLaw
from labrtn.stats.distributions.compound import DefectCentric
from labrtn.view.charts.chart import Area, Axis, Chart, Line, Mark, Points, y_whiskers
from labrtn.view.charts.common import (
    ConditionGroup,
    ends,
    overlaid,
    results,
    series,
    tables,
    z_axis,
    z_curve,
    z_errors,
    z_scores,
)

_MEAN = "Mean ΔVth"
_MAX_SERIES = 6
_CURVE_POINTS = 60


def growth_charts(report: Report) -> list[Chart]:
    """Return the shift against stress time: with its power law if there is one, and else as measured."""
    laws = overlaid(results(report, PowerLaw), _power_laws)
    several = len(list(results(report, PowerLaw))) > 1
    return [*laws, *([] if several else overlaid(tables(report, "shifts"), _shifts))]


def _shifts(cases: list[ConditionGroup[pd.DataFrame]]) -> Chart | None:
    cases = [c for c in cases if c.subject["stress_time"].max() > 1.1 * c.subject["stress_time"].min()]
    if not cases:  # files need not tell the stress time at all
        return None
    sizes = [
        (case, str(size), own) for case in cases for size, own in case.subject.groupby("geometry", sort=False)
    ]
    if len(sizes) > 1:
        several = len(sizes) > len(cases)
        parts = [(", ".join(filter(None, (c.label, size * several))), own, "total") for c, size, own in sizes]
        caption = "The mean shift at the first sample after each stress"
    else:
        parts = [("first sample", cases[0].subject, "total"), ("last sample", cases[0].subject, "remainder")]
        caption = "The mean shift at both ends of the recovery after each stress"
    marks: list[Mark] = []
    for index, (label, own, name) in enumerate(parts):
        points = series(index, own["stress_time"], own[name], label, tips=_texts(own[name]))
        marks += [
            Line(points.x, points.y, points.color, width=0.6),
            y_whiskers(points, *ends(own, name)),
            points,
        ]
    x = Axis.around("Stress time", "s", *(own["stress_time"] for _, own, _ in parts), log=True)
    y = Axis.around(_MEAN, "V", 0, *(own[name] for _, own, name in parts))
    return Chart("shift", "Shift against stress time", x, y, marks, f"{caption}, with 95% intervals.")


def _power_laws(cases: list[ConditionGroup[PowerLaw]]) -> Chart:
    measured = pd.concat([case.subject.table() for case in cases])
    x = Axis.around("Total stress time", "s", measured["stress_time"], log=True, margin=0.08)
    y = Axis.around(_MEAN, "V", measured[["mean_shift", "fitted"]], log=True)
    marks: list[Mark] = []
    for case in cases:
        law, table, along = case.subject, case.subject.table(), np.array(x.limits)
        label = f"{case.label or 'measured'}: n = {law.exponent.value:.2f}"
        points = case.points(
            table["stress_time"], table["mean_shift"], label, tips=_texts(table["mean_shift"])
        )
        marks.append(Line(along, law.prefactor.value * along**law.exponent.value, case.color, width=0.7))
        marks += [y_whiskers(points, *ends(table, "mean_shift")), points]
    caption = "The mean shift at the first sample after stress, with 95% intervals. Lines are fits of A tⁿ."
    return Chart("power-law", "Power law", x, y, marks, caption, wide=len(cases) > _MAX_SERIES)


def _texts(shifts: "pd.Series[float]") -> list[str]:
    return [quantity_text(shift, "V") for shift in shifts]


def recovery_charts(data: ReportData) -> list[Chart]:
    """Return the family of recovery curves, under the condition with the largest shift."""

    def design(cases: list[ConditionGroup[pd.DataFrame]]) -> Chart | None:
        case = max(cases, key=lambda each: each.subject["total"].max())
        traces = data.used(**case.section.conditions).dropna(subset=["shift_start", "duration"])
        stresses = [own for _, own in traces[~traces["gradual"]].groupby("stress_planned") if len(own) > 2]
        marks: list[Mark] = []
        for index, own in enumerate(_spread_out(stresses)):
            times, (mean, low, high) = _mean_recovery(own, data.found("emissions", own))
            shade, label = series(index, [], []).color, setting_text(own["stress_planned"].iloc[0], "s")
            marks.insert(0, Area(np.r_[times, times[::-1]], np.r_[low, high[::-1]], shade, opacity=0.18))
            marks.append(Line(times, mean, shade, label))
        if not marks:
            return None
        x = Axis.around("Recovery time", "s", times, log=True, margin=0.01)
        y = Axis.around(_MEAN, "V", 0, *(mark.y for mark in marks if isinstance(mark, Area)))
        caption = "The mean recovery after each stress time, summed from the emissions, with its 95% band."
        title = "Recovery curves" + f": {case.label}" * bool(case.label)
        return Chart("recovery-curves", title, x, y, marks, caption)

    return overlaid(tables(data.statistics, "shifts"), design)


def _mean_recovery(traces: pd.DataFrame, emissions: pd.DataFrame) -> tuple[Floats, Floats]:
    """Return times, and over them the mean shift and its interval. Each device counts once."""
    first = max(traces["delay"].fillna(0).max(), traces["dt"].median())
    times = np.geomspace(first, first + traces["duration"].min(), _CURVE_POINTS)
    emitted = pd.DataFrame(
        emissions["amplitude"].to_numpy()[:, None] * (emissions["time"].to_numpy()[:, None] <= times)
    )
    fallen = emitted.groupby(emissions["trace"].to_numpy()).sum().reindex(traces["trace"], fill_value=0.0)
    curves = fallen.rsub(traces["shift_start"].to_numpy(), axis=0)
    devices = traces["device"] if traces["device"].nunique() > 2 else traces["trace"]
    curves = curves.groupby(devices.to_numpy()).mean()
    mean, reach = curves.mean().to_numpy(), stdtrit(len(curves) - 1, 0.975) * curves.sem().to_numpy()
    return times, np.array([mean, mean - reach, mean + reach])


def _spread_out(items: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Return few enough of the items to tell apart, the first and the last among them."""
    return [
        items[k] for k in np.unique(np.linspace(0, len(items) - 1, _MAX_SERIES).round().astype(int)) if items
    ]


def spread_charts(data: ReportData) -> list[Chart]:
    """Return the devices' shifts after each stress time, or after the longest of each condition."""

    def design(cases: list[ConditionGroup[pd.DataFrame]]) -> Chart:
        shown: list[tuple[Points, DefectCentric]] = []
        for case in cases:
            traces = data.under(**case.section.conditions).dropna(subset="shift_start")
            traces = traces[traces["verdict"].isin(["used", "untrusted"])]
            rows = [case.subject.iloc[[k]] for k in range(len(case.subject))]
            for index, row in enumerate(_spread_out(rows) if len(cases) == 1 else rows[-1:]):
                time, n, eta = row[["stress_time", "effective_n", "effective_eta"]].to_numpy(float)[0]
                own = traces[np.isclose(traces["stress_planned"], time, 1e-9, 0, equal_nan=True)]
                own, label = (
                    own.groupby("device").tail(1),
                    setting_text(time, "s") if time > 0 else "measured",
                )
                points = z_scores(index, own["shift_start"], label, links(own), size=2.6)
                fit = DefectCentric(n, eta, noise=float(traces["noise"].median()))
                shown.append((case.restyled(points) if len(cases) > 1 else points, fit))
        x = Axis.around("ΔVth", "V", *(points.x for points, _ in shown))
        marks: list[Mark] = [z_curve(x, fit.sf, color=points.color, width=0.8) for points, fit in shown]
        marks += [mark for points, _ in shown for mark in (z_errors(points), points)]
        caption = (
            f"Each device's shift at the first sample after {'each' if len(cases) == 1 else 'the longest'} "
            "stress. Lines are defect-centric fits, and bars are 95% intervals of the rank."
        )
        y, wide = z_axis(*(points for points, _ in shown)), len(cases) > _MAX_SERIES
        return Chart("shift-spread", "Spread of the shift", x, y, marks, caption, wide=wide)

    return overlaid(tables(data.statistics, "defect_centric"), design)
