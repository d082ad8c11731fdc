"""A person's corrections to a run: an append-only file, and how they change a result line when it is read.

A `correction` line holds one decision, and an `undo` line withdraws one. A `refit` line holds the result of a
trace that was analysed again for its corrections, so that opening a run never has to analyse.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from labrtn.core.arrays import Floats
from labrtn.core.formatting import engineering
from labrtn.errors import InputError
from labrtn.store.edits import EDITS, MisfitError
from labrtn.store.layout import REVIEW
from labrtn.store.lines import Entry, LineReader, LineWriter, to_strict_json

APPLIED, UNDONE, DOES_NOT_FIT, DAMAGED = "applied", "undone", "does not fit", "damaged"
REFITS = ("cut", "force_traps")
_PATIENCE = 30.0  # seconds to wait for another reviewer's write


@dataclass(frozen=True)
class Correction:
    """One decision. It concerns a whole `device`, or else the `trace` named as in "recovery/12"."""

    number: int
    time: str  # ISO 8601, in UTC
    action: str  # "exclude_device", "exclude_trace", or one of REFITS or EDITS
    reason: str = ""
    device: int | None = None
    trace: str | None = None
    details: Entry = field(default_factory=dict)
    undone: bool = False

    def __str__(self) -> str:
        details = self.details
        found: list[Entry] = details.get("traps") or details.get("emissions") or []
        sizes = " and ".join(engineering(each["amplitude"], details.get("unit", "")) for each in found)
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


@dataclass(frozen=True)
class Refit:
    """What the corrections ask of the analysis of one trace."""

    cuts: tuple[tuple[float, float], ...] = ()  # s, on the time axis of the trace's plot
    traps: int | None = None

    @classmethod
    def of(cls, corrections: Sequence[Correction]) -> "Refit":
        cuts = sorted((c.details["start"], c.details["end"]) for c in corrections if c.action == "cut")
        counts = [c.details["count"] for c in corrections if c.action == "force_traps"]
        return cls(tuple(cuts), counts[-1] if counts else None)

    def __bool__(self) -> bool:
        return bool(self.cuts) or self.traps is not None

    def cut_mask(self, times: Floats) -> NDArray[np.bool_]:
        """Return True for each of the times, in seconds, that lies within a cut, ends included."""
        starts, ends = np.reshape(self.cuts, (-1, 2)).T
        return np.asarray(((starts[:, None] <= times) & (times <= ends[:, None])).any(axis=0))

    def request(self, about: Entry) -> Entry:
        """Return all that decides the refit's result. `about` tells how the result set was made."""
        made = {"method": about.get("method", "auto"), "settings": about.get("settings", {})}
        return {"cuts": to_strict_json(self.cuts), "traps": self.traps, **made}


def trace_id(entry: Entry) -> str:
    """Name a trace as in "recovery/12". A user's own name for it need not be unique."""
    return f"{entry['kind']}/{entry['row']}"


class Corrections:
    """Follows a run's corrections, from any process. With no run, there are none."""

    def __init__(self, run: Path | None) -> None:
        self.all: dict[int, Correction] = {}
        self.version = 0  # rises with every change
        self._lines = LineReader(run / REVIEW) if run else None
        self._numbers: dict[str | int | None, list[int]] = defaultdict(list)  # by trace, or else by device
        self._refits: dict[str, list[Entry]] = defaultdict(list)
        self.refresh()

    def refresh(self) -> bool:
        """Read what was added, and tell whether there was anything."""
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
                self._refits[line["trace"]].append(line)
        return self.version != before

    @property
    def damaged_lines(self) -> list[int]:
        return self._lines.damaged if self._lines else []

    def of(self, entry: Entry) -> list[Correction]:
        """Return the corrections in force on a trace and on its device, in the order made."""
        numbers = [*self._numbers.get(trace_id(entry), ()), *self._numbers.get(entry.get("device"), ())]
        return [self.all[number] for number in sorted(numbers) if not self.all[number].undone]

    def excludes(self, entry: Entry) -> bool:
        return any(each.action in ("exclude_device", "exclude_trace") for each in self.of(entry))

    def refitted(self, entry: Entry, request: Entry) -> Entry | None:
        """Return the stored result of a refit, if there is one."""
        lines = reversed(self._refits.get(trace_id(entry), ()))
        return next((line["result"] for line in lines if line["request"] == request), None)

    def apply(self, entry: Entry, result: Entry, about: Entry) -> tuple[Entry, dict[int, str]]:
        """Return a trace's result line as corrected, and by number why a correction does not fit it."""
        own, misfits = self.of(entry), {}
        if refit := Refit.of(own):
            result = (refitted := self.refitted(entry, refit.request(about))) or result
            why = "the trace has no refit with this result set's settings; `labrtn review --refit` makes one"
            misfits = {each.number: why for each in own if each.action in REFITS and not refitted}
        result, more = edited(result, own)
        return result, misfits | more


