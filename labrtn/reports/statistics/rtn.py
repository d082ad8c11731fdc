"""The sections for RTN traces of one device type under one condition."""

import numpy as np
import pandas as pd

from labrtn import stats
from labrtn.reports.statistics.dies import add_dies
from labrtn.reports.statistics.pool import Pool, left_out
from labrtn.reports.statistics.report import Report, add_amplitudes
from labrtn.stats.bti.defects.cycles import common_threshold
from labrtn.stats.distributions.counts import correct_for_limit
from labrtn.stats.likelihood import clustered_mean
from labrtn.stats.results import Caution, drop_rows, table_of

_FASTEST, _SLOWEST = 3, 0.1  # time constants that are found for certain: in samples, and in trace lengths
_CHOSEN = "these devices were chosen for having traps, so the counts are not those of the chip"


def _were_chosen(pool: Pool, traces: pd.DataFrame) -> bool:
    for run, step in traces[["run", "run_step"]].drop_duplicates().to_numpy():
        steps = pool.runs[run].attributes.get("recipe", {}).get("steps", [])
        if step < len(steps) and (steps[step].get("survey") or {}).get("follow"):
            return True
    return False


def add_rtn(report: Report, pool: Pool, traces: pd.DataFrame) -> None:
    """Each device counts through its last usable trace, so that no trap counts twice."""
    last = traces[traces["usable"]].groupby("device").tail(1)
    report = report.doubting(add_dies(report, last, "traps", "RTN traps per device"))
    traces = traces.assign(superseded=~traces.index.isin(last.index))
    for geometry, alike in traces[traces["geometry"].isin(last["geometry"])].groupby("geometry"):
        here = report.under(geometry=geometry)
        own, used = drop_rows(alike, "traces", **left_out(alike), not_the_last_trace=alike["superseded"])
        found = pool.traps.merge(alike[["kind", "trace", "verdict", "superseded"]])
        traps, taken = drop_rows(found, "traps", **left_out(found), not_the_last_trace=found["superseded"])
        amplitudes = traps["amplitude"].to_numpy()
        counts = stats.fit_counts(own["traps"])
        chosen = [Caution("chosen_devices", _CHOSEN)] * _were_chosen(pool, own)
        here.add_result("counts", counts, "RTN traps, as found", chosen, [used, taken])
        limit = common_threshold(own["noise"].to_numpy(), own["detection_limit"].to_numpy())
        large, seen = drop_rows(traps, "traps", near_the_detection_limit=amplitudes <= limit)
        seen = taken.then(seen)
        with here.attempt("traps"):
            per_device = large["trace"].value_counts().reindex(own["trace"], fill_value=0).to_numpy()
            count, amplitude = correct_for_limit(large["amplitude"].to_numpy(), per_device, limit)
            rows = [
                {"quantity": "count", "raw": counts.mean, "corrected": count},
                {
                    "quantity": "amplitude",
                    "raw": clustered_mean(amplitudes, traps["device"].to_numpy()),
                    "corrected": amplitude,
                },
            ]
            title = "Traps that switch within a trace, corrected for the detection limit"
            here.add("traps", title, table_of(rows), chosen, [seen])
        with here.attempt("time_constants"):
            taus = large[["tau_capture", "tau_emission"]]
            timed, count_timed = drop_rows(
                taus, "traps", not_timed=~(np.isfinite(taus) & (taus > 0)).all(axis=1)
            )
            window = _FASTEST * own["dt"].median(), _SLOWEST * own["duration"].median()
            fit = stats.fit_time_constants(timed["tau_capture"], timed["tau_emission"], window=window)
            about = f"Corrected for a window of {window[0]:g} to {window[1]:g} s"
            here.add_result("time_constants", fit, about, tallies=[seen.then(count_timed)])
        with here.attempt("amplitudes"):
            about = f"RTN traps, seen from {limit:.3g} up"
            add_amplitudes(here, large["amplitude"].to_numpy(), limit, pool.options.limit, about, tally=seen)
