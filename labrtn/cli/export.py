"""The command `export`, which writes a run's tables or samples for other programs."""

from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from labrtn.cli.options import ONLINE, Results, Reviewed, RunPath, Select
from labrtn.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from labrtn.pipeline.run import Run


def export(
    run: RunPath,
    out: Annotated[
        Path,
        Option(
            metavar="FILE",
            help="The file to write: .xlsx, .csv or .parquet for tables, and .mat or .csv for samples.",
        ),
    ],
    table: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="The table to write: about, devices, traces, traps, emissions, defects, rates, curves, "
            "corrections or fits. Default: all.",
        ),
    ] = None,
    samples: Annotated[
        bool,
        Option(
            "--samples", help="Write the samples of the traces instead of tables. A .mat file implies this."
        ),
    ] = False,
    shifts: Annotated[
        bool,
        Option("--shifts", help="Write the samples converted to threshold shifts, as they were analyzed."),
    ] = False,
    select: Select = None,
    results: Results = ONLINE,
    review: Reviewed = True,
) -> None:
    """Write a run's tables or samples for other programs.

    The units are written too.
    """
    from labrtn.formats import write_tables, write_traces
    from labrtn.pipeline.exporting.tables import run_tables
    from labrtn.pipeline.exporting.traces import RunTraces
    from labrtn.pipeline.run import open_run
    from labrtn.store.layout import DATA

    suffix = out.suffix.lower()
    samples = samples or shifts or suffix == ".mat"
    suffixes = (".csv", ".mat") if samples else (".xlsx", ".csv", ".parquet", ".mat")
    if suffix not in suffixes:
        raise InputError(f"{out}: the name must end in {' or '.join(suffixes)}")
    if samples and table:
        raise InputError("--table applies only to tables, not to samples")
    if out.resolve().is_relative_to((run / DATA).resolve()):
        raise InputError(f"{out} is inside the run's raw data, which must not change; write it elsewhere")
    if samples:
        traces = RunTraces(run, select or (), results if shifts else None)
        print(f"{write_traces(traces, out)}: {len(traces):,} traces and sweeps")
        return
    names = [name.strip().lower() for given in table or () for name in given.split(",")]
    opened = open_run(run, results=results, review=review)
    tables = run_tables(opened, results, names, select or (), suffix, _fit_tables)
    if "fits" in tables and "corrections" in tables:
        tables |= _review_effect(opened)
    files = write_tables(tables, out)
    descriptions = [f"{name}, {len(rows):,} rows" for name, rows in tables.items()]
    # There is a file for each table, or one workbook that holds them all.
    for file, description in zip(cycle(files), descriptions):
        print(f"{file}: {description}")


def _fit_tables(run: "Run") -> "dict[str, pd.DataFrame]":
    from labrtn.reports.statistics.export import fit_tables  # late, as the statistics are slow to import

    return fit_tables(run)


def _review_effect(run: "Run") -> "dict[str, pd.DataFrame]":
    """Return the table of how the corrections changed the statistics, if there is one."""
    from labrtn.reports.report_data import ReportData
    from labrtn.reports.review_effect import effect_of_review
    from labrtn.reports.statistics import Options

    effect = effect_of_review(ReportData.of(run, Options()).with_statistics())
    return {} if effect is None else {"review_effect": effect}
