"""The population in time: shift against stress time, TDDS maps, time constants and their bias dependence."""

import numpy as np
import pandas as pd

from labrtn.analysis.results import Floats
from labrtn.pipeline.statistics import Section
from labrtn.stats.ageing import PowerLaw
from labrtn.stats.bias import FEWEST_SWITCHES, TrapLocations
from labrtn.stats.population import PopulationFit
from labrtn.stats.tdds import TddsResult
from labrtn.stats.time_constants import TimeConstantFit, TimeConstants
from labrtn.view.chart import Area, Axis, Chart, Line, Mark, Points, x_whiskers, y_whiskers
from labrtn.view.charts.common import MOST_POINTS, at_most, crosses, density, ends, for_each, series
from labrtn.view.evidence import Evidence, differences
from labrtn.view.numbers import counted, quantity_text
from labrtn.view.style import FAINT, MEASURED, MODEL, color

_UNDER_BIAS = "Capture constant τc in stress", "τe at the read bias"
_FEWEST_TRAPS = 3
_MOST_CROSSES = 60  # intervals of more points than this would hide the points


def ageing_charts(evidence: Evidence) -> list[Chart]:
    return [*for_each(evidence.tables("shifts"), _shifts), *for_each(evidence.results(PowerLaw), _power_law)]


def _shifts(_: Section, table: pd.DataFrame) -> Chart | None:
    if not table["stress_time"].max() > 1.1 * table["stress_time"].min():  # files need not tell it at all
        return None
    if table["geometry"].nunique() > 1:
        parts = [(str(size), own, "total") for size, own in table.groupby("geometry", sort=False)]
        caption = "The mean shift at the first sample after each stress, by device size"
    else:
        parts = [("at the first sample", table, "total"), ("at the last", table, "remainder")]
        caption = "The mean shift at both ends of the recovery after each stress"
    x = Axis.around("Stress time", "s", table["stress_time"], log=True)
    y = Axis.around(
        "Mean threshold shift", "V", 0, *(v for _, own, n in parts for v in (own[n], *ends(own, n)))
    )
    marks: list[Mark] = []
    for index, (label, own, name) in enumerate(parts):
        points = series(index, own["stress_time"], own[name], label, tips=_texts(own[name], "V"))
        marks += [Line(points.x, points.y, points.color, width=0.6), y_whiskers(points, y, *ends(own, name))]
        marks.append(points)
    return Chart("shift", "Shift against stress time", x, y, marks, f"{caption}, with 95% intervals.")


def _power_law(_: Section, law: PowerLaw) -> Chart:
    table = law.table()
    x = Axis.around("Total time under stress", "s", table["stress_time"], log=True, margin=0.1)
    y = Axis.around(
        "Mean threshold shift", "V", table[["mean_shift", "fitted"]], *ends(table, "mean_shift"), log=True
    )
    points = series(
        0, table["stress_time"], table["mean_shift"], "measured", tips=_texts(table["mean_shift"], "V")
    )
    along = np.array(x.limits)
    fit = Line(along, law.prefactor.value * along**law.exponent.value, label=f"n = {law.exponent.value:.3g}")
    marks: list[Mark] = [fit, y_whiskers(points, y, *ends(table, "mean_shift")), points]
    caption = "The mean shift, with 95% intervals, and the fit of A tⁿ that a lifetime is extrapolated with."
    return Chart("power-law", "Power law", x, y, marks, caption)


def _texts(values: "pd.Series[float]", unit: str) -> list[str]:
    return [quantity_text(value, unit) for value in values]


def _tips(found: pd.DataFrame) -> list[str]:
    rows = zip(found["name"], found["amplitude"], found["unit"], strict=True)
    return [f"{name}: {quantity_text(amplitude, unit)}" for name, amplitude, unit in rows]


def tdds_charts(evidence: Evidence) -> list[Chart]:
    """For each device whose single defects were found, and else for all devices together."""
    charts = []
    sections = list(evidence.results(TddsResult))
    for (section, result), own in zip(
        sections, differences([s.conditions for s, _ in sections]), strict=True
    ):
        for device, emissions in result.emissions.groupby("device"):
            defects = result.defects[result.defects["device"] == device]
            charts.append(
                _device_map(section, f"device {device}" + f", {own}" * bool(own), emissions, defects)
            )
    if charts:
        return at_most(charts)
    groups = list(evidence.used(kind="recovery").groupby(["type", "unit"], dropna=False))
    for ((_, unit), traces), own in zip(
        groups, differences([{"type": k[0]} for k, _ in groups]), strict=True
    ):
        found = evidence.found("emissions", traces)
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
        Axis.around("Step height", unit, emissions["amplitude"], log=True),
    )


