"""The defects in time: TDDS maps, time constants and their bias dependence."""

import numpy as np
import pandas as pd

from labrtn.core.arrays import Floats
from labrtn.core.formatting import counted, determined, quantity_text
from labrtn.reports.report_data import ReportData, distinguishing_labels
from labrtn.reports.statistics import Report, Section
from labrtn.stats.bti.defects.population import PopulationFit
from labrtn.stats.bti.tdds.spectroscopy import TddsResult
from labrtn.stats.distributions.time_constants import TimeConstantFit, TimeConstants
from labrtn.stats.rtn.location import MIN_SWITCHES, TrapLocations
from labrtn.view.charts.chart import Area, Axis, Chart, Line, Mark, Points, x_whiskers, y_whiskers
from labrtn.view.charts.common import (
    MAX_POINTS,
    ConditionGroup,
    T,
    at_most,
    crosses,
    density,
    ends,
    overlaid,
    results,
    series,
)
from labrtn.view.charts.style import MEASURED, MODEL, color

_UNDER_BIAS = "Capture time τc in stress", "Emission time τe"
_OPEN = "An interval that reaches the edge is open."
_MIN_TRAPS, _MAX_TRAPS = 3, 8
_MAX_CROSSES = 60  # intervals of more points than this would hide the points


def _tips(found: pd.DataFrame) -> list[str]:
    rows = zip(found["name"], found["amplitude"], found["unit"], strict=True)
    return [f"{name}: {quantity_text(amplitude, unit)}" for name, amplitude, unit in rows]


def device_maps(report: Report) -> list[Chart]:
    """Return the TDDS map of each device whose single defects were found."""
    charts, sections = [], list(results(report, TddsResult))
    for (section, result), own in zip(
        sections, distinguishing_labels([s.conditions for s, _ in sections]), strict=True
    ):
        for device, emissions in result.emissions.groupby("device"):
            defects = result.defects[result.defects["device"] == device]
            charts.append(
                _device_map(section, f"device {device}" + f", {own}" * bool(own), emissions, defects)
            )
    return at_most(charts)


def emission_maps(data: ReportData) -> list[Chart]:
    """Return the TDDS map of all devices together."""
    charts = []
    groups = list(data.used(kind="recovery").groupby(["type", "unit"], dropna=False))
    for ((_, unit), traces), own in zip(
        groups, distinguishing_labels([{"type": k[0]} for k, _ in groups]), strict=True
    ):
        found = data.found("emissions", traces)
        if len(found := found[(found["time"] > 0) & (found["amplitude"] > 0)]):
            x, y = _tdds_axes(found, str(unit))
            caption = (
                f"The time and size of {counted(len(found), 'emission')} in {counted(len(traces), 'trace')}."
            )
            mark, scale = _cloud(x, y, found, "time", "amplitude", "emissions")
            charts.append(
                Chart("tdds-map", "TDDS map" + f": {own}" * bool(own), x, y, [mark], caption, scale)
            )
    return charts


def _tdds_axes(emissions: pd.DataFrame, unit: str) -> tuple[Axis, Axis]:
    return (
        Axis.around("Emission time", "s", emissions["time"], log=True),
        Axis.around("Step height" + " δVth" * (unit == "V"), unit, emissions["amplitude"], log=True),
    )


def _cloud(
    x: Axis, y: Axis, found: pd.DataFrame, across: str, up: str, noun: str
) -> tuple[Mark, Axis | None]:
    if len(found) > MAX_POINTS:
        return density(x, y, found[across], found[up], noun)
    return series(0, found[across], found[up], noun, tips=_tips(found), links=list(found["link"])), None


def _device_map(section: Section, device: str, emissions: pd.DataFrame, defects: pd.DataFrame) -> Chart:
    x, y = _tdds_axes(emissions, section.conditions.get("unit", ""))
    marks: list[Mark] = []
    for defect, own in emissions.groupby("defect"):
        times, heights, number = own["time"].to_numpy(), own["amplitude"].to_numpy(), int(str(defect))
        stray = Points(times, heights, MEASURED, "unassigned", 2.0)
        marks.append(stray if number < 0 else series(number, times, heights, f"defect {number}", size=2.4))
    centres = Points(
        defects["tau_emission"].to_numpy(float),
        defects["amplitude"].to_numpy(float),
        label="a defect's τe",
        hollow=True,
        tips=[f"defect {n}: {doubt or 'trusted'}" for n, doubt in defects[["defect", "doubt"]].to_numpy()],
    )
    marks += [x_whiskers(centres, *ends(defects, "tau_emission")), centres]
    caption = (
        f"{counted(len(emissions), 'emission')}, coloured by defect, and each defect's emission constant "
        "with its 95% interval."
    )
    return Chart("tdds-map", f"TDDS map: {device}", x, y, marks, caption)


