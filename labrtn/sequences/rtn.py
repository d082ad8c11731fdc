"""The recipe step `rtn`: a trace of each device's drain current at a constant bias.

The steps `stress` and `survey` use the same classes to describe their traces.
"""

from collections.abc import Iterator
from dataclasses import replace

from pydantic import Field

from labrtn.config.models import ConfigError, ConfigSection
from labrtn.core.acquisition import MAX_DECADES, AcquisitionPlan
from labrtn.core.units import Duration, Volts, show
from labrtn.engine.execution.stages import Stage
from labrtn.engine.planning.step import PlanContext, Step
from labrtn.engine.planning.traces import trace_stage

_MAX_SAMPLES = 50_000_000  # in an evenly spaced trace

MAX_PER_DECADE = 1000

_MAX_LOG_INTERVALS = 10**MAX_DECADES  # the largest ratio of duration to interval in a log-spaced trace


class RecordSettings(ConfigSection):
    """The length of a trace, and the time between its samples."""

    duration: Duration
    interval: Duration

    def sampling(self, context: PlanContext) -> AcquisitionPlan:
        """Return how the bench samples this trace.

        Args:
            context: The bench and the devices.

        Returns:
            The sampling that the drain's meter will really use.

        Raises:
            ConfigError: If the meter cannot take the trace, or if the trace is too long to store.
        """
        plan = context.acquisition(self.interval, self.duration, getattr(self, "points_per_decade", None))
        if plan.intervals > (_MAX_LOG_INTERVALS if plan.points_per_decade else _MAX_SAMPLES):
            raise ConfigError(
                ("duration",), f"a trace holds up to {_MAX_SAMPLES:,} samples, or {MAX_DECADES} decades"
            )
        return plan


class Recording(RecordSettings, Step):
    """A trace of the drain current at a constant bias.

    It is the step `rtn`, and the `recovery` of a stress. Times are in seconds, and voltages in volts.

    Example:
        >>> print(Recording(vg="-0.6 V", vd="-100 mV", duration="1 min", interval="10 ms"))
        60 s every 10 ms, at Vg -0.6 V, Vd -0.1 V
    """

    vg: Volts
    vd: Volts
    points_per_decade: int | None = Field(None, ge=1, le=MAX_PER_DECADE)
    """Space the samples logarithmically in time, with this many in each decade."""

    def plan(self, context: PlanContext) -> Iterator[Stage]:
        """Check the bias and the sampling, and yield one stage. See `Step.plan`."""
        context.check_bias("measure", self.vg, self.vd, any_sign=False)
        if self.points_per_decade:
            raise ConfigError(("points_per_decade",), "RTN needs evenly spaced samples")
        yield replace(trace_stage(context, self.vg, self.vd, self.sampling(context)), text=f"RTN for {self}")

    def __str__(self) -> str:
        log = f", {self.points_per_decade} points a decade" if self.points_per_decade else ""
        bias = f"Vg {self.vg:g} V, Vd {self.vd:g} V"
        return f"{show(self.duration, 's')} every {show(self.interval, 's')}{log}, at {bias}"
