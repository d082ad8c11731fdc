"""Takes a trace from a meter burst by burst, joins the bursts, and describes the trace for the journal.

A burst is as much of a trace as fits into the meter's buffer. The parallel, serial and timed stages all use
this module. Times are in seconds on the run's clock.
"""

import math
from dataclasses import dataclass, field, replace
from itertools import chain, repeat

import numpy as np

from labrtn.core.acquisition import CLOCK_TOLERANCE, AcquisitionPlan, Burst, Change
from labrtn.core.readings import MISSING, Readings
from labrtn.core.records import TraceEntry
from labrtn.drivers.meters import Meters
from labrtn.drivers.protocols import SourceMeter
from labrtn.engine.execution.stages import TraceStage
from labrtn.store.apertures import aperture_entry

HEADROOM = 2.0  # the measuring range must hold this multiple of the current seen before the trace
LATE_ABOVE = 0.05  # a switch or a stress time may always be off by this much
_LATE_SHARE = 0.02  # a stress time may also be off by this fraction of its length


@dataclass
class OpenRecord:
    """A trace that is being measured."""

    meters: Meters
    plan: AcquisitionPlan
    current: float  # the largest current that the measuring range must hold, in amperes
    triggers: list[float] = field(default_factory=list)  # when each burst was started
    bursts: list[Readings] = field(default_factory=list)  # those that have been read
    bias_until: float = math.inf  # until when the device surely had the trace's bias

    @property
    def meter(self) -> SourceMeter:
        return self.meters.of(self.plan.role)

    def arm(self, step: tuple[Change, ...] = ()) -> None:
        """Prepare the next burst. `step` holds the changes of bias that the meter makes as it starts.

        A meter that plays waveforms is told to go to 0 V after the last burst.
        """
        index = len(self.bursts)
        count, _ = self.plan.bursts[index]
        is_last = index == len(self.plan.bursts) - 1
        self.meters.arm(Burst(self.plan, count, self.current, step, ends_at_zero=is_last))

    def trigger(self) -> None:
        """Start the burst that is armed."""
        self.triggers.append(self.meter.trigger())

    def collect(self) -> None:
        """Read the running burst, if there is one, whether it has finished or not."""
        if len(self.bursts) < len(self.triggers):
            self.bursts.append(self.meter.collect())

    def joined(self) -> Readings:
        """Return the whole trace.

        A sample that was not taken, or may have ended after `bias_until`, is NaN.
        """
        bursts, starts = list(self.bursts), []
        bursts += [Readings.missing(np.full(count, np.nan)) for count, _ in self.plan.bursts[len(bursts) :]]
        for burst, trigger in zip(bursts, chain(self.triggers, repeat(math.nan)), strict=False):
            starts.append(burst.start if math.isfinite(burst.start) else trigger)
            apertures = self.plan.apertures(len(burst.axis))
            ends = burst.start + burst.start_error + burst.axis * (1 + CLOCK_TOLERANCE) + apertures
            invalid = ~(ends <= self.bias_until)  # also where the time is unknown (NaN)
            burst.current[invalid] = np.nan
            burst.status[invalid] = MISSING
        return replace(
            bursts[0],
            axis=np.concatenate(
                [burst.axis + (at - starts[0]) for burst, at in zip(bursts, starts, strict=True)]
            ),
            current=np.concatenate([burst.current for burst in bursts]),
            status=np.concatenate([burst.status for burst in bursts]),
            start=starts[0],
        )


def sampling_entry(plan: AcquisitionPlan, readings: Readings) -> TraceEntry:
    """Return the journal's keys that say when and how a trace was sampled."""
    spacing: TraceEntry = {}
    if plan.points_per_decade:
        spacing = {
            "points_per_decade": plan.points_per_decade,
            **aperture_entry(plan.apertures(plan.samples)),
        }
    return {
        "t_start": readings.start,
        "dt": plan.interval,
        "aperture": plan.aperture,
        "duration": plan.duration,
        **spacing,
    }


def trace_entry(stage: TraceStage, device: int, index: int, readings: Readings) -> TraceEntry:
    """Return the journal entry for a device's trace in the stage's cycle with this index."""
    stress = stage.stress
    entry: TraceEntry = {
        "kind": stage.kind,
        "step": stage.step,
        "device": device,
        "cycle": stage.cycles[index],
        "last_cycle": index == len(stage.cycles) - 1 and (stress is None or stress.is_last),
        **sampling_entry(stage.sampling, readings),
        "vg": stage.vg,
        "vd": stage.vd,
    }
    if stress is None:
        return entry
    return entry | {"stress_vg": stress.vg, "stress_vd": stress.vd, "stress_planned": stress.cycles[index]}


def is_on_time(applied: float, planned: float) -> bool:
    """Return whether a stress of `applied` seconds is within the tolerance of the planned time."""
    return abs(applied - planned) <= max(LATE_ABOVE, _LATE_SHARE * planned)
