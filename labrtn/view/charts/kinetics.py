"""Charts of the defects' capture and emission times, and of how these depend on the gate voltage.

A TDDS (time-dependent defect spectroscopy) map shows each emission's step height against its time, so that
the emissions of one defect form a cluster. `population` collects these charts for the report and the live
page.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from labrtn.core.arrays import Floats
from labrtn.core.formatting import counted, quantity_text
from labrtn.reports.conditions import distinguishing_labels
from labrtn.reports.findings import determined
from labrtn.reports.report_data import ReportData
from labrtn.reports.statistics import Report, ReportSection
from labrtn.stats.bti.defects.population import PopulationFit
from labrtn.stats.bti.tdds.spectroscopy import TddsResult
from labrtn.stats.distributions.time_constants import TimeConstantFit, TimeConstants
from labrtn.stats.rtn.location import MIN_SWITCHES, TrapLocations
from labrtn.view.charts.chart import Area, Axis, Chart, Line, Mark, Points, titled, x_error_bars, y_error_bars
from labrtn.view.charts.marks import density, error_crosses, interval_ends, series
from labrtn.view.charts.overlay import ConditionGroup, T, overlaid, results
from labrtn.view.charts.style import MEASURED, MODEL, color

_AXIS_NAMES = "Capture time τc in stress", "Emission time τe"
_NO_END = "A bar that reaches the edge of the plot has no known end."
_MIN_TRAPS = 3  # for a chart of the time constants of RTN traps
_MAX_CURVES = 8  # traps whose dependence on the bias is drawn
_MAX_CROSSES = 60  # error bars on more points than this would hide the points
_MAX_POINTS = 1500  # more would hide each other, so their density is drawn instead
_MAX_DEVICE_MAPS = 8


def _tips(defects: pd.DataFrame) -> list[str]:
    rows = zip(defects["name"], defects["amplitude"], defects["unit"], strict=True)
    return [f"{name}: {quantity_text(amplitude, unit)}" for name, amplitude, unit in rows]


def device_maps(report: Report) -> list[Chart]:
    """Return a TDDS map for each device in which single defects were identified, up to eight."""
    sections = list(results(report, TddsResult))
    labels = distinguishing_labels([section.conditions for section, _ in sections])
    charts = []
    for (section, result), label in zip(sections, labels, strict=True):
        for device, emissions in result.emissions.groupby("device"):
            defects = result.defects[result.defects["device"] == device]
            name = f"device {device}, {label}" if label else f"device {device}"
            charts.append(_device_map(section, name, emissions, defects))
    if (more := len(charts) - _MAX_DEVICE_MAPS) > 0:
        *charts, last = charts[:_MAX_DEVICE_MAPS]
        note = f" Not drawn: {counted(more, 'more map')}. The tables list all defects."
        charts.append(replace(last, caption=last.caption + note))
    return charts


def emission_maps(data: ReportData) -> list[Chart]:
    """Return a TDDS map of the emissions of all devices, for each device type."""
    charts = []
    groups = list(data.used(kind="recovery").groupby(["type", "unit"], dropna=False))
    labels = distinguishing_labels([{"type": device_type} for (device_type, _), _ in groups])
    for ((_, unit), traces), label in zip(groups, labels, strict=True):
        emissions = data.rows_of("emissions", traces)
        emissions = emissions[(emissions["time"] > 0) & (emissions["amplitude"] > 0)]
        if len(emissions):
            x, y = _tdds_axes(emissions, str(unit))
            caption = (
                f"The time and step height of {counted(len(emissions), 'emission')} "
                f"in {counted(len(traces), 'recovery trace')}."
            )
            mark, scale = _points_or_density(x, y, emissions, "time", "amplitude", "emissions")
            charts.append(Chart("tdds-map", titled("TDDS map", label), x, y, [mark], caption, scale))
    return charts


def _tdds_axes(emissions: pd.DataFrame, unit: str) -> tuple[Axis, Axis]:
    return (
        Axis.around("Emission time", "s", emissions["time"], log=True),
        Axis.around(
            "Step height δVth" if unit == "V" else "Step height", unit, emissions["amplitude"], log=True
        ),
    )


def _points_or_density(
    x: Axis, y: Axis, rows: pd.DataFrame, x_column: str, y_column: str, noun: str
) -> tuple[Mark, Axis | None]:
    """Return the points, or their density and its colour scale if there are too many."""
    if len(rows) > _MAX_POINTS:
        return density(x, y, rows[x_column], rows[y_column], noun)
    return series(0, rows[x_column], rows[y_column], noun, tips=_tips(rows), links=list(rows["link"])), None


def _device_map(section: ReportSection, device: str, emissions: pd.DataFrame, defects: pd.DataFrame) -> Chart:
    """Draw one device's TDDS map, with each emission in the colour of its defect."""
    x, y = _tdds_axes(emissions, section.conditions.get("unit", ""))
    marks: list[Mark] = []
    for defect, cluster in emissions.groupby("defect"):
        times, heights = cluster["time"].to_numpy(), cluster["amplitude"].to_numpy()
        number = int(str(defect))
        if number < 0:
            marks.append(Points(times, heights, MEASURED, "unassigned", size=2.0))
        else:
            marks.append(series(number, times, heights, f"defect {number}", size=2.4))
    centres = Points(
        defects["tau_emission"].to_numpy(float),
        defects["amplitude"].to_numpy(float),
        label="a defect's τe",
        hollow=True,
        tips=[f"defect {n}: {why or 'trusted'}" for n, why in defects[["defect", "doubt"]].to_numpy()],
    )
    marks += [x_error_bars(centres, *interval_ends(defects, "tau_emission")), centres]
    caption = (
        f"{counted(len(emissions), 'emission')}, coloured by defect. Hollow points show each defect's "
        "emission time constant, with its 95% interval."
    )
    return Chart("tdds-map", f"TDDS map: {device}", x, y, marks, caption)


