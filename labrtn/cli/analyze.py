"""The command that analyses users' files, and analyses stored runs again."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from labrtn.cli.options import Json
from labrtn.errors import DamagedRunError, InputError

if TYPE_CHECKING:
    from labrtn.cli.findings import Printer
    from labrtn.pipeline.importing.importer import ImportOptions
    from labrtn.pipeline.trace.settings import Settings
    from labrtn.pipeline.workers.executor import Executor

Select = Annotated[
    list[str] | None,
    Option(
        metavar="CONDITION", help='Run: only such traces, as in device=0-13 or "cycle>=2". May be repeated.'
    ),
]
Text = str | None


def analyze(
    paths: Annotated[list[str], Argument(metavar="PATH...", help="Files, folders, patterns or runs.")],
    time: Annotated[
        Text, Option(metavar="COLUMN", help='Files: a name, a number, "1 (ms)" or a file.')
    ] = None,
    signal: Annotated[
        Text, Option(metavar="COLUMN", help='Files: a name, a number, "2 (nA)" or all.')
    ] = None,
    dt: Annotated[Text, Option(metavar="X", help="Files: the time between samples, such as 5ms.")] = None,
    quantity: Annotated[Text, Option(metavar="NAME", help="Files: current, vth or frequency.")] = None,
    kind: Annotated[Text, Option(metavar="NAME", help="Files: rtn, recovery, stress or sweep.")] = None,
    idvg: Annotated[
        Text, Option(metavar="FILE", help="Files: convert currents to threshold shifts by this curve.")
    ] = None,
    vg: Annotated[Text, Option(metavar="X", help="Files: the gate voltage of the traces.")] = None,
    vd: Annotated[Text, Option(metavar="X", help="Files: their drain voltage.")] = None,
    stress_time: Annotated[Text, Option(metavar="X", help="Files: the stress before a recovery.")] = None,
    aperture: Annotated[
        Text, Option(metavar="X", help="Files: the time that each sample integrates.")
    ] = None,
    names: Annotated[
        Text,
        Option(metavar="PATTERN", help='Files: what their names say, as in "dev{device}_{stress_time}".'),
    ] = None,
    out: Annotated[Path | None, Option(metavar="RUN", help="Files: collect them into this new run.")] = None,
    method: Annotated[
        str, Option(metavar="NAME", help="auto or mle; for RTN also mcmc, gmm or gmm-aic.")
    ] = "auto",
    plugins: Annotated[
        Path | None,
        Option(metavar="FILE", help="A plug-in with your own method, or a bench file that names it."),
    ] = None,
    response: Annotated[
        Text, Option(metavar="X", help="The time constant of the meter's filter; 0 for none.")
    ] = None,
    traps: Annotated[int | None, Option(metavar="N", help="Fit this many traps in every trace.")] = None,
    gm: Annotated[Text, Option(metavar="X", help="Convert currents by this transconductance: 20uS.")] = None,
    threshold_current: Annotated[
        Text, Option(metavar="X", help="The current that defines a sweep's threshold. Default: 100nA.")
    ] = None,
    amperes: Annotated[bool, Option("--amperes", help="Run: leave currents unconverted.")] = False,
    name: Annotated[
        Text, Option("--name", metavar="NAME", help="Run: the result set. Default: the method and version.")
    ] = None,
    select: Select = None,
    into: Annotated[
        Path | None, Option(metavar="DIR", help="Run: keep the result set in this folder.")
    ] = None,
    workers: Annotated[int | None, Option(metavar="N", help="Local processes. Default: all cores.")] = None,
    scheduler: Annotated[Text, Option(metavar="ADDRESS", help="Work on this Dask cluster.")] = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the result, or a sheet of many: .png, .pdf or .svg.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Find the traps and emissions in your own files, or analyse a run again.

    A path that cannot be read is reported, the others are analysed, and the exit code is 2.
    """
    from labrtn.cli.findings import Printer
    from labrtn.pipeline.importing.collecting import check_new_folder
    from labrtn.pipeline.importing.importer import ImportOptions
    from labrtn.pipeline.trace.settings import Settings
    from labrtn.pipeline.workers.executor import Executor

    defining = _quantity("--threshold-current", threshold_current, "A", Settings.threshold_current)
    time_constant = _quantity("--response", response, "s")
    settings = Settings.from_options(
        method.lower(), plugins, _quantity("--gm", gm, "S"), amperes, defining, time_constant, traps
    )
    reading = {"time": time, "signal": signal, "dt": dt, "quantity": quantity, "kind": kind}
    conditions = {
        "vg": _quantity("--vg", vg, "V"),
        "vd": _quantity("--vd", vd, "V"),
        "stress_time": _quantity("--stress-time", stress_time, "s"),
        "aperture": _quantity("--aperture", aperture, "s"),
        "stated_gm": settings.gm,
    }
    stated = ImportOptions(reading=_given(reading), conditions=_given(conditions), names=names, idvg=idvg)
    if gm and idvg:
        raise InputError("give --idvg or --gm, not both")
    if stress_time and conditions["stress_time"] <= 0:
        raise InputError("--stress-time must be positive")
    if aperture and conditions["aperture"] < 0:
        raise InputError("--aperture must be zero or positive")
    printer = Printer(as_json=as_json)
    files, runs = _sorted_out(paths, printer)
    if runs and not files:
        _refuse(
            "files, not to a run",
            **reading,
            idvg=idvg,
            vg=vg,
            vd=vd,
            stress_time=stress_time,
            aperture=aperture,
            names=names,
        )
    if runs:
        _refuse("files, and a run is among the paths", out=out)
    elif files:
        _refuse("a run; --out makes one of files", name=name, select=select, into=into, amperes=amperes)
    if out:
        check_new_folder(out)
    if plot:
        from labrtn.view.charts.sheets import check_picture

        check_picture(plot)
    with Executor(workers, scheduler) as executor:
        if files:
            _analyze_files(files, stated, out, settings, executor, printer)
        for run in list(runs):
            try:
                _analyze_run(run, settings, executor, printer, name=name, select=select or (), into=into)
            except (InputError, DamagedRunError) as error:
                printer.refuse(run, error)
                runs.remove(run)
    code = printer.finish()
    if plot:
        from labrtn.cli.plots import plot_traces

        plot_traces(files, stated, runs, select or (), settings, plot)
    raise Exit(code)


