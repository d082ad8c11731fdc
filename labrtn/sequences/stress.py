"""The steps `rtn` and `stress`: records of the drain current, without and with stress before each."""

from collections.abc import Iterator
from dataclasses import fields, replace
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from labrtn.config.models import MistakeError, OneOrMany, Section
from labrtn.core.acquisition import AcquisitionPlan, Burst, Change, TimedStress
from labrtn.core.device import POLARITY
from labrtn.core.units import Amperes, Duration, Hertz, Volts, show
from labrtn.engine.execution import serial
from labrtn.engine.execution.parallel import ParallelStage
from labrtn.engine.execution.screening import screening_time
from labrtn.engine.execution.serial import SerialStage
from labrtn.engine.execution.stages import Stage, StressCycles, TraceStage
from labrtn.engine.execution.timed import TimedStage
from labrtn.engine.planning.step import Action, PlanContext, within
from labrtn.engine.scheduling.scheduler import schedule
from labrtn.engine.scheduling.window import Window
from labrtn.sequences.sweeps import OutputSweep, Sweep

_MOST_CYCLES = 2000
_MOST_TRACES = 1_000_000
_MOST_SAMPLES = 50_000_000
_MOST_PER_DECADE = 1000
_MOST_LOG_INTERVALS = 10**9
_ROUNDING = 0.02  # the share by which whole periods and the grid may change a stress time


class Record(Section):
    duration: Duration
    interval: Duration

    def sampling(self, context: PlanContext) -> AcquisitionPlan:
        """Return how the bench takes it. Raises MistakeError if it cannot."""
        plan = context.acquisition(self.interval, self.duration, getattr(self, "points_per_decade", None))
        if plan.intervals > (_MOST_LOG_INTERVALS if plan.points_per_decade else _MOST_SAMPLES):
            raise MistakeError(("duration",), f"a trace holds up to {_MOST_SAMPLES:,} samples, or 9 decades")
        return plan


class Recording(Record, Action):
    """The drain current over time, at constant bias."""

    vg: Volts
    vd: Volts
    points_per_decade: int | None = Field(None, ge=1, le=_MOST_PER_DECADE)
    """Keep only log-spaced samples."""

    def plan(self, context: PlanContext) -> Iterator[Stage]:
        context.check_bias("measure", self.vg, self.vd, any_sign=False)
        if self.points_per_decade:
            raise MistakeError(("points_per_decade",), "RTN needs evenly spaced samples")
        yield replace(trace_stage(context, self.vg, self.vd, self.sampling(context)), text=f"RTN for {self}")

    def __str__(self) -> str:
        log = f", {self.points_per_decade} points a decade" if self.points_per_decade else ""
        bias = f"Vg {self.vg:g} V, Vd {self.vd:g} V"
        return f"{show(self.duration, 's')} every {show(self.interval, 's')}{log}, at {bias}"


class OnTheFly(Section):
    """A record of the drain current under stress."""

    interval: Duration
    points_per_decade: int | None = Field(None, ge=1, le=_MOST_PER_DECADE)
    max_current: Amperes | None = None
    """The largest drain current to expect. Without it, a first reading picks the range, which takes time."""


