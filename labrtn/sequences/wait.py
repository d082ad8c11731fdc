"""The recipe step `wait`: let time pass, with the devices in standby or at a bias."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import BeforeValidator

from labrtn.core.units import Duration, Volts, show
from labrtn.engine.execution.history import History, cycle_fields
from labrtn.engine.execution.recorder import Recorder
from labrtn.engine.execution.stages import Stage
from labrtn.engine.planning.step import PlanContext, Step
from labrtn.sequences.procedure import on_each_device

_NO_DEVICE = -1  # the device number in the journal for a wait that concerns the whole bench


class Wait(Step):
    """A pause. With `vg` or `vd`, each device gets that bias in turn, and the time counts as stress."""

    duration: Duration
    vg: Volts = 0.0
    vd: Volts = 0.0

    @property
    def has_bias(self) -> bool:
        """Return whether the devices get a voltage while they wait."""
        return bool(self.vg or self.vd)

    def plan(self, context: PlanContext) -> Iterator[Stage]:
        """Yield one stage: a plain pause, or a stress of each device in turn."""
        text = f"Wait for {show(self.duration, 's')}"
        if not self.has_bias:
            cycles = context.cycles(2)  # the journal notes the start under one, and the end under the other
            yield WaitStage(
                step=context.step, text=text, devices=context.devices, cycles=cycles, duration=self.duration
            )
            return
        context.check_bias("stress", self.vg, self.vd)
        yield on_each_device(
            context,
            lambda device: device.stress(self.vg, self.vd, self.duration),
            text=f"{text} at Vg {self.vg:g} V, Vd {self.vd:g} V",
            duration=self.duration,
            stress_time=self.duration,
        )


def _duration_alone(value: Any) -> Any:
    """Accept the short form `wait: 10 min`."""
    return value if isinstance(value, Mapping | Wait) else {"duration": value}


WaitOrDuration = Annotated[Wait, BeforeValidator(_duration_alone, json_schema_input_type=Wait | Duration)]


@dataclass(frozen=True, kw_only=True)
class WaitStage(Stage):
    """A pause with every device in standby.

    The time at which it will end is journalled when it begins. If the run is stopped in between, the time
    until the resume therefore counts as waited.
    """

    def run(self, recorder: Recorder) -> None:
        history = recorder.history
        if not self.has_work(history):
            return
        began, ended = ((self.step, self._device, cycle) for cycle in self.cycles)
        if began not in history.calls:
            recorder.log_event(
                "call", **cycle_fields(began), call="wait", result=recorder.clock.now() + self.duration
            )
        recorder.stage_ends_at = history.calls[began]["result"]
        recorder.wait_until(recorder.stage_ends_at)
        recorder.log_event("call", **cycle_fields(ended), call="done")

    def has_work(self, history: History) -> bool:
        done = (self.step, self._device, self.cycles[-1]) in history.calls
        return not done and self._device not in history.retired

    @property
    def _device(self) -> int:
        return self.devices[0].number if len(self.devices) == 1 else _NO_DEVICE
