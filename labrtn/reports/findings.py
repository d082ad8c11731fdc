"""Picks the main results out of the statistics, and words each as a row: what it is, its value, its interval.

The input is the list of sections that `reports.statistics` makes. The rows open the HTML report and appear on
the live page, and `reports.summary` prints the most important of them for `labrtn stats`.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from labrtn.core.formatting import FRACTION, interval_text, quantity_text, setting_text
from labrtn.reports.conditions import conditions_label
from labrtn.reports.report_data import ReportData
from labrtn.reports.statistics import ReportSection
from labrtn.reports.tables import TextTable, text_table
from labrtn.stats.bti.defects.population import PopulationFit
from labrtn.stats.bti.defects.power_law import Lifetime, PowerLaw
from labrtn.stats.bti.lifetime.points import YEAR
from labrtn.stats.bti.tdds.spectroscopy import TddsResult
from labrtn.stats.distributions.amplitudes import MIN_FOR_TAILS, AmplitudeFits
from labrtn.stats.distributions.area import AreaScaling
from labrtn.stats.distributions.counts import CountFit
from labrtn.stats.distributions.time_constants import TimeConstantFit, TimeConstants
from labrtn.stats.results import Estimate, code_of, estimates
from labrtn.stats.rings.ranges import RingFit
from labrtn.stats.rings.series import RingSeriesFit
from labrtn.stats.rtn.location import TrapLocations
from labrtn.store.layout import RING

_MIN_SHARE_TO_WARN = 0.05  # of the traces, left out for one reason
_MAX_INTERVAL_RATIO = 1e4  # of the ends of an interval, above which its value is "not determined"
_ACROSS = "Across all conditions"
_PROPER_NAMES = "gumbel|gaussian|weibull|rayleigh|pareto|burr|nakagami|rician"
_SIGMAS = 3, 6


class Finding(NamedTuple):
    """One result, as a row of text and as numbers."""

    what: str  # such as "Mean threshold shift after 1 ks of stress"
    value: str  # such as "27.7 mV"
    interval: str = ""  # the 95% interval
    numbers: tuple[float, ...] = ()  # the value and the ends of its interval, if it is a number
    unit: str = ""
    name: str = ""  # only if it belongs in the summary of `labrtn stats`, whose JSON holds this name


@dataclass
class FindingGroup:
    """The findings under one set of conditions, with the warnings that apply to them."""

    conditions: str  # the heading
    rows: list[Finding] = field(default_factory=list)
    table: TextTable | None = None  # the single defects, if any were identified
    warnings: list[str] = field(default_factory=list)


def findings(data: ReportData) -> list[FindingGroup]:
    """Return the findings of all sections, grouped by their conditions."""
    groups: dict[str, FindingGroup] = {}
    geometries = data.traces["geometry"].dropna().unique()
    shared: dict[str, str] = {}  # a gate size that all devices have goes into every heading
    if len(geometries) == 1 and RING not in data.traces["kind"].array:
        shared["geometry"] = geometries[0]
    for section in data.statistics.sections:
        if section.table is not None and (rows := section_findings(section)):
            heading = (
                conditions_label(section.conditions | shared) if "kind" in section.conditions else _ACROSS
            )
            if heading not in groups:
                groups[heading] = FindingGroup(heading, warnings=_usage_warnings(data, section))
            group = groups[heading]
            group.rows += rows
            group.table = group.table or _single_defects(section, section.table)
            group.warnings += [warning for warning in section.warnings if warning not in group.warnings]
    return sorted(groups.values(), key=lambda group: group.conditions != _ACROSS)


def section_findings(section: ReportSection) -> list[Finding]:
    """Return the findings of one section. Many sections have none."""
    return [] if section.table is None else list(filter(None, _from_result(section, section.table)))


def _usage_warnings(data: ReportData, section: ReportSection) -> list[str]:
    """Say how many of a section's traces were left out, and how many were used although untrusted."""
    traces = data.under(**{"kind": "rtn"} | section.conditions)
    counts = traces["verdict"].value_counts()
    explanations = {
        "untrusted": "are untrusted and were left out of the counts. Untrusted traces often have the most "
        "defects, so the counts may be too low. Use --untrusted to include them",
        "flagged_device": "were left out because their device has a flagged trace. Use --flagged to "
        "include them",
        "earlier_stress": "were used only for TDDS, because their device had been stressed before",
    }
    notes = [
        f"{counts[verdict]:,} of these {len(traces):,} traces {words}"
        for verdict, words in explanations.items()
        if counts.get(verdict, 0) > _MIN_SHARE_TO_WARN * len(traces)
    ]
    used_anyway = traces[~traces["trusted"] & (traces["verdict"] == "used")]
    if len(used_anyway):
        why = ""
        if section.conditions.get("kind") == RING:
            why = ", because the frequency swing does not depend on the fitted traps"
        elif used_anyway["only_rough"].all():
            why = ", because their only problem is a trap that switches too rarely for precise time constants"
        notes.append(
            f"{len(used_anyway):,} of these {len(traces):,} traces are untrusted or flagged. They were still "
            f"used{why}"
        )
    return notes


