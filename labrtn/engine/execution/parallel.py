"""Runs stress cycles and traces on an array chip, with many devices under stress at the same time.

The scheduler has fixed the time of every switch. This module carries out those switches, journals when each
one really happened, and hands the traces to the recorder. A window is the time for which one device is
connected to the measuring SMUs. Times are in seconds on the run's clock.
"""

import math
from collections import deque
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest

from labrtn.clock import sleep_until
from labrtn.core.readings import Readings
from labrtn.core.records import TraceEntry
from labrtn.engine.execution.bursts import HEADROOM, LATE_ABOVE, OpenRecord, is_on_time, trace_entry
from labrtn.engine.execution.history import CycleFields, StressTimeBounds, cycle_fields
from labrtn.engine.execution.recorder import Recorder, RunningTrace
from labrtn.engine.execution.screening import current_has_vanished, screen
from labrtn.engine.execution.stages import TraceStage
from labrtn.engine.execution.timeline import Action, busy, timeline
from labrtn.engine.scheduling.scheduler import Schedule
from labrtn.errors import TooSlowError
from labrtn.store.layout import Flag

_STALL_ABOVE = 0.25  # an action that is later than this, and than half a window, is a stall
_HEAD_START = 0.15  # an idle runner prepares a switch this much early, so that jitter cannot delay it
_MAX_STALLS, _STALL_SPAN = 3, 10  # the run stops after this many stalls within this many traces


@dataclass(frozen=True, kw_only=True)
class ParallelStage(TraceStage):
    """A stage of traces in which the devices' stresses overlap, as its schedule says."""

    schedule: Schedule

    def run(self, recorder: Recorder) -> None:
        _ParallelRunner(recorder, self).run()


@dataclass
class _OpenWindow:
    """The measurement that is in progress."""

    action: Action  # the "measure" action that began it
    lateness: float  # how late the start or the end of its stress was
    latch_time: float  # the uncertainty of the time at which the device was connected
    record: OpenRecord


