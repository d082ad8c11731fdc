"""Adds the section on each trap's depth in the oxide and its energy level.

It needs RTN traces of the same device at three or more gate voltages or temperatures. This module chooses the
traces, and `stats.locate_traps` does the fit.
"""

import pandas as pd

from labrtn import stats
from labrtn.reports.statistics.pool import Pool
from labrtn.reports.statistics.report import Report
from labrtn.reports.statistics.verdicts import left_out
from labrtn.stats.results import drop_rows

_MIN_CONDITIONS = 3  # pairs of gate voltage and temperature, for each device


def add_locations(report: Report, pool: Pool, traces: pd.DataFrame) -> None:
    """Add "trap_locations" from all RTN `traces`, using each device's last usable one at each condition."""
    last = traces[traces["usable"]].drop_duplicates(["device", "step", "vg"], keep="last")
    conditions_of_device = traces["device"].map(last["device"].value_counts())
    used, tally = drop_rows(
        traces,
        "traces",
        **left_out(traces),
        not_the_last_trace=~traces.index.isin(last.index),
        of_devices_with_few_conditions=conditions_of_device < _MIN_CONDITIONS,
    )
    if len(used):
        with report.attempt("trap_locations"):
            sightings = pool.traps.merge(used[["kind", "trace", "vg", "temperature_c"]])
            assumed = "two-state traps, barriers that are linear in Vg, and a constant surface potential"
            report.add_result(
                "trap_locations", stats.locate_traps(sightings), f"Assuming {assumed}", tallies=[tally]
            )
