"""The recipe step `stress`: cycles of a stress and a recovery trace, as in a BTI experiment.

This module checks the step and chooses how it runs. On an array chip, many devices are stressed at once. On a
probe station, the devices take turns. A B1530A plays each cycle as one waveform, which also allows AC stress.
The stages for these three cases are in `labrtn.engine.execution`.
"""

from collections.abc import Iterator
from dataclasses import fields, replace
from typing import Annotated, Self

from pydantic import Field, model_validator

from labrtn.config.models import ConfigError, ConfigSection, OneOrMany
from labrtn.core.acquisition import AcquisitionPlan, Burst, Change, TimedStress
from labrtn.core.device import POLARITY
from labrtn.core.units import Amperes, Duration, Hertz, Volts, show
from labrtn.engine.execution.serial import SerialStage
from labrtn.engine.execution.stages import Stage, StressCycles, TraceStage
from labrtn.engine.execution.timed import TimedStage
from labrtn.engine.planning.step import PlanContext, Step, at_key
from labrtn.engine.planning.traces import trace_stage
from labrtn.engine.scheduling import durations
from labrtn.engine.scheduling.window import Window
from labrtn.sequences.rtn import MAX_PER_DECADE, Recording
from labrtn.sequences.sweeps import OutputSweep, Sweep

_MAX_CYCLES = 2000
_MAX_TRACES = 1_000_000
_READ_OUT_MARGIN = 1.5  # a factor on the read-out of a trace under stress, which must not delay the recovery
_MAX_ROUNDING = 0.02  # the fraction by which a waveform's whole periods and ticks may change a stress time


class OnTheFly(ConfigSection):
    """A trace of the drain current during the stress."""

    interval: Duration
    points_per_decade: int | None = Field(None, ge=1, le=MAX_PER_DECADE)
    max_current: Amperes | None = None
    """The largest drain current to expect. Without it, a first reading picks the range, which takes time."""


