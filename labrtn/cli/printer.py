"""Prints the results of `labrtn analyze` as text or as JSON, and keeps track of its exit code.

Each trace is printed as soon as it is analyzed, so the memory in use does not grow with the number of traces.
A record is one trace's result, as `labrtn.pipeline.listing` gives it.
"""

import json
import sys
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path

from labrtn.analysis.text import count_text
from labrtn.cli.output import command_line, json_safe
from labrtn.cli.result_text import aligned, describe_result, warning_text
from labrtn.core.records import Json
from labrtn.errors import InputError
from labrtn.pipeline.trace.settings import Settings
from labrtn.store.layout import RESULTS, SWEEPS
from labrtn.store.results import ONLINE, set_file

_MAX_IN_FULL = 12  # a run with more traces than this gets only a summary
_WARNINGS_SHOWN = 3  # a summary lists this many of the most common warnings


class Printer:
    """The output of one `labrtn analyze`. Call `finish` at the end."""

    def __init__(self, *, as_json: bool) -> None:
        self._as_json = as_json
        self._printed = 0  # the number of traces in the JSON so far
        # The keys of the JSON that follow "traces".
        self._rest: dict[str, list[Json]] = {"sweeps": [], "result_sets": [], "errors": []}
        self._failures = Counter[str]()  # by cause: "input" or "fault"

    def refuse(self, path: object, error: Exception) -> None:
        """Report a path that cannot be analyzed. The same message twice in a row is printed only once."""
        errors = self._rest["errors"]
        if not errors or errors[-1]["message"] != str(error):
            print(f"labrtn: {error}", file=sys.stderr)
            errors.append({"path": str(path), "message": str(error)})
        self._failures["input" if isinstance(error, InputError) else "fault"] += 1

    def files(self, records: Iterable[Json], *, collected_in: Path | None = None) -> None:
        """Print the result of each file's traces. `collected_in` is the new run that holds them, if any."""
        tally = _Tally()
        for record in records:
            self._one(record, tally, in_full=True)
        self._close(tally, summed_up=tally.total > 1)
        if collected_in:
            self._rest["result_sets"].append(
                {"run": str(collected_in), "name": ONLINE, "file": str(set_file(collected_in, ONLINE))}
            )
            self._say(f"Collected into {collected_in}. Next: {command_line('stats', collected_in)}")

    def run(self, run: Path, file: Path, settings: Settings, records: Iterable[Json]) -> None:
        """Print a summary of the result set in `file`, with each trace's result if there are only a few."""
        tally = _Tally()
        traces = tally.without_sweeps(records)
        first = list(islice(traces, _MAX_IN_FULL + 1))
        for record in chain(first, traces):
            self._one(record, tally, in_full=len(first) <= _MAX_IN_FULL)
        self._close(tally, summed_up=True)
        results = file.stem if file.parent == run / RESULTS else str(file)
        self._rest["result_sets"].append({"run": str(run), "name": file.stem, "file": str(file)})
        self._say(f"The result set '{file.stem}' ({settings}) is in {file}.")
        self._say(f"Next: {command_line('stats', run, '--results', results)}")

    def finish(self) -> int:
        """Complete the JSON, and return the exit code: 1 after a fault, 2 after bad input, or else 0."""
        if self._as_json:
            rest = json.dumps(json_safe(self._rest), indent=2)
            end_of_traces = "\n  ]," if self._printed else '{\n  "traces": [],'
            print(end_of_traces + rest.removeprefix("{"))
        if self._failures["fault"]:
            return 1
        return 2 if self._failures["input"] else 0

    def _one(self, record: Json, tally: "_Tally", *, in_full: bool) -> None:
        """Count one record, and print it. In text, it is printed only with `in_full`."""
        tally.add(record)
        if not self._as_json:
            if in_full:
                print(describe_result(record), end="\n\n", flush=True)
        elif record["kind"] in SWEEPS:
            self._rest["sweeps"].append(record)
        else:
            opening = ",\n" if self._printed else '{\n  "traces": [\n'
            print(opening + "    " + json.dumps(json_safe(record), allow_nan=False), end="")
            self._printed += 1

    def _close(self, tally: "_Tally", *, summed_up: bool) -> None:
        """Print the summary of a group of records, and report those whose analysis failed."""
        if summed_up:
            self._say(str(tally))
        if tally.failures:
            count = count_text(tally.failures.total(), "trace")
            print(f"labrtn: {count} could not be analyzed, such as {tally.first_failure}", file=sys.stderr)
            self._failures += tally.failures

    def _say(self, text: str) -> None:
        if not self._as_json:
            print(text)


class _Tally:
    """Counts of the traces, traps, emissions and warnings in a group of records. It prints as a table."""

    def __init__(self) -> None:
        self.total = 0
        self.failures = Counter[str]()  # by cause: "input" or "fault"
        self.first_failure = ""
        self._kinds: dict[str, Counter[str]] = defaultdict(Counter)
        self._warnings, self._examples = Counter[str](), dict[str, str]()  # by code

    def add(self, record: Json) -> None:
        self.total += 1
        counts = {name: len(record.get(name, ())) for name in ("traps", "emissions")}
        self._kinds[record["kind"]].update(counts, count=1, trusted=int(record.get("trusted", False)))
        if cause := record.get("failed"):
            self.failures[cause] += 1
            self.first_failure = self.first_failure or f"{record['name']}: {record['warnings'][-1]}"
        # The first release stored no codes, so its warnings are not counted.
        messages = {diagnostic["code"]: diagnostic["message"] for diagnostic in record.get("diagnostics", ())}
        for code, message in messages.items():
            self._warnings[code] += 1
            self._examples.setdefault(code, message)

    def without_sweeps(self, records: Iterable[Json]) -> Iterator[Json]:
        """Count the sweeps, and yield the other records."""
        for record in records:
            if record["kind"] in SWEEPS:
                self.add(record)
            else:
                yield record

    def __str__(self) -> str:
        if not self.total:
            return "No traces are stored yet."
        names = ("count", "trusted", "traps", "emissions")
        rows = [
            [kind, *(f"{sums[name]:,}" if kind not in SWEEPS or name == "count" else "" for name in names)]
            for kind, sums in self._kinds.items()
        ]
        lines = [aligned([["kind", *names], *rows])]
        if self.total > _MAX_IN_FULL:
            lines += [
                warning_text(f"{count:,} like this: {self._examples[code]}")
                for code, count in self._warnings.most_common(_WARNINGS_SHOWN)
            ]
        return "\n".join(lines)
