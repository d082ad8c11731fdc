"""The options that describe the conditions under which a product is used, for `lifetime` and `report`."""

from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from labrtn.cli.options import parse_option

if TYPE_CHECKING:
    from labrtn.stats.bti import Use

Vg = Annotated[
    str | None,
    Option(metavar="VOLTAGE", help="The gate voltage in use. Default: that of the mildest stress."),
]

Temperature = Annotated[
    str | None,
    Option(metavar="CELSIUS", help="The temperature in use, in °C. Default: that of the mildest stress."),
]

Years = Annotated[float | None, Option(metavar="N", help="The time in use, in years. Default: 10.")]

Duty = Annotated[
    str | None,
    Option(
        metavar="FRACTION",
        help="The fraction of each period for which the gate voltage is on, such as 0.5 or 50%.",
    ),
]

Shift = Annotated[
    str | None,
    Option(metavar="VOLTAGE", help="The threshold shift at which a device's life ends. Default: 50mV."),
]

Percentile = Annotated[
    float | None,
    Option(
        metavar="PERCENT", help="The percentage of devices that must stay below that shift. Default: 99.9."
    ),
]

_UNITS = {"vg": "V", "temperature_c": "°C", "frequency": "Hz", "delay": "s", "shift": "V", "duty": "%"}


def parse_use(**given: Any) -> "Use":
    """Return the conditions of use that these options describe.

    None stands for an option that was not given.
    """
    from labrtn.stats.bti import Use

    fields = {name: value for name, value in given.items() if value is not None}
    for name in fields.keys() & _UNITS.keys():
        fields[name] = parse_option(f"--{name.removesuffix('_c')}", fields[name], _UNITS[name])
    return Use(**fields)
