"""Time, passed in so that days can run in seconds."""

import sys
import time
from typing import Protocol


class Clock(Protocol):
    def now(self) -> float:
        """Seconds since the run began."""

    def wait(self, until: float) -> None:
        """Wait for `until`, but a tenth of a real second at most, so that callers can be stopped."""


MAX_WAIT = 0.1  # real seconds


def sleep_until(clock: Clock, until: float) -> None:
    clock.wait(until)
    while clock.now() < until:
        clock.wait(until)


def sleep(clock: Clock, seconds: float) -> None:
    sleep_until(clock, clock.now() + seconds)


def _steady() -> float:
    """Goes on while the computer sleeps, as the stress does. On Linux, `perf_counter` would stand still."""
    if sys.platform == "linux":
        return time.clock_gettime(time.CLOCK_BOOTTIME)
    return time.perf_counter()


class RealClock:
    """Counts from a Unix time, and is deaf to later changes of the computer's date."""

    def __init__(self, origin: float) -> None:
        self._offset = time.time() - origin - _steady()

    def now(self) -> float:
        return _steady() + self._offset

    def wait(self, until: float) -> None:
        time.sleep(min(max(until - self.now(), 0), MAX_WAIT))


class VirtualClock:
    """Moves only when told to wait. With a `speed` it is paced; its readings are the same either way."""

    def __init__(self, start: float = 0.0, speed: float | None = None) -> None:
        self._now = start
        self._speed = speed
        self._due = time.perf_counter()

    def now(self) -> float:
        return self._now

    def wait(self, until: float) -> None:
        if self._speed is not None and until > self._now:
            until = min(until, self._now + MAX_WAIT * self._speed)
            real = time.perf_counter()
            self._due = max(self._due, real - MAX_WAIT) + (until - self._now) / self._speed
            if self._due - real > 1e-3:
                time.sleep(self._due - real)
        self._now = max(self._now, until)
