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

# The values of a correction's `status`. "Does not fit" means that it cannot be applied to this result set.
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
        findings = details.get("traps") or details.get("emissions") or []
        unit = details.get("unit", "")
        amplitudes = " and ".join(engineering(to_float(finding["amplitude"]), unit) for finding in findings)
        match self.action:
            case "exclude_device":
                return f"exclude device {self.device}"
            case "cut":
                return f"cut {details['start']:g} s to {details['end']:g} s out of {self.trace}"
            case "force_traps":
                noun = "trap" if details["count"] == 1 else "traps"
                return f"refit {self.trace} with {details['count']} {noun}"
            case "drop_trap":
                return f"drop the trap of {amplitudes} from {self.trace}"
            case "merge_traps":
                return f"merge the traps of {amplitudes} in {self.trace}"
            case "drop_emission":
                return f"drop the emission of {amplitudes} at {findings[0]['time']:.4g} s from {self.trace}"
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
        if not self._lines:
            return False
        before = self.version
        for line in self._lines.new_entries():
            self.version += 1
            if line["event"] == "correction":
                known = {name: line[name] for name in Correction.__dataclass_fields__ if name in line}
                added = Correction(**known)
                self.all[added.number] = added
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
        return any(correction.action in _EXCLUSIONS for correction in self.of(trace))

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
        in_force = self.of(trace)
        problems = {}
        if refit := Refit.of(in_force):
            if refitted := self.refitted(trace, refit.request(about)):
                result = refitted
            else:
                problems = {c.number: _NO_REFIT for c in in_force if c.action in _REFITS}
        result, edit_problems = apply_edits(result, in_force)
        return result, problems | edit_problems


def apply_edits(result: ResultLine, corrections: Sequence[Correction]) -> tuple[ResultLine, Problems]:
    """Apply the corrections that need no new fit. Return the result, and those that cannot be applied."""
    problems = {}
    for correction in corrections:
        try:
            if correction.action in EDITS:
                result = EDITS[correction.action](result, correction.details)
            elif correction.action not in (*_REFITS, *_EXCLUSIONS):
                raise NotApplicableError("a later version of labrtn made it")
        except NotApplicableError as problem:
            problems[correction.number] = str(problem)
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


def _status(correction: Correction, problems: Problems) -> str:
    if correction.undone:
        return UNDONE
    return DOES_NOT_FIT if correction.number in problems else APPLIED


def correction_rows(corrections: Corrections, problems: Problems) -> list[CorrectionRow]:
    """Return a row for each correction, and then one for each damaged line."""
    rows = [
        CorrectionRow(
            number=correction.number,
            time=correction.time,
            action=correction.action,
            trace=correction.trace or "",
            device=-1 if correction.device is None else correction.device,
            what=str(correction),
            reason=correction.reason,
            status=_status(correction, problems),
            problem=problems.get(correction.number, ""),
        )
        for correction in corrections.all.values()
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
