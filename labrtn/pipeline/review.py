"""A person's corrections to the automatic results of a run. Samples and automatic results never change."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from labrtn.analysis.inputs import check_trap_count
from labrtn.errors import InputError
from labrtn.pipeline import listing
from labrtn.pipeline.trace.analyzer import TraceAnalyzer
from labrtn.pipeline.trace.jobs import Job, JobMaker
from labrtn.store.corrections import (
    Correction,
    Corrections,
    CorrectionWriter,
    Refit,
    edited,
    trace_id,
    writing_corrections,
)
from labrtn.store.edits import identity, outline
from labrtn.store.journal import Journal, trace_name
from labrtn.store.layout import STRESS, SWEEPS
from labrtn.store.lines import Entry, to_strict_json
from labrtn.store.reader import SampleReader
from labrtn.store.results import ONLINE, SetName, existing_results, key_of

if TYPE_CHECKING:
    import pandas as pd


class Review:
    """Makes corrections to one run, which may still be going on.

    A `trace` is named as in "recovery/12", or by an imported trace's own name. Traps and emissions are
    numbered from 1, as the corrected result lists them. `reason` is free text that is kept with the
    correction. Each method returns its `Correction` once that is safely on disk, and raises `InputError`
    if what it names does not exist. Nothing is written then.
    """

    def __init__(self, path: Path, results: SetName = ONLINE) -> None:
        self.path, self._set_name = path, results
        self._journal, self._results = Journal(path), existing_results(path, results)
        self._known, self._maker = Corrections(path), JobMaker()
        self._jobs: dict[str, Job] = {}

    @property
    def corrections(self) -> "pd.DataFrame":
        """The corrections so far, as `Run.corrections` lists them."""
        from labrtn.pipeline.run import open_run

        return open_run(self.path, results=self._set_name).corrections

    def record(self, trace: str) -> Entry:
        """Return a trace's result as corrected so far, in the form of `labrtn analyze --json`."""
        job, result = self._fitted(trace)
        return listing.record(job.trace, result)

    def exclude_device(self, device: int, *, reason: str = "") -> Correction:
        """Leave out every trace and sweep of a device, those still to come included."""
        if device not in self._journal.attributes.get("devices", {}).get("number", ()):
            raise InputError(f"{self.path} has no device {device!r}")
        with writing_corrections(self.path, self._known) as writer:
            self._refuse_repeat("exclude_device", device=device)
            return writer.correct("exclude_device", reason, device=device)

    def exclude_trace(self, trace: str, *, reason: str = "") -> Correction:
        """Leave out one trace or sweep. The stress before it still counts in its device's history."""
        link = trace_id(self._job(trace).trace)
        with writing_corrections(self.path, self._known) as writer:
            self._refuse_repeat("exclude_trace", trace=link)
            return writer.correct("exclude_trace", reason, trace=link)

    def accept(self, trace: str, *, reason: str = "") -> Correction:
        """Trust a result as it stands, whatever its warnings."""
        job, result = self._fitted(trace)
        if result["trusted"] and not job.trace["flags"]:
            raise InputError(f"{trace} is trusted already")
        return self._add(job, "accept", {"accepted": outline(result)}, reason)

    def drop_trap(self, trace: str, trap: int, *, reason: str = "") -> Correction:
        """Take one trap out of a result."""
        return self._edit(trace, "drop_trap", "traps", [trap], reason)

    def merge_traps(self, trace: str, traps: Sequence[int], *, reason: str = "") -> Correction:
        """Make one trap of several that are the same defect, as when its step varies in size."""
        if len(set(traps)) < max(len(traps), 2):
            raise InputError(f"give two or more different traps to merge, not {list(traps)}")
        return self._edit(trace, "merge_traps", "traps", traps, reason)

    def drop_emission(self, trace: str, emission: int, *, reason: str = "") -> Correction:
        """Take one emission out of a recovery's result. Its measured shift stays."""
        return self._edit(trace, "drop_emission", "emissions", [emission], reason)

    def cut(self, trace: str, start: float, end: float, *, reason: str = "") -> Correction:
        """Fit a trace again without the samples from `start` to `end`, in seconds as its plot shows them."""
        if not -math.inf < start < end < math.inf:
            raise InputError(f"a cut runs from an earlier time to a later one, not from {start:g} to {end:g}")
        return self._add(self._fitted(trace)[0], "cut", {"start": float(start), "end": float(end)}, reason)

    def force_traps(self, trace: str, count: int, *, reason: str = "") -> Correction:
        """Fit a trace again with `count` traps, by the default method."""
        check_trap_count(count)
        return self._add(self._fitted(trace)[0], "force_traps", {"count": int(count)}, reason)

    def undo(self, number: int, *, reason: str = "") -> Correction:
        """Withdraw a correction. It stays in the list, as undone."""
        with writing_corrections(self.path, self._known) as writer:
            if not (made := self._known.all.get(number)):
                raise InputError(f"{self.path} has no correction {number}; --list shows them")
            if made.undone:
                raise InputError(f"correction {number} is undone already")
            if made.trace:
                job = self._job(made.trace)
                self._refit(job, [each for each in self._known.of(job.trace) if each != made], writer)
            return writer.undo(number, reason)

    def refit(self) -> int:
        """Make the refits that the corrections lack for this result set, and return their number."""
        with writing_corrections(self.path, self._known) as writer:
            jobs = map(self._job, dict.fromkeys(filter(None, (c.trace for c in self._known.all.values()))))
            return sum(self._refit(job, self._known.of(job.trace), writer) for job in jobs)

    def _job(self, trace: str) -> Job:
        self._journal.refresh()
        self._results.caught_up()
        new = self._maker.jobs(self._journal.traces[len(self._jobs) :])
        self._jobs |= {trace_id(job.trace): job for job in new}
        if trace in self._jobs:
            return self._jobs[trace]
        named = [link for link, job in self._jobs.items() if trace_name(job.trace) == trace]
        if len(named) != 1:
            cure = f"choose one of {', '.join(named)}" if named else "name it as in recovery/12 or rtn/0"
            raise InputError(f"{self.path} has {len(named) or 'no'} traces named {trace!r}; {cure}")
        return self._jobs[named[0]]

    def _fitted(self, trace: str) -> tuple[Job, Entry]:
        """Return a trace's job, and its result line as corrected so far."""
        job, _ = self._job(trace), self._known.refresh()
        if job.trace["kind"] in (*SWEEPS, STRESS):
            raise InputError(f"no traps are sought in {trace}, so it can only be excluded")
        if not (result := self._results.get(key_of(job.trace))):
            raise InputError(f"{trace} has no result in the set '{self._results.name}' yet")
        return job, self._known.apply(job.trace, result, self._results.about)[0]

    def _edit(self, trace: str, action: str, kind: str, numbers: Sequence[int], reason: str) -> Correction:
        job, result = self._fitted(trace)
        for number in set(numbers) - set(range(1, len(result[kind]) + 1)):
            raise InputError(f"{trace} has no {kind[:-1]} {number}; it has {len(result[kind])}")
        named = [identity(result[kind][number - 1]) for number in numbers]
        return self._add(job, action, {kind: named, "unit": result["unit"]}, reason)

    def _add(self, job: Job, action: str, details: Entry, reason: str) -> Correction:
        """Store a correction if it fits. Its refit goes first, so that a kill leaves no half of it."""
        new = Correction(0, "", action, details=to_strict_json(details))
        with writing_corrections(self.path, self._known) as writer:
            self._refit(job, [*self._known.of(job.trace), new], writer)
            for problem in edited(self._fitted(trace_id(job.trace))[1], [new])[1].values():
                raise InputError(f"{trace_id(job.trace)}: {problem}")
            return writer.correct(action, reason, trace=trace_id(job.trace), details=details)

    def _refit(self, job: Job, corrections: Sequence[Correction], writer: CorrectionWriter) -> bool:
        refit, about = Refit.of(corrections), self._results.about
        if not refit or self._known.refitted(job.trace, refit.request(about)):
            return False
        line = TraceAnalyzer.of(SampleReader(self.path, self._journal.groups), about).refit(job, refit)
        writer.keep_refit(job.trace, refit.request(about), line)
        return True

    def _refuse_repeat(self, action: str, *, device: int | None = None, trace: str | None = None) -> None:
        for each in self._known.all.values():
            if (each.action, each.device, each.trace, each.undone) == (action, device, trace, False):
                raise InputError(f"correction {each.number} already says: {each}")


def review(path: str | os.PathLike[str], *, results: SetName = ONLINE) -> Review:
    """Open a run for corrections by hand.

    Args:
        path: The run's folder.
        results: The result set whose traps and emissions the corrections name.

    Raises:
        InputError: If the folder is no run, or has no such result set.
    """
    return Review(Path(path), results)
