"""The section that says whether several dies agree under one condition."""

import numpy as np
import pandas as pd
from scipy import special

from labrtn.reports.statistics.report import Report
from labrtn.stats.likelihood import clustered_mean
from labrtn.stats.results import Caution, number, table_of

_MIN_DEVICES = 3
_DISAGREE = 0.01


def add_dies(report: Report, traces: pd.DataFrame, column: str, what: str) -> list[str]:
    """Compare the dies' means of a column, from one trace of each device, by Welch's analysis of variance.

    Returns the warnings that every number pooled over these dies must carry.
    """
    warnings: list[str] = []
    for geometry, alike in traces.dropna(subset=column).groupby("geometry"):
        dies = {die: own for die, own in alike.groupby("die") if len(own) >= _MIN_DEVICES}
        if len(dies) < 2 or not all(own[column].std() > 0 for own in dies.values()):
            continue
        p_same = _welch([own[column] for own in dies.values()])
        table = table_of(
            {"die": die, "devices": len(own), "mean": clustered_mean(own[column], own["device"].to_numpy())}
            for die, own in dies.items()
        ).assign(p_same=p_same, agree=p_same >= _DISAGREE)
        doubt = Caution(
            "dies_differ",
            f"the dies differ (p = {number(p_same)}), so pooled numbers describe this mix of dies and no "
            "single one; give each die's runs by themselves too",
        )
        own_warnings = [doubt] * (p_same < _DISAGREE)
        verdict = "differ" if own_warnings else "agree within their intervals"
        report.under(geometry=geometry).add("dies", f"{what}: the dies {verdict}", table, own_warnings)
        warnings += own_warnings
    return warnings[:1]


def _welch(groups: list["pd.Series[float]"]) -> float:
    """Return the p-value of equal means, where the variances may differ (Welch, 1951)."""
    size, mean, variance = np.array([(len(group), group.mean(), group.var()) for group in groups]).T
    weight, k = size / variance, len(groups)
    between = weight @ (mean - np.average(mean, weights=weight)) ** 2 / (k - 1)
    doubt = np.sum((1 - weight / weight.sum()) ** 2 / (size - 1)) / (k**2 - 1)
    return float(special.fdtrc(k - 1, 1 / (3 * doubt), between / (1 + 2 * (k - 2) * doubt)))
