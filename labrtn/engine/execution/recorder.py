"""The recorder, through which every stage writes the journal, waits, and stores its traces.

While a stage waits, the recorder watches the bench in two ways. A *poll* only asks the supply whether it is
regulating. A *full check* also reads the rails, the temperature and, unless one is sampling, the meters (the
instruments that hold the SMUs). Either is postponed if a slow reply would delay the next change of bias.

A finished trace is held until a full check has included the meters. Only then is it known whether the bench
was in order during the trace, and so which flags the trace gets. Times are in seconds on the run's clock.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Protocol, Unpack

import numpy as np

from labrtn.clock import sleep_until
from labrtn.core.readings import COMPLIANCE, MISSING, OTHER_IN_COMPLIANCE, OVERFLOW, Readings
from labrtn.core.records import EventDetails, EventName, JournalEvent, TraceEntry, trace_event
from labrtn.drivers.bench import Bench
from labrtn.drivers.bus import PostponedError
from labrtn.drivers.protocols import SourceMeter
from labrtn.engine.execution.history import History, StressTimeBounds, cycle_of
from labrtn.engine.execution.online_results import OnlineResults
from labrtn.errors import BenchError
from labrtn.store.arrays import StoredSamples
from labrtn.store.layout import Flag
from labrtn.store.writer import RunWriter

_FULL_CHECK_PERIOD = 60.0
# Short, because the SMUs' voltages can harm a chip that has lost its supply. It is no upper limit: while
# replies are too slow to fit between two changes of bias, a failure is noticed later.
_SUPPLY_POLL_PERIOD = 5.0
_MAX_POSTPONEMENT = 120.0  # after this, a check is made even if it delays the schedule
_MAX_MISSING = 0.01  # the fraction of missing samples above which a trace is flagged as incomplete


@dataclass
class _HeldTrace:
    """A finished trace that waits for the next check of the bench."""

    entry: TraceEntry
    readings: Readings
    flags: Flag
    held_since: float
    # When the trace before it was stored. A wrong temperature since then flags this trace, because a trace
    # also depends on the temperature during the stress or the wait that led up to it.
    previous_stored_at: float


class PartialRecord(Protocol):
    """A trace that is being measured, as far as the recorder needs to know it in order to save it."""

    bias_until: float  # until when the device surely had the trace's bias
    triggers: list[float]  # when each burst of samples was started

    def collect(self) -> None:
        """Read the samples of the running burst from the meter."""


class RunningTrace(NamedTuple):
    """A trace that is being measured, and how to save it if it is cut short."""

    record: PartialRecord
    store: Callable[[Flag], object]  # hands the trace to the recorder, with these flags


class Recorder:
    """The bench, the journal and the history of one session, as the stages use them."""

    def __init__(
        self, bench: Bench, writer: RunWriter, history: History, online_results: OnlineResults
    ) -> None:
        self.bench, self.clock = bench, bench.clock
        self.history, self.online_results = history, online_results
        self.running_trace: RunningTrace | None = None
        self.set_point: float | None = None  # °C
        # Until when the whole bench is known to have been in order. It takes the value of `_meters_ok_at`
        # once the rest of a full check has passed too.
        self.verified_at = self.clock.now()
        self.later_stages_duration = 0.0  # as planned
        self.stage_ends_at = self.clock.now()  # as planned
        self._writer = writer
        self._held: list[_HeldTrace] = []  # the oldest first
        self._celsius = math.nan  # the last reading of the temperature
        self._meters_ok_at = self.verified_at
        # These two only say when the next check and the next poll are due. A full check counts as a poll.
        self._last_full_check = self._last_supply_poll = -math.inf
        self._outside_window_at = -math.inf  # the last reading of a temperature outside its window
        self._last_trace_stored_at = -math.inf
        # When the overdue check was first postponed; infinite if none is overdue.
        self._postponed_since = math.inf

    @property
    def remaining(self) -> float:
        """Return the planned time until the run ends."""
        return max(self.stage_ends_at - self.clock.now(), 0.0) + self.later_stages_duration

    def log_event(self, event: EventName, **details: Unpack[EventDetails]) -> None:
        """Write an event to the journal, and apply it to the history. Its time `t` is now, unless given."""
        self._write({"event": event, "t": self.clock.now(), **details})

    def sources_off(self, *, at: float, held_until: float | None = None) -> None:
        """Journal that no device has been under stress since `at`.

        Until `held_until`, the bias was surely on.
        """
        held: EventDetails = {} if held_until is None else {"held_until": held_until}
        self._write({"event": "sources_off", "t": at, **held})

    def log_fault(self) -> None:
        """Journal a fault of the bench, which makes the stress since the last good check uncertain."""
        with suppress(BenchError):  # the fault may be the journal's own
            self.log_event("bench_fault", verified_at=self.verified_at)

    def close_open_stresses(self) -> None:
        """Journal the end of each stress that a stop has cut short. Call `sources_off` first."""
        for event in self.history.open_stress_events():
            self._write(event)

    def retire(self, device: int, reason: str) -> None:
        """Journal that a device has failed. The run leaves it out from now on."""
        self.log_event("retired", device=device, reason=reason)

    def zero_biases(self) -> None:
        """Set the stress bias and the measuring bias to 0 V."""
        for mode in ("stress", "measure"):
            self.bench.fixture.set_bias(mode, 0.0, 0.0)

    @contextmanager
    def keeping_partial_trace(self, record: PartialRecord, store: Callable[[Flag], object]) -> Iterator[None]:
        """If this block is left by an exception, keep the trace for `store_partial_trace`."""
        self.running_trace = RunningTrace(record, store)
        yield
        self.running_trace = None

    def store_partial_trace(self, zeroed: float, flags: Flag) -> None:
        """Save the samples of a trace that a stop cut short, because a recovery cannot be measured again.

        `zeroed` is the time at which the sources went to 0 V. Later samples count as missing.
        """
        trace, self.running_trace = self.running_trace, None
        if trace and trace.record.triggers:
            trace.record.bias_until = min(trace.record.bias_until, zeroed)
            try:
                trace.record.collect()
            finally:
                trace.store(flags)

    def wait_until(self, until: float, *, sampling: SourceMeter | None = None) -> None:
        """Wait until this time, and check the bench meanwhile.

        `sampling` is a meter that is taking a trace. While it does, the checks send nothing to the SMUs.
        """
        wait = sampling.wait if sampling else partial(sleep_until, self.clock)
        check_time = self.bench.settings.timing.check
        while (due := self._next_poll_at()) < until - check_time:
            wait(due)
            self._last_supply_poll = due
            if (
                due >= self._last_full_check + _FULL_CHECK_PERIOD
                or self._postponed_since < math.inf
                or self._supply_reports_trouble(until)
            ):
                self.check(until, sampling=sampling is not None)
        self._writer.raise_if_failed()
        wait(until)

    def check(self, deadline: float = math.inf, *, sampling: bool = False) -> None:
        """Make a full check, and store the traces that were waiting for that. Raises BenchError on a fault.

        If an instrument cannot answer by `deadline`, the check is postponed, so that it delays no switch.
        With `sampling`, the meters are left out, and the traces held since their last check stay held.
        """
        self._writer.raise_if_failed()
        began = self._last_supply_poll = self.clock.now()
        if began >= self._postponed_since + _MAX_POSTPONEMENT:
            deadline = math.inf
        try:
            with self.bench.routine(deadline):  # raises PostponedError at the deadline
                if not sampling:
                    self._check_meters()
                    self._meters_ok_at = began
                self._read_back(sampling)
        except PostponedError:
            self._postponed_since = min(self._postponed_since, began)
            return
        self._last_full_check = began
        self._postponed_since = math.inf
        self.verified_at = self._meters_ok_at
        while self._held and self._held[0].held_since <= self.verified_at:
            self._store_oldest()

    def check_and_store(self, entry: TraceEntry, readings: Readings, flags: Flag, remaining: float) -> None:
        """Check the bench and store a trace. `remaining` is the stage's planned time after this trace.

        If the check raises, the trace stays held, and `store_without_check` can still save it.
        """
        self.stage_ends_at = self.clock.now() + remaining
        self.hold(entry, readings, flags)
        self.check()

    def hold(self, entry: TraceEntry, readings: Readings, flags: Flag) -> None:
        """Keep a finished trace until the next check of the bench, which stores it."""
        entry = entry | {"earlier_stress": self.history.stress_before(cycle_of(entry))}
        self.history.remember_trace_end(entry)
        self._held.append(_HeldTrace(entry, readings, flags, self.clock.now(), self._last_trace_stored_at))

    def finish_checks(self) -> None:
        """Check the bench if any trace is still held."""
        if self._held:
            self.check()

    def store_without_check(self, flags: Flag) -> None:
        """Store the held traces with these extra flags, when the bench can no longer be checked."""
        while self._held:
            self._held[0].flags |= flags
            self._store_oldest()

    def _store_oldest(self) -> None:
        """Add the flags, the stress time and the temperature to the oldest held trace, and write it."""
        trace = self._held[0]
        entry, readings = trace.entry, trace.readings
        conditions = {
            Flag.INCOMPLETE: np.mean(readings.status == MISSING) > _MAX_MISSING,
            Flag.COMPLIANCE: np.isin(readings.status, [COMPLIANCE, OTHER_IN_COMPLIANCE]).any(),
            Flag.OVERFLOW: np.any(readings.status == OVERFLOW),
            Flag.INSTRUMENT_ERROR: "errors" in entry,
            Flag.TEMPERATURE: self._outside_window_at > trace.previous_stored_at,
            Flag.INTERRUPTED: entry["device"] in self.history.interrupted,
        }
        flags = trace.flags | sum(flag for flag, seen in conditions.items() if seen)
        self._last_trace_stored_at = self.clock.now()
        if "stress_planned" in entry:
            bounds = self.history.stress_bounds.get(cycle_of(entry), StressTimeBounds())
            entry = entry | {
                "stress_time": (bounds.lower + bounds.upper) / 2,
                "stress_time_error": (bounds.upper - bounds.lower) / 2,
            }
        line = entry | {"t": self._last_trace_stored_at, "temperature_c": self._celsius, "flags": int(flags)}
        self._writer.add(
            line | {"remaining": self.remaining},
            StoredSamples(readings.current, readings.axis, readings.status),
        )
        del self._held[0]  # only now, so that the shutdown can try again after an error above
        self.history.apply(trace_event(line))

    def _next_poll_at(self) -> float:
        return max(self._last_supply_poll + _SUPPLY_POLL_PERIOD, self.clock.now())

    def _supply_reports_trouble(self, deadline: float) -> bool:
        """Poll the supply. If it has not answered by `deadline`, return False; the next poll asks again."""
        try:
            with self.bench.routine(deadline):
                return not self.bench.fixture.rails_ok()
        except PostponedError:
            return False

    def _check_meters(self) -> None:
        """Attach the meters' errors to the last held trace, and check the state of their outputs."""
        if self._held:
            for code, text in self.bench.meters.errors():  # one by one, since the rest may be postponed
                self._held[-1].entry.setdefault("errors", {})[code] = text
        self.bench.meters.check(self.bench.fixture.stressed_roles())

    def _read_back(self, sampling: bool) -> None:
        """Journal the rails, the temperature and other readings.

        Raises BenchError if they are out of limits.
        """
        rails = self.bench.fixture.check()
        by_instrument = self.bench.readings(sampling=sampling)
        forcer = self.bench.settings.forcer
        if forcer:
            self._celsius = self.bench.forcer.temperature()
        reading: EventDetails = {"temperature_c": self._celsius, "rails": rails, "remaining": self.remaining}
        if by_instrument:
            reading["readings"] = by_instrument
        self.log_event("reading", **reading)
        if forcer and self.set_point is not None:
            deviation = abs(self._celsius - self.set_point)
            if deviation > forcer.window_c:
                self._outside_window_at = self.clock.now()
            if deviation > forcer.trip_c:
                raise BenchError(
                    f"the chip is at {self._celsius:g} °C, far from the set point of {self.set_point:g} °C"
                )

    def _write(self, event: JournalEvent) -> None:
        self._writer.note(event)
        self.history.apply(event)
