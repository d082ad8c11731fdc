"""The commands that plan, start and resume a campaign."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from labrtn.cli.options import (
    Analyze,
    BenchPath,
    Json,
    RecipeName,
    RunPath,
    Seed,
    Sim,
    SimPath,
    Speed,
    command_line,
    print_json,
)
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
        typer.Option(metavar="FILE", help="Draw the waveform that a B1530A will play, as PNG, SVG or PDF."),
    ] = None,
    cycle: Annotated[
        int, typer.Option(metavar="N", min=1, help="Which of the plan's waveforms to draw.")
    ] = 1,
) -> None:
    """Check and time a recipe. No instrument is touched."""
    from labrtn import api

    planned = api.plan(recipe, bench=bench, sim=sim_file or sim)
    if plot:
        from labrtn.view.charts.waveform import draw_waveform

        if cycle > (count := len(planned.waveforms)):
            raise InputError(f"this plan has {count} waveforms; each stress cycle on a B1530A is one")
        wave = planned.waveforms[cycle - 1]
        period = max((sum(each.ticks) * wave.tick for each in wave.patterns if each.loops > 1), default=1e-6)
        draw_waveform(
            plot, wave.corners, list(wave.end), wave.step_time or 0.0, wave.sample_times, 3 * period
        )
    if as_json:
        print_json(planned.summary())
    else:
        print(planned)


def run(
    recipe: RecipeName,
    out: Annotated[Path, typer.Option(metavar="RUN", help="A new folder for the run.")],
    bench: BenchPath = None,
    sim: Sim = False,
    sim_file: SimPath = None,
    seed: Seed = None,
    speed: Speed = None,
    analyze: Analyze = True,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="Do not ask before using instruments.")] = False,
) -> None:
    """Run a recipe. Ctrl-C stops it safely."""
    from labrtn import api
    from labrtn.engine.running.folder import check_before_start

    planned, setup = api.prepare(recipe, bench, sim_file or sim, seed)
    setup.clock(0, speed=speed)  # refuses a bad speed before the question below
    check_before_start(planned, setup, out)
    print(planned, file=sys.stderr)
    if not setup.simulator and not yes:
        _ask()
    _attend(out, lambda: api.start(planned, setup, out, speed, analyze), simulated=bool(setup.simulator))


def resume(run: RunPath, bench: BenchPath = None, speed: Speed = None, analyze: Analyze = True) -> None:
    """Carry on a run after any stop."""
    from labrtn import api
    from labrtn.store.journal import Journal

    simulated = bool(Journal(run).attributes.get("simulator"))
    _attend(run, lambda: api.resume_run(run, bench, speed, analyze), simulated=simulated)


def _ask() -> None:
    print("Stress cannot be undone. Start? [y/N] ", end="", file=sys.stderr, flush=True)
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        print(file=sys.stderr)
        raise InputError("not started; answer y, or pass --yes in a script")


def _attend(path: Path, execute: Callable[[], None], *, simulated: bool) -> None:
    """Show progress; at any end, say what was saved and how to go on."""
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
                f"{describe_run(path, with_reason=False)}\nTo carry on: {command_line('resume', path)}"
            )
        if isinstance(error, Stopped):
            print("\n".join([f"labrtn: {error}", *getattr(error, "__notes__", [])]), file=sys.stderr)
            raise typer.Exit(128 + error.number) from None
        raise
    print(describe_run(path))