def defect_time_charts(report: Report) -> list[Chart]:
    """Return charts of τe against τc under stress, for single defects and for the fitted population."""
    return [
        *overlaid(results(report, TddsResult), _defects_chart),
        *overlaid(results(report, PopulationFit), _population_chart),
    ]


def _tau_axes(captures: list[Floats], emissions: list[Floats], names: tuple[str, str]) -> tuple[Axis, Axis]:
    return (
        Axis.around(names[0], "s", *captures, log=True, margin=0.08),
        Axis.around(names[1], "s", *emissions, log=True, margin=0.08),
    )


def _contour(law: TimeConstants, share: float) -> tuple[Floats, Floats]:
    """Return the ellipse that holds this share of the bivariate lognormal distribution of τc and τe."""
    angle, radius = np.linspace(0, 2 * np.pi, 90), np.sqrt(-2 * np.log(1 - share))
    capture = radius * law.capture_decades.value * np.cos(angle)
    emission = radius * law.emission_decades.value * np.cos(angle - np.arccos(law.correlation.value))
    return law.capture_median.value * 10**capture, law.emission_median.value * 10**emission


def _population_chart(groups: list[ConditionGroup[PopulationFit]]) -> Chart | None:
    """Draw each condition's median τc and τe. For a single condition, draw the distribution too."""
    alone = len(groups) == 1
    marks: list[Mark] = []
    outlines = []
    for group in groups:
        law = group.subject.time_constants
        inner, outer = _contour(law, 0.5), _contour(law, 0.9)
        if not np.isfinite(outer).all() or not (
            determined(law.capture_median) or determined(law.emission_median)
        ):
            continue
        median = group.points(
            [law.capture_median.value], [law.emission_median.value], "median" if alone else ""
        )
        outlines.append(outer if alone else (median.x, median.y))
        if alone:
            marks.append(Area(*outer, color(4), "90% of defects", opacity=0.25))
            marks.append(Area(*inner, color(4), "50%", opacity=0.6))
        marks += [
            x_error_bars(median, [law.capture_median.low], [law.capture_median.high]),
            y_error_bars(median, [law.emission_median.low], [law.emission_median.high]),
            median,
        ]
    if not outlines:
        return None
    x, y = _tau_axes(
        [capture for capture, _ in outlines], [emission for _, emission in outlines], _AXIS_NAMES
    )
    caption = (
        f"The fitted {'distribution' if alone else 'medians'} of the recoverable defects, with 95% intervals "
        f"of the median. {_NO_END} Beyond the stress times and the recovery window, the fit is extrapolated."
    )
    if unknown := len(groups) - len(outlines):
        caption += f" Under {counted(unknown, 'other condition')}, the data do not determine the fit."
    return Chart("defect-times", "Time constants of the defects", x, y, marks, caption)


