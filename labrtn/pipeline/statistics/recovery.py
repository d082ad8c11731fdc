"""The sections for stress and recovery cycles of one device type under one condition."""

from typing import Any

import numpy as np
import pandas as pd

from labrtn import stats
from labrtn.errors import InputError
from labrtn.pipeline.statistics.report import Options, Report, add_amplitudes
from labrtn.pipeline.statistics.timing import as_imported, as_measured
from labrtn.stats.cycles import even_limit, samples_needed
from labrtn.stats.defect_centric import FEWEST_SHIFTS, DefectCentricFit
from labrtn.stats.likelihood import mean_of
from labrtn.stats.results import Estimate, table_of
from labrtn.stats.tdds import FEWEST_CYCLES
from labrtn.store.run import Run

_MOST_GRADUAL = 0.2  # of a geometry's traces: beyond it, those with steps are just the ones with few defects
_FLOOR = 3.0  # noises: a smaller total shift counts only as "small", as RTN can even make it negative


def add_recovery(report: Report, run: Run, traces: pd.DataFrame, options: Options) -> None:
    traces = as_imported(run, traces) if "imported" in run.attributes else as_measured(run, traces)
    traces["stressed_for"] = traces.groupby("device")["stress_planned"].cumsum()
    traces["cycle"] = traces.groupby("device").cumcount()
    emissions, traps = (_of(table, traces) for table in (run.emissions, run.traps))
    emissions["time"] += emissions.pop("middle")
    traces["gradual"] |= traces.groupby("geometry")["gradual"].transform("mean") > _MOST_GRADUAL
    stepped = traces.assign(usable=traces["usable"] & ~traces["gradual"])
    repeats = traces.groupby(["device", "stress_planned"]).size().max()
    is_tdds = repeats > 1 and traces["cycle"].max() + 1 >= FEWEST_CYCLES
    shifts = traces[traces["usable"] & traces["shift_start"].notna()]
    if len(shifts):
        _add_shifts(report, shifts, "stress_planned" if is_tdds else "stressed_for")
    if is_tdds:
        with report.attempt("tdds"):
            report.add_result("tdds", stats.find_defects(stepped, emissions), "TDDS")
    with report.attempt("population"):
        _add_population(report, stepped, emissions, traps, _notes(run, traces))
    for geometry, own in traces[traces["usable"]].groupby("geometry"):
        if own["device"].nunique() < FEWEST_SHIFTS and is_tdds:
            continue
        here, own_shifts = report.under(geometry=geometry), shifts[shifts["geometry"] == geometry]
        _add_emissions(here, _after_longest(own[~own["gradual"]]), emissions, options)
        if len(own_shifts):
            with here.attempt("defect_centric"):
                _add_defect_centric(here, own_shifts)
            if not is_tdds:
                with here.attempt("lifetime"):
                    _add_lifetime(here, own_shifts, options)


def _after_longest(traces: pd.DataFrame) -> pd.DataFrame:
    """Each device's last trace after the longest stress, so that no defect counts twice."""
    stress = traces["stress_planned"]
    return traces[stress.isna() | stress.eq(stress.max())].groupby("device").tail(1)


def _add_lifetime(report: Report, traces: pd.DataFrame, options: Options) -> None:
    law = stats.fit_power_law(traces["stressed_for"], traces["shift_start"], devices=traces["device"])
    report.add_result("power_law", law, "Against the total time under stress")
    report.add_result("lifetime", law.lifetime(options.shift, percentile=options.percentile))


def _of(found: pd.DataFrame, traces: pd.DataFrame) -> pd.DataFrame:
    """The emissions or traps of these traces, under their new cycle numbers."""
    return found.drop(columns="cycle").merge(
        traces[["kind", "trace", "cycle", "middle"]], on=["kind", "trace"]
    )


def _notes(run: Run, traces: pd.DataFrame) -> list[str]:
    notes, stressed = [], run.traces[run.traces["kind"] == "recovery"]
    if gradual := (traces["usable"] & traces["gradual"]).sum():
        notes.append(f"{gradual} traces were left out, as they or many of their size recover gradually")
    if "imported" in run.attributes and traces["cycle"].max():
        notes.append("the files do not give the order of a device's cycles; it was taken as by rising stress")
    began = traces.groupby("device")["step"].min()
    if earlier := (stressed.groupby("device")["step"].min()[began.index] < began).sum():
        notes.append(
            f"{earlier} devices had been stressed under other conditions; the fit takes them as fresh"
        )
    return notes


