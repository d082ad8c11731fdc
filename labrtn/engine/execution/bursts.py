"""Joins the bursts of one record into a trace, and describes the trace for the journal."""

import math
from dataclasses import dataclass, field, replace
from itertools import chain, repeat

import numpy as np

from labrtn.core.acquisition import CLOCK_TOLERANCE, AcquisitionPlan, Burst, Change
from labrtn.core.readings import Readings
from labrtn.core.records import TraceEntry
from labrtn.drivers.meters import Meters
from labrtn.drivers.protocols import SourceMeter
from labrtn.engine.execution.stages import TraceStage
from labrtn.store.apertures import aperture_entry

HEADROOM = 2.0  # of the fixed range over the current seen before the record
LATE_ABOVE = 0.05  # seconds
_LATE_SHARE = 0.02


@dataclass
class OpenRecord:
    """A record that is being taken, as a chain of bursts."""

    meters: Meters
    plan: AcquisitionPlan
    current: float  # amperes that the range must hold
    triggers: list[float] = field(default_factory=list)
    bursts: list[Readings] = field(default_factory=list)
    bias_until: float = math.inf  # until when the device surely had the record's bias

    @property
    def meter(self) -> SourceMeter:
        return self.meters.of(self.plan.role)

    def arm(self, step: tuple[Change, ...] = ()) -> None:
        """A meter that can do so goes back to 0 V by itself after the last burst."""
        count, is_last = self.plan.bursts[len(self.bursts)][0], len(self.bursts) == len(self.plan.bursts) - 1
        self.meters.arm(Burst(self.plan, count, self.current, step, ends_at_zero=is_last))

    def trigger(self) -> None:
        self.triggers.append(self.meter.trigger())

    def collect(self) -> None:
        if len(self.bursts) < len(self.triggers):
            self.bursts.append(self.meter.collect())

    def joined(self) -> Readings:
        """Join the bursts. A sample that may have ended after the device left counts as missing."""
        runs, starts = list(self.bursts), []
        runs += [Readings.missing(np.full(count, np.nan)) for count, _ in self.plan.bursts[len(runs) :]]
        for run, trigger in zip(runs, chain(self.triggers, repeat(math.nan)), strict=False):
            starts.append(run.start if math.isfinite(run.start) else trigger)
            apertures = self.plan.apertures(len(run.axis))
            ends = run.start + run.start_error + run.axis * (1 + CLOCK_TOLERANCE) + apertures
            gone = ~(ends <= self.bias_until)
            run.current[gone], run.status[gone] = np.nan, 0
        return replace(
            runs[0],
            axis=np.concatenate([run.axis + (at - starts[0]) for run, at in zip(runs, starts, strict=True)]),
            current=np.concatenate([run.current for run in runs]),
            status=np.concatenate([run.status for run in runs]),
            start=starts[0],
        )


def sampling_entry(plan: AcquisitionPlan, readings: Readings) -> TraceEntry:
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
    """Describe the trace of a stage's cycle with this index."""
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


def is_on_time(had: float, planned: float) -> bool:
    """Return whether a stress of `had` seconds is within its tolerance."""
    return abs(had - planned) <= max(LATE_ABOVE, _LATE_SHARE * planned)
