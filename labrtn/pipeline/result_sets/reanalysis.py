"""`labrtn.reanalyze`: analyzes a stored run again, and writes a new result set beside the earlier ones.

`labrtn analyze RUN` uses it too. The samples are only read. If the set exists already, only the traces that
it lacks are analyzed, so a reanalysis that was stopped can be continued.
"""

import logging
import os
import shutil
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from labrtn.analysis.api import RECOVERY_METHODS
from labrtn.errors import InputError
from labrtn.pipeline.result_sets.writer import open_set, stored_traces
from labrtn.pipeline.selection import TraceFilter
from labrtn.pipeline.trace.settings import Settings
from labrtn.pipeline.workers.executor import Executor
from labrtn.pipeline.workers.tasks import OnDiskSamples, Task
from labrtn.store.journal import Journal
from labrtn.store.layout import JOURNAL
from labrtn.store.results import ONLINE, SUFFIX, SetName, check_owner, fingerprint, set_file

if TYPE_CHECKING:
    from labrtn.pipeline.run import Run

Progress = Callable[[int, int], None]  # takes the number of traces done, and the number to do

_log = logging.getLogger("labrtn")


def reanalyze(
    run: str | os.PathLike[str],
    *,
    name: str | None = None,
    method: str = "auto",
    gm: float | None = None,
    amperes: bool = False,
    threshold_current: float = Settings.threshold_current,
    response: float | None = None,
    traps: int | None = None,
    select: str | Iterable[str] = (),
    into: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    plugins: str | os.PathLike[str] | None = None,
    progress: Progress = lambda done, total: None,
) -> "Run":
    """Analyze a run into a result set, or add to the set the traces that it still lacks.

    Args:
        run: A run folder, finished or not.
        name: The result set's name. The default is made of the method, the version and the settings.
        method: "auto", or a published method: "mle", and for RTN also "mcmc", "gmm" or "gmm-aic".
        gm: A transconductance in A/V, with which currents are converted in place of the Id-Vg curves.
        amperes: Whether to leave the currents unconverted.
        threshold_current: The |Id| in amperes that defines a sweep's `vth_constant_current`.
        response: The time constant of the meter's filter in seconds, or 0 for none. The default estimates it.
        traps: The number of traps to fit in every trace. The default estimates it.
        select: Conditions that a trace must all meet, such as `["device=0-13", "cycle>=2"]`.
        into: A folder for the set. The default is the run's own folder or, if that is read-only, a new
            folder in the current one.
        workers: The number of local processes. The default is all cores, unless there is little to do.
        scheduler: The address of a Dask scheduler, to work on its cluster instead.
        plugins: A plug-in file, or a bench file that names some, in which `method` is looked for too.
        progress: A function that is called with the number of traces done and the number to do.

    Returns:
        The run, with tables that show this result set. A trace that could not be analyzed has a warning that
        says why.

    Raises:
        InputError: If an option is invalid, if no trace is selected, or if a set of this name was made with
            other settings or by another version.
        ConnectionError: If the Dask scheduler is lost. The results so far are kept.

    Example:
        >>> import labrtn
        >>> rtn = {"vg": -0.6, "vd": -0.1, "duration": 2, "interval": 0.01}
        >>> recipe = {"name": "example", "devices": {"numbers": 28}, "steps": [{"rtn": rtn}]}
        >>> _ = labrtn.run(recipe, "example", sim=True, analyze=False)
        >>> run = labrtn.reanalyze("example", name="in-volts", gm=2e-5)
        >>> run.results, run.traces["unit"].tolist()
        ('in-volts', ['V'])
    """
    from labrtn.pipeline.run import Run

    settings = Settings.from_options(method, plugins, gm, amperes, threshold_current, response, traps)
    path = Path(run)
    with Executor(workers, scheduler) as executor:
        file, _ = analyze_into_set(
            path, settings, executor, name=name, select=select, into=into, progress=progress
        )
    return Run(path, file)


def analyze_into_set(
    run: Path,
    settings: Settings,
    executor: Executor,
    *,
    name: str | None = None,
    select: str | Iterable[str] = (),
    into: str | os.PathLike[str] | None = None,
    progress: Progress = lambda done, total: None,
) -> tuple[Path, TraceFilter]:
    """Analyze the selected traces that a set lacks. Return the set's file, and the filter that was used.

    The options are those of `reanalyze`. If the run is still going on, the traces stored so far are taken.
    """
    journal = Journal(run, keep_traces=False)
    selection = TraceFilter(select, journal.attributes.get("devices"))
    _check_request(journal, settings, selection)
    if name == ONLINE and settings != Settings() and "imported" not in journal.attributes:
        raise InputError(f"the name '{ONLINE}' is reserved for the default settings; use another --name")
    file = _choose_file(run, name or settings.set_name, into)
    with open_set(run, file, settings) as results:
        total = sum(selection(entry) and results.lacks(entry) for entry in stored_traces(run))
        if total and selection.conditions:
            results.note_selection(selection.conditions)
        samples = OnDiskSamples(run.resolve(), tuple(journal.groups.items()))
        jobs = islice((job for job in results.new_jobs() if selection(job.trace)), total)
        for done, (_, line) in enumerate(executor.results(Task(job, samples, settings) for job in jobs), 1):
            results.add(line)
            progress(done, total)
    return file, selection


def _check_request(journal: Journal, settings: Settings, selection: TraceFilter) -> None:
    """Raise InputError if the request cannot be met, and warn if traces may be missing."""
    kinds = Counter(entry["kind"] for entry in stored_traces(journal.path) if selection(entry))
    if selection.conditions and not kinds:
        raise selection.nothing_matches(journal.path)
    if kinds["recovery"] and settings.method not in RECOVERY_METHODS and "imported" not in journal.attributes:
        raise InputError(
            f"method {settings.method} is for RTN only, and {journal.path} has recovery traces; "
            f'add --select "kind!=recovery", or use {" or ".join(RECOVERY_METHODS)}'
        )
    if lost := len(journal.damaged_lines):
        _log.warning("%s has %d damaged lines, so traces may be missing.", journal.path / JOURNAL, lost)
    if journal.state() == "running":
        _log.warning("%s is still running. Analyze it again later to add the newer traces.", journal.path)


def _choose_file(run: Path, name: SetName, into: str | os.PathLike[str] | None) -> Path:
    """Return the file in which to write the set: in the run's folder if possible, unless `into` is given.

    If the run holds a set of that name and the file is elsewhere, the set is copied there to be continued.
    """
    in_run = set_file(run, name)
    if into is None and _can_write(in_run):
        return in_run
    default_folder = f"{run.resolve().name}-{fingerprint(run)}-results"
    file = Path(default_folder if into is None else into) / f"{in_run.stem}{SUFFIX}"
    if not _can_write(file):
        raise InputError(f"results cannot be written in {file.parent}; name a folder for them with --into")
    check_owner(run, file)
    if in_run.is_file() and not file.exists():
        shutil.copyfile(in_run, file)
    if into is None:
        _log.warning("%s is read-only, so the results go to %s. Give that as --results.", run, file)
    return file


def _can_write(file: Path) -> bool:
    """Return True if the file can be written. It tries, as a network share may ignore the permissions."""
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with file.open("ab") if file.exists() else tempfile.TemporaryFile(dir=file.parent):
            return True
    except OSError:
        return False
