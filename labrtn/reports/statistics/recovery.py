"""Adds the sections on the stress and recovery cycles of one condition (BTI).

Some sections use each trace's total threshold shift: its mean, its spread between devices, its power law and
the lifetime. The others use the single emissions: their number, their amplitudes, and the population of
defects behind them. If the same stress was repeated many times, single defects are also identified by
time-dependent defect spectroscopy (TDDS). This module chooses the traces for each fit, and `labrtn.stats`
does the fitting.
"""

from typing import Any

import numpy as np
import pandas as pd

from labrtn import stats
from labrtn.errors import InputError
from labrtn.reports.statistics.amplitudes import add_amplitudes
from labrtn.reports.statistics.dies import add_dies
from labrtn.reports.statistics.options import Options
from labrtn.reports.statistics.pool import Pool
from labrtn.reports.statistics.report import Report
from labrtn.reports.statistics.timing import with_timing
from labrtn.reports.statistics.verdicts import is_ac, left_out
from labrtn.stats.bti.defects.charged import ChargedDefects
from labrtn.stats.bti.defects.cycles import common_threshold, samples_needed
from labrtn.stats.bti.defects.population import PopulationFit
from labrtn.stats.bti.tdds.spectroscopy import MIN_CYCLES
from labrtn.stats.clustered import clustered_mean, clustered_std
from labrtn.stats.distributions.defect_centric import MIN_SHIFTS, DefectCentricFit
from labrtn.stats.distributions.steps import Steps
from labrtn.stats.results import Caution, Estimate, Tally, code_of, drop_rows, table_of

# If more than this share of a geometry's traces recover gradually, all of them count as gradual. The others
# would be only those with few defects, which is a biased sample.
_MAX_GRADUAL_SHARE = 0.2
# A total shift below this many times the noise is censored in the fit, because RTN can even make it negative.
_FLOOR = 3.0
_AC_CAPTURE = (
    "the stress was AC, so each capture time is an effective one: it counts the rests too, "
    "and it holds only for this frequency and duty"
)
_NO_FRESH_THRESHOLD = (
    "the threshold of the fresh devices is not known. Give --vg with --idvg, "
    "or give a column of shifts a name such as dVth"
)


def add_recovery(report: Report, pool: Pool, traces: pd.DataFrame) -> None:
    """Add every section of one condition. `traces` are all its recovery traces, by device and by time."""
    traces = with_timing(pool, pool.with_measured_ends(traces))
    traces["first_noise"] = traces.reindex(columns=["first_noise", "noise"]).max(axis=1)
    traces["stressed_for"] = traces.groupby("device")["stress_planned"].cumsum()
    traces["cycle"] = traces.groupby("device").cumcount()
    gradual = traces["gradual"].where(traces["verdict"].isin(["used", "untrusted", "earlier_stress"]))
    traces["gradual"] |= (
        gradual.astype(float).groupby(traces["geometry"]).transform("mean") > _MAX_GRADUAL_SHARE
    )
    emissions, traps = (_with_trace_columns(table, traces) for table in (pool.emissions, pool.traps))
    emissions["time"] += emissions["middle"]
    repeats = traces.groupby(["device", "stress_planned"]).size().max()
    is_tdds = repeats > 1 and traces["cycle"].max() + 1 >= MIN_CYCLES
    if not traces["usable"].any():
        report.add_missing("shifts", f"the devices of these {len(traces)} traces had been stressed before")
    report = report.with_warnings(_order_notes(pool, traces))
    shifts, tally = with_total_shift(traces)
    if len(shifts):
        quantity = "Mean shift after the longest stress"
        report = report.with_warnings(add_dies(report, _after_longest(shifts), "shift_start", quantity))
        _add_shifts(report, shifts, "stress_planned" if is_tdds else "stressed_for", tally)
    elif traces["usable"].any() and (traces["unit"] == "V").all():
        report.add_missing("shifts", _NO_FRESH_THRESHOLD)
    if is_tdds:
        with report.attempt("tdds"):
            _add_tdds(report, traces, emissions)
    if not traces["usable"].any():
        return
    steps: dict[object, Steps] = {}  # by geometry
    with report.attempt("population"):
        fit = _add_population(report, traces, emissions, traps)
        steps = dict(zip(fit.geometries["geometry"], fit.steps, strict=True))
    for geometry, same_size in traces.groupby("geometry"):
        if same_size.loc[same_size["usable"], "device"].nunique() < (MIN_SHIFTS if is_tdds else 1):
            continue
        here = report.under(geometry=geometry)
        _add_emissions(
            here,
            same_size,
            emissions[emissions["trace"].isin(same_size["trace"])],
            steps.get(geometry),
            pool.options,
        )
        size_shifts, tally = with_total_shift(same_size)
        if len(size_shifts):
            with here.attempt("defect_centric"):
                _add_defect_centric(here, size_shifts, tally, steps.get(geometry))
            if not is_tdds:
                with here.attempt("lifetime"):
                    _add_lifetime(here, size_shifts, tally, steps.get(geometry), pool.options)


