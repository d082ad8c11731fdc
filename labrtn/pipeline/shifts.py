"""Reads the samples of a run's stress and recovery traces as its analysis saw them.

The reports use this where they need the threshold shifts themselves, and not only the stored results.
"""

from dataclasses import replace

import numpy as np

from labrtn.core.arrays import Floats
from labrtn.pipeline.run import Run
from labrtn.pipeline.trace.analyzer import TraceAnalyzer
from labrtn.pipeline.trace.jobs import Job, JobMaker
from labrtn.pipeline.trace.signals import PreparedSignal
from labrtn.store.corrections import Refit, cut_mask
from labrtn.store.results import key_of


class ShiftReader:
    """Reads the traces of one snapshot of a run, with the settings of its result set."""

    def __init__(self, run: Run) -> None:
        self._corrections = run._corrections
        self._analyzer = TraceAnalyzer(run._samples, **run.settings)
        self._jobs = {key_of(job.trace): job for job in JobMaker().jobs(run._journal.traces)}

    def read(self, kind: str, row: int) -> tuple[Job, Floats, PreparedSignal]:
        """Return a trace's job, its stored times in seconds, and its signal with NaN where it is cut."""
        job = self._jobs[kind, row]
        times, signal = self._analyzer.signal(job)
        cuts = Refit.of(self._corrections.of(job.trace)).cuts
        is_cut = cut_mask(times + (job.trace.get("delay") or 0.0), cuts)
        return job, times, replace(signal, values=np.where(is_cut, np.nan, signal.values))