def defect_time_charts(report: Report) -> list[Chart]:
    return [
        *overlaid(results(report, TddsResult), _defects),
        *overlaid(results(report, PopulationFit), _population),
    ]


def _tau_axes(captures: list[Floats], emissions: list[Floats], names: tuple[str, str]) -> tuple[Axis, Axis]:
    return (
        Axis.around(names[0], "s", *captures, log=True, margin=0.08),
        Axis.around(names[1], "s", *emissions, log=True, margin=0.08),
    )


def _contour(law: TimeConstants, share: float) -> tuple[Floats, Floats]:
    """The ellipse that holds this share of a bivariate lognormal."""
    angle, radius = np.linspace(0, 2 * np.pi, 90), np.sqrt(-2 * np.log(1 - share))
    capture = radius * law.capture_decades.value * np.cos(angle)
    emission = radius * law.emission_decades.value * np.cos(angle - np.arccos(law.correlation.value))
    return law.capture_median.value * 10**capture, law.emission_median.value * 10**emission


def _population(cases: list[ConditionGroup[PopulationFit]]) -> Chart | None:
    alone, marks, outlines = len(cases) == 1, list[Mark](), []
    for case in cases:
        law = case.subject.time_constants
        inner, outer = _contour(law, 0.5), _contour(law, 0.9)
        if not np.isfinite(outer).all() or not (
            determined(law.capture_median) or determined(law.emission_median)
        ):
            continue
        median = case.points([law.capture_median.value], [law.emission_median.value], "median" * alone)
        outlines.append(outer if alone else (median.x, median.y))
        marks += [Area(*outer, color(4), "90% of defects", 0.25), Area(*inner, color(4), "50%", 0.6)] * alone
        marks += [
            x_whiskers(median, [law.capture_median.low], [law.capture_median.high]),
            y_whiskers(median, [law.emission_median.low], [law.emission_median.high]),
            median,
        ]
    if not outlines:
        return None
    x, y = _tau_axes([each[0] for each in outlines], [each[1] for each in outlines], _UNDER_BIAS)
    caption = (
        f"The fitted {'distribution' if alone else 'medians'} of the recoverable defects, with 95% intervals "
        f"of the median. {_OPEN} Beyond the stress times and the recovery window, the fit is extrapolated."
    )
    if unknown := len(cases) - len(outlines):
        caption += f" Under {counted(unknown, 'other condition')}, the data determine neither median."
    return Chart("defect-times", "Time constants of the defects", x, y, marks, caption)


def _single(
    cases: list[ConditionGroup[T]], found: list[pd.DataFrame], x: str, y: str, noun: str
) -> list[Mark]:
    """Draw single defects with both their intervals. Those in doubt are hollow."""
    marks: list[Mark] = []
    for case, table in zip(cases, found, strict=True):
        for trusted, own in table.groupby("trusted"):
            tips = [f"device {d}, {noun} {n}" for d, n in own[["device", noun]].to_numpy()]
            label = ", ".join(filter(None, (case.label, "trusted" if trusted else "in doubt")))
            points = case.points(own[x], own[y], label, hollow=not trusted, tips=tips)
            marks += [*crosses(points, own, x, y), points]
    return marks


def _defects(cases: list[ConditionGroup[TddsResult]]) -> Chart | None:
    found = [case.subject.defects.dropna(subset=["tau_capture", "tau_emission"]) for case in cases]
    if not (marks := _single(cases, found, "tau_capture", "tau_emission", "defect")):
        return None
    captures, emissions = (
        [own[name].to_numpy(float) for own in found] for name in ("tau_capture", "tau_emission")
    )
    caption = f"Each defect that TDDS found, with 95% intervals. {_OPEN}"
    if unplaced := sum(len(case.subject.defects) for case in cases) - sum(map(len, found)):
        caption += f" Not shown: {unplaced} with a constant outside the range applied."
    x, y = _tau_axes(captures, emissions, _UNDER_BIAS)
    return Chart("defect-times", "Time constants of the defects", x, y, marks, caption)


