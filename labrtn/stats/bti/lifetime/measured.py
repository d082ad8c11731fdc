"""Tables that come straight from the measured shifts: their means, the CET map, and a comparison of dies.

The first two use no model, so users can check the fit against them. `BtiFit` offers all three. A CET map
shows how much of the shift comes from defects with each capture time and emission time.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from labrtn.core.arrays import Floats
from labrtn.core.intervals import Z95
from labrtn.stats.bti.lifetime.readings import BinnedShifts

CONDITION_COLUMNS = ["stress_voltage", "temperature_c"]


class DieComparison(NamedTuple):
    """The result of `compare_dies`.

    Attributes:
        table: Each die's shift as a `ratio` to the fitted mean.
        p_agree: The p-value of the hypothesis that the dies are equal. It is NaN if they cannot be compared.
        variance: The variance that their differences add to the logarithm of the mean shift.
    """

    table: pd.DataFrame
    p_agree: float
    variance: float


def mean_shifts(readings: BinnedShifts) -> pd.DataFrame:
    """Return the mean shift of the devices at each readout point, with Student's interval."""
    at = readings.points
    times = {"stress_time": at.stress, "recovery_time": at.recovery}
    table = pd.DataFrame({"stress_voltage": at.volts, "temperature_c": at.temperature_c} | times)
    return _blank_unknown_conditions(
        table.join(device_means(readings.table, ["point"], "mean_shift").drop(columns="point")), readings
    )


def cet_map(readings: BinnedShifts) -> pd.DataFrame:
    """Return, for each condition, the shift from the defects in each rectangle of capture and emission time.

    It is the mixed difference of the recovery curves. Take the shift that one curve loses between two
    recovery times, and subtract what the curve after the previous stress lost between the same times. The
    rectangles whose `emission_to` is infinite hold the shift that did not recover.
    """
    at, table = readings.points, readings.table[readings.table["recovery_time"] > 0]
    table = table.assign(
        capture_to=at.stress[table["point"]],
        emission_from=table.groupby(["condition", "bin"])["recovery_time"].transform("median"),
    )
    trace = table.sort_values("emission_from").groupby(["device", "cycle"])
    table["emission_to"] = trace["emission_from"].shift(-1).fillna(np.inf)
    table["lost"] = table["shift"] - trace["shift"].shift(-1).fillna(0.0)
    column = table.sort_values("cycle").groupby(["device", "emission_from", "emission_to"])
    table["capture_from"] = column["capture_to"].shift().fillna(0.0)
    table["shift"] = table["lost"] - column["lost"].shift().fillna(0.0)
    edges = [*CONDITION_COLUMNS, "capture_from", "capture_to", "emission_from", "emission_to"]
    rectangles = device_means(table, edges, "shift")
    # A device that lacks a trace makes rectangles of its own, which overlap the others.
    usual = 2 * rectangles["devices"] > rectangles.groupby(CONDITION_COLUMNS)["devices"].transform("max")
    return _blank_unknown_conditions(rectangles[usual].reset_index(drop=True), readings)


def compare_dies(readings: BinnedShifts, level: Floats) -> DieComparison:
    """Compare the dies under the conditions that they share. `level` is the fitted mean at each point.

    The test uses Cochran's Q, and the variance between the dies is DerSimonian and Laird's estimate.
    """
    table = readings.table.assign(fitted=level[readings.table["point"]])
    table = table[table.groupby("condition")["die"].transform("nunique") > 1]
    devices = table.groupby(["die", "device"], as_index=False)[["shift", "fitted"]].sum()
    devices["ratio"] = devices["shift"] / devices["fitted"]
    by_die = devices.groupby("die")["ratio"]
    n_dies, freedom = by_die.ngroups, len(devices) - by_die.ngroups
    if n_dies < 2 or freedom < 2:
        return DieComparison(
            pd.DataFrame(columns=["die", "devices", "ratio", "ratio_low", "ratio_high"]), np.nan, 0.0
        )
    within = ((devices["ratio"] - by_die.transform("mean")) ** 2).sum() / freedom + 1e-12
    ratios, weights = by_die.mean(), by_die.size() / within
    q = float((weights * (ratios - np.average(ratios, weights=weights)) ** 2).sum())
    between = max(q - n_dies + 1, 0) / (weights.sum() - (weights**2).sum() / weights.sum())
    half_width = Z95 / np.sqrt(weights)
    columns = {
        "devices": by_die.size(),
        "ratio": ratios,
        "ratio_low": ratios - half_width,
        "ratio_high": ratios + half_width,
    }
    p_agree = float(special.fdtrc(n_dies - 1, freedom, q / (n_dies - 1)))
    return DieComparison(pd.DataFrame(columns).reset_index(), p_agree, float(between / n_dies))


def device_means(table: pd.DataFrame, by: list[str], name: str) -> pd.DataFrame:
    """Return the mean of the column `shift` in each group as the column `name`, with Student's interval.

    The columns in `by` are rounded to three digits, so that a bench's jitter does not split a group.
    """
    keys = [
        table[key].map(lambda value: float(f"{value:.3g}") if isinstance(value, float) else value)
        for key in by
    ]
    shifts = table["shift"].groupby(keys, dropna=False)
    mean, half_width = shifts.mean(), special.stdtrit(shifts.size() - 1, 0.975) * shifts.sem()
    ends = {name: mean, f"{name}_low": mean - half_width, f"{name}_high": mean + half_width}
    return pd.DataFrame({"devices": shifts.size()} | ends).reset_index()


def _blank_unknown_conditions(table: pd.DataFrame, readings: BinnedShifts) -> pd.DataFrame:
    """Replace the placeholder of an unknown voltage or temperature by NaN."""
    known = readings.knows_voltage, readings.knows_temperature
    return table.assign(
        **{name: np.nan for name, is_known in zip(CONDITION_COLUMNS, known, strict=True) if not is_known}
    )
