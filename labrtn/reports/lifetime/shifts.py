"""Chooses the traces for a lifetime fit, and reads their threshold shifts into the table that the fit takes.

The rules differ from those of `labrtn stats`, because a mean shift does not depend on the fitted defects. A
trace may be untrusted or not even analyzed. It must have a known stress history, and a reference sweep of the
fresh device.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from labrtn.core.formatting import counted
from labrtn.errors import InputError
from labrtn.pipeline.trace.diagnostics import file_quality_warnings
from labrtn.reports.statistics import Pool
from labrtn.reports.statistics.measured_shift import MeasuredShift
from labrtn.reports.statistics.verdicts import is_ac, on_flagged_device
from labrtn.store.layout import STRESS

KINDS = ("recovery", STRESS)
# Why a trace is left out, as a code and in words. The first reason that applies counts.
REASONS = {
    "not_selected": "not selected",
    "excluded": "excluded by hand",
    "flagged_device": "the device has a flagged trace. Use --flagged to include such devices",
    "ac_stress": "the stress was AC. `labrtn report` compares such traces with the prediction",
    "other_stress_mode": "the stress was of the other kind. Give --vd for hot carriers, or omit it for BTI",
    "other_type": "the device is of the other type (nMOS or pMOS)",
    "earlier_stress": "the device was also stressed under other conditions, or in a run that was not given",
    "doubtful_reading": "the file may have been read wrongly. Use --untrusted to include such files",
    "no_shift": "the threshold of the fresh device is not known. It needs an Id-Vg sweep before the stress; "
    "for files, give --idvg and --vg",
    "aged_reference": "the reference sweep was taken after the device's first stress",
    "later_stress_trace": "measured during stress, on a device that was no longer fresh",
    "unknown_stress_time": "the stress time is not known. Import the files with --stress-time or --names",
    "unknown_condition": "the stress voltage or the temperature is not known, although it is for other "
    "traces",
}
_MAX_BTI_VD = 0.2  # volts; a drain bias this small only serves to measure, and makes no hot carriers


@dataclass(frozen=True, eq=False)
class Shifts:
    """The input of a lifetime fit, with an account of every trace."""

    table: pd.DataFrame  # as `fit_bti` takes it
    traces: pd.DataFrame  # every stress and recovery trace, with its `verdict` and its `total_stress`
    hot_carriers: bool  # whether the stress had a drain bias
    early_samples: int  # how many were left out because their time is zero or negative

    @property
    def used(self) -> pd.DataFrame:
        return self.traces[self.traces["verdict"] == "used"]


def read_shifts(pool: Pool, *, hot_carriers: bool, sign: float) -> Shifts:
    """Choose the traces and read their shifts.

    Args:
        pool: The runs.
        hot_carriers: Whether to use the stress with a drain bias. It is also used if there is no other.
        sign: The sign of the voltage of use, or 0 if none is given. If there are both nMOS and pMOS
            devices, it chooses the type that such a voltage turns on.

    Raises:
        InputError: If no trace can be used, or if the device type cannot be chosen.
    """
    traces = pool.traces[pool.traces["kind"].isin(KINDS)].sort_values(["device", "order"])
    if traces.empty:
        raise InputError(f"{' and '.join(pool.names)}: there is no stress or recovery trace")
    verdicts = _Verdicts(
        traces["verdict"].where(traces["verdict"].isin(["not_selected", "excluded"]), "used")
    )
    if not pool.options.flagged:
        verdicts.leave_out("flagged_device", on_flagged_device(pool.traces)[traces.index])
    verdicts.leave_out("ac_stress", is_ac(traces))
    is_hot = traces["stress_vd"].fillna(0).abs() > _MAX_BTI_VD
    if hot_carriers and not is_hot.any():
        raise InputError(
            "a drain voltage of use asks for a hot-carrier lifetime, but no stress had a drain bias"
        )
    hot_carriers |= bool(is_hot[verdicts.used].any() and is_hot[verdicts.used].all())
    verdicts.leave_out("other_stress_mode", is_hot != hot_carriers)
    if {"nmos", "pmos"} <= set(traces.loc[verdicts.used, "type"]):
        if not sign:
            raise InputError(
                "there are nMOS and pMOS devices; give the voltage of use with its sign, or --select "
                "type=pmos"
            )
        verdicts.leave_out("other_type", traces["type"] != ("nmos" if sign > 0 else "pmos"))
    traces["stress_voltage"] = traces["stress_vd" if hot_carriers else "stress_vg"].abs()
    verdicts.leave_out("earlier_stress", (traces["other_stress"] > 0) & (traces["kind"] != STRESS))
    # If imported files do not give the order of a device's conditions, it may not have been fresh for any.
    condition_number = (
        traces.round({"stress_voltage": 2})
        .groupby(["stress_voltage", "temperature_c"], dropna=False)
        .ngroup()
    )
    conditions_of_device = (
        condition_number.where(verdicts.used).groupby(traces["device"]).transform("nunique")
    )
    verdicts.leave_out("earlier_stress", (conditions_of_device > 1) & ~traces["order_known"])

    measured = {}
    for index, reason, shift in _read(pool, traces[verdicts.used]):
        if reason:
            verdicts.leave_out(reason, traces.index == index)
        else:
            measured[index] = shift
            traces.loc[index, "end_time"] = shift.end_time
    traces["total_stress"] = _total_stress(traces)
    verdicts.leave_out("later_stress_trace", (traces["kind"] == STRESS) & (traces["total_stress"] > 0))
    verdicts.leave_out("unknown_stress_time", (traces["kind"] != STRESS) & ~(traces["total_stress"] > 0))
    for name in ("stress_voltage", "temperature_c"):
        verdicts.leave_out(
            "unknown_condition", traces[name].isna() & bool(traces.loc[verdicts.used, name].count())
        )
    traces["verdict"] = verdicts.by_trace
    if not verdicts.used.any():
        counts = traces["verdict"].value_counts()
        reasons = (left_out_message(str(reason), count) for reason, count in counts.items())
        raise InputError(f"no trace can be used. {'. '.join(reasons)}")
    early_samples = sum(shift.early_samples for shift in measured.values())
    return Shifts(_table(traces, measured), traces, hot_carriers, early_samples)


def left_out_message(reason: str, count: int) -> str:
    """Say that `count` traces were left out for one of the `REASONS`."""
    return f"{counted(count, 'trace')} left out: {REASONS[reason]}"


@dataclass
class _Verdicts:
    """Each trace's verdict: "used", or the first reason that was found to leave it out."""

    by_trace: "pd.Series[str]"

    @property
    def used(self) -> "pd.Series[bool]":
        return self.by_trace == "used"

    def leave_out(self, reason: str, which: "pd.Series[bool] | np.ndarray") -> None:
        """Give this reason to the marked traces that are still in use."""
        self.by_trace = self.by_trace.mask(self.used & which, reason)


