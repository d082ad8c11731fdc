"""Stores the corrections that a person makes to a run's results, and applies them when a result is read.

The samples and the automatic results never change. The corrections are lines in the append-only file
`review.jsonl`. A `correction` line holds one decision, and an `undo` line withdraws one. Two actions, `cut`
and `force_traps`, need a new fit of the trace. A `refit` line holds the result of that fit, so that opening a
run never has to analyze anything.

`labrtn.pipeline.review` is the interface through which users make corrections.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import TypedDict

import numpy as np

from labrtn.core.arrays import Bools, Floats
from labrtn.core.formatting import engineering
from labrtn.core.records import AboutLine, Json, ResultLine, TraceEntry, to_float
from labrtn.errors import InputError
from labrtn.store.edits import EDITS, CorrectionDetails, NotApplicableError
from labrtn.store.layout import REVIEW
from labrtn.store.lines import LineReader, LineWriter, to_strict_json

# The values of a correction's `status`.
APPLIED, UNDONE, DOES_NOT_FIT, DAMAGED = "applied", "undone", "does not fit", "damaged"

_EXCLUSIONS = ("exclude_device", "exclude_trace")
_REFITS = ("cut", "force_traps")
_NO_REFIT = "the trace has no refit with this result set's settings; `labrtn review --refit` makes one"
_LOCK_TIMEOUT = 30.0  # seconds to wait while another process writes a correction

Problems = dict[int, str]  # why a correction cannot be applied, by the correction's number


@dataclass(frozen=True)
class Correction:
    """One decision of a person about a whole device, or about one trace.

    Attributes:
        number: Counts the run's corrections, from 1. `Review.undo` takes it.
        time: When it was made, in ISO 8601 and UTC.
        action: "exclude_device", "exclude_trace", "accept", "drop_trap", "merge_traps", "drop_emission",
            "cut" or "force_traps".
        reason: The person's own words.
        device: The device's number, if the action is "exclude_device".
        trace: Otherwise the trace, as in "recovery/12".
        details: The action's arguments, in SI units.
        undone: Whether it has been withdrawn.
    """

    number: int
    time: str
    action: str
    reason: str = ""
    device: int | None = None
    trace: str | None = None
    details: CorrectionDetails = field(default_factory=lambda: CorrectionDetails())
    undone: bool = False

    def __str__(self) -> str:
        details = self.details
        found = details.get("traps") or details.get("emissions") or []
        sizes = " and ".join(
            engineering(to_float(each["amplitude"]), details.get("unit", "")) for each in found
        )
        match self.action:
            case "exclude_device":
                return f"exclude device {self.device}"
            case "cut":
                return f"cut {details['start']:g} s to {details['end']:g} s out of {self.trace}"
            case "force_traps":
                return f"refit {self.trace} with {details['count']} trap{'s' * (details['count'] != 1)}"
            case "drop_trap":
                return f"drop the trap of {sizes} from {self.trace}"
            case "merge_traps":
                return f"merge the traps of {sizes} in {self.trace}"
            case "drop_emission":
                return f"drop the emission of {sizes} at {found[0]['time']:.4g} s from {self.trace}"
        return f"{self.action.removesuffix('_trace')} {self.trace}"


class RefitRequest(TypedDict):
    """Everything that determines the result of a refit. A stored refit is used only for an equal request."""

    cuts: list[list[float]]
    traps: int | None
    method: str
    settings: Json


class CorrectionRow(TypedDict):
    """One row of `Run.corrections`."""

    number: int  # -1 for a damaged line
    time: str
    action: str
    trace: str  # "" unless it concerns one trace
    device: int  # -1 unless it concerns a whole device
    what: str  # the correction in words
    reason: str
    status: str  # APPLIED, UNDONE, DOES_NOT_FIT or DAMAGED
    problem: str  # why it does not fit, or what the damage has cost


@dataclass(frozen=True)
class Refit:
    """What the corrections of one trace change in its fit. It is false if they change nothing."""

    cuts: tuple[tuple[float, float], ...] = ()  # from and to, in seconds on the time axis of the trace's plot
    traps: int | None = None  # the number of traps to fit

    @classmethod
    def of(cls, corrections: Sequence[Correction]) -> "Refit":
        """Combine the corrections: all of their cuts, and the latest number of traps."""
        cuts = sorted((c.details["start"], c.details["end"]) for c in corrections if c.action == "cut")
        counts = [c.details["count"] for c in corrections if c.action == "force_traps"]
        return cls(tuple(cuts), counts[-1] if counts else None)

    def __bool__(self) -> bool:
        return bool(self.cuts) or self.traps is not None

    def request(self, about: AboutLine) -> RefitRequest:
        """Return the request for this refit with the method and the settings of a result set."""
        return {
            "cuts": to_strict_json(self.cuts),
            "traps": self.traps,
            "method": about.get("method", "auto"),
            "settings": about.get("settings", {}),
        }


def cut_mask(times: Floats, cuts: Sequence[tuple[float, float]]) -> Bools:
    """Return True for each time that lies within one of the cuts, ends included. All are in seconds."""
    is_cut = np.zeros(len(times), bool)
    for start, end in cuts:
        is_cut |= (start <= times) & (times <= end)
    return is_cut


def trace_id(line: TraceEntry | ResultLine) -> str:
    """Return a trace's kind and row as in "recovery/12". Unlike an imported trace's name, this is unique."""
    return f"{line['kind']}/{line['row']}"


class Corrections:
    """Reads a run's corrections, from any process. With `run=None` it has none."""

    def __init__(self, run: Path | None) -> None:
        self.all: dict[int, Correction] = {}  # by number, undone ones included
        self.version = 0  # rises with every line read
        self._lines = LineReader[Json](run / REVIEW) if run else None
        self._numbers: dict[str | int | None, list[int]] = defaultdict(list)  # by trace, or else by device
        self._refits: dict[str, list[tuple[RefitRequest, ResultLine]]] = defaultdict(list)  # by trace
        self.refresh()

    def refresh(self) -> bool:
        """Read the lines added since the last call, and return True if there were any."""
        before = self.version
        for line in self._lines.new_entries() if self._lines else ():
            self.version += 1
            if line["event"] == "correction":
                known = {name: line[name] for name in Correction.__dataclass_fields__ if name in line}
                self.all[line["number"]] = added = Correction(**known)
                self._numbers[added.trace or added.device].append(added.number)
            elif line["event"] == "undo" and line["number"] in self.all:
                self.all[line["number"]] = replace(self.all[line["number"]], undone=True)
            elif line["event"] == "refit":
                self._refits[line["trace"]].append((line["request"], line["result"]))
        return self.version != before

    @property
    def damaged_lines(self) -> list[int]:
        """The numbers of the lines whose checksum does not match, from 1."""
        return self._lines.damaged if self._lines else []

    def of(self, trace: TraceEntry | ResultLine) -> list[Correction]:
        """Return the corrections in force on a trace and on its device, oldest first."""
        numbers = [*self._numbers.get(trace_id(trace), ()), *self._numbers.get(trace.get("device"), ())]
        return [self.all[number] for number in sorted(numbers) if not self.all[number].undone]

    def excludes(self, trace: TraceEntry | ResultLine) -> bool:
        """Return True if the trace, or its whole device, is excluded."""
        return any(each.action in _EXCLUSIONS for each in self.of(trace))

    def refitted(self, trace: TraceEntry | ResultLine, request: RefitRequest) -> ResultLine | None:
        """Return the stored result of the latest refit of a trace for this request, if there is one."""
        refits = reversed(self._refits.get(trace_id(trace), ()))
        return next((result for stored, result in refits if stored == request), None)

    def apply(
        self, trace: TraceEntry | ResultLine, result: ResultLine, about: AboutLine
    ) -> tuple[ResultLine, Problems]:
        """Return a trace's corrected result, and the corrections that cannot be applied to it.

        `about` describes the set to which the result belongs.
        """
        own, problems = self.of(trace), {}
        if refit := Refit.of(own):
            if refitted := self.refitted(trace, refit.request(about)):
                result = refitted
            else:
                problems = {each.number: _NO_REFIT for each in own if each.action in _REFITS}
        result, more = apply_edits(result, own)
        return result, problems | more