def trap_time_charts(data: ReportData) -> list[Chart]:
    traps = data.found("traps", data.modelled())
    taus = traps[["tau_capture", "tau_emission"]].to_numpy(float)
    traps = traps[(np.isfinite(taus) & (taus > 0)).all(axis=1)]
    if len(traps) < _MIN_TRAPS:
        return []
    both = [traps[["tau_capture", "tau_emission"]].to_numpy(float)]
    x, y = _tau_axes(both, both, ("Capture time τc", "Emission time τe"))
    marks: list[Mark] = [Line(np.array(x.limits), np.array(y.limits), MEASURED, "τc = τe", 0.6)]
    caption, scale = f"{counted(len(traps), 'sighting')} of RTN traps", None
    if len(traps) > MAX_POINTS:
        cells, scale = density(x, y, traps["tau_capture"], traps["tau_emission"], "traps")
        marks.append(cells)
    else:
        for firm, own in traps.groupby(traps["switches"] >= MIN_SWITCHES):
            label = f"{'≥' if firm else '<'} {MIN_SWITCHES} switches"
            words = {"tips": _tips(own), "links": list(own["link"])}
            points = series(0 if firm else 4, own["tau_capture"], own["tau_emission"], label, **words)
            if firm and len(own) <= _MAX_CROSSES:
                caption += ". Those with enough switches have their 95% intervals"
                marks += crosses(points, own, "tau_capture", "tau_emission")
            marks.append(points)
    fits = [fit for section, fit in results(data.statistics, TimeConstantFit)]
    if len(fits) == 1 and traps["kind"].nunique() == 1:
        marks.append(
            Line(*_contour(fits[0].corrected, 0.5), MODEL, "half of the fitted population", 0.8, True)
        )
    caption += ". A trap on the diagonal is occupied half of the time."
    return [Chart("trap-times", "Time constants of the RTN traps", x, y, marks, caption, scale)]


def bias_charts(report: Report) -> list[Chart]:
    located = list(results(report, TrapLocations))
    ratios = [
        _ratios(result, own)
        for (_, result), own in zip(
            located, distinguishing_labels([s.conditions for s, _ in located]), strict=True
        )
    ]
    return [*filter(None, ratios), *overlaid(located, _locations)]


def _ratios(result: TrapLocations, where: str) -> Chart | None:
    """Draw the traps seen most, at the commonest temperature, so that only the bias changes on a line."""
    seen = result.sightings[result.sightings["trap"] >= 0]
    if seen.empty:
        return None
    celsius = seen["temperature_c"].round().mode()[0]
    seen = seen[(seen["temperature_c"] - celsius).abs() <= 1]
    errors = (
        np.log(seen[f"{name}_high"] / seen[f"{name}_low"]) / 2 for name in ("tau_capture", "tau_emission")
    )
    seen = seen.assign(ratio=np.log(seen["tau_capture"] / seen["tau_emission"]), reach=np.hypot(*errors))
    means = seen.groupby(["device", "trap", "vg"])[["ratio", "reach"]].mean().reset_index()
    followed = [own for _, own in means.groupby(["device", "trap"]) if len(own) > 1]
    marks: list[Mark] = []
    for index, own in enumerate(shown := sorted(followed, key=len, reverse=True)[:_MAX_TRAPS]):
        label = f"device {own['device'].iloc[0]}, trap {own['trap'].iloc[0]}"
        points = series(index, own["vg"].abs(), np.exp(own["ratio"]), label, size=3.0)
        ranges = y_whiskers(points, *(np.exp(own["ratio"] + side * own["reach"]) for side in (-1, 1)))
        marks += [Line(points.x, points.y, points.color, width=0.7), ranges, points]
    if not marks:
        return None
    x = Axis.around("Gate voltage |Vg|", "V", *(own["vg"].abs() for own in shown))
    y = Axis.around("τc / τe", "", *(np.exp(own["ratio"]) for own in shown), log=True)
    which = (
        "Each trap" if len(shown) == len(followed) else f"The {len(shown)} of {len(followed)} traps seen most"
    )
    caption = f"{which} at {celsius:g} °C, with 95% intervals. The slope gives the depth in the oxide."
    return Chart("trap-bias", "Traps against bias" + f": {where}" * bool(where), x, y, marks, caption)


def _locations(cases: list[ConditionGroup[TrapLocations]]) -> Chart | None:
    found = [case.subject.traps.dropna(subset=["depth", "level"]) for case in cases]
    if not (marks := _single(cases, found, "depth", "level", "trap")):
        return None
    x = Axis.around("Depth xT / tox", "", 0, 1, *(own["depth"] for own in found))
    y = Axis.around("ET − EF", "eV", *(own["level"] for own in found))
    caption = "Each trap's depth from the channel and its level above the Fermi level, with 95% intervals."
    return Chart("trap-locations", "Where the traps lie", x, y, marks, caption)