def _cloud(
    x: Axis, y: Axis, found: pd.DataFrame, across: str, up: str, noun: str
) -> tuple[Mark, Axis | None]:
    if len(found) > MOST_POINTS:
        return density(x, y, found[across], found[up], noun)
    return series(0, found[across], found[up], tips=_tips(found), links=list(found["link"])), None


def _device_map(section: Section, device: str, emissions: pd.DataFrame, defects: pd.DataFrame) -> Chart:
    x, y = _tdds_axes(emissions, section.conditions.get("unit", ""))
    marks: list[Mark] = []
    for defect, own in emissions.groupby("defect"):
        times, heights, number = own["time"].to_numpy(), own["amplitude"].to_numpy(), int(str(defect))
        stray = Points(times, heights, MEASURED, "unassigned", 2.0)
        marks.append(stray if number < 0 else series(number, times, heights, size=2.4))
    centres = Points(
        defects["tau_emission"].to_numpy(float),
        defects["amplitude"].to_numpy(float),
        label="a defect's τe",
        hollow=True,
        tips=[f"defect {n}: {doubt or 'trusted'}" for n, doubt in defects[["defect", "doubt"]].to_numpy()],
    )
    marks += [x_whiskers(centres, x, *ends(defects, "tau_emission")), centres]
    caption = (
        f"{counted(len(emissions), 'emission')}, coloured by defect, and each defect's emission constant "
        "with its 95% interval."
    )
    return Chart("tdds-map", f"TDDS map: {device}", x, y, marks, caption)


