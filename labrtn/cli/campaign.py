"""The commands `plan`, `run` and `resume`.

They call `labrtn.api`, and add the confirmation and the progress.
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from labrtn.cli.options import Analyze, BenchPath, Json, RecipeName, RunPath, Seed, Sim, SimPath, Speed
from labrtn.cli.output import command_line, print_json
from labrtn.cli.runs import describe_run
from labrtn.errors import InputError


def plan(
    recipe: RecipeName,
    bench: BenchPath = None,
    sim: Sim = False,
    sim_file: SimPath = None,
    as_json: Json = False,
    plot: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Draw the waveform that a B1530A will play into this .png, .pdf or .svg file.",
        ),
    ] = None,
    cycle: Annotated[
        int, typer.Option(metavar="N", min=1, help="The stress cycle whose waveform --plot draws.")
    ] = 1,
) -> None:
    """Check a recipe, and print its schedule.

    No instrument is used. Choose the bench with --bench, --sim or --sim-file.
    """
    from labrtn import api

    planned = api.plan(recipe, bench=bench, sim=sim_file or sim)
    if plot:
        from labrtn.view.charts.waveform import draw_waveform

        if cycle > (count := len(planned.waveforms)):
            raise InputError(f"this plan has {count} waveforms; each stress cycle on a B1530A is one")
        wave = planned.waveforms[cycle - 1]
        periods = [sum(pattern.ticks) * wave.tick for pattern in wave.patterns if pattern.loops > 1]
        close_up = 3 * max(periods, default=1e-6)  # seconds: three periods of an AC stress, or else 3 µs
        draw_waveform(plot, wave.corners, list(wave.end), wave.step_time or 0.0, wave.sample_times, close_up)
    if as_json:
        print_json(planned.summary())
    else:
        print(planned)


def run(
    recipe: RecipeName,
    out: Annotated[Path, typer.Option(metavar="RUN", help="A new folder in which to store the run.")],
    bench: BenchPath = None,
    sim: Sim = False,
    sim_file: SimPath = None,
    seed: Seed = None,
    speed: Speed = None,
    analyze: Analyze = True,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Start without asking for confirmation.")] = False,
) -> None:
    """Run a recipe.

    It prints the plan, and asks before it uses real instruments. Ctrl-C stops the run safely, and `labrtn
    resume` continues it.
    """
    from labrtn import api
    from labrtn.engine.running.folder import check_before_start

    planned, setup = api.prepare(recipe, bench, sim_file or sim, seed)
    setup.clock(0, speed=speed)  # refuses a bad speed before the question below
    check_before_start(planned, setup, out)
    print(planned, file=sys.stderr)
    if not setup.simulator and not yes:
        _ask()
    _execute_with_progress(
        out, lambda: api.start(planned, setup, out, speed, analyze), simulated=bool(setup.simulator)
    )


def resume(run: RunPath, bench: BenchPath = None, speed: Speed = None, analyze: Analyze = True) -> None:
    """Continue a run after any stop.

    No stress is repeated, and no stored trace is measured again. Give --bench only if the bench file has
    moved.
    """
    from labrtn import api
    from labrtn.store.journal import Journal

    simulated = bool(Journal(run).attributes.get("simulator"))
    _execute_with_progress(run, lambda: api.resume_run(run, bench, speed, analyze), simulated=simulated)


def _ask() -> None:
    """Ask for confirmation. Raises InputError unless the answer is yes."""
    print("Stress cannot be undone. Start? [y/N] ", end="", file=sys.stderr, flush=True)
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        print(file=sys.stderr)
        raise InputError("not started; answer y, or pass --yes in a script")


def _execute_with_progress(path: Path, execute: Callable[[], None], *, simulated: bool) -> None:
    """Execute a session with a progress bar. However it ends, print what was stored and how to continue."""
    from labrtn.cli.progress import showing_progress
    from labrtn.engine.safety.stopping import Stopped
    from labrtn.store.layout import JOURNAL

    try:
        with showing_progress(path, simulated=simulated):
            execute()
    except InputError:
        raise
    except BaseException as error:
        if (path / JOURNAL).exists():
            error.add_note(
                f"{describe_run(path, with_reason=False)}\nTo continue: {command_line('resume', path)}"
            )
        if isinstance(error, Stopped):
            print("\n".join([f"labrtn: {error}", *getattr(error, "__notes__", [])]), file=sys.stderr)
            raise typer.Exit(128 + error.number) from None  # as a shell reports an end by a signal
        raise
    print(describe_run(path))
