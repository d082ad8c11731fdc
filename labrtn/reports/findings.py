"""A run's main figures in words, with their intervals. `labrtn stats` has the tables behind them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from labrtn.core.formatting import FRACTION, determined, interval_text, quantity_text, setting_text
from labrtn.reports.report_data import ReportData, conditions_label
from labrtn.reports.statistics import Section
from labrtn.reports.tables import TextTable, text_table
from labrtn.stats.bti.defects.population import PopulationFit
from labrtn.stats.bti.defects.power_law import Lifetime, PowerLaw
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

_MANY = 0.05  # of the traces
_ACROSS = "Across the conditions"
_PEOPLE = "gumbel|gaussian|weibull|rayleigh|pareto|burr|nakagami|rician"
_SIGMAS = 3, 6
_YEAR = 365.25 * 86400


class Finding(NamedTuple):
    what: str
    value: str
    interval: str = ""
    numbers: tuple[float, ...] = ()  # the value and the ends of its interval, if it is a number
    unit: str = ""
    name: str = ""  # a short one, if it belongs in the summary


@dataclass
class FindingGroup:
    """Under one set of conditions."""

    conditions: str
    rows: list[Finding] = field(default_factory=list)
    table: TextTable | None = None  # of single defects
    cautions: list[str] = field(default_factory=list)


def findings(data: ReportData) -> list[FindingGroup]:
    groups: dict[str, FindingGroup] = {}
    sizes = data.traces["geometry"].dropna().unique()
    size = {"geometry": sizes[0]} if len(sizes) == 1 and RING not in data.traces["kind"].array else {}
    for section in data.statistics.sections:
        if section.table is not None and (rows := section_findings(section)):
            where = conditions_label(section.conditions | size) if "kind" in section.conditions else _ACROSS
            if not (group := groups.get(where)):
                group = groups[where] = FindingGroup(where, cautions=_left_out(data, section))
            group.rows += rows
            group.table = group.table or _single_defects(section, section.table)
            group.cautions += [warning for warning in section.warnings if warning not in group.cautions]
    return sorted(groups.values(), key=lambda group: group.conditions != _ACROSS)


def section_findings(section: Section) -> list[Finding]:
    return [] if section.table is None else list(filter(None, _rows(section, section.table)))


def _left_out(data: ReportData, section: Section) -> list[str]:
    traces = data.under(**{"kind": "rtn"} | section.conditions)
    counts = traces["verdict"].value_counts()
    cautions = {
        "untrusted": "are untrusted and were left out of the counts. Those are often the busiest, so the "
        "counts may be too low; --untrusted takes them in",
        "flagged_device": "were left out, as their device has a flagged trace; --flagged takes them in",
        "earlier_stress": "were left out of all but TDDS, as their device had been stressed before",
    }
    notes = [
        f"{counts[verdict]:,} of these {len(traces):,} traces {words}"
        for verdict, words in cautions.items()
        if counts.get(verdict, 0) > _MANY * len(traces)
    ]
    if len(taken := traces[~traces["trusted"] & (traces["verdict"] == "used")]):
        why = ""
        if section.conditions.get("kind") == RING:
            why = ", since a swing needs no trap model"
        elif taken["only_rough"].all():
            why = ", since their only doubt is a trap too slow to be timed"
        notes.append(
            f"{len(taken):,} of these {len(traces):,} traces are untrusted or flagged, and were used{why}"
        )
    return notes


def model_name(name: str) -> str:
    proper = {"gev": "GEV", "student_t": "Student's t", "birnbaum_saunders": "Birnbaum-Saunders"}
    return proper.get(name, re.sub(_PEOPLE, lambda who: who[0].title(), name.replace("_", " ")))


def estimate_finding(what: str, estimate: Estimate, unit: str = "", name: str = "") -> Finding | None:
    if np.isnan(estimate.value):
        return None
    texts = quantity_text(estimate.value, unit), interval_text(*estimate[1:], unit)
    return Finding(what, *texts, tuple(map(float, estimate)), unit, name)


def _rows(section: Section, table: pd.DataFrame) -> Iterator[Finding | None]:
    unit, recovery = section.conditions.get("unit", ""), section.conditions.get("kind") == "recovery"
    match section.result:
        case PopulationFit() as fit:
            size = f" ({fit.geometries['geometry'][0]})" if "geometry" in fit.geometries else ""
            yield estimate_finding(
                f"Recoverable defects per device{size}, unseen ones included",
                fit.count,
                "",
                "defects per device",
            )
            yield estimate_finding("Their mean step", fit.amplitude, unit, "mean step")
            yield from _medians(fit.time_constants)
        case TimeConstantFit() as times:
            yield from _medians(times.corrected)
        case CountFit() as counts:
            what = "Emissions per device after the longest stress" if recovery else "RTN traps per device"
            yield estimate_finding(
                f"{what}, as found", counts.mean, "", "" if recovery else "traps per device"
            )
        case AmplitudeFits() as fits if fits.traps >= MIN_FOR_TAILS:
            yield Finding("Distribution that fits the amplitudes best", model_name(fits.best.name))
        case PowerLaw() as law:
            yield estimate_finding(
                "Exponent of the mean shift against stress time", law.exponent, "", "time exponent"
            )
        case Lifetime() as life:
            yield _lifetime(life)
        case AreaScaling() as scaling:
            yield estimate_finding(
                "Exponent of the defect count against gate area (ideally 1)", scaling.count_exponent
            )
            yield estimate_finding(
                "Exponent of the mean step against gate area (ideally −1)", scaling.amplitude_exponent
            )
        case RingFit() as rings:
            yield from _layers("raw: each swing taken as the sum of all defects", table)
            for sigma, swing in zip(_SIGMAS, estimates(rings.predict(_SIGMAS), "shift"), strict=True):
                yield estimate_finding(
                    f"ΔF / Fmax at {sigma}σ within one record, by the raw fit",
                    swing,
                    FRACTION,
                    f"dF/Fmax at {sigma} sigma",
                )
        case RingSeriesFit():
            yield from _layers("corrected for the record's window", table)
        case TddsResult() | TrapLocations():
            what = "Single defects found by TDDS" if recovery else "Traps followed across the conditions"
            yield Finding(what, f"{len(table)}", "", (len(table), np.nan, np.nan), "", "single defects")
            yield Finding(
                "Those that are trusted; the full tables give each doubt", f"{table['trusted'].sum()}"
            )
        case _:
            yield from _from_table(section, table, unit)


def _from_table(section: Section, table: pd.DataFrame, unit: str) -> Iterator[Finding | None]:
    name = section.name
    if name == "shifts" and len(table):
        longest = table.groupby("geometry", sort=False).tail(1)
        for row, total, left in zip(
            longest.itertuples(), estimates(longest, "total"), estimates(longest, "remainder"), strict=True
        ):
            size = f" of {row.geometry}" if len(longest) > 1 else ""
            time = float(str(row.stress_time))
            stress = "" if np.isnan(time) else f"{setting_text(time, 's')} of "
            yield estimate_finding(
                f"Mean threshold shift{size} after {stress}stress", total, unit, f"mean shift{size}"
            )
            yield estimate_finding("What is left of it at the end of the recovery", left, unit)
    elif name == "tails" and "few_amplitudes" not in map(code_of, section.warnings):
        yield estimate_finding(
            "Amplitude at 3σ, over all plausible distributions",
            estimates(table, "at_3_sigma")[0],
            unit,
            "amplitude at 3 sigma",
        )
    elif name == "dies":
        verdict = "agree" if table["agree"].iloc[0] else "differ"
        yield Finding(f"The {len(table)} dies", f"{verdict} (p = {table['p_same'].iloc[0]:.2g})")
    elif name == "rings":
        yield Finding("Rings used", f"{table['used'].iloc[0]:,} of {table['rings'].iloc[0]:,}")
        yield Finding("Median frequency", quantity_text(table["median_frequency"].iloc[0], "Hz"))
        largest = Estimate(table["largest_df_over_f"].iloc[0], np.nan, np.nan)
        yield estimate_finding("Largest ΔF / Fmax", largest, FRACTION, "largest dF/Fmax")
    elif name == "traps" and "corrected" in table:
        count, amplitude = estimates(table, "corrected")
        yield estimate_finding("RTN traps per device, corrected for the detection limit", count)
        yield estimate_finding("Their mean amplitude", amplitude, unit, "mean amplitude")


def _medians(law: TimeConstants) -> Iterator[Finding | None]:
    for what, median in ("capture", law.capture_median), ("emission", law.emission_median):
        if not determined(median):
            yield Finding(f"Median {what} constant", "not determined")
        else:
            yield estimate_finding(f"Median {what} constant", median, "s")


def _lifetime(life: Lifetime) -> Finding | None:
    whose = (
        "the mean device reaches"
        if life.percentile is None
        else f"{100 - life.percentile:g}% of devices pass"
    )
    how = f"extrapolated by {life.decades_beyond:.1f} decades" if life.extrapolated else "interpolated"
    what = f"Time at this stress until {whose} {setting_text(life.shift, 'V')}, {how}"
    if life.time.value > _YEAR:
        return estimate_finding(what, life.time.scaled(1 / _YEAR), "years", "lifetime at this stress")
    return estimate_finding(what, life.time, "s", "lifetime at this stress")


def _layers(how: str, table: pd.DataFrame) -> Iterator[Finding | None]:
    for layer, (n, eta) in enumerate(zip(estimates(table, "n"), estimates(table, "eta"), strict=True), 1):
        yield estimate_finding(f"Defects per transistor in layer {layer}, {how}", n)
        yield estimate_finding("Their mean threshold step", eta, "V")


def _single_defects(section: Section, table: pd.DataFrame) -> TextTable | None:
    if table.empty or not isinstance(section.result, TddsResult | TrapLocations):
        return None
    table = table[[*table.columns[:2], "trusted", *table.columns[2:].drop("trusted")]]  # never out of sight
    if isinstance(section.result, TddsResult):
        units = {"amplitude": section.conditions.get("unit", ""), "tau_capture": "s", "tau_emission": "s"}
        return text_table(table.drop(columns=["occupancy", "doubt"]), units)
    units = {"vg": "V"} | dict.fromkeys(("level", "capture_energy", "emission_energy"), "eV")
    return text_table(table.drop(columns=["sightings", "amplitude", "p_fit", "warnings"]), units)
