"""Fits a stored trace again, and applies the corrections by hand to its whole result."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from labrtn.analysis.results import Defect, RecoveryResult, RtnResult, Trap
from labrtn.errors import InputError
from labrtn.pipeline.trace.analyzer import TraceAnalyzer
from labrtn.pipeline.trace.jobs import Job, JobMaker
from labrtn.store.corrections import (
    Correction,
    Refit,
    edited,
    trace_id,
)
from labrtn.store.journal import Journal
from labrtn.store.layout import SWEEPS
from labrtn.store.lines import Entry
from labrtn.store.reader import SampleReader


def stored_fit(
    journal: Journal, entry: Entry, about: Entry, corrections: Sequence[Correction]
) -> RtnResult | RecoveryResult:
    """Return the whole result of one of a journal's traces, analysed as `about` says and then corrected."""
    if entry["kind"] in SWEEPS:
        raise InputError(f"{trace_id(entry)} is a sweep; `curves` has its figures, and `trace` its samples")
    job = next(job for job in JobMaker().jobs(journal.traces) if job.trace is entry)
    return corrected_fit(
        TraceAnalyzer.of(SampleReader(journal.path, journal.groups), about), job, corrections
    )[0]


def corrected_fit(
    analyzer: TraceAnalyzer, job: Job, corrections: Sequence[Correction]
) -> tuple[RtnResult | RecoveryResult, Entry]:
    """Fit a stored trace again, and return its whole result and its line, both as corrected."""
    result, line = analyzer.fit(job, Refit.of(corrections))
    marked: Entry = {
        kind: [each | {"sources": [k]} for k, each in enumerate(line[kind])]
        for kind in ("traps", "emissions")
    }
    line = edited(line | marked, corrections)[0]
    traps = tuple(_trap(each, result.traps) for each in line["traps"])
    changes: dict[str, Any] = {"traps": traps, "trusted": line["trusted"]}
    if traps != result.traps:
        defects = (*result.multi_state_defects, *map(Defect.of, traps))
        changes["defects"] = tuple(sorted(defects, key=lambda defect: -defect.levels[-1]))
    if isinstance(result, RecoveryResult):
        changes["emissions"] = tuple(result.emissions[each["sources"][0]] for each in line["emissions"])
    else:
        changes["only_rough"] = line["only_rough"]
    return replace(result, **changes), line


def _trap(line: Entry, traps: Sequence[Trap]) -> Trap:
    """Return the trap that a line describes. A merged one is away from its usual state if any part is."""
    parts: list[Trap] = [traps[k] for k in line["sources"]]
    if len(parts) == 1:
        return parts[0]
    either = np.any if line["tau_emission"] < line["tau_capture"] else np.all
    names = "amplitude", "tau_capture", "tau_emission"
    values = {name: line[name] for name in names}
    values |= {f"{name}_interval": (line[f"{name}_low"], line[f"{name}_high"]) for name in names}
    return replace(parts[0], occupied=either([part.occupied for part in parts], axis=0), **values)
