"""The section for traps that were followed across gate voltage and temperature."""

import pandas as pd

from labrtn import stats
from labrtn.pipeline.statistics.report import Report
from labrtn.store.run import Run

_FEWEST_CONDITIONS = 3


def add_locations(report: Report, run: Run, traces: pd.DataFrame) -> None:
    """`traces` are the usable RTN traces. Each device counts through its last one at each condition."""
    last = traces.drop_duplicates(["device", "step", "vg"], keep="last")
    followed = last[last.groupby("device")["trace"].transform("size") >= _FEWEST_CONDITIONS]
    if len(followed):
        with report.attempt("trap_locations"):
            sightings = run.traps.merge(followed[["kind", "trace", "vg", "temperature_c"]])
            assumed = "two states, barriers linear in Vg, and a surface potential that the gate does not move"
            report.add_result("trap_locations", stats.locate_traps(sightings), f"Assuming {assumed}")
