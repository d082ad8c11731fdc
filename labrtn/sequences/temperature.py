"""The recipe step `temperature`: go to a set point, and wait there for the forcer's soak time."""

from collections.abc import Iterator

from labrtn.config.models import ConfigError
from labrtn.engine.execution.stages import Stage
from labrtn.engine.execution.temperature import TemperatureStage
from labrtn.engine.planning.step import PlanContext, Step

ROOM_CELSIUS = 25.0  # assumed until a step sets a temperature

_RAMP_RATE = 1.0  # °C per second. It is a guess, because no forcer's speed is documented.


class SetTemperature(Step):
    """A change of the chip's temperature. A recipe gives only the value, as in `temperature: 125 °C`."""

    celsius: float

    def plan(self, context: PlanContext) -> Iterator[Stage]:
        """Check the set point against the limits, and yield one stage for the ramp and the soak."""
        if (forcer := context.bench.forcer) is None:
            raise ConfigError(
                (), "the bench file names no forcer; for a chuck set by hand, add `forcer: {model: manual}`"
            )
        celsius = self.celsius
        low, high = context.bench.temperature_limits(forcer)
        if not low <= celsius <= high:
            raise ConfigError((), f"the bench and chip allow {low:g} to {high:g} °C, not {celsius:g} °C")
        earlier = [ROOM_CELSIUS, *(s.celsius for s in context.earlier if isinstance(s, SetTemperature))]
        duration = abs(celsius - earlier[-1]) / _RAMP_RATE + forcer.soak
        yield TemperatureStage(
            step=context.step, text=f"Go to {celsius:g} °C", duration=duration, celsius=celsius
        )
