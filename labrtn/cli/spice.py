"""The command that simulates a ring oscillator in ngspice."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from labrtn.cli.options import Json, print_json
from labrtn.errors import InputError

if TYPE_CHECKING:
    from labrtn.stats import DefectCentric


def spice(
    netlist: Annotated[
        Path | None,
        Argument(metavar="[NETLIST]", help="A ring with a .tran line. Default: the built-in ring."),
    ] = None,
    node: Annotated[str | None, Option(metavar="NAME", help="A node of the netlist that oscillates.")] = None,
    stages: Annotated[int | None, Option(metavar="N", help="Stages of the ring. Built-in: 7.")] = None,
    vdd: Annotated[
        str | None, Option(metavar="V", help="Supply of the built-in ring. Default: 0.65V.")
    ] = None,
    transistors: Annotated[str, Option(metavar="PATTERN", help="Shift only these, as in 'm.xring.*'.")] = "*",
    layer: Annotated[
        list[str] | None,
        Option(metavar="N:ETA", help="Defects per transistor, as in 0.142:3.17mV. Repeat for each layer."),
    ] = None,
    area: Annotated[
        float | None, Option(metavar="M2", help="The gate area of --layer; others are scaled from it.")
    ] = None,
    runs: Annotated[int, Option(metavar="N", min=1, help="Runs of the Monte Carlo.")] = 840,
    seed: Annotated[int, Option(metavar="N", min=0, help="Picks the threshold shifts.")] = 0,
    export: Annotated[
        Path | None, Option(metavar="FILE", help="Write each run's delvto: .csv, .parquet, .xlsx or .sp.")
    ] = None,
    sigma: Annotated[
        float | None, Option(metavar="X", help="Find dF/F at this far quantile too, in as many runs again.")
    ] = None,
    simulate: Annotated[bool, Option(help="Run the Monte Carlo in ngspice.")] = True,
    plot: Annotated[
        Path | None,
        Option(metavar="FILE", help="Draw dF/F against each threshold shift: .png, .pdf or .svg."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Measure a ring oscillator's k_n and k_p in ngspice; with --layer, run its Monte Carlo too."""
    from labrtn.circuit import SpiceRing
    from labrtn.view.charts import sheets

    if plot:
        sheets.check_picture(plot)
    if not layer and (export or area is not None or sigma is not None):
        raise InputError("--export, --area and --sigma need defects: add --layer N:ETA")
    defects = _defects(layer) if layer else None
    supply = None if vdd is None else _volts(vdd)
    ring = SpiceRing(netlist, node=node, stages=stages, vdd=supply, transistors=transistors)
    if defects and export:
        ring.sample(defects, runs=runs, area=area, seed=seed).export(export)
    found = ring.sensitivities
    report: dict[str, Any] = vars(found) | {"transistors": found.transistors.to_dict("records")}
    del report["sweep"]
    if plot:
        sheets.write_sensitivities(found, plot)
    if not as_json:
        print(found, flush=True)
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
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    with Progress(console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task(name, total=total)
        yield lambda done: bar.advance(task, done)


def _defects(layers: list[str]) -> "DefectCentric":
    from labrtn.stats import DefectCentric

    try:
        n, eta = zip(*((float(n), eta) for n, eta in (layer.split(":") for layer in layers)), strict=True)
    except ValueError:
        raise InputError(
            f"write each --layer as N:ETA, such as 0.142:3.17mV, not {' '.join(layers)}"
        ) from None
    return DefectCentric(n, list(map(_volts, eta)))


def _volts(text: str) -> float:
    from labrtn.core.units import parse_quantity

    try:
        return parse_quantity(text, "V")
    except ValueError as error:
        raise InputError(str(error)) from None
