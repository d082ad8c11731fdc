"""Follows a run's files while they grow, and keeps a short summary of each trace and result in memory.

The live page refreshes one `RunMonitor` several times a second, and the HTML report reads one once. It never
writes to the run, and each refresh reads only what was appended since the last.

A trace is named by its link, which is its kind and its row, such as "rtn/12".
"""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from labrtn.core.records import JournalEvent, Json, ResultLine, RunStatus
from labrtn.pipeline.trace.diagnostics import flag_diagnostic
from labrtn.pipeline.trace.jobs import Job, JobMaker
from labrtn.store.corrections import CorrectionRow, Corrections, correction_rows, trace_id
from labrtn.store.journal import Journal, journal_lines, trace_name
from labrtn.store.layout import SWEEPS
from labrtn.store.results import ONLINE, existing_results, key_of
from labrtn.store.status import status

# A number with its unit, but not the 1 of "1/f".
_NUMBER = re.compile(r"(?<![\w-])[-+]?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?(?: [fpnumkMG]?(?:A|V|s|Hz)\b)?(?!/)")


class ResultSummary(NamedTuple):
    """The few values of one trace's result that the chip map and the lists of traces need."""

    fitted: bool  # false if the analysis failed
    trusted: bool
    warnings: tuple[str, ...]  # of an untrusted trace only
    traps: int
    emissions: int
    shift: float | None  # the threshold shift at the first sample, in volts
    swing: float | None  # a ring's dF/Fmax
    largest: float  # the largest amplitude of its traps and emissions

    @classmethod
    def of(cls, result: ResultLine) -> "ResultSummary":
        """Summarize a line of a result set."""
        warnings: list[str] = []
        if not result["trusted"]:
            warnings = result["warnings"] or ["The analysis gave no reason."]
        # The flags are reported from the trace's own entry, which is there before any result.
        about_flags = {d["message"] for d in result.get("diagnostics", ()) if d["code"] == "flagged"}
        steps = result["traps"] + result["emissions"]
        return cls(
            fitted="noise" in result,
            trusted=result["trusted"],
            warnings=tuple(warning for warning in warnings if warning not in about_flags),
            traps=len(result["traps"]),
            emissions=len(result["emissions"]),
            shift=result.get("shift_start"),
            swing=result.get("df_over_f"),
            largest=max((step["amplitude"] or 0 for step in steps), default=0.0),
        )


class UntrustedTrace(NamedTuple):
    """A trace that is untrusted or flagged, with the warnings that say why."""

    link: str
    name: str
    device: int | None
    reasons: tuple[str, ...]


