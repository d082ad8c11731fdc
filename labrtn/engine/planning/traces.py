"""Plans the traces of a step, for either kind of bench. The steps `rtn`, `stress` and `survey` call it."""

from typing import Any

from labrtn.core.acquisition import AcquisitionPlan
from labrtn.core.units import show
from labrtn.engine.execution.parallel import ParallelStage
from labrtn.engine.execution.screening import screening_time
from labrtn.engine.execution.serial import SerialStage
from labrtn.engine.execution.stages import StressCycles, TraceStage
from labrtn.engine.planning.step import PlanContext
from labrtn.engine.scheduling import durations
from labrtn.engine.scheduling.scheduler import schedule
from labrtn.engine.scheduling.window import Window


def trace_stage(
    context: PlanContext, vg: float, vd: float, sampling: AcquisitionPlan, stress: StressCycles | None = None
) -> TraceStage:
    """Return the stage that takes a trace of each device in each cycle, with its duration.

    On an array chip, the scheduler overlaps the devices' stresses. On a probe station, they take turns.

    Args:
        context: The bench and the devices.
        vg: The gate voltage during the traces, in volts.
        vd: The drain voltage during the traces, in volts.
        sampling: How each trace is sampled.
        stress: The stress before each trace. With None, there is one cycle and no stress.
    """
    bench, count = context.bench, len(context.devices)
    stress_times = stress.cycles if stress else (0.0,)
    screening = count * screening_time(bench)
    stage_fields: dict[str, Any] = {
        "step": context.step,
        "devices": context.devices,
        "cycles": context.cycles(len(stress_times)),
        "vg": vg,
        "vd": vd,
        "sampling": sampling,
        "stress": stress,
        "stress_time": sum(stress_times),
    }
    if bench.chip is None:
        per_trace = sum(durations.burst_time(bench, sampling, seconds) for _, seconds in sampling.bursts)
        per_trace += durations.read_out_time(bench, sampling) + 2 * bench.switch_time + bench.timing.check
        return SerialStage(
            **stage_fields,
            text="",
            duration=screening + count * (sum(stress_times) + len(stress_times) * per_trace),
        )
    window = Window.of(sampling, bench)
    max_stressed = bench.chip.limits.cells_with_drain_stress if stress and stress.vd else None
    scheduled = schedule(
        count, stress_times, window, strict=bool(stress and stress.strict), max_stressed=max_stressed
    )
    measuring = len(stress_times) * window.slot  # for one device
    one_device_alone = sum(stress_times) + len(stress_times) * window.length
    pause = scheduled.pauses.max()
    return ParallelStage(
        **stage_fields,
        text=f"Standby of up to {show(pause, 's')} before a stress" if pause else "No pauses",
        duration=screening + scheduled.duration,
        serial_s=screening + count * (sum(stress_times) + measuring),
        lower_bound_s=screening + max(count * measuring, one_device_alone),
        schedule=scheduled,
    )
