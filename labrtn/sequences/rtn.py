"""TODO"""

from collections.abc import Iterator
from dataclasses import replace

from pydantic import Field

from labrtn.config.models import ConfigError, Section
from labrtn.core.acquisition import AcquisitionPlan
from labrtn.core.units import Duration, Volts, show
from labrtn.engine.execution.stages import Stage
from labrtn.engine.planning.step import PlanContext, Step
from labrtn.engine.planning.traces import trace_stage

_MAX_SAMPLES = 50_000_000

MAX_PER_DECADE = 1000

_MAX_LOG_INTERVALS = 10**9


class RecordSettings(Section):
    duration: Duration
    interval: Duration

    def sampling(self, context: PlanContext) -> AcquisitionPlan:
        """Return how the bench takes it. Raises ConfigError if it cannot."""
        plan = context.acquisition(self.interval, self.duration, getattr(self, "points_per_decade", None))
        if plan.intervals > (_MAX_LOG_INTERVALS if plan.points_per_decade else _MAX_SAMPLES):
            raise ConfigError(("duration",), f"a trace holds up to {_MAX_SAMPLES:,} samples, or 9 decades")
        return plan


class Recording(RecordSettings, Step):
    """The drain current over time, at constant bias."""

    vg: Volts
    vd: Volts
    points_per_decade: int | None = Field(None, ge=1, le=MAX_PER_DECADE)
    """Keep only log-spaced samples."""

    def plan(self, context: PlanContext) -> Iterator[Stage]:
        context.check_bias("measure", self.vg, self.vd, any_sign=False)
        if self.points_per_decade:
            raise ConfigError(("points_per_decade",), "RTN needs evenly spaced samples")
        yield replace(trace_stage(context, self.vg, self.vd, self.sampling(context)), text=f"RTN for {self}")

    def __str__(self) -> str:
        log = f", {self.points_per_decade} points a decade" if self.points_per_decade else ""
        bias = f"Vg {self.vg:g} V, Vd {self.vd:g} V"
        return f"{show(self.duration, 's')} every {show(self.interval, 's')}{log}, at {bias}"
