"""What the bench, the steps, the watchdog and the doctor ask of instruments. They name no model.

A driver is a class that is built from its section of the bench file and the bus, `Driver(settings, bus)`,
and names the schema of that section as its attribute `Settings`. Every fault raises `BenchError`.
"""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Literal, Protocol

from labrtn.config.direct import Site
from labrtn.core.acquisition import Burst, Change, Limit, Role
from labrtn.core.arrays import Floats
from labrtn.core.device import Mode
from labrtn.core.readings import Readings

Output = Literal["off", "on", "compliance"]


class Instrument(Protocol):
    def identify(self) -> str:
        """Check what answers, and return its name. Change no setting."""

    def check(self) -> Mapping[str, float]:
        """Return readings for the journal. Raise if the run must stop."""

    def make_safe(self) -> None:
        """Reach a harmless state from any state. The watchdog calls this first, on a new connection."""

    def close(self) -> None:
        """Close the connection, and leave the outputs as they are."""


class SourceMeter(Instrument, Protocol):
    """One or more SMUs that force voltages. The bench checks every voltage before it gets here."""

    def reset(self) -> None:
        """Set every setting that matters, with the outputs off."""

    def enable(self, limits: Mapping[Role, Limit]) -> None:
        """Turn the outputs on at 0 V, each with its compliance and one voltage range for good."""

    def force(self, volts: Mapping[Role, float]) -> None:
        """Force these voltages in the order given, and return once they are applied."""

    def spot(self, role: Role) -> tuple[float, str]:
        """Measure one current on an automatic range. Return it with its status letter."""

    def sweep(self, swept: Role, measured: Role, start: float, stop: float, points: int) -> Readings | None:
        """Take a staircase sweep, and go back to `start`. Return None if the reply was lost."""

    def arm(self, burst: Burst) -> None:
        """Prepare a burst. No output changes yet."""

    def trigger(self) -> float:
        """Make the burst's step and start it. Return a time before which neither happened."""

    def wait(self, until: float) -> None:
        """Let the burst run until this time. A meter that the computer times takes its samples here."""

    def collect(self, extra_timeout: float = 0.0) -> Readings:
        """End the burst, finished or not, and return its samples."""

    def outputs(self) -> Mapping[Role, Output]:
        """Return the state of each role's output."""

    def errors(self) -> Mapping[int, str]:
        """Empty the error queue, and return it by code."""

    def zero(self) -> None:
        """Abort and force 0 V everywhere, without waiting for any reply."""


class TemperatureController(Instrument, Protocol):
    """`make_safe` heads for the rest temperature. The bench checks the limits and waits for the soak."""

    def set_temperature(self, celsius: float) -> None: ...

    def temperature(self) -> float: ...


class Prober(Instrument, Protocol):
    def move_to(self, site: Site, number: int) -> None:
        """Put the probes on a device, and return once they are in contact. Every source is at 0 V."""


class Fixture(Protocol):
    """How devices reach the SMUs. Each device is in standby, under stress or being measured."""

    latch_time: float  # the latest switch came within this many seconds before the time that it returned

    def identify(self) -> Mapping[str, str]:
        """Reach the fixture's own instruments, and return their names."""

    def power_up(self) -> None:
        """Power the devices, with all in standby. The SMUs are off."""

    def set_bias(self, mode: Mode, vg: float, vd: float) -> None:
        """Set the voltages of the stress or the measure mode, for devices that are in it or join it."""

    def load(self, device: int, mode: Mode) -> None:
        """Do the slow part of a switch ahead of time."""

    def latch(self) -> float:
        """Make the loaded switch, and return the time by which it had come."""

    def delegate_switch(self) -> tuple[Change, ...]:
        """Leave the loaded switch to the drain's meter, as a burst's step. If empty, `latch` must make it."""

    def make_contact(self, device: int) -> bool:
        """Make contact anew with a device that does not conduct. Return False if that is impossible."""

    def standby_all(self) -> None: ...

    def stressed_roles(self) -> tuple[Role, ...]:
        """List the roles on which compliance now means that a stress is not what it should be."""

    def check(self) -> Mapping[str, float]:
        """Return the voltages of any rails. Raise if one has failed."""

    def rails_ok(self) -> bool:
        """Return quickly whether a full check can wait."""

    def disconnect(self, *, address_chip: bool) -> bool:
        """From any state, part every device from the SMUs if that is possible. Return whether it was."""

    def make_safe(self) -> list[str]:
        """Switch off, once the SMUs are off. Raise if power may be left, and return lesser faults."""

    def close(self) -> None: ...


class RingFixture(Fixture, Protocol):
    """A fixture that can also count ring oscillators."""

    def count(self, ring: int, gate: float, gates: int) -> tuple[float, Floats]:
        """Run one ring. Return when its first gate opened, and the count in each gate."""

    def lowered(self, rail: str, volts: float) -> AbstractContextManager[None]:
        """Hold one rail below its own voltage within this block."""
