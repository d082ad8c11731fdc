"""The arguments and options that several commands share, and the checks of their values.

Each name here is an annotated type. Typer makes a command's parameter of that type into the option.
"""

from pathlib import Path
from typing import Annotated, overload

from typer import Argument, Option

from labrtn.errors import InputError

RecipeName = Annotated[str, Argument(metavar="RECIPE", help="A recipe file, or the name of a built-in one.")]
RunPath = Annotated[Path, Argument(metavar="RUN", help="The folder of a run.")]
BenchPath = Annotated[
    Path | None, Option("--bench", metavar="FILE", help="The bench file, which describes your instruments.")
]
Sim = Annotated[bool, Option("--sim", help="Use the built-in simulated bench.")]
SimPath = Annotated[
    Path | None,
    Option("--sim-file", metavar="FILE", help="Use the simulated bench that this file describes."),
]
Seed = Annotated[
    int | None, Option(metavar="N", min=0, help="Chooses the simulated chip and its noise. Default: 0.")
]
Speed = Annotated[
    float | None,
    Option(metavar="X", help="Slow the simulation down to X times real time. Default: as fast as possible."),
]
Analyze = Annotated[bool, Option(help="Analyze the traces as they arrive.")]
Select = Annotated[
    list[str] | None,
    Option(
        metavar="CONDITION",
        help='Use only the traces of a run that meet this condition, such as device=0-13 or "cycle>=2". '
        "You can give it several times.",
    ),
]
ONLINE = "online"  # the result set made while a run measures; importing it from the store would slow --help
Results = Annotated[str, Option(metavar="NAME", help="The name of the result set to use, or its file.")]
Untrusted = Annotated[
    bool, Option("--untrusted", help="Also use the results that are not trusted in the statistics.")
]
Flagged = Annotated[
    bool, Option("--flagged", help="Also use the devices that have a trace flagged for a measuring fault.")
]
Reviewed = Annotated[bool, Option(help="Apply the corrections that were made with `labrtn review`.")]
Json = Annotated[bool, Option("--json", help="Print JSON instead of text.")]


@overload
def parse_option(flag: str, text: str, unit: str) -> float: ...
@overload
def parse_option(flag: str, text: None, unit: str) -> None: ...
def parse_option(flag: str, text: str | None, unit: str) -> float | None:
    """Return an option's value, such as "20 mV", in `unit`. Return None if the option was not given.

    With the unit "%", the text is a fraction or a percentage, and the result is a fraction.

    Raises:
        InputError: If the text is not such a quantity. The message names the flag.
    """
    from labrtn.core.units import parse_quantity

    if text is None:
        return None
    try:
        if unit == "%":
            return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
        return parse_quantity(text.replace("A/V", "S"), unit)
    except ValueError as error:
        problem = "give a fraction such as 0.1, or a percentage such as 10%" if unit == "%" else error
        raise InputError(f"{flag}: {problem}") from None


def refuse_options(only_for: str, **options: object) -> None:
    """Raise InputError if any of these options was given, because they apply only to `only_for`."""
    given = [name for name, value in options.items() if value is not None and value is not False]
    if flags := [f"--{name.replace('_', '-')}" for name in given]:
        raise InputError(
            f"{' and '.join(flags)} {'apply' if len(flags) > 1 else 'applies'} only to {only_for}"
        )
