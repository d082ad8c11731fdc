"""The recorder, through which every stage writes the journal, waits, and stores its traces.

While a stage waits, the recorder checks the bench: the SMUs, the supply and the temperature. A finished trace
is held until the next such check. Only then is it known whether the bench was in order during the trace, and
so which flags the trace gets. Times are in seconds on the run's clock.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Protocol, Unpack

import numpy as np

from labrtn.clock import sleep_until
from labrtn.core.readings import OVERFLOW, Readings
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

_CHECK_PERIOD = 60.0  # between full checks of the bench
_POLL_PERIOD = 5.0  # between quick checks of the supply; an unpowered chip must not see voltages for longer
_MAX_POSTPONEMENT = 120.0  # after this, a check is made even if it delays the schedule
_MAX_MISSING = 0.01  # the fraction of missing samples above which a trace is flagged as incomplete


@dataclass
class _Unchecked:
    """A finished trace that waits for the next check of the bench."""

    entry: TraceEntry
    readings: Readings
    flags: Flag
    taken_by: float  # when it was handed in
    watched_from: float  # it is flagged if the temperature has left its window since this time


class PartialRecord(Protocol):
    """A trace that is being measured, as far as the recorder needs to know it in order to save it."""

    bias_until: float  # until when the device surely had the trace's bias
    triggers: list[float]  # when each burst of samples was started

    def collect(self) -> None:
        """Read the samples of the running burst from the meter."""


class Recorder:
    """The bench, the journal and the history of one session, as the stages use them."""

    def __init__(
        self, bench: Bench, writer: RunWriter, history: History, online_results: OnlineResults
    ) -> None:
        self.bench, self.clock = bench, bench.clock
        self.history, self.online_results = history, online_results
        # The trace that is being measured, with the function that stores it.
        self.open_record: tuple[PartialRecord, Callable[[Flag], object]] | None = None
        self.set_point: float | None = None  # °C
        self.verified_at = self.clock.now()  # when the whole bench was last seen to be in order
        self.later_stages = 0.0  # the planned duration of the stages after this one
        self.stage_ends = self.clock.now()  # when this stage is planned to end
        self._writer, self._unchecked = writer, list[_Unchecked]()
        self._celsius = math.nan  # the last reading of the temperature
        self._sources_seen_at = self.verified_at  # the last check that included the SMUs
        self._checked_at = -math.inf  # the last full check
        self._polled_at = -math.inf  # the last check of any kind
        self._outside_window_at = -math.inf  # the last reading of a temperature outside its window
        self._stored_at = -math.inf  # the last trace that was stored
        # When the overdue check was first postponed; infinite if none is overdue.
        self._postponed_at = math.inf

    @property
    def remaining(self) -> float:
        """Return the planned time until the run ends."""
        return max(self.stage_ends - self.clock.now(), 0.0) + self.later_stages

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
        self.open_record = record, store
        yield
        self.open_record = None

    def store_partial_trace(self, zeroed: float, flags: Flag) -> None:
        """Save the samples of a trace that a stop cut short, because a recovery cannot be measured again.

        `zeroed` is the time at which the sources went to 0 V. Later samples count as missing.
        """
        pending, self.open_record = self.open_record, None
        if pending and (record := pending[0]).triggers:
            record.bias_until = min(record.bias_until, zeroed)
            try:
                record.collect()
            finally:
                pending[1](flags)

    def wait_until(self, until: float, *, sampling: SourceMeter | None = None) -> None:
        """Wait until this time, and check the bench meanwhile.

        `sampling` is a meter that is taking a trace. While it does, the checks send nothing to the SMUs.
        """
        wait = sampling.wait if sampling else partial(sleep_until, self.clock)
        check_time = self.bench.settings.timing.check
        while (due := max(self._polled_at + _POLL_PERIOD, self.clock.now())) < until - check_time:
            wait(due)
            self._polled_at = due
            if (
                due >= self._checked_at + _CHECK_PERIOD
                or self._postponed_at < math.inf
                or self._supply_may_have_failed(until)
            ):
                self.check(until, sampling=sampling is not None)
        self._writer.raise_if_failed()
        wait(until)

    def check(self, deadline: float = math.inf, *, sampling: bool = False) -> None:
        """Check the bench, and store the traces that were waiting for that. Raises BenchError on a fault.

        If an instrument cannot answer by `deadline`, the check is postponed, so that it delays no switch.
        """
        self._writer.raise_if_failed()
        began = self._polled_at = self.clock.now()
        try:
            with self.bench.routine(deadline if began < self._postponed_at + _MAX_POSTPONEMENT else math.inf):
                if not sampling:
                    self._check_analyzer()
                    self._sources_seen_at = began
                self._read_back(sampling)
        except PostponedError:
            self._postponed_at = min(self._postponed_at, began)
            return
        self._checked_at, self._postponed_at, self.verified_at = began, math.inf, self._sources_seen_at
        while self._unchecked and self._unchecked[0].taken_by <= self.verified_at:
            self._store_oldest()

    def check_and_store(self, entry: TraceEntry, readings: Readings, flags: Flag, remaining: float) -> None:
        """Check the bench and store a trace. `remaining` is the stage's planned time after this trace.

        If the check raises, the trace stays held, and `store_without_check` can still save it.
        """
        self.stage_ends = self.clock.now() + remaining
        self.hold(entry, readings, flags)
        self.check()

    def hold(self, entry: TraceEntry, readings: Readings, flags: Flag) -> None:
        """Keep a finished trace until the next check of the bench, which stores it."""
        entry = entry | {"earlier_stress": self.history.stress_before(cycle_of(entry))}
        self.history.remember_trace_end(entry)
        self._unchecked.append(_Unchecked(entry, readings, flags, self.clock.now(), self._stored_at))

    def finish_checks(self) -> None:
        """Check the bench if any trace is still held."""
        if self._unchecked:
            self.check()

    def store_without_check(self, flags: Flag) -> None:
        """Store the held traces with these extra flags, when the bench can no longer be checked."""
        while self._unchecked:
            self._unchecked[0].flags |= flags
            self._store_oldest()

    def _store_oldest(self) -> None:
        """Add the flags, the stress time and the temperature to the oldest held trace, and write it."""
        trace = self._unchecked[0]
        entry, readings = trace.entry, trace.readings
        conditions = {
            Flag.INCOMPLETE: np.mean(readings.status == 0) > _MAX_MISSING,
            Flag.COMPLIANCE: np.isin(readings.status, list(b"CT")).any(),  # T: on another channel
            Flag.OVERFLOW: np.any(readings.status == OVERFLOW),
            Flag.INSTRUMENT_ERROR: "errors" in entry,
            Flag.TEMPERATURE: self._outside_window_at > trace.watched_from,
            Flag.INTERRUPTED: entry["device"] in self.history.interrupted,
        }
        flags = trace.flags | sum(flag for flag, seen in conditions.items() if seen)
        self._stored_at = self.clock.now()
        if "stress_planned" in entry:
            bounds = self.history.stress_bounds.get(cycle_of(entry), StressTimeBounds())
            entry = entry | {
                "stress_time": (bounds.lower + bounds.upper) / 2,
                "stress_time_error": (bounds.upper - bounds.lower) / 2,
            }
        line = entry | {"t": self._stored_at, "temperature_c": self._celsius, "flags": int(flags)}
        self._writer.add(
            line | {"remaining": self.remaining},
            StoredSamples(readings.current, readings.axis, readings.status),
        )
        del self._unchecked[0]  # only now, so that the shutdown can try again after an error above
        self.history.apply(trace_event(line))

    def _supply_may_have_failed(self, deadline: float) -> bool:
        try:
            with self.bench.routine(deadline):
                return not self.bench.fixture.rails_ok()
        except PostponedError:
            return False

    def _check_analyzer(self) -> None:
        """Attach the meters' errors to the last held trace, and check the state of their outputs."""
        if self._unchecked and (errors := self.bench.meters.errors()):
            entry = self._unchecked[-1].entry
            entry["errors"] = entry.get("errors", {}) | errors  # a postponed check may have read some
        self.bench.meters.check(self.bench.fixture.stressed_roles())

    def _read_back(self, sampling: bool) -> None:
        """Journal the rails, the temperature and other readings.

        Raises BenchError if they are out of limits.
        """
        rails, forcer = self.bench.fixture.check(), self.bench.settings.forcer
        others: EventDetails = (
            {"readings": found} if (found := self.bench.readings(sampling=sampling)) else {}
        )
        if forcer:
            self._celsius = self.bench.forcer.temperature()
        reading: EventDetails = {"temperature_c": self._celsius, "rails": rails, "remaining": self.remaining}
        self.log_event("reading", **(reading | others))
        if forcer and self.set_point is not None:
            off = abs(self._celsius - self.set_point)
            if off > forcer.window_c:
                self._outside_window_at = self.clock.now()
            if off > forcer.trip_c:
                raise BenchError(
                    f"the chip is at {self._celsius:g} °C, far from the set point of {self.set_point:g} °C"
                )

    def _write(self, event: JournalEvent) -> None:
        self._writer.note(event)
        self.history.apply(event)
