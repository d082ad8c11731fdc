"""Fits a stored trace again, and applies the corrections by hand to the whole result.

A result set keeps no per-sample arrays, so `Run.result` and the plots of a trace need this new fit. The
corrections are defined on result lines (`labrtn.store.edits`). They are applied to the new fit's line, and
the outcome is then copied back into the result object.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from labrtn.analysis.results import Defect, RecoveryResult, RtnResult, Trap
from labrtn.core.records import ResultLine
from labrtn.pipeline.trace.analyzer import TraceAnalyzer
from labrtn.pipeline.trace.jobs import Job
from labrtn.store.corrections import Correction, Refit, apply_edits


def corrected_fit(
    analyzer: TraceAnalyzer, job: Job, corrections: Sequence[Correction]
) -> tuple[RtnResult | RecoveryResult, ResultLine]:
    """Fit a trace, and return its whole result and its result line, both with the corrections applied."""
    result, line = analyzer.fit(job, Refit.of(corrections))
    # `sources` tells afterwards from which of the fit's traps or emissions each corrected one comes.
    line["traps"] = [trap | {"sources": [k]} for k, trap in enumerate(line["traps"])]
    line["emissions"] = [emission | {"sources": [k]} for k, emission in enumerate(line["emissions"])]
    line, _ = apply_edits(line, corrections)
    traps = tuple(_corrected_trap(record, result.traps) for record in line["traps"])
    if traps != result.traps:
        defects = (*result.multi_state_defects, *map(Defect.of, traps))
        by_span = tuple(sorted(defects, key=lambda defect: -defect.levels[-1]))
        result = replace(result, traps=traps, defects=by_span)
    if isinstance(result, RecoveryResult):
        emissions = tuple(result.emissions[record["sources"][0]] for record in line["emissions"])
        return replace(result, trusted=line["trusted"], emissions=emissions), line
    return replace(result, trusted=line["trusted"], only_rough=line["only_rough"]), line


def _corrected_trap(record: Mapping[str, Any], fitted: Sequence[Trap]) -> Trap:
    """Return the trap that a record describes. A merged trap is out of its usual state while any part is."""
    parts: list[Trap] = [fitted[k] for k in record["sources"]]
    if len(parts) == 1:
        return parts[0]
    is_usually_empty = record["tau_emission"] < record["tau_capture"]
    states = [part.occupied for part in parts]
    occupied = np.any(states, axis=0) if is_usually_empty else np.all(states, axis=0)
    names = "amplitude", "tau_capture", "tau_emission"
    values = {name: record[name] for name in names}
    values |= {f"{name}_interval": (record[f"{name}_low"], record[f"{name}_high"]) for name in names}
    return replace(parts[0], occupied=occupied, **values)
