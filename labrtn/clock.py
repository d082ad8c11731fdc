"""The clocks by which a run keeps time: a real one for instruments, and a virtual one for simulation.

The engine and the drivers are given a `Clock`, and never sleep by themselves. On the virtual clock, a
simulated campaign of several days therefore takes seconds.
"""

import sys
import time
from typing import Protocol


class Clock(Protocol):
    """A source of time that can also wait."""

    def now(self) -> float:
        """Return the seconds since the run was created."""

    def wait(self, until: float) -> None:
        """Wait towards the time `until`. Return after `MAX_WAIT` at most, so that a stop request can act."""


MAX_WAIT = 0.1  # real seconds


def sleep_until(clock: Clock, until: float) -> None:
    """Wait until the clock reads `until`, in seconds. A stop request can act even if that time is past."""
    clock.wait(until)
    while clock.now() < until:
        clock.wait(until)


def sleep(clock: Clock, seconds: float) -> None:
    """Wait for this many seconds. A wait of 0 seconds only gives a stop request the chance to act."""
    sleep_until(clock, clock.now() + seconds)


def _monotonic() -> float:
    """Return a monotonic time in seconds that keeps counting while the computer is suspended.

    A stress goes on during a suspend. On Linux, `perf_counter` would stand still.
    """
    if sys.platform == "linux":
        return time.clock_gettime(time.CLOCK_BOOTTIME)
    return time.perf_counter()


class RealClock:
    """Real time, counted from the Unix time `origin`.

    Later changes of the computer's date do not affect it.
    """

    def __init__(self, origin: float) -> None:
        self._offset = time.time() - origin - _monotonic()

    def now(self) -> float:
        return _monotonic() + self._offset

    def wait(self, until: float) -> None:
        time.sleep(min(max(until - self.now(), 0), MAX_WAIT))


class VirtualClock:
    """Simulated time, which advances only in `wait`.

    Args:
        start: The first reading, in seconds.
        speed: Simulated seconds per real second. With None, a wait returns at once. The clock's readings are
            the same at any speed.
    """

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