class _ParallelRunner:
    """Executes one stage's actions at their scheduled times.

    The times are absolute. If one action is late, the others keep their times, so only that device's stress
    time is affected. After a long stall, the sources are zeroed and the remaining work is rescheduled.
    """

    def __init__(self, recorder: Recorder, stage: ParallelStage) -> None:
        self._recorder, self._stage, self._window = recorder, stage, stage.schedule.window
        self._bench, self._clock, self._history = recorder.bench, recorder.clock, recorder.history
        self._fixture = recorder.bench.fixture
        self._screened: dict[int, float] = {}  # by device: its drain current before the stress, in amperes
        self._open: _OpenWindow | None = None
        # By device: when its stress began, and how late that was.
        self._stress: dict[int, tuple[float, float]] = {}
        self._released: dict[int, float] = {}  # by device: when its last window ended
        self._pauses: dict[int, float] = {}  # by device: its standby time before the last stress
        self._next_begins = math.inf  # when the runner is needed for the next action

    def run(self) -> None:
        """Screen the devices, and do their remaining cycles. Raises TooSlowError if stalls keep coming."""
        if not (devices := self._stage.pending_devices(self._history)):
            return
        self._screened = screen(self._recorder, devices, self._stage.vg, self._stage.vd)
        stalls: deque[int] = deque(maxlen=_MAX_STALLS)  # the number of stored traces at each recent stall
        while not self._run_actions(timeline(self._stage, self._stage.schedule, self._history)):
            self._recover_from_stall()
            stalls.append(len(self._history.stored))
            if len(stalls) == _MAX_STALLS and stalls[-1] - stalls[0] < _STALL_SPAN:
                raise TooSlowError(
                    "the runner keeps falling behind its schedule; measure the timing with `labrtn doctor`"
                )
        self._recorder.finish_checks()
        self._recorder.zero_biases()

    def _run_actions(self, actions: list[Action]) -> bool:
        """Do the actions, starting now. Return True if all were done, or False after a stall."""
        if not actions:
            return True
        self._fixture.set_bias("measure", self._stage.vg, self._stage.vd)
        if stress := self._stage.stress:
            self._fixture.set_bias("stress", stress.vg, stress.vd)
        self._recorder.check()
        origin = self._clock.now() + _HEAD_START - busy(actions[0], self._window).begin
        self._recorder.stage_ends_at = origin + busy(actions[-1], self._window).end
        for planned, following in zip_longest(actions, actions[1:]):
            action = planned._replace(at=origin + planned.at)
            self._next_begins = origin + busy(following, self._window).begin if following else math.inf
            if action.device in self._history.retired:
                continue
            begin = busy(action, self._window).begin
            early = 0.0 if action.kind == "retrigger" else _HEAD_START
            self._recorder.wait_until(begin - early, sampling=self._open.record.meter if self._open else None)
            if self._clock.now() - begin > max(_STALL_ABOVE, self._window.length / 2):
                return False
            match action.kind:
                case "stress":
                    self._begin_stress(action)
                case "measure":
                    self._measure(action)
                case "retrigger":
                    self._retrigger(action)
                case "release" | "restress":
                    self._release(action)
        return True

    def _recover_from_stall(self) -> None:
        """End every stress and save the open trace, as a stop would, so that the work can be rescheduled."""
        held_until = self._clock.now()
        self._bench.meters.zero()
        zeroed = self._clock.now()
        self._recorder.sources_off(at=zeroed, held_until=held_until)
        self._recorder.store_partial_trace(zeroed, Flag.LATE)
        self._open = None
        self._fixture.standby_all()
        self._recorder.store_without_check(Flag(0))
        self._recorder.close_open_stresses()
        self._stress.clear()

    def _begin_stress(self, action: Action) -> float:
        """Switch a device to stress, and return when that happened."""
        cycle = self._cycle(action)
        self._fixture.load(action.device, "stress")
        sleep_until(self._clock, action.at - self._window.settle)
        self._recorder.log_event("stress_due", **cycle)  # first, so that no stress goes unrecorded
        began = self._latch(action)
        self._recorder.log_event("stress_began", t=began, **cycle)
        self._stress[action.device] = began, began - action.at
        return began

    def _measure(self, action: Action) -> None:
        """End a device's stress by connecting it to the measuring SMUs, and start its trace."""
        record = OpenRecord(
            self._bench.meters, self._stage.sampling, HEADROOM * abs(self._screened[action.device])
        )
        record.arm()
        self._fixture.load(action.device, "measure")
        connected_at = self._latch(action)
        began, lateness = self._stress.pop(action.device, (None, 0.0))
        self._open = window = _OpenWindow(
            action, max(lateness, connected_at - action.at), self._fixture.latch_time, record
        )
        self._recorder.running_trace = RunningTrace(record, partial(self._hold_partial_trace, window))
        try:
            record.trigger()
        finally:
            if began is not None:
                cycle = self._cycle(action)
                self._recorder.log_event(
                    "stress_ended",
                    **cycle,
                    least=connected_at - began,
                    most=connected_at - began,
                    ended=connected_at,
                )
        last_trace_ended = math.nan
        if self._stage.cycles.start:  # this stage continues the cycles of an earlier one
            last_trace_ended = self._history.recorded_until.get((self._stage.step, action.device), math.nan)
        released = self._released.get(action.device, last_trace_ended)
        self._pauses[action.device] = math.nan if began is None else began - released

    def _retrigger(self, action: Action) -> None:
        """Read the analyzer's buffer, and start the next burst of the open trace."""
        if window := self._open:
            window.record.collect()
            window.record.arm()
            window.record.trigger()

    def _release(self, action: Action) -> None:
        """Switch the measured device to standby or to its next stress, and hand its trace to the recorder."""
        if not (window := self._open):
            return
        if action.kind == "restress":
            released = self._begin_stress(action._replace(cycle=action.cycle + 1))
        else:
            self._fixture.load(action.device, "standby")
            released = self._latch(action)
        window.record.bias_until = released - self._fixture.latch_time
        self._released[action.device] = released
        window.record.collect()
        entry, readings, flags = self._close(window)
        dead = current_has_vanished(readings, self._screened[action.device])
        self._open = self._recorder.running_trace = None
        self._recorder.hold(entry, readings, flags | Flag.DEVICE_FAILED if dead else flags)
        # A fault of the bench would look like a dead device, so that check must not be postponed.
        self._recorder.check(math.inf if dead else self._next_begins)
        if dead:
            self._retire(action)

    def _retire(self, action: Action) -> None:
        """Retire a device whose current has vanished. End its next stress first, if that has begun."""
        if action.device in self._stress:
            ended = self._bench.switch(action.device, "standby")
            began, _ = self._stress.pop(action.device)
            applied = ended - began
            cycle = self._cycle(action._replace(cycle=action.cycle + 1))
            self._recorder.log_event("stress_ended", **cycle, least=applied, most=applied, ended=ended)
        self._recorder.retire(action.device, "its current vanished")

    def _latch(self, action: Action) -> float:
        """Make the loaded switch at the action's time, and return when it happened."""
        sleep_until(self._clock, action.at)
        return self._fixture.latch()

    def _cycle(self, action: Action) -> CycleFields:
        return cycle_fields((self._stage.step, action.device, self._stage.cycles[action.cycle]))

    def _hold_partial_trace(self, window: _OpenWindow, flags: Flag) -> None:
        """Hand a trace that was cut short to the recorder, if it has any sample."""
        entry, readings, late = self._close(window)
        if readings.status.any():
            self._recorder.hold(entry, readings, flags | late)

    def _close(self, window: _OpenWindow) -> tuple[TraceEntry, Readings, Flag]:
        """Return the window's journal entry, its samples, and the flag LATE if it was not on time."""
        stage, action = self._stage, window.action
        readings = window.record.joined()
        entry = trace_entry(stage, action.device, action.cycle, readings) | {"lateness": window.lateness}
        if stage.stress is None:
            return entry, readings, Flag(0)
        bounds = self._history.stress_bounds.get(
            (stage.step, action.device, stage.cycles[action.cycle]), StressTimeBounds()
        )
        delay = math.nan if bounds.ended is None else readings.start - bounds.ended
        entry |= {
            "pause": self._pauses.pop(action.device, math.nan),
            "delay": delay,
            "delay_error": readings.start_error + window.latch_time,
        }
        on_time = (
            is_on_time(bounds.upper, entry["stress_planned"])
            and delay <= self._window.settle + self._bench.settings.timing.trigger_latency + LATE_ABOVE
        )
        return entry, readings, Flag(0) if on_time else Flag.LATE
