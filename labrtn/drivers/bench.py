"""All the instruments of one bench, and the order in which they are switched on and off.

The engine, the watchdog and the doctor each make a `Bench` from the bench file. It builds the drivers, gives
access to the SMUs (`meters`) and to the `fixture`, and can bring everything to a safe state.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any

import pyvisa

from labrtn.clock import Clock, sleep
from labrtn.config.bench import BenchFile
from labrtn.core.device import Mode
from labrtn.drivers.bus import Bus, LibraryCall, Log, Operator
from labrtn.drivers.meters import Meters
from labrtn.drivers.protocols import Fixture, TemperatureController
from labrtn.errors import BenchError

# The fixtures are imported by name, so that a probe station does not need the DAQ's library.
_ARRAY, _DIRECT = "labrtn.drivers.fixtures.array:ArrayFixture", "labrtn.drivers.fixtures.direct:DirectFixture"
_SOAK_POLL = 2.0  # seconds between readings, while the temperature settles


@dataclass(frozen=True)
class Shutdown:
    """What `Bench.make_safe` achieved. Times are in seconds on the run's clock, and None if it failed."""

    faults: list[str]
    sources_off: float | None = None  # when every SMU's outputs were seen to be off
    standby: float | None = None  # when every cell had been put in standby
    powered_down: bool = False  # whether all is off, apart from the DAQ, the forcer and the prober

    @property
    def stress_off(self) -> float | None:
        """The time from which no device was under stress, or None if that is not certain."""
        return self.standby if self.sources_off is None else self.sources_off


def open_visa(library: str) -> pyvisa.ResourceManager:
    """Open a VISA library by PyVISA's name for it. Raise `BenchError` if none is installed."""
    try:
        return pyvisa.ResourceManager(library)
    except (OSError, ValueError) as error:
        raise BenchError(f"no VISA library: {error}. Install Keysight IO Libraries or NI-VISA") from error


