"""Stores imported traces as a run, for `labrtn analyze FILE... --out RUN`.

Every command that takes a run then works on those files too. The samples are stored in double precision, so
that no digit of the files is lost.
"""

import os
import pickle
import shutil
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import IO

from labrtn.core.records import Json, RunAttributes, TraceEntry
from labrtn.errors import InputError
from labrtn.pipeline.importing.importer import Imported
from labrtn.store.files import with_retries
from labrtn.store.journal import Journal, is_run
from labrtn.store.layout import Group
from labrtn.store.writer import RunWriter, create_run

_UNKNOWN = "unknown"


def check_new_folder(out: Path) -> None:
    """Raise InputError unless `out` is an empty folder or does not exist."""
    if is_run(out):
        raise InputError(f"{out} already holds a run, which is never overwritten; use another --out")
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{out} exists and is not an empty folder")


def collect(items: Iterable[Imported], out: Path, options: Json) -> bool:
    """Store the traces as a new run in `out`. Return False, and make nothing, if there are none.

    The run is built in a temporary folder and moved only when it is complete, so a file that cannot be read
    or a full disk leaves no partial run. `options` says how the files were read, and is stored in the run's
    attributes.
    """
    out = out.resolve()
    draft = out.with_name(f".{out.name}.{os.getpid()}.partial")
    try:
        draft.mkdir(parents=True)
    except OSError as error:
        raise InputError(f"{out} cannot be made: {error.strerror}") from None
    try:
        with tempfile.TemporaryFile(dir=draft.parent) as spool:  # `create_run` needs all the sizes first
            entries = _spool(items, spool)
            if not entries:
                return False
            create_run(draft, _attributes(out.name, entries, options), _groups(entries))
            spool.seek(0)
            _write(draft, (pickle.load(spool) for _ in entries))
        check_new_folder(out)
        out.mkdir(exist_ok=True)  # it may be the current folder, which cannot be replaced
        for part in sorted(draft.iterdir()):
            with_retries(lambda: part.rename(out / part.name))  # noqa: B023 (is called at once)
        return True
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _spool(items: Iterable[Imported], spool: IO[bytes]) -> list[TraceEntry]:
    """Write the traces to a temporary file, so that they need not fit in memory, and return their entries."""
    entries = []
    for item in items:
        pickle.dump(Imported(item.entry, item.samples), spool)
        entries.append(item.entry)
    return entries


def _groups(entries: list[TraceEntry]) -> dict[str, Group]:
    """Return the size, the signal's name and the unit of the arrays for each kind of trace."""
    by_kind = defaultdict(list)
    for entry in entries:
        by_kind[entry["kind"]].append(entry)
    groups = {}
    for kind, of_kind in by_kind.items():
        signals = {(entry["quantity"], entry["unit"] or _UNKNOWN) for entry in of_kind}
        signal, units = signals.pop() if len(signals) == 1 else ("value", "mixed")
        groups[kind] = Group(
            len(of_kind), max(entry["n_valid"] for entry in of_kind), signal, units, "float64"
        )
    return groups


def _attributes(name: str, entries: list[TraceEntry], options: Json) -> RunAttributes:
    """Return the run's attributes. Each device is described by its first trace."""
    devices = {entry["device"]: entry for entry in reversed(entries) if "device" in entry}
    firsts = [devices[number] for number in sorted(devices)]
    return {
        "name": name,
        "notes": f"Collected from {len({entry['source'] for entry in entries})} files.",
        "origin": time.time(),
        "imported": options,
        "devices": {
            "number": sorted(devices),
            "label": [entry.get("label", entry["name"]) for entry in firsts],
            **{key: [entry.get(key, _UNKNOWN) for entry in firsts] for key in ("type", "geometry")},
            **{key: [entry.get(key) for entry in firsts] for key in ("width", "length")},
        },
    }


def _write(run: Path, items: Iterator[Imported]) -> None:
    with closing(RunWriter(Journal(run))) as writer:
        writer.start()
        for item in items:
            writer.add(item.entry, item.samples)
            writer.raise_if_failed()
        writer.finish()
        writer.raise_if_failed()
        writer.note({"event": "ended", "state": "finished", "reason": None})
