"""Checks and creates the folder of a new run. `labrtn.api` and the command `run` call it before a session.

An existing run is never overwritten, and a start that fails leaves nothing behind.
"""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from labrtn.core.units import show
from labrtn.engine.connection.setup import Setup
from labrtn.engine.planning.plan import Plan
from labrtn.engine.safety.locks import holding_run
from labrtn.errors import InputError
from labrtn.sim.truth import FOLDER as TRUTH
from labrtn.store.journal import Journal, is_run
from labrtn.store.layout import DATA, JOURNAL, LOCK, TRAFFIC
from labrtn.store.writer import create_run


def check_before_start(planned: Plan, setup: Setup, out: Path) -> None:
    """Raise InputError if the chip description is not verified, `out` is in use, or the disk is too full."""
    setup.require_verified_chip()
    if is_run(out):
        raise InputError(
            f"{out} already holds a run, which is never overwritten; use `labrtn resume`, or another --out"
        )
    # A start that was killed before the run existed leaves its lock file, and perhaps these other files.
    leftovers = (LOCK, TRAFFIC, TRUTH, DATA) if (out / LOCK).exists() else ()
    if out.exists() and (not out.is_dir() or any(file.name not in leftovers for file in out.iterdir())):
        raise InputError(f"{out} exists and is not an empty folder")
    needed, free = planned.summary()["bytes"], free_space(out)
    if free < needed:
        raise InputError(
            f"the run may need {show(needed, 'B')}, but the disk of {out} has {show(free, 'B')} free"
        )


@contextmanager
def new_folder(planned: Plan, setup: Setup, out: Path) -> Iterator[None]:
    """Create and lock the folder `out` for this block.

    If the block ends with no journal, undo the creation.
    """
    check_before_start(planned, setup, out)
    existed = out.exists()
    ours = False  # whether this process holds the folder, and so may remove it
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{out} cannot be made: {error.strerror}") from None
    try:
        with holding_run(out):
            check_before_start(planned, setup, out)  # another process may have used the folder meanwhile
            ours = True
            yield
    finally:
        if ours and not (out / JOURNAL).exists():
            shutil.rmtree(out, ignore_errors=True)
            if existed:
                out.mkdir(exist_ok=True)


def finish_creating(journal: Journal) -> None:
    """Complete a run whose process was killed while it created the files, before any output was on.

    Raises:
        InputError: If the run has samples. Its journal has then been lost, and it cannot be resumed safely.
    """
    if any((journal.path / DATA).rglob("c.*")):  # Zarr's chunk files
        raise InputError(f"{journal.path} has lost its {JOURNAL}, so its devices' history is unknown")
    create_run(journal.path, journal.attributes, journal.groups)
    journal.refresh()


def free_space(path: Path) -> int:
    """Return the free bytes on the disk of `path`, which need not exist yet."""
    nearest_existing = next(folder for folder in (path.resolve(), *path.resolve().parents) if folder.exists())
    return shutil.disk_usage(nearest_existing).free
