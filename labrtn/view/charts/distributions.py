"""Charts of how three quantities vary between devices: defect count, frequency swing and threshold voltage.

The counts and the ring oscillators' fits come from the statistics, and the thresholds from the Id-Vg sweeps.
`population` collects these charts for the report and the live page.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from labrtn.core.formatting import FRACTION, counted, setting_text
from labrtn.reports.conditions import Conditions, distinguishing_labels
from labrtn.reports.report_data import ReportData, links
from labrtn.reports.statistics import Report
from labrtn.stats.distributions.counts import CountFit
from labrtn.stats.rings.ranges import RingFit
from labrtn.store.layout import RING
from labrtn.view.charts.chart import (
    Axis,
    Cells,
    Chart,
    Line,
    Mark,
    Points,
    legend_entry,
    titled,
    x_error_bars,
    y_error_bars,
)
from labrtn.view.charts.classic import poisson_interval
from labrtn.view.charts.overlay import ConditionGroup, overlaid, results
from labrtn.view.charts.probability_plot import (
    ABOUT_BARS,
    MIN_VALUES,
    z_axis,
    z_curve,
    z_error_bars,
    z_scores,
)
from labrtn.view.charts.style import MEASURED, color

_MIN_DEVICES = 20  # that are worth drawing as a histogram


def count_charts(report: Report) -> list[Chart]:
    """Return the histogram of the defects per device. With several conditions, draw each one's mean."""

    def draw(groups: list[ConditionGroup[CountFit]]) -> Chart | None:
        kind = groups[0].section.conditions.get("kind", "")
        noun = {"recovery": "Emissions", "rtn": "RTN traps"}.get(kind, "Defects")
        return _mean_counts(groups, noun) if len(groups) > 1 else _count_histogram(groups[0].subject, noun)

    return overlaid(results(report, CountFit), draw)


def _count_histogram(fit: CountFit, noun: str) -> Chart | None:
    """Draw how many devices have each number of defects, with the Poisson fit."""
    if len(fit.histogram) < 2 or fit.histogram.sum() < _MIN_DEVICES:
        return None
    devices, counts = np.r_[fit.histogram, 0.0], np.arange(len(fit.histogram) + 1.0)
    expected = devices.sum() * stats.poisson.pmf(counts, fit.mean.value)
    tips = [f"{count:.0f}: {counted(int(n), 'device')}" for count, n in zip(counts, devices, strict=True)]
    tops = Points(counts, devices, color(0), size=1.5)
    marks: list[Mark] = [
        Cells(counts - 0.42, counts + 0.42, 0 * devices, devices, [color(4)] * len(counts), tips),
        legend_entry("measured", color(4)),
        y_error_bars(tops, *poisson_interval(devices)),
        tops,
        Line(counts, expected, width=0.6),
        Points(counts, expected, label=f"Poisson, mean {fit.mean.value:.3g}", size=3.0),
    ]
    x = Axis(f"{noun} per device", limits=(-0.6, counts[-1] + 0.6), whole=True)
    y = Axis("Devices", limits=(0, 1.1 * max(devices.max(), expected.max())), whole=True)
    caption = f"{noun} detected in one trace from each of {devices.sum():,.0f} devices, with 95% intervals."
    return Chart("counts", f"{noun} per device", x, y, marks, caption)


def _mean_counts(groups: list[ConditionGroup[CountFit]], noun: str) -> Chart:
    marks: list[Mark] = []
    for row, group in enumerate(groups):
        mean, low, high = group.subject.mean
        points = Points(np.array([mean]), np.array([float(row)]), group.color, symbol=group.symbol)
        marks += [x_error_bars(points, [low], [high]), points]
    x = Axis.around(f"{noun} per device, mean", "", 0, [g.subject.mean.value for g in groups])
    y = Axis("", limits=(len(groups) - 0.5, -0.5), names=tuple(group.label for group in groups))
    caption = f"{noun} detected in one trace from each device, with 95% intervals of the mean."
    return Chart("counts", f"{noun} per device", x, y, marks, caption)


