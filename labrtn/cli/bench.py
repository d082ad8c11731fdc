"""The commands `init`, `doctor`, `safe` and `serve`, which set up, check, switch off and simulate a bench."""

import sys
import threading
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from labrtn.cli.options import BenchPath, Seed, Sim, SimPath
from labrtn.cli.output import command_line
from labrtn.errors import BenchError, InputError

if TYPE_CHECKING:
    from labrtn.engine.connection.setup import Setup

_USUAL_BENCH = Path("drivers") / "bench.yaml"


def init(
    folder: Annotated[
        Path,
        typer.Argument(metavar="[DIR]", help="The folder to copy them into. Default: the current folder."),
    ] = Path(),
) -> None:
    """Copy example bench files and recipes for you to edit.

    The simulator's files and the JSON Schemas for editors are copied too. No existing file is overwritten.
    """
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
            "--outputs", help="Also power the chip, and try every kind of measurement at a harmless bias."
        ),
    ] = False,
    out: Annotated[
        Path,
        typer.Option(
            metavar="DIR", help="The folder for the timing file and the report that --outputs writes."
        ),
    ] = Path(),
    notify: Annotated[
        bool,
        typer.Option(
            "--notify", help="Send a test message to the URLs that the bench file's `notify` names."
        ),
    ] = False,
) -> None:
    """Check a bench, and measure its timing.

    No output is switched on unless you give --outputs. The default bench file is drivers/bench.yaml.
    """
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
    if outputs:
        for path in check.write_files():
            print(f"wrote {path}")
    untried = "" if outputs else " No measurement was tried or timed; --outputs does that."
    noun = "problems" if problems > 1 else "problem"
    print(f"{problems or 'No'} {noun} found.{untried}")
    raise typer.Exit(1 if problems else 0)


def safe(
    bench: BenchPath = None,
    sim: Sim = False,
    sim_file: SimPath = None,
    force: Annotated[
        bool, typer.Option("--force", help="If a run is using the bench, stop it safely first.")
    ] = False,
) -> None:
    """Switch a bench off in a safe order.

    The SMUs go off first. The devices then go to standby, the supply goes off, and the forcer returns to room
    temperature. The default bench file is drivers/bench.yaml.
    """
    from labrtn.engine.safety.switch_off import make_safe

    if faults := make_safe(_setup(bench, sim_file or sim), force=force):
        raise BenchError("THE BENCH MAY NOT BE SAFE. Check by hand:\n  " + "\n  ".join(faults))
    print("The bench is safe. The SMUs and any supply are off, and any forcer is set to room temperature.")


def serve(
    folder: Annotated[
        Path,
        typer.Argument(
            metavar="DIR", help="The folder for its bench file, and for the simulated chip's log."
        ),
    ],
    sim_file: SimPath = None,
    seed: Seed = None,
) -> None:
    """Run the simulated bench as a process of its own.

    It runs in real time, on this computer only, until you press Ctrl-C. Give the bench file that it writes to
    --bench in other commands.
    """
    import yaml

    from labrtn.engine.connection.setup import load_simulator
    from labrtn.sim.server import serving
    from labrtn.store.files import write_durably

    with serving(load_simulator(sim_file), seed or 0, folder) as bench:
        write_durably(
            folder / "bench.yaml", yaml.safe_dump(bench, default_flow_style=None, sort_keys=False).encode()
        )
        print(folder / "bench.yaml", flush=True)
        print("The simulated bench is running. Give that file to --bench. Ctrl-C ends it.", file=sys.stderr)
        while True:
            threading.Event().wait(0.5)  # Windows delivers Ctrl-C only between waits


def _setup(bench: Path | None, sim: bool | Path) -> "Setup":
    """Return the chosen bench, or the usual bench file, so that `labrtn safe` alone works in an emergency."""
    from labrtn.engine.connection.setup import Setup

    if bench is None and not sim and _USUAL_BENCH.exists():
        bench = _USUAL_BENCH
    return Setup.choose(bench, sim)
