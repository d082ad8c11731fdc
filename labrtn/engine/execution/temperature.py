"""The stage that changes the chip's temperature. The recipe step `temperature` yields it.

The planner and the runner both know this stage. On a probe station, no device's work is moved across it. A
resumed run repeats the last such stage, because the forcer was sent to its rest temperature at the stop.
"""

from dataclasses import dataclass

from labrtn.engine.execution.recorder import Recorder
from labrtn.engine.execution.stages import Stage


@dataclass(frozen=True, kw_only=True)
class TemperatureStage(Stage):
    """A stage that sets the forcer, and waits until the temperature has been steady for the soak time."""

    celsius: float

    def run(self, recorder: Recorder) -> None:
        recorder.log_event(
            "temperature", step=self.step, set_point_c=self.celsius, remaining=recorder.remaining
        )
        recorder.log_event("reading", temperature_c=recorder.bench.settle(self.celsius))
        recorder.set_point = self.celsius
