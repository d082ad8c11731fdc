"""Reads and writes result sets. A result set holds the results of one analysis of a run's traces.

A set is one file of JSON lines, normally `results/NAME.jsonl` in the run's folder. The set "online" is made
during the run, and each reanalysis adds another. Any set can be made again from the samples.

An `about` line says how the set was made, and a `selection` line which traces were asked for. A `result` line
holds the results of one trace; if a trace has several, the last one counts. A `summary` line holds the
running statistics of the lines before it. `labrtn.core.records` describes their keys.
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
from labrtn.core.records import AboutLine, DefectRecord, ResultLine, SelectionLine, SummaryLine, TraceEntry
from labrtn.errors import InputError
from labrtn.store.files import with_retries
from labrtn.store.journal import is_run
from labrtn.store.layout import DATA, RESULTS
from labrtn.store.lines import LineReader, LineWriter

ONLINE = "online"
SUFFIX = ".jsonl"

Key = tuple[str, int]  # a trace's kind and row, which identify it within its run
SetName = str | os.PathLike[str]  # a set's name, or the file of a set that is kept outside its run


def key_of(line: TraceEntry | ResultLine) -> Key:
    """Return the kind and the row of the trace that a journal line or a result line concerns."""
    return line["kind"], line["row"]


def stored_defects(result: ResultLine) -> list[DefectRecord]:
    """Return a result's multi-state defects, each with its `levels`, `rates`, `occupancy` and `joint`.

    The first release and the published methods do not separate such defects. Where two-state traps do not
    explain a trace, they give only its levels and the rates between them. These are returned as the states of
    one defect, with `joint` true.
    """
    if result.get("defects") or ("defects" in result and result["traps"]):
        return [defect | {"joint": False} for defect in result["defects"]]
    if len(result.get("rates", ())) < 2:
        return []
    levels, rates = np.array(result["levels"], float), np.array(result["rates"], float)
    rates = np.where(np.isfinite(rates) & ~np.eye(len(levels), dtype=bool), rates, 0.0)
    shifts = polarity(levels, result["quantity"]) * levels
    order = np.argsort(shifts)
    levels = shifts[order] - shifts.min()
    rates = rates[order][:, order]
    occupancy = occupancy_of(rates).tolist()
    return [{"levels": levels.tolist(), "rates": rates.tolist(), "occupancy": occupancy, "joint": True}]


def quality_warning_codes(result: ResultLine) -> list[str]:
    """Return the codes of the diagnostics that make a result untrusted. The first release stored none."""
    diagnostics = result.get("diagnostics", ())
    return list(dict.fromkeys(d["code"] for d in diagnostics if d["withholds_trust"]))


def result_sets(run: Path) -> list[str]:
    """Return the names of the sets in a run's folder, in alphabetical order."""
    return sorted(file.stem for file in (run / RESULTS).glob(f"*{SUFFIX}"))


def set_file(run: Path, name: SetName) -> Path:
    """Return the file of a set, which need not exist. Raise InputError if the name is not allowed."""
    text = os.fspath(name)
    if text.endswith(SUFFIX):
        return Path(text)
    if not re.fullmatch(r"\w[\w.+-]{0,79}", text):
        raise InputError(f"'{text}' cannot name a result set; use letters, digits, '.', '-' and '_'")
    return run / RESULTS / f"{text}{SUFFIX}"


def fingerprint(run: Path) -> str:
    """Return a checksum of the run's attributes. It ties a set to its run, even after a move."""
    return f"{zlib.crc32((run / DATA / 'zarr.json').read_bytes()):08x}"


def describe_set(about: AboutLine) -> dict[str, str]:
    """Return the `method`, `settings`, `version` and `created` of a set, as text for people."""
    return {
        "method": about.get("method", ""),
        "settings": ", ".join(f"{key}={value}" for key, value in about.get("settings", {}).items()),
        "version": about.get("versions", {}).get("labrtn", ""),
        "created": about.get("created", ""),
    }


def _main_set(run: Path) -> str:
    """Return the name of the online set, or else of the default reanalysis, or else of the latest set."""
    names = result_sets(run)
    for name in (ONLINE, f"auto-{version('labrtn')}"):
        if name in names:
            return name
    return max(names, key=lambda name: set_file(run, name).stat().st_mtime, default=ONLINE)


class ResultIndex(Set[Key]):
    """The keys of the traces that have a result, and the byte at which each result begins in the file.

    It takes eight bytes for each trace, so that a run of millions of traces needs little memory.
    """

    def __init__(self) -> None:
        self._starts: dict[str, array[int]] = {}  # by kind and row; -1 where there is no result

    def put(self, key: Key, start: int) -> None:
        kind, row = key
        starts = self._starts.setdefault(kind, array("q"))
        starts.extend([-1] * (row + 1 - len(starts)))
        starts[row] = start

    def start(self, key: Key) -> int:
        """Return the byte at which a trace's result begins, or -1 if it has none."""
        kind, row = key
        starts = self._starts.get(kind, ())
        return starts[row] if row < len(starts) else -1

    def __contains__(self, key: object) -> bool:
        return isinstance(key, tuple) and self.start(key) >= 0

    def __iter__(self) -> Iterator[Key]:
        return (
            (kind, row) for kind, starts in self._starts.items() for row, at in enumerate(starts) if at >= 0
        )

    def __len__(self) -> int:
        return sum(len(starts) - starts.count(-1) for starts in self._starts.values())


