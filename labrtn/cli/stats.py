"""The command that gives population statistics."""

import re
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from labrtn.cli.analyze import Select
from labrtn.cli.options import Json, Reviewed, print_json
from labrtn.errors import InputError

_RING_SHIFT = r"(?i)(\bd|δ|delta)[ _]?f[ _]*(/|over)[ _]*f"  # a column named like dF/Fmax
_BARE = {
    "": "the table states no unit, so give a bare number like those in it",
    "1": "give a fraction such as 0.005, or a percentage such as 0.5%",
}


def stats(
    paths: Annotated[list[Path], Argument(metavar="RUN...", help="Run folders to pool, or one table.")],
    select: Select = None,
    limit: Annotated[
        str | None, Option(metavar="X", help="Give the ppm of traps above this amplitude. Default: 25 mV.")
    ] = None,
    shift: Annotated[
        str | None, Option(metavar="X", help="Run: the shift that ends life. Default: 50 mV.")
    ] = None,
    percentile: Annotated[
        float | None, Option(metavar="P", help="Run: % of devices that must stay below it. Default: 99.9.")
    ] = None,
    untrusted: Annotated[bool, Option("--untrusted", help="Run: use untrusted traces too.")] = False,
    flagged: Annotated[bool, Option("--flagged", help="Run: use devices with a flagged trace too.")] = False,
    results: Annotated[
        str | None, Option(metavar="NAME", help="Run: the result set. Default: online.")
    ] = None,
    population: Annotated[
        Path | None, Option(metavar="FILE", help="Run: write the fitted population for the simulator.")
    ] = None,
    column: Annotated[
        str | None, Option(metavar="NAME", help="Table: the column, by name or number.")
    ] = None,
    detection_limit: Annotated[
        str | None, Option(metavar="X", help="Table: no value below this could be seen.")
    ] = None,
    stages: Annotated[
        int | None, Option(metavar="N", help="Table: it holds dF/Fmax of rings with this many stages.")
    ] = None,
    k_n: Annotated[
        float | None, Option(metavar="K", help="With --stages: dF/F per volt of shift in one nMOS.")
    ] = None,
    k_p: Annotated[float | None, Option(metavar="K", help="With --stages: the same for one pMOS.")] = None,
    review: Reviewed = True,
    brief: Annotated[bool, Option("--brief", help="Print only the summary.")] = False,
    as_json: Json = False,
) -> None:
    """Fit the defect population of runs, or a table of amplitudes or of oscillator shifts."""
    from labrtn.formats import read_column
    from labrtn.reports import review_effect, summary
    from labrtn.reports.report_data import ReportData
    from labrtn.reports.statistics import Options, amplitude_statistics, load_runs, ring_statistics
    from labrtn.stats.rings.ranges import RingDesign
    from labrtn.store.results import ONLINE

    effect = None
    if len(paths) > 1 or paths[0].is_dir():
        _refuse("a table", column=column, detection_limit=detection_limit, stages=stages, k_n=k_n, k_p=k_p)
        options = Options(
            limit=_quantity("--limit", limit, "V"),
            shift=_quantity("--shift", shift, "V") or Options.shift,
            percentile=Options.percentile if percentile is None else percentile,
            untrusted=untrusted,
            flagged=flagged,
            review=review,
            select=tuple(select or ()),
        )
        data = ReportData.of(load_runs(paths, options, results=results or ONLINE).runs, options)
        if (data := data.with_statistics()).statistics_error:
            raise InputError(data.statistics_error)
        report, effect = data.statistics, review_effect.effect_of_review(data)
    else:
        numbers = read_column(paths[0], column=column)
        _refuse("a run", shift=shift, percentile=percentile, untrusted=untrusted, flagged=flagged)
        _refuse("a run", results=results, population=population, select=select or None, no_review=not review)
        floor = _quantity("--detection-limit", detection_limit, numbers.unit)
        if stages is not None and k_n is not None and k_p is not None:
            _refuse("amplitudes", limit=limit)
            report = ring_statistics(numbers, RingDesign(stages=stages, k_n=k_n, k_p=k_p), floor)
        elif (stages, k_n, k_p) != (None, None, None) or re.search(_RING_SHIFT, numbers.name):
            raise InputError(
                f"to fit {numbers.name} as oscillator shifts, give all of --stages, --k-n and --k-p; "
                "`labrtn spice` measures the last two"
            )
        else:
            above = _quantity("--limit", limit, numbers.unit)
            report = amplitude_statistics(numbers, detection_limit=floor or 0.0, limit=above)
    if as_json:
        more = {"summary": summary.summary_rows(report).to_dict("records")}
        more["review_effect"] = [] if effect is None else effect.to_dict("records")
        print_json(report.as_dict() | more)
    else:
        moved = [] if effect is None else [review_effect.effect_text(effect)]
        print(summary.summary_text(report), *moved, *[report] * (not brief), sep="\n\n")
    if population:
        text, conditions = report.population_yaml()
        try:
            population.write_text(text, encoding="utf-8")
        except OSError as error:
            raise InputError(f"{population} cannot be written: {error.strerror}") from None
        print(f"Wrote {population}: {conditions}", file=sys.stderr)


def _refuse(only_for: str, **given: object) -> None:
    for name, value in given.items():
        if value is not None and value is not False:
            raise InputError(f"--{name.replace('_', '-')} applies only to {only_for}")


def _quantity(option: str, text: str | None, unit: str) -> float | None:
    from labrtn.core.units import parse_quantity

    if text is None:
        return None
    has_unit = unit not in ("", "1")
    try:
        if has_unit:
            value = parse_quantity(text, unit)
        elif unit == "1" and text.endswith("%"):
            value = float(text[:-1]) / 100
        else:
            value = float(text)
    except ValueError as error:
        problem = error if has_unit else _BARE[unit]
        raise InputError(f"{option}: {problem}") from None
    if not 0 < value < float("inf"):
        raise InputError(f"{option} must be positive")
    return value
