"""Checks the stored data of a run against their checksums, for `labrtn verify`.

This covers the metadata, the journal, the samples, the columns, the result sets and the corrections. The log
files have no checksums, and are not checked.
"""

import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from labrtn.errors import DamagedRunError
from labrtn.store.arrays import column_values
from labrtn.store.corrections import Corrections
from labrtn.store.journal import Journal, trace_name
from labrtn.store.layout import JOURNAL, REVIEW
from labrtn.store.reader import SampleReader
from labrtn.store.results import ResultReader, result_sets


def find_damage(path: Path) -> Iterator[str]:
    """Yield one sentence for each damaged part of the run at `path`. The run may still be going on."""
    try:
        journal = Journal(path)
    except DamagedRunError as error:
        yield str(error)
        return
    reader = SampleReader(path, journal.groups)
    for line in journal.damaged_lines:
        yield f"{JOURNAL} is damaged at line {line}"
    if "created" not in journal.latest:
        yield f"{JOURNAL} is missing, or has lost its first line"
    for name, checksum in journal.latest.get("created", {}).get("files", {}).items():
        if not (path / name).is_file() or zlib.crc32((path / name).read_bytes()) != checksum:
            yield f"{name} is missing or damaged"
    for entry in list(journal.traces):
        try:
            reader.read(entry)
        except DamagedRunError as error:
            yield str(error)
    for kind in journal.groups:
        yield from _column_damage(journal, reader, kind)
    for name in result_sets(path):
        results = ResultReader(path, name)
        results.refresh()
        for line in results.damaged_lines:
            yield f"result set '{name}' is damaged at line {line}; analyze the run again to replace it"
    for line in Corrections(path).damaged_lines:
        yield f"{REVIEW} is damaged at line {line}, so a correction or an undo is lost"


def _column_damage(journal: Journal, reader: SampleReader, kind: str) -> Iterator[str]:
    """Yield the damage to the columns of one kind of trace, found by comparing them with the journal."""
    finished = journal.state() == "finished"
    columns = {}
    # Read `stored` first. It is written last, so the other columns are then at least as new.
    for name in reversed(reader.arrays.columns(kind)):
        try:
            columns[name] = reader.arrays.read_column(kind, name)
        except Exception as error:  # each codec has errors of its own
            yield f"column {kind}/{name} is damaged ({str(error).split('. ')[0]}); the journal has it"
    journal.refresh()
    entries = {entry["row"]: entry for entry in journal.traces if entry["kind"] == kind}
    marked = set(np.flatnonzero(columns.get("stored", [])).tolist())
    for row in sorted(marked - set(entries)):
        yield f"trace {kind}/{row} has lost its journal line"
    rows = sorted(entries if finished else marked & set(entries))  # a kill may leave the columns behind
    for name, values in columns.items():
        expected = column_values(name, [entries[row] for row in rows], len(rows))
        wrong = np.flatnonzero(~np.isclose(values[rows], expected, rtol=0, atol=0, equal_nan=True))
        if len(wrong):
            first = trace_name(entries[rows[wrong[0]]])
            yield f"column {kind}/{name} differs from the journal for {len(wrong)} traces, from {first}"
