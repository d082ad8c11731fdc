"""The command `report`, which writes the HTML report of one or more runs."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from labrtn.cli.options import Flagged, Results, Reviewed, Select, Untrusted
from labrtn.cli.use_options import Duty, Percentile, Shift, Temperature, Vg, Years, parse_use


def report(
    runs: Annotated[
        list[Path], Argument(metavar="RUN...", help="The folders of the runs. Several runs are pooled.")
    ],
    out: Annotated[Path, Option(metavar="FILE", help="The HTML file to write.")],
    figures: Annotated[
        Path | None,
        Option(metavar="DIR", help="Also write each figure into this folder, as PDF, SVG, PNG and CSV."),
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
    """Write a report on runs as one HTML file.

    It holds the findings, the figures, the method, and the origin of the data. The options from --vg to
    --percentile describe the conditions of use for its lifetime prediction.
    """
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
