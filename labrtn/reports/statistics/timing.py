"""When the samples of recovery traces were taken, counted from the end of stress."""

import numpy as np
import pandas as pd

from labrtn.pipeline.run import Run
from labrtn.reports.statistics.pool import Pool

_EVEN = 3.0  # the most by which the last gaps exceed the first, in a trace that is evenly sampled
_FIRST_RELEASE_APERTURE = 20e-3  # it stored none, and integrated for half the interval, up to this


def with_timing(pool: Pool, traces: pd.DataFrame) -> pd.DataFrame:
    """Set `delay`, `dt`, `duration`, `points_per_decade` and `pause` as the statistics take them.

    `traces` are by device and in order of time. The new column `middle` is to be added to emission times.
    """
    parts = []
    for position, run in enumerate(pool.runs):
        if len(own := traces[traces["run"] == position]):
            parts.append(_as_imported(run, own) if "imported" in run.attributes else _as_measured(run, own))
    timed = pd.concat(parts).loc[traces.index]
    # The runner notes a pause only within one step.
    start = timed["t_start"] + timed["run"].map(lambda run: pool.runs[run].attributes.get("origin", 0.0))
    idle = (
        start
        - timed["delay"]
        - timed["stress_time"]
        - (start + timed["duration"]).groupby(timed["device"]).shift()
    )
    return timed.assign(pause=timed["pause"].fillna(idle.clip(lower=0)))


def _as_measured(run: Run, traces: pd.DataFrame) -> pd.DataFrame:
    """The analyzer stamps a sample's start, but the sample stands for the middle of its aperture."""
    recoveries = (step.get("stress", {}).get("recovery", {}) for step in run.attributes["recipe"]["steps"])
    per_decade = {number: each.get("points_per_decade") or np.nan for number, each in enumerate(recoveries)}
    middle = traces["aperture"].fillna((traces["dt"] / 2).clip(upper=_FIRST_RELEASE_APERTURE)) / 2
    unsettled = traces.reindex(columns=["settling"])["settling"].fillna(0)  # nothing is seen in this time
    return traces.assign(
        middle=middle,
        delay=traces["delay"] + middle + unsettled,
        points_per_decade=traces["run_step"].map(per_decade),
    )


def _as_imported(run: Run, traces: pd.DataFrame) -> pd.DataFrame:
    """A file has only its times. They count from the end of stress once the trace's `delay` is added."""
    rows = []
    for trace, offset in zip(traces["run_trace"], traces["delay"].fillna(0), strict=True):
        times = run.trace("recovery", trace)["time"].to_numpy() + offset
        times = times[times > 0]
        rows.append(_sampling(times) if len(times) > 5 else {})
    timing = pd.DataFrame(rows, traces.index, ["delay", "dt", "duration", "points_per_decade"], float)
    return traces.assign(**timing, middle=0.0)


def _sampling(times: np.ndarray) -> dict[str, float]:
    first, last = np.median(np.diff(times[:4])), np.median(np.diff(times[-4:]))
    per_decade = 3 / np.log10(times[-1] / times[-4]) if last > _EVEN * first else np.nan
    return {"delay": times[0], "dt": first, "duration": times[-1] - times[0], "points_per_decade": per_decade}
