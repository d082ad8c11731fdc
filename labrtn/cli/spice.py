"""The command `spice`, which simulates a ring oscillator in ngspice through `labrtn.SpiceRing`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from labrtn.cli.options import Json, parse_option
from labrtn.cli.output import print_json
from labrtn.errors import InputError

if TYPE_CHECKING:
    from labrtn.stats import DefectCentric

_MONTE_CARLO = "Options for the Monte Carlo simulation"  # a heading in the help


def spice(
    netlist: Annotated[
        Path | None,
        Argument(
            metavar="[NETLIST]",
            help="A netlist of a ring oscillator, with a .tran line. Default: the built-in ring.",
        ),
    ] = None,
    node: Annotated[str | None, Option(metavar="NAME", help="A node of the netlist that oscillates.")] = None,
    stages: Annotated[
        int | None, Option(metavar="N", help="The number of stages in the ring. The built-in ring has 7.")
    ] = None,
    vdd: Annotated[
        str | None, Option(metavar="VOLTAGE", help="The supply voltage of the built-in ring. Default: 0.65V.")
    ] = None,
    transistors: Annotated[
        str,
        Option(
            metavar="PATTERN",
            help="Shift the threshold only of the transistors whose names match, such as 'm.xring.*'.",
        ),
    ] = "*",
    layer: Annotated[
        list[str] | None,
        Option(
            metavar="N:ETA",
            help="The mean number of defects per transistor and their mean amplitude, such as "
            "0.142:3.17mV. Give it once for each layer of the gate oxide.",
            rich_help_panel=_MONTE_CARLO,
        ),
    ] = None,
    area: Annotated[
        float | None,
        Option(
            metavar="AREA",
            help="The gate area, in square metres, to which --layer refers. It is scaled to each "
            "transistor's area.",
            rich_help_panel=_MONTE_CARLO,
        ),
    ] = None,
    runs: Annotated[
        int, Option(metavar="N", min=1, help="The number of Monte Carlo runs.", rich_help_panel=_MONTE_CARLO)
    ] = 840,
    seed: Annotated[
        int,
        Option(metavar="N", min=0, help="Chooses the random threshold shifts.", rich_help_panel=_MONTE_CARLO),
    ] = 0,
    export: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Write the threshold shifts (delvto) of each run to a .csv, .parquet, .xlsx or .sp file.",
            rich_help_panel=_MONTE_CARLO,
        ),
    ] = None,
    sigma: Annotated[
        float | None,
        Option(
            metavar="Z",
            help="Also find dF/F at the quantile with this Z-score. This takes as many runs again.",
            rich_help_panel=_MONTE_CARLO,
        ),
    ] = None,
    simulate: Annotated[
        bool,
        Option(
            help="Run the Monte Carlo simulation in ngspice. With --no-simulate, --export still works.",
            rich_help_panel=_MONTE_CARLO,
        ),
    ] = True,
    plot: Annotated[
        Path | None,
        Option(
            metavar="FILE",
            help="Draw dF/F against each transistor's threshold shift into this .png, .pdf or .svg file.",
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Simulate a ring oscillator in ngspice.

    It measures k_n and k_p, the relative change of frequency (dF/F) per volt of threshold shift in one nMOS
    and in one pMOS. With --layer, it also runs a Monte Carlo simulation with random defects.
    """
    from labrtn.circuit import SpiceRing
    from labrtn.view.charts import sheets

    if plot:
        sheets.check_picture_path(plot)
    if not layer and (export or area is not None or sigma is not None):
        raise InputError("--export, --area and --sigma need defects: add --layer N:ETA")
    defects = _defects(layer) if layer else None
    supply = parse_option("--vdd", vdd, "V")
    ring = SpiceRing(netlist, node=node, stages=stages, vdd=supply, transistors=transistors)
    if defects and export:
        ring.sample(defects, runs=runs, area=area, seed=seed).export(export)
    sensitivities = ring.sensitivities
    report: dict[str, Any] = vars(sensitivities) | {
        "transistors": sensitivities.transistors.to_dict("records")
    }
    del report["sweep"]
    if plot:
        sheets.write_sensitivities(sensitivities, plot)
    if not as_json:
        print(sensitivities, flush=True)
    if defects and simulate:
        with _progress("Monte Carlo", runs) as advance:
            result = ring.monte_carlo(defects, runs=runs, area=area, seed=seed, progress=advance)
        names = "spice", "linear", "distance", "p", "paired_distance", "warnings"
        report["monte_carlo"] = {name: getattr(result, name) for name in names}
        if not as_json:
            print(f"\n{result}")
    if defects and sigma is not None:
        with _progress("Tail", runs) as advance:
            tail = ring.tail(defects, sigma, runs=runs, area=area, seed=seed, progress=advance)
        report["tail"] = tail.table().iloc[0].to_dict() | {"warnings": tail.warnings}
        if not as_json:
            print(f"\n{tail}")
    if as_json:
        print_json(report)


@contextmanager
def _progress(name: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances a progress bar by a number of runs."""
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(name, total=total)
        yield lambda done: bar.advance(task, done)


def _defects(layers: list[str]) -> "DefectCentric":
    """Return the defect-centric model that the values of --layer describe."""
    from labrtn.stats import DefectCentric

    try:
        pairs = [layer.split(":") for layer in layers]
        mean_numbers = tuple(float(number) for number, _ in pairs)
    except ValueError:
        raise InputError(
            f"write each --layer as N:ETA, such as 0.142:3.17mV, not {' '.join(layers)}"
        ) from None
    return DefectCentric(mean_numbers, [parse_option("--layer", amplitude, "V") for _, amplitude in pairs])
