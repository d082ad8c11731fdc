"""Carries out a survey: rounds of RTN records, each decided by the online analysis of the one before.

A whole round passes before a device comes up again, so its result is normally there already.
"""

import time
from collections.abc import Callable
from pathlib import Path

from labrtn.clock import Clock, sleep
from labrtn.drivers.chipfile import Device
from labrtn.sequences.decisions import Decision, decide
from labrtn.sequences.history import Cycle, cycle_of
from labrtn.sequences.planner import trace_stage
from labrtn.sequences.recipe import Record, Recording
from labrtn.sequences.recorder import Recorder
from labrtn.sequences.stages import SurveyStage, TraceStage
from labrtn.store.journal import Journal
from labrtn.store.lines import Entry
from labrtn.store.results import Key, ResultReader, key_of

_PATIENCE = 120.0  # real seconds with no new result at all; the first use compiles for up to a minute
_POLL = 0.02


class Findings:
    """Reads the online results through the store, as any other process would."""

    def __init__(self, run: Path, is_coming: Callable[[], bool]) -> None:
        self._run, self._is_coming = run, is_coming
        self._readers: tuple[Journal, ResultReader] | None = None
        self._traces: dict[Cycle, Entry] = {}
        self._results: dict[Key, Entry] = {}
        self._progress, self._stuck = 0.0, False

    def of(self, cycle: Cycle, clock: Clock) -> tuple[bool, Entry | None]:
        """Whether the trace is flagged, and its result unless the analysis has failed."""
        self._progress = time.monotonic()
        while True:
            coming, trace = self._is_coming() and not self._stuck, self._refreshed(cycle)
            if trace and (key_of(trace) in self._results or not coming):
                result = self._results.get(key_of(trace), {})
                return bool(trace["flags"]), result if "noise" in result else None
            if time.monotonic() - self._progress > _PATIENCE:
                self._stuck = True  # wait no more until a result comes
                return False, None
            sleep(clock, 0)
            time.sleep(_POLL)

    def _refreshed(self, cycle: Cycle) -> Entry | None:
        journal, results = self._readers = self._readers or (Journal(self._run), ResultReader(self._run))
        journal.refresh()
        self._traces |= {cycle_of(trace): trace for trace in journal.traces[len(self._traces) :]}
        if new := results.refresh():
            self._results |= {key_of(result): result for result in new if result["kind"] == "rtn"}
            self._progress, self._stuck = time.monotonic(), False
        return self._traces.get(cycle)


class SurveyRunner:
    """The decision noted under a cycle is the one that follows that cycle's record."""

    def __init__(
        self, recorder: Recorder, stage: SurveyStage, findings: Findings, record: Callable[[TraceStage], None]
    ) -> None:
        self._recorder, self._stage, self._findings, self._record = recorder, stage, findings, record
        self._history, self._survey = recorder.history, stage.survey

    def run(self) -> None:
        stage, later = self._stage, self._recorder.later_stages
        for cycle in range(stage.cycles.start, stage.cycles.stop + 1):
            waiting = stage.waiting(self._history)
            for done, device in enumerate(waiting):
                wanted = self._wanted(device, cycle)
                if wanted and (stage.step, device.number, cycle) not in self._history.stored:
                    self._recorder.later_stages = later + stage.duration * (
                        len(waiting) - done / len(stage.cycles)
                    ) / len(stage.devices)
                    recording = Recording(vg=stage.vg, vd=self._survey.vd, **wanted.model_dump())
                    self._record(
                        trace_stage(
                            self._recorder.bench.settings, stage.step, (device,), recording, first_cycle=cycle
                        )
                    )

    def _wanted(self, device: Device, cycle: int) -> Record | None:
        """The record for this cycle: the screen, or what was decided after the last one."""
        stage, history = self._stage, self._history
        if cycle == stage.cycles.start:
            if self._survey.follow and device.number not in history.with_traps:
                self._note(
                    device, cycle, Decision(None, "no trap in an earlier survey"), unneeded=len(stage.cycles)
                )
                return None
            return self._survey.screen
        last = stage.step, device.number, cycle - 1
        if last not in history.decisions:
            taken = [
                self._wanted(device, earlier) or self._survey.screen
                for earlier in range(stage.cycles.start, cycle)
            ]
            flagged, result = self._findings.of(last, self._recorder.clock)
            spent = sum(record.duration for record in taken)
            decision = decide(
                self._survey, taken[-1], flagged, result, spent, last_chance=cycle == stage.cycles.stop
            )
            self._note(
                device, cycle - 1, decision, unneeded=0 if decision.next else stage.cycles.stop - cycle
            )
        return Record(**planned) if (planned := history.decisions[last]["next"]) else None

    def _note(self, device: Device, cycle: int, decision: Decision, unneeded: int) -> None:
        self._recorder.note(
            "decision",
            step=self._stage.step,
            device=device.number,
            cycle=cycle,
            next=decision.next and decision.next.model_dump(),
            reason=decision.reason,
            traps=decision.traps,
            unneeded=unneeded,
        )
