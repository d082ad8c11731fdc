"""The total shift at both ends of a recovery, where the fitted recovery omits some charge."""

from contextlib import suppress
from itertools import groupby

import numpy as np
import pandas as pd

from labrtn.errors import DamagedRunError
from labrtn.pipeline.shifts import ShiftReader
from labrtn.reports.statistics.pool import Pool

_SLOW_NOISE = 2.5  # the detection limit over the white noise, above which slow noise hides steps


def with_totals(pool: Pool, traces: pd.DataFrame) -> pd.DataFrame:
    """Return the traces with `shift_start` and `shift_end` from the samples themselves, where that is truer.

    The stored values take every RTN trap as empty, and lack the early steps that slow noise hides. Both would
    lower the mean shift.
    """
    traces = traces.copy()
    noisy = (traces["detection_limit"] > _SLOW_NOISE * traces["noise"]) & ~traces["gradual"]
    lacking = traces[traces["shift_start"].notna() & (noisy | (traces["traps"] + traces["defects"] > 0))]
    keys = list(lacking[["run", "kind", "run_trace"]].itertuples(index=False, name=None))
    for position, unread in groupby(sorted(set(keys) - pool.ends.keys()), lambda key: key[0]):
        reader = ShiftReader(pool.runs[position])
        for key in unread:
            with suppress(DamagedRunError):  # `labrtn verify` reports it, and the stored result still stands
                _, _, signal = reader.read(*key[1:])
                values = signal.values[np.isfinite(signal.values)]
                pool.ends[key] = values[0], values[-1]
    if read := {
        index: pool.ends[key] for index, key in zip(lacking.index, keys, strict=True) if key in pool.ends
    }:
        traces.loc[list(read), ["shift_start", "shift_end"]] = list(read.values())
    return traces
