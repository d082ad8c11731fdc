"""Tests whether several dies agree under one condition, before their devices are pooled.

`recovery` compares the dies' mean shifts, and `rtn` their mean numbers of traps.
"""

import numpy as np
import pandas as pd
from scipy import special

from labrtn.reports.statistics.report import Report
from labrtn.stats.clustered import clustered_mean
from labrtn.stats.results import Caution, number, table_of

_MIN_DEVICES = 3  # on a die
_SIGNIFICANCE = 0.01  # the dies differ if the p-value is below this


def add_dies(report: Report, traces: pd.DataFrame, column: str, quantity: str) -> list[str]:
    """Add a section that compares the dies' means of `column`, by Welch's analysis of variance.

    `traces` has one row for each device, and `quantity` names the column in the title. Returns the warning
    that every pooled result must carry if the dies differ, or an empty list.
    """
    warnings: list[str] = []
    for geometry, same_size in traces.dropna(subset=column).groupby("geometry"):
        dies = {die: devices for die, devices in same_size.groupby("die") if len(devices) >= _MIN_DEVICES}
        if len(dies) < 2 or not all(devices[column].std() > 0 for devices in dies.values()):
            continue
        p_same = _welch([devices[column] for devices in dies.values()])
        table = table_of(
            {
                "die": die,
                "devices": len(devices),
                "mean": clustered_mean(devices[column], devices["device"].to_numpy()),
            }
            for die, devices in dies.items()
        ).assign(p_same=p_same, agree=p_same >= _SIGNIFICANCE)
        warning = Caution(
            "dies_differ",
            f"the dies differ (p = {number(p_same)}), so the pooled results describe this mix of dies and "
            "not any single die. Run the statistics for each die separately too",
        )
        own_warnings = [warning] if p_same < _SIGNIFICANCE else []
        verdict = "differ" if own_warnings else "agree within their intervals"
        report.under(geometry=geometry).add("dies", f"{quantity}: the dies {verdict}", table, own_warnings)
        warnings += own_warnings
    return warnings[:1]


def _welch(groups: list["pd.Series[float]"]) -> float:
    """Return the p-value of equal means, where the variances may differ (Welch, 1951)."""
    count, mean, variance = np.array([(len(group), group.mean(), group.var()) for group in groups]).T
    weight, k = count / variance, len(groups)
    between = weight @ (mean - np.average(mean, weights=weight)) ** 2 / (k - 1)
    correction = np.sum((1 - weight / weight.sum()) ** 2 / (count - 1)) / (k**2 - 1)
    return float(special.fdtrc(k - 1, 1 / (3 * correction), between / (1 + 2 * (k - 2) * correction)))
