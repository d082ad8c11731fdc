"""Chooses the traces that a lifetime rests on, and reads their threshold shifts."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from labrtn.core.arrays import Floats
from labrtn.errors import InputError
from labrtn.pipeline.shifts import ShiftReader
from labrtn.pipeline.trace.analyzer import STRESS
from labrtn.pipeline.trace.diagnostics import import_quality_warnings
from labrtn.reports.statistics import Pool
from labrtn.reports.statistics.pool import is_ac
from labrtn.store.apertures import changing_apertures

KINDS = ("recovery", STRESS)
# Why a trace is left out. The first reason that applies counts.
REASONS = {
    "not_selected": "were not selected",
    "excluded": "were excluded by hand",
    "flagged_device": "are of a device with a flagged trace; --flagged takes them in",
    "ac_stress": "follow AC stress; the report sets them beside the prediction",
    "other_stress_mode": "are of the other kind of stress; --vd asks for hot carriers, and no --vd for BTI",
    "other_type": "are of the other device type",
    "earlier_stress": "are of a device that was also stressed under other conditions, or in a run not given",
    "doubtful_reading": "were read from their file with a doubt; --untrusted takes them in",
    "no_shift": "are not shifts from the fresh device's threshold, which takes an Id-Vg sweep before the "
    "stress; for files, give --idvg and --vg",
    "aged_reference": "count from a sweep that was taken after the device's first stress",
    "later_stress_trace": "are stress traces of a device that was no longer fresh",
    "unknown_stress_time": "have no stress time; import them with --stress-time or --names",
    "unknown_condition": "lack the stress voltage or the temperature that the others have",
}
_BINS_PER_DECADE = 10
_LINEAR_UP_TO = 0.2  # volts on the drain. So little serves to measure under stress, and heats no carriers.


@dataclass(frozen=True, eq=False)
class Shifts:
    table: pd.DataFrame  # as `fit_bti` takes it
    traces: pd.DataFrame  # every stress and recovery trace, with its `verdict` and its `total_stress`
    hot_carriers: bool
    early_samples: int  # left out, as their time is not above zero

    @property
    def used(self) -> pd.DataFrame:
        return self.traces[self.traces["verdict"] == "used"]


def read_shifts(pool: Pool, *, hot_carriers: bool, sign: float) -> Shifts:
    """Read the shifts after hot-carrier stress if asked, or if there is no other stress.

    A mean shift needs no trap model, so a trace counts whether or not its analysis is trusted.
    Of two device types, the one is taken that voltages of this `sign` turn on.
    """
    traces = pool.traces[pool.traces["kind"].isin(KINDS)].sort_values(["device", "order"])
    if traces.empty:
        raise InputError(f"{' and '.join(pool.names)}: there is no stress or recovery trace")
    verdicts = _Verdicts(
        traces["verdict"].where(traces["verdict"].isin(["not_selected", "excluded"]), "used")
    )
    flagged = (
        (pool.traces["flags"] != 0).groupby([pool.traces["run"], pool.traces["device"]]).transform("any")
    )
    verdicts.leave_out(
        "flagged_device", flagged[traces.index] & ~traces["accepted"] & (not pool.options.flagged)
    )
    verdicts.leave_out("ac_stress", is_ac(traces))
    is_hot = traces["stress_vd"].fillna(0).abs() > _LINEAR_UP_TO
    if hot_carriers and not is_hot.any():
        raise InputError("a drain voltage asks for a hot-carrier lifetime, but no stress here had one")
    hot_carriers |= bool(is_hot[verdicts.used].any() and is_hot[verdicts.used].all())
    verdicts.leave_out("other_stress_mode", is_hot != hot_carriers)
    if {"nmos", "pmos"} <= set(traces.loc[verdicts.used, "type"]):
        if not sign:
            raise InputError(
                "there are nMOS and pMOS devices; give the voltage of use, or --select type=pmos"
            )
        verdicts.leave_out("other_type", traces["type"] != ("nmos" if sign > 0 else "pmos"))
    traces["stress_voltage"] = traces["stress_vd" if hot_carriers else "stress_vg"].abs()
    verdicts.leave_out("earlier_stress", (traces["other_stress"] > 0) & (traces["kind"] != STRESS))
    # Where files do not tell the order of two conditions, neither is known to have met a fresh device.
    cell = (
        traces.round({"stress_voltage": 2})
        .groupby(["stress_voltage", "temperature_c"], dropna=False)
        .ngroup()
    )
    cells = cell.where(verdicts.used).groupby(traces["device"]).transform("nunique")
    verdicts.leave_out("earlier_stress", (cells > 1) & ~traces["order_known"])

    samples, early = {}, 0
    for index, reason, times, values in _signals(pool, traces[verdicts.used]):
        if reason:
            verdicts.leave_out(reason, traces.index == index)
        else:
            samples[index], early = _averaged(times, values), early + int((times <= 0).sum())
            traces.loc[index, "watched"] = np.nanmax(times)
    traces["total_stress"] = _total_stress(traces)
    verdicts.leave_out("later_stress_trace", (traces["kind"] == STRESS) & (traces["total_stress"] > 0))
    verdicts.leave_out("unknown_stress_time", (traces["kind"] != STRESS) & ~(traces["total_stress"] > 0))
    for name in ("stress_voltage", "temperature_c"):
        verdicts.leave_out(
            "unknown_condition", traces[name].isna() & bool(traces.loc[verdicts.used, name].count())
        )
    traces["verdict"] = verdicts.each
    if not verdicts.used.any():
        counts = traces["verdict"].value_counts()
        raise InputError(
            "no trace can be used: " + "; ".join(f"{n} {REASONS[str(why)]}" for why, n in counts.items())
        )
    return Shifts(_table(traces, samples), traces, hot_carriers, early)


@dataclass
class _Verdicts:
    each: "pd.Series[str]"

    @property
    def used(self) -> "pd.Series[bool]":
        return self.each == "used"

    def leave_out(self, reason: str, which: "pd.Series[bool] | np.ndarray") -> None:
        self.each = self.each.mask(self.used & which, reason)


def clock_times(pool: Pool, traces: pd.DataFrame) -> "pd.Series[float]":
    """Return when traces or sweeps began, on one clock for all runs. It is NaN for imported ones."""
    origins = {position: run.attributes.get("origin", 0.0) for position, run in enumerate(pool.runs)}
    return traces["t_start"] + traces["run"].map(origins).astype(float)


def _signals(pool: Pool, traces: pd.DataFrame) -> Iterator[tuple[int, str, Floats, Floats]]:
    """Yield each trace's index, the reason to leave it out if any, and its times and shifts."""
    stresses = pool.traces[pool.traces["kind"].isin(KINDS)]
    first_stress = clock_times(pool, stresses).groupby(stresses["device"]).min()
    swept = clock_times(pool, pool.curves).set_axis(
        pd.MultiIndex.from_frame(pool.curves[["run", "run_trace"]])
    )
    for position, run in enumerate(pool.runs):
        reader = ShiftReader(run)
        own = traces[traces["run"] == position]
        for index, kind, row, device in own[["kind", "run_trace", "device"]].itertuples():
            job, times, signal = reader.read(kind, row)
            entry, curve, values = job.trace, job.curve, signal.values
            # A sample stands for the middle of its aperture.
            if (apertures := changing_apertures(entry, len(times))) is None:
                apertures = np.nan_to_num(entry.get("aperture") or 0.0)
            times = times + np.nan_to_num(entry.get("delay") or 0.0) + apertures / 2
            reason = ""
            if import_quality_warnings(entry) and not pool.options.untrusted:
                reason = "doubtful_reading"
            elif not (signal.is_shift and np.isfinite(values[times > 0]).any()):
                reason = "no_shift"
            elif curve and swept.get((position, curve["row"]), np.nan) > first_stress[device]:
                reason = "aged_reference"
            yield index, reason, times, values


