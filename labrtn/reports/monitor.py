"""Follows a run and keeps what the page and the report say about it. It only reads, and only what is new."""

import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from labrtn.core.records import JournalEvent, Json, ResultLine, RunStatus
from labrtn.pipeline.trace.diagnostics import flag_diagnostic
from labrtn.pipeline.trace.jobs import HISTORY_FLAGS, Job, JobMaker
from labrtn.store.corrections import CorrectionRow, Corrections, correction_rows, trace_id
from labrtn.store.journal import Journal, journal_lines, trace_name
from labrtn.store.layout import SWEEPS
from labrtn.store.results import ONLINE, existing_results, key_of
from labrtn.store.status import status

_NUMBER = re.compile(r"(?<![\w-])[-+]?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?(?: [fpnumkMG]?(?:A|V|s|Hz)\b)?(?!/)")


class ResultSummary(NamedTuple):
    """The little that is kept of a result."""

    fitted: bool
    trusted: bool
    warnings: tuple[str, ...]  # of an untrusted trace only
    traps: int
    emissions: int
    shift: float | None
    swing: float | None  # a ring's dF/Fmax
    largest: float  # of its traps' and emissions' amplitudes

    @classmethod
    def of(cls, result: ResultLine) -> "ResultSummary":
        reasons = () if result["trusted"] else tuple(result["warnings"] or ["The analysis gave no reason."])
        counts = len(result["traps"]), len(result["emissions"])
        figures = result.get("shift_start"), result.get("df_over_f")
        largest = max((each["amplitude"] or 0 for each in result["traps"] + result["emissions"]), default=0.0)
        return cls("noise" in result, result["trusted"], reasons, *counts, *figures, largest)


class UntrustedTrace(NamedTuple):
    link: str
    name: str
    device: int | None
    reasons: tuple[str, ...]


class RunMonitor:
    def __init__(self, path: Path, results: str = ONLINE, *, review: bool = True) -> None:
        self.path, self.asked_results, self.journal = path, results, Journal(path)
        self.attributes = self.journal.attributes
        # Two readers, since `status` uses up the new results of the one that it is given.
        self.results, self._counted = existing_results(path, results), existing_results(path, results)
        columns = self.attributes.get("devices", {})
        rows = (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True))
        self.devices: dict[int, Json] = {row["number"]: row for row in rows if "row" in row}  # on a chip
        self.corrections = Corrections(path if review else None)
        self.summaries: dict[str, ResultSummary] = {}  # by link, as corrected; an excluded trace has none
        self._settled: set[str] = set()  # the traces that a person has excluded or accepted
        self._misfits: dict[str, dict[int, str]] = {}  # by link and number
        self.jobs: dict[str, Job] = {}  # by link, in the order stored
        self.links: dict[int | None, list[str]] = {}  # by device
        self.modes: dict[int, tuple[str, int]] = {}  # "stress" or "measure", and the cycle; else in standby
        self.reading: JournalEvent = {}  # the latest temperature and rails
        self.status: RunStatus
        self._maker, self._events = JobMaker(), journal_lines(path)
        self.refresh()

    def refresh(self) -> None:
        for link in self._corrected() if self.corrections.refresh() else ():
            if result := self.results.get(key_of(self.jobs[link].trace)):
                self._take(result)
        for result in self.results.new_results():
            self._take(result)
        self.journal.refresh()  # or a runner that has just started would be taken for dead
        self.status = status(self.journal, self._counted)
        for job in self._maker.jobs(self.journal.traces[len(self.jobs) :]):
            self.jobs[link := trace_id(job.trace)] = job
            self.links.setdefault(self.device_of(link), []).append(link)
        self.reading |= self.journal.latest.get("reading", {})
        if self.status["state"] == "finished":  # every cell is in standby, so the events need no reading
            self.modes.clear()
        else:
            for event in self._events.new_entries():
                self._follow(event)

    @property
    def stamp(self) -> str:
        """Changes when a trace is stored or analysed, and when the run's state does."""
        return f"{len(self.jobs)} {self.results_stamp}"

    @property
    def results_stamp(self) -> str:
        """Changes when a trace is analysed or corrected, and when the run's state does."""
        return f"{len(self.results.done)} {self.corrections.version} {self.status['state']}"

    def listed_corrections(self) -> list[CorrectionRow]:
        return correction_rows(
            self.corrections, {k: why for own in self._misfits.values() for k, why in own.items()}
        )

    @property
    def journal_position(self) -> int:
        return self._events.position

    def device_of(self, link: str) -> int | None:
        device: int | None = self.jobs[link].trace.get("device")
        return device if device in self.devices else None

    def doubts(self) -> list[UntrustedTrace]:
        """The traces that are untrusted or flagged, in the order stored, but for those settled by hand."""
        found = []
        for link, job in self.jobs.items():
            entry, summary = job.trace, self.summaries.get(link)
            reasons = summary.warnings if summary else ()
            if entry.get("flags"):
                spoilt = flag_diagnostic(entry["flags"] & ~HISTORY_FLAGS).message  # the analysis gave it too
                reasons = (flag_diagnostic(entry["flags"]).message, *(r for r in reasons if r != spoilt))
            if reasons and link not in self._settled:
                found.append(UntrustedTrace(link, trace_name(entry), self.device_of(link), reasons))
        return found

    def _corrected(self) -> list[str]:
        """Return the traces that any correction has ever concerned."""
        named = {each.trace or each.device for each in self.corrections.all.values()}
        return [
            link for link, job in self.jobs.items() if link in named or job.trace.get("device", -1) in named
        ]

    def _take(self, result: ResultLine) -> None:
        link, excluded = trace_id(result), self.corrections.excludes(result)
        if self.corrections.of(result) or link in self._misfits:
            result, self._misfits[link] = self.corrections.apply(result, result, self.results.about)
        (self._settled.add if excluded or result.get("accepted") else self._settled.discard)(link)
        if excluded:
            self.summaries.pop(link, None)
        elif result["kind"] not in SWEEPS:
            self.summaries[link] = ResultSummary.of(result)

    def _follow(self, event: JournalEvent) -> None:
        name, device = event["event"], event.get("device", -1)
        if name == "reading":
            self.reading |= event  # one that ends a change of temperature has no rails
        elif name in ("stress_began", "stress_ended"):
            self.modes[device] = "stress" if name == "stress_began" else "measure", event["cycle"]
        elif name == "sources_off":
            self.modes.clear()
        elif name == "trace" and self.modes.get(device) == ("measure", event.get("cycle")):
            del self.modes[device]  # a device may be under its next stress before its trace is stored


def count_reasons(doubts: list[UntrustedTrace]) -> list[tuple[str, int]]:
    """How many traces have each reason, commonest first. Reasons that differ only in numbers are one."""
    return Counter(
        reason for doubt in doubts for reason in dict.fromkeys(_NUMBER.sub("…", r) for r in doubt.reasons)
    ).most_common()
