"""Charts of the distribution of the defects' amplitudes, and of how well each model fits it.

They draw the sections "amplitudes", "error_trend" and "guard_bands" of the statistics, in the manner of
Mehedi et al. `population` collects them for the report and the live page.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from labrtn.core.arrays import Floats
from labrtn.core.formatting import FRACTION, counted, quantity_text
from labrtn.reports.conditions import conditions_label
from labrtn.reports.findings import model_name
from labrtn.reports.report_data import ReportData
from labrtn.reports.statistics import Report, ReportSection
from labrtn.stats.distributions.amplitudes import AmplitudeFit, AmplitudeFits
from labrtn.store.layout import RING
from labrtn.view.charts.chart import Axis, Chart, Line, Mark, y_error_bars
from labrtn.view.charts.marks import series
from labrtn.view.charts.overlay import ConditionGroup, overlaid, results
from labrtn.view.charts.probability_plot import (
    ABOUT_BARS,
    MIN_VALUES,
    z_axis,
    z_curve,
    z_error_bars,
    z_scores,
)
from labrtn.view.charts.style import MODEL, color

_COMMON_MODELS = ("exponential", "lognormal", "gev")  # always drawn, beside the best one
_MAX_MODELS = 9


def amplitude_charts(data: ReportData) -> list[Chart]:
    """Return the charts of the fitted amplitudes. A kind of trace with no fit gets a plot without one."""
    charts = fitted_amplitude_charts(data.statistics)
    fitted_kinds = {section.conditions.get("kind") for section, _ in results(data.statistics, AmplitudeFits)}
    for (kind, unit), traces in data.modelled().groupby(["kind", "unit"]):
        noun = "emissions" if kind == "recovery" else "traps"
        defects = data.rows_of(noun, traces)
        defects = defects[defects["amplitude"] > 0]
        if kind not in fitted_kinds and len(defects) >= MIN_VALUES:
            points = z_scores(0, defects["amplitude"], "measured", list(defects["link"]))
            x = Axis.around(_axis_name(str(unit)), str(unit), points.x, log=True)
            caption = (
                f"All {len(defects):,} {noun} of the {conditions_label({'kind': kind})} traces, with no fit. "
                f"A defect that shows in several traces counts each time. {ABOUT_BARS}"
            )
            charts.append(
                Chart(
                    "amplitudes",
                    _title(str(kind)),
                    x,
                    z_axis(points),
                    [z_error_bars(points), points],
                    caption,
                )
            )
    return charts


def fitted_amplitude_charts(report: Report) -> list[Chart]:
    """Return the amplitudes with their fits, and the models' errors for the condition with most data."""
    fitted = list(results(report, AmplitudeFits))
    if not fitted:
        return []
    section, fits = max(fitted, key=lambda pair: pair[1].traps)
    title_suffix = f": {conditions_label(section.conditions)}" if len(fitted) > 1 else ""
    errors = [
        _errors_chart(fits, title_suffix),
        *(_trend_chart(table, title_suffix) for table in _related_tables(report, section, "error_trend")),
        *(
            _guard_bands_chart(table, fits, title_suffix)
            for table in _related_tables(report, section, "guard_bands")
        ),
    ]
    charts = overlaid(fitted, _fits_chart)
    if missing := sum(each.table is None for each in report["amplitudes"]):
        note = f" Under {counted(missing, 'other condition')} there are too few amplitudes for a fit."
        charts[-1] = replace(charts[-1], caption=charts[-1].caption + note)
    return [*charts, *filter(None, errors)]


def _related_tables(report: Report, section: ReportSection, name: str) -> list[pd.DataFrame]:
    """Return the tables of the sections called `name` that share the conditions of `section`."""
    alike = (each for each in report[name] if each.conditions is section.conditions)
    return [each.table for each in alike if each.table is not None]


def _axis_name(unit: str) -> str:
    return "Amplitude δVth" if unit == "V" else "Amplitude"


def _title(kind: str) -> str:
    return "Amplitudes" + {
        "recovery": " of emissions",
        RING: " of the rings' traps",
        "rtn": " of RTN traps",
    }.get(kind, "")


def _detected_survival(fit: AmplitudeFit, amplitudes: Floats) -> Floats:
    """Return the probability of exceeding each amplitude, for a defect above the detection limit."""
    limit = fit._sample.limit
    return fit.sf(amplitudes) / (fit.sf(limit) if limit else 1.0)