def determined(estimate: Estimate) -> bool:
    """Return whether a positive value's interval is narrow enough for the value to be worth stating."""
    return not estimate.high > _MAX_INTERVAL_RATIO * estimate.low


def model_name(name: str) -> str:
    """Return an amplitude distribution's name for people, such as "inverse Gaussian"."""
    proper = {"gev": "GEV", "student_t": "Student's t", "birnbaum_saunders": "Birnbaum-Saunders"}
    return proper.get(name, re.sub(_PROPER_NAMES, lambda match: match[0].title(), name.replace("_", " ")))


def estimate_finding(what: str, estimate: Estimate, unit: str = "", name: str = "") -> Finding | None:
    """Return the finding that states an estimate, or None if its value is NaN."""
    if np.isnan(estimate.value):
        return None
    value, interval = quantity_text(estimate.value, unit), interval_text(estimate.low, estimate.high, unit)
    return Finding(what, value, interval, tuple(map(float, estimate)), unit, name)


def _from_result(section: ReportSection, table: pd.DataFrame) -> Iterator[Finding | None]:
    """Yield the findings of a section, according to the type of the fit behind it."""
    unit = section.conditions.get("unit", "")
    is_recovery = section.conditions.get("kind") == "recovery"
    match section.result:
        case PopulationFit() as fit:
            geometry = f" ({fit.geometries['geometry'][0]})" if "geometry" in fit.geometries else ""
            yield estimate_finding(
                f"Recoverable defects per device{geometry}, including undetected ones",
                fit.count,
                "",
                "defects per device",
            )
            yield estimate_finding("Mean threshold step of these defects", fit.amplitude, unit, "mean step")
            yield from _median_findings(fit.time_constants)
        case TimeConstantFit() as times:
            yield from _median_findings(times.corrected)
        case CountFit() as counts:
            what = "Emissions per device after the longest stress" if is_recovery else "RTN traps per device"
            yield estimate_finding(
                f"{what}, as detected", counts.mean, "", "" if is_recovery else "traps per device"
            )
        case AmplitudeFits() as fits if fits.traps >= MIN_FOR_TAILS:
            yield Finding("Distribution that fits the amplitudes best", model_name(fits.best.name))
        case PowerLaw() as law:
            yield estimate_finding(
                "Time exponent n of the mean shift, in ΔVth = A tⁿ", law.exponent, "", "time exponent"
            )
        case Lifetime() as life:
            yield _lifetime_finding(life)
        case AreaScaling() as scaling:
            yield estimate_finding(
                "Exponent of the defect count against gate area (ideally 1)", scaling.count_exponent
            )
            yield estimate_finding(
                "Exponent of the mean step against gate area (ideally −1)", scaling.amplitude_exponent
            )
        case RingFit() as rings:
            yield from _layer_findings("raw fit, which takes each swing as the sum of all defects", table)
            for sigma, swing in zip(_SIGMAS, estimates(rings.predict(_SIGMAS), "shift"), strict=True):
                yield estimate_finding(
                    f"ΔF / Fmax at {sigma}σ within one trace, from the raw fit",
                    swing,
                    FRACTION,
                    f"dF/Fmax at {sigma} sigma",
                )
        case RingSeriesFit():
            yield from _layer_findings("corrected for defects too fast or too slow to be seen", table)
        case TddsResult() | TrapLocations():
            what = (
                "Single defects found by TDDS" if is_recovery else "Traps identified under several conditions"
            )
            yield Finding(what, f"{len(table)}", "", (len(table), np.nan, np.nan), "", "single defects")
            yield Finding(
                "Trusted ones among them (the full tables say why others are not)",
                f"{table['trusted'].sum()}",
            )
        case _:
            yield from _from_table(section, table, unit)


