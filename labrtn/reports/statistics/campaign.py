"""The entry point of the statistics: splits the traces of some runs by condition, and fits each group.

A condition is one combination of trace kind, device type, temperature and biases. The first section of the
report counts the traces that were used and left out. `recovery`, `rtn`, `locations` and `rings` add the rest.
"""

from collections.abc import Iterable

import pandas as pd

from labrtn.errors import InputError
from labrtn.reports.statistics.corrections import correction_warnings
from labrtn.reports.statistics.locations import add_locations
from labrtn.reports.statistics.options import Options
from labrtn.reports.statistics.pool import Pool, RunLike, load_runs
from labrtn.reports.statistics.recovery import add_recovery
from labrtn.reports.statistics.report import Report
from labrtn.reports.statistics.rings import add_rings
from labrtn.reports.statistics.rtn import add_rtn
from labrtn.reports.statistics.verdicts import REASONS, is_ac, names_cycles
from labrtn.stats.bti.defects.cycles import AC_CONDITIONS, CONDITIONS
from labrtn.stats.results import Caution
from labrtn.store.layout import RING, STRESS

_CONDITIONS = {"recovery": CONDITIONS, "rtn": [name for name in CONDITIONS if not name.startswith("stress")]}
_MAX_UNTRUSTED_SHARE = 0.05  # of all traces; more than this gives a warning


def run_statistics(runs: RunLike | Iterable[RunLike] | Pool, options: Options | None = None) -> Report:
    """Return the statistics of one run or several.

    Args:
        runs: Runs, their folders, or a pool. A pool has its own options.
        options: Which traces to use, and the limits to refer to.

    Raises:
        InputError: If a run has no analyzed trace.
    """
    pool = runs if isinstance(runs, Pool) else load_runs(runs, options)
    report = Report()
    for run in pool.runs:
        if not run.traces["analyzed"].any():
            advice = f"; `labrtn analyze {run.path}` makes a result set" if len(run.traces) else ""
            raise InputError(f"{run.path} has no analyzed recovery, RTN or ring trace{advice}")
    traces = pool.traces
    _add_trace_counts(report, pool)
    if len(pool.corrections):
        warnings = list(correction_warnings(pool.corrections))
        report.add("corrections", "Corrections by hand", pool.corrections, warnings)
    for kind, add in (("recovery", add_recovery), ("rtn", add_rtn)):
        for _, group in traces[traces["kind"] == kind].groupby("condition"):
            if group["verdict"].isin(["used", "earlier_stress"]).any():
                names = [*_CONDITIONS[kind], *(AC_CONDITIONS if is_ac(group).any() else ())]
                first = group[names].iloc[:1].round({"temperature_c": 0})
                conditions = {str(name): value for name, value in first.to_dict("records")[0].items()}
                add(report.under(kind=kind, **conditions), pool, group.sort_values(["device", "order"]))
    add_locations(report, pool, traces[traces["kind"] == "rtn"])
    add_rings(report, pool, traces[(traces["kind"] == RING) & (traces["verdict"] != "not_selected")])
    if len(set(pool.dies)) > 1 and not report["dies"]:
        report.add_missing("dies", "it needs one condition with three or more devices on each of two dies")
    return report


def _add_trace_counts(report: Report, pool: Pool) -> None:
    """Add the section "traces": the number of traces with each verdict, and warnings about the choice."""
    traces = pool.traces
    tally = pd.crosstab(traces["kind"], traces["verdict"]).reindex(columns=["used", *REASONS], fill_value=0)
    tally.insert(0, "traces", tally.sum(axis=1))
    warnings = []
    for run, name in zip(pool.runs, pool.names, strict=True):
        if (state := run.status["state"]) != "finished":
            message = f"the run {name} is {state}, so only the traces stored so far are used"
            warnings.append(Caution("unfinished", message))

    def devices(verdict: str) -> int:
        return int(traces.loc[traces["verdict"] == verdict, "device"].nunique())

    if count := devices("flagged_device"):
        message = f"{count} devices with a flagged trace were left out. Use --flagged to include them"
        warnings.append(Caution("flagged_devices", message))
    if count := devices("earlier_stress"):
        message = (
            f"{count} devices had been stressed before, under other conditions or in a run that is not given "
            "here. Their later traces were used only for TDDS, because the other fits assume fresh devices"
        )
        warnings.append(Caution("earlier_stress", message))
    untrusted = traces[traces["verdict"] == "untrusted"]
    if len(untrusted) > _MAX_UNTRUSTED_SHARE * len(traces):
        message = (
            "untrusted traces were used only for the mean shifts. They often have the most defects, so the "
            "counts may be too low. Compare with the results of --untrusted. "
            f"Their most common warning: {''.join(untrusted['warning_list'].explode().mode()[:1])}"
        )
        warnings.append(Caution("many_untrusted", message))
    if rough := (traces["usable"] & traces["only_rough"] & (traces["kind"] != RING)).sum():
        message = (
            f"{rough} untrusted traces were used, because their only problem is a trap that switches too "
            "rarely for precise time constants"
        )
        warnings.append(Caution("rough_used", message))
    if pool.options.untrusted:
        message = f"{(traces['usable'] & ~traces['trusted']).sum()} untrusted traces were used"
        warnings.append(Caution("untrusted_used", message))
    imported = [
        i for i, run in enumerate(pool.runs) if "imported" in run.attributes and not names_cycles(run)
    ]
    unordered = traces[traces["run"].isin(imported) & (traces["kind"] == "recovery")]
    if unordered.duplicated(["device", "step"]).any():
        message = "the files do not give the order of the cycles, so shorter stresses were taken as earlier"
        warnings.append(Caution("order_of_cycles", message))
    if count := (traces["kind"] == STRESS).sum():
        message = f"{count} traces taken during stress are not used here. `labrtn lifetime` fits them"
        warnings.append(Caution("stress_traces", message))
    warnings += _unconverted(pool)
    title = (
        "The traces that were used and left out. All tables are in SI units, with 95% intervals in brackets"
    )
    report.add("traces", title, tally.reset_index().rename_axis(columns=None), warnings)


def _unconverted(pool: Pool) -> list[Caution]:
    """Return a warning if some traces are still currents, which says why they are not threshold shifts."""
    traces = pool.traces
    currents = traces[traces["usable"] & (traces["unit"] == "A")]
    if currents.empty:
        return []
    first, curves = currents.iloc[0], pool.curves
    why = "no Id-Vg sweep converts them"
    sweeps = curves[curves["device"] == first["device"]]
    if len(sweeps) and pd.notna(first["temperature_c"]):
        sweep_conditions = "; ".join(
            dict.fromkeys(f"{c.temperature_c:.0f} C, Vd {c.vd:g} V" for c in sweeps.itertuples())
        )
        why += (
            ". Converting needs an earlier sweep that covers their currents, at their temperature and drain "
            f"voltage ({first['temperature_c']:.0f} C, Vd {first['vd']:g} V), "
            f"but the sweeps are at {sweep_conditions}"
        )
    return [
        Caution(
            "in_amperes", f"{len(currents)} traces are in amperes and give no threshold shifts, because {why}"
        )
    ]
