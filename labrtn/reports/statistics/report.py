"""A report is a list of sections, each a table under stated conditions."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from itertools import groupby
from textwrap import indent
from typing import Any

import numpy as np
import pandas as pd

from labrtn.core import hooks
from labrtn.core.arrays import Floats
from labrtn.errors import InputError
from labrtn.formats import Numbers
from labrtn.reports.statistics.corrections import corrections_text
from labrtn.stats import fit_amplitudes, population_yaml
from labrtn.stats.bti.defects.population import PopulationFit
from labrtn.stats.distributions.amplitudes import CLASSIC, MIN_FOR_TAILS
from labrtn.stats.distributions.steps import Steps
from labrtn.stats.results import Caution, Result, Tally, code_of, drop_rows, text_of

Conditions = dict[str, Any]  # such as {"kind": "rtn", "type": "pmos", "temperature_c": 25.0, "vg": -0.6}

_GUARD_TRIALS = 200
_TAIL_DOUBTS = ("rounded", "few_amplitudes")
_SECTION_LABELS = {
    "amplitudes": "fit of the amplitude distribution",
    "area_scaling": "scaling with gate area",
    "defect_centric": "fit of the defect-centric distribution to the shifts",
    "dies": "comparison of the dies",
    "error_trend": "trend of the fit's error with the number of traps",
    "guard_bands": "guard bands of the amplitude fit",
    "lifetime": "lifetime at this stress",
    "population": "fit of the defect population",
    "ring_fit": "raw fit of the rings' frequency swings",
    "ring_series": "corrected fit of the rings' traps",
    "shifts": "mean threshold shift",
    "tdds": "TDDS analysis of single defects",
    "time_constants": "distribution of the time constants",
    "trap_locations": "trap depths and energy levels",
    "traps": "trap count corrected for the detection limit",
}
_WORDING = {
    "temperature_c": "{:.0f} C",
    "stress_vg": "stress Vg {:g} V",
    "stress_vd": "stress Vd {:g} V",
    "stress_frequency": "AC at {:,.10g} Hz",
    "stress_duty": "duty {:g}",
    "stress_phase": "ending at phase {:g}",
    "stress_vg_off": "resting at Vg {:g} V",
    "vg": "read Vg {:g} V",
    "vd": "read Vd {:g} V",
    "supply": "supply {:g} V",
    "step": "step {}",
    "unit": "amplitudes in {}",
}


@dataclass(frozen=True, kw_only=True)
class Options:
    limit: float | None = None  # give the ppm of traps above this amplitude; for volts, 25 mV by default
    shift: float = 0.05  # volts: the end of life
    percentile: float = 99.9  # of the devices stay below `shift` during the lifetime
    untrusted: bool = False  # use untrusted traces too
    flagged: bool = False  # use the devices that have a flagged trace too
    review: bool = True  # follow the corrections by hand
    select: tuple[str, ...] = ()  # conditions that a trace must meet, as `--select` takes them

    def __post_init__(self) -> None:
        if not self.shift > 0 or not (self.limit is None or self.limit > 0):
            raise InputError("the shift and the limit must be positive")
        if not 0 < self.percentile < 100:
            raise InputError(f"the percentile must lie between 0 and 100, not {self.percentile:g}")


@dataclass(frozen=True, eq=False)
class Section:
    """`table` is None if the data did not allow it; the warnings then say why."""

    name: str
    conditions: dict[str, Any]
    title: str
    table: pd.DataFrame | None
    warnings: tuple[str, ...] = ()
    result: Result | None = None  # the fit behind the table
    tallies: tuple[Tally, ...] = ()  # how much of its input the table rests on

    def __str__(self) -> str:
        if self.table is None:
            return f"The {section_label(self.name)} could not be computed: {self.warnings[0]}"
        remarks = [f"({tally})" for tally in self.tallies if tally.left_out] + [
            f"! {w}" for w in self.warnings
        ]
        body = corrections_text(self.table) if self.name == "corrections" else text_of(self.table)
        return "\n".join([self.title, indent("\n".join([body, *remarks]), "  ")])


@dataclass(frozen=True, eq=False, repr=False)
class Report(hooks.NotebookDisplay):
    sections: list[Section] = field(default_factory=list)
    conditions: dict[str, Any] = field(default_factory=dict)  # of the sections added next
    doubts: tuple[str, ...] = ()  # warnings that the sections added next all carry

    def under(self, **conditions: Any) -> "Report":
        """The same report, for adding sections under further conditions."""
        return replace(self, conditions=self.conditions | conditions)

    def doubting(self, warnings: Sequence[str]) -> "Report":
        """The same report, for adding sections that rest on what these warnings doubt."""
        return replace(self, doubts=(*self.doubts, *warnings))

    def add(
        self,
        name: str,
        title: str,
        table: pd.DataFrame,
        warnings: Sequence[str] = (),
        tallies: Sequence[Tally] = (),
        result: Result | None = None,
    ) -> None:
        distinct = tuple(dict.fromkeys([*warnings, *self.doubts]))
        self.sections.append(Section(name, self.conditions, title, table, distinct, result, tuple(tallies)))

    def add_result(
        self,
        name: str,
        result: Result,
        about: str = "",
        notes: Sequence[str] = (),
        tallies: Sequence[Tally] = (),
    ) -> None:
        """Add a fit's own table. `tallies` tell how its input was chosen, and the fit's own continue them."""
        title = f"{about}. {result.title()}" if about else result.title()
        joined = {tally.what: tally for tally in tallies}
        for own in result.tallies:
            joined[own.what] = joined[own.what].then(own) if own.what in joined else own
        self.add(name, title, result.table(), (*result.warnings, *notes), list(joined.values()), result)

    def add_missing(self, name: str, why: str) -> None:
        self.sections.append(Section(name, self.conditions, "", None, (Caution("too_little_data", why),)))

    @contextmanager
    def attempt(self, name: str) -> Iterator[None]:
        """Too little data for one section must not cost the others."""
        try:
            yield
        except InputError as error:
            self.add_missing(name, str(error))

    def __getitem__(self, name: str) -> list[Section]:
        return [section for section in self.sections if section.name == name]

    def __repr__(self) -> str:
        blocks = []
        for conditions, group in groupby(self.sections, lambda section: section.conditions):
            sections = list(group)
            blocks += [f"== {describe(conditions)} ==" if conditions else ""]
            blocks += [str(section) for section in sections if section.table is not None]
            blocks += ["\n".join(str(section) for section in sections if section.table is None)]
        return "\n\n".join(filter(None, blocks))

    def as_dict(self) -> dict[str, Any]:
        return {
            "sections": [
                {
                    "name": section.name,
                    "conditions": section.conditions,
                    "title": section.title,
                    "rows": [] if section.table is None else section.table.to_dict("records"),
                    "warnings": section.warnings,
                    "codes": [code_of(warning) for warning in section.warnings],
                    "counts": [asdict(tally) for tally in section.tallies],
                }
                for section in self.sections
            ]
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        """One table for each name of section, with the conditions as its first columns."""
        parts: dict[str, list[pd.DataFrame]] = {}
        for section in self.sections:
            if section.table is not None:
                conditions = pd.DataFrame(section.conditions, index=section.table.index)
                parts.setdefault(section.name, []).append(conditions.join(section.table))
        return {name: pd.concat(tables, ignore_index=True) for name, tables in parts.items()}

    def population_yaml(self) -> tuple[str, str]:
        """The simulator's file, and its conditions: those under which most devices were fitted."""
        fits: dict[tuple[float, ...], dict[str, PopulationFit]] = {}
        names = ("stress_vg", "vg", "temperature_c")
        for section in self["population"]:
            where, fit = section.conditions, section.result
            if isinstance(fit, PopulationFit) and where["unit"] == "V" and not where["stress_vd"]:
                key = abs(where["stress_vg"]), abs(where["vg"]), 25.0 if pd.isna(c := where[names[2]]) else c
                fits.setdefault(key, {}).setdefault(where["type"], fit)
        if not fits:
            reasons = [section.warnings[0] for section in self["population"] if section.table is None]
            default = "it takes recovery traces after gate stress, and an Id-Vg sweep before them"
            raise InputError(f"there is no population to write: {reasons[0] if reasons else default}")
        best = max(fits, key=lambda key: sum(fit.geometries["devices"].sum() for fit in fits[key].values()))
        text = population_yaml(fits[best], stress_vg=best[0], read_vg=best[1], temperature_c=best[2])
        return text, f"{' and '.join(fits[best])}, {describe(dict(zip(names, best, strict=True)))}"


