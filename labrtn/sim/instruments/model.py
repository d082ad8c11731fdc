"""What the message-based instrument models share: lines in, timed replies out, and injected faults."""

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
    data: bytes
    ready_at: float
    position: int = 0
    ends: bool = True  # with EOI; False for a piece of a longer message


@dataclass(frozen=True)
class SerialPort:
    """The settings of the computer's RS-232 port."""

    baud_rate: int
    two_stop_bits: bool
    dtr_dsr: bool


class InstrumentModel(ABC):
    """A model never waits. It says when things are ready, and the bus in front of it does the waiting."""

    resource_name: str | None = None  # pyvisa-sim sets it
    name: str  # as faults name it
    command_time: float
    bytes_per_second = 100e3
    unreachable_until = -math.inf  # its cable is out, and its outputs stay as they are

    def __init__(self, clock: Clock, faults: Faults) -> None:
        self._clock, self._faults = clock, faults

    @property
    def reachable(self) -> bool:
        return self._clock.now() >= self.unreachable_until

    def feed_serial(self, data: bytes, port: SerialPort) -> None:
        """Take bytes over RS-232. Only some models mind the port's settings."""
        self.feed(data)

    def feed(self, data: bytes) -> None:
        for line in data.decode("ascii", "replace").splitlines(keepends=True):
            self._take_line(line)

    def ready_at(self) -> float | None:
        """When something may next be read, or None if nothing is on its way."""
        reply = self._next_reply()
        return reply.ready_at if reply else None

    def take(self, count: int, stop: int | None) -> tuple[bytes, bool]:
        """Up to `count` bytes, cut after the stop byte, and whether the message ends with them."""
        reply = self._next_reply()
        if reply is None or reply.ready_at > self._clock.now():
            return b"", False
        end = min(reply.position + count, len(reply.data))
        if stop is not None:
            end = reply.data.find(stop, reply.position, end) + 1 or end
        data, reply.position = reply.data[reply.position : end], end
        if end == len(reply.data):
            self._forget(reply)
        return data, reply.ends and end == len(reply.data)

    def read_timed_out(self) -> None:  # noqa: B027 - only some instruments take note
        """A read has timed out."""

    def status_byte(self) -> int:
        return 0

    @abstractmethod
    def device_clear(self) -> None: ...

    @abstractmethod
    def power_cycle(self) -> None: ...

    @abstractmethod
    def _take_line(self, line: str) -> None: ...

    @abstractmethod
    def _next_reply(self) -> Reply | None: ...

    @abstractmethod
    def _forget(self, reply: Reply) -> None: ...

    def _reply(self, data: bytes, delay: float = 0.0) -> Reply | None:
        """A reply as the faults leave it."""
        now = self._clock.now()
        if self._faults.take(now, "timeout", self.name):
            return None
        if self._faults.take(now, "truncated_reply", self.name):
            data = data[: len(data) // 2]
        if late := self._faults.take(now, "late_reply", self.name):
            delay += late.duration
        return Reply(data, now + delay)


class MeterModel(InstrumentModel):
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
