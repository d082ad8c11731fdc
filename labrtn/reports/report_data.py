"""The input of the findings and of the population charts: the tables of some runs, and their statistics.

`labrtn stats`, the HTML report and the live page each build one `ReportData` and pass it on.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from labrtn.errors import InputError
from labrtn.pipeline.run import Run
from labrtn.reports.statistics import Options, Pool, Report, load_runs, run_statistics
from labrtn.reports.statistics.verdicts import is_ac
from labrtn.store.layout import RING

# Two conditions count as equal within these limits. All others have the relative tolerance.
_TOLERANCES = {"temperature_c": 1.5}
_RELATIVE_TOLERANCE = 0.01


@dataclass(frozen=True, eq=False)
class ReportData:
    """The traces of one or more runs, with the statistics that were fitted to them.

    Attributes:
        pool: The runs, as one set of tables.
        options: Which traces may be used, and the limits that the statistics refer to.
        traces: A row for each trace. Its `verdict` is "used", or the reason why the statistics leave it out.
        statistics: The fitted statistics. They are empty until `with_statistics` has been called.
        statistics_error: Why there are no statistics, if they could not be fitted.
    """

    pool: Pool
    options: Options
    traces: pd.DataFrame
    statistics: Report = field(default_factory=Report)
    statistics_error: str = ""

    @classmethod
    def of(cls, runs: Run | Sequence[Run], options: Options) -> "ReportData":
        """Load the tables of the runs. The statistics take seconds, so they are not fitted yet."""
        return cls._of_pool(load_runs(runs, options))

    @classmethod
    def _of_pool(cls, pool: Pool) -> "ReportData":
        return cls(
            pool, pool.options, pool.with_measured_ends(pool.stored).assign(verdict=pool.traces["verdict"])
        )

    def with_statistics(self) -> "ReportData":
        """Return a copy with the statistics fitted, or with the reason why that is impossible."""
        try:
            return replace(self, statistics=run_statistics(self.pool))
        except InputError as error:
            return replace(self, statistics_error=str(error))

    def without_review(self) -> "ReportData":
        """Return the same traces and their statistics as they are without the corrections by hand."""
        return self._of_pool(self.pool.without_review()).with_statistics()

    def used(self, **conditions: Any) -> pd.DataFrame:
        """Return the traces that the statistics use, among those measured under these conditions."""
        traces = self.under(**conditions)
        return traces[traces["verdict"] == "used"]

    def modelled(self) -> pd.DataFrame:
        """Return the traces whose fitted traps and emissions are used.

        A ring oscillator's trace is used for its frequency swing even if its fit is untrusted, but its traps
        are not.
        """
        used = self.used()
        return used[(used["kind"] != RING) | used["trusted"] | self.options.untrusted]

    def under(self, **conditions: Any) -> pd.DataFrame:
        """Return all traces measured under these conditions, such as `kind="rtn", vg=-0.6`."""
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
                    tolerance = _TOLERANCES.get(name, _RELATIVE_TOLERANCE * abs(value))
                    traces = traces[(traces[name] - value).abs() <= tolerance]
        return traces

    def rows_of(self, table_name: str, traces: pd.DataFrame) -> pd.DataFrame:
        """Return the "traps", "emissions" or "defects" of these traces, with each trace's name and link."""
        table: pd.DataFrame = getattr(self.pool, table_name)
        table = table.merge(traces[["kind", "trace", "name", "vg", "temperature_c"]], on=["kind", "trace"])
        return table.assign(link=links(table))


def links(table: pd.DataFrame) -> list[str]:
    """Return each row's link: the address of its trace on the live page, such as "rtn/12"."""
    return [f"{kind}/{row}" for kind, row in zip(table["kind"], table["trace"], strict=True)]