def section_label(name: str) -> str:
    """Return what the section with this name holds, in words."""
    return _SECTION_LABELS.get(name, name.replace("_", " "))


def describe(conditions: dict[str, Any]) -> str:
    return ", ".join(
        _WORDING.get(name, "{}").format(value + 1 if name == "step" else value)  # the plan counts from 1
        for name, value in conditions.items()
        if not pd.isna(value) and value not in ("", "unknown")
    )


def add_amplitudes(
    report: Report,
    amplitudes: Floats,
    detection_limit: float,
    limit: float | None,
    about: str,
    notes: Sequence[str] = (),
    tally: Tally | None = None,
    steps: Steps | None = None,
) -> None:
    """Add the amplitudes' distributions. `tally` tells how `amplitudes` were chosen.

    With `steps`, the combined tail is theirs: they rest on every cycle, and merged steps do not inflate them.
    """
    models = CLASSIC if np.count_nonzero(amplitudes > detection_limit) < MIN_FOR_TAILS else None
    fits = fit_amplitudes(amplitudes, models=models, detection_limit=detection_limit)
    report.add_result("amplitudes", fits, about, notes, [tally] if tally else [])
    limit = 0.025 if limit is None and report.conditions.get("unit") == "V" else limit
    above = "" if limit is None else f", and ppm of traps above {limit:g}"
    title = f"Amplitude at n sigma{above}. The first row averages over the models; each other trusts its own"
    tails = pd.concat(
        [(steps or fits).combined_tail(limit=limit), fits.tails(limit=limit)], ignore_index=True
    )
    report = report.doubting([w for w in fits.warnings if code_of(w) in _TAIL_DOUBTS])
    report.add("tails", title, tails, steps.warnings if steps else ())
    with report.attempt("error_trend"):
        report.add("error_trend", "Z-score error per trap, as traps are added", fits.error_trend())
    with report.attempt("guard_bands"):
        title = f"Where 90% of {fits.best.name} fits to {fits.traps} traps fall, if this one is right"
        report.add("guard_bands", title, fits.best.guard_bands(fits.traps, limit=limit, trials=_GUARD_TRIALS))


def amplitude_statistics(
    numbers: Numbers, *, detection_limit: float = 0.0, limit: float | None = None
) -> Report:
    """Of a plain list, with one amplitude for each trap."""
    report = Report(conditions={"unit": numbers.unit} if numbers.unit not in ("", "1") else {})
    below = numbers.values <= detection_limit
    tally = drop_rows(pd.DataFrame(numbers.values), "amplitudes", below_the_detection_limit=below)[1]
    about = f"From {numbers.name}"
    add_amplitudes(report, numbers.values, detection_limit, limit, about, numbers.warnings, tally)
    return report
