"""Lets a step be written as a plain function, a procedure, that stresses and measures one device.

A plug-in's step yields `on_each_device(context, procedure, ...)` from its `plan`. When the run reaches that
stage, the procedure is called for each device with a `RunContext`. The context checks the limits, writes the
journal and makes the step resumable. The built-in step `wait` uses this too.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from labrtn.config.models import ConfigError
from labrtn.core.acquisition import AcquisitionPlan
from labrtn.core.device import POLARITY, Device, Mode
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

_MAX_CALLS = 1_000_000  # of a `RunContext` for one device; each call takes one cycle number


class _RetiredError(Exception):
    """Ends a procedure early, because its device has failed."""


class RunContext:
    """The object through which a procedure stresses and measures one device. It is at 0 V between calls.

    Every call is written to the journal. After a stop, the procedure is called again from its start. A call
    that was completed then does nothing, and returns the same value as before. A stress that was cut short
    gets only its remaining time. A procedure must therefore decide only by its step's keys and by the values
    that these calls return. If it makes another call than before, the resume raises InputError.

    Attributes:
        device: The device, with its `number`, `type`, `geometry`, and `width` and `length` in metres.

    Example:
        >>> def measure_loss(device: RunContext) -> None:
        ...     fresh = device.current(-0.6, -0.1)
        ...     device.stress(-2.5, 0.0, seconds=100)
        ...     device.wait(seconds=1)
        ...     device.note(loss=1 - device.current(-0.6, -0.1) / fresh)
    """

    def __init__(self, recorder: Recorder, stage: "ProcedureStage", device: Device) -> None:
        self.device = device
        self._recorder, self._stage, self._bench = recorder, stage, recorder.bench
        self._cycles = iter(stage.cycles[:-1])  # the last is kept to mark the device as done
        self._records = 0  # the number of traces taken

    def stress(self, vg: float, vd: float, seconds: float) -> None:
        """Stress the device at a constant bias.

        Args:
            vg: The gate voltage, in volts.
            vd: The drain voltage, in volts.
            seconds: The stress time.

        Raises:
            BenchError: If the bias is beyond the limits, or the time is negative or not finite.
        """

        def apply(cycle: Cycle) -> None:
            recorder, fixture = self._recorder, self._bench.fixture
            remaining = seconds - recorder.history.stress_bounds.get(cycle, StressTimeBounds()).upper
            if remaining <= 0:
                return
            self._set_bias("stress", vg, vd)
            stress = OpenStress(recorder, cycle)
            recorder.wait_until(stress.began.middle + remaining - self._bench.settings.switch_time)
            fixture.load(self.device.number, "standby")
            recorder.wait_until(stress.began.middle + remaining - fixture.latch_time / 2)
            stress.end(switch(recorder))
            recorder.check()

        self._once(f"stress({vg:g}, {vd:g}, {_checked_time(seconds):g})", apply)

    def current(self, vg: float, vd: float) -> float:
        """Measure the drain current once.

        Args:
            vg: The gate voltage, in volts.
            vd: The drain voltage, in volts.

        Returns:
            The current in amperes, with its sign. It is NaN if the SMU was in compliance or overflowed.

        Raises:
            BenchError: If the bias is beyond the limits.
        """

        def measure(_: Cycle) -> float:
            bench, number = self._bench, self.device.number
            role = bench.settings.role(number, "measure", "drain")
            self._set_bias("measure", vg, vd)
            self._recorder.wait_until(bench.switch(number, "measure") + bench.settings.meter(role).settling)
            current, status = bench.meters.spot(role)
            bench.switch(number, "standby")
            return current if status == "N" else math.nan  # "N" is the status of a normal reading

        result = self._once(f"current({vg:g}, {vd:g})", measure)
        return math.nan if result is None else float(result)

    def wait(self, seconds: float) -> None:
        """Leave the device at 0 V. A wait that was cut short starts again when the run is resumed.

        Args:
            seconds: The time to wait.

        Raises:
            BenchError: If the time is negative or not finite.
        """
        until = self._recorder.clock.now() + _checked_time(seconds)
        self._once(f"wait({seconds:g})", lambda _: self._recorder.wait_until(until))

    def record(self, recording: Recording) -> None:
        """Take an RTN trace, which is stored and analyzed like any other.

        Args:
            recording: The bias and the sampling. It must be one of the `records` given to `on_each_device`.

        Raises:
            BenchError: If it is not in that list, or if more traces are taken than the list has entries.
        """
        stage = self._stage
        self._records += 1
        if recording not in stage.records or self._records > len(stage.records):
            raise BenchError("a plug-in took a trace that it had not listed in `records`")

        def take(cycle: Cycle) -> None:
            context = PlanContext(self._bench.settings, stage.step, (self.device,))
            traces = trace_stage(context, recording.vg, recording.vd, recording.sampling(context))
            _, _, number = cycle
            replace(traces, cycles=range(number, number + 1)).run(self._recorder)

        self._once(f"record({recording.vg:g}, {recording.vd:g}, {recording.duration:g})", take)

    def note(self, **values: float | str) -> None:
        """Write values to the journal. They become the `result` of an event `call` in `run.events`.

        Args:
            **values: Numbers or texts, each under a name of your choice.
        """
        self._once("note", lambda _: values)

    def instrument(self, name: str) -> Any:
        """Return the driver of another instrument. Calls to it are not journalled, so a resume repeats them.

        Args:
            name: Its name under `instruments` in the bench file.

        Returns:
            The driver.

        Raises:
            BenchError: If there is no such instrument, or if it is an SMU.
        """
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
        """Carry out `action` and journal its result, unless the journal already has it. Return that result.

        `call` describes the call, so that a resume can check that the procedure makes the same one.
        """
        recorder, step = self._recorder, self._stage.step
        cycle = step, self.device.number, next(self._cycles)
        if (earlier := recorder.history.calls.get(cycle)) is None:
            if self.device.number in recorder.history.retired:
                raise _RetiredError
            recorder.wait_until(recorder.clock.now())  # lets a stop request act
            recorder.log_event("call", **cycle_fields(cycle), call=call, result=action(cycle))
        elif earlier["call"] != call:
            raise InputError(
                f"step {step + 1} now asks for {call} where it asked for {earlier['call']} "
                "before the stop; its plug-in has changed, or depends on more than its calls' results"
            )
        return recorder.history.calls[cycle]["result"]


def _checked_time(seconds: float) -> float:
    """Return a time unchanged. Raises BenchError if it is negative or not finite."""
    if not 0 <= seconds < math.inf:
        raise BenchError(f"a step asked for {seconds} seconds")
    return seconds


@dataclass(frozen=True, kw_only=True)
class ProcedureStage(Stage):
    """A stage that tests each device, and then calls the procedure for it.

    The last of its cycle numbers is kept for the journal's event that marks a device as done.
    """

    procedure: Callable[[RunContext], object]
    records: tuple[Recording, ...]
    plans: tuple[AcquisitionPlan, ...]  # the sampling of each of `records`

    def run(self, recorder: Recorder) -> None:
        probe = recorder.bench.settings.probe
        for device in self.pending_devices(recorder.history):
            context, sign = RunContext(recorder, self, device), POLARITY[device.type]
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
        context: The context that the step's `plan` was given.
        procedure: A function that takes a `RunContext`, through which it stresses and measures.
        text: The description in the printed plan.
        duration: The longest time that one device takes, in seconds.
        stress_time: The longest stress that one device gets, in seconds, for the die's ledger.
        records: Every trace that it may take of one device, so that the run reserves space for them.

    Returns:
        The stage, which the step's `plan` yields.

    Raises:
        ConfigError: If the bench cannot take one of the traces.

    Example:
        >>> import labrtn
        >>> planned = labrtn.plan({"name": "pause", "steps": [{"wait": 1}]}, sim=True)
        >>> context = PlanContext(planned.bench, step=0, devices=(planned.bench.devices[0],))
        >>> def age(device):
        ...     device.stress(-2.5, 0.0, seconds=100)
        >>> on_each_device(context, age, text="Age", duration=100, stress_time=100).stress_time
        100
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