class ResultReader:
    """Reads one result set, which may still grow or may not exist yet. It reads nothing until it is asked.

    Without a `name` it reads the run's main set (see `_main_set`), and changes to the online set as soon as
    that exists.
    """

    def __init__(self, run: Path, name: SetName | None = None) -> None:
        self._preferred = None if name else set_file(run, ONLINE)
        self._open(set_file(run, name or _main_set(run)))

    def _open(self, file: Path) -> None:
        self.file, self.name = file, file.stem
        self.about: AboutLine = {}
        self.summary: SummaryLine = {}  # the latest
        self.summary_is_behind = False  # whether results have followed it
        self.done = ResultIndex()
        self._lines = LineReader[AboutLine | SelectionLine | ResultLine | SummaryLine](self.file)

    def refresh(self) -> list[ResultLine]:
        """Return the results that were added since the last read."""
        return list(self.new_results())

    def new_results(self) -> Iterator[ResultLine]:
        """Yield the results that were added since the last read. The reader keeps only their positions."""
        if self._preferred and self.file != self._preferred and self._preferred.exists():
            self._open(self._preferred)
        start = self._lines.position
        for line in self._lines.new_entries():
            if line["event"] == "result":
                self.done.put(key_of(line), start)
                self.summary_is_behind = True
                yield line
            elif line["event"] == "summary":
                self.summary = line
                self.summary_is_behind = False
            elif line["event"] == "about":
                self.about = line
            start = self._lines.position

    def caught_up(self) -> Self:
        """Read to the end of the file, and return the reader."""
        for _ in self.new_results():
            pass
        return self

    def get(self, key: Key) -> ResultLine | None:
        """Return a trace's result from the file, or None if the lines read so far hold none."""
        if key not in self.done:
            return None
        lines = LineReader[ResultLine](self.file)
        lines.position = self.done.start(key)
        return next(lines.new_entries())

    @property
    def damaged_lines(self) -> list[int]:
        """The numbers of the lines read so far whose checksum does not match, from 1."""
        return self._lines.damaged


def existing_results(run: Path, name: SetName, *, or_main: bool = True) -> ResultReader:
    """Return a reader of the set that a user has named. Raise InputError if the run has no such set.

    With `or_main`, the name "online" stands for the run's main set, which may be empty.
    """
    is_main = or_main and name == ONLINE
    reader = ResultReader(run, None if is_main else name)
    if not is_main and is_run(run):
        if not reader.file.is_file():
            names = ", ".join(result_sets(run)) or "none"
            raise InputError(f"{run} has no result set '{name}'; it has: {names}")
        check_owner(run, reader.file)
    return reader


def check_owner(run: Path, file: Path) -> None:
    """Raise InputError if the file is a set of another run. A set in the run's own folder is not checked."""
    if file.parent.resolve() == (run / RESULTS).resolve() or not (file.exists() and file.stat().st_size):
        return
    about = next(LineReader[AboutLine](file).new_entries(), AboutLine())
    if about.get("run") != fingerprint(run):
        raise InputError(f"{file} is not a result set of {run}")


@contextmanager
def writing_results(run: Path, name: SetName, *, timeout: float = 0.0) -> Iterator[LineWriter]:
    """Lock a set, and yield a writer that appends to it.

    Damaged lines are removed first, so that their traces are analyzed again. Raises InputError if another
    process holds the lock for longer than `timeout` seconds.
    """
    from filelock import FileLock, Timeout

    file = set_file(run, name)
    check_owner(run, file)
    file.parent.mkdir(parents=True, exist_ok=True)
    try:
        held = FileLock(file.with_suffix(".lock")).acquire(timeout=timeout)
    except Timeout:
        raise InputError(f"another process is writing the result set '{file.stem}' of {run}") from None
    with held:
        reader = ResultReader(run, file).caught_up()
        if reader.damaged_lines:
            _drop_damaged_lines(reader)
        lines = LineWriter(file)
        try:
            yield lines
        finally:
            lines.close()


def _drop_damaged_lines(reader: ResultReader) -> None:
    """Rewrite a set without its damaged lines. Empty it if the line that names its method is lost."""
    draft = reader.file.with_suffix(".partial")
    damaged = set(reader.damaged_lines)
    with reader.file.open("rb") as old, draft.open("wb") as new:
        if reader.about:
            new.writelines(line for number, line in enumerate(old, 1) if number not in damaged)
    with_retries(lambda: draft.replace(reader.file))