class Stress(Action):
    """Cycles of stress, each followed at once by a recovery trace."""

    vg: Volts
    vd: Volts = 0.0
    """Other than 0 V, this is hot-carrier stress."""
    times: Annotated[tuple[Duration, ...], OneOrMany] = Field(min_length=1)
    repeat: int = Field(1, ge=1)
    """Cycles at each stress time."""
    strict: bool = False
    """Allow no standby pause between a recovery trace and the next stress."""
    frequency: Hertz | None = None
    """Makes it an AC stress: a square wave on the gate, between `vg` and `vg_off`."""
    duty: float | None = Field(None, gt=0, lt=1)
    """The share of each period at `vg`, with which it begins. The default is 0.5."""
    phase: float | None = Field(None, gt=0, le=1)
    """The share of the last period after which the recovery begins. The default is `duty`."""
    vg_off: Volts | None = None
    """The default is 0 V."""
    recovery: Recording
    on_the_fly: OnTheFly | None = None
    sweep: Sweep | None = None
    """An Id-Vg sweep after each recovery trace."""
    output_sweep: OutputSweep | None = None
    """Id-Vd sweeps after that."""

    @property
    def cycles(self) -> tuple[float, ...]:
        return tuple(time for time in self.times for _ in range(self.repeat))

    def plan(self, context: PlanContext) -> Iterator[Stage]:
        context.check_bias("stress", self.vg, self.vd, any_sign=False)
        with within("recovery"):
            context.check_bias("measure", self.recovery.vg, self.recovery.vd)
            sampling = self.recovery.sampling(context)
        if not (plays := context.bench.meter(sampling.role).plays_waveforms):
            if self.frequency:
                raise MistakeError(
                    ("frequency",), "AC stress needs a B1530A, and this bench has none on the drain"
                )
            self._check_times(context, sampling)
        sweeps = {key: sweep for key in ("sweep", "output_sweep") if (sweep := getattr(self, key))}
        parts = [(time,) for time in self.cycles] if sweeps else [self.cycles]
        for number, times in enumerate(parts, 1):
            cycles = StressCycles(self.vg, self.vd, times, self.strict, is_last=number == len(parts))
            stage = trace_stage(context, self.recovery.vg, self.recovery.vd, sampling, cycles)
            if plays:
                stage = self._played(context, stage)
            elif self.on_the_fly:
                stage = self._recorded(context, stage, self.on_the_fly)
            yield replace(
                stage, text="\n".join([*self._lines(context), *stage.text.splitlines() * (not sweeps)])
            )
            for key, sweep in sweeps.items():
                with within(key):
                    yield from (replace(s, text=f"After each cycle, {s.text}") for s in sweep.plan(context))

    def _lines(self, context: PlanContext) -> Iterator[str]:
        times = ", ".join(f"{time:g} s" for time in self.times) + f", {self.repeat} times each" * (
            self.repeat > 1
        )
        yield f"Stress at Vg {self.vg:g} V, Vd {self.vd:g} V for {times}"
        if self.frequency:
            low, (duty, phase) = self.vg_off or 0.0, self._duty_and_phase
            yield f"AC from {low:g} V at {show(self.frequency, 'Hz')}, duty {duty:g}, to phase {phase:g}"
        if self.on_the_fly:
            yield f"The drain current is recorded under stress, every {show(self.on_the_fly.interval, 's')}"
        yield f"Recovery for {self.recovery}"
        if POLARITY[context.devices[0].type] * self.recovery.vg <= 0:
            yield "The channel is off during recovery, so its trace will show no defects"

    def _check_times(self, context: PlanContext, sampling: AcquisitionPlan) -> None:
        bench, window = context.bench, Window.of(sampling, context.bench)
        if len(context.devices) * len(self.cycles) > _MOST_TRACES:
            raise MistakeError((), f"one step holds up to {_MOST_TRACES:,} traces")
        if min(self.times) < (
            shortest := serial.arming_time(bench) if bench.fixture else window.shortest_stress
        ):
            raise MistakeError(
                ("times",), f"this bench's switching allows a stress of {show(shortest, 's')} or more"
            )
        gap = window.tail + window.lead
        if bench.chip and self.strict and min(self.cycles[1:], default=float("inf")) < gap:
            problem = (
                f"with no pauses, each stress after the first must outlast the read-out, {show(gap, 's')}"
            )
            raise MistakeError(("strict",), problem)

    @property
    def _duty_and_phase(self) -> tuple[float, float]:
        return self.duty or 0.5, self.phase or self.duty or 0.5

    def _played(self, context: PlanContext, stage: TraceStage) -> TimedStage:
        """Compile each cycle into one waveform."""
        bench, device, sampling = context.bench, context.devices[0].number, stage.sampling
        gate, drain = bench.role(device, "stress", "gate"), sampling.role
        for key in ("on_the_fly", "strict"):
            if getattr(self, key):
                raise MistakeError(
                    (key,), "a B1530A plays each cycle as one waveform, which does not allow this"
                )
        if gate not in bench.meter(drain).channels:
            raise MistakeError((), "the gate and the drain must be on one B1530A, to change in step")
        if len(sampling.bursts) > 1:
            raise MistakeError(
                ("recovery",), f"the B1530A holds {sampling.max_samples:,} samples; give `points_per_decade`"
            )
        with within(vg="vg_off"):
            context.check_bias("stress", self.vg_off or 0.0, self.vd)
        biases = (self.vg, self.vd), (self.vg_off or 0.0, self.vd), (self.recovery.vg, self.recovery.vd)
        high, low, read = ((Change(gate, vg), Change(drain, vd)) for vg, vd in biases)
        timed = TimedStress(high, 0.0, low, self.frequency, *(self._duty_and_phase if self.frequency else ()))
        times = stage.stress.cycles if stage.stress else ()
        compiled = {
            time: bench.waveform(Burst(sampling, sampling.samples, 0.0, read, replace(timed, seconds=time)))
            for time in set(times)
        }
        for time, waveform in compiled.items():
            if abs(waveform.stress_time / time - 1) > _ROUNDING:
                raise MistakeError(
                    ("times",),
                    f"{show(time, 's')} would become {show(waveform.stress_time, 's')}, with whole periods",
                )
        shared = {each.name: getattr(stage, each.name) for each in fields(TraceStage)}
        return TimedStage(
            **shared, timed=timed, step_to=read, waveforms=tuple(compiled[time] for time in times)
        )

    def _recorded(self, context: PlanContext, stage: TraceStage, asked: OnTheFly) -> TraceStage:
        """Add a record to each stress. It ends early enough to be read out before the recovery begins."""
        bench, plans = context.bench, []
        if not isinstance(stage, SerialStage) or stage.stress is None:
            raise MistakeError(
                ("on_the_fly",), "an array's stress path feeds many devices, so it cannot measure one"
            )
        if self.vd == 0:
            raise MistakeError(
                ("vd",), "no current flows at 0 V, so `on_the_fly` needs a small drain voltage"
            )
        for time in stage.stress.cycles:
            with within("on_the_fly"):
                whole = context.acquisition(
                    asked.interval, max(time, 2 * asked.interval), asked.points_per_decade
                )
                if len(whole.bursts) > 1:
                    problem = (
                        f"this record holds up to {whole.max_samples:,} samples; give `points_per_decade`"
                    )
                    raise MistakeError(("interval",), problem)
            margin = (
                2 * serial.arming_time(bench) + serial.HEAD_START + 1.5 * serial.read_out_time(bench, whole)
            )
            margin += serial.burst_time(bench, whole, time) - time + bench.meter(whole.role).point_time
            if (count := int((time - margin) / asked.interval)) < 2:
                shortest = show(margin + 2 * asked.interval, "s")
                raise MistakeError(("times",), f"with `on_the_fly`, a stress must last {shortest} or more")
            plans.append(context.acquisition(asked.interval, count * asked.interval, asked.points_per_decade))
        return replace(stage, on_the_fly=tuple(plans), stress_current=asked.max_current)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.times) * self.repeat > _MOST_CYCLES:
            raise MistakeError(
                ("repeat",), f"one step holds up to {_MOST_CYCLES:,} cycles; use several steps"
            )
        for key in ("duty", "phase", "vg_off"):
            if getattr(self, key) is not None and not self.frequency:
                raise MistakeError((key,), "this belongs to an AC stress; give `frequency` too")
        if self.strict and (self.sweep or self.output_sweep):
            raise MistakeError(("strict",), "a sweep between the cycles is a pause")
        return self


