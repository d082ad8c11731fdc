"""Charts of the threshold shift after BTI stress: its growth, its recovery, and its spread between devices.

They draw the sections "shifts", "power_law" and "defect_centric" of the statistics. `population` collects
them for the report and the live page.
"""

import numpy as np
import pandas as pd

from labrtn.core.formatting import quantity_text, setting_text
from labrtn.reports.report_data import ReportData, links
from labrtn.reports.statistics import Report
from labrtn.reports.statistics.mean_recovery import MAX_TRACES_READ, mean_recovery
from labrtn.reports.statistics.recovery import with_total_shift
from labrtn.stats.bti.defects.power_law import PowerLaw
from labrtn.stats.distributions.compound import DefectCentric
from labrtn.view.charts.chart import Axis, Chart, Line, Mark, Points, band, titled, y_error_bars
from labrtn.view.charts.marks import interval_ends, series
from labrtn.view.charts.overlay import ConditionGroup, overlaid, results, tables
from labrtn.view.charts.probability_plot import ABOUT_BARS, z_axis, z_curve, z_error_bars, z_scores
from labrtn.view.charts.style import color

_MEAN = "Mean ΔVth"
_MAX_SERIES = 6  # that can be told apart on one chart
_MIN_TIME_RATIO = 1.1  # stress times that are closer than this count as one


def growth_charts(report: Report) -> list[Chart]:
    """Return the charts of the mean shift against stress time: the power-law fits, and the plain means.

    If several conditions have a power law, the plain means are left out.
    """
    laws = overlaid(results(report, PowerLaw), _power_laws)
    several = len(list(results(report, PowerLaw))) > 1
    return laws if several else [*laws, *overlaid(tables(report, "shifts"), _shifts)]


def _shifts(groups: list[ConditionGroup[pd.DataFrame]]) -> Chart | None:
    """Draw the mean shift against stress time, or return None if there is only one stress time."""
    groups = [
        g for g in groups if g.subject["stress_time"].max() > _MIN_TIME_RATIO * g.subject["stress_time"].min()
    ]
    if not groups:  # imported files may have no stress time
        return None
    sizes = [
        (group, str(geometry), rows)
        for group in groups
        for geometry, rows in group.subject.groupby("geometry", sort=False)
    ]
    if len(sizes) > 1:
        several_geometries = len(sizes) > len(groups)
        parts = [
            (", ".join(filter(None, (g.label, geometry if several_geometries else ""))), rows, "total")
            for g, geometry, rows in sizes
        ]
        caption = "The mean shift at the first sample after each stress"
    else:
        parts = [
            ("first sample", groups[0].subject, "total"),
            ("last sample", groups[0].subject, "remainder"),
        ]
        caption = "The mean shift at the first and the last sample of the recovery after each stress"
    marks: list[Mark] = []
    for index, (label, rows, column) in enumerate(parts):
        points = series(index, rows["stress_time"], rows[column], label, tips=_tips(rows[column]))
        marks += [
            Line(points.x, points.y, points.color, width=0.6),
            y_error_bars(points, *interval_ends(rows, column)),
            points,
        ]
    x = Axis.around("Stress time", "s", *(rows["stress_time"] for _, rows, _ in parts), log=True)
    y = Axis.around(_MEAN, "V", 0, *(rows[column] for _, rows, column in parts))
    return Chart("shift", "Shift against stress time", x, y, marks, f"{caption}, with 95% intervals.")


def _power_laws(groups: list[ConditionGroup[PowerLaw]]) -> Chart:
    """Draw each condition's mean shifts and its fit of A t^n, on logarithmic axes."""
    measured = pd.concat([group.subject.table() for group in groups])
    x = Axis.around("Total stress time", "s", measured["stress_time"], log=True, margin=0.08)
    y = Axis.around(_MEAN, "V", measured[["mean_shift", "fitted"]], log=True)
    marks: list[Mark] = []
    for group in groups:
        law = group.subject
        table, along = law.table(), np.array(x.limits)
        label = f"{group.label or 'measured'}: n = {law.exponent.value:.2f}"
        points = group.points(
            table["stress_time"], table["mean_shift"], label, tips=_tips(table["mean_shift"])
        )
        marks.append(Line(along, law.prefactor.value * along**law.exponent.value, group.color, width=0.7))
        marks += [y_error_bars(points, *interval_ends(table, "mean_shift")), points]
    caption = "The mean shift at the first sample after stress, with 95% intervals. Lines are fits of A tⁿ."
    return Chart("power-law", "Power law", x, y, marks, caption, wide=len(groups) > _MAX_SERIES)


