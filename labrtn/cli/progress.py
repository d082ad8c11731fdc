"""The progress bar. It only reads the run, from a thread, as any other process could."""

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

_REFRESH = 0.5
_LOG_PERIOD = 5.0  # between lines when there is no terminal; it grows with the run's age


def counts(now: RunStatus) -> str:
    kinds = (("traces", now), ("sweeps", now["sweeps"]))
    parts = [
        f"{n['stored']:,} of {n['planned']:,} {name} stored, {n['analyzed']:,} analysed"
        for name, n in kinds
        if n["planned"]
    ]
    return "; ".join(parts) or "nothing to measure"


def statistics(now: RunStatus) -> str:
    summary = now["summary"]
    if not (amplitude := summary.get("mean_amplitude_v")):
        return ""
    return f"{summary['defects_per_device']:.1f} defects a device, mean {show(amplitude, 'V')}"


@contextmanager
def showing_progress(run: Path, *, simulated: bool) -> Iterator[None]:
    done = threading.Event()
    thread = threading.Thread(target=_show, args=(run, simulated, done), name="labrtn-progress", daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def _show(run: Path, simulated: bool, done: threading.Event) -> None:
    with suppress(Exception):  # a closed terminal is no reason to disturb the run
        while not (run / JOURNAL).exists():
            if done.wait(_REFRESH):
                return
        console, began, next_line = Console(stderr=True), time.monotonic(), 0.0
        columns = BarColumn(12), TextColumn("{task.description}", markup=False)
        with Progress(
            *columns, console=console, auto_refresh=False, transient=True, disable=not console.is_terminal
        ) as bar:
            task, journal, results = bar.add_task(""), Journal(run), ResultReader(run)
            while not done.wait(_REFRESH):
                if ConsoleOperator.waiting.is_set():
                    continue
                now, age = status(journal, results), time.monotonic() - began
                finished, total, text = _describe(now, simulated)
                bar.update(task, completed=finished, total=total, description=text, refresh=True)
                if not console.is_terminal and age >= next_line:
                    print(text, file=sys.stderr, flush=True)
                    next_line = age + min(max(_LOG_PERIOD, age / 10), 600)


def _describe(now: RunStatus, simulated: bool) -> tuple[int, int, str]:
    planned, stored, analysed = (now[key] + now["sweeps"][key] for key in ("planned", "stored", "analyzed"))
    left = (
        f"{show(now['remaining_s'] or 0.0, 's')} {'of bench time ' * simulated}left"
        if stored < planned
        else ""
    )
    parts = (f"{stored}/{planned} stored, {analysed} analysed", left, statistics(now))
    return stored + analysed, 2 * planned, " | ".join(filter(None, parts))
