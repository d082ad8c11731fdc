"""Works out when the samples of each recovery trace were taken, counted from the end of stress.

The fits need this to know which emission times could have been detected. For a measured run it follows from
the journal and the recipe. For imported files it is estimated from their time stamps.
"""

import numpy as np
import pandas as pd

from labrtn.pipeline.run import Run
from labrtn.reports.statistics.pool import Pool

_MAX_EVEN_RATIO = 3.0  # of the last time steps to the first; above it, the sampling counts as logarithmic
_FIRST_RELEASE_APERTURE = 20e-3  # seconds; it stored no aperture, and used half the interval up to this
_MIN_SAMPLES = 6  # from which the timing of an imported trace can be estimated


def with_timing(pool: Pool, traces: pd.DataFrame) -> pd.DataFrame:
    """Set the columns `delay`, `dt`, `duration`, `points_per_decade` and `pause` as the fits take them.

    `traces` must be sorted by device and by time. `delay` becomes the time of the first sample that can show
    a step, and `pause` is the idle time before the stress. The new column `middle` is half the aperture, and
    must be added to emission times. All times are in seconds.
    """
    parts = []
    for position, run in enumerate(pool.runs):
        if len(own := traces[traces["run"] == position]):
            parts.append(_as_imported(run, own) if "imported" in run.attributes else _as_measured(run, own))
    timed = pd.concat(parts).loc[traces.index]
    # The runner records a pause only within one step. Between steps, it follows from the clock.
    start = pool.clock_times(timed)
    idle = (
        start
        - timed["delay"]
        - timed["stress_time"]
        - (start + timed["duration"]).groupby(timed["device"]).shift()
    )
    return timed.assign(pause=timed["pause"].fillna(idle.clip(lower=0)))


def _as_measured(run: Run, traces: pd.DataFrame) -> pd.DataFrame:
    """Move the times from the start of each sample, which the analyzer stamps, to its middle."""
    recoveries = (step.get("stress", {}).get("recovery", {}) for step in run.attributes["recipe"]["steps"])
    per_decade = {
        number: recovery.get("points_per_decade") or np.nan for number, recovery in enumerate(recoveries)
    }
    middle = traces["aperture"].fillna((traces["dt"] / 2).clip(upper=_FIRST_RELEASE_APERTURE)) / 2
    unsettled = traces.reindex(columns=["settling"])["settling"].fillna(0)  # nothing is seen in this time
    return traces.assign(
        middle=middle,
        delay=traces["delay"] + middle + unsettled,
        points_per_decade=traces["run_step"].map(per_decade),
    )


def _as_imported(run: Run, traces: pd.DataFrame) -> pd.DataFrame:
    """Estimate each trace's timing from its time stamps plus its stated `delay`."""
    rows = []
    for trace, offset in zip(traces["run_trace"], traces["delay"].fillna(0), strict=True):
        times = run.trace("recovery", trace)["time"].to_numpy() + offset
        times = times[times > 0]
        rows.append(_sampling(times) if len(times) >= _MIN_SAMPLES else {})
    timing = pd.DataFrame(rows, traces.index, ["delay", "dt", "duration", "points_per_decade"], float)
    return traces.assign(**timing, middle=0.0)


def _sampling(times: np.ndarray) -> dict[str, float]:
    """Describe sample times as evenly spaced, or as logarithmic with some `points_per_decade`."""
    # The median of three time steps at each end tolerates one irregular time stamp.
    first_step, last_step = np.median(np.diff(times[:4])), np.median(np.diff(times[-4:]))
    per_decade = 3 / np.log10(times[-1] / times[-4]) if last_step > _MAX_EVEN_RATIO * first_step else np.nan
    return {
        "delay": times[0],
        "dt": first_step,
        "duration": times[-1] - times[0],
        "points_per_decade": per_decade,
    }