def _tips(shifts: "pd.Series[float]") -> list[str]:
    return [quantity_text(shift, "V") for shift in shifts]


def recovery_charts(data: ReportData) -> list[Chart]:
    """Return the mean recovery after each stress time, under the condition with the largest shift."""

    def draw(groups: list[ConditionGroup[pd.DataFrame]]) -> Chart | None:
        group = max(groups, key=lambda each: each.subject["total"].max())
        stresses = [
            traces for _, traces in _with_shifts(data, group).groupby("stress_planned") if len(traces) > 2
        ]
        bands, lines = [], []
        for index, traces in enumerate(_evenly_chosen(stresses)):
            if curve := mean_recovery(data.pool, traces):
                times, mean, half_width = curve
                bands.append(band(times, mean - half_width, mean + half_width, color(index), 0.18))
                lines.append(
                    Line(times, mean, color(index), setting_text(traces["stress_planned"].iloc[0], "s"))
                )
        if not lines:
            return None
        x = Axis.around("Recovery time", "s", *(line.x for line in lines), log=True, margin=0.01)
        y = Axis.around(_MEAN, "V", 0, *(each.y for each in bands))
        caption = "The mean of the measured recovery after each stress time, with its 95% band."
        if max(map(len, stresses)) > MAX_TRACES_READ:
            caption += (
                f" Each curve uses the samples of {MAX_TRACES_READ} traces. The other traces are rebuilt "
                "from their emissions, and corrected for the recovery that the emissions miss."
            )
        title = titled("Recovery curves", group.label)
        return Chart("recovery-curves", title, x, y, [*bands, *lines], caption)

    return overlaid(tables(data.statistics, "shifts"), draw)


def _with_shifts(data: ReportData, group: ConditionGroup[pd.DataFrame]) -> pd.DataFrame:
    """Return the traces from which the statistics took this condition's mean shifts."""
    traces = data.under(**group.section.conditions)
    return traces.loc[with_total_shift(data.pool.traces.loc[traces.index])[0].index]


def _evenly_chosen(items: list[pd.DataFrame]) -> list[pd.DataFrame]:
    """Return at most six of the items, evenly spaced, including the first and the last."""
    if not items:
        return []
    return [items[k] for k in np.unique(np.linspace(0, len(items) - 1, _MAX_SERIES).round().astype(int))]


def spread_charts(data: ReportData) -> list[Chart]:
    """Return probability plots of the devices' shifts, with their defect-centric fits.

    With one condition there is a series for each stress time. With several, there is one for each condition's
    longest stress.
    """

    def draw(groups: list[ConditionGroup[pd.DataFrame]]) -> Chart:
        points_and_fits: list[tuple[Points, DefectCentric]] = []
        for group in groups:
            traces = _with_shifts(data, group)
            rows = [group.subject.iloc[[k]] for k in range(len(group.subject))]
            for index, row in enumerate(_evenly_chosen(rows) if len(groups) == 1 else rows[-1:]):
                time, n, eta = row[["stress_time", "effective_n", "effective_eta"]].to_numpy(float)[0]
                devices = traces[
                    np.isclose(traces["stress_planned"], time, rtol=1e-9, atol=0, equal_nan=True)
                ]
                devices = devices.groupby("device").tail(1)
                label = setting_text(time, "s") if time > 0 else "measured"
                points = z_scores(index, devices["shift_start"], label, links(devices), size=2.6)
                fit = DefectCentric(n, eta, noise=float(traces["noise"].median()))
                points_and_fits.append((group.restyled(points) if len(groups) > 1 else points, fit))
        x = Axis.around("ΔVth", "V", *(points.x for points, _ in points_and_fits))
        marks: list[Mark] = [
            z_curve(x, fit.sf, color=points.color, width=0.8) for points, fit in points_and_fits
        ]
        marks += [mark for points, _ in points_and_fits for mark in (z_error_bars(points), points)]
        caption = (
            "The distribution of the devices' shifts at the first sample after "
            f"{'each' if len(groups) == 1 else 'the longest'} stress. Lines are fits of the defect-centric "
            f"model: a Poisson number of defects, each with an exponentially distributed step. {ABOUT_BARS}"
        )
        y = z_axis(*(points for points, _ in points_and_fits))
        wide = len(groups) > _MAX_SERIES
        return Chart("shift-spread", "Spread of the shift", x, y, marks, caption, wide=wide)

    return overlaid(tables(data.statistics, "defect_centric"), draw)
