"""`labrtn.review`: the interface through which a person corrects the automatic results of a run.

The command `labrtn review` and the live page use it too. It checks each correction, makes the new fit that
some corrections need, and hands both to `labrtn.store.corrections`. The samples and the automatic results
never change.
"""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from labrtn.analysis.inputs import check_trap_count
from labrtn.core.records import Json, ResultLine
from labrtn.errors import InputError
from labrtn.pipeline.listing import listed_result
from labrtn.pipeline.trace.analyzer import TraceAnalyzer
from labrtn.pipeline.trace.jobs import Job, JobMaker
from labrtn.store.corrections import (
    Correction,
    Corrections,
    CorrectionWriter,
    Refit,
    apply_edits,
    trace_id,
    writing_corrections,
)
from labrtn.store.edits import CorrectionDetails, Identity, finding_counts, identity
from labrtn.store.journal import Journal, trace_name
from labrtn.store.layout import STRESS, SWEEPS
from labrtn.store.lines import to_strict_json
from labrtn.store.reader import SampleReader
from labrtn.store.results import ONLINE, SetName, existing_results, key_of

if TYPE_CHECKING:
    import pandas as pd


class Review:
    """Makes corrections to one run, which may still be going on. `labrtn.review` returns one.

    A trace is named as in "recovery/12", or by its own name if it was imported. Traps and emissions are
    numbered from 1, in the order of the result as corrected so far. A method returns once its correction is
    safely on the disk. If it raises an error, it has stored no correction. `labrtn.review` has an example.
    """

    def __init__(self, path: Path, results: SetName = ONLINE) -> None:
        self.path, self._set_name = path, results
        self._journal = Journal(path)
        self._results = existing_results(path, results)
        self._known = Corrections(path)
        self._maker = JobMaker()
        self._jobs: dict[str, Job] = {}  # by `trace_id`

    @property
    def corrections(self) -> "pd.DataFrame":
        """The corrections so far, as `Run.corrections` lists them."""
        from labrtn.pipeline.run import open_run

        return open_run(self.path, results=self._set_name).corrections

    def record(self, trace: str) -> Json:
        """Return a trace's result as corrected so far.

        Args:
            trace: The trace's name.

        Returns:
            A dictionary in the form that `labrtn analyze --json` prints for one trace.

        Raises:
            InputError: If there is no such trace, or if it has no fitted result.
        """
        job, result = self._corrected_result(trace)
        return listed_result(job.trace, result)

    def exclude_device(self, device: int, *, reason: str = "") -> Correction:
        """Leave out every trace and sweep of a device, including those that are still to come.

        Args:
            device: The device's number.
            reason: Free text that is stored with the correction.

        Returns:
            The stored correction.

        Raises:
            InputError: If the run has no such device, or if it is excluded already.
        """
        if device not in self._journal.attributes.get("devices", {}).get("number", ()):
            raise InputError(f"{self.path} has no device {device!r}")
        with writing_corrections(self.path, self._known) as writer:
            self._refuse_repeat("exclude_device", device=device)
            return writer.correct("exclude_device", reason, device=device)

    def exclude_trace(self, trace: str, *, reason: str = "") -> Correction:
        """Leave out one trace or sweep. The stress before it still counts in its device's history.

        Args:
            trace: The trace's name.
            reason: Free text that is stored with the correction.

        Returns:
            The stored correction.

        Raises:
            InputError: If there is no such trace, or if it is excluded already.
        """
        target = trace_id(self._job(trace).trace)
        with writing_corrections(self.path, self._known) as writer:
            self._refuse_repeat("exclude_trace", trace=target)
            return writer.correct("exclude_trace", reason, trace=target)

    def accept(self, trace: str, *, reason: str = "") -> Correction:
        """Mark a result as trusted, in spite of its warnings and flags.

        Args:
            trace: The trace's name.
            reason: Free text that is stored with the correction.

        Returns:
            The stored correction.

        Raises:
            InputError: If the trace has no fitted result, or if that is trusted already.
        """
        job, result = self._corrected_result(trace)
        if result["trusted"] and not job.trace["flags"]:
            raise InputError(f"{trace} is trusted already")
        return self._add(job, "accept", {"accepted": finding_counts(result)}, reason)

    def drop_trap(self, trace: str, trap: int, *, reason: str = "") -> Correction:
        """Remove one trap from a result.

        Args:
            trace: The trace's name.
            trap: The trap's number, from 1.
            reason: Free text that is stored with the correction.

        Returns:
            The stored correction.

        Raises:
            InputError: If the trace has no fitted result, or no such trap.
        """
        job, result = self._corrected_result(trace)
        traps = _identities(result["traps"], [trap], f"{trace} has no trap")
        return self._add(job, "drop_trap", {"traps": traps, "unit": result["unit"]}, reason)

    def merge_traps(self, trace: str, traps: Sequence[int], *, reason: str = "") -> Correction:
        """Replace several traps by one, as when the fit has split a defect whose step varies in size.

        Args:
            trace: The trace's name.
            traps: The numbers of two or more traps, from 1.
            reason: Free text that is stored with the correction.

        Returns:
            The stored correction.

        Raises:
            InputError: If the trace has no such traps, or if they overlap too much in time to be one.
        """
        if len(set(traps)) < max(len(traps), 2):
            raise InputError(f"give two or more different traps to merge, not {list(traps)}")
        job, result = self._corrected_result(trace)
        parts = _identities(result["traps"], traps, f"{trace} has no trap")
        return self._add(job, "merge_traps", {"traps": parts, "unit": result["unit"]}, reason)

    def drop_emission(self, trace: str, emission: int, *, reason: str = "") -> Correction:
        """Remove one emission from the result of a recovery. The measured threshold shift stays as it is.

        Args:
            trace: The trace's name.
            emission: The emission's number, from 1.
            reason: Free text that is stored with the correction.

        Returns:
            The stored correction.

        Raises:
            InputError: If the trace has no fitted result, or no such emission.
        """
        job, result = self._corrected_result(trace)
        emissions = _identities(result["emissions"], [emission], f"{trace} has no emission")
        return self._add(job, "drop_emission", {"emissions": emissions, "unit": result["unit"]}, reason)

    def cut(self, trace: str, start: float, end: float, *, reason: str = "") -> Correction:
        """Fit a trace again without the samples in a span of time.

        Args:
            trace: The trace's name.
            start: The start of the span in seconds, on the time axis of the trace's plot.
            end: Its end, likewise.
            reason: Free text that is stored with the correction.

        Returns:
            The stored correction.

        Raises:
            InputError: If the trace has no fitted result, or if the span holds none or all of its samples.
        """
        if not -math.inf < start < end < math.inf:
            raise InputError(f"a cut runs from an earlier time to a later one, not from {start:g} to {end:g}")
        job, _ = self._corrected_result(trace)
        return self._add(job, "cut", {"start": float(start), "end": float(end)}, reason)

    def force_traps(self, trace: str, count: int, *, reason: str = "") -> Correction:
        """Fit a trace again with a given number of traps, by the default method.

        Args:
            trace: The trace's name.
            count: The number of traps, which may be 0.
            reason: Free text that is stored with the correction.

        Returns:
            The stored correction.

        Raises:
            InputError: If the trace has no fitted result, or if the count is out of range.
        """
        check_trap_count(count)
        job, _ = self._corrected_result(trace)
        return self._add(job, "force_traps", {"count": int(count)}, reason)

    def undo(self, number: int, *, reason: str = "") -> Correction:
        """Withdraw a correction. It stays in the list, with the status "undone".

        Args:
            number: The correction's number.
            reason: Free text that is stored with the withdrawal.

        Returns:
            The correction that was withdrawn.

        Raises:
            InputError: If there is no such correction, or if it is undone already.
        """
        with writing_corrections(self.path, self._known) as writer:
            if not (withdrawn := self._known.all.get(number)):
                raise InputError(f"{self.path} has no correction {number}; --list shows them")
            if withdrawn.undone:
                raise InputError(f"correction {number} is undone already")
            if withdrawn.trace:
                job = self._job(withdrawn.trace)
                self._refit(job, [other for other in self._known.of(job.trace) if other != withdrawn], writer)
            return writer.undo(number, reason)

    def refit(self) -> int:
        """Make the new fits that the cuts and the forced numbers of traps need in this result set.

        Call this after a reanalysis with other settings.

        Returns:
            The number of traces that were fitted.
        """
        with writing_corrections(self.path, self._known) as writer:
            traces = dict.fromkeys(
                correction.trace for correction in self._known.all.values() if correction.trace
            )
            return sum(self._refit(job, self._known.of(job.trace), writer) for job in map(self._job, traces))

    def _job(self, trace: str) -> Job:
        """Read what the run has added, and return the job of the trace that the user has named."""
        self._journal.refresh()
        self._results.caught_up()
        new = self._maker.jobs(self._journal.traces[len(self._jobs) :])
        self._jobs |= {trace_id(job.trace): job for job in new}
        if trace in self._jobs:
            return self._jobs[trace]
        matches = [key for key, job in self._jobs.items() if trace_name(job.trace) == trace]
        if len(matches) != 1:
            advice = (
                f"choose one of {', '.join(matches)}" if matches else "name it as in recovery/12 or rtn/0"
            )
            raise InputError(f"{self.path} has {len(matches) or 'no'} traces named {trace!r}; {advice}")
        return self._jobs[matches[0]]

    def _corrected_result(self, trace: str) -> tuple[Job, ResultLine]:
        """Return a trace's job, and its result line as corrected so far."""
        job = self._job(trace)
        self._known.refresh()
        if job.trace["kind"] in (*SWEEPS, STRESS):
            raise InputError(f"labrtn does not look for traps in {trace}, so it can only be excluded")
        if not (result := self._results.get(key_of(job.trace))):
            raise InputError(f"{trace} has no result in the set '{self._results.name}' yet")
        corrected, _ = self._known.apply(job.trace, result, self._results.about)
        return job, corrected

    def _add(self, job: Job, action: str, details: CorrectionDetails, reason: str) -> Correction:
        """Store a correction if it can be applied. Its refit is stored first, so that a crash is harmless."""
        # It gets its real number and its time when it is stored.
        new = Correction(number=0, time="", action=action, details=to_strict_json(details))
        target = trace_id(job.trace)
        with writing_corrections(self.path, self._known) as writer:
            self._refit(job, [*self._known.of(job.trace), new], writer)
            _, result = self._corrected_result(target)
            _, problems = apply_edits(result, [new])
            if problems:
                raise InputError(f"{target}: {problems[new.number]}")
            return writer.correct(action, reason, trace=target, details=details)

    def _refit(self, job: Job, corrections: Sequence[Correction], writer: CorrectionWriter) -> bool:
        """Make and store the fit that the corrections need. Return False if none is needed, or it exists."""
        refit = Refit.of(corrections)
        about = self._results.about
        if not refit or self._known.refitted(job.trace, refit.request(about)):
            return False
        line = TraceAnalyzer.of(SampleReader(self.path, self._journal.groups), about).refit(job, refit)
        writer.store_refit(job.trace, refit.request(about), line)
        return True

    def _refuse_repeat(self, action: str, *, device: int | None = None, trace: str | None = None) -> None:
        """Raise InputError if the same exclusion is in force already."""
        for correction in self._known.all.values():
            is_same = (correction.action, correction.device, correction.trace) == (action, device, trace)
            if is_same and not correction.undone:
                raise InputError(f"correction {correction.number} already says: {correction}")