def _single_defect_marks(
    groups: list[ConditionGroup[T]], tables: list[pd.DataFrame], x: str, y: str, noun: str
) -> list[Mark]:
    """Return a point with error bars for each single defect. Untrusted ones are hollow."""
    marks: list[Mark] = []
    for group, table in zip(groups, tables, strict=True):
        for trusted, defects in table.groupby("trusted"):
            tips = [f"device {d}, {noun} {n}" for d, n in defects[["device", noun]].to_numpy()]
            label = ", ".join(filter(None, (group.label, "trusted" if trusted else "untrusted")))
            points = group.points(defects[x], defects[y], label, hollow=not trusted, tips=tips)
            marks += [*error_crosses(points, defects, x, y), points]
    return marks


def _defects_chart(groups: list[ConditionGroup[TddsResult]]) -> Chart | None:
    """Draw τe against τc for each defect that TDDS identified."""
    tables = [group.subject.defects.dropna(subset=["tau_capture", "tau_emission"]) for group in groups]
    if not (marks := _single_defect_marks(groups, tables, "tau_capture", "tau_emission", "defect")):
        return None
    captures, emissions = (
        [table[name].to_numpy(float) for table in tables] for name in ("tau_capture", "tau_emission")
    )
    caption = f"Each defect that TDDS found, with 95% intervals. {_NO_END}"
    if unplaced := sum(len(group.subject.defects) for group in groups) - sum(map(len, tables)):
        caption += f" Not shown: {unplaced} with a time constant outside the measured range."
    x, y = _tau_axes(captures, emissions, _AXIS_NAMES)
    return Chart("defect-times", "Time constants of the defects", x, y, marks, caption)


def trap_time_charts(data: ReportData) -> list[Chart]:
    """Return the chart of τe against τc for all RTN traps, if there are at least three."""
    traps = data.rows_of("traps", data.modelled())
    taus = traps[["tau_capture", "tau_emission"]].to_numpy(float)
    traps = traps[(np.isfinite(taus) & (taus > 0)).all(axis=1)]
    if len(traps) < _MIN_TRAPS:
        return []
    both = [traps[["tau_capture", "tau_emission"]].to_numpy(float)]
    x, y = _tau_axes(both, both, ("Capture time τc", "Emission time τe"))
    marks: list[Mark] = [Line(np.array(x.limits), np.array(y.limits), MEASURED, "τc = τe", 0.6)]
    caption = f"{counted(len(traps), 'RTN trap')}, counted once for each trace that shows them"
    scale = None
    if len(traps) > _MAX_POINTS:
        cells, scale = density(x, y, traps["tau_capture"], traps["tau_emission"], "traps")
        marks.append(cells)
    else:
        for well_timed, group in traps.groupby(traps["switches"] >= MIN_SWITCHES):
            label = f"{'≥' if well_timed else '<'} {MIN_SWITCHES} switches"
            words = {"tips": _tips(group), "links": list(group["link"])}
            points = series(
                0 if well_timed else 4, group["tau_capture"], group["tau_emission"], label, **words
            )
            if well_timed and len(group) <= _MAX_CROSSES:
                caption += ". Traps with enough switches have bars for their 95% intervals"
                marks += error_crosses(points, group, "tau_capture", "tau_emission")
            marks.append(points)
    fits = [fit for section, fit in results(data.statistics, TimeConstantFit)]
    if len(fits) == 1 and traps["kind"].nunique() == 1:
        marks.append(
            Line(*_contour(fits[0].corrected, 0.5), MODEL, "half of the fitted population", 0.8, dashed=True)
        )
    caption += ". A trap on the diagonal is occupied half of the time."
    return [Chart("trap-times", "Time constants of the RTN traps", x, y, marks, caption, scale)]