def _sorted_out(arguments: list[str], printer: "Printer") -> tuple[list[Path], list[Path]]:
    """The files and the runs."""
    from labrtn.formats import expand_paths
    from labrtn.store.journal import is_run

    found: dict[Path, Path] = {}
    for argument in arguments:
        try:
            for path in [Path(argument)] if is_run(Path(argument)) else expand_paths([argument]):
                found.setdefault(path.resolve(), path)
        except InputError as error:
            printer.refuse(argument, error)
        except OSError as error:
            printer.refuse(argument, InputError(f"{argument}: {error.strerror}"))
    return [path for path in found.values() if not is_run(path)], list(filter(is_run, found.values()))


def _analyze_files(
    files: list[Path],
    stated: "ImportOptions",
    out: Path | None,
    settings: "Settings",
    executor: "Executor",
    printer: "Printer",
) -> None:
    from labrtn.formats.options import read_options
    from labrtn.pipeline import listing
    from labrtn.pipeline.importing.collecting import collect
    from labrtn.pipeline.importing.importer import Importer
    from labrtn.pipeline.result_sets.reanalysis import analyze_into_set
    from labrtn.store.results import ONLINE

    read_options(files[0], **stated.reading)  # a wrong flag is reported once, and not for each file
    items = Importer(stated, printer.refuse).take(files)
    if out is None:
        printer.files(listing.analyze_files(items, settings, executor))
    elif collect(items, out, asdict(stated)):
        with _progress(out) as progress:
            file, everything = analyze_into_set(out, settings, executor, name=ONLINE, progress=progress)
        printer.files(listing.list_run(out, file, everything), collected_in=out)


def _analyze_run(
    run: Path, settings: "Settings", executor: "Executor", printer: "Printer", **options: Any
) -> None:
    from labrtn.pipeline import listing
    from labrtn.pipeline.result_sets.reanalysis import analyze_into_set

    with _progress(run) as progress:
        file, selection = analyze_into_set(run, settings, executor, progress=progress, **options)
    printer.run(run, file, settings, listing.list_run(run, file, selection))


@contextmanager
def _progress(run: Path) -> Iterator[Callable[[int, int], None]]:
    """A bar on a terminal; elsewhere, a line at every tenth of a long job."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    console = Console(stderr=True)
    columns = BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False, refresh_per_second=2)
    task = bar.add_task("", total=None)

    def advance(done: int, total: int) -> None:
        if console.is_terminal:
            bar.start()
            bar.update(task, completed=done, total=total)
        elif total >= 200 and done % (total // 10) == 0:
            print(f"{run}: {done:,} of {total:,} analysed", file=sys.stderr, flush=True)

    try:
        yield advance
    except KeyboardInterrupt:
        print(f"Stopped. The results so far are kept, and analysing {run} again carries on.", file=sys.stderr)
        raise
    finally:
        if bar.live.is_started:
            bar.stop()


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _refuse(only_for: str, **given: object) -> None:
    if flags := [
        f"--{name.replace('_', '-')}" for name, value in given.items() if value not in (None, False)
    ]:
        raise InputError(f"{' and '.join(flags)} appl{'y' if len(flags) > 1 else 'ies'} only to {only_for}")


def _quantity(flag: str, text: str | None, unit: str, default: float | None = None) -> Any:
    from labrtn.core.units import parse_quantity

    try:
        return default if text is None else parse_quantity(text.replace("A/V", "S"), unit)
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None
