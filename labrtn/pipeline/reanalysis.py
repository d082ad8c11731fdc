"""Analyses a stored run again, into a result set beside the earlier ones."""

import os
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

from labrtn.pipeline.analyse import Analyst
from labrtn.pipeline.result_set import filling
from labrtn.store.reader import SampleReader
from labrtn.store.run import Run, open_run


def reanalyze(
    run: str | os.PathLike[str],
    *,
    name: str | None = None,
    method: str = "auto",
    progress: Callable[[int, int], None] = lambda done, total: None,
) -> Run:
    """Carries on where an earlier call with this name stopped. The default name is the method and version."""
    name = name or f"{method}-{version('labrtn')}"
    with filling(Path(run), name, method) as results:
        analyst, jobs = Analyst(SampleReader(Path(run), results.journal.groups), method), results.new_jobs()
        for done, job in enumerate(jobs, 1):
            results.add(job, analyst.analyse(job))
            progress(done, len(jobs))
    return open_run(run, results=name)
