"""The recipe step `survey`: RTN traces whose length and sampling follow from what the analysis finds.

Every device first gets a short trace, the screen. The online analysis, which runs in another process, finds
its traps. `labrtn.sequences.survey_decisions` then decides whether the device needs another trace. The survey
goes through the devices in rounds, so a result is normally ready before its device comes up again.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated, Self

from pydantic import Field, model_validator

from labrtn.config.models import ConfigError, OneOrMany
from labrtn.core.acquisition import AcquisitionPlan
from labrtn.core.device import Device
from labrtn.core.units import Volts, show
from labrtn.engine.execution.history import History
from labrtn.engine.execution.recorder import Recorder
from labrtn.engine.execution.screening import screening_time
from labrtn.engine.execution.stages import Stage
from labrtn.engine.planning.step import PlanContext, Step, at_key
from labrtn.engine.planning.traces import trace_stage
from labrtn.engine.scheduling.window import Window
from labrtn.sequences.rtn import RecordSettings
from labrtn.sequences.survey_decisions import Decision, SurveyGoals, decide
from labrtn.store.layout import Group

_MAX_RECORDS = 4  # traces of one device at one bias
_FASTEST_REHEARSED = 1e-3  # seconds between samples in the full buffer that the rehearsal tries


class Survey(SurveyGoals, Step):
    """RTN traces whose length and sampling follow from what the online analysis finds."""

    vg: Annotated[tuple[Volts, ...], OneOrMany] = Field(min_length=1)
    """The gate voltages. The survey is made at each in turn."""
    vd: Volts
    follow: bool = False
    """Take only the devices in which an earlier survey found a trap."""

    def plan(self, context: PlanContext) -> Iterator[Stage]:
        """Check the step, and yield one stage for each gate voltage. Its duration is an upper limit."""
        bench, count = context.bench, len(context.devices)
        for vg in self.vg:
            context.check_bias("measure", vg, self.vd, any_sign=False)
        if self.follow and not any(isinstance(step, Survey) for step in context.earlier):
            raise ConfigError(("follow",), "there is no earlier survey to follow")
        screen, fixed = self._sampling(context, "screen"), self._sampling(context, "fixed")
        max_samples = screen.max_samples
        screening = screening_time(bench)
        longest = Window.of(context.acquisition(1.0, max_samples), bench)  # at one sample a second
        # The most that one trace takes beyond its own duration, which is `max_samples` seconds in `longest`.
        overheads = screening + bench.timing.check + longest.slot - max_samples
        fastest = max(_FASTEST_REHEARSED, bench.meter(screen.role).shortest_interval)
        which = "those that showed a trap" if self.follow else "all"
        for vg in self.vg:
            yield SurveyStage(
                step=context.step,
                text=f"RTN survey of {which}, at Vg {vg:g} V, Vd {self.vd:g} V\n"
                f"From {show(self.screen.duration, 's')} "
                f"to {show(self.budget, 's')} each, for time constants within {self.precision:.0%}",
                devices=context.devices,
                cycles=context.cycles(_MAX_RECORDS),
                duration=count * (self.budget + _MAX_RECORDS * overheads),
                shortest_s=screening if self.follow else count * (screening + Window.of(screen, bench).slot),
                survey=self,
                vg=vg,
                plans=(screen, fixed, context.acquisition(fastest, max_samples * fastest)),
            )

    def _sampling(self, context: PlanContext, name: str) -> AcquisitionPlan:
        """Return the sampling of the trace `screen` or `fixed`, which must fit into the meter's buffer."""
        with at_key(name):
            plan: AcquisitionPlan = getattr(self, name).sampling(context)
            if len(plan.bursts) > 1:
                raise ConfigError((), f"a survey's trace holds up to {plan.max_samples:,} samples")
        return plan

    @model_validator(mode="after")
    def _within_the_budget(self) -> Self:
        if self.screen.duration + self.fixed.duration > self.budget:
            raise ConfigError(("budget",), "must be at least the durations of `screen` and `fixed` together")
        return self