def _identities(
    findings: Sequence[Mapping[str, Any]], numbers: Sequence[int], complaint: str
) -> list[Identity]:
    """Return the identities of the traps or emissions with these numbers, counted from 1."""
    for number in numbers:
        if number not in range(1, len(findings) + 1):
            raise InputError(f"{complaint} {number}; it has {len(findings)}")
    return [identity(findings[number - 1]) for number in numbers]


def review(path: str | os.PathLike[str], *, results: SetName = ONLINE) -> Review:
    """Open a run for corrections by hand.

    Args:
        path: The run's folder.
        results: The result set in which the traps and emissions are numbered. The corrections themselves
            belong to the run, and apply to every set.

    Returns:
        An object with a method for each kind of correction.

    Raises:
        InputError: If the folder is not a run, or has no such result set.

    Example:
        >>> import labrtn
        >>> rtn = {"vg": -0.6, "vd": -0.1, "duration": 2, "interval": 0.01}
        >>> recipe = {"name": "example", "devices": {"numbers": 28}, "steps": [{"rtn": rtn}]}
        >>> run = labrtn.run(recipe, "example", sim=True, analyze=False)
        >>> run = labrtn.reanalyze("example")
        >>> reviewer = labrtn.review("example")
        >>> print(reviewer.cut("rtn/0", 0.5, 0.7, reason="the door slammed"))
        cut 0.5 s to 0.7 s out of rtn/0
        >>> mistake = reviewer.exclude_device(28)
        >>> reviewer.undo(mistake.number).undone
        True
        >>> reviewer.corrections[["number", "action", "status"]]
           number          action   status
        0       1             cut  applied
        1       2  exclude_device   undone
    """
    return Review(Path(path), results)
