"""Planning, running and resuming a campaign."""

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
    """Check a recipe against a bench and time it. No instrument is touched.

    `recipe` is a file, a built-in name, or a dict laid out like the file. `sim` is True or a simulator file.
    """
    return prepare(recipe, bench, sim)[0]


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
    """Run a recipe into a new folder, without asking. The bench is left safe however this ends."""
    planned, setup = prepare(recipe, bench, sim, seed)
    for warning in planned.warnings:
        logging.getLogger("labrtn").warning("labrtn: %s", warning)
    start(planned, setup, Path(out), speed, analyze)
    return _opened(out)


def resume(
    run: PathLike, *, bench: PathLike | None = None, speed: float | None = None, analyze: bool = True
) -> "Run":
    """Carry on after any stop. `bench` names the bench file if it has moved."""
    resume_run(Path(run), bench, speed, analyze)
    return _opened(run)


def prepare(
    recipe: RecipeLike, bench: PathLike | None, sim: bool | PathLike, seed: int | None = None
) -> tuple[Plan, Setup]:
    loaded = load_recipe(recipe)
    setup = Setup.choose(bench, sim, seed, suitable_simulator(loaded))
    return make_plan(loaded, setup.bench, Ledger.of(setup).stress()), setup


def start(planned: Plan, setup: Setup, out: Path, speed: float | None, analyze: bool) -> None:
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
    journal = Journal(path)
    with holding_run(path):
        if journal.state() == "finished":
            if analyze:
                _complete_analysis(path)
            return
        attributes = journal.attributes
        if "created" not in journal.latest and not journal.damaged_lines:
            finish_creating(journal)
        setup = Setup.of_run(attributes, bench)
        planned = make_plan(Recipe.parse(attributes["recipe"], SourceMap("the run's recipe")), setup.bench)

        def reopen(identities: dict[str, str]) -> Journal:
            for name, identity in identities.items():
                if identity != (first := attributes["instruments"][name]):
                    raise InputError(f"the {name} is '{identity}', but the run began with '{first}'")
            journal.refresh()  # the watchdog may have added to it
            return journal

        clock = setup.clock(attributes["origin"], journal.last_time, speed)
        if clock.now() < journal.last_time:
            raise InputError("the computer's clock is behind the run's last record; set the date and time")
        Session(path, planned, setup, clock, attributes["origin"], analyze).execute(reopen)


def _complete_analysis(path: Path) -> None:
    online = OnlineAnalysis(path)
    try:
        online.catch_up(give_up=lambda: False)
    finally:
        online.stop()
    if online.failure:
        raise BenchError(f"the analysis failed: {online.failure}")


def _attributes(planned: Plan) -> RunAttributes:
    devices = [asdict(device) for device in planned.devices]
    return {
        "name": planned.name,
        "notes": planned.notes,
        "recipe": planned.recipe.model_dump(mode="json", exclude_none=True),
        "recipe_as_written": planned.as_written.model_dump(mode="json", exclude_none=True),
        "plan": planned.summary(),
        "plugins": planned.plugins,
        "devices": {
            key: [device[key] for device in devices] for key in (devices[0] if devices else ["number"])
        },
    }


def _opened(path: PathLike) -> "Run":
    from labrtn.pipeline.run import open_run

    return open_run(path)
