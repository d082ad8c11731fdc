"""Estimates the mean threshold shift against recovery time, for the chart of the recovery curves.

Reading the samples of thousands of traces takes too long. A trace can be rebuilt quickly as its first shift
minus its stored emissions, but that misses small steps and RTN, so it ends too high. The mean therefore uses
a difference estimator, as in survey sampling: some traces are read, and the mean difference between their
samples and their rebuilt curves is added to all the others.
"""

from contextlib import suppress

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from labrtn.core.arrays import Floats
from labrtn.errors import DamagedRunError
from labrtn.reports.statistics.measured_shift import MeasuredShift
from labrtn.reports.statistics.pool import Pool

MAX_TRACES_READ = 50  # for one curve

_MIN_TRACES = 3
_CURVE_POINTS = 60


def mean_recovery(pool: Pool, traces: pd.DataFrame) -> tuple[Floats, Floats, Floats] | None:
    """Return times in seconds, and at each the mean shift and half its 95% interval in volts.

    `traces` are recoveries after the same stress. Each device counts once. Returns None if too few of them
    can be read, or if they share no range of times.
    """
    read = _read_some(pool, traces)
    if len(read) < _MIN_TRACES:
        return None
    start = max(shift.times[0] for shift in read.values())
    end = min(shift.times[-1] for shift in read.values())
    if start >= end:
        return None
    times = np.geomspace(start, end, _CURVE_POINTS)
    curves = _from_emissions(pool, traces, times)
    samples = [np.interp(np.log(times), np.log(shift.times), shift.shifts) for shift in read.values()]
    measured = pd.DataFrame(samples, list(read))
    missed = measured - curves.loc[measured.index]
    curves = measured.combine_first(curves + missed.mean()).loc[curves.index]

    owners = traces["device"] if traces["device"].nunique() >= _MIN_TRACES else traces["trace"]
    by_device = curves.groupby(owners.to_numpy()).mean()
    unread_share = 1 - len(read) / len(traces)
    error = np.hypot(by_device.sem().to_numpy(), unread_share * missed.sem().to_numpy())
    return times, by_device.mean().to_numpy(), stdtrit(len(by_device) - 1, 0.975) * error


def _read_some(pool: Pool, traces: pd.DataFrame) -> dict[object, MeasuredShift]:
    """Read a random choice of the traces, which is the same every time. The keys are their numbers."""
    read: dict[object, MeasuredShift] = {}
    for trace in traces.sample(min(len(traces), MAX_TRACES_READ), random_state=0).itertuples():
        with suppress(DamagedRunError):  # `labrtn verify` reports it
            if len((shift := pool.measured_shift(trace)).times):
                read[trace.trace] = shift
    return read


def _from_emissions(pool: Pool, traces: pd.DataFrame, times: Floats) -> pd.DataFrame:
    """Return each trace's first shift minus its emissions up to each time, with a row for each trace."""
    emissions = pool.emissions.merge(traces[["kind", "trace"]])
    amplitudes, emitted_at = (emissions[[name]].to_numpy(float) for name in ("amplitude", "time"))
    steps = pd.DataFrame(amplitudes * (emitted_at <= times))
    fallen = steps.groupby(emissions["trace"].to_numpy()).sum().reindex(traces["trace"], fill_value=0.0)
    return fallen.rsub(traces["shift_start"].to_numpy(), axis=0)
