"""Stresses and measures one device at a time, as a probe station must. The same SMUs may do both."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from labrtn.clock import sleep_until
from labrtn.config.bench import COMMAND, BenchFile
from labrtn.core.acquisition import CLOCK_TOLERANCE, AcquisitionPlan
from labrtn.core.readings import Readings
from labrtn.engine.execution.bursts import (
    HEADROOM,
    LATE_ABOVE,
    OpenRecord,
    is_on_time,
    sampling_entry,
    trace_entry,
)
from labrtn.engine.execution.history import Cycle, Dose, named
from labrtn.engine.execution.recorder import Recorder
from labrtn.engine.execution.screening import has_vanished, screen
from labrtn.engine.execution.stages import TraceStage
from labrtn.store.layout import STRESS, Flag, Group
from labrtn.store.lines import Entry

HEAD_START = 0.1  # seconds by which a meter is armed early, so that jitter cannot prolong a stress

_SLACK = 0.02  # seconds, for a meter that rounds its settling time up
_UNWATCHED = 60.0  # seconds at the start of a burst in which no check takes a software-timed meter's turn


class Moment(NamedTuple):
    """Bounds on when something happened."""

    earliest: float
    latest: float

    @property
    def middle(self) -> float:
        return (self.earliest + self.latest) / 2


def arming_time(bench: BenchFile) -> float:
    return bench.switch_time + 2 * COMMAND * bench.timing.command


def burst_time(bench: BenchFile, plan: AcquisitionPlan, seconds: float) -> float:
    """Return the time from the trigger to the end of a burst of so many seconds."""
    start = (
        bench.timing.trigger_latency
        + bench.meter(plan.role).settling
        + plan.interval * bench.meter(plan.role).buffered
    )
    return start + seconds * (1 + CLOCK_TOLERANCE) + _SLACK


def read_out_time(bench: BenchFile, plan: AcquisitionPlan) -> float:
    """Return the time that it takes to read all of a record's bursts."""
    timing = bench.timing
    each = timing.data_delay + 3 * COMMAND * timing.command
    return len(plan.bursts) * each + plan.samples * plan.bytes_per_sample / timing.transfer


class OpenStress:
    """One stress that is on. Its beginning and its end go into the journal, each with its bounds."""

    def __init__(self, recorder: Recorder, cycle: Cycle, record: OpenRecord | None = None) -> None:
        """Switch a device to the stress bias. With a `record`, start that with the same step if possible."""
        self._recorder, self._cycle, fixture = recorder, cycle, recorder.bench.fixture
        fixture.load(cycle[1], "stress")
        if step := (fixture.hand_over() if record else ()):
            assert record is not None
            record.arm(step)
        recorder.note("stress_due", **named(cycle))  # first, so that no stress goes unrecorded
        self.began = switch(recorder, record if step else None)
        recorder.note("stress_began", t=self.began.middle, **named(cycle))
        self._noted = 0.0, 0.0

    def end(self, ended: Moment) -> None:
        self._noted = max(ended.earliest - self.began.latest, 0.0), ended.latest - self.began.earliest
        self._note("stress_ended", *self._noted, ended)

    def correct(self, ended: Moment) -> None:
        """Replace the bounds on the end by those that the meter's clock gave."""
        least, most = max(ended.earliest - self.began.latest, 0.0), ended.latest - self.began.earliest
        self._note("stress_timed", least - self._noted[0], most - self._noted[1], ended)

    def _note(self, event: str, least: float, most: float, ended: Moment) -> None:
        self._recorder.note(event, **named(self._cycle), least=least, most=most, ended=ended.middle)


def switch(recorder: Recorder, stepping: OpenRecord | None = None) -> Moment:
    """Make the loaded switch: by triggering a record that was armed with it, or else by the fixture."""
    if stepping:
        stepping.trigger()
        latency = recorder.bench.settings.timing.trigger_latency
        return Moment(stepping.triggers[0], recorder.clock.now() + latency)
    latest = recorder.bench.fixture.latch()
    return Moment(latest - recorder.bench.fixture.latch_time, latest)


