"""The public functions `plan`, `run` and `resume`, and the parts of them that the command line uses.

They join the recipe (`labrtn.sequences`) to the engine (`labrtn.engine`): they load the files, make the plan,
create or reopen the run's folder, and start a session.
"""

import logging
import time
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from labrtn.config.yamlfile import SourceMap
from labrtn.core.records import RunAttributes
from labrtn.engine.connection.setup import PathLike, Setup
from labrtn.engine.planning.plan import Plan
from labrtn.engine.processes.online import OnlineAnalysis
from labrtn.engine.running.folder import finish_creating, new_folder
from labrtn.engine.running.ledger import Ledger
from labrtn.engine.running.session import Session
from labrtn.engine.safety.locks import holding_run
from labrtn.errors import BenchError, InputError
from labrtn.sequences.recipe.planning import make_plan
from labrtn.sequences.recipe.schema import Recipe, RecipeLike, load_recipe
from labrtn.sequences.recipe.simulator import suitable_simulator
from labrtn.store.journal import Journal
from labrtn.store.writer import create_run

if TYPE_CHECKING:
    from labrtn.pipeline.run import Run


def plan(recipe: RecipeLike, *, bench: PathLike | None = None, sim: bool | PathLike = False) -> Plan:
    """Check a recipe against a bench, and compute its schedule. No instrument is used.

    Args:
        recipe: A recipe file, the name of a built-in recipe, or a dict with the same keys as a file.
        bench: The bench file. Give either this or `sim`.
        sim: True for the built-in simulated bench that suits the recipe, or a simulator file.

    Returns:
        The plan. Print it to read it, or call its `summary()`.

    Raises:
        InputError: If a file is not valid, or if the bench cannot run the recipe.

    Example:
        >>> import labrtn
        >>> recipe = {
        ...     "name": "two sweeps",
        ...     "devices": {"type": "pmos", "first": 2},
        ...     "steps": [{"idvg": {"stop": "-1.2 V", "vd": "-0.1 V"}}],
        ... }
        >>> labrtn.plan(recipe, sim=True).summary()["sweeps"]
        2
    """
    planned, _ = prepare(recipe, bench, sim)
    return planned


def run(
    recipe: RecipeLike,
    out: PathLike,
    *,
    bench: PathLike | None = None,
    sim: bool | PathLike = False,
    seed: int | None = None,
    speed: float | None = None,
    analyze: bool = True,
) -> "Run":
    """Run a recipe, and store its data in a new folder. It does not ask for confirmation.

    The bench is switched off however the run ends. After an error or Ctrl-C, `resume` continues the run.

    Args:
        recipe: A recipe file, the name of a built-in recipe, or a dict with the same keys as a file.
        out: The run's folder. It must be new or empty.
        bench: The bench file. Give either this or `sim`.
        sim: True for the built-in simulated bench that suits the recipe, or a simulator file.
        seed: Chooses the simulated chip and its noise. The default is 0.
        speed: Slows the simulation down to this many times real time. By default it runs as fast as it can.
        analyze: Whether to analyze the traces as they arrive, in another process.

    Returns:
        The finished run, as `open_run` returns it.

    Raises:
        InputError: If a file is not valid, the bench cannot run the recipe, or `out` cannot be used.
        BenchError: If an instrument or the disk fails.
        KeyboardInterrupt: If the run was asked to stop.

    Example:
        >>> import labrtn
        >>> recipe = {
        ...     "name": "noise",
        ...     "devices": {"type": "pmos", "first": 2},
        ...     "steps": [{"rtn": {"vg": "-0.6 V", "vd": "-0.1 V", "duration": "1 s", "interval": "10 ms"}}],
        ... }
        >>> labrtn.run(recipe, "my-run", sim=True, analyze=False).status["stored"]
        2
    """
    planned, setup = prepare(recipe, bench, sim, seed)
    for warning in planned.warnings:
        logging.getLogger("labrtn").warning("labrtn: %s", warning)
    start(planned, setup, Path(out), speed, analyze)
    return _opened(out)