def time_constant_charts(evidence: Evidence) -> list[Chart]:
    return [
        *for_each(evidence.results(TddsResult), _defects),
        *for_each(evidence.results(PopulationFit), _population),
        *_rtn_traps(evidence),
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


def _population(_: Section, fit: PopulationFit) -> Chart | None:
    law = fit.time_constants
    inner, outer = _contour(law, 0.5), _contour(law, 0.9)
    if not np.isfinite(outer).all():
        return None
    x, y = _tau_axes([outer[0]], [outer[1]], _UNDER_BIAS)
    median = series(0, [law.capture_median.value], [law.emission_median.value], "median")
    marks: list[Mark] = [
        Area(*outer, color(4), "90% of defects", 0.25),
        Area(*inner, color(4), "50%", 0.6),
        x_whiskers(median, x, [law.capture_median.low], [law.capture_median.high]),
        y_whiskers(median, y, [law.emission_median.low], [law.emission_median.high]),
        median,
    ]
    caption = (
        "The fitted distribution of the recoverable defects, and the 95% intervals of its median. "
        "Beyond the stress times and the recovery window, it is extrapolated."
    )
    return Chart("defect-times", "Time constants of the defects", x, y, marks, caption)


def _defects(_: Section, result: TddsResult) -> Chart | None:
    defects = result.defects.dropna(subset=["tau_capture", "tau_emission"])
    if defects.empty:
        return None
    columns = [[defects[name].to_numpy(float)] for name in ("tau_capture", "tau_emission")]
    x, y = _tau_axes(columns[0], columns[1], _UNDER_BIAS)
    marks: list[Mark] = []
    for trusted, own in defects.groupby("trusted"):
        tips = [f"device {d}, defect {n}" for d, n in own[["device", "defect"]].to_numpy()]
        label = "trusted" if trusted else "in doubt"
        points = series(0, own["tau_capture"], own["tau_emission"], label, hollow=not trusted, tips=tips)
        marks += [*crosses(points, own, (x, "tau_capture"), (y, "tau_emission")), points]
    caption = "Each defect that TDDS found, with 95% intervals."
    if unplaced := len(result.defects) - len(defects):
        caption += f" Not shown: {unplaced} with a constant outside the range applied."
    return Chart("defect-times", "Time constants of the defects", x, y, marks, caption)


def _rtn_traps(evidence: Evidence) -> list[Chart]:
    traps = evidence.found("traps", evidence.modelled())
    taus = traps[["tau_capture", "tau_emission"]].to_numpy(float)
    traps = traps[(np.isfinite(taus) & (taus > 0)).all(axis=1)]
    if len(traps) < _FEWEST_TRAPS:
        return []
    both = [traps[["tau_capture", "tau_emission"]].to_numpy(float)]
    x, y = _tau_axes(both, both, ("Capture constant τc", "Emission constant τe"))
    marks: list[Mark] = [Line(np.array(x.limits), np.array(y.limits), FAINT)]
    caption, scale = f"{counted(len(traps), 'sighting')} of RTN traps", None
    if len(traps) > MOST_POINTS:
        cells, scale = density(x, y, traps["tau_capture"], traps["tau_emission"], "traps")
        marks.append(cells)
    else:
        for firm, own in traps.groupby(traps["switches"] >= FEWEST_SWITCHES):
            label = f"{'≥' if firm else '<'} {FEWEST_SWITCHES} switches"
            words = {"tips": _tips(own), "links": list(own["link"])}
            points = series(0 if firm else 4, own["tau_capture"], own["tau_emission"], label, **words)
            if firm and len(own) <= _MOST_CROSSES:
                caption += ". Those with enough switches have their 95% intervals"
                marks += crosses(points, own, (x, "tau_capture"), (y, "tau_emission"))
            marks.append(points)
    fits = [fit for section, fit in evidence.results(TimeConstantFit)]
    if len(fits) == 1 and traps["kind"].nunique() == 1:
        marks.append(
            Line(*_contour(fits[0].corrected, 0.5), MODEL, "half of the fitted population", 0.8, True)
        )
    caption += ". A trap on the diagonal is occupied half of the time."
    return [Chart("trap-times", "Time constants of the RTN traps", x, y, marks, caption, scale)]


def bias_charts(evidence: Evidence) -> list[Chart]:
    located = list(evidence.results(TrapLocations))
    return [*for_each(located, _ratios), *for_each(located, _locations)]


def _ratios(_: Section, result: TrapLocations) -> Chart | None:
    """At the commonest temperature, so that only the bias changes along a line."""
    seen = result.sightings[result.sightings["trap"] >= 0]
    if seen.empty:
        return None
    celsius = seen["temperature_c"].round().mode()[0]
    seen = seen[(seen["temperature_c"] - celsius).abs() <= 1]
    ratios = np.log(seen["tau_capture"] / seen["tau_emission"]).groupby(
        [seen[n] for n in ("device", "trap", "vg")]
    )
    marks: list[Line | Points] = []
    for (device, trap), own in np.exp(ratios.mean()).groupby(level=[0, 1]):
        if len(own) > 1:
            tips = [f"device {device}, trap {trap}"] * len(own)
            points = series(
                len(marks) // 2, np.abs(own.index.get_level_values("vg")), own, tips=tips, size=3.0
            )
            marks += [Line(points.x, points.y, points.color, width=0.7), points]
    if not marks:
        return None
    x = Axis.around("Gate voltage |Vg|", "V", *(mark.x for mark in marks))
    y = Axis.around("τc / τe", "", *(mark.y for mark in marks), log=True)
    caption = f"Each trap across the gate voltage at {celsius:g} °C. The slope gives its depth in the oxide."
    return Chart("trap-bias", "Traps against bias", x, y, marks, caption)


def _locations(_: Section, result: TrapLocations) -> Chart | None:
    traps = result.traps.dropna(subset=["depth", "level"])
    if traps.empty:
        return None
    x = Axis.around("Depth, as a share of the oxide", "", 0, 1, traps["depth"])
    y = Axis.around("Level above the Fermi level (eV)", "", traps["level"], *ends(traps, "level"))
    marks: list[Mark] = []
    for trusted, own in traps.groupby("trusted"):
        tips = [f"device {d}, trap {n}" for d, n in own[["device", "trap"]].to_numpy()]
        label = "trusted" if trusted else "in doubt"
        points = series(0, own["depth"], own["level"], label, hollow=not trusted, tips=tips)
        marks += [*crosses(points, own, (x, "depth"), (y, "level")), points]
    return Chart(
        "trap-locations", "Where the traps lie", x, y, marks, "From the channel, with 95% intervals."
    )
