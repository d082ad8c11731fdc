"""Runs stress cycles and traces on a probe station, where one device finishes before the next begins.

The same SMUs both stress and measure. In each cycle the device is stressed, the meter is armed shortly before
the stress is due to end, and the bias is then switched to take the recovery trace. A trace may also be taken
during the stress ("on the fly"). Times are in seconds on the run's clock.
"""

import math
from dataclasses import dataclass

from labrtn.clock import sleep_until
from labrtn.core.acquisition import AcquisitionPlan
from labrtn.core.readings import Readings
from labrtn.core.records import TraceEntry, to_float
from labrtn.engine.execution.bursts import (
    HEADROOM,
    LATE_ABOVE,
    OpenRecord,
    is_on_time,
    sampling_entry,
    trace_entry,
)
from labrtn.engine.execution.history import Cycle, StressTimeBounds, cycle_fields
from labrtn.engine.execution.recorder import Recorder
from labrtn.engine.execution.screening import current_has_vanished, screen
from labrtn.engine.execution.stages import TraceStage
from labrtn.engine.execution.switching import OpenStress, TimeBounds, switch
from labrtn.engine.scheduling.durations import HEAD_START, arming_time, burst_time
from labrtn.store.layout import STRESS, Flag, Group

# Seconds at the start of a software-timed burst, in which no check of the bench may interrupt the samples.
_UNWATCHED = 60.0


def _timed_step(readings: Readings) -> TimeBounds | None:
    """Return when the meter changed the bias at the start of a burst, or None if it did not time that."""
    at = readings.start - readings.delay
    error = readings.start_error + readings.delay_error
    return TimeBounds(at - error, at + error) if math.isfinite(at) else None


@dataclass(frozen=True, kw_only=True)
class SerialStage(TraceStage):
    """A stage of traces in which the devices take turns."""

    # For each cycle: the sampling of the trace during the stress.
    on_the_fly: tuple[AcquisitionPlan, ...] = ()
    stress_current: float | None = None  # the largest drain current expected under stress, in amperes

    def run(self, recorder: Recorder) -> None:
        """Screen each device in turn, and run its remaining cycles."""
        for device in self.pending_devices(recorder.history):
            if screened := screen(recorder, [device], self.vg, self.vd):
                _DeviceRunner(recorder, self, device.number, screened[device.number]).run()
        recorder.zero_biases()

    def storage_needed(self) -> dict[str, Group]:
        if not self.on_the_fly:
            return super().storage_needed()
        return super().storage_needed() | {
            STRESS: Group(self._rows, max(plan.samples for plan in self.on_the_fly))
        }

    def samplings(self) -> list[AcquisitionPlan]:
        longest_if_any = sorted(self.on_the_fly, key=lambda plan: plan.samples)[-1:]
        return [self.sampling, *longest_if_any]


