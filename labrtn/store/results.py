"""Named sets of analysis results, kept beside the raw data. Any of them can be rebuilt.

A set is one file of lines. An `about` line tells how it was made, a `selection` line which traces were asked
for, a `result` line holds one trace's results, and a `summary` line the running statistics up to that point.
If a trace has several result lines, the last one counts.
"""

import os
import re
import zlib
from array import array
from collections.abc import Iterator, Set
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Self

import numpy as np

from labrtn.analysis.descriptors import occupancy_of
from labrtn.analysis.inputs import polarity
from labrtn.errors import InputError
from labrtn.store.files import with_retries
from labrtn.store.journal import is_run
from labrtn.store.layout import DATA, RESULTS
from labrtn.store.lines import Entry, LineReader, LineWriter

ONLINE = "online"
SUFFIX = ".jsonl"

Key = tuple[str, int]  # a trace's kind and row
SetName = str | os.PathLike[str]  # a name, or the file of a set that is kept outside its run


def key_of(entry: Entry) -> Key:
    return entry["kind"], entry["row"]


def stored_defects(result: Entry) -> list[Entry]:
    """Return a result line's multi-state defects, each with its `levels`, `rates` and `occupancy`.

    The first release and the published methods give only the levels of the whole trace, where traps do
    not explain them. Those count as the states of one defect, which is marked `joint`.
    """
    if result.get("defects") or ("defects" in result and result["traps"]):
        return [defect | {"joint": False} for defect in result["defects"]]
    if len(result.get("rates", ())) < 2:
        return []
    levels, rates = np.array(result["levels"], float), np.array(result["rates"], float)
    rates = np.where(np.isfinite(rates) & ~np.eye(len(levels), dtype=bool), rates, 0.0)
    shifts = polarity(levels, result["quantity"]) * levels
    order = np.argsort(shifts)
    levels, rates = shifts[order] - shifts.min(), rates[order][:, order]
    return [{"levels": levels, "rates": rates, "occupancy": occupancy_of(rates), "joint": True}]


def quality_warning_codes(result: Entry) -> list[str]:
    """Return the codes for which a result line is not trusted. The first release stored none."""
    found = result.get("diagnostics", ())
    return list(dict.fromkeys(each["code"] for each in found if each["withholds_trust"]))


def result_sets(run: Path) -> list[str]:
    return sorted(file.stem for file in (run / RESULTS).glob(f"*{SUFFIX}"))


def set_file(run: Path, name: SetName) -> Path:
    text = os.fspath(name)
    if text.endswith(SUFFIX):
        return Path(text)
    if not re.fullmatch(r"\w[\w.+-]{0,79}", text):
        raise InputError(f"'{text}' cannot name a result set; use letters, digits, '.', '-' and '_'")
    return run / RESULTS / f"{text}{SUFFIX}"


def fingerprint(run: Path) -> str:
    """Ties a set to its run, wherever either is moved."""
    return f"{zlib.crc32((run / DATA / 'zarr.json').read_bytes()):08x}"


def describe_set(about: Entry) -> Entry:
    """What an `about` line says, for people."""
    return {
        "method": about.get("method", ""),
        "settings": ", ".join(f"{key}={value}" for key, value in about.get("settings", {}).items()),
        "version": about.get("versions", {}).get("labrtn", ""),
        "created": about.get("created", ""),
    }


def _main_set(run: Path) -> str:
    """The online set. If there is none, the default reanalysis, or else the latest."""
    names = result_sets(run)
    for name in (ONLINE, f"auto-{version('labrtn')}"):
        if name in names:
            return name
    return max(names, key=lambda name: set_file(run, name).stat().st_mtime, default=ONLINE)


class Index(Set[Key]):
    """Where in the file each trace's result begins, at eight bytes a trace."""

    def __init__(self) -> None:
        self._starts: dict[str, array[int]] = {}

    def put(self, key: Key, start: int) -> None:
        starts = self._starts.setdefault(key[0], array("q"))
        starts.extend([-1] * (key[1] + 1 - len(starts)))
        starts[key[1]] = start

    def start(self, key: Key) -> int:
        starts = self._starts.get(key[0], ())
        return starts[key[1]] if key[1] < len(starts) else -1

    def __contains__(self, key: object) -> bool:
        return isinstance(key, tuple) and self.start(key) >= 0

    def __iter__(self) -> Iterator[Key]:
        return (
            (kind, row) for kind, starts in self._starts.items() for row, at in enumerate(starts) if at >= 0
        )

    def __len__(self) -> int:
        return sum(len(starts) - starts.count(-1) for starts in self._starts.values())