def _with_trace_columns(defects: pd.DataFrame, traces: pd.DataFrame) -> pd.DataFrame:
    """Return the emissions or traps of these traces, with their trace's verdict, timing and new cycle."""
    wanted = ["kind", "trace", "cycle", "middle", "verdict", "gradual", "first_noise", "delay", "dt"]
    return defects.drop(columns="cycle").merge(traces[wanted], on=["kind", "trace"])


def with_total_shift(traces: pd.DataFrame) -> tuple[pd.DataFrame, Tally]:
    """Keep the traces that give a total shift, and count the others.

    Untrusted traces are kept. A total shift does not depend on the fitted defects, and the untrusted traces
    tend to be those with the most defects.
    """
    reasons = left_out(traces)
    reasons["earlier_stress"] |= reasons["untrusted"] & (traces["other_stress"] > 0)
    reasons["untrusted"] &= traces["misread"]
    return drop_rows(traces, "traces", **reasons, with_no_known_zero=traces["shift_start"].isna())


def _with_countable_steps(table: pd.DataFrame, what: str, **more: Any) -> tuple[pd.DataFrame, Tally]:
    """Keep the traces whose single steps can be counted, or the emissions or traps of such traces."""
    return drop_rows(
        table, what, **left_out(table), too_short=table["dt"].isna(), gradual=table["gradual"], **more
    )


def _all_cycles(traces: pd.DataFrame, used: pd.DataFrame) -> pd.DataFrame:
    """Return all cycles of the devices that are used, because an unused cycle still ages its device."""
    return traces.assign(usable=traces.index.isin(used.index))[traces["device"].isin(used["device"])]


def _after_longest(traces: pd.DataFrame) -> pd.DataFrame:
    """Return each device's last trace after the longest stress, so that no defect counts twice."""
    stress = traces["stress_planned"]
    return traces[stress.isna() | stress.eq(stress.max())].groupby("device").tail(1)


def _order_notes(pool: Pool, traces: pd.DataFrame) -> list[str]:
    """Return a warning if imported devices also appear under other conditions, in an unknown order."""
    unordered = traces[~traces["order_known"]]
    others = pool.traces[(pool.traces["kind"] == "recovery") & ~pool.traces.index.isin(traces.index)]
    if shared := unordered.loc[unordered["device"].isin(others["device"]), "device"].nunique():
        message = (
            f"{shared} devices appear under other conditions too, and were taken as fresh here. "
            "If they were not, number all of a device's files in order with {cycle} in --names"
        )
        return [Caution("order_of_conditions", message)]
    return []


def _add_shifts(report: Report, traces: pd.DataFrame, time_column: str, tally: Tally) -> None:
    """Add the mean shifts, with a row for each geometry and each stress time in `time_column`."""
    rows = []
    for (_, geometry, _), group in traces.assign(area=traces["width"] * traces["length"]).groupby(
        ["area", "geometry", time_column], dropna=False
    ):
        start, end = group["shift_start"], group["shift_end"]
        devices = group["device"].to_numpy()
        parts = {"total": start, "recovered": start - end, "remainder": end}
        rows.append(
            {"geometry": geometry, "stress_time": group["stress_time"].median(), "traces": len(group)}
            | {name: clustered_mean(part, devices) for name, part in parts.items()}
            | {"sigma": clustered_std(start, devices)}
        )
    title = (
        "The mean threshold shift at the first sample (total), the part that recovers during the trace, and "
        "the remainder. sigma is the standard deviation of the total between devices"
    )
    report.add("shifts", title, table_of(rows), tallies=[tally])


