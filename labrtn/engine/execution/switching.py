"""TODO"""

from typing import NamedTuple

from labrtn.core.records import EventName
from labrtn.engine.execution.bursts import (
    OpenRecord,
)
from labrtn.engine.execution.history import Cycle, cycle_fields
from labrtn.engine.execution.recorder import Recorder


class TimeBounds(NamedTuple):
    """Bounds on when something happened."""

    earliest: float
    latest: float

    @property
    def middle(self) -> float:
        return (self.earliest + self.latest) / 2


class OpenStress:
    """One stress that is on. Its beginning and its end go into the journal, each with its bounds."""

    def __init__(self, recorder: Recorder, cycle: Cycle, record: OpenRecord | None = None) -> None:
        """Switch a device to the stress bias. With a `record`, start that with the same step if possible."""
        self._recorder, self._cycle, fixture = recorder, cycle, recorder.bench.fixture
        fixture.load(cycle[1], "stress")
        if step := (fixture.hand_over() if record else ()):
            assert record is not None
            record.arm(step)
        recorder.log_event("stress_due", **cycle_fields(cycle))  # first, so that no stress goes unrecorded
        self.began = switch(recorder, record if step else None)
        recorder.log_event("stress_began", t=self.began.middle, **cycle_fields(cycle))
        self._noted = 0.0, 0.0

    def end(self, ended: TimeBounds) -> None:
        self._noted = max(ended.earliest - self.began.latest, 0.0), ended.latest - self.began.earliest
        self._note("stress_ended", *self._noted, ended)

    def correct(self, ended: TimeBounds) -> None:
        """Replace the bounds on the end by those that the meter's clock gave."""
        least, most = max(ended.earliest - self.began.latest, 0.0), ended.latest - self.began.earliest
        self._note("stress_timed", least - self._noted[0], most - self._noted[1], ended)

    def _note(self, event: EventName, least: float, most: float, ended: TimeBounds) -> None:
        self._recorder.log_event(
            event, **cycle_fields(self._cycle), least=least, most=most, ended=ended.middle
        )


def switch(recorder: Recorder, stepping: OpenRecord | None = None) -> TimeBounds:
    """Make the loaded switch: by triggering a record that was armed with it, or else by the fixture."""
    if stepping:
        stepping.trigger()
        latency = recorder.bench.settings.timing.trigger_latency
        return TimeBounds(stepping.triggers[0], recorder.clock.now() + latency)
    latest = recorder.bench.fixture.latch()
    return TimeBounds(latest - recorder.bench.fixture.latch_time, latest)
