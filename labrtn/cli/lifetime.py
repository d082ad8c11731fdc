"""The command that predicts the shift and the lifetime at the conditions of use."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from labrtn.cli.analyze import Select
from labrtn.cli.options import Json, Reviewed, print_json
from labrtn.errors import InputError

if TYPE_CHECKING:
    from labrtn.stats.bti import Use

Vg = Annotated[
    str | None, Option(metavar="V", help="The gate voltage of use. Default: the mildest stress's.")
]
Temperature = Annotated[
    str | None, Option(metavar="T", help="The temperature of use. Default: the mildest stress's.")
]
Years = Annotated[float | None, Option(metavar="N", help="The time in use. Default: 10.")]
Duty = Annotated[str | None, Option(metavar="D", help="The share of each period under stress: 0.5 or 50%.")]
Shift = Annotated[str | None, Option(metavar="X", help="The threshold shift that ends life. Default: 50 mV.")]
Percentile = Annotated[
    float | None, Option(metavar="P", help="% of devices that must stay below it. Default: 99.9.")
]

_UNITS = {"vg": "V", "temperature_c": "°C", "frequency": "Hz", "delay": "s", "shift": "V", "duty": "%"}


def lifetime(
    runs: Annotated[list[Path], Argument(metavar="RUN...", help="Run folders, of one die or several.")],
    vg: Vg = None,
    temperature: Temperature = None,
    years: Years = None,
    duty: Duty = None,
    frequency: Annotated[str | None, Option(metavar="F", help="Of the duty cycle. Default: 1 MHz.")] = None,
    phase: Annotated[
        list[str] | None,
        Option(
            metavar="V,T,TIME", help="One phase of a profile that repeats, as in -1.2V,85C,8h. Give each."
        ),
    ] = None,
    delay: Annotated[
        str | None,
        Option(metavar="TIME", help="From the end of stress to the reading. Default: as measured."),
    ] = None,
    shift: Shift = None,
    percentile: Percentile = None,
    vd: Annotated[str | None, Option(metavar="V", help="Hot carriers: the drain voltage of use.")] = None,
    loss: Annotated[
        str, Option(metavar="X", help="Hot carriers: the loss of current or gm that ends life.")
    ] = "10%",
    select: Select = None,
    results: Annotated[str, Option(metavar="NAME", help="The result set.")] = "online",
    untrusted: Annotated[
        bool, Option("--untrusted", help="Use files that were read with a doubt too.")
    ] = False,
    flagged: Annotated[bool, Option("--flagged", help="Use devices with a flagged trace too.")] = False,
    review: Reviewed = True,
    cet_map: Annotated[bool, Option("--cet-map", help="Also print the measured CET maps.")] = False,
    as_json: Json = False,
) -> None:
    """Predict the threshold shift and the lifetime in use, from runs under accelerated stress."""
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
    drain, limit = None if vd is None else _parsed("vd", vd, "V"), _parsed("loss", loss, "%")
    options = Options(select=tuple(select or ()), untrusted=untrusted, flagged=flagged, review=review)
    report = pool_lifetime(load_runs(runs, options, results=results), use, vd=drain, loss=limit)
    if as_json:
        print_json(report.as_dict())
    else:
        print(report, *[cet_maps(report.fit.cet_map)] * cet_map, sep="\n\n")


def parse_use(**given: Any) -> "Use":
    """Return the use that these options describe. None stands for an option that was not given."""
    from labrtn.stats.bti import Use

    fields = {name: value for name, value in given.items() if value is not None}
    for name in fields.keys() & _UNITS.keys():
        fields[name] = _parsed(name.removesuffix("_c"), fields[name], _UNITS[name])
    return Use(**fields)


def _phase(text: str) -> tuple[float, ...]:
    if len(parts := text.split(",")) != 3:
        raise InputError(
            f"--phase takes a voltage, a temperature and a time, as in -1.2V,85C,8h, not '{text}'"
        )
    return tuple(_parsed("phase", part, unit) for part, unit in zip(parts, ("V", "°C", "s"), strict=True))


def _parsed(option: str, text: str, unit: str) -> float:
    from labrtn.core.units import parse_quantity

    try:
        if unit == "%":
            return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
        return parse_quantity(text, unit)
    except ValueError as error:
        problem = "give a share such as 0.1, or a percentage such as 10%" if unit == "%" else error
        raise InputError(f"--{option}: {problem}") from None
