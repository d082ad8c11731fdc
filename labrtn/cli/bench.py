"""The commands that set up, check and switch off a bench."""

import sys
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labrtn.cli.options import BenchPath, Seed, Sim, SimPath, command_line
from labrtn.errors import BenchError, InputError

if TYPE_CHECKING:
    from labrtn.engine.connection.setup import Setup

_USUAL_BENCH = Path("drivers") / "bench.yaml"


def init(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Default: this folder.")] = Path(),
) -> None:
    """Copy a bench file, the recipes and the simulator's files, to edit. Overwrites nothing."""
    from labrtn.cli.starter import starter_files

    for name, text in starter_files():
        if (target := folder / name).exists():
            print(f"kept  {target}")
            continue
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_text(text, "utf-8")
        except OSError as error:
            raise InputError(f"{target} cannot be written: {error.strerror}") from None
        print(f"wrote {target}")
    bench = folder / _USUAL_BENCH
    print(f"Next, edit {bench} and run: {command_line('doctor', '--bench', bench)}")
    print(f"For a probe station, start from {bench.with_name('probe-b1500a.yaml')} or probe-keithley.yaml.")


def doctor(
    bench: BenchPath = None,
    sim: Sim = False,
    sim_file: SimPath = None,
    outputs: Annotated[
        bool,
        typer.Option(
            "--outputs", help="Also power the chip, and try every kind of measurement at harmless bias."
        ),
    ] = False,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="For the timing and the report that --outputs writes.")
    ] = Path(),
    notify: Annotated[bool, typer.Option("--notify", help="Send a test message.")] = False,
) -> None:
    """Check a bench and measure its timing. Turns no output on unless asked."""
    from labrtn.engine.doctor.checks import BenchCheck

    check = BenchCheck(_setup(bench, sim_file or sim), out, outputs=outputs, notify=notify)
    problems = 0
    if outputs:
        try:
            out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{out} cannot be made: {error.strerror}") from None
    for finding in check.findings():
        print(finding, flush=True)
        problems += not finding.ok
    for path in check.write_files() if outputs else ():
        print(f"wrote {path}")
    untried = "" if outputs else " No measurement was tried or timed; --outputs does that."
    print(f"{problems or 'No'} problem{'s' * (problems > 1)} found.{untried}")
    raise typer.Exit(1 if problems else 0)


def safe(
    bench: BenchPath = None,
    sim: Sim = False,
    sim_file: SimPath = None,
    force: Annotated[bool, typer.Option("--force", help="Stop a run that is using the bench.")] = False,
) -> None:
    """Switch a bench off in order: sources, cells, rails, temperature."""
    from labrtn.engine.safety.switch_off import make_safe

    if faults := make_safe(_setup(bench, sim_file or sim), force=force):
        raise BenchError("THE BENCH MAY NOT BE SAFE. Check by hand:\n  " + "\n  ".join(faults))
    print("The bench is safe: sources off, any rails down, and any forcer heading for room temperature.")


def serve(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="For the bench file and the chip's record.")],
    sim_file: SimPath = None,
    seed: Seed = None,
) -> None:
    """Run the simulated bench as its own process, on loopback and in real time, until Ctrl-C."""
    import yaml

    from labrtn.engine.connection.setup import load_simulator
    from labrtn.sim.server import serving
    from labrtn.store.files import write_durably

    with serving(load_simulator(sim_file), seed or 0, folder) as bench:
        write_durably(
            folder / "bench.yaml", yaml.safe_dump(bench, default_flow_style=None, sort_keys=False).encode()
        )
        print(folder / "bench.yaml", flush=True)
        print("Serving. Give that file to --bench; Ctrl-C ends the bench.", file=sys.stderr)
        while True:
            threading.Event().wait(0.5)  # Windows delivers Ctrl-C only between waits


def _setup(bench: Path | None, sim: bool | Path) -> "Setup":
    """In a hurry, `labrtn safe` alone must do."""
    from labrtn.engine.connection.setup import Setup

    return Setup.choose(_USUAL_BENCH if bench is None and not sim and _USUAL_BENCH.exists() else bench, sim)
