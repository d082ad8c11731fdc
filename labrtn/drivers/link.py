"""One VISA connection to an instrument that takes lines of text, with recovery from lost replies.

The drivers send all their commands through a `Link`. It logs the traffic, and repeats a query whose reply is
missing or garbled. A late reply could be taken for the answer to the next query, so the link first
*resynchronises*: it reads and discards everything that the instrument still has to send.
"""

import math
from collections.abc import Callable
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
_ROUTINE_TIMEOUTS = 10  # in routine checks, an instrument may stay silent for this many time-outs
_QUIET = 0.05  # seconds of silence that show that nothing more is on its way
_POLLS = (1.0, 0.3, 0.1, 0.03, 0.01)  # seconds; GPIB rounds a time-out up to one of these
_MAX_LINE_LENGTH = 1024
_MIN_BLOCK, _MAX_BLOCK = 128, 16_384  # bytes of a long reply that are read at a time
_BLOCK_TIME = 0.05  # seconds that one block should take, so that a request to stop is noticed soon
_MAX_BLOCK_GROWTH = 4  # from one block to the next
_SERIAL_CLEAR = b"\x03"  # Ctrl-C
_MAX_LOGGED = 240  # bytes. Of a longer reply, the log gets only the start and the end.
_LOGGED_HEAD, _LOGGED_TAIL = 102, 104


class _SilenceError(ValueError):
    """No byte of a reply came."""


def _fault_type(error: ValueError) -> type[BenchError]:
    return NoAnswerError if isinstance(error, _SilenceError) else BenchError


