"""The sections for RTN traces of one device type under one condition."""

import numpy as np
import pandas as pd

from labrtn import stats
from labrtn.pipeline.statistics.report import Options, Report, add_amplitudes
from labrtn.stats.counts import correct_for_limit
from labrtn.stats.cycles import even_limit
from labrtn.stats.likelihood import mean_of
from labrtn.stats.results import table_of
from labrtn.store.run import Run

_FASTEST, _SLOWEST = 3, 0.1  # time constants that are found for certain: in samples, and in trace lengths
_CHOSEN = "these devices were chosen for having traps, so the counts are not those of the chip"


def _were_chosen(run: Run, traces: pd.DataFrame) -> bool:
    steps = run.attributes.get("recipe", {}).get("steps", [])
    following = [number for number, step in enumerate(steps) if (step.get("survey") or {}).get("follow")]
    return bool(traces["step"].isin(following).any())


def add_rtn(report: Report, run: Run, traces: pd.DataFrame, options: Options) -> None:
    """Each device counts through its last usable trace, so that no trap counts twice."""
    for geometry, own in traces[traces["usable"]].groupby("device").tail(1).groupby("geometry"):
        here = report.under(geometry=geometry)
        traps = run.traps.merge(own[["kind", "trace"]])
        amplitudes = traps["amplitude"].to_numpy()
        counts = stats.fit_counts(own["traps"])
        here.add_result("counts", counts, "RTN traps, as found", [_CHOSEN] * _were_chosen(run, own))
        limit = even_limit(own["noise"].to_numpy(), own["detection_limit"].to_numpy())
        with here.attempt("traps"):
            count, amplitude = correct_for_limit(amplitudes, len(own), limit)
            rows = [
                {"quantity": "count", "raw": counts.mean, "corrected": count},
                {
                    "quantity": "amplitude",
                    "raw": mean_of(amplitudes, traps["device"].to_numpy()),
                    "corrected": amplitude,
                },
            ]
            here.add(
                "traps", "Traps that switch within a trace, corrected for the detection limit", table_of(rows)
            )
        with here.attempt("time_constants"):
            taus = traps.loc[amplitudes > limit, ["tau_capture", "tau_emission"]].to_numpy()
            timed = taus[(np.isfinite(taus) & (taus > 0)).all(axis=1)]
            window = _FASTEST * own["dt"].median(), _SLOWEST * own["duration"].median()
            fit = stats.fit_time_constants(timed[:, 0], timed[:, 1], window=window)
            here.add_result(
                "time_constants", fit, f"Corrected for a window of {window[0]:g} to {window[1]:g} s"
            )
        with here.attempt("amplitudes"):
            add_amplitudes(here, amplitudes, limit, options.limit, f"RTN traps, seen from {limit:.3g} up")
