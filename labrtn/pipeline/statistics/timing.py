"""When the samples of recovery traces were taken, counted from the end of stress, and in which order.

Each function returns the traces by device and in order of time, with `delay`, `dt`, `duration` and
`points_per_decade` as the statistics take them, and `middle`, which is to be added to emission times.
"""

import numpy as np
import pandas as pd

from labrtn.drivers.flex import Sampling
from labrtn.store.run import Run

_EVEN = 3.0  # the most by which the last gaps exceed the first, in a trace that is evenly sampled


def as_measured(run: Run, traces: pd.DataFrame) -> pd.DataFrame:
    """The analyzer stamps a sample's start, but the sample stands for the middle of its aperture."""
    middle, per_decade = {}, {}
    for number, step in enumerate(run.attributes["recipe"]["steps"]):
        if recovery := step.get("stress", {}).get("recovery"):
            sampling = Sampling(recovery["interval"], recovery["duration"], recovery.get("points_per_decade"))
            middle[number], per_decade[number] = sampling.aperture / 2, sampling.points_per_decade or np.nan
    return traces.assign(
        middle=traces["step"].map(middle),
        delay=traces["delay"] + traces["step"].map(middle),
        points_per_decade=traces["step"].map(per_decade),
    ).sort_values(["device", "step", "cycle"])


def as_imported(run: Run, traces: pd.DataFrame) -> pd.DataFrame:
    """A file has only its times. They count from the end of stress once the trace's `delay` is added."""
    rows = []
    for trace, offset in zip(traces["trace"], traces["delay"].fillna(0), strict=True):
        times = run.trace("recovery", trace)["time"].to_numpy() + offset
        times = times[times > 0]
        rows.append(_sampling(times) if len(times) > 5 else {})
    timing = pd.DataFrame(rows, traces.index, ["delay", "dt", "duration", "points_per_decade"], float)
    timed = traces.assign(**timing, middle=0.0, usable=traces["usable"] & timing["dt"].notna())
    return timed.sort_values(["device", "stress_planned", "cycle"])


def _sampling(times: np.ndarray) -> dict[str, float]:
    first, last = np.median(np.diff(times[:4])), np.median(np.diff(times[-4:]))
    per_decade = 3 / np.log10(times[-1] / times[-4]) if last > _EVEN * first else np.nan
    return {"delay": times[0], "dt": first, "duration": times[-1] - times[0], "points_per_decade": per_decade}