def _fits_chart(groups: list[ConditionGroup[AmplitudeFits]]) -> Chart:
    """Draw a probability plot of the amplitudes, with the fitted distributions."""
    conditions = groups[0].section.conditions
    unit = conditions.get("unit", "")
    samples = [group.subject.best._sample for group in groups]
    largest = max(sample.x.max() for sample in samples)
    x = Axis.around(_axis_name(unit), unit, *(sample.x for sample in samples), 1.5 * largest, log=True)
    measured = [
        g.restyled(z_scores(0, s.x, "measured", size=2.8)) for g, s in zip(groups, samples, strict=True)
    ]
    marks: list[Mark] = [mark for points in measured for mark in (z_error_bars(points), points)]
    if len(groups) > 1:
        marks[:0] = [
            z_curve(x, partial(_detected_survival, g.subject.best), color=g.color, width=0.7) for g in groups
        ]
        caption = "The amplitudes above each condition's detection limit. Lines are the best fits by BIC."
    else:
        fits, limit = groups[0].subject, samples[0].limit
        for name in (name for name in fits if name in _COMMON_MODELS or fits[name] is fits.best):
            is_best = fits[name] is fits.best
            looks = {
                "color": MODEL if is_best else color(1 + _COMMON_MODELS.index(name)),
                "dashed": not is_best,
            }
            marks.append(
                z_curve(
                    x,
                    partial(_detected_survival, fits[name]),
                    label=f"{model_name(name)} (best)" if is_best else model_name(name),
                    **looks,
                )
            )
        above = f" above {quantity_text(limit, unit)}" if limit else ""
        caption = (
            f"The distribution of the {fits.traps:,} amplitudes{above}. The solid line is the best fit by "
            "BIC, and dashed lines are commonly used models."
        )
    y, title = z_axis(*measured, beyond=0.8), _title(conditions.get("kind", ""))
    return Chart("amplitudes", title, x, y, marks, f"{caption} {ABOUT_BARS}", wide=len(groups) > 6)


def _errors_chart(fits: AmplitudeFits, title_suffix: str) -> Chart | None:
    """Draw each model's squared Z-score error, over all amplitudes and over the largest 5%."""
    table = fits.table().replace(np.inf, np.nan).dropna(subset="z_error")
    table = table[
        table["model"].isin([*table["model"][: _MAX_MODELS - len(_COMMON_MODELS)], *_COMMON_MODELS])
    ]
    if len(table) < 2:
        return None
    rows = np.arange(len(table))
    parts = {"z_error": "all amplitudes", "tail_error": "largest 5%"}
    marks = [
        series(k, table[name], rows, label)
        for k, (name, label) in enumerate(parts.items())
        if table[name].count()
    ]
    x = Axis.around("Squared Z-score error per trap", "", table[list(parts)], log=True)
    y = Axis("", limits=(len(table) - 0.5, -0.5), names=tuple(map(model_name, table["model"])))
    caption = "How far each fitted distribution lies from the measured Z-scores. The best by BIC is on top."
    return Chart("model-errors", f"Errors of the amplitude models{title_suffix}", x, y, marks, caption)


def _trend_chart(table: pd.DataFrame, title_suffix: str) -> Chart:
    """Draw each model's error against the number of traps that it was fitted to."""
    errors, marks = table.filter(regex=r"^error_\d+$"), list[Mark]()
    counts = [int(name.removeprefix("error_")) for name in errors.columns]
    for index, (name, model_errors) in enumerate(zip(table["model"], errors.to_numpy(float), strict=True)):
        points = series(
            index, counts, np.where(np.isfinite(model_errors), model_errors, np.nan), model_name(name)
        )
        marks += [Line(points.x, points.y, points.color, width=0.7), points]
    x = Axis.around("Number of traps", "", counts, log=True)
    y = Axis.around("Squared Z-score error per trap", "", errors, log=True)
    caption = "The median error of fits to random subsets. If a model is right, it falls as traps are added."
    return Chart("error-trend", f"Error against the number of traps{title_suffix}", x, y, marks, caption)


def _guard_bands_chart(table: pd.DataFrame, fits: AmplitudeFits, title_suffix: str) -> Chart:
    """Draw the relative error of the predicted quantiles, and the margin that covers it."""
    table = table[table["prediction"].str.endswith("sigma")]
    sigmas = table["prediction"].str.split().str[0].to_numpy(float)
    errors = series(0, sigmas - 0.05, 0 * sigmas, "90% of the errors", size=2.5)
    guards = series(5, sigmas + 0.05, table["guard_band"], "guard band")
    x = Axis("Quantile predicted (σ)", limits=(sigmas.min() - 0.5, sigmas.max() + 0.5), whole=True)
    y = Axis.around("Error of the amplitude", FRACTION, 0, guards.y, table[["error_from", "error_to"]])
    marks: list[Mark] = [y_error_bars(errors, table["error_from"], table["error_to"]), errors, guards]
    caption = (
        f"Bars show the error of a quantile that is predicted from {fits.traps:,} traps, if the "
        f"{model_name(fits.best.name)} model is right. The guard band is the margin to add to the "
        "prediction, so that it covers the true value in 95% of such fits."
    )
    return Chart("guard-bands", f"Guard bands{title_suffix}", x, y, marks, caption)