def ring_charts(data: ReportData) -> list[Chart]:
    """Return a probability plot of the rings' frequency swings, with the fits if there are any."""
    groups: list[tuple[Conditions, RingFit | None]]
    groups = [(section.conditions, fit) for section, fit in results(data.statistics, RingFit)]
    groups = groups or [({"kind": RING, "supply": v}, None) for v in data.used(kind=RING)["supply"].unique()]
    labels = distinguishing_labels([conditions for conditions, _ in groups])
    rings = [(data.used(**where), fit, label) for (where, fit), label in zip(groups, labels, strict=True)]
    rings = [
        (group, fit, label) for group, fit, label in rings if (group["df_over_f"] > 0).sum() >= MIN_VALUES
    ]
    if not rings:
        return []
    swings = [
        z_scores(k, group["df_over_f"], label or "without noise", links(group))
        for k, (group, _, label) in enumerate(rings)
    ]
    traces, fit, _ = rings[0]
    raw = [z_scores(1, traces["df_over_f_raw"], "raw counts", links(traces))] if len(rings) == 1 else []
    x = Axis.around(
        "ΔF / Fmax",
        FRACTION,
        *(each.x for each in raw + swings),
        *(1.5 * each.x.max() for each in swings),
        log=True,
    )
    marks: list[Mark] = [*raw, *(mark for points in swings for mark in (z_error_bars(points), points))]
    caption = f"The distribution of the frequency swing of {counted(len(traces), 'ring')}. {ABOUT_BARS}"
    if quiet := sum(int((group["df_over_f"] == 0).sum()) for group, _, _ in rings):
        caption += (
            f" Rings whose swing is within the noise ({quiet:,}) count for the Z-scores but are not drawn."
        )
    if raw and fit:
        (median, spread), along = fit.lognormal, np.array(x.limits)
        marks.append(z_curve(x, fit.shifts().sf, label="defect-centric"))
        marks.append(Line(along, np.log(along / median) / spread, MEASURED, "lognormal", dashed=True))
    elif fit:
        caption += " Lines are defect-centric fits."
        marks += [z_curve(x, fit.shifts().sf, color=color(k)) for k, (_, fit, _) in enumerate(rings) if fit]
    return [Chart("rings", "Ring oscillators", x, z_axis(*swings, beyond=0.8), marks, caption)]


def threshold_charts(data: ReportData) -> list[Chart]:
    """Return a probability plot of the threshold voltages, for each device type.

    There is a series for each gate size. If all devices have one size, there is one for each temperature and
    amount of earlier stress.
    """
    curves = data.pool.curves.dropna(subset="vth_max_gm")
    by_type = [
        (name, sweeps)
        for name, sweeps in curves.fillna({"type": ""}).groupby("type")
        if len(sweeps) >= MIN_VALUES
    ]
    charts = []
    for (_, sweeps), title in zip(
        by_type, distinguishing_labels([{"type": name} for name, _ in by_type]), strict=True
    ):
        if sweeps["geometry"].nunique() > 1:
            first = sweeps.groupby("device").head(1).sort_values(["length", "width"])
            groups = [(str(geometry), part) for geometry, part in first.groupby("geometry", sort=False)]
            caption = "Each device's first sweep is shown, grouped by gate size."
        else:
            sweeps = sweeps.assign(
                temperature_c=sweeps.groupby("step")["temperature_c"].transform("median").round()
            )
            parts = sweeps.groupby(["temperature_c", sweeps.apply(_age, axis=1)], dropna=False, sort=False)
            labels = distinguishing_labels(
                [{"temperature_c": celsius, "age": age} for (celsius, age), _ in parts]
            )
            groups = [(label, part) for label, (_, part) in zip(labels, parts, strict=True)]
            caption = "The sweeps are grouped by temperature and by the stress before them."
        points = [
            z_scores(index, part["vth_max_gm"].abs(), label or "measured", links(part), size=2.6)
            for index, (label, part) in enumerate(groups)
        ]
        x = Axis.around("Threshold voltage |Vth|", "V", *(each.x for each in points))
        caption = (
            f"The threshold voltage, from the tangent to Id-Vg at the highest gm. {caption} {ABOUT_BARS}"
        )
        title = titled("Threshold voltage", title)
        charts.append(
            Chart("thresholds", title, x, z_axis(*points), [*map(z_error_bars, points), *points], caption)
        )
    return charts


def _age(sweep: "pd.Series[Any]") -> str:
    """Return a label for the stress that came before a sweep, such as "fresh" or "after 1 ks"."""
    if np.isnan(stress := sweep["earlier_stress"]):  # the first release did not store it
        return f"step {sweep['run_step'] + 1}"
    return f"after {setting_text(float(f'{stress:.2g}'), 's')}" if stress else "fresh"
