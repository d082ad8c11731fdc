"""Named sets of analysis results, kept beside the raw data. Any of them can be rebuilt.

A set is one file of lines. An `about` line tells how it was made, a `result` line holds one trace's results,
and a `summary` line holds the running statistics up to that point.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from labrtn.errors import InputError
from labrtn.store.layout import RESULTS
from labrtn.store.lines import Entry, LineReader, LineWriter

ONLINE = "online"

Key = tuple[str, int]  # a trace's kind and row


def key_of(entry: Entry) -> Key:
    return entry["kind"], entry["row"]


def result_sets(run: Path) -> list[str]:
    return sorted(file.stem for file in (run / RESULTS).glob("*.jsonl"))


def _file(run: Path, name: str) -> Path:
    if not re.fullmatch(r"\w[\w.+-]{0,79}", name):
        raise InputError(f"'{name}' cannot name a result set; use letters, digits, '.', '-' and '_'")
    return run / RESULTS / f"{name}.jsonl"


class ResultReader:
    """Follows one set, which need not exist yet."""

    def __init__(self, run: Path, name: str = ONLINE) -> None:
        self.about: Entry = {}
        self.summary: Entry = {}
        self.done: set[Key] = set()
        self._lines = LineReader(_file(run, name))

    def refresh(self) -> list[Entry]:
        """The results added since the last call. Only their keys are kept, so that memory stays flat."""
        new = []
        for entry in self._lines.new_entries():
            if entry["event"] == "result":
                new.append(entry)
                self.done.add(key_of(entry))
            elif entry["event"] == "summary":
                self.summary = entry
            elif entry["event"] == "about":
                self.about = entry
        return new

    @property
    def damaged_lines(self) -> list[int]:
        return self._lines.damaged


@contextmanager
def writing_results(run: Path, name: str, *, patience: float = 0.0) -> Iterator[LineWriter]:
    """A set has one writer at a time."""
    from filelock import FileLock, Timeout

    file = _file(run, name)
    file.parent.mkdir(parents=True, exist_ok=True)
    try:
        held = FileLock(file.with_suffix(".lock")).acquire(timeout=patience)
    except Timeout:
        raise InputError(f"another process is writing the result set '{name}' of {run}") from None
    with held:
        lines = LineWriter(file)
        try:
            yield lines
        finally:
            lines.close()
