"""The distribution of the amplitudes, and how well each model of it does (Mehedi et al.)."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from labrtn.core.arrays import Floats
from labrtn.core.formatting import FRACTION, counted, quantity_text
from labrtn.reports.findings import model_name
from labrtn.reports.report_data import ReportData, conditions_label
from labrtn.reports.statistics import Report, Section
from labrtn.stats.distributions.amplitudes import AmplitudeFit, AmplitudeFits
from labrtn.store.layout import RING
from labrtn.view.charts.chart import Axis, Chart, Line, Mark, y_whiskers
from labrtn.view.charts.common import (
    ConditionGroup,
    overlaid,
    results,
    series,
    z_axis,
    z_curve,
    z_errors,
    z_scores,
)
from labrtn.view.charts.style import MODEL, color

_RIVALS = ("exponential", "lognormal", "gev")
_FEWEST = 5  # values that make a distribution
_MAX_MODELS = 9
_BARS = "Bars are 95% intervals of the rank."


def amplitude_charts(data: ReportData) -> list[Chart]:
    """Return the amplitudes with their fits if the statistics have them, and else as they were found."""
    charts = fitted_amplitude_charts(data.statistics)
    done = {section.conditions.get("kind") for section, _ in results(data.statistics, AmplitudeFits)}
    for (kind, unit), traces in data.modelled().groupby(["kind", "unit"]):
        what = "emissions" if kind == "recovery" else "traps"
        found = data.found(what, traces)
        if kind not in done and len(found := found[found["amplitude"] > 0]) >= _FEWEST:
            points = z_scores(0, found["amplitude"], "measured", list(found["link"]))
            x = Axis.around(_size(str(unit)), str(unit), points.x, log=True)
            caption = (
                f"All {len(found):,} {what} of the {conditions_label({'kind': kind})} traces, with no fit. "
                f"A defect that shows in several traces counts each time. {_BARS}"
            )
            charts.append(
                Chart("amplitudes", _title(str(kind)), x, z_axis(points), [z_errors(points), points], caption)
            )
    return charts


def fitted_amplitude_charts(report: Report) -> list[Chart]:
    """Return the fitted amplitudes, and the errors of the models for the condition with the most of them."""
    fitted = list(results(report, AmplitudeFits))
    if not fitted:
        return []
    section, fits = max(fitted, key=lambda pair: pair[1].traps)
    where = f": {conditions_label(section.conditions)}" * (len(fitted) > 1)
    errors = [
        _errors(fits, where),
        *(_trend(table, where) for table in _beside(report, section, "error_trend")),
        *(_guard_bands(table, fits, where) for table in _beside(report, section, "guard_bands")),
    ]
    charts = overlaid(fitted, _fitted)
    if missing := sum(each.table is None for each in report["amplitudes"]):
        note = f" Under {counted(missing, 'other condition')} there are too few amplitudes for a fit."
        charts[-1] = replace(charts[-1], caption=charts[-1].caption + note)
    return [*charts, *filter(None, errors)]


def _beside(report: Report, section: Section, name: str) -> list[pd.DataFrame]:
    alike = (each for each in report[name] if each.conditions is section.conditions)
    return [each.table for each in alike if each.table is not None]


def _size(unit: str) -> str:
    return "Amplitude δVth" if unit == "V" else "Amplitude"


def _title(kind: str) -> str:
    return "Amplitudes" + {
        "recovery": " of emissions",
        RING: " of the rings' traps",
        "rtn": " of RTN traps",
    }.get(kind, "")


def _seen_above(fit: AmplitudeFit, amplitudes: Floats) -> Floats:
    limit = fit._sample.limit
    return fit.sf(amplitudes) / (fit.sf(limit) if limit else 1.0)


def _fitted(cases: list[ConditionGroup[AmplitudeFits]]) -> Chart:
    conditions, samples = cases[0].section.conditions, [case.subject.best._sample for case in cases]
    unit, largest = conditions.get("unit", ""), max(sample.x.max() for sample in samples)
    x = Axis.around(_size(unit), unit, *(sample.x for sample in samples), 1.5 * largest, log=True)
    shown = [c.restyled(z_scores(0, s.x, "measured", size=2.8)) for c, s in zip(cases, samples, strict=True)]
    marks: list[Mark] = [mark for points in shown for mark in (z_errors(points), points)]
    if len(cases) > 1:
        marks[:0] = [
            z_curve(x, partial(_seen_above, c.subject.best), color=c.color, width=0.7) for c in cases
        ]
        caption = "The amplitudes above each condition's detection limit. Lines are the models of lowest BIC."
    else:
        fits, limit = cases[0].subject, samples[0].limit
        for name in (name for name in fits if name in _RIVALS or fits[name] is fits.best):
            best = fits[name] is fits.best
            looks = {"color": MODEL if best else color(1 + _RIVALS.index(name)), "dashed": not best}
            marks.append(
                z_curve(
                    x, partial(_seen_above, fits[name]), label=model_name(name) + " (best)" * best, **looks
                )
            )
        above = f" above {quantity_text(limit, unit)}" if limit else ""
        caption = f"The {fits.traps:,} amplitudes{above}, with the model of lowest BIC and the usual ones."
    y, title = z_axis(*shown, beyond=0.8), _title(conditions.get("kind", ""))
    return Chart("amplitudes", title, x, y, marks, f"{caption} {_BARS}", wide=len(cases) > 6)


def _errors(fits: AmplitudeFits, where: str) -> Chart | None:
    table = fits.table().replace(np.inf, np.nan).dropna(subset="z_error")
    table = table[table["model"].isin([*table["model"][: _MAX_MODELS - len(_RIVALS)], *_RIVALS])]
    if len(table) < 2:
        return None
    rows, parts = np.arange(len(table)), {"z_error": "all amplitudes", "tail_error": "largest 5%"}
    marks = [
        series(k, table[name], rows, label)
        for k, (name, label) in enumerate(parts.items())
        if table[name].count()
    ]
    x = Axis.around("Squared Z-score error per trap", "", table[list(parts)], log=True)
    y = Axis("", limits=(len(table) - 0.5, -0.5), names=tuple(map(model_name, table["model"])))
    caption = "The error of the best models and of the usual ones, in the order of their BIC."
    return Chart("model-errors", f"Errors of the amplitude models{where}", x, y, marks, caption)


def _trend(table: pd.DataFrame, where: str) -> Chart:
    errors, marks = table.filter(regex=r"^error_\d+$"), list[Mark]()
    counts = [int(name.removeprefix("error_")) for name in errors.columns]
    for index, (name, own) in enumerate(zip(table["model"], errors.to_numpy(float), strict=True)):
        points = series(index, counts, np.where(np.isfinite(own), own, np.nan), model_name(name))
        marks += [Line(points.x, points.y, points.color, width=0.7), points]
    x = Axis.around("Number of traps", "", counts, log=True)
    y = Axis.around("Squared Z-score error per trap", "", errors, log=True)
    caption = "The median error over random subsets. Under the right model it falls as traps are added."
    return Chart("error-trend", f"Error against the number of traps{where}", x, y, marks, caption)


def _guard_bands(table: pd.DataFrame, fits: AmplitudeFits, where: str) -> Chart:
    table = table[table["prediction"].str.endswith("sigma")]
    sigmas = table["prediction"].str.split().str[0].to_numpy(float)
    errors = series(0, sigmas - 0.05, 0 * sigmas, "90% of the errors", size=2.5)
    guards = series(5, sigmas + 0.05, table["guard_band"], "guard band")
    x = Axis("Quantile predicted (σ)", limits=(sigmas.min() - 0.5, sigmas.max() + 0.5), whole=True)
    y = Axis.around("Error of the amplitude", FRACTION, 0, guards.y, table[["error_from", "error_to"]])
    marks: list[Mark] = [y_whiskers(errors, table["error_from"], table["error_to"]), errors, guards]
    caption = (
        f"How far a {model_name(fits.best.name)} fit to {fits.traps:,} traps strays if the model is right, "
        "and the margin that covers 95% of such fits."
    )
    return Chart("guard-bands", f"Guard bands{where}", x, y, marks, caption)
