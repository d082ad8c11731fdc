"""The command `report`, which writes the HTML report of one or more runs.

`labrtn.view.html.report` does the work. `labrtn.cli.options` and `labrtn.cli.use_options` define the shared
options, with their help. `results` names the result set, which is one analysis of a run's traces. By default
the statistics leave out `untrusted` results (a quality check failed) and `flagged` traces (a bench fault).
"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from labrtn.cli.options import ONLINE, Flagged, Results, Reviewed, Select, Untrusted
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
    results: Results = ONLINE,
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

    It holds the findings, the figures, the method, and the origin of the data. --vg, --temperature, --years
    and --duty ask for a lifetime under those conditions of use. --shift and --percentile define the end of
    life for every lifetime in the report.
    """
    from labrtn.reports.statistics import Options
    from labrtn.view.html.report import write_report

    use_conditions = parse_use(
        vg=vg, temperature_c=temperature, years=years, duty=duty, shift=shift, percentile=percentile
    )
    options = Options(
        untrusted=untrusted,
        flagged=flagged,
        review=review,
        select=tuple(select or ()),
        shift=use_conditions.shift,
        percentile=Options.percentile if percentile is None else percentile,
    )
    # Conditions of use add a section on the lifetime. The end of life reaches the report through `options`.
    use_was_given = any(value is not None for value in (vg, temperature, years, duty))
    figure_count = write_report(
        runs,
        out,
        figures=figures,
        results=results,
        options=options,
        use=use_conditions if use_was_given else None,
    )
    print(f"The report is in {out}")
    if figures:
        print(f"Its {figure_count} figures are in {figures}" if figure_count else "It has no figures")