def bias_charts(report: Report) -> list[Chart]:
    """Return charts of τc / τe against gate voltage, and of the depths and energy levels found from it."""
    located = list(results(report, TrapLocations))
    labels = distinguishing_labels([section.conditions for section, _ in located])
    ratios = [_ratios_chart(result, label) for (_, result), label in zip(located, labels, strict=True)]
    return [*filter(None, ratios), *overlaid(located, _locations_chart)]


def _ratios_chart(result: TrapLocations, conditions: str) -> Chart | None:
    """Draw τc / τe of the most often seen traps, at one temperature so that only the bias varies."""
    sightings = result.sightings[result.sightings["trap"] >= 0]
    if sightings.empty:
        return None
    celsius = sightings["temperature_c"].round().mode()[0]
    sightings = sightings[(sightings["temperature_c"] - celsius).abs() <= 1]
    errors = (
        np.log(sightings[f"{name}_high"] / sightings[f"{name}_low"]) / 2
        for name in ("tau_capture", "tau_emission")
    )
    sightings = sightings.assign(
        ratio=np.log(sightings["tau_capture"] / sightings["tau_emission"]), half_width=np.hypot(*errors)
    )
    of_the_mean = {"ratio": "mean", "half_width": lambda widths: np.linalg.norm(widths) / len(widths)}
    means = sightings.groupby(["device", "trap", "vg"]).agg(of_the_mean).reset_index()
    followed = [trap for _, trap in means.groupby(["device", "trap"]) if len(trap) > 1]
    marks: list[Mark] = []
    drawn = sorted(followed, key=len, reverse=True)[:_MAX_CURVES]
    for index, trap in enumerate(drawn):
        label = f"device {trap['device'].iloc[0]}, trap {trap['trap'].iloc[0]}"
        points = series(index, trap["vg"].abs(), np.exp(trap["ratio"]), label, size=3.0)
        ranges = y_error_bars(
            points, *(np.exp(trap["ratio"] + side * trap["half_width"]) for side in (-1, 1))
        )
        marks += [Line(points.x, points.y, points.color, width=0.7), ranges, points]
    if not marks:
        return None
    x = Axis.around("Gate voltage |Vg|", "V", *(trap["vg"].abs() for trap in drawn))
    y = Axis.around("τc / τe", "", *(np.exp(trap["ratio"]) for trap in drawn), log=True)
    which = (
        "Each trap"
        if len(drawn) == len(followed)
        else f"The {len(drawn)} of {len(followed)} most often seen traps"
    )
    caption = f"{which} at {celsius:g} °C, with 95% intervals. The slope gives the depth in the oxide."
    return Chart("trap-bias", titled("Traps against bias", conditions), x, y, marks, caption)


def _locations_chart(groups: list[ConditionGroup[TrapLocations]]) -> Chart | None:
    """Draw each trap's energy level against its depth in the oxide."""
    tables = [group.subject.traps.dropna(subset=["depth", "level"]) for group in groups]
    if not (marks := _single_defect_marks(groups, tables, "depth", "level", "trap")):
        return None
    x = Axis.around("Depth xT / tox", "", 0, 1, *(table["depth"] for table in tables))
    y = Axis.around("ET − EF", "eV", *(table["level"] for table in tables))
    caption = "Each trap's depth from the channel and its level above the Fermi level, with 95% intervals."
    return Chart("trap-locations", "Trap depth and energy level", x, y, marks, caption)
