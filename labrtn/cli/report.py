"""The command that writes a run's report."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from labrtn.cli.analyze import Select
from labrtn.cli.lifetime import Duty, Percentile, Shift, Temperature, Vg, Years, parse_use
from labrtn.cli.options import Reviewed

Results = Annotated[str, Option(metavar="NAME", help="The result set.")]
Untrusted = Annotated[bool, Option("--untrusted", help="Use untrusted traces in the statistics too.")]
Flagged = Annotated[bool, Option("--flagged", help="Use devices with a flagged trace too.")]


def report(
    runs: Annotated[list[Path], Argument(metavar="RUN...", help="Run folders to pool.")],
    out: Annotated[Path, Option(metavar="FILE", help="The HTML file to write.")],
    figures: Annotated[
        Path | None, Option(metavar="DIR", help="Also write each figure here, as PDF, SVG, PNG and CSV.")
    ] = None,
    results: Results = "online",
    untrusted: Untrusted = False,
    flagged: Flagged = False,
    review: Reviewed = True,
    select: Select = None,
    vg: Vg = None,
    temperature: Temperature = None,
    years: Years = None,
    duty: Duty = None,
    shift: Shift = None,
    percentile: Percentile = None,
) -> None:
    """Write the findings, figures, method and provenance of runs as one HTML file."""
    from labrtn.reports.statistics import Options
    from labrtn.view.html.report import write_report

    use = parse_use(
        vg=vg, temperature_c=temperature, years=years, duty=duty, shift=shift, percentile=percentile
    )
    options = Options(
        untrusted=untrusted,
        flagged=flagged,
        review=review,
        select=tuple(select or ()),
        shift=use.shift,
        percentile=use.percentile or Options.percentile,
    )
    asked = any(given is not None for given in (vg, temperature, years, duty))
    count = write_report(
        runs, out, figures=figures, results=results, options=options, use=use if asked else None
    )
    print(f"The report is in {out}")
    if figures:
        print(f"Its {count} figures are in {figures}" if count else "It has no figures")
