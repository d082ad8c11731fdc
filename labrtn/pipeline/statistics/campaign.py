"""Sorts a run's traces into those that can be used and those that cannot, and into conditions."""

import numpy as np
import pandas as pd

from labrtn.errors import InputError
from labrtn.pipeline.statistics.locations import add_locations
from labrtn.pipeline.statistics.recovery import add_recovery
from labrtn.pipeline.statistics.report import Options, Report
from labrtn.pipeline.statistics.rings import add_rings
from labrtn.pipeline.statistics.rtn import add_rtn
from labrtn.stats.cycles import condition_labels
from labrtn.store.layout import RING
from labrtn.store.run import Run

_CONDITIONS = {
    "recovery": ["type", "temperature_c", "stress_vg", "stress_vd", "vg", "vd", "unit"],
    "rtn": ["type", "temperature_c", "vg", "vd", "unit"],
}
_VERDICTS = ["not_analysed", "flagged_device", "not_converted", "untrusted"]
_MANY_UNTRUSTED = 0.05


def run_statistics(run: Run, options: Options | None = None) -> Report:
    """By kind of trace, device type, temperature and bias, and within those by geometry and stress time."""
    options, report = options or Options(), Report()
    if not run.traces["analyzed"].any():
        cure = f"; `labrtn analyze {run.path}` makes a result set" if len(run.traces) else ""
        raise InputError(f"{run.path} has no analysed recovery, RTN or ring trace{cure}")
    traces = judged(run.traces, options)
    _add_tally(report, traces, options, run.status["state"])
    for kind, add in (("recovery", add_recovery), ("rtn", add_rtn)):
        own = traces[(traces["kind"] == kind) & (traces["verdict"] != "flagged_device")]
        for _, group in own.groupby([condition_labels(own[name]) for name in _CONDITIONS[kind]]):
            if group["usable"].any():
                conditions = (
                    group[_CONDITIONS[kind]].iloc[:1].round({"temperature_c": 0}).to_dict("records")[0]
                )
                add(
                    report.under(kind=kind, **{str(k): v for k, v in conditions.items()}), run, group, options
                )
    add_locations(report, run, traces[(traces["kind"] == "rtn") & traces["usable"]])
    add_rings(report, run, traces[traces["kind"] == RING])
    return report


def judged(traces: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Adds `verdict` and `usable`, and gives all traces of a step its unit and its median temperature."""
    steps = traces.groupby(["step", "type"], dropna=False)
    converted = steps["unit"].transform(lambda units: units.eq("V").any()).astype(bool)
    unit = steps["unit"].transform("first").mask(converted, "V").fillna("")
    flagged = traces["device"].isin(traces.loc[traces["flags"] != 0, "device"])
    flagged_too = (traces["flags"] != 0) & options.flagged  # a flag alone makes a trace untrusted
    # A ring's range needs no trap model. Leaving out slow traps would leave only the quiet devices.
    excused = (traces["kind"] == RING) | traces["only_rough"]
    reasons = [
        ~traces["analyzed"] | traces["noise"].isna(),
        flagged & (not options.flagged),
        traces["unit"].fillna("") != unit,
        ~traces["trusted"] & ~flagged_too & ~excused & (not options.untrusted),
    ]
    verdict = np.select([reason.to_numpy(bool) for reason in reasons], _VERDICTS, "used")
    temperature = traces["step"].map(
        traces.dropna(subset="temperature_c").groupby("step")["temperature_c"].median()
    )
    return traces.assign(
        verdict=verdict, usable=verdict == "used", unit=unit, temperature_c=temperature.astype(float)
    )


def _add_tally(report: Report, traces: pd.DataFrame, options: Options, state: str) -> None:
    tally = pd.crosstab(traces["kind"], traces["verdict"]).reindex(columns=["used", *_VERDICTS], fill_value=0)
    tally.insert(0, "traces", tally.sum(axis=1))
    warnings = []
    if state != "finished":
        warnings.append(f"the run is {state}; these are the traces so far")
    if devices := traces.loc[traces["verdict"] == "flagged_device", "device"].nunique():
        warnings.append(f"{devices} devices with a flagged trace were left out; --flagged takes them in")
    doubted = traces[traces["verdict"] == "untrusted"]
    if len(doubted) > _MANY_UNTRUSTED * len(traces):
        warnings.append(
            "untrusted traces are often the busiest, so leaving them out may lower the counts; compare with "
            f"--untrusted. Their commonest warning: {doubted['warnings'].str.split('; ').explode().mode()[0]}"
        )
    if rough := (traces["usable"] & traces["only_rough"] & (traces["kind"] != RING)).sum():
        warnings.append(f"{rough} traces were used whose only doubt is a trap too slow to be timed")
    if options.untrusted:
        warnings.append(f"{(traces['usable'] & ~traces['trusted']).sum()} untrusted traces were used")
    title = "Traces used and left out. Below, units are SI and brackets hold 95% intervals"
    report.add("traces", title, tally.reset_index().rename_axis(columns=None), warnings)