def _timed_step(readings: Readings) -> Moment | None:
    """Return when a burst's step came, if the meter timed it."""
    at, error = readings.start - readings.delay, readings.start_error + readings.delay_error
    return Moment(at - error, at + error) if math.isfinite(at) else None


@dataclass(frozen=True, kw_only=True)
class SerialStage(TraceStage):
    on_the_fly: tuple[AcquisitionPlan, ...] = ()  # by cycle: the record that is taken under stress
    stress_current: float | None = None  # the most that is expected then

    def run(self, recorder: Recorder) -> None:
        for device in self.waiting(recorder.history):
            if screened := screen(recorder, [device], self.vg, self.vd):
                _DeviceRunner(recorder, self, device.number, screened[device.number]).run()
        recorder.zero_biases()

    def room(self) -> dict[str, Group]:
        if not self.on_the_fly:
            return super().room()
        return super().room() | {STRESS: Group(self._rows, max(plan.samples for plan in self.on_the_fly))}

    def samplings(self) -> list[AcquisitionPlan]:
        return [self.sampling, *sorted(self.on_the_fly, key=lambda plan: plan.samples)[-1:]]


class _DeviceRunner:
    def __init__(self, recorder: Recorder, stage: SerialStage, device: int, screened: float) -> None:
        self._recorder, self._stage, self._device, self._screened = recorder, stage, device, screened
        self._bench, self._clock, self._history = recorder.bench, recorder.clock, recorder.history
        self._errors: dict[int, str] = {}  # of the record that is open

    def run(self) -> None:
        stage, recorder, stress = self._stage, self._recorder, self._stage.stress
        if stress:
            self._bench.fixture.set_bias("stress", stress.vg, stress.vd)
        for index, number in enumerate(stage.cycles):
            if (cycle := (stage.step, self._device, number)) in self._history.stored:
                continue
            lacking = stress.cycles[index] - self._history.doses.get(cycle, Dose()).most if stress else 0.0
            if stage.on_the_fly and cycle in self._history.doses:
                self._skip_on_the_fly(cycle)
            applied = self._stress(index, lacking) if lacking > 0 else None
            failed = self._measure(index, applied, applied.began.middle + lacking if applied else 0.0)
            if failed or not (stress and stress.strict) or number == stage.cycles[-1]:
                self._bench.switch(self._device, "standby")
                recorder.check()
            if failed:
                recorder.retire(self._device, "its current vanished")
                return

    def _stress(self, index: int, seconds: float) -> OpenStress:
        """Begin a stress, and wait until it is time to arm the meter for its end."""
        stage, recorder, meters = self._stage, self._recorder, self._bench.meters
        cycle, record = (stage.step, self._device, stage.cycles[index]), None
        if stage.on_the_fly and cycle not in self._history.doses:
            record = OpenRecord(meters, stage.on_the_fly[index], stage.stress_current or math.nan)
        stress = OpenStress(recorder, cycle, record if stage.stress_current else None)
        until = stress.began.middle + seconds - arming_time(self._bench.settings) - HEAD_START
        if record:
            self._record_on_the_fly(cycle, record, stress)
        if self._clock.now() + self._bench.settings.timing.check < until:
            recorder.check(until)
        recorder.wait_until(until)
        return stress

    def _record_on_the_fly(self, cycle: Cycle, record: OpenRecord, stress: OpenStress) -> None:
        def store(flags: Flag) -> None:
            readings, bias = record.joined(), self._stage.stress
            assert bias is not None
            stress.began = _timed_step(readings) or stress.began
            entry = {"kind": STRESS, **named(cycle), **sampling_entry(record.plan, readings)}
            entry |= {"vg": bias.vg, "vd": bias.vd, "stress_vg": bias.vg, "stress_vd": bias.vd}
            self._hold(entry | _delay(readings, stress.began), readings, flags)

        if not record.triggers:
            if math.isnan(record.current):
                record.current = HEADROOM * abs(self._bench.meters.spot(record.plan.role)[0])
            record.arm()
        with self._recorder.salvaging(record, store):
            self._follow(record)
        store(Flag(0))

    def _skip_on_the_fly(self, cycle: Cycle) -> None:
        """A record from the middle of a stress would pass for one from its start."""
        if (STRESS, *cycle) not in self._history.others:
            self._recorder.note("skipped", kind=STRESS, **named(cycle), unneeded=1)

    def _measure(self, index: int, stress: OpenStress | None, due: float) -> bool:
        """End any stress when it is due, and take the record. Return whether the device has failed."""
        stage, recorder, fixture = self._stage, self._recorder, self._bench.fixture
        record = OpenRecord(self._bench.meters, stage.sampling, HEADROOM * abs(self._screened))
        fixture.load(self._device, "measure")
        record.arm(step := fixture.hand_over())
        sleep_until(self._clock, due)
        switched = switch(recorder, record if step else None)

        def store(flags: Flag) -> bool:
            readings = record.joined()
            if (timed := _timed_step(readings)) and stress:
                stress.correct(timed)
            elif (
                step and stress
            ):  # nothing shows that the meter made the step, so the stress may have gone on
                stress.correct(Moment(switched.earliest, min(record.left, self._clock.now())))
            entry = trace_entry(stage, self._device, index, readings)
            if stage.stress:
                entry |= self._after_stress(index, readings, stress, timed or switched, due)
                flags |= Flag.LATE * (not self._is_on_time(index, entry["delay"]))
            failed = has_vanished(readings, self._screened)
            self._hold(entry, readings, flags | Flag.DEVICE_FAILED * failed)
            return failed

        with recorder.salvaging(record, store):
            try:
                if not step:
                    record.trigger()
            finally:
                if stress:
                    stress.end(switched)
            self._follow(record)
        return store(Flag(0))

    def _follow(self, record: OpenRecord) -> None:
        """Take each burst of a record whose first is armed, or already running."""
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
        self, index: int, readings: Readings, stress: OpenStress | None, ended: Moment, due: float
    ) -> Entry:
        stage = self._stage
        if stress is None:  # it was complete before a stop
            dose = self._history.doses.get((stage.step, self._device, stage.cycles[index]), Dose())
            return {"delay": math.nan if dose.ended is None else readings.start - dose.ended}
        pause = stress.began.middle - self._history.recorded_until.get((stage.step, self._device), math.nan)
        return _delay(readings, ended) | {"pause": pause, "lateness": max(ended.middle - due, 0.0)}

    def _is_on_time(self, index: int, delay: float) -> bool:
        stage, settings = self._stage, self._bench.settings
        dose = self._history.doses.get((stage.step, self._device, stage.cycles[index]), Dose())
        allowed = settings.switch_time + burst_time(settings, stage.sampling, 0.0) + LATE_ABOVE
        planned = stage.stress.cycles[index] if stage.stress else 0.0
        return is_on_time((dose.least + dose.most) / 2, planned) and delay <= allowed

    def _hold(self, entry: Entry, readings: Readings, flags: Flag) -> None:
        errors, self._errors = self._errors, {}
        if not flags & Flag.INTERRUPTED or readings.status.any():
            self._recorder.hold(entry | ({"errors": errors} if errors else {}), readings, flags)


def _delay(readings: Readings, change: Moment) -> Entry:
    """Return the time from a change of bias to the first sample: by the meter's clock if possible."""
    if math.isfinite(readings.delay):
        return {"delay": readings.delay, "delay_error": readings.delay_error}
    error = readings.start_error + (change.latest - change.earliest) / 2
    return {"delay": readings.start - change.middle, "delay_error": error}
