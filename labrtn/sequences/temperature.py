"""The step `temperature`: go to a set point, and soak."""

from dataclasses import dataclass

from labrtn.config.bench import BenchFile
from labrtn.config.models import MistakeError
from labrtn.engine.execution.recorder import Recorder
from labrtn.engine.execution.stages import Stage

ROOM = 25.0  # °C, until a step sets a temperature

_RAMP = 1.0  # °C a second: a guess, since no forcer's speed is documented


@dataclass(frozen=True, kw_only=True)
class TemperatureStage(Stage):
    celsius: float

    def run(self, recorder: Recorder) -> None:
        recorder.note("temperature", step=self.step, set_point_c=self.celsius, remaining=recorder.remaining)
        recorder.note("reading", temperature_c=recorder.bench.settle(self.celsius))
        recorder.set_point = self.celsius


def plan_temperature(bench: BenchFile, step: int, before: float, celsius: float) -> TemperatureStage:
    if (forcer := bench.forcer) is None:
        raise MistakeError(
            (), "the bench file names no forcer; for a chuck set by hand, add `forcer: {model: manual}`"
        )
    low, high = bench.temperature_limits(forcer)
    if not low <= celsius <= high:
        raise MistakeError((), f"the bench and chip allow {low:g} to {high:g} °C, not {celsius:g} °C")
    duration = abs(celsius - before) / _RAMP + forcer.soak
    return TemperatureStage(step=step, text=f"Go to {celsius:g} °C", duration=duration, celsius=celsius)
