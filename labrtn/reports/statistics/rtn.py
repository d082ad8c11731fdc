"""Adds the sections on the RTN traces of one condition: the traps' number, amplitudes and time constants.

Each gate size is fitted separately. This module chooses the traces and traps, and `labrtn.stats` does the
fitting.
"""

import numpy as np
import pandas as pd

from labrtn import stats
from labrtn.reports.statistics.amplitudes import add_amplitudes
from labrtn.reports.statistics.dies import add_dies
from labrtn.reports.statistics.pool import Pool
from labrtn.reports.statistics.report import Report
from labrtn.reports.statistics.verdicts import left_out
from labrtn.stats.bti.defects.cycles import common_threshold
from labrtn.stats.clustered import clustered_mean
from labrtn.stats.distributions.counts import correct_for_limit
from labrtn.stats.results import Caution, drop_rows, table_of

# Time constants between 3 sample intervals and 0.1 trace lengths are reliably detected.
_MIN_TAU_SAMPLES, _MAX_TAU_SHARE = 3, 0.1
_CHOSEN_MESSAGE = "these devices were chosen because they have traps, so the counts overstate the chip's"


def _were_chosen(pool: Pool, traces: pd.DataFrame) -> bool:
    """Return whether any trace comes from a survey that measured further only the devices with traps."""
    for run, step in traces[["run", "run_step"]].drop_duplicates().to_numpy():
        steps = pool.runs[run].attributes.get("recipe", {}).get("steps", [])
        if step < len(steps) and (steps[step].get("survey") or {}).get("follow"):
            return True
    return False


def add_rtn(report: Report, pool: Pool, traces: pd.DataFrame) -> None:
    """Add every section of one condition, from each device's last usable trace so no trap counts twice."""
    last = traces[traces["usable"]].groupby("device").tail(1)
    report = report.with_warnings(add_dies(report, last, "traps", "RTN traps per device"))
    traces = traces.assign(superseded=~traces.index.isin(last.index))
    for geometry, same_size in traces[traces["geometry"].isin(last["geometry"])].groupby("geometry"):
        here = report.under(geometry=geometry)
        used, trace_tally = drop_rows(
            same_size, "traces", **left_out(same_size), not_the_last_trace=same_size["superseded"]
        )
        all_traps = pool.traps.merge(same_size[["kind", "trace", "verdict", "superseded"]])
        traps, trap_tally = drop_rows(
            all_traps, "traps", **left_out(all_traps), not_the_last_trace=all_traps["superseded"]
        )
        amplitudes = traps["amplitude"].to_numpy()
        counts = stats.fit_counts(used["traps"])
        notes = [Caution("chosen_devices", _CHOSEN_MESSAGE)] if _were_chosen(pool, used) else []
        here.add_result("counts", counts, "RTN traps, as detected", notes, [trace_tally, trap_tally])
        limit = common_threshold(used["noise"].to_numpy(), used["detection_limit"].to_numpy())
        large, size_tally = drop_rows(traps, "traps", near_the_detection_limit=amplitudes <= limit)
        large_tally = trap_tally.then(size_tally)
        with here.attempt("traps"):
            per_device = large["trace"].value_counts().reindex(used["trace"], fill_value=0).to_numpy()
            count, amplitude = correct_for_limit(large["amplitude"].to_numpy(), per_device, limit)
            rows = [
                {"quantity": "count", "raw": counts.mean, "corrected": count},
                {
                    "quantity": "amplitude",
                    "raw": clustered_mean(amplitudes, traps["device"].to_numpy()),
                    "corrected": amplitude,
                },
            ]
            title = "RTN traps, as detected (raw) and corrected for the detection limit"
            here.add("traps", title, table_of(rows), notes, [large_tally])
        with here.attempt("time_constants"):
            taus = large[["tau_capture", "tau_emission"]]
            timed, timed_tally = drop_rows(
                taus, "traps", not_timed=~(np.isfinite(taus) & (taus > 0)).all(axis=1)
            )
            shortest = _MIN_TAU_SAMPLES * used["dt"].median()
            longest = _MAX_TAU_SHARE * used["duration"].median()
            fit = stats.fit_time_constants(
                timed["tau_capture"], timed["tau_emission"], window=(shortest, longest)
            )
            about = f"Corrected for traps outside the detectable {shortest:g} to {longest:g} s"
            here.add_result("time_constants", fit, about, tallies=[large_tally.then(timed_tally)])
        with here.attempt("amplitudes"):
            about = f"RTN traps above the detection limit of {limit:.3g}"
            add_amplitudes(
                here, large["amplitude"].to_numpy(), limit, pool.options.limit, about, tally=large_tally
            )