def _add_tdds(report: Report, traces: pd.DataFrame, emissions: pd.DataFrame) -> None:
    """Identify single defects. Their time constants do not depend on earlier stress, so all cycles count."""
    traces, emissions = (t.replace({"verdict": {"earlier_stress": "used"}}) for t in (traces, emissions))
    used, trace_tally = _with_countable_steps(traces, "traces")
    countable, emission_tally = _with_countable_steps(emissions, "emissions")
    defects = stats.find_defects(_all_cycles(traces, used), countable)
    notes = [Caution("ac_capture", _AC_CAPTURE)] if is_ac(traces).any() else []
    report.add_result("tdds", defects, "TDDS", notes, tallies=[trace_tally, emission_tally])


def _add_population(
    report: Report, traces: pd.DataFrame, emissions: pd.DataFrame, traps: pd.DataFrame
) -> PopulationFit:
    """Fit the defects' number, step size and time constants to all cycles, and add that fit's sections."""
    if is_ac(traces).any():
        raise InputError("its model assumes that no defect emits during the stress, so it needs DC stress")
    used, trace_tally = _with_countable_steps(traces, "traces")
    if used.empty:
        raise InputError("every trace recovers gradually, with no single steps")
    traces = _all_cycles(traces, used)
    if traces["stress_planned"].isna().any():
        raise InputError("the stress times are not known; import the files with --stress-time or --names")
    # Devices with the same planned stress times share one history, despite the jitter of the bench's timing.
    applied = traces.groupby("stress_planned")["stress_time"].transform("median")
    times = np.where(traces["flags"] == 0, applied, traces["stress_time"].clip(lower=1e-9).fillna(applied))
    countable, emission_tally = _with_countable_steps(emissions, "emissions")
    timed, trap_tally = _with_countable_steps(
        traps, "traps", not_timed=~traps["tau_emission"].between(0, np.inf, "neither")
    )
    fit = stats.fit_population(traces.assign(stress_time=times), countable, traps=timed)
    geometries, cycles = fit.geometries, fit.cycles
    notes = []
    if gradual := trace_tally.left_out.get("gradual"):
        message = (
            f"{gradual} traces were left out, because they or many others of the same gate size recover "
            "gradually, without single steps"
        )
        notes.append(Caution("gradual", message))
    report.add_result(
        "population",
        fit,
        f"Geometry {geometries['geometry'][0]}",
        notes,
        [trace_tally, emission_tally, trap_tally],
    )
    report = report.with_warnings(fit.steps[0].warnings)
    title = "The distributions of step size that were fitted. Corrected values average over them"
    step_tally = trace_tally.then(fit.tallies[0]).then(fit.step_tally)
    report.add("step_families", title, fit.steps[0].table(), tallies=[step_tally])
    title = "Emissions per trace and their mean size, as detected (raw) and corrected for the detection limit"
    report.add("cycles", title, cycles.drop(columns=["width", "length"]))
    if len(geometries) > 1:
        title = "The defects of each gate size. count includes those that emit before or after the trace"
        report.add("geometries", title, geometries.drop(columns=["width", "length"]), fit.warnings)
        in_window = {f"count{end}": geometries[f"window_count{end}"] for end in ("", "_low", "_high")}
        with report.attempt("area_scaling"):
            scaling = stats.fit_area_scaling(geometries.assign(**in_window).dropna(subset="count"))
            report.add_result("area_scaling", scaling, "For the defects that emit during the trace")
    return fit


