"""What every stage shares: the journal, the watch over the bench, and the verdict on each trace."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from labrtn.clock import sleep_until
from labrtn.drivers.b1500a import Readings
from labrtn.drivers.bench import Bench
from labrtn.errors import BenchError
from labrtn.sequences.history import Dose, History, cycle_of
from labrtn.store.arrays import Samples
from labrtn.store.layout import Flag
from labrtn.store.lines import Entry
from labrtn.store.writer import RunWriter

_WATCH_PERIOD = 60.0
_GLANCE_PERIOD = 5.0  # bounds the time for which a chip that has lost its supply still sees signals
_ROOM_FOR_A_LOOK = 4  # times the allowance, so that a slow look cannot delay a switch
_MOST_MISSING = 0.01


class Recorder:
    def __init__(self, bench: Bench, writer: RunWriter, history: History) -> None:
        self.bench, self.clock, self.history = bench, bench.clock, history
        self.set_point: float | None = None
        self.verified_at = self.clock.now()  # when the whole bench was last seen to be in order
        self.later_stages = 0.0  # planned seconds after this stage
        self._writer = writer
        self._celsius, self._looked_at, self._glanced_at = math.nan, -math.inf, -math.inf
        self._strayed = False

    def note(self, event: str, **details: Any) -> None:
        self._write({"event": event, "t": self.clock.now(), **details})

    def sources_off(self, *, at: float, held_until: float | None = None) -> None:
        """Record that no device has been under stress since `at`, and what that leaves unfinished."""
        self.note("sources_off", t=at, **({} if held_until is None else {"held_until": held_until}))

    def note_fault(self) -> None:
        """Whatever stress was applied since the last good check is now in doubt."""
        with suppress(BenchError):  # the fault may be the journal's own
            self.note("bench_fault", verified_at=self.verified_at)

    def close_loose_ends(self) -> None:
        for event in self.history.loose_ends():
            self._write(event)

    def retire(self, device: int, reason: str) -> None:
        self.note("retired", device=device, reason=reason)

    def wait_until(self, until: float, *, sampling: bool) -> None:
        """Wait, and keep watch over the bench. The analyser is left alone while it samples."""
        margin = _ROOM_FOR_A_LOOK * self.bench.settings.timing.check
        while (due := max(self._glanced_at + _GLANCE_PERIOD, self.clock.now())) < until - margin:
            sleep_until(self.clock, due)
            if due < self._looked_at + _WATCH_PERIOD:
                self._glanced_at = due
                self.bench.supply.glance()
            elif sampling:
                self._look()
            else:
                self.check()
        self._writer.raise_if_failed()
        sleep_until(self.clock, until)

    def check(self) -> None:
        began = self.clock.now()
        if self.bench.settings.analyzer:
            self.bench.analyzer.check_sources()
        self._look()
        self.verified_at = began

    def check_and_store(self, entry: Entry, readings: Readings, flags: Flag, remaining: float) -> None:
        """Whatever the check finds, and even if it is interrupted, the trace is stored."""
        try:
            if self.bench.settings.analyzer and (errors := self.bench.analyzer.errors()):
                flags, entry = flags | Flag.INSTRUMENT_ERROR, entry | {"errors": errors}
            self.check()
        except BenchError:
            flags |= Flag.BENCH_FAULT
            self.note_fault()
            raise
        finally:
            self.store(entry, readings, flags, remaining)

    def store(self, entry: Entry, readings: Readings, flags: Flag, remaining: float) -> None:
        signs = {
            Flag.INCOMPLETE: np.mean(readings.status == 0) > _MOST_MISSING,
            Flag.COMPLIANCE: np.isin(readings.status, list(b"CT")).any(),
            Flag.OVERFLOW: np.any(readings.status == ord("V")),
            Flag.TEMPERATURE: self._strayed,
            Flag.INTERRUPTED: entry["device"] in self.history.disturbed,
        }
        flags |= sum(flag for flag, seen in signs.items() if seen)
        self._strayed = False
        if "stress_planned" in entry:
            dose = self.history.doses.get(cycle_of(entry), Dose())
            entry = entry | {
                "stress_time": (dose.least + dose.most) / 2,
                "stress_time_error": (dose.most - dose.least) / 2,
            }
        line = entry | {"t": self.clock.now(), "temperature_c": self._celsius, "flags": int(flags)}
        self._writer.add(
            line | {"remaining": remaining + self.later_stages},
            Samples(readings.current, readings.axis, readings.status),
        )
        self.history.apply({"event": "trace", **line})

    def _look(self) -> None:
        self._writer.raise_if_failed()
        self._looked_at = self._glanced_at = self.clock.now()
        rails, forcer = self.bench.supply.check(), self.bench.settings.forcer
        if forcer:
            self._celsius = self.bench.forcer.temperature()
        self.note("reading", temperature_c=self._celsius, rails=rails)
        if forcer and self.set_point is not None:
            off = abs(self._celsius - self.set_point)
            self._strayed |= off > forcer.window_c
            if off > forcer.trip_c:
                raise BenchError(
                    f"the chip is at {self._celsius:g} °C, far from the set point of {self.set_point:g} °C"
                )

    def _write(self, event: Entry) -> None:
        self._writer.note(event)
        self.history.apply(event)
