"""The interfaces that drivers implement. The engine, the watchdog and the doctor use only these.

A driver is a class that is built as `Driver(settings, bus)`, from its section of the bench file and the
shared `Bus`. Its attribute `Settings` is the schema of that section. It raises `BenchError` for every fault.

A *role* names the wire from one SMU channel, such as "gate" or "stress_drain". A *burst* is one unbroken run
of samples in time. Times are seconds on the run's clock, `bus.clock`.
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

MAX_VALID_CELSIUS = 400.0  # a temperature controller reads higher than this if its sensor is broken


class Instrument(Protocol):
    """What every driver provides. The bench calls these methods on each instrument that its file names.

    A driver need not inherit from this class. Each method raises `BenchError` if the instrument fails.

    Example:
        >>> class Hygrometer:
        ...     def identify(self): return "hygrometer"
        ...     def check(self): return {"humidity": 31.0}
        ...     def make_safe(self): pass
        ...     def close(self): pass
        >>> Hygrometer().check()
        {'humidity': 31.0}
    """

    def identify(self) -> str:
        """Check that the expected instrument answers, without changing any setting.

        Returns:
            Its name, for the run's journal.
        """

    def check(self) -> Mapping[str, float]:
        """Read the instrument's state. The engine calls this about once a minute.

        Returns:
            Any readings for the journal, by name.

        Raises:
            BenchError: If the run must stop.
        """

    def make_safe(self) -> None:
        """Bring the instrument to a harmless state, whatever state it is in.

        After a crash, the watchdog calls this first, on a new connection.
        """

    def close(self) -> None:
        """Close the connection, and leave the outputs as they are."""


class SourceMeter(Instrument, Protocol):
    """An instrument with one or more SMU channels, which force voltages and measure currents.

    The bench checks each voltage against the limits before the driver gets it. A record in time takes four
    calls: `arm`, `trigger`, `wait` and `collect`. For a simple SMU, subclass `SoftwareTimedMeter`, which
    implements these for you. Each method raises `BenchError` if the instrument fails.

    Example:
        >>> from pathlib import Path
        >>> from labrtn.testing import SimulatedBench
        >>> simulated = SimulatedBench(Path("bench"), "probe-keithley")
        >>> bench = simulated.connect()
        >>> bench.power_up()
        >>> meter = bench.meters.of("drain")
        >>> meter.force({"gate": -0.6, "drain": -0.1})
        >>> current, status = meter.spot("drain")
        >>> current < 0, status
        (True, 'N')
        >>> meter.make_safe()
        >>> meter.outputs()
        {'gate': 'off', 'drain': 'off'}
        >>> simulated.close()
    """

    def reset(self) -> None:
        """Turn the outputs off, and put every setting that the driver relies on into a known state."""

    def enable(self, limits: Mapping[Role, Limit]) -> None:
        """Turn the outputs on at 0 V.

        Each gets a fixed voltage range, since a change of range can cause a spike.

        Args:
            limits: For each role, the largest voltage in volts, and the current compliance in amperes.
        """

    def force(self, volts: Mapping[Role, float]) -> None:
        """Force voltages, and return once they are applied.

        Args:
            volts: The new voltage of each role, in the order in which they must change.
        """

    def spot(self, role: Role) -> tuple[float, str]:
        """Measure one current, on an automatic range.

        Args:
            role: The role whose current is measured.

        Returns:
            The current in amperes, and its status: "N" (normal), "C" (in compliance) or "V" (overflow).
        """

    def sweep(self, swept: Role, measured: Role, start: float, stop: float, points: int) -> Readings | None:
        """Take a linear staircase sweep, and then go back to its first voltage.

        Args:
            swept: The role whose voltage changes.
            measured: The role whose current is measured.
            start: The first voltage, in volts.
            stop: The last voltage, in volts.
            points: The number of voltages.

        Returns:
            The currents against the voltages, or None if the instrument's reply was lost.
        """

    def arm(self, burst: Burst) -> None:
        """Prepare a burst of samples, without changing any output yet.

        Args:
            burst: The sampling, the current range, and any change of bias that starts the burst.
        """

    def trigger(self) -> float:
        """Make the armed burst's change of bias, if it has one, and start sampling.

        Returns:
            A time before which neither of the two happened.
        """

    def wait(self, until: float) -> None:
        """Let the burst run. An SMU that the computer times takes its samples during this call.

        Args:
            until: The time at which to return.
        """

    def collect(self, extra_timeout: float = 0.0) -> Readings:
        """End the burst, whether or not it has finished, and read its samples.

        Args:
            extra_timeout: Seconds to wait for the data, on top of the bench file's time-out.

        Returns:
            The samples. Those that were not taken are marked as missing.
        """

    def outputs(self) -> Mapping[Role, Output]:
        """Ask for the state of the outputs.

        Returns:
            "off", "on" or "compliance" for each role.
        """

    def errors(self) -> Mapping[int, str]:
        """Empty the instrument's error queue.

        Returns:
            The text of each error, by its code.
        """

    def zero(self) -> None:
        """Abort any measurement and force 0 V on every channel.

        Wait for no reply, so that this cannot hang.
        """


class TemperatureController(Instrument, Protocol):
    """A hot chuck or a temperature forcer, in the section `forcer` of the bench file.

    The bench checks the limits, and waits until the temperature has settled. `make_safe` must set the rest
    temperature. Each method raises `BenchError` if the instrument fails.

    Example:
        >>> from pathlib import Path
        >>> from labrtn.testing import SimulatedBench
        >>> simulated = SimulatedBench(Path("bench"), bench={"forcer": {"model": "manual"}})
        >>> controller = simulated.connect().forcer
        >>> controller.set_temperature(85.0)
        >>> controller.temperature()
        85.0
        >>> simulated.close()
    """

    def set_temperature(self, celsius: float) -> None:
        """Change the set point. The temperature need not have reached it when this returns.

        Args:
            celsius: The new set point, in degrees Celsius.
        """

    def temperature(self) -> float:
        """Read the temperature.

        Returns:
            The temperature at the devices, in degrees Celsius.
        """


class Prober(Instrument, Protocol):
    """An automatic prober, in the section `prober` of the bench file.

    Example:
        >>> class MyProber:  # it needs the methods of `Instrument` too
        ...     def move_to(self, site, number):
        ...         print(f"moving to {site.name}")
        >>> site = Site(name="T1", type="pmos", width="80 nm", length="60 nm")
        >>> MyProber().move_to(site, 0)
        moving to T1
    """

    def move_to(self, site: Site, number: int) -> None:
        """Put the probes on a device, and return once they are in contact. Every SMU is at 0 V meanwhile.

        Args:
            site: The device, as the bench file lists it.
            number: Its position in that list, from 0.

        Raises:
            BenchError: If the move fails.
        """


class Fixture(Protocol):
    """What connects the devices to the SMUs: an array chip, or direct wiring.

    Each device is in one *mode*: "standby", "stress" or "measure". A change of mode has two parts, so that it
    can be timed well: `load` prepares it, and `latch` makes it.
    """

    latch_time: float  # seconds: the last change of mode happened at most this long before `latch` returned

    def identify(self) -> Mapping[str, str]:
        """Connect to the fixture's own instruments, such as a supply, and return their names."""

    def power_up(self) -> None:
        """Power the fixture, and put every device in standby. The SMUs are still off."""

    def set_bias(self, mode: Mode, vg: float, vd: float) -> None:
        """Set a mode's gate and drain voltages, in volts. Devices that are in that mode change at once."""

    def load(self, device: int, mode: Mode) -> None:
        """Prepare a device's change of mode, which is the slow part of it."""

    def latch(self) -> float:
        """Make the change of mode that was loaded, and return a time by which it had happened."""

    def delegate_switch(self) -> tuple[Change, ...]:
        """Return the loaded change as voltage steps, for the drain's SMU to make as its burst starts.

        The result is empty if that SMU cannot make them. The caller must then call `latch`.
        """

    def make_contact(self, device: int) -> bool:
        """Put the probes on a device, or on it again. Return False if the fixture has no probes."""

    def standby_all(self) -> None:
        """Put every device in standby, whatever mode the driver believes it to be in."""

    def stressed_roles(self) -> tuple[Role, ...]:
        """Return the roles that apply a stress now.

        Compliance on one of them means that the stress is wrong.
        """

    def check(self) -> Mapping[str, float]:
        """Return the voltages of any supply rails, or raise `BenchError` if one has failed."""

    def rails_ok(self) -> bool:
        """Return whether the supply rails seem to be in order. This is much quicker than `check`."""

    def disconnect(self, *, address_chip: bool) -> bool:
        """Disconnect every device from the SMUs if the fixture can, and return whether it did.

        With `address_chip` false, no signal is sent to an array chip.
        """

    def make_safe(self) -> list[str]:
        """Switch the fixture off, after the SMUs. Return minor faults, and raise if power may still be on."""

    def close(self) -> None:
        """Close the fixture's connections, and leave its outputs as they are."""


class RingFixture(Fixture, Protocol):
    """A fixture that can also measure the frequency of ring oscillators."""

    def count(self, ring: int, gate: float, gates: int) -> tuple[float, Floats]:
        """Count one ring in `gates` gates of `gate` seconds. Return the start time and each gate's count."""

    def lowered(self, rail: str, volts: float) -> AbstractContextManager[None]:
        """Return a context in which one supply rail is held at `volts`, below its nominal voltage."""
