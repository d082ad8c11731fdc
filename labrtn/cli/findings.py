"""Prints what `labrtn analyze` finds, trace by trace as it comes, so that memory stays flat."""

import json
import math
import re
import sys
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from textwrap import fill, indent
from typing import Any

import numpy as np

from labrtn.analysis.results import _aligned, _counted, _found, _ranged, _state_lines
from labrtn.cli.options import _strict, command_line
from labrtn.core.formatting import engineering
from labrtn.core.records import Json, to_float
from labrtn.errors import InputError
from labrtn.pipeline.trace.settings import Settings
from labrtn.store.layout import RESULTS, SWEEP, SWEEPS
from labrtn.store.results import ONLINE, set_file

_MAX_IN_FULL = 12  # traces of a run; more are summed up
_MAX_WARNINGS = 1000  # kinds of them that are counted
_WIDTH = 110
_FIGURES = {
    "vth_constant_current": ("Vth at constant current", "V"),
    "vth_max_gm": ("Vth by maximum gm", "V"),
    "gm_max": ("gm max", "S"),
    "subthreshold_slope": ("subthreshold slope", "V/decade"),
}


class Printer:
    def __init__(self, *, as_json: bool) -> None:
        self._as_json, self._printed = as_json, 0
        self._rest: dict[str, list[Json]] = {"sweeps": [], "result_sets": [], "errors": []}
        self._failures = Counter[str]()

    def refuse(self, path: object, error: Exception) -> None:
        if not any(earlier["message"] == str(error) for earlier in self._rest["errors"][-1:]):
            print(f"labrtn: {error}", file=sys.stderr)
            self._rest["errors"].append({"path": str(path), "message": str(error)})
        self._failures["input" if isinstance(error, InputError) else "fault"] += 1

    def files(self, records: Iterable[Json], *, collected_in: Path | None = None) -> None:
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
        """The exit code."""
        if self._as_json:
            rest = json.dumps(_strict(self._rest), indent=2)
            print(("\n  ]," if self._printed else '{\n  "traces": [],') + rest[1:])
        return 1 if self._failures["fault"] else 2 if self._failures["input"] else 0

    def _one(self, record: Json, tally: "_Tally", *, in_full: bool) -> None:
        tally.add(record)
        if not self._as_json:
            if in_full:
                print(described(record), end="\n\n", flush=True)
        elif record["kind"] in SWEEPS:
            self._rest["sweeps"].append(record)
        else:
            opening = ",\n" if self._printed else '{\n  "traces": [\n'
            print(opening + "    " + json.dumps(_strict(record), allow_nan=False), end="")
            self._printed += 1

    def _close(self, tally: "_Tally", *, summed_up: bool) -> None:
        if summed_up:
            self._say(str(tally))
        if tally.failures:
            count = _counted(tally.failures.total(), "trace")
            print(f"labrtn: {count} could not be analysed; first {tally.first_failure}", file=sys.stderr)
            self._failures += tally.failures

    def _say(self, text: str) -> None:
        if not self._as_json:
            print(text)


