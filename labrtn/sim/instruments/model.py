"""The base classes of the instrument models: lines of text go in, and timed replies come out.

The simulated bus (`labrtn.sim.visa` or `labrtn.sim.server`) calls `feed` with a driver's bytes, asks
`ready_at` when a reply can be read, and reads it with `take`. Injected faults can lose, delay or cut a reply.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

from labrtn.clock import Clock
from labrtn.sim.faults import Faults


class RefusedError(Exception):
    """The instrument refuses a command, with this error code."""

    def __init__(self, code: int) -> None:
        self.code = code


@dataclass
class Reply:
    """A reply that waits to be read from the time `ready_at` on. `position` counts the bytes already read."""

    data: bytes
    ready_at: float
    position: int = 0
    ends: bool = True  # False for one piece of a longer message, which ends without GPIB's EOI


@dataclass(frozen=True)
class SerialPort:
    """The settings of the computer's RS-232 port."""

    baud_rate: int
    two_stop_bits: bool
    dtr_dsr: bool


class InstrumentModel(ABC):
    """An instrument on the bus. It never waits: it says when a reply is ready, and the bus waits.

    Attributes:
        name: Its section in the bench file, by which faults name it.
        command_time: The seconds that one write to it takes.
        unreachable_until: Its cable is out until this time. Its outputs stay as they are.
    """

    resource_name: str | None = None  # pyvisa-sim sets it
    name: str
    command_time: float
    bytes_per_second = 100e3
    unreachable_until = -math.inf

    def __init__(self, clock: Clock, faults: Faults) -> None:
        self._clock, self._faults = clock, faults

    @property
    def reachable(self) -> bool:
        return self._clock.now() >= self.unreachable_until

    def feed_serial(self, data: bytes, port: SerialPort) -> None:
        """Take bytes over RS-232. A model for which the port's settings matter overrides this."""
        self.feed(data)

    def feed(self, data: bytes) -> None:
        for line in data.decode("ascii", "replace").splitlines(keepends=True):
            self._take_line(line)

    def ready_at(self) -> float | None:
        """Return when the next reply can be read, or None if none is on its way.

        A model that measures first does the work that is due by now, since that may produce the reply.
        """
        reply = self._next_reply()
        return reply.ready_at if reply else None

    def take(self, count: int, stop: int | None) -> tuple[bytes, bool]:
        """Read up to `count` bytes, or up to the byte `stop`. Also return whether the message has ended."""
        reply = self._next_reply()
        if reply is None or reply.ready_at > self._clock.now():
            return b"", False
        end = min(reply.position + count, len(reply.data))
        if stop is not None:
            stop_at = reply.data.find(stop, reply.position, end)
            if stop_at >= 0:
                end = stop_at + 1
        data, reply.position = reply.data[reply.position : end], end
        if end == len(reply.data):
            self._forget(reply)
        return data, reply.ends and end == len(reply.data)

    def read_timed_out(self) -> None:  # noqa: B027 - only some instruments take note
        """Note that a read has timed out. Some instruments put an error in their queue for this."""

    def status_byte(self) -> int:
        return 0

    @abstractmethod
    def device_clear(self) -> None:
        """Act on the bus's device clear."""

    @abstractmethod
    def power_cycle(self) -> None:
        """Go to the state that follows switching off and on."""

    @abstractmethod
    def _take_line(self, line: str) -> None:
        """Carry out one line of commands."""

    @abstractmethod
    def _next_reply(self) -> Reply | None:
        """Return the reply that would be read next."""

    @abstractmethod
    def _forget(self, reply: Reply) -> None:
        """Remove a reply that has been read to its end."""

    def _reply(self, data: bytes, delay: float = 0.0) -> Reply | None:
        """Make a reply that is ready after `delay` seconds, unless a fault loses, cuts or delays it."""
        now = self._clock.now()
        if self._faults.take(now, "timeout", self.name):
            return None
        if self._faults.take(now, "truncated_reply", self.name):
            data = data[: len(data) // 2]
        if late := self._faults.take(now, "late_reply", self.name):
            delay += late.duration
        return Reply(data, now + delay)


class MeterModel(InstrumentModel):
    """An instrument with SMUs. It computes its samples only when asked, and not as time passes."""

    def catch_up(self, now: float) -> None:
        """Take the samples that have fallen due, before something else changes a device's bias."""


class OneReplyModel(InstrumentModel):
    """An instrument with a single output buffer."""

    _output: Reply | None = None

    def device_clear(self) -> None:
        self._output = None

    def _next_reply(self) -> Reply | None:
        return self._output

    def _forget(self, reply: Reply) -> None:
        self._output = None
