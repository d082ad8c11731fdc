"""One VISA connection: finished exchanges, a log of the traffic, and recovery from a lost reply."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar, cast

import pyvisa
from pyvisa.constants import InterfaceType, StatusCode, StopBits
from pyvisa.resources import MessageBasedResource, SerialInstrument

from labrtn.clock import Clock, sleep
from labrtn.drivers.benchfile import Instrument
from labrtn.errors import BenchError

T = TypeVar("T")
Log = Callable[[str], None]

_ATTEMPTS = 3
_BLOCK = 16_384  # bytes read at a time, so that a long reply can be interrupted
_QUIET = 0.05  # seconds of silence that show that nothing more is on its way


class Link:
    def __init__(
        self,
        manager: pyvisa.ResourceManager,
        name: str,
        settings: Instrument,
        clock: Clock,
        log: Log,
        *,
        line_end: str,
        marker: tuple[str, str] | None = None,
    ) -> None:
        """`marker` is a harmless query, and text found only in its reply. It puts replies back in step."""
        self.name = f"{name} at {settings.address}"
        self._short_name, self._timeout = name, settings.timeout
        self._clock, self._log, self._line_end, self._marker = clock, log, line_end, marker
        self._in_step = True
        try:
            resource = manager.open_resource(settings.address, read_termination="\n")
        except Exception as error:  # pyvisa-py raises bare Exceptions
            raise BenchError(f"{self.name} cannot be opened: {error}") from error
        self._resource = cast(MessageBasedResource, resource)
        if resource.interface_type == InterfaceType.tcpip:
            _send_without_delay(self._resource)

    def use_serial(self, stop_bits: StopBits) -> bool:
        """Set up the port, if this is a serial one."""
        if isinstance(self._resource, SerialInstrument):
            self._resource.stop_bits = stop_bits
            return True
        return False

    def write(self, command: str) -> None:
        self._log(f"{self._short_name} < {command}")
        try:
            self._resource.timeout = 1e3 * self._timeout
            self._resource.write_raw((command + self._line_end).encode("ascii"))
        except (pyvisa.Error, OSError) as error:
            raise BenchError(f"{self.name} did not take '{command}': {error}") from error

    def query(self, command: str, parse: Callable[[str], T]) -> T:
        """Ask again, after re-synchronising, if the reply is missing, cut short or refused by `parse`."""
        for _ in range(_ATTEMPTS):
            if not self._in_step:
                self.resynchronise()
            self.write(command)
            reply = self.read_block(self._timeout)
            with suppress(ValueError):
                if reply.endswith(b"\n"):
                    return parse(reply.decode("ascii").strip())
            self._in_step = False
            sleep(self._clock, 0)  # a point at which to be stopped
        heard = f"answered {reply[:80]!r} to" if reply else "did not answer"
        raise BenchError(f"{self.name} {heard} '{command}', {_ATTEMPTS} times")

    def read_block(self, timeout: float, size: int = _BLOCK) -> bytes:
        """Up to `size` bytes or a line end; nothing on a time-out."""
        try:
            self._resource.timeout = 1e3 * timeout
            data = self._resource.read_bytes(size, break_on_termchar=True)
        except (pyvisa.Error, OSError) as error:
            if getattr(error, "error_code", None) != StatusCode.error_timeout:
                raise BenchError(f"{self.name} cannot be read: {error}") from error
            return b""
        if size > 1 and (len(data) < size or data.endswith(b"\n")):
            self._log(f"{self._short_name} > {data[-120:].decode('ascii', 'replace').strip()}")
        return data

    def resynchronise(self) -> None:
        """Discard stale replies. A device clear would do it too, but would drop the analyser's bias."""
        self._log(f"{self._short_name} ! re-synchronising")
        if self._marker:
            query, text = self._marker
            self.write(query)
            while (reply := self.read_block(self._timeout)) and text.encode() not in reply:
                sleep(self._clock, 0)
        while self.read_block(_QUIET if self._marker else self._timeout):
            sleep(self._clock, 0)
        self._in_step = True

    def clear(self) -> None:
        self._log(f"{self._short_name} ! device clear")
        try:
            self._resource.clear()
        except (pyvisa.Error, OSError) as error:
            raise BenchError(f"{self.name} did not take a device clear: {error}") from error

    def close(self) -> None:
        with suppress(pyvisa.Error, OSError):
            self._resource.close()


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


def describe_errors(errors: dict[int, str]) -> str:
    return "; ".join(f"error {code} ({text})" for code, text in errors.items())


def identity_of(model: str) -> Callable[[str], str]:
    def parse(reply: str) -> str:
        if model not in reply:
            raise ValueError(reply)
        return reply

    return parse
