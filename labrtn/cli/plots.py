"""Draws the traces for `labrtn analyze --plot`.

A stored result has no value for each sample, so each trace is fitted again for its picture.
"""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from itertools import chain
from pathlib import Path

from labrtn.pipeline.importing.importer import Importer, ImportOptions
from labrtn.pipeline.listing import file_task
from labrtn.pipeline.result_sets.writer import stored_traces
from labrtn.pipeline.selection import TraceFilter
from labrtn.pipeline.trace.analyzer import TraceAnalyzer
from labrtn.pipeline.trace.jobs import JobMaker
from labrtn.pipeline.trace.settings import Settings
from labrtn.store.journal import Journal
from labrtn.store.layout import SWEEPS
from labrtn.store.reader import SampleReader
from labrtn.view.charts.inspection import Inspection, inspect_fit
from labrtn.view.charts.sheets import write_plots


def plot_traces(
    files: list[Path],
    import_options: ImportOptions,
    runs: list[Path],
    select: Sequence[str],
    settings: Settings,
    out: Path,
) -> None:
    """Draw the files' traces and the runs' selected traces into `out`.

    Files that cannot be read are skipped in silence, because the analysis has reported them already.
    """
    traces = chain(
        _of_files(files, import_options, settings), *(_of_run(run, select, settings) for run in runs)
    )
    written = write_plots(traces, out)
    print(f"Drew {', '.join(map(str, written))}" if written else "There is nothing to draw.", file=sys.stderr)


def _of_files(files: list[Path], import_options: ImportOptions, settings: Settings) -> Iterator[Inspection]:
    if not files:
        return
    for item in Importer(import_options, lambda *_: None).take(files):
        only_converts = import_options.idvg and item.entry["kind"] in SWEEPS  # a sweep given with --idvg
        if not only_converts:
            task = file_task(item, settings)
            yield inspect_fit(TraceAnalyzer(task.samples, **asdict(settings)), task.job)


def _of_run(run: Path, select: Sequence[str], settings: Settings) -> Iterator[Inspection]:
    journal = Journal(run, keep_traces=False)
    selected = TraceFilter(select, journal.attributes.get("devices"))
    analyzer = TraceAnalyzer(SampleReader(run, journal.groups), **asdict(settings))
    for job in JobMaker().jobs(stored_traces(run)):
        if job.trace["kind"] not in SWEEPS and selected(job.trace):
            yield inspect_fit(analyzer, job)
