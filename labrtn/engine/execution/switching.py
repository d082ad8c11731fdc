"""Switches one device's stress on and off, and journals bounds on when each switch happened.

A switch is made either by the fixture (the array chip, or the probe station's SMUs) or by the meter, as it
starts to sample. The second way is faster, and the meter's own clock times it. The serial stage and plug-ins'
procedures use this module. Times are in seconds on the run's clock.
"""

from typing import NamedTuple

from labrtn.core.records import EventName
from labrtn.engine.execution.bursts import OpenRecord
from labrtn.engine.execution.history import Cycle, cycle_fields
from labrtn.engine.execution.recorder import Recorder


class TimeBounds(NamedTuple):
    """The earliest and the latest time at which something may have happened."""

    earliest: float
    latest: float

    @property
    def middle(self) -> float:
        return (self.earliest + self.latest) / 2


class OpenStress:
    """A stress that is on. Creating it switches the device to the stress bias."""

    def __init__(self, recorder: Recorder, cycle: Cycle, record: OpenRecord | None = None) -> None:
        """Begin the stress.

        If a `record` is given and its meter can make the switch, start that trace too.
        """
        self._recorder, self._cycle = recorder, cycle
        _, device, _ = cycle
        fixture = recorder.bench.fixture
        fixture.load(device, "stress")
        bias_changes = fixture.delegate_switch() if record else ()  # empty if the fixture must switch
        if record and bias_changes:
            record.arm(bias_changes)
        recorder.log_event("stress_due", **cycle_fields(cycle))  # first, so that no stress goes unrecorded
        self.began = switch(recorder, record if bias_changes else None)
        recorder.log_event("stress_began", t=self.began.middle, **cycle_fields(cycle))
        self._logged_lower = self._logged_upper = 0.0  # the bounds on its length that `end` has journalled

    def end(self, ended: TimeBounds) -> None:
        """Journal that the stress has ended, with the bounds on its length."""
        self._logged_lower, self._logged_upper = self._length_bounds(ended)
        self._log("stress_ended", self._logged_lower, self._logged_upper, ended)

    def correct(self, ended: TimeBounds) -> None:
        """Journal better bounds on the end, after `end`.

        The event holds the change in the stress time's bounds.
        """
        lower, upper = self._length_bounds(ended)
        self._log("stress_timed", lower - self._logged_lower, upper - self._logged_upper, ended)

    def _length_bounds(self, ended: TimeBounds) -> tuple[float, float]:
        """Return the shortest and the longest time that the stress can have lasted."""
        return max(ended.earliest - self.began.latest, 0.0), ended.latest - self.began.earliest

    def _log(self, event: EventName, lower: float, upper: float, ended: TimeBounds) -> None:
        self._recorder.log_event(
            event, **cycle_fields(self._cycle), least=lower, most=upper, ended=ended.middle
        )


def switch(recorder: Recorder, stepping: OpenRecord | None = None) -> TimeBounds:
    """Make the switch that the fixture has loaded, and return when it happened.

    `stepping` is a trace whose meter was armed to make the switch as it starts. Without it, the fixture makes
    the switch.
    """
    if stepping:
        stepping.trigger()
        latency = recorder.bench.settings.timing.trigger_latency
        return TimeBounds(stepping.triggers[0], recorder.clock.now() + latency)
    latest = recorder.bench.fixture.latch()
    return TimeBounds(latest - recorder.bench.fixture.latch_time, latest)
