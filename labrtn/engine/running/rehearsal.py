"""Tries a plan's measurements at 0 V before any stress, and adapts the schedule to the bench's real speed.

The runner calls `rehearse` at the start of every session. The section `timing` of the bench file says how
long the schedule allows for each operation. If an operation turns out to be slower, its allowance is
increased and the recipe is planned again.
"""

from collections.abc import Callable, Sequence
from functools import partial

from labrtn.config.instruments import Timing
from labrtn.core.units import show
from labrtn.drivers import trials
from labrtn.drivers.trials import MeasuredTiming, Trial
from labrtn.engine.execution.recorder import Recorder
from labrtn.engine.execution.stages import Stage
from labrtn.engine.planning.plan import Plan
from labrtn.errors import InputError, TooSlowError
from labrtn.store.layout import SWEEPS

_MAX_GROWTH, _MAX_EXTRA = 0.1, 600.0  # the plan may become longer by this fraction plus these seconds
_SWEEP_TO = 0.01  # volts, for the trial sweep


def rehearse(recorder: Recorder, plan: Plan, stages: Sequence[Stage]) -> Plan:
    """Try these stages' measurements, and return the plan with time allowances that the bench can keep.

    Raises:
        BenchError: If a trial loses data.
        TooSlowError: If the plan no longer fits, or would take much longer than the user was told.
    """
    bench = recorder.bench
    if not (samplings := list(dict.fromkeys(s for stage in stages for s in stage.samplings()))):
        return plan
    # Keep the allowances that an earlier session increased, so that all devices get the same schedule.
    earlier = trials.widened_allowances(plan.bench.timing, recorder.history.timing, margin=1)
    bench.allow(earlier)
    timing, runs = bench.settings.timing, list[Trial]()
    largest = max(samplings, key=lambda sampling: sampling.bursts[0][0] * sampling.bytes_per_sample)
    longest = largest.bursts[0][0]
    quick = trials.QUICK_BYTES // largest.bytes_per_sample if largest.bytes_per_sample else longest

    def time_read_out(count: int) -> MeasuredTiming:
        run = trials.try_read_out(bench, largest, count) if largest.bytes_per_sample else runs[-1]
        return trials.time_sampling(runs, run, timing.command)

    def time_everything() -> MeasuredTiming:
        runs[:] = [trials.try_sampling(bench, sampling) for sampling in samplings]
        return trials.time_exchanges(bench) | time_read_out(min(quick, longest))

    figures: MeasuredTiming = {}
    # A quick read-out comes first, so that a slow link is refused without waiting for the longest.
    for measure in (time_everything, partial(time_read_out, longest))[: 1 + (longest > quick)]:
        figures |= _confirm(timing, measure)
        widened = earlier | trials.widened_allowances(timing, figures)
        fitted = _replan(plan, widened) if widened else plan
    recorder.log_event("timing", measured=figures, allowed=widened)
    bench.allow(widened)
    swept = [stage.devices[0].number for stage in stages if stage.storage_needed().keys() & SWEEPS]
    for device in swept[:1]:
        gate = bench.settings.role(device, "measure", "gate")
        drain = bench.settings.role(device, "measure", "drain")
        trials.try_sweep(bench, gate, drain, _SWEEP_TO, 11)
    return fitted


def _confirm(timing: Timing, measure: Callable[[], MeasuredTiming]) -> MeasuredTiming:
    """Measure the timing. If it is too slow, measure again and keep the better value of each figure.

    A single delay must not lengthen a whole run.
    """
    if not trials.widened_allowances(timing, first := measure()):
        return first
    return {
        name: (max if name == "transfer" else min)(first[name], again) for name, again in measure().items()
    }


def _replan(plan: Plan, widened: MeasuredTiming) -> Plan:
    """Plan again with these allowances.

    Raises TooSlowError if the recipe no longer fits, or takes far longer.
    """
    needs = ", ".join(
        f"timing.{name}: {trials.format_timing(name, value)}" for name, value in widened.items()
    )
    slower = f"the bench is slower than its file says, and needs {needs}"
    remedy = "Put these figures, or those of `labrtn doctor --outputs`, into the bench file"
    try:
        fitted = plan.replan(plan.bench.with_timing(widened))
    except InputError as error:
        raise TooSlowError(f"{slower}. The recipe then does not fit: {error}. {remedy}") from None
    before, after = plan.summary()["duration_s"], fitted.summary()["duration_s"]
    if after > (1 + _MAX_GROWTH) * before + _MAX_EXTRA:
        raise TooSlowError(
            f"{slower}. The plan would take {show(after, 's')}, not {show(before, 's')}. {remedy}"
        )
    return fitted
