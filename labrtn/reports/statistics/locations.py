"""The section for traps that were followed across gate voltage and temperature."""

import pandas as pd

from labrtn import stats
from labrtn.reports.statistics.pool import Pool, left_out
from labrtn.reports.statistics.report import Report
from labrtn.stats.results import drop_rows

_FEWEST_CONDITIONS = 3


def add_locations(report: Report, pool: Pool, traces: pd.DataFrame) -> None:
    """`traces` are all the RTN traces. Each device counts through its last usable one at each condition."""
    last = traces[traces["usable"]].drop_duplicates(["device", "step", "vg"], keep="last")
    conditions = traces["device"].map(last["device"].value_counts())
    followed, tally = drop_rows(
        traces,
        "traces",
        **left_out(traces),
        not_the_last_trace=~traces.index.isin(last.index),
        of_devices_with_few_conditions=conditions < _FEWEST_CONDITIONS,
    )
    if len(followed):
        with report.attempt("trap_locations"):
            sightings = pool.traps.merge(followed[["kind", "trace", "vg", "temperature_c"]])
            assumed = "two states, barriers linear in Vg, and a surface potential that the gate does not move"
            report.add_result(
                "trap_locations", stats.locate_traps(sightings), f"Assuming {assumed}", tallies=[tally]
            )