def edited(result: Entry, corrections: Sequence[Correction]) -> tuple[Entry, dict[int, str]]:
    """Return a result line after the corrections that need no refit, and why any of them does not fit."""
    misfits = {}
    for each in corrections:
        try:
            if each.action in EDITS:
                result = EDITS[each.action](result, each.details)
            elif each.action not in (*REFITS, "exclude_device", "exclude_trace"):
                raise MisfitError("a later version of labrtn made it")
        except MisfitError as misfit:
            misfits[each.number] = str(misfit)
    return result, misfits


class CorrectionWriter:
    """Appends lines durably. A kill leaves each one whole or absent."""

    def __init__(self, known: Corrections, lines: LineWriter) -> None:
        self._known, self._lines = known, lines

    def correct(self, action: str, reason: str, **target: object) -> Correction:
        # A damaged line may have held the next number.
        number = max(self._known.all, default=0) + 1 + len(self._known.damaged_lines)
        self._append("correction", number=number, action=action, reason=reason, **target)
        return self._known.all[number]

    def undo(self, number: int, reason: str) -> Correction:
        self._append("undo", number=number, reason=reason)
        return self._known.all[number]

    def keep_refit(self, entry: Entry, request: Entry, result: Entry) -> None:
        self._append("refit", trace=trace_id(entry), request=request, result=result)

    def _append(self, event: str, **fields: object) -> None:
        now = datetime.now(UTC).isoformat(timespec="seconds")
        self._lines.append({"event": event, "time": now, **fields})
        self._lines.sync()
        self._known.refresh()


@contextmanager
def writing_corrections(run: Path, known: Corrections) -> Iterator[CorrectionWriter]:
    """Be the one writer of a run's corrections, with `known` brought up to date."""
    from filelock import FileLock, Timeout

    try:
        held = FileLock((run / REVIEW).with_suffix(".lock")).acquire(timeout=_PATIENCE)
    except Timeout:
        raise InputError(f"another process is writing a correction to {run}; try again") from None
    except OSError as error:
        raise InputError(f"{run} cannot take corrections: {error.strerror}") from None
    with held:
        lines = LineWriter(run / REVIEW)
        try:
            known.refresh()
            yield CorrectionWriter(known, lines)
        finally:
            lines.close()


def correction_rows(corrections: Corrections, misfits: dict[int, str]) -> list[Entry]:
    """Return a row for each correction, with its `status`, and one for each damaged line."""
    rows = [
        {"number": each.number, "time": each.time, "action": each.action, "trace": each.trace or ""}
        | {"device": -1 if each.device is None else each.device, "what": str(each), "reason": each.reason}
        | {"status": UNDONE if each.undone else DOES_NOT_FIT if each.number in misfits else APPLIED}
        | {"problem": misfits.get(each.number, "")}
        for each in corrections.all.values()
    ]
    blank = dict.fromkeys(("time", "action", "trace", "reason"), "") | {"number": -1, "device": -1}
    lost = "it cannot be read, so a correction or an undo is lost"
    return rows + [
        blank | {"what": f"line {line} of {REVIEW}", "status": DAMAGED, "problem": lost}
        for line in corrections.damaged_lines
    ]
