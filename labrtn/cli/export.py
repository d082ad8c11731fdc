"""The command that writes a run's tables and traces for other tools."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from labrtn.cli.analyze import Select
from labrtn.cli.options import Reviewed, RunPath
from labrtn.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from labrtn.pipeline.run import Run


def export(
    run: RunPath,
    out: Annotated[
        Path, Option(metavar="FILE", help="Tables: *.xlsx, *.csv or *.parquet. Samples: *.mat or *.csv.")
    ],
    table: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="about, devices, traces, traps, emissions, defects, rates, curves, corrections or fits. "
            "Default: all.",
        ),
    ] = None,
    samples: Annotated[
        bool, Option("--samples", help="Write the traces' samples instead. A *.mat file implies it.")
    ] = False,
    shifts: Annotated[
        bool, Option("--shifts", help="Write the samples as the threshold shifts that were analysed.")
    ] = False,
    select: Select = None,
    results: Annotated[str, Option(metavar="NAME", help="The result set, or its file.")] = "online",
    review: Reviewed = True,
) -> None:
    """Write a run's tables or samples, with their units, for other tools."""
    from labrtn.formats import write_tables, write_traces
    from labrtn.pipeline.exporting.tables import run_tables
    from labrtn.pipeline.exporting.traces import RunTraces
    from labrtn.pipeline.run import open_run
    from labrtn.store.layout import DATA

    suffix = out.suffix.lower()
    samples = samples or shifts or suffix == ".mat"
    if suffix not in (known := (".csv", ".mat") if samples else (".xlsx", ".csv", ".parquet", ".mat")):
        raise InputError(f"{out}: the name must end in {' or '.join(known)}")
    if samples and table:
        raise InputError("--table applies only to tables, not to samples")
    if out.resolve().is_relative_to((run / DATA).resolve()):
        raise InputError(f"{out} lies among the raw data, which never change; write it elsewhere")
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
    sizes = [f"{name}, {len(rows):,} rows" for name, rows in tables.items()]
    for file, size in zip(files * len(sizes), sizes, strict=False):  # a workbook holds them all
        print(f"{file}: {size}")


def _fit_tables(run: "Run") -> "dict[str, pd.DataFrame]":
    from labrtn.reports.statistics.export import fit_tables  # late, as the statistics are slow to import

    return fit_tables(run)


def _review_effect(run: "Run") -> "dict[str, pd.DataFrame]":
    from labrtn.reports.report_data import ReportData
    from labrtn.reports.review_effect import effect_of_review
    from labrtn.reports.statistics import Options

    effect = effect_of_review(ReportData.of(run, Options()).with_statistics())
    return {} if effect is None else {"review_effect": effect}
