"""Planning, running and resuming a campaign."""

import logging
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from labrtn.config.yamlfile import Source
from labrtn.core.units import show
from labrtn.engine.connection.setup import PathLike, Setup
from labrtn.engine.planning.plan import Plan, make_plan
from labrtn.engine.processes.online import OnlineAnalysis
from labrtn.engine.running.folder import free_space
from labrtn.engine.running.ledger import Ledger
from labrtn.engine.running.session import Session
from labrtn.engine.safety.locks import holding_run
from labrtn.errors import BenchError, InputError
from labrtn.sequences.recipe.schema import Recipe, RecipeLike, load_recipe
from labrtn.sim.truth import FOLDER as TRUTH
from labrtn.store.journal import Journal, is_run
from labrtn.store.layout import DATA, JOURNAL, LOCK, TRAFFIC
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
    carry_on(Path(run), bench, speed, analyze)
    return _opened(run)


def prepare(
    recipe: RecipeLike, bench: PathLike | None, sim: bool | PathLike, seed: int | None = None
) -> tuple[Plan, Setup]:
    loaded = load_recipe(recipe)
    setup = Setup.choose(bench, sim, seed, loaded)
    return make_plan(loaded, setup.bench, Ledger.of(setup).stress()), setup


def check_before_start(planned: Plan, setup: Setup, out: Path) -> None:
    setup.require_verified_chip()
    if is_run(out):
        raise InputError(
            f"{out} already holds a run, which is never overwritten; use `labrtn resume`, or another --out"
        )
    # A start that was killed before the run existed leaves its lock, and perhaps these beside it.
    leftovers = (LOCK, TRAFFIC, TRUTH, DATA) if (out / LOCK).exists() else ()
    if out.exists() and (not out.is_dir() or any(file.name not in leftovers for file in out.iterdir())):
        raise InputError(f"{out} exists and is not an empty folder")
    needed, free = planned.summary()["bytes"], free_space(out)
    if free < needed:
        raise InputError(
            f"the run may need {show(needed, 'B')}, but the disk of {out} has {show(free, 'B')} free"
        )


def start(planned: Plan, setup: Setup, out: Path, speed: float | None, analyse: bool) -> None:
    origin = time.time()
    clock = setup.clock(origin, speed=speed)

    def create(identities: dict[str, str]) -> Journal:
        create_run(
            out,
            _attributes(planned) | setup.attributes() | {"origin": origin, "instruments": identities},
            planned.groups,
        )
        return Journal(out)

    with _new_folder(planned, setup, out):
        Session(out, planned, setup, clock, origin, analyse).conduct(create)


def carry_on(path: Path, bench: PathLike | None, speed: float | None, analyse: bool) -> None:
    journal = Journal(path)
    with holding_run(path):
        if journal.state() == "finished":
            if analyse:
                _complete_analysis(path)
            return
        attributes = journal.attributes
        if "created" not in journal.latest and not journal.damaged_lines:
            _finish_creating(journal)
        setup = Setup.of_run(attributes, bench)
        planned = make_plan(Recipe.parse(attributes["recipe"], Source("the run's recipe")), setup.bench)

        def reopen(identities: dict[str, str]) -> Journal:
            for name, identity in identities.items():
                if identity != (first := attributes["instruments"][name]):
                    raise InputError(f"the {name} is '{identity}', but the run began with '{first}'")
            journal.refresh()  # the guardian may have added to it
            return journal

        clock = setup.clock(attributes["origin"], journal.last_time, speed)
        if clock.now() < journal.last_time:
            raise InputError("the computer's clock is behind the run's last record; set the date and time")
        Session(path, planned, setup, clock, attributes["origin"], analyse).conduct(reopen)


def _finish_creating(journal: Journal) -> None:
    """After a kill in the first second, before any output was on."""
    if any((journal.path / DATA).rglob("c.*")):
        raise InputError(f"{journal.path} has lost its {JOURNAL}, so its devices' history is unknown")
    create_run(journal.path, journal.attributes, journal.groups)
    journal.refresh()


def _complete_analysis(path: Path) -> None:
    online = OnlineAnalysis(path)
    try:
        online.catch_up(give_up=lambda: False)
    finally:
        online.stop()
    if online.failure:
        raise BenchError(f"the analysis failed: {online.failure}")


@contextmanager
def _new_folder(planned: Plan, setup: Setup, out: Path) -> Iterator[None]:
    """A start that fails before the run exists leaves nothing behind."""
    check_before_start(planned, setup, out)
    existed, ours = out.exists(), False
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{out} cannot be made: {error.strerror}") from None
    try:
        with holding_run(out):
            check_before_start(planned, setup, out)  # another run may have got in first
            ours = True
            yield
    finally:
        if ours and not (out / JOURNAL).exists():
            shutil.rmtree(out, ignore_errors=True)
            if existed:
                out.mkdir(exist_ok=True)


def _attributes(planned: Plan) -> dict[str, Any]:
    devices = [asdict(device) for device in planned.devices]
    return {
        "name": planned.recipe.name,
        "notes": planned.recipe.notes,
        "recipe": planned.recipe.model_dump(mode="json", exclude_none=True),
        "recipe_as_written": (planned.as_written or planned.recipe).model_dump(
            mode="json", exclude_none=True
        ),
        "plan": planned.summary(),
        "plugins": planned.plugins,
        "devices": {
            key: [device[key] for device in devices] for key in (devices[0] if devices else ["number"])
        },
    }


def _opened(path: PathLike) -> "Run":
    from labrtn.pipeline.run import open_run

    return open_run(path)