def _averaged(times: Floats, values: Floats) -> Floats:
    """Return the mean time, the mean shift and the number of the samples in each narrow bin of log time."""
    kept = (times > 0) & np.isfinite(values)
    logs = np.log10(times[kept])
    _, bins, counts = np.unique(np.floor(_BINS_PER_DECADE * (logs - logs.min())), False, True, True)
    return np.column_stack(
        [10 ** (np.bincount(bins, logs) / counts), np.bincount(bins, values[kept]) / counts, counts]
    )


def _total_stress(traces: pd.DataFrame) -> "pd.Series[float]":
    """Return the stress up to each trace's start. A recovery may take it from the stress trace before."""
    traces = traces.reindex(columns=["device", "kind", "stress_time", "earlier_stress", "watched"])
    traces["turn"] = traces.groupby(["device", "kind"]).cumcount()
    stresses = traces[traces["kind"] == STRESS]
    lengths = stresses["stress_time"].fillna(stresses["watched"])
    ends = lengths.groupby(stresses["device"]).cumsum()
    traced = ends.set_axis(pd.MultiIndex.from_frame(stresses[["device", "turn"]]))
    paired = traced.reindex(pd.MultiIndex.from_frame(traces[["device", "turn"]])).set_axis(traces.index)
    total = (traces["earlier_stress"] + traces["stress_time"]).fillna(paired)
    return total.mask(traces["kind"] == STRESS, np.fmax(ends - lengths, stresses["earlier_stress"]))


def _table(traces: pd.DataFrame, samples: dict[int, Floats]) -> pd.DataFrame:
    pause = traces.groupby(["device", "kind"])["pause"].shift(-1).fillna(0.0)
    used = traces.assign(rest=traces["watched"] + pause)[traces["verdict"] == "used"]
    rows = used.loc[used.index.repeat([len(samples[index]) for index in used.index])]
    times, shifts, counts = np.concatenate([samples[index] for index in used.index]).T
    recovers, area = rows["kind"] != STRESS, rows["width"] * rows["length"]
    return (
        rows[["device", "die", "stress_voltage", "temperature_c"]]
        .assign(
            stress_time=rows["total_stress"].where(recovers, times),
            recovery_time=times * recovers,
            rest=rows["rest"] * recovers,
            shift=shifts,
            samples=counts,
            area=area if area.notna().all() else np.nan,
        )
        .reset_index(drop=True)
    )