def _add_emissions(
    report: Report, traces: pd.DataFrame, emissions: pd.DataFrame, steps: Steps | None, options: Options
) -> None:
    """Add the counts and the amplitudes of the emissions after the longest stress, for one geometry."""
    last = _after_longest(_with_countable_steps(traces, "traces")[0])
    if last.empty:
        return
    stress = last["stress_planned"].max()
    about = "Emissions" if np.isnan(stress) else f"Emissions after {stress:g} s of stress"
    countable, tally = _with_countable_steps(
        emissions, "emissions", from_other_cycles=~emissions["trace"].isin(last["trace"])
    )
    counts = countable["trace"].value_counts().reindex(last["trace"], fill_value=0)
    report.add_result("counts", stats.fit_counts(counts), f"{about}, as detected", tallies=[tally])
    limit = common_threshold(last["noise"].to_numpy(), last["detection_limit"].to_numpy())
    blind_time = samples_needed(countable["first_noise"].to_numpy(), limit) * countable["dt"]
    resolved, resolved_tally = drop_rows(
        countable,
        "emissions",
        in_the_first_samples=countable["time"] - countable["delay"] <= blind_time,
        near_the_detection_limit=countable["amplitude"] <= limit,
    )
    with report.attempt("amplitudes"):
        about += f", above the detection limit of {limit:.3g}"
        add_amplitudes(
            report,
            resolved["amplitude"].to_numpy(),
            limit,
            options.limit,
            about,
            tally=tally.then(resolved_tally),
            steps=steps,
        )


def _add_defect_centric(report: Report, traces: pd.DataFrame, tally: Tally, steps: Steps | None) -> None:
    """Fit the spread of the total shifts: one group of defects at each stress time, and two at the last."""

    def fit(group: pd.DataFrame, layers: int) -> DefectCentricFit:
        noise = float(group["first_noise"].median())
        return stats.fit_defect_centric(
            group["shift_start"], layers=layers, noise=noise, floor=_FLOOR * noise
        )

    longest = _after_longest(traces)
    two_layers = fit(longest, layers=2)
    rows: list[dict[str, Any]] = []
    warnings: list[str] = []
    failed = pd.Series(False, traces.index)
    repeated = traces.duplicated(["device", "stress_planned"], keep="last")
    for time, group in traces[~repeated].groupby("stress_planned", dropna=False):
        try:
            one_layer = fit(group, layers=1)
            charged = ChargedDefects.of(group["shift_start"], steps)
        except InputError as error:
            warnings.append(Caution("too_little_data", f"{time:g} s: {error}"))
            failed[group.index] = True
            continue
        rows.append(
            {"stress_time": time, "devices": one_layer.devices, "n": charged.count, "eta": charged.step}
            | {"effective_n": Estimate(one_layer.n[0], *one_layer.n_interval[0])}
            | {"effective_eta": Estimate(one_layer.eta[0], *one_layer.eta_interval[0])}
        )
        warnings += [
            w if w in charged.steps.warnings else Caution(code_of(w), f"{time:g} s: {w}")
            for w in charged.warnings
        ]
        warnings += [
            Caution(code_of(w), f"{time:g} s: for the effective values, {w}") for w in one_layer.warnings
        ]
    title = (
        "The number n of defects that are charged at the first sample, and their mean step eta. The "
        "effective values come from a defect-centric fit to the total shifts alone, which assumes "
        "exponential steps"
    )
    _, fit_tally = drop_rows(traces, "traces", repeated=repeated, with_too_few_alike=failed)
    report.add("defect_centric", title, table_of(rows), warnings, [tally.then(fit_tally)])
    _, fit_tally = drop_rows(traces, "traces", from_other_cycles=~traces.index.isin(longest.index))
    report.add_result(
        "two_layers",
        two_layers,
        "Two groups (layers) of defects, after the longest stress",
        tallies=[tally.then(fit_tally)],
    )


def _add_lifetime(
    report: Report, traces: pd.DataFrame, tally: Tally, steps: Steps | None, options: Options
) -> None:
    """Fit a power law to the shift against the total stress time, and add the lifetime at this stress."""
    law = stats.fit_power_law(traces["stressed_for"], traces["shift_start"], devices=traces["device"])
    report.add_result("power_law", law, "Against the total time under stress", tallies=[tally])
    report.add_result("lifetime", law.lifetime(options.shift, percentile=options.percentile, steps=steps))
