"""Chooses the traces that the HTML report draws as examples.

A trace is named by its link, such as "rtn/12". If several runs are pooled, the examples come from the first.
"""

import pandas as pd

from labrtn.reports.report_data import ReportData, links


def _showable(data: ReportData) -> pd.DataFrame:
    """Return the traces of the first run that are selected and not excluded by hand."""
    traces = data.traces
    return traces[(traces["run"] == 0) & ~traces["verdict"].isin(["not_selected", "excluded"])]


def multi_state_example(data: ReportData) -> list[str]:
    """Return the link of the trace with the largest multi-state level relative to its noise, if any."""
    states = data.pool.defects.merge(_showable(data)[["kind", "trace", "noise"]])
    return links(
        states.assign(signal_to_noise=states["level"] / states["noise"]).nlargest(1, "signal_to_noise")
    )


def example_links(data: ReportData) -> list[str]:
    """Return the link of the most instructive trace of each kind.

    In order of importance, it has at least one defect, is trusted, has no warning, has the most defects, and
    has the largest traps relative to its noise.
    """
    traces = _showable(data)
    swing = data.pool.traps.groupby(["kind", "trace"])["amplitude"].sum().rename("swing")
    ranked = traces.join(swing, on=["kind", "trace"]).assign(
        no_warning=traces["warnings"] == "",
        defects=traces["traps"] + traces["emissions"],
        signal_to_noise=lambda table: table["swing"] / table["noise"],
    )
    ranked = ranked.assign(has_defects=ranked["defects"] > 0)
    order = ["has_defects", "trusted", "no_warning", "defects", "signal_to_noise"]
    return links(ranked.sort_values(order, ascending=False).groupby("kind").head(1))
