"""Decides which traces the statistics may use, and gives the reason for each one that they may not.

A trace's verdict is "used" or one of `REASONS`. It depends on the trace's analysis and flags, on the user's
options, and on whether the device had been stressed before. `Pool.traces` calls the first three functions in
turn.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from labrtn.pipeline.run import Run
from labrtn.reports.statistics.options import Options
from labrtn.stats.bti.defects.cycles import AC_CONDITIONS, CONDITIONS, condition_labels
from labrtn.store.layout import RING

# Why a trace is left out. The first reason that applies is its verdict.
REASONS = [
    "not_selected",
    "excluded",
    "not_analysed",
    "flagged_device",
    "not_converted",
    "untrusted",
    "earlier_stress",
]
_NEGLIGIBLE = 0.01  # other stress is ignored up to this share of the stress under the trace's own condition


def with_conditions(traces: pd.DataFrame) -> pd.DataFrame:
    """Add the column `condition`, which numbers the groups with one kind, type, temperature and bias.

    All traces of a step first get the step's median temperature. They also get one unit, which is V if any of
    them was converted to volts.
    """
    steps = traces.groupby(["step", "type"], dropna=False)
    converted = steps["unit"].transform(lambda units: units.eq("V").any()).astype(bool)
    traces = traces.assign(
        unit=steps["unit"].transform("first").mask(converted, "V").fillna(""),
        temperature_c=traces.groupby("step")["temperature_c"].transform("median").astype(float),
    )
    names = ["kind", *CONDITIONS, *(name for name in AC_CONDITIONS if name in traces)]
    labels = [condition_labels(traces[name]) for name in names]
    return traces.assign(condition=traces.groupby(labels).ngroup())


def with_stress_history(traces: pd.DataFrame, runs: Sequence[Run]) -> pd.DataFrame:
    """Add columns that say how much stress each trace's device had had before.

    - `order` counts a device's traces in order of time.
    - `order_known` is false where imported files do not give that order.
    - `earlier_stress` is all the stress before this cycle, in seconds. It is worked out for runs that
      did not store it.
    - `other_stress` is the part of it that was not applied under this trace's own condition in these runs.
    """
    imported = traces["run"].isin([i for i, run in enumerate(runs) if "imported" in run.attributes])
    began = traces["run"].map({i: run.attributes.get("origin", 0.0) for i, run in enumerate(runs)})
    # Imported files give the order of their steps only if their cycle numbers continue from step to step.
    numbered = traces["run"].isin([i for i, run in enumerate(runs) if names_cycles(run)])
    repeats = traces.duplicated(["device", "kind", "cycle"]).groupby(traces["device"]).transform("any")
    known = ~imported | (numbered & ~repeats)
    keys = traces[["device", "cycle", "trace"]].assign(
        began=began, step=traces["step"].mask(imported & known, 0), recovers=traces["kind"] == "recovery"
    )
    keys = keys.sort_values(["device", "began", "step", "cycle", "recovers", "trace"])
    stress = traces["stress_time"].fillna(0).where(keys["recovers"], 0)[keys.index]
    error = traces["stress_time_error"].fillna(0)[keys.index].groupby(traces["device"]).cumsum()
    same_condition = stress.groupby([traces["device"], traces["condition"]]).cumsum()
    in_all = stress.groupby(traces["device"]).cumsum().where(known, same_condition)
    earlier = np.fmax(traces["earlier_stress"], in_all - stress)
    other = earlier - (same_condition - stress)
    return traces.assign(
        order=keys.groupby("device").cumcount(),
        order_known=known,
        earlier_stress=earlier,
        other_stress=other.mask(other.le((_NEGLIGIBLE * same_condition + 2 * error)[other.index]), 0.0),
    )


def trace_verdicts(
    traces: pd.DataFrame, units: "pd.Series[str]", selected: np.ndarray, options: Options
) -> np.ndarray:
    """Return each trace's verdict. `units` are the traces' own, from before `with_conditions`."""
    flagged_too = (traces["flags"] != 0) & options.flagged  # a flag alone makes a trace untrusted
    # Two kinds of untrusted trace are used. A ring's frequency swing does not depend on the fitted traps.
    # And leaving out traces with a slow trap would leave only the quiet devices.
    still_usable = (traces["kind"] == RING) | traces["only_rough"]
    applies = [
        ~selected,
        traces["excluded"],
        ~traces["analyzed"] | traces["noise"].isna(),
        on_flagged_device(traces) & (not options.flagged),
        units.fillna("") != traces["unit"],
        ~traces["trusted"] & ~flagged_too & ~still_usable & (not options.untrusted),
        (traces["kind"] == "recovery") & (traces["other_stress"] > 0),
    ]
    return np.select([np.asarray(each, bool) for each in applies], REASONS, "used")


def is_ac(traces: pd.DataFrame) -> "pd.Series[bool]":
    """Return which traces follow an AC stress."""
    return traces.reindex(columns=["stress_frequency"])["stress_frequency"].notna()


def left_out(traces: pd.DataFrame) -> dict[str, "pd.Series[bool]"]:
    """Return, for each of `REASONS`, which rows have it as their verdict. `drop_rows` takes these."""
    return {reason: traces["verdict"] == reason for reason in REASONS}


def names_cycles(run: Run) -> bool:
    """Return whether the names of an imported run's files gave the cycles' numbers."""
    return "{cycle}" in (run.attributes.get("imported", {}).get("names") or "")


def on_flagged_device(traces: pd.DataFrame) -> "pd.Series[bool]":
    """Return which traces are of a device with a flagged trace in the same run, and were not accepted."""
    flagged = (traces["flags"] != 0).groupby([traces["run"], traces["device"]]).transform("any")
    return flagged & ~traces["accepted"]
