"""TODO"""

from dataclasses import dataclass

from labrtn.engine.execution.recorder import Recorder
from labrtn.engine.execution.stages import Stage


@dataclass(frozen=True, kw_only=True)
class TemperatureStage(Stage):
    celsius: float

    def run(self, recorder: Recorder) -> None:
        recorder.log_event(
            "temperature", step=self.step, set_point_c=self.celsius, remaining=recorder.remaining
        )
        recorder.log_event("reading", temperature_c=recorder.bench.settle(self.celsius))
        recorder.set_point = self.celsius