def trace_stage(
    context: PlanContext, vg: float, vd: float, sampling: AcquisitionPlan, stress: StressCycles | None = None
) -> TraceStage:
    """Time the records of a step's devices: side by side on an array chip, and else one after another."""
    bench, count, times = context.bench, len(context.devices), stress.cycles if stress else (0.0,)
    screening = count * screening_time(bench)
    shared: dict[str, Any] = {
        "step": context.step,
        "devices": context.devices,
        "cycles": context.cycles(len(times)),
    }
    shared |= {"vg": vg, "vd": vd, "sampling": sampling, "stress": stress, "stress_time": sum(times)}
    if bench.chip is None:
        each = sum(serial.burst_time(bench, sampling, seconds) for _, seconds in sampling.bursts)
        each += serial.read_out_time(bench, sampling) + 2 * bench.switch_time + bench.timing.check
        return SerialStage(**shared, text="", duration=screening + count * (sum(times) + len(times) * each))
    window = Window.of(sampling, bench)
    most = bench.chip.limits.cells_with_drain_stress if stress and stress.vd else None
    timed = schedule(count, times, window, strict=bool(stress and stress.strict), most_in_stress=most)
    measuring, pause = len(times) * window.slot, timed.pauses.max()
    return ParallelStage(
        **shared,
        text=f"Standby of up to {show(pause, 's')} before a stress" if pause else "No pauses",
        duration=screening + timed.duration,
        in_series=screening + count * (sum(times) + measuring),
        at_best=screening + max(count * measuring, sum(times) + len(times) * window.length),
        schedule=timed,
    )
