"""Reads the loss of drain current and transconductance after hot-carrier stress, from Id-Vg sweeps.

Each sweep after a stress is compared with a sweep of the same device when it was fresh. Idlin and Idsat are
the currents in the linear and the saturation region, and gm is the peak transconductance. `answer` fits the
losses in the same way as threshold shifts.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from labrtn.analysis.threshold import LINEAR_VD
from labrtn.pipeline.trace.jobs import HISTORY_FLAGS
from labrtn.reports.lifetime.shifts import Shifts
from labrtn.reports.statistics import Pool
from labrtn.store.layout import SAME_CELSIUS

QUANTITIES = {"idlin": "Idlin", "idsat": "Idsat", "gm": "gm"}
_TOP_POINTS = 3  # the points of highest gate voltage, over which the loss of current is averaged


def read_losses(pool: Pool, shifts: Shifts) -> dict[str, pd.DataFrame]:
    """Return a table for `fit_bti` of each quantity that was swept both before and after stress.

    A loss is a share of the fresh device's value. The currents are those at the top of the sweep, and gm is
    its peak in the linear region.
    """
    rows: dict[str, list[dict[str, Any]]] = {}
    sweeps = _after_stress(pool, shifts.traces)
    for _, same_bias in sweeps.groupby(["device", "vd"]):
        fresh = list(same_bias[same_bias["verdict"].isna()].itertuples())
        for aged in same_bias[same_bias["verdict"] == "used"].itertuples():
            before = next(
                (
                    sweep
                    for sweep in fresh
                    if not _temperatures_differ(sweep.temperature_c, aged.temperature_c)
                ),
                None,
            )
            if before is None:
                continue
            for name, loss in _losses(pool, before, aged):
                row = {"device": aged.device, "die": aged.die, "stress_voltage": aged.stress_voltage}
                row |= {
                    "temperature_c": aged.stress_c,
                    "stress_time": aged.total_stress,
                    "recovery_time": 0.0,
                }
                rows.setdefault(name, []).append(row | {"shift": loss, "vd": aged.vd})
    tables = {name: pd.DataFrame(rows[name]) for name in QUANTITIES if name in rows}
    # Losses that were read at different drain voltages cannot be mixed, so keep the most common one.
    return {name: table[table["vd"] == table["vd"].mode()[0]] for name, table in tables.items()}


def _temperatures_differ(first: Any, second: Any) -> bool:
    return bool(abs(first - second) > SAME_CELSIUS)


def _after_stress(pool: Pool, traces: pd.DataFrame) -> pd.DataFrame:
    """Return the valid sweeps in order of time, each with the columns of its device's last stress, if any."""
    sweeps = pool.curves[(pool.curves["flags"] & ~int(HISTORY_FLAGS) == 0) & pool.curves["t_start"].notna()]
    stresses = traces.rename(columns={"temperature_c": "stress_c"}).dropna(subset="t_start")
    sweeps, stresses = (
        table.assign(when=pool.clock_times(table)).sort_values("when") for table in (sweeps, stresses)
    )
    stress_columns = ["device", "when", "verdict", "stress_voltage", "stress_c", "total_stress"]
    return pd.merge_asof(sweeps, stresses[stress_columns], on="when", by="device")


def _losses(pool: Pool, fresh: Any, aged: Any) -> Iterator[tuple[str, float]]:
    """Yield the name and the relative loss of each quantity that this pair of sweeps shows."""
    before, after = (abs(pool.samples(sweep).to_series()).rename(abs).sort_index() for sweep in (fresh, aged))
    top = after.dropna().loc[: before.index.max()].tail(_TOP_POINTS)
    is_linear = abs(aged.vd) <= LINEAR_VD
    if len(top):
        yield (
            "idlin" if is_linear else "idsat",
            1 - top.sum() / np.interp(top.index, before.index, before).sum(),
        )
    if is_linear:
        yield "gm", 1 - aged.gm_max / fresh.gm_max
