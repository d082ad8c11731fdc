"""The instruments together: connecting, and the order in which they go on and off."""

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

# As text, so that a probe station needs no DAQ library.
_ARRAY, _DIRECT = "labrtn.drivers.fixtures.array:ArrayFixture", "labrtn.drivers.fixtures.direct:DirectFixture"
_SOAK_POLL = 2.0


@dataclass(frozen=True)
class Shutdown:
    faults: list[str]
    sources_off: float | None = None  # when every SMU's outputs were seen to be off
    standby: float | None = None  # when every cell had been put in standby
    powered_down: bool = False  # everything but the DAQ, the forcer and the prober

    @property
    def stress_off(self) -> float | None:
        """The time from which no device was under stress."""
        return self.standby if self.sources_off is None else self.sources_off


def open_visa(library: str) -> pyvisa.ResourceManager:
    try:
        return pyvisa.ResourceManager(library)
    except (OSError, ValueError) as error:
        raise BenchError(f"no VISA library: {error}. Install Keysight IO Libraries or NI-VISA") from error


class Bench:
    """Each instrument opens on first use, so that a missing one does not keep the others from being safe."""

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
        """Return the driver of the bench file's section with this name."""
        if name not in self._drivers:
            if (section := self.settings.sections.get(name)) is None:
                raise BenchError(f"the bench file names no {name}")
            self._drivers[name] = section.driver_class(section, self.bus)
        return self._drivers[name]

    @property
    def forcer(self) -> TemperatureController:
        controller: TemperatureController = self.instrument("forcer")
        return controller

    def allow(self, figures: Mapping[str, float]) -> None:
        """Replace some of the allowances in the bench file's `timing`, from now on."""
        self.settings = self.settings.with_timing(figures)
        self.bus.timing = self.settings.timing

    def switch(self, device: int, mode: Mode) -> float:
        """Put a device into a mode, and return the time by which it was there."""
        self.fixture.load(device, mode)
        return self.fixture.latch()

    def identify(self) -> dict[str, str]:
        """Reach every instrument without changing a setting. Every fault goes into one message."""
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
        """Check each instrument, and return its readings as `name.key`. SMUs that sample are left alone."""
        names = (name for name in self.settings.sections if not (sampling and name in self.settings.meters))
        return {
            f"{n}.{key}": float(value) for n in names for key, value in self.instrument(n).check().items()
        }

    def settle(self, celsius: float) -> float:
        """Go to a temperature, and return the reading once it has stayed in its window for the soak time."""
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
        """Switch off in order, from any state. Tries every instrument, whichever fails.

        While an SMU may still apply a voltage the rails stay up, since it would harm an unpowered chip.
        """
        settings, faults, standby, rails_down = self.settings, list[str](), None, False
        if len(settings.meters) > 1:  # so that one slow instrument does not prolong another's stress
            with collect_errors([]):
                self.meters.zero()
        safe = [self._make_one_safe(name, faults) for name in settings.meters]
        sources_off = self.clock.now() if all(safe) else None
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
        others = [
            self._make_one_safe(name, faults) for name in settings.instruments if name not in settings.meters
        ]
        for name in ("prober", "forcer")[: 1 + rest_temperature]:
            if name in settings.sections:
                self._make_one_safe(name, faults)
        return Shutdown(list(dict.fromkeys(faults)), sources_off, standby, rails_down and all(others))

    def close(self) -> None:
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
    """Note a fault of any kind, and carry on."""
    try:
        yield
    except Exception as error:
        faults.append(str(error) if isinstance(error, BenchError) else repr(error))
