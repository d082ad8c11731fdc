"""A run's tables and statistics, as the findings and the population's charts draw on them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from labrtn.errors import InputError
from labrtn.pipeline.run import Run
from labrtn.reports.statistics import Options, Pool, Report, load_runs, run_statistics
from labrtn.reports.statistics.pool import is_ac
from labrtn.reports.statistics.report import describe
from labrtn.reports.statistics.totals import with_totals
from labrtn.store.layout import RING

_ALIKE = {"temperature_c": 1.5}  # other conditions are alike within 1%


@dataclass(frozen=True, eq=False)
class ReportData:
    pool: Pool
    options: Options
    traces: pd.DataFrame  # with each one's `verdict`: "used", or why the statistics leave it out
    statistics: Report = field(default_factory=Report)
    statistics_error: str = ""  # why there are no statistics

    @classmethod
    def of(cls, runs: Run | Sequence[Run], options: Options) -> "ReportData":
        """Without the statistics, which take seconds."""
        pool = load_runs(runs, options)
        return cls(
            pool,
            options,
            pool.stored.assign(
                verdict=pool.traces["verdict"], shift_start=with_totals(pool, pool.stored)["shift_start"]
            ),
        )

    def with_statistics(self) -> "ReportData":
        try:
            return replace(self, statistics=run_statistics(self.pool))
        except InputError as error:
            return replace(self, statistics_error=str(error))

    def without_review(self) -> "ReportData":
        """The same traces and statistics, without the corrections by hand."""
        return self.of(self.pool.without_review().runs, self.options).with_statistics()

    def used(self, **conditions: Any) -> pd.DataFrame:
        """The traces that count, under these conditions."""
        traces = self.under(**conditions)
        return traces[traces["verdict"] == "used"]

    def modelled(self) -> pd.DataFrame:
        """The traces whose traps and emissions count."""
        used = self.used()
        return used[(used["kind"] != RING) | used["trusted"] | self.options.untrusted]

    def under(self, **conditions: Any) -> pd.DataFrame:
        traces = self.traces
        if "run" in conditions:
            traces = traces[traces["run"] == self.pool.names.index(conditions.pop("run"))]
            traces = traces.assign(step=traces["run_step"])
        if "stress_vg" in conditions and "stress_frequency" not in conditions:
            traces = traces[~is_ac(traces)]
        for name, value in conditions.items():
            if name in traces and not pd.isna(value):
                if isinstance(value, str):
                    traces = traces[traces[name] == value]
                else:
                    traces = traces[(traces[name] - value).abs() <= _ALIKE.get(name, 0.01 * abs(value))]
        return traces

    def found(self, what: str, traces: pd.DataFrame) -> pd.DataFrame:
        """The "traps", "emissions" or "defects" of these traces, with each trace's name and link."""
        table: pd.DataFrame = getattr(self.pool, what)
        table = table.merge(traces[["kind", "trace", "name", "vg", "temperature_c"]], on=["kind", "trace"])
        return table.assign(link=links(table))


def links(table: pd.DataFrame) -> list[str]:
    return [f"{kind}/{row}" for kind, row in zip(table["kind"], table["trace"], strict=True)]


def conditions_label(conditions: dict[str, Any]) -> str:
    """Such as "pMOS, 25 °C, read Vg −0.6 V"."""
    shown = {name: value for name, value in conditions.items() if name != "unit"}
    text = describe({name: value for name, value in shown.items() if name != "stress_vd" or value})
    for plain, typeset in (" C", " °C"), (" -", " −"), ("pmos", "pMOS"), ("nmos", "nMOS"), ("rtn", "RTN"):
        text = text.replace(plain, typeset)
    return re.sub(r" (?=V\b|°C)", "\N{NO-BREAK SPACE}", text)


def distinguishing_labels(all_conditions: Sequence[dict[str, Any]]) -> list[str]:
    """For each, the wording of just what tells it from the others of its kind."""

    def differs(name: str, own: dict[str, Any]) -> bool:
        kin = [other for other in all_conditions if other.get("kind") == own.get("kind")]
        return len({str(other.get(name)) for other in kin}) > 1

    return [
        conditions_label({name: own[name] for name in own if differs(name, own)}) for own in all_conditions
    ]
