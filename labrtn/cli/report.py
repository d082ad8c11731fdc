"""The command that writes a run's report."""

from pathlib import Path
from typing import Annotated

from typer import Option

from labrtn.cli.options import RunPath

Results = Annotated[str, Option(metavar="NAME", help="The result set.")]
Untrusted = Annotated[bool, Option("--untrusted", help="Use untrusted traces in the statistics too.")]
Flagged = Annotated[bool, Option("--flagged", help="Use devices with a flagged trace too.")]


def report(
    run: RunPath,
    out: Annotated[Path, Option(metavar="FILE", help="The HTML file to write.")],
    figures: Annotated[
        Path | None, Option(metavar="DIR", help="Also write each figure here, as PDF, SVG and PNG.")
    ] = None,
    results: Results = "online",
    untrusted: Untrusted = False,
    flagged: Flagged = False,
) -> None:
    """Write a run's findings, figures, method and provenance as one HTML file."""
    from labrtn.pipeline.statistics import Options
    from labrtn.view.report import write_report

    options = Options(untrusted=untrusted, flagged=flagged)
    count = write_report(run, out, figures=figures, results=results, options=options)
    print(f"The report is in {out}")
    if figures:
        print(f"Its {count} figures are in {figures}" if count else "It has no figures")
