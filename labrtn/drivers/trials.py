"""Harmless trial measurements, which show whether a powered bench works and how fast it is.

The doctor uses them, and so does the rehearsal that comes before a run's first stress. They return measured
times, which are compared with the *allowances*: the times under `timing` in the bench file, on which the plan
relies. No trial applies a stress.
"""

import math
import statistics
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from labrtn.clock import Clock
from labrtn.config.instruments import Timing
from labrtn.core.acquisition import AcquisitionPlan, Burst, Role
from labrtn.core.readings import MISSING, Readings, ReadOut
from labrtn.core.units import show
from labrtn.drivers.bench import Bench
from labrtn.drivers.bus import WRITE_TIME
from labrtn.drivers.replies import describe_errors
from labrtn.errors import BenchError

MeasuredTiming = dict[str, float]  # by the keys under `timing` in the bench file

MARGIN = 1.3  # a new allowance is this many times the measured time
QUICK_BYTES = 51_000  # a read-out that even a slow link manages in a minute

_ATTEMPTS = 4
_SLACK = 0.02  # seconds that a trial waits beyond the expected end of its burst
_LONGER_LATENCIES = (0.5, 5.0)  # seconds that a run gets to start, after tries that brought no sample
_EXTRA_DATA_TIMEOUT = 4.0  # seconds that a trial waits for data, on top of the bench file's time-out
_SHORT_RUN = 0.2  # seconds
_MIN_SHORT_SAMPLES, _MAX_SHORT_SAMPLES = 4, 100
_SLOW_INTERVAL = 0.04  # seconds: slow enough for any buffered SMU, and still a short trial
_ABORT_AFTER, _ABORTED_LENGTH = 5, 2500  # samples
_MAX_MISSING = 0.01  # the share of its samples that a complete trial may lack
_MIN_CURRENT = 1e-9  # amperes, which selects the lowest range


@dataclass(frozen=True)
class Trial:
    """The outcome of one trial burst of samples."""

    readings: Readings
    latency: float  # an upper bound on the seconds from the trigger to the first sample
    read_out: ReadOut
    errors: Mapping[int, str]

    @property
    def missing(self) -> float:
        """The share of the samples that did not arrive."""
        return float(np.mean(self.readings.status == MISSING))

    @property
    def is_complete(self) -> bool:
        """Whether nearly all samples arrived, with no error."""
        return self.missing <= _MAX_MISSING and not self.errors


def sample(bench: Bench, sampling: AcquisitionPlan, *, cut_from: AcquisitionPlan | None = None) -> Trial:
    """Take a trial burst, up to four times, until it is complete and was read as soon as it ended.

    It uses the lowest current range, which is the slowest to start. With `cut_from`, that longer burst is
    started instead, and aborted once the samples of `sampling` are due.
    """
    started = cut_from or sampling
    allowed_latency = bench.settings.timing.trigger_latency
    wait = allowed_latency  # the seconds that this try leaves for the burst to start
    longer_latencies = iter(_LONGER_LATENCIES)
    for _ in range(_ATTEMPTS):
        meter = bench.meters.arm(Burst(started, started.samples, _MIN_CURRENT))
        triggered = meter.trigger()
        meter.wait(bench.clock.now() + wait + _SLACK + sampling.duration)
        whole = meter.collect(_EXTRA_DATA_TIMEOUT)
        kept = slice(sampling.samples)
        readings = Readings(
            whole.axis[kept], whole.current[kept], whole.status[kept], whole.start, whole.start_error
        )
        latency = readings.start + readings.start_error - triggered
        trial = Trial(readings, latency, whole.read_out, meter.errors())
        if math.isfinite(latency):
            needed = max(latency, allowed_latency)
        else:  # no sample came
            needed = allowed_latency + next(longer_latencies, _LONGER_LATENCIES[-1])
        # Waiting longer than the run took would hide how late its data are.
        if trial.is_complete and wait <= needed + _SLACK:
            break
        wait = needed
    return trial


def try_sampling(bench: Bench, sampling: AcquisitionPlan) -> Trial:
    """Take a short burst with this plan's interval and spacing. Raise `BenchError` if it is incomplete."""
    count = min(
        max(round(_SHORT_RUN / sampling.interval), _MIN_SHORT_SAMPLES), _MAX_SHORT_SAMPLES, sampling.intervals
    )
    role, interval = sampling.role, sampling.interval
    short = bench.settings.acquisition(role, interval, count * interval)
    trial = _require_complete(
        sample(bench, short), f"a run of {count} samples, one every {show(sampling.interval, 's')}"
    )
    if sampling.points_per_decade:
        try_abort(bench, role)  # a log-spaced run may last far too long, so it must be abortable
        spaced = bench.settings.acquisition(role, interval, count * interval, sampling.points_per_decade)
        _require_complete(sample(bench, spaced), "a log-spaced run")
    return trial


