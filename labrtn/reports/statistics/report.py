"""`Report`, the result of the statistics: a list of sections, each a table under stated conditions.

The other modules of this package add sections to it. `labrtn stats` prints it as text or JSON, and
`reports.findings` and the charts read their numbers from it.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from itertools import groupby
from textwrap import indent
from typing import Any

import pandas as pd

from labrtn.core import hooks
from labrtn.errors import InputError
from labrtn.reports.conditions import Conditions, describe
from labrtn.reports.statistics.corrections import corrections_text
from labrtn.stats import population_yaml
from labrtn.stats.bti.defects.population import PopulationFit
from labrtn.stats.results import Caution, Result, Tally, code_of, text_of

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
_ROOM_CELSIUS = 25.0  # assumed for a population whose temperature is not known


@dataclass(frozen=True, eq=False)
class ReportSection:
    """One table of the statistics, or a note that it could not be computed.

    Attributes:
        name: What it holds, such as "shifts". The JSON has this name, and several sections may share it.
        conditions: The conditions of the traces behind it.
        title: Explains the table.
        table: The numbers, in SI units. It is None if there were too few data, and the warning says why.
        warnings: The warnings, each with a code.
        result: The fit behind the table, if there is one.
        tallies: How many traces, traps or emissions were used, and how many were left out for each reason.
    """

    name: str
    conditions: Conditions
    title: str
    table: pd.DataFrame | None
    warnings: tuple[str, ...] = ()
    result: Result | None = None
    tallies: tuple[Tally, ...] = ()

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
    """The sections of the statistics. `report["shifts"]` gives all sections with that name.

    `under` and `with_warnings` return views that share the list of sections. A section that is added through
    a view gets that view's conditions and warnings.
    """

    sections: list[ReportSection] = field(default_factory=list)
    conditions: Conditions = field(default_factory=dict)  # of the sections that are added next
    shared_warnings: tuple[str, ...] = ()  # that every section added next will carry

    def under(self, **conditions: Any) -> "Report":
        """Return a view of this report whose new sections have these further conditions."""
        return replace(self, conditions=self.conditions | conditions)

    def with_warnings(self, warnings: Sequence[str]) -> "Report":
        """Return a view of this report whose new sections carry these warnings too."""
        return replace(self, shared_warnings=(*self.shared_warnings, *warnings))

    def add(
        self,
        name: str,
        title: str,
        table: pd.DataFrame,
        warnings: Sequence[str] = (),
        tallies: Sequence[Tally] = (),
        result: Result | None = None,
    ) -> None:
        """Add a section with a table."""
        distinct = tuple(dict.fromkeys([*warnings, *self.shared_warnings]))
        self.sections.append(
            ReportSection(name, self.conditions, title, table, distinct, result, tuple(tallies))
        )

    def add_result(
        self,
        name: str,
        result: Result,
        about: str = "",
        notes: Sequence[str] = (),
        tallies: Sequence[Tally] = (),
    ) -> None:
        """Add a section with a fit's own table, title and warnings.

        `about` goes before the title, and `notes` are further warnings. `tallies` count how the fit's input
        was chosen, and are joined with the fit's own counts.
        """
        title = f"{about}. {result.title()}" if about else result.title()
        joined = {tally.what: tally for tally in tallies}
        for own in result.tallies:
            joined[own.what] = joined[own.what].then(own) if own.what in joined else own
        self.add(name, title, result.table(), (*result.warnings, *notes), list(joined.values()), result)

    def add_missing(self, name: str, why: str) -> None:
        """Add a section that only says why it could not be computed."""
        self.sections.append(
            ReportSection(name, self.conditions, "", None, (Caution("too_little_data", why),))
        )

    @contextmanager
    def attempt(self, name: str) -> Iterator[None]:
        """Turn an `InputError` in the block into a missing section, so that the other sections go on."""
        try:
            yield
        except InputError as error:
            self.add_missing(name, str(error))

    def __getitem__(self, name: str) -> list[ReportSection]:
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
        """Return the sections as `labrtn stats --json` prints them."""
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
        """Return one table for each name of section, with the conditions as its first columns."""
        parts: dict[str, list[pd.DataFrame]] = {}
        for section in self.sections:
            if section.table is not None:
                conditions = pd.DataFrame(section.conditions, index=section.table.index)
                parts.setdefault(section.name, []).append(conditions.join(section.table))
        return {name: pd.concat(tables, ignore_index=True) for name, tables in parts.items()}

    def population_yaml(self) -> tuple[str, str]:
        """Return the fitted defect population as a file for the simulator, and its conditions in words.

        Of several conditions, it takes the one with the most devices. Raises `InputError` if there is no such
        fit.
        """
        fits: dict[tuple[float, ...], dict[str, PopulationFit]] = {}
        names = ("stress_vg", "vg", "temperature_c")
        for section in self["population"]:
            conditions, fit = section.conditions, section.result
            if isinstance(fit, PopulationFit) and conditions["unit"] == "V" and not conditions["stress_vd"]:
                celsius: float = (
                    _ROOM_CELSIUS if pd.isna(conditions["temperature_c"]) else conditions["temperature_c"]
                )
                key = abs(conditions["stress_vg"]), abs(conditions["vg"]), celsius
                fits.setdefault(key, {}).setdefault(conditions["type"], fit)
        if not fits:
            reasons = [section.warnings[0] for section in self["population"] if section.table is None]
            default = "that needs recovery traces after gate stress, and an Id-Vg sweep before them"
            raise InputError(f"there is no population to write: {reasons[0] if reasons else default}")
        best = max(fits, key=lambda key: sum(fit.geometries["devices"].sum() for fit in fits[key].values()))
        stress_vg, read_vg, celsius = best
        text = population_yaml(fits[best], stress_vg=stress_vg, read_vg=read_vg, temperature_c=celsius)
        return text, f"{' and '.join(fits[best])}, {describe(dict(zip(names, best, strict=True)))}"


def section_label(name: str) -> str:
    """Return what the section with this name holds, in words."""
    return _SECTION_LABELS.get(name, name.replace("_", " "))