def _read(pool: Pool, traces: pd.DataFrame) -> Iterator[tuple[Any, str, MeasuredShift]]:
    """Yield each trace's index, the reason to leave it out or else "", and its measured shift."""
    stresses = pool.traces[pool.traces["kind"].isin(KINDS)]
    first_stress = pool.clock_times(stresses).groupby(stresses["device"]).min().to_dict()
    sweep_times = pool.clock_times(pool.curves).set_axis(
        pd.MultiIndex.from_frame(pool.curves[["run", "run_trace"]])
    )
    for trace in traces[["run", "kind", "run_trace", "device"]].itertuples():
        shift, reason = pool.measured_shift(trace), ""
        sweep = shift.job.curve
        if file_quality_warnings(shift.job.trace) and not pool.options.untrusted:
            reason = "doubtful_reading"
        elif not (shift.is_shift and len(shift.times)):
            reason = "no_shift"
        elif sweep and sweep_times.get((trace.run, sweep["row"]), np.nan) > first_stress[trace.device]:
            reason = "aged_reference"
        yield trace.Index, reason, shift


def _total_stress(traces: pd.DataFrame) -> "pd.Series[float]":
    """Return the seconds of stress before each trace began.

    If a recovery's stress time is not known, the length of the trace that was taken during that stress is
    used.
    """
    traces = traces.reindex(columns=["device", "kind", "stress_time", "earlier_stress", "end_time"])
    # A device's n-th recovery follows its n-th stress, so the two have the same turn.
    traces["turn"] = traces.groupby(["device", "kind"]).cumcount()
    stresses = traces[traces["kind"] == STRESS]
    lengths = stresses["stress_time"].fillna(stresses["end_time"])
    ends = lengths.groupby(stresses["device"]).cumsum()
    traced = ends.set_axis(pd.MultiIndex.from_frame(stresses[["device", "turn"]]))
    paired = traced.reindex(pd.MultiIndex.from_frame(traces[["device", "turn"]])).set_axis(traces.index)
    total = (traces["earlier_stress"] + traces["stress_time"]).fillna(paired)
    return total.mask(traces["kind"] == STRESS, np.fmax(ends - lengths, stresses["earlier_stress"]))


def _table(traces: pd.DataFrame, measured: dict[int, MeasuredShift]) -> pd.DataFrame:
    """Return the table for `fit_bti`, with a row for each time bin of each trace that is used."""
    pause = traces.groupby(["device", "kind"])["pause"].shift(-1).fillna(0.0)
    used = traces.assign(rest=traces["end_time"] + pause)[traces["verdict"] == "used"]
    parts = [measured[index] for index in used.index]
    rows = used.loc[used.index.repeat([len(part.times) for part in parts])]
    times, shifts, counts = np.hstack([(part.times, part.shifts, part.counts) for part in parts])
    recovers = rows["kind"] != STRESS
    area = rows["width"] * rows["length"]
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
