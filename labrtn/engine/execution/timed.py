"""Runs stress cycles on a B1530A (WGFMU), which plays each stress and its recovery as one waveform.

The instrument times the whole cycle, so the first sample follows the stress within microseconds, and the
stress may be AC. Each waveform ends at 0 V. The step `stress` compiles the waveforms when it is planned.
"""

import math
from dataclasses import dataclass, replace

from labrtn.core.acquisition import Burst, Change, TimedStress
from labrtn.core.readings import UNSETTLED
from labrtn.core.waveform import Waveform
from labrtn.engine.execution.bursts import HEADROOM, OpenRecord, trace_entry
from labrtn.engine.execution.history import StressTimeBounds, cycle_fields
from labrtn.engine.execution.recorder import Recorder
from labrtn.engine.execution.screening import current_has_vanished, screen
from labrtn.engine.execution.stages import TraceStage
from labrtn.engine.scheduling.durations import burst_time
from labrtn.store.layout import Flag

_MIN_TOP_UP = 1e-6  # seconds; a resumed stress that lacks less than this is complete


@dataclass(frozen=True, kw_only=True)
class TimedStage(TraceStage):
    """A stage of traces in which the devices take turns, and the meter times each stress."""

    timed: TimedStress  # the stress's bias and shape; each cycle sets its `seconds`
    step_to: tuple[Change, ...]  # the recovery's bias
    waveforms: tuple[Waveform, ...]  # one for each cycle, for drawing the plan

    def run(self, recorder: Recorder) -> None:
        """Screen each device in turn, and play its remaining cycles."""
        for device in self.pending_devices(recorder.history):
            screened = screen(recorder, [device], self.vg, self.vd)
            for index, cycle in enumerate(self.cycles):
                alive = device.number not in recorder.history.retired
                if alive and (self.step, device.number, cycle) not in recorder.history.stored:
                    self._cycle(recorder, device.number, index, screened[device.number])
        recorder.zero_biases()

    def _cycle(self, recorder: Recorder, device: int, index: int, screened: float) -> None:
        """Play one cycle, and store its trace. `screened` is the device's earlier drain current, in amperes.

        After a stop, the waveform holds only the part of the stress that is still missing.
        """
        assert self.stress is not None
        bench, history = recorder.bench, recorder.history
        cycle = self.step, device, self.cycles[index]
        already_applied = history.stress_bounds.get(cycle, StressTimeBounds())
        remaining = self.stress.cycles[index] - already_applied.upper
        needs_stress = not already_applied.upper or remaining > _MIN_TOP_UP
        stress = replace(self.timed, seconds=remaining) if needs_stress else None
        record = OpenRecord(bench.meters, self.sampling, HEADROOM * abs(screened))
        burst = Burst(
            self.sampling, self.sampling.samples, record.current, self.step_to, stress, ends_at_zero=True
        )
        waveform = bench.settings.waveform(burst)
        bench.meters.arm(burst)

        def store(flags: Flag) -> bool:
            """Hand the trace to the recorder with these flags, and return whether the device has failed."""
            readings = record.joined()
            entry = trace_entry(self, device, index, readings)
            settled = readings.axis[readings.status != UNSETTLED]
            entry |= {"settling": float(settled[0]) if len(settled) else math.nan}
            if stress:
                idle = record.triggers[0] - history.recorded_until.get((self.step, device), math.nan)
                entry |= {
                    "delay": readings.delay,
                    "delay_error": readings.delay_error,
                    "pause": idle,
                    "lateness": 0.0,
                }
            else:  # the stress was complete before a stop
                entry["delay"] = readings.start - (already_applied.ended or math.nan)
                flags |= Flag.LATE
            if self.timed.frequency:
                entry |= {
                    "stress_frequency": self.timed.frequency,
                    "stress_duty": self.timed.duty,
                    "stress_phase": self.timed.phase,
                    "stress_vg_off": self.timed.low[0].volts,
                }
            failed = current_has_vanished(readings, screened)
            if failed:
                flags |= Flag.DEVICE_FAILED
            has_samples = readings.status.any()
            if has_samples or not flags & Flag.INTERRUPTED:
                recorder.hold(entry, readings, flags)
            return failed

        with recorder.keeping_partial_trace(record, store):
            if stress:
                # This comes first, so that no stress goes unrecorded.
                recorder.log_event("stress_due", **cycle_fields(cycle))
            record.trigger()
            began, seconds = recorder.clock.now(), waveform.stress_time
            if stress:
                recorder.log_event("stress_began", t=began, **cycle_fields(cycle))
                recorder.wait_until(began + seconds, sampling=record.meter)
                recorder.log_event(
                    "stress_ended", **cycle_fields(cycle), least=seconds, most=seconds, ended=began + seconds
                )
            until = began + burst_time(bench.settings, self.sampling, float(waveform.starts[-1]))
            recorder.wait_until(until, sampling=record.meter)
            record.collect()
        failed = store(Flag(0))
        recorder.check()
        if failed:
            recorder.retire(device, "its current vanished")
