"""Adds the sections on ring oscillators, whose RTN shows as a swing in frequency, dF/Fmax.

There are two fits. The raw fit takes each ring's swing as the sum of all its defects. The corrected fit uses
the single traps in the traces, and allows for defects that are too fast or too slow to be detected.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from labrtn import stats
from labrtn.errors import InputError
from labrtn.formats import Numbers
from labrtn.reports.statistics.pool import Pool
from labrtn.reports.statistics.report import Report
from labrtn.reports.statistics.verdicts import left_out
from labrtn.stats.distributions.compound import DefectCentric
from labrtn.stats.results import Caution, Tally, drop_rows
from labrtn.stats.rings.ranges import RingDesign
from labrtn.stats.rings.series import fit_ring_series
from labrtn.store.layout import RING


def add_rings(report: Report, pool: Pool, ring_traces: pd.DataFrame) -> None:
    """Add the counts of rings and both fits, separately for each step of each run."""
    for _, traces in ring_traces.groupby("step"):
        first = traces.iloc[0]
        chip = pool.runs[first["run"]].attributes["bench"]["chip"]["rings"]
        run = {"run": pool.names[first["run"]]} if len(pool.runs) > 1 else {}
        ring = RingDesign(stages=chip["stages"], k_n=chip["k_n"], k_p=chip["k_p"])
        here = report.under(
            kind=RING,
            **run,
            step=first["run_step"],
            temperature_c=traces["temperature_c"].median(),
            supply=first["supply"],
        )
        used, trace_tally = drop_rows(
            traces, "traces", **left_out(traces), with_no_swing=traces["df_over_f"].isna()
        )
        notes = []
        if first["supply"] != chip["characterised_at"]:
            message = (
                f"k_n and k_p hold at {chip['characterised_at']:g} V, so eta is wrong at this supply voltage"
            )
            notes.append(Caution("other_supply", message))
        overview = {
            "rings": len(traces),
            "used": len(used),
            "untrusted_among_them": int((~used["trusted"]).sum()),
        }
        overview |= {
            "median_frequency": used["frequency"].median(),
            "largest_df_over_f": used["df_over_f"].max(),
        }
        here.add(
            "rings",
            "Ring oscillators. Those that are flagged or not analyzed are left out",
            pd.DataFrame([overview]),
            notes,
            [trace_tally],
        )
        with here.attempt("ring_series"):
            all_traps = pool.traps.merge(traces[["kind", "trace", "frequency"]])
            all_traps["amplitude"] /= all_traps["frequency"]
            traps, trap_tally = drop_rows(
                all_traps, "traps", of_unused_rings=~all_traps["trace"].isin(used["trace"])
            )
            series = fit_ring_series(
                traps, used["df_variance"], ring=ring, gate=first["dt"], duration=first["duration"]
            )
            here.add_result(
                "ring_series", series, "Corrected for undetected defects", tallies=[trace_tally, trap_tally]
            )
            n, eta = ([layer.value for layer in estimates] for estimates in (series.n, series.eta))
            total = ring.shifts(DefectCentric(n, eta))
            sums = pd.DataFrame({"sigma": range(7), "shift": [total.at_sigma(sigma) for sigma in range(7)]})
            here.add(
                "ring_series_prediction",
                "dF/Fmax at each sigma if all defects switched, as they would during a lifetime",
                sums,
            )
        with here.attempt("ring_fit"):
            floor = (used["hertz_per_count"] / used["frequency"]).max()
            _add_fit(
                here,
                used["df_over_f"].to_numpy(),
                ring,
                floor,
                "Raw fit, which takes each ring's swing as the sum of all its defects",
                tallies=[trace_tally],
            )


def ring_statistics(numbers: Numbers, ring: RingDesign, floor: float | None) -> Report:
    """Return the raw fit of a plain list of dF/Fmax. A value below `floor` could not be resolved."""
    if numbers.unit not in ("", "1"):
        raise InputError(f"{numbers.name} is in {numbers.unit}, but dF/Fmax is a fraction or a percentage")
    report = Report()
    _add_fit(report, numbers.values, ring, floor, f"From {numbers.name}", numbers.warnings)
    return report


def _add_fit(
    report: Report,
    shifts: np.ndarray,
    ring: RingDesign,
    floor: float | None,
    about: str,
    notes: Sequence[str] = (),
    tallies: Sequence[Tally] = (),
) -> None:
    """Add the raw fit, and the swings that it predicts."""
    fit = stats.fit_ring_oscillators(shifts, stages=ring.stages, k_n=ring.k_n, k_p=ring.k_p, floor=floor)
    report.add_result("ring_fit", fit, about, notes, tallies)
    report.add(
        "ring_prediction",
        "dF/Fmax at each sigma within one trace, from the raw fit and from a lognormal fit",
        fit.predict(),
    )