def apply_edits(result: ResultLine, corrections: Sequence[Correction]) -> tuple[ResultLine, Problems]:
    """Apply the corrections that need no new fit. Return the result, and those that cannot be applied."""
    problems = {}
    for each in corrections:
        try:
            if each.action in EDITS:
                result = EDITS[each.action](result, each.details)
            elif each.action not in (*_REFITS, *_EXCLUSIONS):
                raise NotApplicableError("a later version of labrtn made it")
        except NotApplicableError as problem:
            problems[each.number] = str(problem)
    return result, problems


class CorrectionWriter:
    """Appends lines to a run's corrections, and syncs each to the disk. `writing_corrections` makes one."""

    def __init__(self, known: Corrections, lines: LineWriter) -> None:
        self._known, self._lines = known, lines

    def correct(self, action: str, reason: str, **fields: object) -> Correction:
        """Store a new correction and return it. `fields` are its `device`, or its `trace` and `details`."""
        # Skip a number for each damaged line, which may have held a correction.
        number = max(self._known.all, default=0) + 1 + len(self._known.damaged_lines)
        self._append("correction", number=number, action=action, reason=reason, **fields)
        return self._known.all[number]

    def undo(self, number: int, reason: str) -> Correction:
        """Withdraw a correction, and return it marked as undone."""
        self._append("undo", number=number, reason=reason)
        return self._known.all[number]

    def store_refit(self, trace: TraceEntry, request: RefitRequest, result: ResultLine) -> None:
        self._append("refit", trace=trace_id(trace), request=request, result=result)

    def _append(self, event: str, **fields: object) -> None:
        now = datetime.now(UTC).isoformat(timespec="seconds")
        self._lines.append({"event": event, "time": now, **fields})
        self._lines.sync()
        self._known.refresh()


