"""The command `lifetime`, which extrapolates from accelerated stress to the conditions of use.

`labrtn.reports.lifetime` does the work.
"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from labrtn.cli.options import ONLINE, Flagged, Json, Results, Reviewed, Select, parse_option
from labrtn.cli.output import print_json
from labrtn.cli.use_options import Duty, Percentile, Shift, Temperature, Vg, Years, parse_use
from labrtn.errors import InputError


def lifetime(
    runs: Annotated[
        list[Path],
        Argument(metavar="RUN...", help="The folders of the runs. They may be of one die or of several."),
    ],
    vg: Vg = None,
    temperature: Temperature = None,
    years: Years = None,
    duty: Duty = None,
    frequency: Annotated[
        str | None,
        Option(
            metavar="FREQUENCY",
            help="The frequency at which the gate switches in use. It needs --duty. Default: 1MHz.",
        ),
    ] = None,
    phase: Annotated[
        list[str] | None,
        Option(
            metavar="V,T,TIME",
            help="One phase of a repeating profile of use: a gate voltage, a temperature and a duration, "
            "such as -1.2V,85C,8h. Give it once for each phase.",
        ),
    ] = None,
    delay: Annotated[
        str | None,
        Option(
            metavar="TIME",
            help="The time from the end of stress to the moment at which the shift counts. Default: as "
            "measured.",
        ),
    ] = None,
    shift: Shift = None,
    percentile: Percentile = None,
    vd: Annotated[
        str | None, Option(metavar="VOLTAGE", help="For hot-carrier stress: the drain voltage in use.")
    ] = None,
    loss: Annotated[
        str,
        Option(
            metavar="FRACTION",
            help="For hot-carrier stress: the loss of current or transconductance at which a device's life"
            " ends.",
        ),
    ] = "10%",
    select: Select = None,
    results: Results = ONLINE,
    untrusted: Annotated[
        bool, Option("--untrusted", help="Also use the imported files that may have been read wrongly.")
    ] = False,
    flagged: Flagged = False,
    review: Reviewed = True,
    cet_map: Annotated[
        bool, Option("--cet-map", help="Also print the measured capture and emission time (CET) maps.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Predict the threshold shift and the lifetime in use.

    It fits a BTI model to runs under accelerated stress, and extrapolates to the conditions that you give.
    """
    from labrtn.reports.lifetime import pool_lifetime
    from labrtn.reports.lifetime.text import cet_maps
    from labrtn.reports.statistics import Options, load_runs

    use = parse_use(
        vg=vg,
        temperature_c=temperature,
        years=years,
        duty=duty,
        frequency=frequency,
        profile=[_phase(text) for text in phase] if phase else None,
        delay=delay,
        shift=shift,
        percentile=percentile,
    )
    if frequency is not None and duty is None:
        raise InputError("--frequency applies only with --duty")
    drain, limit = parse_option("--vd", vd, "V"), parse_option("--loss", loss, "%")
    options = Options(select=tuple(select or ()), untrusted=untrusted, flagged=flagged, review=review)
    report = pool_lifetime(load_runs(runs, options, results=results), use, vd=drain, loss=limit)
    if as_json:
        print_json(report.as_dict())
    elif cet_map:
        print(report, cet_maps(report.fit.cet_map), sep="\n\n")
    else:
        print(report)


def _phase(text: str) -> tuple[float, ...]:
    """Parse one --phase into volts, degrees Celsius and seconds."""
    if len(parts := text.split(",")) != 3:
        raise InputError(
            f"--phase takes a voltage, a temperature and a time, as in -1.2V,85C,8h, not '{text}'"
        )
    return tuple(
        parse_option("--phase", part, unit) for part, unit in zip(parts, ("V", "°C", "s"), strict=True)
    )
