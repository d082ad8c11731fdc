"""Reads the samples of a run as `Trace` objects, for `labrtn export --samples`.

`labrtn.formats.write_traces` then writes them as CSV or as a MATLAB file.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from labrtn.errors import InputError
from labrtn.formats import Trace
from labrtn.formats.trace import Kind
from labrtn.pipeline.result_sets.writer import stored_traces
from labrtn.pipeline.selection import TraceFilter
from labrtn.pipeline.trace import signals
from labrtn.pipeline.trace.analyzer import TraceAnalyzer
from labrtn.pipeline.trace.jobs import Job, JobMaker
from labrtn.store.apertures import changing_apertures
from labrtn.store.journal import Journal, trace_name
from labrtn.store.layout import OUTPUT_SWEEP, STRESS, SWEEP, SWEEPS
from labrtn.store.reader import SampleReader
from labrtn.store.results import SetName, existing_results

_KINDS: dict[str, Kind] = {"recovery": "recovery", STRESS: "stress"}
_SWEPT_TERMINALS = {SWEEP: "gate", OUTPUT_SWEEP: "drain"}


class RunTraces:
    """The selected traces and sweeps of a run. Each pass reads them anew, so they need not fit in memory.

    The values are those that were measured. If `results` names a result set, they are those that it analyzed,
    which are threshold shifts where it converted them. The times of a recovery count from the end of the
    stress. The constructor raises InputError if no trace is selected.
    """

    def __init__(self, run: Path, select: Sequence[str], results: SetName | None = None) -> None:
        journal = Journal(run, keep_traces=False)
        selection = TraceFilter(select, journal.attributes.get("devices"))
        self._jobs = [job for job in JobMaker().jobs(stored_traces(run)) if selection(job.trace)]
        if not self._jobs:
            raise selection.nothing_matches(run) if select else InputError(f"{run} has no traces yet")
        self._samples = SampleReader(run, journal.groups)
        self._analyzer: TraceAnalyzer | None = None
        if results:
            about = existing_results(run, results).caught_up().about
            self._analyzer = TraceAnalyzer(self._samples, **about.get("settings", {}))

    def __len__(self) -> int:
        return len(self._jobs)

    def __iter__(self) -> Iterator[Trace]:
        return map(self._trace, self._jobs)

    def _trace(self, job: Job) -> Trace:
        entry = job.trace
        if self._analyzer and entry["kind"] not in SWEEPS:
            axis, signal = self._analyzer.signal(job)
        else:
            samples = self._samples.read(entry)
            axis, signal = samples.axis, signals.measured_signal(entry, samples)
        has_axis = np.isfinite(axis)
        is_sweep = entry["kind"] in SWEEPS
        voltages = {"gate": entry.get("vg"), "drain": entry.get("vd")}
        apertures = changing_apertures(entry, len(axis))
        return Trace(
            name=trace_name(entry) if "name" in entry else f"{trace_name(entry)} device {entry['device']}",
            times=None if is_sweep else axis[has_axis] + (entry.get("delay") or 0.0),
            values=signal.values[has_axis],
            apertures=None if apertures is None else apertures[has_axis],
            unit=signal.unit,
            quantity=signal.quantity,
            kind="sweep" if is_sweep else _KINDS.get(entry["kind"], "rtn"),
            voltage=axis[has_axis] if is_sweep else None,
            swept=_SWEPT_TERMINALS.get(entry["kind"], ""),
            bias={terminal: volts for terminal, volts in voltages.items() if volts is not None},
        )
