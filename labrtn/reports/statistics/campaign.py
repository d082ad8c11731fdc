"""Splits a pool of runs into its conditions, and makes the sections of each."""

from collections.abc import Iterable

import pandas as pd

from labrtn.errors import InputError
from labrtn.reports.statistics.corrections import correction_warnings
from labrtn.reports.statistics.locations import add_locations
from labrtn.reports.statistics.pool import REASONS, Pool, RunLike, is_ac, load_runs, names_cycles
from labrtn.reports.statistics.recovery import add_recovery
from labrtn.reports.statistics.report import Options, Report
from labrtn.reports.statistics.rings import add_rings
from labrtn.reports.statistics.rtn import add_rtn
from labrtn.stats.bti.defects.cycles import AC_CONDITIONS, CONDITIONS
from labrtn.stats.results import Caution
from labrtn.store.layout import RING, STRESS

_CONDITIONS = {"recovery": CONDITIONS, "rtn": [name for name in CONDITIONS if not name.startswith("stress")]}
_MANY_UNTRUSTED = 0.05


def run_statistics(runs: RunLike | Iterable[RunLike] | Pool, options: Options | None = None) -> Report:
    """Fit runs by kind of trace, device type, temperature and bias. A pool brings its own options."""
    pool, report = runs if isinstance(runs, Pool) else load_runs(runs, options), Report()
    for run in pool.runs:
        if not run.traces["analyzed"].any():
            cure = f"; `labrtn analyze {run.path}` makes a result set" if len(run.traces) else ""
            raise InputError(f"{run.path} has no analysed recovery, RTN or ring trace{cure}")
    traces = pool.traces
    _add_tally(report, pool)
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
        report.add_missing("dies", "no condition was measured on three devices or more of each of two dies")
    return report


def _add_tally(report: Report, pool: Pool) -> None:
    traces = pool.traces
    tally = pd.crosstab(traces["kind"], traces["verdict"]).reindex(columns=["used", *REASONS], fill_value=0)
    tally.insert(0, "traces", tally.sum(axis=1))
    warnings = [
        Caution("unfinished", f"the run {name} is {state}; these are the traces so far")
        for run, name in zip(pool.runs, pool.names, strict=True)
        if (state := run.status["state"]) != "finished"
    ]

    def devices(verdict: str) -> int:
        return int(traces.loc[traces["verdict"] == verdict, "device"].nunique())

    if count := devices("flagged_device"):
        message = f"{count} devices with a flagged trace were left out; --flagged takes them in"
        warnings.append(Caution("flagged_devices", message))
    if count := devices("earlier_stress"):
        message = (
            f"{count} devices had been stressed before, under other conditions or in a run that is not given "
            "here. Their later traces were left out of all but TDDS, since the fits assume fresh devices"
        )
        warnings.append(Caution("earlier_stress", message))
    doubted = traces[traces["verdict"] == "untrusted"]
    if len(doubted) > _MANY_UNTRUSTED * len(traces):
        message = (
            "untrusted traces are often the busiest, so leaving them out of all but the shifts may lower "
            "the counts; compare with --untrusted. "
            f"Their commonest warning: {doubted['warnings'].str.split('; ').explode().mode()[0]}"
        )
        warnings.append(Caution("many_untrusted", message))
    if rough := (traces["usable"] & traces["only_rough"] & (traces["kind"] != RING)).sum():
        message = f"{rough} traces were used whose only doubt is a trap too slow to be timed"
        warnings.append(Caution("rough_used", message))
    if pool.options.untrusted:
        message = f"{(traces['usable'] & ~traces['trusted']).sum()} untrusted traces were used"
        warnings.append(Caution("untrusted_used", message))
    imported = [
        i for i, run in enumerate(pool.runs) if "imported" in run.attributes and not names_cycles(run)
    ]
    if (
        traces[traces["run"].isin(imported) & (traces["kind"] == "recovery")]
        .duplicated(["device", "step"])
        .any()
    ):
        message = "the files do not give the order of a device's cycles; it was taken as by rising stress"
        warnings.append(Caution("order_of_cycles", message))
    if count := (traces["kind"] == STRESS).sum():
        message = f"{count} traces taken during stress are not used here; `labrtn lifetime` fits them"
        warnings.append(Caution("stress_traces", message))
    warnings += _unconverted(pool)
    title = "Traces used and left out. Below, units are SI and brackets hold 95% intervals"
    report.add("traces", title, tally.reset_index().rename_axis(columns=None), warnings)


def _unconverted(pool: Pool) -> list[Caution]:
    """Say why currents did not become threshold shifts."""
    traces = pool.traces
    currents = traces[traces["usable"] & (traces["unit"] == "A")]
    if currents.empty:
        return []
    first, curves = currents.iloc[0], pool.curves
    why = "no Id-Vg sweep converts them"
    if len(own := curves[curves["device"] == first["device"]]) and pd.notna(first["temperature_c"]):
        taken = "; ".join(dict.fromkeys(f"{c.temperature_c:.0f} C, Vd {c.vd:g} V" for c in own.itertuples()))
        why += (
            ". That takes an earlier sweep that covers their currents, at their temperature and drain "
            f"voltage ({first['temperature_c']:.0f} C, Vd {first['vd']:g} V); the sweeps are at {taken}"
        )
    return [
        Caution("in_amperes", f"{len(currents)} traces are in amperes and give no threshold shifts, as {why}")
    ]
