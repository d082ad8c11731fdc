"""A stage that calls a function for each device, such as a plug-in's. It gets limits, journal and resume."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from labrtn.config.models import ConfigError
from labrtn.core.acquisition import AcquisitionPlan
from labrtn.core.device import Device, Mode
from labrtn.engine.execution.history import Cycle, History, StressTimeBounds, cycle_fields
from labrtn.engine.execution.recorder import Recorder
from labrtn.engine.execution.screening import screen, screening_time
from labrtn.engine.execution.stages import Stage
from labrtn.engine.execution.switching import OpenStress, switch
from labrtn.engine.planning.step import PlanContext
from labrtn.engine.planning.traces import trace_stage
from labrtn.errors import BenchError, InputError
from labrtn.sequences.rtn import Recording
from labrtn.store.layout import Group

_MAX_CALLS = 1_000_000  # on one device


class _RetiredError(Exception):
    """The device has failed, so the rest of its procedure is left out."""


class RunContext:
    """One device, as a procedure sees it. The device is at 0 V between calls.

    Every call is journalled. After a stop, the procedure is called again from its start: each call that was
    completed returns what it returned before and does nothing, and a stress that was cut short gets only what
    it lacks. So a procedure must decide only by its step's keys and by what these calls return.

    Attributes:
        device: Its `number`, `type`, `geometry`, `width` and `length`.
    """

    def __init__(self, recorder: Recorder, stage: "ProcedureStage", device: Device) -> None:
        self.device = device
        self._recorder, self._stage, self._bench = recorder, stage, recorder.bench
        self._cycles, self._records = iter(stage.cycles[:-1]), 0

    def stress(self, vg: float, vd: float, seconds: float) -> None:
        """Hold this bias, in volts, for so many seconds. Raises BenchError if it is beyond the limits."""

        def apply(cycle: Cycle) -> None:
            recorder, fixture = self._recorder, self._bench.fixture
            if (
                lacking := seconds - recorder.history.stress_bounds.get(cycle, StressTimeBounds()).upper
            ) <= 0:
                return
            self._set_bias("stress", vg, vd)
            stress = OpenStress(recorder, cycle)
            recorder.wait_until(stress.began.middle + lacking - self._bench.settings.switch_time)
            fixture.load(self.device.number, "standby")
            recorder.wait_until(stress.began.middle + lacking - fixture.latch_time / 2)
            stress.end(switch(recorder))
            recorder.check()

        self._once(f"stress({vg:g}, {vd:g}, {_seconds(seconds):g})", apply)

    def current(self, vg: float, vd: float) -> float:
        """Measure the drain current once at this bias, in volts. Returns amperes, with their sign."""

        def measure(_: Cycle) -> float:
            bench, number = self._bench, self.device.number
            role = bench.settings.role(number, "measure", "drain")
            self._set_bias("measure", vg, vd)
            self._recorder.wait_until(bench.switch(number, "measure") + bench.settings.meter(role).settling)
            current, letter = bench.meters.spot(role)
            bench.switch(number, "standby")
            return current if letter == "N" else math.nan

        result = self._once(f"current({vg:g}, {vd:g})", measure)
        return math.nan if result is None else float(result)

    def wait(self, seconds: float) -> None:
        """Leave the device at 0 V for so many seconds. A wait that was cut short starts again."""
        until = self._recorder.clock.now() + _seconds(seconds)
        self._once(f"wait({seconds:g})", lambda _: self._recorder.wait_until(until))

    def record(self, recording: Recording) -> None:
        """Take an RTN trace, which is stored and analysed. It must be one of the plan's `records`."""
        stage, self._records = self._stage, self._records + 1
        if recording not in stage.records or self._records > len(stage.records):
            raise BenchError("a plug-in took a record that it had not listed in `records`")

        def take(cycle: Cycle) -> None:
            context = PlanContext(self._bench.settings, stage.step, (self.device,))
            traces = trace_stage(context, recording.vg, recording.vd, recording.sampling(context))
            replace(traces, cycles=range(cycle[2], cycle[2] + 1)).run(self._recorder)

        self._once(f"record({recording.vg:g}, {recording.vd:g}, {recording.duration:g})", take)

    def note(self, **values: float | str) -> None:
        """Add these values to the journal, as the `result` of an event `call`."""
        self._once("note", lambda _: values)

    def instrument(self, name: str) -> Any:
        """Return the driver of one of the bench file's `instruments`. Calls to it are repeated on resume."""
        if name not in self._bench.settings.instruments or name in self._bench.settings.meters:
            raise BenchError(f"'{name}' is an SMU, or is not among the bench file's `instruments`")
        return self._bench.instrument(name)

    def _set_bias(self, mode: Mode, vg: float, vd: float) -> None:
        try:
            self._bench.settings.check_bias(self.device.number, mode, vg, vd)
        except ConfigError as error:
            raise BenchError(f"a step's bias is refused: {error}") from None
        self._bench.fixture.set_bias(mode, vg, vd)

    def _once(self, call: str, action: Callable[[Cycle], Any]) -> Any:
        recorder, cycle = self._recorder, (self._stage.step, self.device.number, next(self._cycles))
        if (earlier := recorder.history.calls.get(cycle)) is None:
            if self.device.number in recorder.history.retired:
                raise _RetiredError
            recorder.wait_until(recorder.clock.now())  # a point at which to be stopped
            recorder.log_event("call", **cycle_fields(cycle), call=call, result=action(cycle))
        elif earlier["call"] != call:
            raise InputError(
                f"step {cycle[0] + 1} now asks for {call} where it asked for {earlier['call']} "
                "before the stop; its plug-in has changed, or does not decide by its calls' results alone"
            )
        return recorder.history.calls[cycle]["result"]


