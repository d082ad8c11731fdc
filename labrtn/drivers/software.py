"""The base class for simple SMUs that have no sample buffer, so that the computer times each reading.

A plug-in subclasses `SoftwareTimedMeter` and writes eight short methods. The base class builds the whole
`SourceMeter` protocol from them. The PyMeasure adapter is built in the same way.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated

import numpy as np

from labrtn.clock import sleep_until
from labrtn.config.instruments import MeterSettings
from labrtn.config.models import AnyCase, ConfigError
from labrtn.core.acquisition import AcquisitionPlan, Burst, Limit, Role
from labrtn.core.readings import OVERLOAD, Readings
from labrtn.core.units import Duration, Hertz, show
from labrtn.drivers.bus import Bus
from labrtn.drivers.meters import point_by_point
from labrtn.drivers.protocols import Output
from labrtn.errors import BenchError

_MIN_APERTURE = 0.01  # mains cycles
_LOWEST_RANGE = 1e-9  # amperes
_AT_COMPLIANCE = 0.99  # of the current limit


class SoftwareTimedSettings(MeterSettings):
    """The bench file's keys for a `SoftwareTimedMeter`. Subclass this to add keys of your own.

    Example:
        >>> settings = SoftwareTimedSettings(address="", role="drain", max_voltage=3, max_current=0.01)
        >>> settings.channels
        {'drain': '1'}
        >>> settings.acquisition(0.1, 10.0, None).samples
        100
    """

    role: Annotated[Role, AnyCase]
    """The role that its one channel is wired to, such as gate."""
    reading_time: Duration = 0.02
    """The time that one reading takes, on top of its integration."""
    line_frequency: Hertz = 50.0

    buffered = False
    max_samples = 1_000_000

    @property
    def channels(self) -> Mapping[Role, str]:
        return {self.role: "1"}

    @property
    def shortest_interval(self) -> float:
        return self.reading_time + _MIN_APERTURE / self.line_frequency

    @property
    def point_time(self) -> float:
        return 2 * self.reading_time + self.spot_aperture + self.settling

    def acquisition(self, interval: float, duration: float, points_per_decade: int | None) -> AcquisitionPlan:
        """Plan a record. Each sample integrates for at most half the interval, and at most one mains cycle.

        Args:
            interval: The seconds between samples.
            duration: The length of the record, in seconds.
            points_per_decade: The density of a log-spaced record, or None for even spacing.

        Returns:
            How the SMU will take the record.

        Raises:
            ConfigError: If the interval is shorter than one reading takes.
        """
        if interval < self.shortest_interval:
            shortest = show(self.shortest_interval, "s")
            raise ConfigError(("interval",), f"with its `reading_time`, this SMU needs {shortest} or more")
        aperture = min(interval - self.reading_time, interval / 2, 1 / self.line_frequency)
        return AcquisitionPlan(
            interval, duration, points_per_decade, aperture, self.max_samples, bytes_per_sample=0
        )


class SoftwareTimedMeter(ABC):
    """The base of a driver for an SMU with one channel, which takes one reading for each query.

    A subclass calls this `__init__`, opens its connection, and implements the eight abstract methods. Each of
    them raises `BenchError` if the instrument fails. The other methods are those of `SourceMeter`, and are
    described there. Each sample gets its own time stamp from the run's clock.

    Args:
        settings: The instrument's section of the bench file.
        bus: The services of the bench.

    Example:
        >>> class Resistor(SoftwareTimedMeter):
        ...     on, volts = False, 0.0
        ...     def identify(self): return "1 MOhm"
        ...     def switch_on(self, volts, amperes): self.on = True
        ...     def switch_off(self): self.on = False
        ...     def is_on(self): return self.on
        ...     def set_voltage(self, volts): self.volts = volts
        ...     def set_measurement(self, cycles, amperes): pass
        ...     def read_current(self): return self.volts / 1e6
        ...     def close(self): pass
        >>> from pathlib import Path
        >>> from labrtn.testing import SimulatedBench
        >>> simulated = SimulatedBench(Path("bench"))
        >>> settings = SoftwareTimedSettings(address="", role="drain", max_voltage=3, max_current=0.01)
        >>> smu = Resistor(settings, simulated.connect().bus)
        >>> smu.enable({"drain": Limit(3.0, 0.01)})
        >>> smu.force({"drain": 2.0})
        >>> smu.spot("drain")
        (2e-06, 'N')
        >>> simulated.close()
    """

    Settings: type[SoftwareTimedSettings] = SoftwareTimedSettings

    def __init__(self, settings: SoftwareTimedSettings, bus: Bus) -> None:
        self._timed, self._clock = settings, bus.clock
        self._compliance = math.inf
        self._burst: Burst | None = None
        self._readings = Readings.missing(np.empty(0))
        self._due = np.empty(0)  # the time of each sample of the burst that is running
        self._next = 0  # the index of the next sample to take
        self._start_error = math.nan

    @abstractmethod
    def identify(self) -> str:
        """Check that the expected instrument answers, without changing any setting.

        Returns:
            Its name, for the run's journal.
        """

    @abstractmethod
    def switch_on(self, volts: float, amperes: float) -> None:
        """Turn the output on at 0 V.

        Args:
            volts: The largest voltage that will be forced. Choose a fixed range that holds it.
            amperes: The current compliance.
        """

    @abstractmethod
    def switch_off(self) -> None:
        """Turn the output off."""

    @abstractmethod
    def is_on(self) -> bool:
        """Ask the instrument about its output.

        Returns:
            Whether the output is on.
        """

    @abstractmethod
    def set_voltage(self, volts: float) -> None:
        """Send a new voltage. Read no reply, since this is also used for an emergency stop.

        Args:
            volts: The voltage, which the bench has checked against the limits.
        """

    @abstractmethod
    def set_measurement(self, cycles: float, amperes: float | None) -> None:
        """Set the integration time and the current range.

        Args:
            cycles: The integration time, in cycles of the mains (NPLC).
            amperes: A current that a fixed range must hold, or None for an automatic range.
        """

    @abstractmethod
    def read_current(self) -> float:
        """Take one reading.

        Returns:
            The current in amperes. A value such as 9.9e37 counts as an overflow.
        """

    @abstractmethod
    def close(self) -> None:
        """Close the connection, and leave the output as it is."""

    def errors(self) -> Mapping[int, str]:
        """Empty the error queue. Override this if the instrument has one.

        Returns:
            The text of each error, by its code.
        """
        return {}

    def check(self) -> Mapping[str, float]:
        return {}

    def reset(self) -> None:
        self.make_safe()
        self.errors()

    def enable(self, limits: Mapping[Role, Limit]) -> None:
        volts, self._compliance = limits[self._timed.role]
        self.switch_on(volts, self._compliance)
        self._prepare_spots()
        self._confirm()

    def force(self, volts: Mapping[Role, float]) -> None:
        self.set_voltage(volts[self._timed.role])
        self._confirm()

    def spot(self, role: Role) -> tuple[float, str]:
        current = self.read_current()
        if not abs(current) < OVERLOAD:
            return math.nan, "V"
        return current, "C" if abs(current) >= _AT_COMPLIANCE * self._compliance else "N"

    def sweep(self, swept: Role, measured: Role, start: float, stop: float, points: int) -> Readings | None:
        levels = np.linspace(start, stop, points).tolist()
        return point_by_point(self, swept, self, measured, levels, self._clock, self._timed.settling)

    def arm(self, burst: Burst) -> None:
        self._burst, self._next = burst, burst.count
        self._readings = Readings.missing(np.full(burst.count, np.nan))

    def trigger(self) -> float:
        """Set the range, and take the first sample once the bias has settled.

        The range is not set in `arm`. On some SMUs it also limits the current, which would end a stress
        early.
        """
        burst, began = self._armed, self._clock.now()
        self.set_measurement(burst.plan.aperture * self._timed.line_frequency, burst.current)
        self._due = max(began + self._timed.settling, self._clock.now()) + burst.plan.times(burst.count)
        self._next, self._start_error = 0, math.nan
        self.wait(float(self._due[0]))
        return began

    def wait(self, until: float) -> None:
        """Take the samples that are due by this time. One that is a whole interval late is left missing."""
        while self._next < len(self._due) and self._due[self._next] <= until:
            due = float(self._due[self._next])
            sleep_until(self._clock, due)
            if self._next == 0 or self._clock.now() < due + self._armed.plan.interval:
                self._take(self._next)
            self._next += 1
        sleep_until(self._clock, until)

    def collect(self, extra_timeout: float = 0.0) -> Readings:
        readings, self._due = self._readings, np.empty(0)
        self._prepare_spots()
        start = float(readings.axis[0])
        return replace(readings, axis=readings.axis - start, start=start, start_error=self._start_error)

    def outputs(self) -> Mapping[Role, Output]:
        role = self._timed.role
        if not self.is_on():
            return {role: "off"}
        _, letter = self.spot(role)
        return {role: "compliance" if letter == "C" else "on"}

    def zero(self) -> None:
        self._due = np.empty(0)
        self.set_voltage(0.0)

    def make_safe(self) -> None:
        try:
            self.zero()
        finally:
            self.switch_off()
        if self.is_on():
            raise BenchError(f"the output of the SMU at {self._timed.address} is still on")

    @property
    def _armed(self) -> Burst:
        if self._burst is None:
            raise BenchError(f"the SMU at {self._timed.address} is not armed")
        return self._burst

    def _take(self, index: int) -> None:
        """Take one sample. Its integration is assumed to lie in the middle of the query's round trip."""
        burst, before = self._armed, self._clock.now()
        current, letter = self.spot(burst.plan.role)
        # Some SMUs hold the current at the top of a fixed range, where it would pass for a reading.
        if letter == "N" and abs(current) >= _decade_range(burst.current):
            current, letter = math.nan, "V"
        uncertainty = max(self._clock.now() - before - burst.plan.aperture, 0.0) / 2
        self._readings.axis[index], self._readings.current[index] = before + uncertainty, current
        self._readings.status[index] = ord(letter)
        if index == 0:
            self._start_error = uncertainty

    def _prepare_spots(self) -> None:
        self.set_measurement(self._timed.spot_aperture * self._timed.line_frequency, None)

    def _confirm(self) -> None:
        """Raise unless the output is on and free of errors.

        The replies also show that all commands are done.
        """
        if errors := self.errors():
            raise BenchError(f"the SMU at {self._timed.address} reports {dict(errors)}")
        if not self.is_on():
            raise BenchError(f"the SMU at {self._timed.address} is off; was it reset or switched off?")


def _decade_range(amperes: float) -> float:
    """Return the fixed range that an SMU is assumed to choose for this current: the next power of ten."""
    return float(10 ** math.ceil(math.log10(max(amperes, _LOWEST_RANGE))))