class _Tally:
    def __init__(self) -> None:
        self.total, self.failures, self.first_failure = 0, Counter[str](), ""
        self._kinds: dict[str, Counter[str]] = defaultdict(Counter)
        self._warnings, self._examples = Counter[str](), dict[str, str]()  # by the text without its numbers

    def add(self, record: Json) -> None:
        self.total += 1
        found = {name: len(record.get(name, ())) for name in ("traps", "emissions")}
        self._kinds[record["kind"]].update(found, count=1, trusted=int(record.get("trusted", False)))
        if blame := record.get("failed"):
            self.failures[blame] += 1
            self.first_failure = self.first_failure or f"{record['name']}: {record['warnings'][-1]}"
        for gist, text in {re.sub(r"[-+.,e\d]*\d", "", text): text for text in record["warnings"]}.items():
            if gist in self._warnings or len(self._warnings) < _MAX_WARNINGS:
                self._warnings[gist] += 1
                self._examples.setdefault(gist, text)

    def without_sweeps(self, records: Iterable[Json]) -> Iterator[Json]:
        """A run's sweeps are only counted."""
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
                _warning(f"{count:,} like this: {self._examples[gist]}")
                for gist, count in self._warnings.most_common(3)
            ]
        return "\n".join(lines)


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """A table with its first column to the left and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
    )


def described(record: Json) -> str:
    body = [f"read: {record['chosen']}"] if "chosen" in record else []
    if record["kind"] in SWEEPS:
        polarity = f", {record['polarity']}-type" if "polarity" in record else ""
        name = "Id-Vg" if record["kind"] == SWEEP else "Id-Vd"
        headline = f"{name} sweep of {record['samples']:,} points{polarity}"
        known = {name: figure for name, figure in _FIGURES.items() if record.get(name) is not None}
        body += [f"{label}: {_shown(record[name], unit)}" for name, (label, unit) in known.items()]
    else:
        headline = f"{record['kind'].replace('rtn', 'RTN')}, {record['samples']:,} samples{_verdict(record)}"
        body += _figures(record) + _tables(record) + _levels(record)
    lines = [*body, *map(_warning, record["warnings"])]
    return f"{record['name']}: {headline}\n" + indent("\n".join(lines), "  ")


def _verdict(record: Json) -> str:
    if "noise" not in record:
        return ""
    found = [_found(len(record["traps"]), len(record.get("defects", ())))]
    if "levels" in record:
        doubt = (
            "" if record["independent"] or record.get("defects") else " that independent traps do not explain"
        )
        found.append(_counted(len(record["levels"]), "level") + doubt)
    else:
        found[:0] = ["gradual"] * record["gradual"] + [_counted(len(record["emissions"]), "emission")]
    return f": {', '.join(found)}; {'trusted' if record['trusted'] else 'NOT trusted'}"


def _figures(record: Json) -> list[str]:
    unit = record.get("unit", "")
    figures = [
        ("interval", record.get("dt") if "levels" in record else None, "s"),
        ("noise", record.get("noise"), unit),
        ("detection limit", record.get("detection_limit"), unit),
        ("highest frequency", record.get("frequency"), "Hz"),
        ("dF/F", record.get("df_over_f"), ""),
        ("as threshold shifts, gm", record.get("gm"), "S"),
        ("shift from", record.get("shift_start"), unit),
        ("to", record.get("shift_end"), unit),
    ]
    known = [
        f"{label} {_shown(value, its)}" for label, value, its in figures if math.isfinite(to_float(value))
    ]
    return [", ".join(known).replace(", to ", " to ")] if known else []


def _levels(record: Json) -> list[str]:
    """Tabulate each multi-state defect, or else the levels if independent traps do not explain them."""
    if defects := record.get("defects"):
        tables = [[np.array(defect[name]) for name in ("levels", "occupancy", "rates")] for defect in defects]
        return [
            line
            for k, (levels, occupancy, rates) in enumerate(tables, 1)
            for line in _state_lines(k, levels, occupancy, rates, record["unit"])
        ]
    rows = []
    for level, rates in zip(record.get("levels", ()), record.get("rates", ()), strict=False):
        leaving = sum(rate for rate in map(to_float, rates) if rate > 0)
        rows.append((_shown(level, record["unit"], digits=5), _shown(1 / leaving, "s") if leaving else "-"))
    return _aligned(("level", "value", "mean dwell"), rows)


def _tables(record: Json) -> list[str]:
    unit = record.get("unit", "")

    def ranged(found: Json, name: str, unit: str) -> str:
        value, low, high = (found[name + end] for end in ("", "_low", "_high"))
        return _ranged(value, (low, high), unit) if unit else f"{value:.4g} [{low:.4g}, {high:.4g}]"

    emissions = [
        (_shown(e["time"], "s", digits=4), ranged(e, "amplitude", unit)) for e in record["emissions"]
    ]
    traps = [
        (
            ranged(trap, "amplitude", unit),
            *(ranged(trap, name, "s") for name in ("tau_capture", "tau_emission")),
            f"{trap['switches']:,}",
        )
        for trap in record["traps"]
    ]
    return _aligned(("emission", "time", "amplitude [95%]"), emissions) + _aligned(
        ("trap", "amplitude [95%]", "tau_capture", "tau_emission", "switches"), traps
    )


def _shown(value: Any, unit: str, *, digits: int = 3) -> str:
    return engineering(to_float(value), unit, digits=digits)


def _warning(text: str) -> str:
    return fill(text, _WIDTH, initial_indent="! ", subsequent_indent="  ", break_on_hyphens=False)