def _seconds(seconds: float) -> float:
    if not 0 <= seconds < math.inf:
        raise BenchError(f"a step asked for {seconds} seconds")
    return seconds


@dataclass(frozen=True, kw_only=True)
class ProcedureStage(Stage):
    procedure: Callable[[RunContext], object]
    records: tuple[Recording, ...]
    plans: tuple[AcquisitionPlan, ...]  # of the records

    def run(self, recorder: Recorder) -> None:
        probe = recorder.bench.settings.probe
        for device in self.pending_devices(recorder.history):
            context, sign = RunContext(recorder, self, device), 1 if device.type == "nmos" else -1
            try:
                if probe is None or screen(recorder, [device], sign * probe.vg, sign * probe.vd):
                    self.procedure(context)
            except _RetiredError:
                pass
            unneeded = len(self.records) - context._records
            recorder.log_event(
                "call",
                **cycle_fields((self.step, device.number, self.cycles[-1])),
                call="done",
                unneeded=unneeded,
            )
        recorder.zero_biases()

    def storage_needed(self) -> dict[str, Group]:
        rows = len(self.devices) * len(self.plans)
        return {"rtn": Group(rows, max(plan.samples for plan in self.plans))} if rows else {}

    def samplings(self) -> list[AcquisitionPlan]:
        return list(self.plans)

    def _is_done(self, device: int, history: History) -> bool:
        return (self.step, device, self.cycles[-1]) in history.calls


def on_each_device(
    context: PlanContext,
    procedure: Callable[[RunContext], object],
    *,
    text: str,
    duration: float,
    stress_time: float = 0.0,
    records: Sequence[Recording] = (),
) -> Stage:
    """Return a stage that calls `procedure` for each of the step's devices in turn.

    Args:
        context: As given to the step's `plan`.
        procedure: Takes a `RunContext`, through which it stresses and measures.
        text: What the printed plan says.
        duration: The most seconds that one device takes.
        stress_time: The most seconds of stress that one device gets, for the die's ledger.
        records: Every trace that it may take of one device, so that the run has room for them.

    Raises:
        ConfigError: If the bench cannot take one of the records.
    """
    for recording in records:
        context.check_bias("measure", recording.vg, recording.vd)
    return ProcedureStage(
        step=context.step,
        text=text,
        devices=context.devices,
        cycles=context.cycles(_MAX_CALLS),
        duration=len(context.devices) * (duration + screening_time(context.bench)),
        stress_time=stress_time,
        procedure=procedure,
        records=tuple(records),
        plans=tuple(recording.sampling(context) for recording in records),
    )