@dataclass(frozen=True, kw_only=True)
class SurveyStage(Stage):
    """A survey at one gate voltage."""

    survey: Survey
    vg: float
    # The sampling of the screen, of the fixed trace, and of the fastest full buffer.
    plans: tuple[AcquisitionPlan, ...]

    def run(self, recorder: Recorder) -> None:
        _SurveyRunner(recorder, self).run()

    def storage_needed(self) -> dict[str, Group]:
        return {"rtn": Group(self._rows, self.plans[0].max_samples)}

    def samplings(self) -> list[AcquisitionPlan]:
        return list(self.plans)

    def _is_done(self, device: int, history: History) -> bool:
        decisions = (history.decisions.get((self.step, device, cycle)) for cycle in self.cycles)
        return any(decision and not decision["next"] for decision in decisions)


class _SurveyRunner:
    """Runs the rounds of a survey. Each round is one cycle number.

    The decision that follows a cycle's trace is journalled under that cycle, so a resume repeats it exactly.
    """

    def __init__(self, recorder: Recorder, stage: SurveyStage) -> None:
        self._recorder, self._stage = recorder, stage
        self._history, self._survey = recorder.history, stage.survey

    def run(self) -> None:
        """Go through the rounds. One extra round at the end only journals the last decisions."""
        stage, later = self._stage, self._recorder.later_stages_duration
        for cycle in range(stage.cycles.start, stage.cycles.stop + 1):
            waiting = stage.pending_devices(self._history)
            for done, device in enumerate(waiting):
                wanted = self._wanted(device, cycle)
                if wanted and (stage.step, device.number, cycle) not in self._history.stored:
                    # For the estimate of the time left, the rest of the survey counts as a later stage.
                    devices_left = len(waiting) - done / len(stage.cycles)
                    rest_of_survey = stage.duration * devices_left / len(stage.devices)
                    self._recorder.later_stages_duration = later + rest_of_survey
                    self._record(device, cycle, wanted)

    def _record(self, device: Device, cycle: int, wanted: RecordSettings) -> None:
        recorder, stage = self._recorder, self._stage
        context = PlanContext(recorder.bench.settings, stage.step, (device,))
        traces = trace_stage(context, stage.vg, self._survey.vd, wanted.sampling(context))
        recorder.stage_ends_at = recorder.clock.now() + traces.duration
        replace(traces, cycles=range(cycle, cycle + 1)).run(recorder)

    def _wanted(self, device: Device, cycle: int) -> RecordSettings | None:
        """Return the trace that a device needs in this cycle, or None.

        Decide now if the journal does not say.
        """
        stage, history = self._stage, self._history
        if cycle == stage.cycles.start:
            if self._survey.follow and device.number not in history.with_traps:
                self._log_decision(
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
            flagged, result = self._recorder.online_results.wait_for(last, self._recorder.clock)
            spent = sum(record.duration for record in taken)
            meter = self._recorder.bench.settings.meter(stage.plans[0].role)
            is_last_record = cycle == stage.cycles.stop
            decision = decide(self._survey, taken[-1], flagged, result, spent, is_last_record, meter)
            self._log_decision(
                device, cycle - 1, decision, unneeded=0 if decision.next else stage.cycles.stop - cycle
            )
        planned = history.decisions[last]["next"]
        return RecordSettings(**planned) if planned else None

    def _log_decision(self, device: Device, cycle: int, decision: Decision, unneeded: int) -> None:
        """Journal a decision. `unneeded` is the number of planned traces that will now not be taken."""
        self._recorder.log_event(
            "decision",
            step=self._stage.step,
            device=device.number,
            cycle=cycle,
            next=decision.next.model_dump() if decision.next else None,
            reason=decision.reason,
            traps=decision.traps,
            unneeded=unneeded,
        )
