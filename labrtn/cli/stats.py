"""The command that gives population statistics."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from labrtn.cli.options import Json, print_json
from labrtn.errors import InputError


def stats(
    path: Annotated[Path, Argument(metavar="RUN_OR_TABLE", help="A run folder, or a table of amplitudes.")],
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
        str | None, Option(metavar="X", help="Table: no amplitude below this could be seen.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Fit the defect population of a run, or the distribution of a table of amplitudes."""
    from labrtn.formats import read_column
    from labrtn.pipeline.statistics import Options, amplitude_statistics, run_statistics
    from labrtn.store.results import ONLINE
    from labrtn.store.run import open_run

    if path.is_dir():
        _refuse("a table", column=column, detection_limit=detection_limit)
        options = Options(
            limit=_quantity("--limit", limit, "V"),
            shift=_quantity("--shift", shift, "V") or Options.shift,
            percentile=Options.percentile if percentile is None else percentile,
            untrusted=untrusted,
            flagged=flagged,
        )
        report = run_statistics(open_run(path, results=results or ONLINE), options)
    else:
        numbers = read_column(path, column=column)
        _refuse("a run", shift=shift, percentile=percentile, untrusted=untrusted, flagged=flagged)
        _refuse("a run", results=results, population=population)
        report = amplitude_statistics(
            numbers,
            detection_limit=_quantity("--detection-limit", detection_limit, numbers.unit) or 0.0,
            limit=_quantity("--limit", limit, numbers.unit),
        )
    if as_json:
        print_json(report.as_dict())
    else:
        print(report)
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
    from labrtn.userfiles.units import parse_quantity

    if text is None:
        return None
    has_unit = unit not in ("", "1")
    try:
        value = parse_quantity(text, unit) if has_unit else float(text)
    except ValueError as error:
        problem = error if has_unit else "the table states no unit, so give a bare number like those in it"
        raise InputError(f"{option}: {problem}") from None
    if not 0 < value < float("inf"):
        raise InputError(f"{option} must be positive")
    return value
