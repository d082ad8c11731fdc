"""Adds the sections on the distribution of amplitudes: the fits, their tails, and how reliable those are.

`recovery` and `rtn` call this for the defects of one condition, and `labrtn stats` for a plain list.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from labrtn.core.arrays import Floats
from labrtn.formats import Numbers
from labrtn.reports.statistics.report import Report
from labrtn.stats import fit_amplitudes
from labrtn.stats.distributions.amplitudes import CLASSIC, MIN_FOR_TAILS
from labrtn.stats.distributions.steps import Steps
from labrtn.stats.results import Tally, code_of, drop_rows

_GUARD_TRIALS = 200  # simulated data sets
_DEFAULT_LIMIT = 0.025  # volts
_TAIL_WARNING_CODES = ("rounded", "few_amplitudes")


def add_amplitudes(
    report: Report,
    amplitudes: Floats,
    detection_limit: float,
    limit: float | None,
    about: str,
    notes: Sequence[str] = (),
    tally: Tally | None = None,
    steps: Steps | None = None,
) -> None:
    """Fit the amplitudes, and add the sections "amplitudes", "tails", "error_trend" and "guard_bands".

    Args:
        report: Receives the sections.
        amplitudes: One for each defect.
        detection_limit: No amplitude below this could have been detected.
        limit: The table of tails gives the traps per million above this amplitude.
        about: The start of the first section's title.
        notes: Further warnings for the first section.
        tally: How the amplitudes were chosen.
        steps: The step sizes from the population fit. If given, the combined tail is taken from them,
            because they use every cycle and allow for emissions that merge into one step.
    """
    models = CLASSIC if np.count_nonzero(amplitudes > detection_limit) < MIN_FOR_TAILS else None
    fits = fit_amplitudes(amplitudes, models=models, detection_limit=detection_limit)
    report.add_result("amplitudes", fits, about, notes, [tally] if tally else [])
    if limit is None and report.conditions.get("unit") == "V":
        limit = _DEFAULT_LIMIT
    above = "" if limit is None else f", and the traps per million above {limit:g}"
    title = (
        f"The amplitude at 3 and 5 sigma{above}. "
        "The first row averages over the models, and each other row assumes that its model is right"
    )
    tails = pd.concat(
        [(steps or fits).combined_tail(limit=limit), fits.tails(limit=limit)], ignore_index=True
    )
    report = report.with_warnings([w for w in fits.warnings if code_of(w) in _TAIL_WARNING_CODES])
    report.add("tails", title, tails, steps.warnings if steps else ())
    with report.attempt("error_trend"):
        title = "Each model's squared Z-score error per trap, against the number of traps that were fitted"
        report.add("error_trend", title, fits.error_trend())
    with report.attempt("guard_bands"):
        title = (
            f"The range of 90% of the predictions from {fits.traps} traps, if the {fits.best.name} fit is "
            "right. The guard band is the relative margin to add to a prediction"
        )
        report.add("guard_bands", title, fits.best.guard_bands(fits.traps, limit=limit, trials=_GUARD_TRIALS))


def amplitude_statistics(
    numbers: Numbers, *, detection_limit: float = 0.0, limit: float | None = None
) -> Report:
    """Return the statistics of a plain list, which has one amplitude for each trap."""
    report = Report(conditions={"unit": numbers.unit} if numbers.unit not in ("", "1") else {})
    below = numbers.values <= detection_limit
    _, tally = drop_rows(pd.DataFrame(numbers.values), "amplitudes", below_the_detection_limit=below)
    about = f"From {numbers.name}"
    add_amplitudes(report, numbers.values, detection_limit, limit, about, numbers.warnings, tally)
    return report