def _add_shifts(report: Report, traces: pd.DataFrame, by: str) -> None:
    rows = []
    for (_, geometry, _), own in traces.assign(area=traces["width"] * traces["length"]).groupby(
        ["area", "geometry", by], dropna=False
    ):
        start, end = own["shift_start"], own["shift_end"]
        parts = {"total": start, "recovered": start - end, "remainder": end}
        rows.append(
            {"geometry": geometry, "stress_time": own["stress_time"].median(), "traces": len(own)}
            | {name: mean_of(part, own["device"].to_numpy()) for name, part in parts.items()}
        )
    title = "Mean threshold shift at the first sample, the part recovered in the window, and the remainder"
    report.add("shifts", title, table_of(rows))


def _add_population(
    report: Report, traces: pd.DataFrame, emissions: pd.DataFrame, traps: pd.DataFrame, notes: list[str]
) -> None:
    if not traces["usable"].any():
        raise InputError("every trace recovers gradually, with no single steps")
    if traces["stress_planned"].isna().any():
        raise InputError("the stress times are not known; import the files with --stress-time or --names")
    # Devices that were planned alike share one history, however the bench's timing jittered.
    applied = traces.groupby("stress_planned")["stress_time"].transform("median")
    times = np.where(traces["flags"] == 0, applied, traces["stress_time"].clip(lower=1e-9).fillna(applied))
    timed = traps[np.isfinite(traps["tau_emission"]) & (traps["tau_emission"] > 0)]
    fit = stats.fit_population(traces.assign(stress_time=times), emissions, traps=timed)
    geometries, cycles = fit.geometries, fit.cycles
    report.add_result("population", fit, f"Geometry {geometries['geometry'][0]}", notes)
    title = "Emissions per trace and their mean size: as found, and corrected for the detection limit"
    report.add("cycles", title, cycles.drop(columns=["width", "length"]))
    if len(geometries) > 1:
        title = "By geometry; count is corrected for the window too"
        report.add("geometries", title, geometries.drop(columns=["width", "length"]))
        in_window = {f"count{end}": geometries[f"window_count{end}"] for end in ("", "_low", "_high")}
        with report.attempt("area_scaling"):
            scaling = stats.fit_area_scaling(geometries.assign(**in_window).dropna(subset="count"))
            report.add_result("area_scaling", scaling, "Of the defects that emit in the window")


def _add_emissions(report: Report, traces: pd.DataFrame, emissions: pd.DataFrame, options: Options) -> None:
    if traces.empty:
        return
    stress = traces["stress_planned"].max()
    about = "Emissions" if np.isnan(stress) else f"Emissions after {stress:g} s of stress"
    found = emissions.merge(traces[["trace", "noise", "delay", "dt"]], on="trace")
    counts = found["trace"].value_counts().reindex(traces["trace"], fill_value=0)
    report.add_result("counts", stats.fit_counts(counts), f"{about}, as found")
    limit = even_limit(traces["noise"].to_numpy(), traces["detection_limit"].to_numpy())
    blind = samples_needed(found["noise"].to_numpy(), limit) * found["dt"]
    late = found.loc[found["time"] - found["delay"] > blind, "amplitude"].to_numpy()
    with report.attempt("amplitudes"):
        add_amplitudes(report, late, limit, options.limit, f"{about}, seen from {limit:.3g} up")


def _add_defect_centric(report: Report, traces: pd.DataFrame) -> None:
    def fit(own: pd.DataFrame, layers: int) -> DefectCentricFit:
        noise = float(own["noise"].median())
        return stats.fit_defect_centric(own["shift_start"], layers=layers, noise=noise, floor=_FLOOR * noise)

    two = fit(_after_longest(traces), 2)
    rows: list[dict[str, Any]] = []
    warnings = []
    for time, own in traces.groupby("stress_planned", dropna=False):
        try:
            one = fit(own.groupby("device").tail(1), 1)
        except InputError as error:
            warnings.append(f"{time:g} s: {error}")
            continue
        n, eta = Estimate(one.n[0], *one.n_interval[0]), Estimate(one.eta[0], *one.eta_interval[0])
        rows.append({"stress_time": time, "devices": one.devices, "n": n, "eta": eta})
        warnings += [f"{time:g} s: {warning}" for warning in one.warnings]
    title = "Defect-centric fit to the total shift: the defects that are charged at the first sample"
    report.add("defect_centric", title, table_of(rows), warnings)
    report.add_result("two_layers", two, "Two layers, after the longest stress")
