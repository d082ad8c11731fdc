"""Shows the progress of a run while it measures, and words its counts for `labrtn status`.

A thread reads the run's folder, as any other process could, so the display cannot disturb the runner.
"""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from labrtn.core.records import RunStatus
from labrtn.core.units import show
from labrtn.engine.connection.operator import ConsoleOperator
from labrtn.store.journal import Journal
from labrtn.store.layout import JOURNAL
from labrtn.store.results import ResultReader
from labrtn.store.status import status

_REFRESH = 0.5  # seconds
_LOG_PERIOD = 5.0  # seconds between lines when there is no terminal; the period grows with the run's age
_MAX_LOG_PERIOD = 600.0


def counts(run_status: RunStatus) -> str:
    """Return a text with the numbers of traces and sweeps that are planned, stored and analyzed."""
    kinds = (("traces", run_status), ("sweeps", run_status["sweeps"]))
    parts = [
        f"{tally['stored']:,} of {tally['planned']:,} {name} stored, {tally['analyzed']:,} analyzed"
        for name, tally in kinds
        if tally["planned"]
    ]
    return "; ".join(parts) or "nothing to measure"


def statistics(run_status: RunStatus) -> str:
    """Return a text with the number and the mean amplitude of the defects so far, or "" if there are none."""
    summary = run_status["summary"]
    if not (amplitude := summary.get("mean_amplitude_v")):
        return ""
    return f"{summary['defects_per_device']:.1f} defects per device, mean amplitude {show(amplitude, 'V')}"


@contextmanager
def showing_progress(run: Path, *, simulated: bool) -> Iterator[None]:
    """Show the run's progress on standard error during this block."""
    done = threading.Event()
    thread = threading.Thread(target=_show, args=(run, simulated, done), name="labrtn-progress", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _show(run: Path, simulated: bool, done: threading.Event) -> None:
    """Update a progress bar until `done` is set. Without a terminal, print a line from time to time."""
    with suppress(Exception):  # a closed terminal is no reason to disturb the run
        while not (run / JOURNAL).exists():
            if done.wait(_REFRESH):
                return
        console = Console(stderr=True)
        began = time.monotonic()
        next_line = 0.0  # the age at which the next line is due
        columns = BarColumn(12), TextColumn("{task.description}", markup=False)
        with Progress(
            *columns, console=console, auto_refresh=False, transient=True, disable=not console.is_terminal
        ) as bar:
            task = bar.add_task("")
            journal, results = Journal(run), ResultReader(run)
            while not done.wait(_REFRESH):
                if ConsoleOperator.waiting.is_set():
                    continue
                run_status = status(journal, results)
                age = time.monotonic() - began
                finished, total, text = _describe(run_status, simulated)
                bar.update(task, completed=finished, total=total, description=text, refresh=True)
                if not console.is_terminal and age >= next_line:
                    print(text, file=sys.stderr, flush=True)
                    next_line = age + min(max(_LOG_PERIOD, age / 10), _MAX_LOG_PERIOD)


def _describe(run_status: RunStatus, simulated: bool) -> tuple[int, int, str]:
    """Return the work done, the total work, and the text beside the bar."""
    planned, stored, analyzed = (
        run_status[key] + run_status["sweeps"][key] for key in ("planned", "stored", "analyzed")
    )
    left = ""
    if stored < planned:
        remaining = show(run_status["remaining_s"] or 0.0, "s")
        left = f"{remaining} of bench time left" if simulated else f"{remaining} left"
    parts = (f"{stored}/{planned} stored, {analyzed} analyzed", left, statistics(run_status))
    return stored + analyzed, 2 * planned, " | ".join(filter(None, parts))