class Bench:
    """The drivers of one bench.

    Each instrument is opened when it is first used. So one that is unplugged cannot keep the others from
    being made safe.
    """

    def __init__(
        self,
        settings: BenchFile,
        manager: pyvisa.ResourceManager,
        clock: Clock,
        operator: Operator,
        log: Log = lambda _: None,
        library: LibraryCall | None = None,
    ) -> None:
        self.settings, self.clock = settings, clock
        self.bus = Bus(manager, clock, log, settings.timing, operator, library)
        self.routine, self.visa_library = self.bus.routine, str(manager.visalib)
        self._drivers: dict[str, Any] = {}
        self.meters = Meters(settings, self.instrument, clock)
        self.fixture: Fixture = resolve_name(_DIRECT if settings.fixture else _ARRAY)(self)

    def instrument(self, name: str) -> Any:
        """Return the driver for a section of the bench file, and connect it if this is its first use."""
        if name not in self._drivers:
            if (section := self.settings.sections.get(name)) is None:
                raise BenchError(f"the bench file names no {name}")
            self._drivers[name] = section.driver_class(section, self.bus)
        return self._drivers[name]

    @property
    def forcer(self) -> TemperatureController:
        """The driver of the temperature controller."""
        controller: TemperatureController = self.instrument("forcer")
        return controller

    def allow(self, figures: Mapping[str, float]) -> None:
        """Replace some of the times under `timing` in the bench file, for the rest of this session."""
        self.settings = self.settings.with_timing(figures)
        self.bus.timing = self.settings.timing

    def switch(self, device: int, mode: Mode) -> float:
        """Put a device into a mode, and return the time by which it was there."""
        self.fixture.load(device, mode)
        return self.fixture.latch()

    def identify(self) -> dict[str, str]:
        """Return each instrument's name, without changing a setting. All faults go into one `BenchError`."""
        identities, faults = {}, list[str]()
        for name in self.settings.sections:
            with collect_errors(faults):
                identities[name] = str(self.instrument(name).identify())
        with collect_errors(faults):
            identities |= self.fixture.identify()
        if faults:
            raise BenchError("\n".join(faults))
        return identities

    def power_up(self) -> None:
        """Go from a safe bench to a powered one, with every device in standby and every source at 0 V."""
        self.meters.reset()
        self.fixture.power_up()
        self.meters.enable()

    def readings(self, *, sampling: bool = False) -> dict[str, float]:
        """Check each instrument, and return its readings under keys such as `name.key`.

        With `sampling`, the SMUs are left out, because a query would disturb their burst.
        """
        readings = {}
        for name in self.settings.sections:
            if sampling and name in self.settings.meters:
                continue
            for key, value in self.instrument(name).check().items():
                readings[f"{name}.{key}"] = float(value)
        return readings

    def settle(self, celsius: float) -> float:
        """Set a temperature, and return the reading once it has stayed near it for the soak time.

        Raises:
            BenchError: If the temperature is beyond the limits, or does not settle in time.
        """
        if (forcer := self.settings.forcer) is None:
            raise BenchError("the bench file names no temperature forcer")
        low, high = self.settings.temperature_limits(forcer)
        if not low <= celsius <= high:
            raise BenchError(f"{celsius:g} °C is refused: the limits are {low:g} to {high:g} °C")
        self.forcer.set_temperature(celsius)
        started = last_outside = self.clock.now()
        while True:
            reading = self.forcer.temperature()
            if not abs(reading - celsius) <= forcer.window_c:
                last_outside = self.clock.now()
            if self.clock.now() - last_outside >= forcer.soak:
                return reading
            if last_outside - started > forcer.patience:
                raise BenchError(f"the forcer did not settle at {celsius:g} °C; it reads {reading:g} °C")
            sleep(self.clock, min(_SOAK_POLL, forcer.soak))

    def make_safe(self, *, rest_temperature: bool = True, address_chip: bool = True) -> Shutdown:
        """Switch everything off in a safe order, from any state. A fault in one instrument stops no other.

        The SMUs go first, then the fixture, then the other instruments. While an SMU may still be on, the
        supply rails stay up, because a voltage would harm an unpowered chip.

        Args:
            rest_temperature: Whether the temperature controller goes to its rest temperature.
            address_chip: Whether an array chip may be told to put its cells in standby.
        """
        settings = self.settings
        faults: list[str] = []
        standby, rails_down = None, False
        if len(settings.meters) > 1:  # so that one slow instrument does not prolong another's stress
            with suppress(Exception):  # the next step meets a lasting fault again, and reports it
                self.meters.zero()
        meters_safe = [self._make_one_safe(name, faults) for name in settings.meters]
        sources_off = self.clock.now() if all(meters_safe) else None
        with collect_errors(faults):
            if self.fixture.disconnect(address_chip=address_chip):
                standby = self.clock.now()
        if sources_off is not None:
            with collect_errors(faults):
                faults += self.fixture.make_safe()
                rails_down = True
        elif settings.chip:
            cells = "Cells may still be under stress" if standby is None else "Every cell is in standby"
            faults.append(
                f"The analyzer's outputs may be on, so the supply was left as it is. {cells}. "
                "Turn those outputs off, or the analyzer itself, before the supply"
            )
        else:
            faults.append("An SMU's outputs may be on, and the device under stress. Turn them off by hand")
        others_safe = [
            self._make_one_safe(name, faults) for name in settings.instruments if name not in settings.meters
        ]
        if "prober" in settings.sections:
            self._make_one_safe("prober", faults)
        if rest_temperature and "forcer" in settings.sections:
            self._make_one_safe("forcer", faults)
        return Shutdown(list(dict.fromkeys(faults)), sources_off, standby, rails_down and all(others_safe))

    def close(self) -> None:
        """Close every connection, and leave the outputs as they are."""
        for name in list(self._drivers):
            self._close(name)
        self.fixture.close()

    def _make_one_safe(self, name: str, faults: list[str]) -> bool:
        """Make one instrument safe, and return whether that worked."""
        with collect_errors(faults):
            self.instrument(name).make_safe()
            return True
        self._close(name)  # the next try gets a new connection
        return False

    def _close(self, name: str) -> None:
        with suppress(Exception):  # a plug-in's fault must not keep the others open
            self._drivers.pop(name).close()


@contextmanager
def collect_errors(faults: list[str]) -> Iterator[None]:
    """Catch any exception in the block, and append its message to `faults`."""
    try:
        yield
    except Exception as error:
        faults.append(str(error) if isinstance(error, BenchError) else repr(error))
