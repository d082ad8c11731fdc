"""The command `analyze`, which analyzes a user's data files, or analyzes a stored run again.

`labrtn.pipeline` does the work, and `labrtn.cli.printer` prints the results.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

from labrtn.cli.options import Json, Select, parse_option, refuse_options
from labrtn.errors import DamagedRunError, InputError

if TYPE_CHECKING:
    from labrtn.cli.printer import Printer
    from labrtn.pipeline.importing.importer import ImportOptions
    from labrtn.pipeline.trace.settings import Settings
    from labrtn.pipeline.workers.executor import Executor

Text = str | None

_FILES, _RUNS = "Options for files", "Options for runs"  # headings in the help
_MIN_TRACES_FOR_PROGRESS = 200  # without a terminal, a smaller job prints no progress


def analyze(
    paths: Annotated[
        list[str],
        Argument(metavar="PATH...", help='Data files, folders of them, patterns such as "*.csv", or runs.'),
    ],
    time: Annotated[
        Text,
        Option(
            metavar="COLUMN",
            help='The time column: its name, its number, a number with a unit such as "1 (ms)", or another'
            " file.",
            rich_help_panel=_FILES,
        ),
    ] = None,
    signal: Annotated[
        Text,
        Option(
            metavar="COLUMN",
            help='The column to analyze: its name, its number, a number with a unit such as "2 (nA)", or '
            '"all".',
            rich_help_panel=_FILES,
        ),
    ] = None,
    dt: Annotated[
        Text, Option(metavar="TIME", help="The time between samples, such as 5ms.", rich_help_panel=_FILES)
    ] = None,
    quantity: Annotated[
        Text,
        Option(metavar="NAME", help="What the signal is: current, vth or frequency.", rich_help_panel=_FILES),
    ] = None,
    kind: Annotated[
        Text,
        Option(
            metavar="NAME", help="What was measured: rtn, recovery, stress or sweep.", rich_help_panel=_FILES
        ),
    ] = None,
    idvg: Annotated[
        Text,
        Option(
            metavar="FILE",
            help="Convert the currents to threshold shifts with the Id-Vg sweep in this file.",
            rich_help_panel=_FILES,
        ),
    ] = None,
    vg: Annotated[
        Text, Option(metavar="VOLTAGE", help="The gate voltage during the traces.", rich_help_panel=_FILES)
    ] = None,
    vd: Annotated[
        Text, Option(metavar="VOLTAGE", help="The drain voltage during the traces.", rich_help_panel=_FILES)
    ] = None,
    stress_time: Annotated[
        Text,
        Option(metavar="TIME", help="The length of the stress before a recovery.", rich_help_panel=_FILES),
    ] = None,
    aperture: Annotated[
        Text, Option(metavar="TIME", help="The integration time of each sample.", rich_help_panel=_FILES)
    ] = None,
    names: Annotated[
        Text,
        Option(
            metavar="PATTERN",
            help="Read the conditions from the file names, with a pattern such as "
            '"dev{device}_{stress_time}".',
            rich_help_panel=_FILES,
        ),
    ] = None,
    out: Annotated[
        Path | None,
        Option(
            metavar="RUN", help="Collect the files into a new run in this folder.", rich_help_panel=_FILES
        ),
    ] = None,
    method: Annotated[
        str,
        Option(
            metavar="NAME", help="The method of analysis: auto or mle. For RTN, also mcmc, gmm or gmm-aic."
        ),
    ] = "auto",
    plugins: Annotated[
        Path | None,
        Option(metavar="FILE", help="A plug-in with your own method, or a bench file that names it."),
    ] = None,
    response: Annotated[
        Text,
        Option(metavar="TIME", help="The time constant of the meter's low-pass filter, or 0 if it has none."),
    ] = None,
    traps: Annotated[
        int | None, Option(metavar="N", help="Fit exactly this many traps in every trace.")
    ] = None,
    gm: Annotated[
        Text,
        Option(
            metavar="SIEMENS",
            help="Convert the currents to threshold shifts with this transconductance, such as 20uS.",
        ),
    ] = None,
    threshold_current: Annotated[
        Text,
        Option(
            metavar="CURRENT",
            help="The drain current that defines the threshold voltage of a sweep. Default: 100nA.",
        ),
    ] = None,
    amperes: Annotated[
        bool,
        Option("--amperes", help="Do not convert the currents to threshold shifts.", rich_help_panel=_RUNS),
    ] = False,
    name: Annotated[
        Text,
        Option(
            "--name",
            metavar="NAME",
            help="The name of the new result set. By default it is made of the method and labrtn's version.",
            rich_help_panel=_RUNS,
        ),
    ] = None,
    select: Select = None,
    into: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="Store the result set in this folder, and not in the run.",
            rich_help_panel=_RUNS,
        ),
    ] = None,
    workers: Annotated[
        int | None,
        Option(metavar="N", help="The number of processes on this computer. Default: one for each core."),
    ] = None,
    scheduler: Annotated[
        Text, Option(metavar="ADDRESS", help="Use the Dask cluster whose scheduler has this address.")
    ] = None,
    plot: Annotated[
        Path | None,
        Option(metavar="FILE", help="Draw the traces with their fits into this .png, .pdf or .svg file."),
    ] = None,
    as_json: Json = False,
) -> None:
    """Find the traps and emissions in data files or in a run.

    labrtn guesses the columns, the units and the kind of each file. The options for files replace its
    guesses. A run gets a new result set, and keeps its earlier ones.

    If a path cannot be read, the others are still analyzed, and the exit code is 2.
    """
    from labrtn.cli.printer import Printer
    from labrtn.pipeline.importing.collecting import check_new_folder
    from labrtn.pipeline.importing.importer import ImportOptions
    from labrtn.pipeline.trace.settings import Settings
    from labrtn.pipeline.workers.executor import Executor

    vth_current = parse_option("--threshold-current", threshold_current, "A")
    vth_current = Settings.threshold_current if vth_current is None else vth_current
    time_constant = parse_option("--response", response, "s")
    settings = Settings.from_options(
        method.lower(), plugins, parse_option("--gm", gm, "S"), amperes, vth_current, time_constant, traps
    )
    reading = {"time": time, "signal": signal, "dt": dt, "quantity": quantity, "kind": kind}
    conditions: dict[str, Any] = {
        "vg": parse_option("--vg", vg, "V"),
        "vd": parse_option("--vd", vd, "V"),
        "stress_time": parse_option("--stress-time", stress_time, "s"),
        "aperture": parse_option("--aperture", aperture, "s"),
        "stated_gm": settings.gm,
    }
    import_options = ImportOptions(
        reading=_given(reading), conditions=_given(conditions), names=names, idvg=idvg
    )
    if gm and idvg:
        raise InputError("give --idvg or --gm, not both")
    if stress_time and conditions["stress_time"] <= 0:
        raise InputError("--stress-time must be positive")
    if aperture and conditions["aperture"] < 0:
        raise InputError("--aperture must be zero or positive")
    printer = Printer(as_json=as_json)
    files, runs = _find_files_and_runs(paths, printer)
    if runs and not files:
        refuse_options(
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
        refuse_options("files, but one of the paths is a run", out=out)
    elif files:
        refuse_options(
            "a run; use --out to collect files into a run",
            name=name,
            select=select,
            into=into,
            amperes=amperes,
        )
    if out:
        check_new_folder(out)
    if plot:
        from labrtn.view.charts.sheets import check_picture_path

        check_picture_path(plot)
    with Executor(workers, scheduler) as executor:
        if files:
            _analyze_files(files, import_options, out, settings, executor, printer)
        for run in list(runs):
            try:
                _analyze_run(run, settings, executor, printer, name=name, select=select or (), into=into)
            except (InputError, DamagedRunError) as error:
                printer.refuse(run, error)
                runs.remove(run)
    code = printer.finish()
    if plot:
        from labrtn.cli.plots import plot_traces

        plot_traces(files, import_options, runs, select or (), settings, plot)
    raise Exit(code)


def _find_files_and_runs(arguments: list[str], printer: "Printer") -> tuple[list[Path], list[Path]]:
    """Expand folders and patterns, and return the files and the runs.

    Report each path that cannot be read.
    """
    from labrtn.formats import expand_paths
    from labrtn.store.journal import is_run

    unique_paths: dict[Path, Path] = {}  # as the user wrote them, by resolved path
    for argument in arguments:
        try:
            paths = [Path(argument)] if is_run(Path(argument)) else expand_paths([argument])
            for path in paths:
                unique_paths.setdefault(path.resolve(), path)
        except InputError as error:
            printer.refuse(argument, error)
        except OSError as error:
            printer.refuse(argument, InputError(f"{argument}: {error.strerror}"))
    files = [path for path in unique_paths.values() if not is_run(path)]
    runs = [path for path in unique_paths.values() if is_run(path)]
    return files, runs


def _analyze_files(
    files: list[Path],
    import_options: "ImportOptions",
    out: Path | None,
    settings: "Settings",
    executor: "Executor",
    printer: "Printer",
) -> None:
    """Analyze files and print their results. With `out`, first collect them into a new run."""
    from labrtn.formats.options import read_options
    from labrtn.pipeline import listing
    from labrtn.pipeline.importing.collecting import collect
    from labrtn.pipeline.importing.importer import Importer
    from labrtn.pipeline.result_sets.reanalysis import analyze_into_set
    from labrtn.store.results import ONLINE

    read_options(files[0], **import_options.reading)  # a wrong flag is reported once, and not for each file
    items = Importer(import_options, printer.refuse).take(files)
    if out is None:
        printer.files(listing.analyze_files(items, settings, executor))
    elif collect(items, out, asdict(import_options)):
        with _progress(out) as progress:
            file, everything = analyze_into_set(out, settings, executor, name=ONLINE, progress=progress)
        printer.files(listing.list_run(out, file, everything), collected_in=out)


def _analyze_run(
    run: Path, settings: "Settings", executor: "Executor", printer: "Printer", **options: Any
) -> None:
    """Make or complete a result set of a run, and print its results."""
    from labrtn.pipeline import listing
    from labrtn.pipeline.result_sets.reanalysis import analyze_into_set

    with _progress(run) as progress:
        file, selection = analyze_into_set(run, settings, executor, progress=progress, **options)
    printer.run(run, file, settings, listing.list_run(run, file, selection))


@contextmanager
def _progress(run: Path) -> Iterator[Callable[[int, int], None]]:
    """Yield a function that shows progress: a bar on a terminal, or else a line at each tenth of the job."""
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
        elif total >= _MIN_TRACES_FOR_PROGRESS and done % (total // 10) == 0:
            print(f"{run}: {done:,} of {total:,} analyzed", file=sys.stderr, flush=True)

    try:
        yield advance
    except KeyboardInterrupt:
        print("Stopped. The results so far are kept. Repeat the command to continue.", file=sys.stderr)
        raise
    finally:
        if bar.live.is_started:
            bar.stop()


def _given(options: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}