def _from_table(section: ReportSection, table: pd.DataFrame, unit: str) -> Iterator[Finding | None]:
    """Yield the findings of a section that has only a table, according to its name."""
    name = section.name
    if name == "shifts" and len(table):
        longest = table.groupby("geometry", sort=False).tail(1)
        for row, total, remainder in zip(
            longest.itertuples(), estimates(longest, "total"), estimates(longest, "remainder"), strict=True
        ):
            of_geometry = f" of {row.geometry}" if len(longest) > 1 else ""
            time = float(str(row.stress_time))
            stress = "" if np.isnan(time) else f"{setting_text(time, 's')} of "
            yield estimate_finding(
                f"Mean threshold shift{of_geometry} after {stress}stress",
                total,
                unit,
                f"mean shift{of_geometry}",
            )
            yield estimate_finding("Mean shift that remains at the end of the recovery", remainder, unit)
    elif name == "tails" and "few_amplitudes" not in map(code_of, section.warnings):
        yield estimate_finding(
            "Amplitude at 3σ, averaged over the distributions that fit",
            estimates(table, "at_3_sigma")[0],
            unit,
            "amplitude at 3 sigma",
        )
    elif name == "dies":
        verdict = "agree" if table["agree"].iloc[0] else "differ"
        yield Finding(
            f"Comparison of the {len(table)} dies", f"{verdict} (p = {table['p_same'].iloc[0]:.2g})"
        )
    elif name == "rings":
        yield Finding("Rings used", f"{table['used'].iloc[0]:,} of {table['rings'].iloc[0]:,}")
        yield Finding("Median frequency", quantity_text(table["median_frequency"].iloc[0], "Hz"))
        largest = Estimate(table["largest_df_over_f"].iloc[0], np.nan, np.nan)
        yield estimate_finding("Largest ΔF / Fmax", largest, FRACTION, "largest dF/Fmax")
    elif name == "traps" and "corrected" in table:
        count, amplitude = estimates(table, "corrected")
        yield estimate_finding("RTN traps per device, corrected for the detection limit", count)
        yield estimate_finding("Mean amplitude of these traps", amplitude, unit, "mean amplitude")


def _median_findings(law: TimeConstants) -> Iterator[Finding | None]:
    for what, median in ("capture", law.capture_median), ("emission", law.emission_median):
        if not determined(median):
            yield Finding(f"Median {what} time constant", "not determined")
        else:
            yield estimate_finding(f"Median {what} time constant", median, "s")


def _lifetime_finding(life: Lifetime) -> Finding | None:
    whose = (
        "the mean device reaches"
        if life.percentile is None
        else f"{100 - life.percentile:g}% of devices exceed"
    )
    how = f"extrapolated by {life.decades_beyond:.1f} decades" if life.extrapolated else "interpolated"
    what = f"Time at this stress until {whose} a shift of {setting_text(life.shift, 'V')} ({how})"
    if life.time.value > YEAR:
        return estimate_finding(what, life.time.scaled(1 / YEAR), "years", "lifetime at this stress")
    return estimate_finding(what, life.time, "s", "lifetime at this stress")


def _layer_findings(how: str, table: pd.DataFrame) -> Iterator[Finding | None]:
    """Yield the number of defects and their mean step, for each oxide layer of a ring oscillator fit."""
    for layer, (n, eta) in enumerate(zip(estimates(table, "n"), estimates(table, "eta"), strict=True), 1):
        yield estimate_finding(f"Defects per transistor in layer {layer}, {how}", n)
        yield estimate_finding("Mean threshold step of these defects", eta, "V")


def _single_defects(section: ReportSection, table: pd.DataFrame) -> TextTable | None:
    """Return the table of single defects, if this is a section on TDDS or on trap locations."""
    if table.empty or not isinstance(section.result, TddsResult | TrapLocations):
        return None
    table = table[[*table.columns[:2], "trusted", *table.columns[2:].drop("trusted")]]  # not scrolled away
    if isinstance(section.result, TddsResult):
        units = {"amplitude": section.conditions.get("unit", ""), "tau_capture": "s", "tau_emission": "s"}
        return text_table(table.drop(columns=["occupancy", "doubt"]), units)
    units = {"vg": "V"} | dict.fromkeys(("level", "capture_energy", "emission_energy"), "eV")
    return text_table(table.drop(columns=["sightings", "amplitude", "p_fit", "warnings"]), units)
