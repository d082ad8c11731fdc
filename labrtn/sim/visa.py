"""A simulated GPIB bus and serial ports, behind a real `pyvisa.ResourceManager`.

The drivers use PyVISA as they would in a lab. This backend passes their bytes to the models of a `World`, and
advances its clock by the time that each transfer takes.
"""

from itertools import count
from typing import Any

import pyvisa
from pyvisa import rname
from pyvisa.constants import ControlFlow, ResourceAttribute, StatusCode, StopBits
from pyvisa_sim.devices import Devices
from pyvisa_sim.highlevel import SimVisaLibrary

from labrtn.clock import sleep, sleep_until
from labrtn.sim.instruments.model import InstrumentModel, SerialPort
from labrtn.sim.world import World

_BITS_PER_BYTE = 11  # on RS-232: a start bit, eight of data and two stop bits
_DEFAULT_TIMEOUT_MS, _DEFAULT_BAUD_RATE = 2000, 9600  # VISA's own
_names = (f"labrtn-simulator-{number}" for number in count())  # PyVISA shares libraries of one name


class SimulatedBus(SimVisaLibrary):  # type: ignore[misc]
    """A PyVISA backend that uses pyvisa-sim's sessions, but reads from and writes to labrtn's models."""

    world: World

    def _init(self) -> None:
        self.sessions: dict[int, Any] = {}
        self.devices = Devices()
        self._kept: dict[int, bytes] = {}  # by session: what reads took before they timed out

    def open(self, *arguments: Any, **options: Any) -> tuple[int, StatusCode]:
        session, status = super().open(*arguments, **options)
        if status < 0:  # pyvisa-sim would carry on with a dead session
            raise pyvisa.VisaIOError(status)
        return session, status

    def write(self, session: int, data: bytes) -> tuple[int, StatusCode]:
        model, port = self.sessions[session].device, self._serial_port(session)
        sleep(self.world.clock, model.command_time + self.world.stall())
        self._reach(model)
        if port:
            sleep(self.world.clock, _BITS_PER_BYTE * len(data) / port.baud_rate)
            model.feed_serial(data, port)
        else:
            model.feed(data)
        return len(data), StatusCode.success

    def read(self, session: int, count: int) -> tuple[bytes, StatusCode]:
        """Read as a vendor's VISA does: the time-out bounds the whole read, however steadily bytes come."""
        model, settings = self.sessions[session].device, self.sessions[session].attrs
        clock = self.world.clock
        deadline = clock.now() + settings.get(ResourceAttribute.timeout_value, _DEFAULT_TIMEOUT_MS) / 1e3
        stop = (
            settings[ResourceAttribute.termchar] if settings.get(ResourceAttribute.termchar_enabled) else None
        )
        taken = self._kept.pop(session, b"")
        ended = False
        port = self._serial_port(session)
        rate = port.baud_rate / _BITS_PER_BYTE if port else model.bytes_per_second
        self.world.inject_faults()
        while len(taken) < count and not ended and not (taken and taken[-1] == stop):
            ready = model.ready_at() if model.reachable else None
            bytes_in_time = 0 if ready is None else int((deadline - max(ready, clock.now())) * rate)
            if ready is None or bytes_in_time < 1:
                sleep_until(clock, deadline)
                model.read_timed_out()
                self._kept[session] = b"" if self.world.settings.hardware.timeout_loses_bytes else taken
                raise pyvisa.VisaIOError(StatusCode.error_timeout)
            sleep_until(clock, ready)
            data, ended = model.take(min(count - len(taken), bytes_in_time), stop)
            sleep(clock, len(data) / rate)
            taken += data
        taken, self._kept[session] = taken[:count], taken[count:]
        if ended:
            return taken, StatusCode.success
        if taken[-1] == stop:
            return taken, StatusCode.success_termination_character_read
        return taken, StatusCode.success_max_count_read

    def read_stb(self, session: int) -> tuple[int, StatusCode]:
        model = self.sessions[session].device
        sleep(self.world.clock, model.command_time)
        return model.status_byte(), StatusCode.success

    def clear(self, session: int) -> StatusCode:
        model = self.sessions[session].device
        self._reach(model)
        self._kept.pop(session, None)
        if not self._serial_port(session):  # there, it would empty only the computer's buffers
            model.device_clear()
        return StatusCode.success

    def _reach(self, model: InstrumentModel) -> None:
        """Start any due faults, and raise VISA's error if the model's cable is out."""
        self.world.inject_faults()
        if not model.reachable:
            raise pyvisa.VisaIOError(StatusCode.error_no_listeners)

    def _serial_port(self, session: int) -> SerialPort | None:
        """Return the port's settings, or None if the session is not a serial one."""
        if not isinstance(self.sessions[session].parsed, rname.ASRLInstr):
            return None
        settings = self.sessions[session].attrs
        return SerialPort(
            settings.get(ResourceAttribute.asrl_baud_rate, _DEFAULT_BAUD_RATE),
            settings.get(ResourceAttribute.asrl_stop_bits) == StopBits.two,
            settings.get(ResourceAttribute.asrl_flow_control) == ControlFlow.dtr_dsr,
        )


def resource_manager(world: World) -> pyvisa.ResourceManager:
    """Return a resource manager that reaches the instruments of this world."""
    bus = SimulatedBus(next(_names))
    bus.world = world
    for address, model in world.addresses.items():
        bus.devices.add_device(rname.to_canonical_name(address), model)
    return pyvisa.ResourceManager(bus)