class RunMonitor:
    """The current state of one run: its status, its traces, their results, and each device's mode.

    Args:
        path: The run's folder.
        results: The name of the result set to show.
        review: Whether to apply the corrections by hand.
    """

    def __init__(self, path: Path, results: str = ONLINE, *, review: bool = True) -> None:
        self.path = path
        self.asked_results = results  # the name as the user gave it
        self.journal = Journal(path)
        self.attributes = self.journal.attributes
        # Two readers, because `status` consumes the new results of the reader that it is given.
        self.results = existing_results(path, results)
        self._status_reader = existing_results(path, results)
        columns = self.attributes.get("devices", {})
        rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
        self.devices: dict[int, Json] = {row["number"]: row for row in rows if "row" in row}  # on a chip
        self.corrections = Corrections(path if review else None)
        self.summaries: dict[str, ResultSummary] = {}  # by link, as corrected; an excluded trace has none
        self._settled: set[str] = set()  # the traces that a person has excluded or accepted
        self._inapplicable: dict[str, dict[int, str]] = {}  # the reasons, by link and correction
        self.jobs: dict[str, Job] = {}  # by link, in the order stored
        self.links: dict[int | None, list[str]] = {}  # by device
        self.modes: dict[int, tuple[str, int]] = {}  # ("stress" or "measure", cycle); others are in standby
        self.reading: JournalEvent = {}  # the latest temperature and supply voltages
        self.status: RunStatus
        self._maker, self._events = JobMaker(), journal_lines(path)
        self.refresh()

    def refresh(self) -> None:
        """Read what has been appended to the journal, the result set and the corrections."""
        if self.corrections.refresh():
            for link in self._corrected():
                if result := self.results.get(key_of(self.jobs[link].trace)):
                    self._add_result(result)
        for result in self.results.new_results():
            self._add_result(result)
        self.journal.refresh()  # otherwise a runner that has just started would seem to have died
        self.status = status(self.journal, self._status_reader)
        for job in self._maker.jobs(self.journal.traces[len(self.jobs) :]):
            link = trace_id(job.trace)
            self.jobs[link] = job
            self.links.setdefault(self.device_of(link), []).append(link)
        self.reading |= self.journal.latest.get("reading", {})
        if self.status["state"] == "finished":  # every cell is in standby, so the events need no reading
            self.modes.clear()
        else:
            for event in self._events.new_entries():
                self._apply_event(event)

    @property
    def stamp(self) -> str:
        """A text that changes when a trace is stored, analyzed or corrected, or the run's state changes."""
        return f"{len(self.jobs)} {self.results_stamp}"

    @property
    def results_stamp(self) -> str:
        """A text that changes when a trace is analyzed or corrected, or the run's state changes."""
        return f"{len(self.results.done)} {self.corrections.version} {self.status['state']}"

    def listed_corrections(self) -> list[CorrectionRow]:
        """Return a row for each correction by hand, with its status."""
        return correction_rows(
            self.corrections, {k: why for own in self._inapplicable.values() for k, why in own.items()}
        )

    @property
    def journal_position(self) -> int:
        """How far the journal has been read. It grows whenever a device may have changed its mode."""
        return self._events.position

    def device_of(self, link: str) -> int | None:
        """Return the number of a trace's device, or None if it has no place on a chip."""
        device: int | None = self.jobs[link].trace.get("device")
        return device if device in self.devices else None

    def untrusted_traces(self) -> list[UntrustedTrace]:
        """Return the untrusted or flagged traces, except those that were accepted or excluded by hand."""
        untrusted = []
        for link, job in self.jobs.items():
            entry, summary = job.trace, self.summaries.get(link)
            reasons = summary.warnings if summary else ()
            if entry.get("flags"):
                reasons = tuple(dict.fromkeys((flag_diagnostic(entry["flags"]).message, *reasons)))
            if reasons and link not in self._settled:
                untrusted.append(UntrustedTrace(link, trace_name(entry), self.device_of(link), reasons))
        return untrusted

    def _corrected(self) -> list[str]:
        """Return the links of all traces that a correction names, even one that was undone."""
        named = {correction.trace or correction.device for correction in self.corrections.all.values()}
        return [
            link for link, job in self.jobs.items() if link in named or job.trace.get("device", -1) in named
        ]

    def _add_result(self, result: ResultLine) -> None:
        """Apply the corrections to a result, and keep its summary."""
        link, excluded = trace_id(result), self.corrections.excludes(result)
        if self.corrections.of(result) or link in self._inapplicable:
            result, self._inapplicable[link] = self.corrections.apply(result, result, self.results.about)
        if excluded or result.get("accepted"):
            self._settled.add(link)
        else:
            self._settled.discard(link)
        if excluded:
            self.summaries.pop(link, None)
        elif result["kind"] not in SWEEPS:
            self.summaries[link] = ResultSummary.of(result)

    def _apply_event(self, event: JournalEvent) -> None:
        """Update the last reading and the devices' modes from one event of the journal."""
        name, device = event["event"], event.get("device", -1)
        if name == "reading":
            self.reading |= event  # merged, because a reading after a change of temperature has no rails
        elif name in ("stress_began", "stress_ended"):
            mode = "stress" if name == "stress_began" else "measure"
            self.modes[device] = mode, event["cycle"]
        elif name == "sources_off":
            self.modes.clear()
        elif name == "trace" and self.modes.get(device) == ("measure", event.get("cycle")):
            del self.modes[device]  # a device may be under its next stress before its trace is stored


def count_reasons(traces: list[UntrustedTrace]) -> list[tuple[str, int]]:
    """Count the traces that have each warning, most common first. Numbers in a warning are ignored."""
    return Counter(
        reason for trace in traces for reason in dict.fromkeys(_NUMBER.sub("…", r) for r in trace.reasons)
    ).most_common()