@contextmanager
def writing_corrections(run: Path, known: Corrections) -> Iterator[CorrectionWriter]:
    """Lock a run's corrections, bring `known` up to date, and yield a writer.

    Raises InputError if another process keeps the lock, or if the run's folder is read-only.
    """
    from filelock import FileLock, Timeout

    try:
        held = FileLock((run / REVIEW).with_suffix(".lock")).acquire(timeout=_LOCK_TIMEOUT)
    except Timeout:
        raise InputError(f"another process is writing a correction to {run}; try again") from None
    except OSError as error:
        raise InputError(f"corrections cannot be written in {run}: {error.strerror}") from None
    with held:
        lines = LineWriter(run / REVIEW)
        try:
            known.refresh()
            yield CorrectionWriter(known, lines)
        finally:
            lines.close()


def correction_rows(corrections: Corrections, problems: Problems) -> list[CorrectionRow]:
    """Return a row for each correction, and then one for each damaged line."""
    rows = [
        CorrectionRow(
            number=each.number,
            time=each.time,
            action=each.action,
            trace=each.trace or "",
            device=-1 if each.device is None else each.device,
            what=str(each),
            reason=each.reason,
            status=UNDONE if each.undone else DOES_NOT_FIT if each.number in problems else APPLIED,
            problem=problems.get(each.number, ""),
        )
        for each in corrections.all.values()
    ]
    return rows + [
        CorrectionRow(
            number=-1,
            time="",
            action="",
            trace="",
            device=-1,
            what=f"line {line} of {REVIEW}",
            reason="",
            status=DAMAGED,
            problem="it cannot be read, so a correction or an undo is lost",
        )
        for line in corrections.damaged_lines
    ]
