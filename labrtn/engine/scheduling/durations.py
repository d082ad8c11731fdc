"""Computes how long a meter on a probe station needs to arm, to sample and to send its data.

A burst is one run of samples that fits into the meter's buffer. The planner and the serial stage use the same
functions, so the plan and the run agree. All times are in seconds.
"""

from labrtn.config.bench import MESSAGES_PER_COMMAND, BenchFile
from labrtn.core.acquisition import CLOCK_TOLERANCE, AcquisitionPlan

HEAD_START = 0.1  # seconds by which a meter is armed early, so that jitter cannot prolong a stress

_SLACK = 0.02  # seconds, for a meter that rounds its settling time up


def arming_time(bench: BenchFile) -> float:
    """Return the time that it takes to prepare a switch of the bias and to arm the meter."""
    return bench.switch_time + 2 * MESSAGES_PER_COMMAND * bench.timing.command


def burst_time(bench: BenchFile, plan: AcquisitionPlan, seconds: float) -> float:
    """Return the time from the trigger to the end of a burst of so many seconds."""
    meter = bench.meter(plan.role)
    start = bench.timing.trigger_latency + meter.settling
    if meter.buffered:
        start += plan.interval
    return start + seconds * (1 + CLOCK_TOLERANCE) + _SLACK


def read_out_time(bench: BenchFile, plan: AcquisitionPlan) -> float:
    """Return the time that it takes to read all of a record's bursts."""
    timing = bench.timing
    per_burst = timing.data_delay + 3 * MESSAGES_PER_COMMAND * timing.command
    return len(plan.bursts) * per_burst + plan.samples * plan.bytes_per_sample / timing.transfer