def resume(
    run: PathLike, *, bench: PathLike | None = None, speed: float | None = None, analyze: bool = True
) -> "Run":
    """Continue a run after any stop. No stress is repeated, and no stored trace is measured again.

    For a run that has finished, it only completes the analysis.

    Args:
        run: The run's folder.
        bench: The bench file, if it has moved. Only its addresses, time-outs, notifications, plug-in files
            and estimates of the instruments' times may have changed.
        speed: Slows a simulated run down to this many times real time.
        analyze: Whether to analyze the traces as they arrive, in another process.

    Returns:
        The finished run, as `open_run` returns it.

    Raises:
        InputError: If the folder is not a run or is in use, or if the bench or the die is not the same.
        BenchError: If an instrument or the disk fails.
        KeyboardInterrupt: If the run was asked to stop.

    Example:
        >>> import labrtn
        >>> recipe = {"name": "pause", "steps": [{"wait": "1 h"}]}
        >>> _ = labrtn.run(recipe, "my-run", sim=True, analyze=False)
        >>> labrtn.resume("my-run", analyze=False).status["state"]
        'finished'
    """
    resume_run(Path(run), bench, speed, analyze)
    return _opened(run)


def prepare(
    recipe: RecipeLike, bench: PathLike | None, sim: bool | PathLike, seed: int | None = None
) -> tuple[Plan, Setup]:
    """Load the recipe and the bench, and return the plan with the setup on which it would run."""
    loaded = load_recipe(recipe)
    setup = Setup.choose(bench, sim, seed, suitable_simulator(loaded))
    stressed_in_earlier_runs = Ledger.of(setup).stress()
    return make_plan(loaded, setup.bench, stressed_in_earlier_runs), setup


def start(planned: Plan, setup: Setup, out: Path, speed: float | None, analyze: bool) -> None:
    """Create a run in the folder `out`, and execute its first session."""
    origin = time.time()
    clock = setup.clock(origin, speed=speed)

    def create(identities: dict[str, str]) -> Journal:
        create_run(
            out,
            _attributes(planned) | setup.attributes() | {"origin": origin, "instruments": identities},
            planned.groups,
        )
        return Journal(out)

    with new_folder(planned, setup, out):
        Session(out, planned, setup, clock, origin, analyze).execute(create)


def resume_run(path: Path, bench: PathLike | None, speed: float | None, analyze: bool) -> None:
    """Execute another session of a run.

    Raises InputError if the bench is not the one that the run began on.
    """
    journal = Journal(path)
    with holding_run(path):
        if journal.state() == "finished":
            if analyze:
                _complete_analysis(path)
            return
        attributes = journal.attributes
        if "created" not in journal.latest and not journal.damaged_lines:
            finish_creating(journal)  # the run was killed while its folder was being made
        setup = Setup.of_run(attributes, bench)
        # The stored recipe already names its devices, so the stress of other runs no longer matters.
        planned = make_plan(Recipe.parse(attributes["recipe"], SourceMap("the run's recipe")), setup.bench)

        def reopen(identities: dict[str, str]) -> Journal:
            for name, identity in identities.items():
                first = attributes["instruments"][name]
                if identity != first:
                    raise InputError(f"the {name} is '{identity}', but the run began with '{first}'")
            journal.refresh()  # the watchdog may have added to it
            return journal

        clock = setup.clock(attributes["origin"], journal.last_time, speed)
        if clock.now() < journal.last_time:
            raise InputError(
                "the computer's clock is earlier than the run's last event; set the date and time"
            )
        Session(path, planned, setup, clock, attributes["origin"], analyze).execute(reopen)


def _complete_analysis(path: Path) -> None:
    """Analyze the traces of a finished run that have no result yet."""
    online = OnlineAnalysis(path)
    try:
        online.catch_up(give_up=lambda: False)
    finally:
        online.stop()
    if online.failure:
        raise BenchError(f"the analysis failed: {online.failure}")


def _attributes(planned: Plan) -> RunAttributes:
    """Return what a run stores about its recipe, its plan and its devices."""
    devices = [asdict(device) for device in planned.devices]
    columns = list(devices[0]) if devices else ["number"]
    return {
        "name": planned.name,
        "notes": planned.notes,
        "recipe": planned.recipe.model_dump(mode="json", exclude_none=True),
        "recipe_as_written": planned.as_written.model_dump(mode="json", exclude_none=True),
        "plan": dict(planned.summary()),
        "plugins": planned.plugins,
        "devices": {key: [device[key] for device in devices] for key in columns},
    }


def _opened(path: PathLike) -> "Run":
    """Open a run. The import is late because the command line runs recipes without pandas and xarray."""
    from labrtn.pipeline.run import open_run

    return open_run(path)