def try_abort(bench: Bench, role: Role) -> Trial:
    """Abort a long burst. Raise `BenchError` unless the samples taken so far arrive."""
    interval = max(_SLOW_INTERVAL, bench.settings.meter(role).shortest_interval)
    short = bench.settings.acquisition(role, interval, _ABORT_AFTER * interval)
    long = bench.settings.acquisition(role, interval, _ABORTED_LENGTH * interval)
    trial = sample(bench, short, cut_from=long)
    return _require_complete(
        trial, "a run that was aborted", "An abort seems to discard its data, or to cut off their line end"
    )


def try_read_out(bench: Bench, sampling: AcquisitionPlan, count: int) -> Trial:
    """Read out as many bytes as `count` samples of this plan fill. Raise `BenchError` if some are lost.

    To save time, the buffer is first filled at the shortest interval. If that loses samples, it is filled
    again at the plan's own interval, or at 40 ms if that is shorter.
    """
    settings, role = bench.settings, sampling.role
    interval = settings.meter(role).shortest_interval
    ratio = sampling.bytes_per_sample / settings.acquisition(role, interval, 1.0).bytes_per_sample
    fastest = settings.acquisition(role, interval, interval * max(math.ceil(count * ratio), 100))
    trial = sample(bench, fastest)
    if trial.is_complete:
        return trial
    interval = min(sampling.interval, _SLOW_INTERVAL)
    slower = settings.acquisition(role, interval, interval * max(count, 2))
    return _require_complete(sample(bench, slower), f"a run of {count:,} samples")


def try_sweep(bench: Bench, gate: Role, drain: Role, stop: float, points: int) -> float:
    """Sweep the gate from 0 V, and return the seconds for each point. Raise if three tries all fail."""
    for _ in range(3):
        began = bench.clock.now()
        if bench.meters.sweep(gate, drain, 0, stop, points):
            return (bench.clock.now() - began) / points
    raise BenchError(f"the analyzer did not return a complete sweep of {points} points in 3 tries")


def time_exchanges(bench: Bench) -> MeasuredTiming:
    """Measure the seconds for a write to the DAQ, a message to the analyzer, and a routine check."""
    settings, clock = bench.settings, bench.clock

    def check() -> None:
        with bench.routine(math.inf):
            bench.fixture.check()
            bench.readings()
            if settings.fixture:  # the SMUs' own check can take readings
                bench.meters.check(())
            if settings.forcer:
                bench.forcer.temperature()

    figures = {}
    if chip := settings.chip:
        frame = timed(clock, lambda: bench.switch(next(iter(chip.devices)), "standby"), repeats=3)
        figures["line_write"] = frame / chip.writes_per_frame
    figures["check"] = timed(clock, check, repeats=3) + WRITE_TIME
    if settings.meters:
        query = max(timed(clock, bench.instrument(name).errors, repeats=5) for name in settings.meters)
        figures["command"] = query / 2  # a query is two messages
    return figures


def time_sampling(trials: Iterable[Trial], longest: Trial, command: float) -> MeasuredTiming:
    """Return the trigger latency, the data delay and the transfer rate that these trials showed.

    `longest` is the trial with the most data, which gives the transfer rate. `command` is the time that the
    plan already has for each message, so it is subtracted.
    """
    runs, read_out = [*trials, longest], longest.read_out
    usual_wait = statistics.median(run.read_out.wait for run in runs)
    figures = {
        "trigger_latency": max(max(run.latency for run in runs) - command, 0.0),
        "data_delay": max(max(usual_wait, read_out.wait) - 2 * command, 0.0),
    }
    if read_out.size:
        figures["transfer"] = read_out.size / max(read_out.seconds - command, 1e-3)
    return figures


def timed(clock: Clock, action: Callable[[], object], repeats: int) -> float:
    """Return the median of the seconds that an action takes."""
    seconds = []
    for _ in range(repeats):
        began = clock.now()
        action()
        seconds.append(clock.now() - began)
    return statistics.median(seconds)


def widened_allowances(timing: Timing, figures: MeasuredTiming, margin: float = MARGIN) -> MeasuredTiming:
    """Return a new allowance, with a margin, for each measured figure that is slower than `timing`."""
    widened = {}
    for name, value in figures.items():
        if name == "transfer":  # a rate, so less is slower
            if value < timing.transfer:
                widened[name] = value / margin
        elif value > getattr(timing, name):
            widened[name] = value * margin
    return widened


def format_timing(name: str, value: float) -> str:
    """Write one figure of the timing with its unit."""
    return show(value, "B/s" if name == "transfer" else "s")


def _require_complete(trial: Trial, description: str, cause: str | None = None) -> Trial:
    """Return the trial if it is complete, and otherwise raise `BenchError` with the likely cause."""
    if trial.is_complete:
        return trial
    if trial.errors:
        cause = f"It reports {describe_errors(trial.errors)}"
    elif not trial.read_out.size and trial.missing == 1:
        cause = cause or "No data came in time; if they are only late, raise timing.data_delay"
    elif trial.missing == 1:
        cause = cause or "Its reply was cut short, or has no time stamps and currents that labrtn can read"
    else:
        cause = cause or "It skips samples, or the link loses them; try a longer interval"
    raise BenchError(f"the analyzer did not deliver {trial.missing:.0%} of {description}. {cause}")