class Link:
    """A connection to one instrument that takes lines of text. Every fault raises `BenchError`.

    Args:
        bus: The bus that the driver was given.
        name: The instrument's name, for messages and the traffic log.
        settings: The instrument's section of the bench file. Its `address` and `timeout` are used.
        line_end: The text that ends each command.
        marker: A harmless query, and a text that is found only in its reply. With it, `resynchronise` knows
            when all the older replies have been read.
        pause: The seconds that the instrument needs after each command.

    Attributes:
        name: The name and the address, for use in messages.
        written_at: When the last write began, in seconds on the run's clock.

    Raises:
        BenchError: If the address cannot be opened.

    Example:
        >>> from pathlib import Path
        >>> from labrtn.testing import SimulatedBench
        >>> simulated = SimulatedBench(Path("bench"), "probe-keithley")
        >>> link = Link(simulated.connect().bus, "2600B", simulated.settings.bench.analyzer)
        >>> link.query("print(localnode.linefreq)", float)
        50.0
        >>> link.write("print(1 + 1)")
        >>> link.read()
        '2.00000e+00'
        >>> link.close()
        >>> simulated.close()
    """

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
        self.name = f"{name} at {settings.address}"
        self.written_at = -math.inf  # when the last write began
        self._bus, self._clock = bus, bus.clock
        self._short_name = name
        self._timeout = settings.timeout
        self._line_end, self._marker, self._pause = line_end, marker, pause
        self._max_silence = _ROUTINE_TIMEOUTS * settings.timeout
        self._free_at = -math.inf  # when the pause after the last write ends
        self._awaited: Callable[[str], Any] | None = None  # parses the reply to a postponed query
        self._stale_until: float | None = None  # a late reply may still come until this time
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
        """Set up the port if it is a serial one. `clear` then sends Ctrl-C as the device clear.

        Args:
            baud_rate: Bits per second.
            stop_bits: PyVISA's constant for the number of stop bits.
            flow_control: PyVISA's constant for the handshake.

        Returns:
            Whether the address is a serial port. If it is not, nothing was changed.

        Raises:
            BenchError: If the port refuses the settings.
        """
        if not isinstance(port := self._resource, SerialInstrument):
            return False
        try:
            port.baud_rate, port.stop_bits, port.flow_control = baud_rate, stop_bits, flow_control
        except (pyvisa.Error, OSError, ValueError) as error:
            raise BenchError(f"{self.name}: the serial port refused its settings: {error}") from error
        self._clears_by_byte = True
        return True

    def write(self, command: str) -> None:
        """Send one command, once the pause after the previous one has passed.

        Args:
            command: ASCII text, without its line end.

        Raises:
            BenchError: If the instrument does not take it.
        """
        if self._free_at > self._clock.now():
            sleep_until(self._clock, self._free_at)
        self._log(f"< {command}")
        self.written_at = self._clock.now()
        self._write((command + self._line_end).encode("ascii"), f"'{command}'")
        self._free_at = self._clock.now() + self._pause

    def read(self) -> str:
        """Read the reply to the last command. Prefer `query`, which can ask again.

        Returns:
            One line, without its line end.

        Raises:
            BenchError: If no whole line comes within the time-out.
        """
        try:
            return self._take_reply(str)
        except ValueError as error:
            raise _fault_type(error)(f"{self.name} {error} its last command") from None

    def query(self, command: str, parse: Callable[[str], T]) -> T:
        """Send a query and parse its reply. Try three times if the reply is missing, cut short or invalid.

        In a routine check, the query may be postponed at the check's deadline. Its reply still goes to
        `parse`, when the next routine check begins.

        Args:
            command: The query. It must do no harm if it is sent twice.
            parse: Turns the reply into a value, and raises `ValueError` if the reply is invalid.

        Returns:
            What `parse` returned.

        Raises:
            BenchError: If no try gave a valid reply.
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
        """Wait for the first byte of a long reply. Only one byte is asked for, so a time-out loses nothing.

        Args:
            reply: The buffer to which the byte is appended.
            timeout: The seconds to wait.

        Returns:
            Whether the reply has begun.
        """
        until = self._clock.now() + timeout
        while not reply and self._clock.now() < until:
            sleep(self._clock, 0)
            reply += self._read(_BLOCK_TIME, 1)
        return bool(reply)

    def read_rest(
        self, reply: bytearray, timeout: float, seconds_per_byte: float, largest: int = _MAX_BLOCK
    ) -> bool:
        """Read a long reply up to its line end. After an interruption, call this again with the same buffer.

        A vendor's VISA applies the time-out to a whole read, and discards the bytes of a read that times out.
        So the reply is read in blocks, which start small and grow with the speed of the link.

        Args:
            reply: The buffer to which the bytes are appended.
            timeout: The seconds that each block may take, on top of the time for its bytes.
            seconds_per_byte: The time that is allowed for each byte.
            largest: The size of the largest block, in bytes.

        Returns:
            Whether the line end arrived.
        """
        size = _MIN_BLOCK
        while not reply.endswith(b"\n"):
            sleep(self._clock, 0)
            began = self._clock.now()
            if not (block := self._read(timeout + size * seconds_per_byte, size)):
                break
            reply += block
            bytes_in_time = len(block) * _BLOCK_TIME / max(self._clock.now() - began, 1e-6)
            size = int(min(max(bytes_in_time, _MIN_BLOCK), _MAX_BLOCK_GROWTH * size, largest))
        self._log_reply(reply)
        return reply.endswith(b"\n")

    def resynchronise(self) -> None:
        """Read and discard all old replies, so that the next reply belongs to the next query.

        A device clear would do the same, but it may also turn an analyzer's outputs off.
        """
        self._log("! re-synchronising")
        if self._clears_by_byte:
            self.clear()
        if self._marker:
            if self._bus.deadline is not None:  # a supply with a reply unread would refuse the marker
                self._read_line(self._clock.now())
            query, text = self._marker
            self.write(query)
            while reply := self._read_line(self._clock.now() + self._timeout):
                if text.encode() in reply:
                    break
                sleep(self._clock, 0)
        else:
            self._read_line(self._stale_until or 0.0)
        while self._read_line(self._clock.now() + _QUIET):
            sleep(self._clock, 0)
        self._stale_until = None

    def clear(self) -> None:
        """Send a device clear, which gets through even if the instrument is busy.

        Raises:
            BenchError: If the instrument does not take it.
        """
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
        """Close the connection. This never raises."""
        with suppress(pyvisa.Error, OSError):
            self._resource.close()

    def _ask(self, command: str, parse: Callable[[str], T]) -> T:
        """Send a query once and parse its reply, after resynchronising if a reply may be outstanding."""
        if self._awaited:
            self._awaited, self._stale_until = None, self._free_at + self._timeout
        if self._stale_until is not None:
            sleep(self._clock, 0)  # lets a request to stop interrupt here
            self.resynchronise()
        self._require_time(self._free_at)
        self.write(command)
        return self._take_reply(parse)

    def _take_reply(self, parse: Callable[[str], T]) -> T:
        """Read and parse the last query's reply. If it is bad, raise `ValueError` with what came."""
        self._awaited = parse
        reply = self._read_line(self._free_at + self._timeout)
        self._awaited = None
        with suppress(ValueError):
            if reply.endswith(b"\n"):
                value = parse(reply.decode("ascii").strip())
                self._unanswered_at.clear()
                return value
        self._stale_until = self._clock.now() + self._timeout
        # The caller puts the instrument's name before these words, and the command after them.
        if not reply:
            raise _SilenceError("did not answer")
        raise ValueError(f"answered {reply[:80]!r} to")

    def _require_time(self, moment: float) -> None:
        """Raise `PostponedError` if this moment, or the present, is past the deadline of a routine check."""
        if self._bus.deadline is not None and max(moment, self._clock.now()) >= self._bus.deadline:
            raise PostponedError

    def _read_line(self, until: float) -> bytes:
        """Read a short reply, or nothing if none comes by `until`.

        If a routine check's deadline comes first, wait only until then, and raise `PostponedError`.
        """
        deadline = self._bus.deadline
        until = max(until, self._clock.now() + _QUIET)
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
        """Read up to `size` bytes or up to a line end. Return no bytes after a time-out."""
        try:
            self._resource.timeout = 1e3 * timeout
            return self._resource.read_bytes(size, break_on_termchar=True)
        except (pyvisa.Error, OSError) as error:
            if getattr(error, "error_code", None) != StatusCode.error_timeout:
                raise BenchError(f"{self.name} cannot be read: {error}") from error
            return b""

    def _write(self, data: bytes, description: str) -> None:
        try:
            self._resource.timeout = 1e3 * self._timeout
            self._resource.write_raw(data)
        except (pyvisa.Error, OSError) as error:
            if getattr(error, "error_code", None) == StatusCode.error_no_listeners:  # GPIB: nothing is there
                raise NoAnswerError(f"{self.name} did not take {description}: {error}") from error
            raise BenchError(f"{self.name} did not take {description}: {error}") from error

    def _log(self, text: str) -> None:
        self._bus.log(f"{self._short_name} {text}")

    def _log_reply(self, reply: bytes | bytearray) -> None:
        if len(reply) > _MAX_LOGGED:
            reply = (
                reply[:_LOGGED_HEAD] + b" ... " + reply[-_LOGGED_TAIL:].strip() + b" (%d bytes)" % len(reply)
            )
        if reply:
            self._log(f"> {reply.decode('ascii', 'replace').strip()}")


def _send_without_delay(resource: MessageBasedResource) -> None:
    """Turn off Nagle's algorithm, with which pyvisa-py delays the second of two commands by 40 ms."""
    import socket

    session = getattr(resource.visalib, "sessions", {}).get(resource.session)
    if isinstance(connection := getattr(session, "interface", None), socket.socket):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