class Stress(Step):
    """Cycles of stress, each followed at once by a recovery trace.

    Times are in seconds, and voltages in volts.

    Example:
        >>> recovery = Recording(vg=-0.6, vd=-0.1, duration=100, interval=0.01)
        >>> Stress(vg="-2.5 V", times=["1 s", "1 min"], repeat=2, recovery=recovery).cycles
        (1.0, 1.0, 60.0, 60.0)
    """

    vg: Volts
    vd: Volts = 0.0
    """The drain voltage. Any value other than 0 V makes this a hot-carrier stress."""
    times: Annotated[tuple[Duration, ...], OneOrMany] = Field(min_length=1)
    """The stress times, in the order in which they are applied."""
    repeat: int = Field(1, ge=1)
    """The number of cycles at each stress time."""
    strict: bool = False
    """Allow no standby pause between a recovery trace and the next stress."""
    frequency: Hertz | None = None
    """Makes this an AC stress: a square wave on the gate, between `vg` and `vg_off`."""
    duty: float | None = Field(None, gt=0, lt=1)
    """The fraction of each period at `vg`. A period begins at `vg`. The default is 0.5."""
    phase: float | None = Field(None, gt=0, le=1)
    """The fraction of the last period after which the recovery begins. The default is `duty`."""
    vg_off: Volts | None = None
    """The gate voltage between the pulses of an AC stress. The default is 0 V."""
    recovery: Recording
    on_the_fly: OnTheFly | None = None
    sweep: Sweep | None = None
    """An Id-Vg sweep after each recovery trace."""
    output_sweep: OutputSweep | None = None
    """Id-Vd sweeps after each recovery trace, and after `sweep`."""

    @property
    def cycles(self) -> tuple[float, ...]:
        """Return the stress time of each cycle, in seconds."""
        return tuple(time for time in self.times for _ in range(self.repeat))

    def plan(self, context: PlanContext) -> Iterator[Stage]:
        """Check the step against the bench, and yield its stages. See `Step.plan`.

        All cycles form one stage, unless there are sweeps between them.
        """
        context.check_bias("stress", self.vg, self.vd, any_sign=False)
        with at_key("recovery"):
            context.check_bias("measure", self.recovery.vg, self.recovery.vd)
            sampling = self.recovery.sampling(context)
        plays_waveforms = context.bench.meter(sampling.role).plays_waveforms
        if not plays_waveforms:
            if self.frequency:
                raise ConfigError(
                    ("frequency",), "AC stress needs a B1530A, and this bench has none on the drain"
                )
            self._check_times(context, sampling)
        sweeps = {key: getattr(self, key) for key in ("sweep", "output_sweep") if getattr(self, key)}
        parts = [(time,) for time in self.cycles] if sweeps else [self.cycles]
        for number, times in enumerate(parts, 1):
            cycles = StressCycles(self.vg, self.vd, times, self.strict, is_last=number == len(parts))
            stage = trace_stage(context, self.recovery.vg, self.recovery.vd, sampling, cycles)
            if plays_waveforms:
                stage = self._as_waveforms(context, stage)
            elif self.on_the_fly:
                stage = self._with_on_the_fly(context, stage, self.on_the_fly)
            lines = list(self._description(context))
            if not sweeps:  # the stage's own text is about its pauses, and would leave out those for sweeps
                lines += stage.text.splitlines()
            yield replace(stage, text="\n".join(lines))
            for key, sweep in sweeps.items():
                with at_key(key):
                    yield from (replace(s, text=f"After each cycle, {s.text}") for s in sweep.plan(context))

    def _description(self, context: PlanContext) -> Iterator[str]:
        """Yield the step's lines in the printed plan."""
        times = ", ".join(f"{time:g} s" for time in self.times)
        if self.repeat > 1:
            times += f", {self.repeat} times each"
        yield f"Stress at Vg {self.vg:g} V, Vd {self.vd:g} V for {times}"
        if self.frequency:
            low = self.vg_off or 0.0
            duty, phase = self._duty_and_phase
            yield f"AC from {low:g} V at {show(self.frequency, 'Hz')}, duty {duty:g}, to phase {phase:g}"
        if self.on_the_fly:
            yield f"The drain current is recorded under stress, every {show(self.on_the_fly.interval, 's')}"
        yield f"Recovery for {self.recovery}"
        if POLARITY[context.devices[0].type] * self.recovery.vg <= 0:
            yield "The channel is off during recovery, so its trace will show no defects"

    def _check_times(self, context: PlanContext, sampling: AcquisitionPlan) -> None:
        """Raise ConfigError if there are too many cycles, or if SMUs cannot switch fast enough for them."""
        bench, window = context.bench, Window.of(sampling, context.bench)
        if len(context.devices) * len(self.cycles) > _MAX_TRACES:
            raise ConfigError((), f"one step holds up to {_MAX_TRACES:,} traces")
        shortest = durations.arming_time(bench) if bench.fixture else window.shortest_stress
        if min(self.times) < shortest:
            raise ConfigError(
                ("times",), f"this bench's switching allows a stress of {show(shortest, 's')} or more"
            )
        gap = window.tail + window.lead
        if bench.chip and self.strict and min(self.cycles[1:], default=float("inf")) < gap:
            problem = (
                f"with no pauses, each stress after the first must outlast the read-out, {show(gap, 's')}"
            )
            raise ConfigError(("strict",), problem)

    @property
    def _duty_and_phase(self) -> tuple[float, float]:
        return self.duty or 0.5, self.phase or self.duty or 0.5

    def _as_waveforms(self, context: PlanContext, stage: TraceStage) -> TimedStage:
        """Return the stage with each cycle compiled into one waveform for a B1530A."""
        bench, device, sampling = context.bench, context.devices[0].number, stage.sampling
        gate, drain = bench.role(device, "stress", "gate"), sampling.role
        for key in ("on_the_fly", "strict"):
            if getattr(self, key):
                raise ConfigError(
                    (key,), "a B1530A plays each cycle as one waveform, which does not allow this"
                )
        if gate not in bench.meter(drain).channels:
            raise ConfigError(
                (), "the gate and the drain must be on one B1530A, so that they change together"
            )
        if len(sampling.bursts) > 1:
            raise ConfigError(
                ("recovery",), f"the B1530A holds {sampling.max_samples:,} samples; give `points_per_decade`"
            )
        with at_key(vg="vg_off"):
            context.check_bias("stress", self.vg_off or 0.0, self.vd)
        high = Change(gate, self.vg), Change(drain, self.vd)
        low = Change(gate, self.vg_off or 0.0), Change(drain, self.vd)
        recovery_bias = Change(gate, self.recovery.vg), Change(drain, self.recovery.vd)
        timed = TimedStress(high, seconds=0.0, low=low, frequency=self.frequency)
        if self.frequency:
            duty, phase = self._duty_and_phase
            timed = replace(timed, duty=duty, phase=phase)
        times = stage.stress.cycles if stage.stress else ()
        compiled = {
            time: bench.waveform(
                Burst(sampling, sampling.samples, 0.0, recovery_bias, replace(timed, seconds=time))
            )
            for time in set(times)
        }
        for time, waveform in compiled.items():
            if abs(waveform.stress_time / time - 1) > _MAX_ROUNDING:
                raise ConfigError(
                    ("times",),
                    f"{show(time, 's')} would become {show(waveform.stress_time, 's')}, with whole periods",
                )
        shared = {field.name: getattr(stage, field.name) for field in fields(TraceStage)}
        return TimedStage(
            **shared, timed=timed, step_to=recovery_bias, waveforms=tuple(compiled[time] for time in times)
        )

    def _with_on_the_fly(self, context: PlanContext, stage: TraceStage, settings: OnTheFly) -> TraceStage:
        """Return the stage with a trace during each stress.

        It ends in time to be read before the recovery.
        """
        bench, plans = context.bench, []
        if not isinstance(stage, SerialStage) or stage.stress is None:
            raise ConfigError(
                ("on_the_fly",), "an array's stress path feeds many devices, so it cannot measure one"
            )
        if self.vd == 0:
            raise ConfigError(("vd",), "no current flows at 0 V, so `on_the_fly` needs a small drain voltage")
        for time in stage.stress.cycles:
            with at_key("on_the_fly"):
                whole = context.acquisition(
                    settings.interval, max(time, 2 * settings.interval), settings.points_per_decade
                )
                if len(whole.bursts) > 1:
                    problem = (
                        f"this trace holds up to {whole.max_samples:,} samples; give `points_per_decade`"
                    )
                    raise ConfigError(("interval",), problem)
            margin = (
                2 * durations.arming_time(bench)
                + durations.HEAD_START
                + _READ_OUT_MARGIN * durations.read_out_time(bench, whole)
            )
            margin += durations.burst_time(bench, whole, time) - time + bench.meter(whole.role).point_time
            count = int((time - margin) / settings.interval)
            if count < 2:
                shortest = show(margin + 2 * settings.interval, "s")
                raise ConfigError(("times",), f"with `on_the_fly`, a stress must last {shortest} or more")
            plans.append(
                context.acquisition(settings.interval, count * settings.interval, settings.points_per_decade)
            )
        return replace(stage, on_the_fly=tuple(plans), stress_current=settings.max_current)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.times) * self.repeat > _MAX_CYCLES:
            raise ConfigError(("repeat",), f"one step holds up to {_MAX_CYCLES:,} cycles; use several steps")
        for key in ("duty", "phase", "vg_off"):
            if getattr(self, key) is not None and not self.frequency:
                raise ConfigError((key,), "this belongs to an AC stress; give `frequency` too")
        if self.strict and (self.sweep or self.output_sweep):
            raise ConfigError(("strict",), "`strict` allows no pause, but a sweep between the cycles is one")
        return self
