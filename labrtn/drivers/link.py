"""One VISA connection: finished exchanges, a log of the traffic, and recovery from a lost reply."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, TypeVar, cast

import pyvisa
from pyvisa.constants import ControlFlow, InterfaceType, StatusCode, StopBits
from pyvisa.resources import MessageBasedResource, SerialInstrument

from labrtn.clock import sleep, sleep_until
from labrtn.config.instruments import Connection
from labrtn.drivers.bus import WRITE_TIME, Bus, PostponedError
from labrtn.errors import BenchError, NoAnswerError

T = TypeVar("T")


_ATTEMPTS = 3
_ROUTINE_TIMEOUTS = 10  # for which an instrument may stay silent in routine checks
_QUIET = 0.05  # seconds of silence that show that nothing more is on its way
_POLLS = (1.0, 0.3, 0.1, 0.03, 0.01)  # GPIB rounds a time-out up to one of these
_MAX_LINE_LENGTH = 1024
_MIN_BLOCK, _MAX_BLOCK = 128, 16_384  # bytes of a long reply that are read at a time
_BLOCK_TIME = 0.05  # that one of them should take, so that a stop need not wait
_SERIAL_CLEAR = b"\x03"


class _SilenceError(ValueError):
    """No byte of a reply came."""


def _fault_type(error: ValueError) -> type[BenchError]:
    return NoAnswerError if isinstance(error, _SilenceError) else BenchError


class Link:
    """A connection to one instrument that takes lines of text. Every fault raises BenchError."""

    def __init__(
        self,
        bus: Bus,
        name: str,
        settings: Connection,
        *,
        line_end: str = "\n",
        marker: tuple[str, str] | None = None,
        pause: float = 0.0,
    ) -> None:
        """Open the connection.

        `marker` is a harmless query, and text found only in its reply. It puts replies back in step.
        `pause` is the time that the instrument needs after each line.
        """
        self.name = f"{name} at {settings.address}"
        self.written_at = -math.inf  # when the last write began
        self._bus, self._clock, self._short_name, self._timeout = bus, bus.clock, name, settings.timeout
        self._line_end, self._marker, self._pause = line_end, marker, pause
        self._max_silence, self._free_at = _ROUTINE_TIMEOUTS * settings.timeout, -math.inf
        self._awaited: Callable[[str], Any] | None = None  # parses the reply to a postponed query
        self._stale_until: float | None = None  # set while out of step: a late reply may come until then
        self._unanswered_at: list[float] = []  # the times of queries since the last good reply
        self._clears_by_byte = False
        try:
            resource = bus.manager.open_resource(settings.address, read_termination="\n")
        except Exception as error:  # pyvisa-py raises bare Exceptions
            raise NoAnswerError(f"{self.name} cannot be opened: {error}") from error
        self._resource = cast(MessageBasedResource, resource)
        if resource.interface_type == InterfaceType.tcpip:
            _send_without_delay(self._resource)

    def use_serial(self, baud_rate: int, stop_bits: StopBits, flow_control: ControlFlow) -> bool:
        """Set up the port if this is a serial one, with Ctrl-C as its device clear. Return whether it is."""
        if not isinstance(port := self._resource, SerialInstrument):
            return False
        try:
            port.baud_rate, port.stop_bits, port.flow_control = baud_rate, stop_bits, flow_control
        except (pyvisa.Error, OSError, ValueError) as error:
            raise BenchError(f"{self.name}: the serial port refused its settings: {error}") from error
        self._clears_by_byte = True
        return True

    def write(self, command: str) -> None:
        if self._free_at > self._clock.now():
            sleep_until(self._clock, self._free_at)
        self._log(f"< {command}")
        self.written_at = self._clock.now()
        self._write((command + self._line_end).encode("ascii"), f"'{command}'")
        self._free_at = self._clock.now() + self._pause

    def read(self) -> str:
        """Read the reply to the last write. Prefer `query`, which can ask again."""
        try:
            return self._take_reply(str)
        except ValueError as error:
            raise _fault_type(error)(f"{self.name} {error} its last command") from None

    def query(self, command: str, parse: Callable[[str], T]) -> T:
        """Ask, and ask again after re-synchronising if the reply is missing, cut short or refused by `parse`.

        The reply to a postponed query goes to its own `parse` when the next routine check begins.
        """
        if self._bus.deadline is not None:
            with suppress(ValueError):
                if self._awaited:
                    self._take_reply(self._awaited)
            while (
                len(self._unanswered_at) < _ATTEMPTS
                or self._clock.now() < self._unanswered_at[0] + self._max_silence
            ):
                self._require_time(self._free_at)
                self._unanswered_at.append(self._clock.now())
                with suppress(ValueError):
                    return self._ask(command, parse)
        with self._bus.without_deadline():  # the run is about to stop, so the last tries take their time
            self._unanswered_at.clear()
            for _ in range(_ATTEMPTS):
                try:
                    return self._ask(command, parse)
                except ValueError as error:
                    failure = error
        raise _fault_type(failure)(f"{self.name} {failure} '{command}', {_ATTEMPTS} times")

    def wait_for_reply(self, reply: bytearray, timeout: float) -> bool:
        """Add the first byte of a long reply, if it comes in time. Polling for one byte can lose none."""
        until = self._clock.now() + timeout
        while not reply and self._clock.now() < until:
            sleep(self._clock, 0)
            reply += self._read(_BLOCK_TIME, 1)
        return bool(reply)

    def read_rest(
        self, reply: bytearray, timeout: float, seconds_per_byte: float, largest: int = _MAX_BLOCK
    ) -> bool:
        """Add to a reply until its line end, and return whether that came. After a stop, call it again.

        A vendor's VISA bounds a whole read by the time-out, and discards what it took. So blocks start small
        and follow the link's speed, and each gets the time-out on top of `seconds_per_byte`.
        """
        size = _MIN_BLOCK
        while not reply.endswith(b"\n"):
            sleep(self._clock, 0)
            began = self._clock.now()
            if not (block := self._read(timeout + size * seconds_per_byte, size)):
                break
            reply += block
            fits = len(block) * _BLOCK_TIME / max(self._clock.now() - began, 1e-6)
            size = int(min(max(fits, _MIN_BLOCK), 4 * size, largest))
        self._log_reply(reply)
        return reply.endswith(b"\n")

    def resynchronise(self) -> None:
        """Discard stale replies. A device clear would do it too, but would drop the analyzer's bias."""
        self._log("! re-synchronising")
        if self._clears_by_byte:
            self.clear()
        if self._marker:
            if self._bus.deadline is not None:  # a supply with a reply unread would refuse the marker
                self._read_line(self._clock.now())
            query, text = self._marker
            self.write(query)
            while (
                reply := self._read_line(self._clock.now() + self._timeout)
            ) and text.encode() not in reply:
                sleep(self._clock, 0)
        else:
            self._read_line(self._stale_until or 0.0)
        while self._read_line(self._clock.now() + _QUIET):
            sleep(self._clock, 0)
        self._stale_until = None

    def clear(self) -> None:
        self._log("! device clear")
        if self._clears_by_byte:
            self._write(_SERIAL_CLEAR, "Ctrl-C")
            while self._read(_QUIET, _MAX_LINE_LENGTH):
                sleep(self._clock, 0)
            return
        try:
            self._resource.clear()
        except (pyvisa.Error, OSError) as error:
            raise BenchError(f"{self.name} did not take a device clear: {error}") from error

    def close(self) -> None:
        with suppress(pyvisa.Error, OSError):
            self._resource.close()

    def _ask(self, command: str, parse: Callable[[str], T]) -> T:
        if self._awaited:
            self._awaited, self._stale_until = None, self._free_at + self._timeout
        if self._stale_until is not None:
            sleep(self._clock, 0)  # a point at which to be stopped
            self.resynchronise()
        self._require_time(self._free_at)
        self.write(command)
        return self._take_reply(parse)

    def _take_reply(self, parse: Callable[[str], T]) -> T:
        """Read and parse the last query's reply. Raises ValueError, with what was heard, if it is bad."""
        self._awaited = parse
        reply = self._read_line(self._free_at + self._timeout)
        self._awaited = None
        with suppress(ValueError):
            if reply.endswith(b"\n"):
                value = parse(reply.decode("ascii").strip())
                self._unanswered_at.clear()
                return value
        self._stale_until = self._clock.now() + self._timeout
        raise ValueError(f"answered {reply[:80]!r} to") if reply else _SilenceError("did not answer")

    def _require_time(self, moment: float) -> None:
        if self._bus.deadline is not None and max(moment, self._clock.now()) >= self._bus.deadline:
            raise PostponedError

    def _read_line(self, until: float) -> bytes:
        """Read a short reply, or nothing if none comes by `until`."""
        deadline, until = self._bus.deadline, max(until, self._clock.now() + _QUIET)
        if deadline is None or until <= deadline:
            reply = self._read(until - self._clock.now(), _MAX_LINE_LENGTH)
        else:
            reply = b""
            while not reply:  # one byte at a time, so that giving up loses nothing
                self._require_time(-math.inf)
                left = deadline - self._clock.now()
                reply = self._read(next((poll for poll in _POLLS if poll <= left), _POLLS[-1]), 1)
            if reply != b"\n":
                reply += self._read(max(deadline - self._clock.now(), WRITE_TIME), _MAX_LINE_LENGTH)
        self._log_reply(reply)
        return reply

    def _read(self, timeout: float, size: int) -> bytes:
        """Read up to `size` bytes or a line end; nothing on a time-out."""
        try:
            self._resource.timeout = 1e3 * timeout
            return self._resource.read_bytes(size, break_on_termchar=True)
        except (pyvisa.Error, OSError) as error:
            if getattr(error, "error_code", None) != StatusCode.error_timeout:
                raise BenchError(f"{self.name} cannot be read: {error}") from error
            return b""

    def _write(self, data: bytes, what: str) -> None:
        try:
            self._resource.timeout = 1e3 * self._timeout
            self._resource.write_raw(data)
        except (pyvisa.Error, OSError) as error:
            raise BenchError(f"{self.name} did not take {what}: {error}") from error

    def _log(self, text: str) -> None:
        self._bus.log(f"{self._short_name} {text}")

    def _log_reply(self, reply: bytes | bytearray) -> None:
        if len(reply) > 240:
            reply = reply[:102] + b" ... " + reply[-104:].strip() + b" (%d bytes)" % len(reply)
        if reply:
            self._log(f"> {reply.decode('ascii', 'replace').strip()}")


def _send_without_delay(resource: MessageBasedResource) -> None:
    """pyvisa-py leaves Nagle's algorithm on, which holds the second of two short commands for 40 ms."""
    import socket

    session = getattr(resource.visalib, "sessions", {}).get(resource.session)
    if isinstance(connection := getattr(session, "interface", None), socket.socket):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def error_entry(reply: str) -> tuple[int, str]:
    """One entry of an error queue, such as `+100,"Undefined GPIB command."`."""
    code, text = reply.split(",", 1)
    return int(code), text.strip('"')


def drain_errors(link: Link, query: str, capacity: int) -> dict[int, str]:
    errors = {}
    for _ in range(capacity + 1):
        code, text = link.query(query, error_entry)
        if code == 0:
            break
        errors[code] = text
    return errors


def describe_errors(errors: Mapping[int, str]) -> str:
    return "; ".join(f"error {code} ({text})" for code, text in errors.items())


def identity_of(model: str) -> Callable[[str], str]:
    def parse(reply: str) -> str:
        if model not in reply:
            raise ValueError(reply)
        return reply

    return parse