class _DeviceRunner:
    """Runs the remaining cycles of one device.

    `screened` is its drain current before the stress, in amperes.
    """

    def __init__(self, recorder: Recorder, stage: SerialStage, device: int, screened: float) -> None:
        self._recorder, self._stage, self._device, self._screened = recorder, stage, device, screened
        self._bench, self._clock, self._history = recorder.bench, recorder.clock, recorder.history
        self._errors: dict[int, str] = {}  # the meter's errors during the current trace, by code

    def run(self) -> None:
        """Stress and measure in each cycle that has no trace yet. Stop early if the device fails."""
        stage, recorder, stress = self._stage, self._recorder, self._stage.stress
        if stress:
            self._bench.fixture.set_bias("stress", stress.vg, stress.vd)
        for index, number in enumerate(stage.cycles):
            cycle = stage.step, self._device, number
            if cycle in self._history.stored:
                continue
            already_applied = self._history.stress_bounds.get(cycle, StressTimeBounds()).upper
            remaining = stress.cycles[index] - already_applied if stress else 0.0
            if stage.on_the_fly and cycle in self._history.stress_bounds:
                self._skip_on_the_fly(cycle)
            if remaining > 0:
                open_stress = self._stress(index, remaining)
                failed = self._measure(index, open_stress, due=open_stress.began.middle + remaining)
            else:
                failed = self._measure(index, None, due=0.0)
            if failed or not (stress and stress.strict) or number == stage.cycles[-1]:
                self._bench.switch(self._device, "standby")
                recorder.check()
            if failed:
                recorder.retire(self._device, "its current vanished")
                return

    def _stress(self, index: int, seconds: float) -> OpenStress:
        """Begin a stress, and wait until it is time to arm the meter for its end."""
        stage, recorder, meters = self._stage, self._recorder, self._bench.meters
        cycle = stage.step, self._device, stage.cycles[index]
        record = None
        if stage.on_the_fly and cycle not in self._history.stress_bounds:
            record = OpenRecord(meters, stage.on_the_fly[index], stage.stress_current or math.nan)
        # The trace can start with the stress only if its measuring range is known beforehand.
        stress = OpenStress(recorder, cycle, record if stage.stress_current else None)
        until = stress.began.middle + seconds - arming_time(self._bench.settings) - HEAD_START
        if record:
            self._record_on_the_fly(cycle, record, stress)
        if self._clock.now() + self._bench.settings.timing.check < until:
            recorder.check(until)
        recorder.wait_until(until)
        return stress

    def _record_on_the_fly(self, cycle: Cycle, record: OpenRecord, stress: OpenStress) -> None:
        """Take the trace during a stress that has just begun, and hand it to the recorder."""

        def store(flags: Flag) -> None:
            readings, bias = record.joined(), self._stage.stress
            assert bias is not None
            stress.began = _timed_step(readings) or stress.began
            entry: TraceEntry = {
                "kind": STRESS,
                **cycle_fields(cycle),
                **sampling_entry(record.plan, readings),
            }
            entry |= {"vg": bias.vg, "vd": bias.vd, "stress_vg": bias.vg, "stress_vd": bias.vd}
            self._hold(entry | _delay(readings, stress.began), readings, flags)

        if not record.triggers:
            if math.isnan(record.current):
                current, _ = self._bench.meters.spot(record.plan.role)
                record.current = HEADROOM * abs(current)
            record.arm()
        with self._recorder.keeping_partial_trace(record, store):
            self._take_bursts(record)
        store(Flag(0))

    def _skip_on_the_fly(self, cycle: Cycle) -> None:
        """Journal that a resumed stress gets no trace.

        It would be mistaken for one from the stress's start.
        """
        if (STRESS, *cycle) not in self._history.stored_others:
            self._recorder.log_event("skipped", kind=STRESS, **cycle_fields(cycle), unneeded=1)

    def _measure(self, index: int, stress: OpenStress | None, due: float) -> bool:
        """End any stress at the time `due`, and take the trace. Return whether the device has failed."""
        stage, recorder, fixture = self._stage, self._recorder, self._bench.fixture
        record = OpenRecord(self._bench.meters, stage.sampling, HEADROOM * abs(self._screened))
        fixture.load(self._device, "measure")
        bias_changes = fixture.delegate_switch()  # empty if the fixture must make the switch
        record.arm(bias_changes)
        sleep_until(self._clock, due)
        switched = switch(recorder, record if bias_changes else None)

        def store(flags: Flag) -> bool:
            """Hand the trace to the recorder with these flags, and return whether the device has failed."""
            readings = record.joined()
            timed = _timed_step(readings)
            if timed and stress:
                stress.correct(timed)
            elif bias_changes and stress:
                # Nothing shows that the meter changed the bias, so the stress may have gone on.
                stress.correct(TimeBounds(switched.earliest, min(record.bias_until, self._clock.now())))
            entry = trace_entry(stage, self._device, index, readings)
            if stage.stress:
                entry |= self._after_stress(index, readings, stress, timed or switched, due)
                if not self._is_on_time(index, to_float(entry["delay"])):
                    flags |= Flag.LATE
            failed = current_has_vanished(readings, self._screened)
            if failed:
                flags |= Flag.DEVICE_FAILED
            self._hold(entry, readings, flags)
            return failed

        with recorder.keeping_partial_trace(record, store):
            try:
                if not bias_changes:
                    record.trigger()
            finally:
                if stress:
                    stress.end(switched)
            self._take_bursts(record)
        return store(Flag(0))

    def _take_bursts(self, record: OpenRecord) -> None:
        """Take each burst of a trace. The first must be armed, or already running."""
        settings = self._bench.settings
        for number, (_, seconds) in enumerate(record.plan.bursts):
            if number:
                record.arm()
            if len(record.triggers) == number:
                record.trigger()
            until = record.triggers[-1] + burst_time(settings, record.plan, seconds)
            if not settings.meter(record.plan.role).buffered:
                record.meter.wait(min(until, self._clock.now() + _UNWATCHED))
            self._recorder.wait_until(until, sampling=record.meter)
            record.collect()
            self._errors |= record.meter.errors()  # now, since the next checked command would clear them

    def _after_stress(
        self, index: int, readings: Readings, stress: OpenStress | None, ended: TimeBounds, due: float
    ) -> TraceEntry:
        """Return the journal's keys that say how a recovery trace was timed against its stress."""
        stage = self._stage
        if stress is None:  # it was complete before a stop
            bounds = self._history.stress_bounds.get(
                (stage.step, self._device, stage.cycles[index]), StressTimeBounds()
            )
            return {"delay": math.nan if bounds.ended is None else readings.start - bounds.ended}
        pause = stress.began.middle - self._history.recorded_until.get((stage.step, self._device), math.nan)
        return _delay(readings, ended) | {"pause": pause, "lateness": max(ended.middle - due, 0.0)}

    def _is_on_time(self, index: int, delay: float) -> bool:
        """Return whether both the stress time and the delay before the first sample are within tolerance."""
        stage, settings = self._stage, self._bench.settings
        bounds = self._history.stress_bounds.get(
            (stage.step, self._device, stage.cycles[index]), StressTimeBounds()
        )
        allowed = settings.switch_time + burst_time(settings, stage.sampling, 0.0) + LATE_ABOVE
        planned = stage.stress.cycles[index] if stage.stress else 0.0
        return is_on_time((bounds.lower + bounds.upper) / 2, planned) and delay <= allowed

    def _hold(self, entry: TraceEntry, readings: Readings, flags: Flag) -> None:
        """Hand a trace to the recorder, unless it was interrupted before its first sample."""
        errors, self._errors = self._errors, {}
        if errors:
            entry = entry | {"errors": errors}
        has_samples = readings.status.any()
        if has_samples or not flags & Flag.INTERRUPTED:
            self._recorder.hold(entry, readings, flags)


def _delay(readings: Readings, change: TimeBounds) -> TraceEntry:
    """Return the time from a change of bias to the first sample, and its error. Prefer the meter's clock."""
    if math.isfinite(readings.delay):
        return {"delay": readings.delay, "delay_error": readings.delay_error}
    error = readings.start_error + (change.latest - change.earliest) / 2
    return {"delay": readings.start - change.middle, "delay_error": error}
