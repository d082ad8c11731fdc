"""What the readings show without a law: mean shifts, the CET map, and whether dies agree."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from labrtn.core.arrays import Floats
from labrtn.core.intervals import Z95
from labrtn.stats.bti.lifetime.readings import Readings

CONDITION_COLUMNS = ["stress_voltage", "temperature_c"]


class Dies(NamedTuple):
    table: pd.DataFrame  # each die's shift over the fitted mean
    p_agree: float  # NaN if the dies cannot be compared
    variance: float  # that their differences add to the logarithm of the mean shift


def mean_shifts(readings: Readings) -> pd.DataFrame:
    """Return the devices' mean shift at each point, with Student's interval."""
    at = readings.points
    where = {"stress_time": at.stress, "recovery_time": at.recovery}
    table = pd.DataFrame({"stress_voltage": at.volts, "temperature_c": at.temperature_c} | where)
    return _with_unknowns(
        table.join(device_means(readings.table, ["point"], "mean_shift").drop(columns="point")), readings
    )


def cet_map(readings: Readings) -> pd.DataFrame:
    """Return the shift of the defects in each rectangle of capture and emission time, for each cell.

    It is the mixed difference of the recovery curves: what one curve loses between two recovery times, less
    what the curve after the stress before lost there. The last column holds what never recovered.
    """
    at, table = readings.points, readings.table[readings.table["recovery_time"] > 0]
    table = table.assign(
        capture_to=at.stress[table["point"]],
        emission_from=table.groupby(["cell", "bin"])["recovery_time"].transform("median"),
    )
    trace = table.sort_values("emission_from").groupby(["device", "cycle"])
    table["emission_to"] = trace["emission_from"].shift(-1).fillna(np.inf)
    table["lost"] = table["shift"] - trace["shift"].shift(-1).fillna(0.0)
    column = table.sort_values("cycle").groupby(["device", "emission_from", "emission_to"])
    table["capture_from"] = column["capture_to"].shift().fillna(0.0)
    table["shift"] = table["lost"] - column["lost"].shift().fillna(0.0)
    edges = [*CONDITION_COLUMNS, "capture_from", "capture_to", "emission_from", "emission_to"]
    found = device_means(table, edges, "shift")
    # A device that lacks a trace makes rectangles of its own, which overlap the others.
    usual = 2 * found["devices"] > found.groupby(CONDITION_COLUMNS)["devices"].transform("max")
    return _with_unknowns(found[usual].reset_index(drop=True), readings)


def compare_dies(readings: Readings, level: Floats) -> Dies:
    """Compare the dies in the cells that they share, by Cochran's Q and DerSimonian and Laird's variance."""
    table = readings.table.assign(fitted=level[readings.table["point"]])
    table = table[table.groupby("cell")["die"].transform("nunique") > 1]
    devices = table.groupby(["die", "device"], as_index=False)[["shift", "fitted"]].sum()
    devices["ratio"] = devices["shift"] / devices["fitted"]
    by_die = devices.groupby("die")["ratio"]
    dies, freedom = by_die.ngroups, len(devices) - by_die.ngroups
    if dies < 2 or freedom < 2:
        return Dies(pd.DataFrame(columns=["die", "devices", "ratio", "ratio_low", "ratio_high"]), np.nan, 0.0)
    within = ((devices["ratio"] - by_die.transform("mean")) ** 2).sum() / freedom + 1e-12
    ratios, weights = by_die.mean(), by_die.size() / within
    q = float((weights * (ratios - np.average(ratios, weights=weights)) ** 2).sum())
    between = max(q - dies + 1, 0) / (weights.sum() - (weights**2).sum() / weights.sum())
    reach = Z95 / np.sqrt(weights)
    found = {
        "devices": by_die.size(),
        "ratio": ratios,
        "ratio_low": ratios - reach,
        "ratio_high": ratios + reach,
    }
    p_agree = float(special.fdtrc(dies - 1, freedom, q / (dies - 1)))
    return Dies(pd.DataFrame(found).reset_index(), p_agree, float(between / dies))


def device_means(table: pd.DataFrame, by: list[str], name: str) -> pd.DataFrame:
    """Return the mean of the column `shift` in each group, with Student's interval.

    Times and conditions are rounded to three digits, so that a bench's jitter makes no groups.
    """
    keys = [
        table[key].map(lambda value: float(f"{value:.3g}") if isinstance(value, float) else value)
        for key in by
    ]
    shifts = table["shift"].groupby(keys, dropna=False)
    mean, reach = shifts.mean(), special.stdtrit(shifts.size() - 1, 0.975) * shifts.sem()
    ends = {name: mean, f"{name}_low": mean - reach, f"{name}_high": mean + reach}
    return pd.DataFrame({"devices": shifts.size()} | ends).reset_index()


def _with_unknowns(table: pd.DataFrame, readings: Readings) -> pd.DataFrame:
    known = readings.knows_voltage, readings.knows_temperature
    return table.assign(
        **{name: np.nan for name, is_known in zip(CONDITION_COLUMNS, known, strict=True) if not is_known}
    )