class ResultReader:
    """Follows one set, which need not exist yet. With no name, it takes the run's main set.

    That is the online set from the moment there is one.
    """

    def __init__(self, run: Path, name: SetName | None = None) -> None:
        self._awaited = None if name else set_file(run, ONLINE)
        self._follow(set_file(run, name or _main_set(run)))

    def _follow(self, file: Path) -> None:
        self.file, self.name = file, file.stem
        self.about: Entry = {}
        self.summary: Entry = {}
        self.summary_is_behind = False
        self.done = Index()
        self._lines = LineReader(self.file)

    def refresh(self) -> list[Entry]:
        """The results added since the last call."""
        return list(self.new_results())

    def new_results(self) -> Iterator[Entry]:
        """The same, one at a time. Only their places are kept, so that memory stays flat."""
        if self._awaited and self.file != self._awaited and self._awaited.exists():
            self._follow(self._awaited)
        start = self._lines.position
        for entry in self._lines.new_entries():
            if entry["event"] == "result":
                self.done.put(key_of(entry), start)
                self.summary_is_behind = True
                yield entry
            elif entry["event"] == "summary":
                self.summary, self.summary_is_behind = entry, False
            elif entry["event"] == "about":
                self.about = entry
            start = self._lines.position

    def caught_up(self) -> Self:
        for _ in self.new_results():
            pass
        return self

    def get(self, key: Key) -> Entry | None:
        """The result of a trace, if one has been seen."""
        if key not in self.done:
            return None
        lines = LineReader(self.file)
        lines.position = self.done.start(key)
        return next(lines.new_entries())

    @property
    def damaged_lines(self) -> list[int]:
        return self._lines.damaged


def existing_results(run: Path, name: SetName, *, or_main: bool = True) -> ResultReader:
    """For a name that the user gave. With `or_main`, "online" stands for the main set, which may be empty."""
    is_main = or_main and name == ONLINE
    reader = ResultReader(run, None if is_main else name)
    if not is_main and is_run(run):
        if not reader.file.is_file():
            names = ", ".join(result_sets(run)) or "none"
            raise InputError(f"{run} has no result set '{name}'; it has: {names}")
        check_owner(run, reader.file)
    return reader


def check_owner(run: Path, file: Path) -> None:
    """A set in the run's own folder is above suspicion."""
    if file.parent.resolve() == (run / RESULTS).resolve() or not (file.exists() and file.stat().st_size):
        return
    about = next(LineReader(file).new_entries(), {})
    if about.get("run") != fingerprint(run):
        raise InputError(f"{file} is not a result set of {run}")


@contextmanager
def writing_results(run: Path, name: SetName, *, patience: float = 0.0) -> Iterator[LineWriter]:
    """A set has one writer at a time. Its damaged lines are dropped, so that their traces are done again."""
    from filelock import FileLock, Timeout

    file = set_file(run, name)
    check_owner(run, file)
    file.parent.mkdir(parents=True, exist_ok=True)
    try:
        held = FileLock(file.with_suffix(".lock")).acquire(timeout=patience)
    except Timeout:
        raise InputError(f"another process is writing the result set '{file.stem}' of {run}") from None
    with held:
        if (found := ResultReader(run, file).caught_up()).damaged_lines:
            _drop_damage(found)
        lines = LineWriter(file)
        try:
            yield lines
        finally:
            lines.close()


def _drop_damage(found: ResultReader) -> None:
    """Without its `about` line, nobody knows how the rest was made."""
    draft, damaged = found.file.with_suffix(".partial"), set(found.damaged_lines)
    with found.file.open("rb") as old, draft.open("wb") as new:
        new.writelines(line for number, line in enumerate(old, 1) if found.about and number not in damaged)
    with_retries(lambda: draft.replace(found.file))
