"""Tries a plan's measurements at 0 V before any stress, and adapts the schedule to the bench's real speed.

The runner calls `rehearse` at the start of every session. The section `timing` of the bench file says how
long the schedule allows for each operation. If an operation turns out to be slower, its allowance is
increased and the recipe is planned again.
"""

from collections.abc import Callable, Sequence
from functools import partial

from labrtn.config.instruments import Timing
from labrtn.core.acquisition import AcquisitionPlan
from labrtn.core.units import show
from labrtn.drivers import trials
from labrtn.drivers.trials import MeasuredTiming, Trial
from labrtn.engine.execution.recorder import Recorder
from labrtn.engine.execution.stages import Stage
from labrtn.engine.planning.plan import Plan
from labrtn.errors import InputError, TooSlowError
from labrtn.store.layout import SWEEPS

_MAX_GROWTH, _MAX_EXTRA = 0.1, 600.0  # the plan may become longer by this fraction plus these seconds
_SWEEP_TO, _SWEEP_POINTS = 0.01, 11  # of the trial sweep; the first is in volts


def rehearse(recorder: Recorder, plan: Plan, stages: Sequence[Stage]) -> Plan:
    """Try these stages' measurements, and return the plan with time allowances that the bench can keep.

    Raises:
        BenchError: If a trial loses data.
        TooSlowError: If the plan no longer fits, or would take much longer than the user was told.
    """
    bench = recorder.bench
    samplings = list(dict.fromkeys(sampling for stage in stages for sampling in stage.samplings()))
    if not samplings:
        return plan
    # Keep the allowances that an earlier session increased, so that all devices get the same schedule.
    earlier = trials.widened_allowances(plan.bench.timing, recorder.history.timing, margin=1)
    bench.allow(earlier)
    timing = bench.settings.timing
    sampling_trials: list[Trial] = []
    largest = max(samplings, key=lambda sampling: _samples_per_burst(sampling) * sampling.bytes_per_sample)
    full_samples = _samples_per_burst(largest)
    quick_samples = (
        trials.QUICK_BYTES // largest.bytes_per_sample if largest.bytes_per_sample else full_samples
    )

    def time_read_out(count: int) -> MeasuredTiming:
        read_out_trial = (
            trials.try_read_out(bench, largest, count) if largest.bytes_per_sample else sampling_trials[-1]
        )
        return trials.time_sampling(sampling_trials, read_out_trial, timing.command)

    def time_everything() -> MeasuredTiming:
        sampling_trials[:] = [trials.try_sampling(bench, sampling) for sampling in samplings]
        return trials.time_exchanges(bench) | time_read_out(min(quick_samples, full_samples))

    figures: MeasuredTiming = {}
    # A quick read-out comes first, so that a slow link is refused without waiting for the longest.
    measurements: list[Callable[[], MeasuredTiming]] = [time_everything]
    if full_samples > quick_samples:
        measurements.append(partial(time_read_out, full_samples))
    for measure in measurements:
        figures |= _confirm(timing, measure)
        widened = earlier | trials.widened_allowances(timing, figures)
        adapted_plan = _replan(plan, widened) if widened else plan
    recorder.log_event("timing", measured=figures, allowed=widened)
    bench.allow(widened)
    swept = [stage.devices[0].number for stage in stages if stage.storage_needed().keys() & SWEEPS]
    if swept:
        device = swept[0]
        gate = bench.settings.role(device, "measure", "gate")
        drain = bench.settings.role(device, "measure", "drain")
        trials.try_sweep(bench, gate, drain, _SWEEP_TO, _SWEEP_POINTS)
    return adapted_plan


def _samples_per_burst(sampling: AcquisitionPlan) -> int:
    """Return the number of samples in the first burst, which is the longest."""
    count, _ = sampling.bursts[0]
    return count


def _confirm(timing: Timing, measure: Callable[[], MeasuredTiming]) -> MeasuredTiming:
    """Measure the timing. If it is too slow, measure again and keep the better value of each figure.

    A single delay must not lengthen a whole run.
    """
    first = measure()
    if not trials.widened_allowances(timing, first):
        return first
    # "transfer" is a speed, and the other figures are times.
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
        adapted_plan = plan.replan(plan.bench.with_timing(widened))
    except InputError as error:
        raise TooSlowError(f"{slower}. The recipe then does not fit: {error}. {remedy}") from None
    before, after = plan.summary()["duration_s"], adapted_plan.summary()["duration_s"]
    if after > (1 + _MAX_GROWTH) * before + _MAX_EXTRA:
        raise TooSlowError(
            f"{slower}. The plan would take {show(after, 's')}, not {show(before, 's')}. {remedy}"
        )
    return adapted_plan
