"""The command `stats`, which fits statistical models to runs or to one column of a table.

`labrtn.reports.statistics` does the work.
"""

import re
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from labrtn.cli.options import (
    Flagged,
    Json,
    Reviewed,
    Select,
    Untrusted,
    parse_option,
    refuse_options,
)
from labrtn.cli.output import print_json
from labrtn.errors import InputError

_RUNS, _TABLE = "Options for runs", "Options for a table"  # headings in the help
_RING_SHIFT = r"(?i)(\bd|δ|delta)[ _]?f[ _]*(/|over)[ _]*f"  # a column named like dF/Fmax


def stats(
    paths: Annotated[
        list[Path],
        Argument(
            metavar="PATH...",
            help="The folders of runs, which are pooled, or one file with a table of values.",
        ),
    ],
    select: Select = None,
    limit: Annotated[
        str | None,
        Option(
            metavar="AMPLITUDE",
            help="Report how many traps per million have a larger amplitude than this. Default: 25mV.",
        ),
    ] = None,
    shift: Annotated[
        str | None,
        Option(
            metavar="VOLTAGE",
            help="The threshold shift at which a device's life ends. Default: 50mV.",
            rich_help_panel=_RUNS,
        ),
    ] = None,
    percentile: Annotated[
        float | None,
        Option(
            metavar="PERCENT",
            help="The percentage of devices that must stay below that shift. Default: 99.9.",
            rich_help_panel=_RUNS,
        ),
    ] = None,
    untrusted: Untrusted = False,
    flagged: Flagged = False,
    results: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="The name of the result set to use, or its file. Default: online.",
            rich_help_panel=_RUNS,
        ),
    ] = None,
    population: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Write the fitted population of defects to this file, for the simulator.",
            rich_help_panel=_RUNS,
        ),
    ] = None,
    column: Annotated[
        str | None,
        Option(metavar="NAME", help="The name or the number of the column to fit.", rich_help_panel=_TABLE),
    ] = None,
    detection_limit: Annotated[
        str | None,
        Option(
            metavar="VALUE",
            help="The smallest value that your measurement could have detected.",
            rich_help_panel=_TABLE,
        ),
    ] = None,
    stages: Annotated[
        int | None,
        Option(
            metavar="N",
            help="Fit the values as dF/Fmax of ring oscillators with this many stages.",
            rich_help_panel=_TABLE,
        ),
    ] = None,
    k_n: Annotated[
        float | None,
        Option(
            metavar="K",
            help="With --stages: the change of dF/F per volt of threshold shift in one nMOS.",
            rich_help_panel=_TABLE,
        ),
    ] = None,
    k_p: Annotated[
        float | None,
        Option(metavar="K", help="With --stages: the same for one pMOS.", rich_help_panel=_TABLE),
    ] = None,
    review: Reviewed = True,
    brief: Annotated[bool, Option("--brief", help="Print only the summary.")] = False,
    as_json: Json = False,
) -> None:
    """Fit the statistics of the defects in runs or in a table.

    A table holds either the amplitudes of traps, or the frequency shifts of ring oscillators.
    """
    from labrtn.formats import read_column
    from labrtn.reports import review_effect, summary
    from labrtn.reports.report_data import ReportData
    from labrtn.reports.statistics import Options, amplitude_statistics, load_runs, ring_statistics
    from labrtn.stats.rings.ranges import RingDesign
    from labrtn.store.results import ONLINE

    effect = None  # how the corrections by hand changed the statistics
    if len(paths) > 1 or paths[0].is_dir():
        refuse_options(
            "a table", column=column, detection_limit=detection_limit, stages=stages, k_n=k_n, k_p=k_p
        )
        options = Options(
            limit=_positive("--limit", limit, "V"),
            shift=_positive("--shift", shift, "V") or Options.shift,
            percentile=Options.percentile if percentile is None else percentile,
            untrusted=untrusted,
            flagged=flagged,
            review=review,
            select=tuple(select or ()),
        )
        data = ReportData.of(load_runs(paths, options, results=results or ONLINE).runs, options)
        data = data.with_statistics()
        if data.statistics_error:
            raise InputError(data.statistics_error)
        report, effect = data.statistics, review_effect.effect_of_review(data)
    else:
        numbers = read_column(paths[0], column=column)
        refuse_options("a run", shift=shift, percentile=percentile, untrusted=untrusted, flagged=flagged)
        refuse_options(
            "a run", results=results, population=population, select=select or None, no_review=not review
        )
        floor = _positive("--detection-limit", detection_limit, numbers.unit)
        if stages is not None and k_n is not None and k_p is not None:
            refuse_options("amplitudes", limit=limit)
            report = ring_statistics(numbers, RingDesign(stages=stages, k_n=k_n, k_p=k_p), floor)
        elif (stages, k_n, k_p) != (None, None, None) or re.search(_RING_SHIFT, numbers.name):
            raise InputError(
                f"to fit {numbers.name} as oscillator shifts, give all of --stages, --k-n and --k-p; "
                "`labrtn spice` measures the last two"
            )
        else:
            above = _positive("--limit", limit, numbers.unit)
            report = amplitude_statistics(numbers, detection_limit=floor or 0.0, limit=above)
    if as_json:
        more = {"summary": summary.summary_rows(report).to_dict("records")}
        more["review_effect"] = [] if effect is None else effect.to_dict("records")
        print_json(report.as_dict() | more)
    else:
        sections = [summary.summary_text(report)]
        if effect is not None:
            sections.append(review_effect.effect_text(effect))
        if not brief:
            sections.append(str(report))
        print(*sections, sep="\n\n")
    if population:
        text, conditions = report.population_yaml()
        try:
            population.write_text(text, encoding="utf-8")
        except OSError as error:
            raise InputError(f"{population} cannot be written: {error.strerror}") from None
        print(f"Wrote {population}: {conditions}", file=sys.stderr)


def _positive(flag: str, text: str | None, unit: str) -> float | None:
    """Parse an option that must be positive. A table's `unit` is "1" for a ratio, and "" if it is unknown."""
    if text is None:
        return None
    if unit:
        value = parse_option(flag, text, "%" if unit == "1" else unit)
    else:
        try:
            value = float(text)
        except ValueError:
            raise InputError(
                f"{flag}: the table states no unit, so give a bare number like those in it"
            ) from None
    if not 0 < value < float("inf"):
        raise InputError(f"{flag} must be positive")
    return value
