"""The simulated GPIB bus, behind a real `pyvisa.ResourceManager`."""

from itertools import count
from typing import Any

import pyvisa
from pyvisa import rname
from pyvisa.constants import ResourceAttribute, StatusCode
from pyvisa_sim.devices import Devices
from pyvisa_sim.highlevel import SimVisaLibrary

from labrtn.clock import sleep, sleep_until
from labrtn.sim.world import World

_names = (f"labrtn-simulator-{number}" for number in count())  # PyVISA shares libraries of one name


class SimulatedBus(SimVisaLibrary):  # type: ignore[misc]
    """Keeps pyvisa-sim's names and sessions, and replaces its data path."""

    world: World

    def _init(self) -> None:
        self.sessions: dict[int, Any] = {}
        self.devices = Devices()

    def open(self, *arguments: Any, **options: Any) -> tuple[int, StatusCode]:
        session, status = super().open(*arguments, **options)
        if status < 0:  # pyvisa-sim would carry on with a dead session
            raise pyvisa.VisaIOError(status)
        return session, status

    def write(self, session: int, data: bytes) -> tuple[int, StatusCode]:
        model = self.sessions[session].device
        sleep(self.world.clock, model.command_time + self.world.stall())
        self.world.inject_faults()
        model.feed(data)
        return len(data), StatusCode.success

    def read(self, session: int, count: int) -> tuple[bytes, StatusCode]:
        model, settings, clock = self.sessions[session].device, self.sessions[session].attrs, self.world.clock
        deadline = clock.now() + settings.get(ResourceAttribute.timeout_value, 2000) / 1e3
        stop = (
            settings[ResourceAttribute.termchar] if settings.get(ResourceAttribute.termchar_enabled) else None
        )
        self.world.inject_faults()
        while (ready := model.ready_at()) is not None and ready <= deadline:
            sleep_until(clock, ready)
            data, ended = model.take(count, stop)
            if data:
                sleep(clock, len(data) / model.bytes_per_second)
                cut = (
                    StatusCode.success_termination_character_read
                    if data[-1] == stop
                    else StatusCode.success_max_count_read
                )
                return data, StatusCode.success if ended else cut
        sleep_until(clock, deadline)
        model.read_in_vain()
        raise pyvisa.VisaIOError(StatusCode.error_timeout)

    def read_stb(self, session: int) -> tuple[int, StatusCode]:
        model = self.sessions[session].device
        sleep(self.world.clock, model.command_time)
        return model.status_byte(), StatusCode.success

    def clear(self, session: int) -> StatusCode:
        self.sessions[session].device.device_clear()
        return StatusCode.success


def resource_manager(world: World) -> pyvisa.ResourceManager:
    bus = SimulatedBus(next(_names))
    bus.world = world
    for address, model in world.instruments.items():
        bus.devices.add_device(rname.to_canonical_name(address), model)
    return pyvisa.ResourceManager(bus)
