"""The base schemas for the sections of a bench file that describe one instrument, and the section `timing`.

Each driver, built in or from a plug-in, extends one of these classes with its own keys, and names the result
as its attribute `Settings`. The base class tells labrtn what kind of instrument it is.
"""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

from pydantic import Field, PrivateAttr

from labrtn.config.chip import Magnitude
from labrtn.config.models import AnyCase, ConfigError, ConfigSection, UserFile
from labrtn.core.acquisition import AcquisitionPlan, Burst, Limit, Role
from labrtn.core.units import Amperes, BytesPerSecond, Celsius, Duration, Seconds
from labrtn.core.waveform import Waveform


class Connection(ConfigSection):
    """How to reach an instrument."""

    address: str = ""
    """A VISA resource name."""
    timeout: Duration = 1.0
    """How long a reply may take."""


class InstrumentSettings(Connection):
    """The keys that every instrument has. A driver extends this class to add keys of its own.

    Example:
        >>> class HygrometerSettings(InstrumentSettings):
        ...     channel: int = 1
        >>> HygrometerSettings(address="GPIB0::7::INSTR", timeout="500 ms", channel=2).timeout
        0.5
    """

    model: Annotated[str, AnyCase] = ""
    """The name of its driver."""
    _driver: Any = PrivateAttr(None)

    @property
    def driver_class(self) -> Any:
        """Return the driver that `model` names. It is set when the bench file is read."""
        return self._driver


class MeterSettings(InstrumentSettings):
    """The keys of an instrument that holds SMUs.

    A subclass also tells the planner what the instrument can do, without using the instrument. For an SMU
    that the computer times, extend `SoftwareTimedSettings`, which has all that is needed.

    Attributes:
        steps_bias: Whether the instrument can change the bias as a burst starts, and time the samples from
            that.
        steps_in_order: Whether it then changes the roles in the order given.
        plays_waveforms: Whether it can also time the stress before a burst; see `waveform`.
        buffered: Whether it samples into its own memory, without the computer.
        max_samples: The largest number of samples in one burst.
        spot_aperture: The integration time of a single reading and of a sweep's point, in seconds.

    Example:
        >>> sorted(MeterSettings.__abstractmethods__)  # what a subclass must define
        ['acquisition', 'channels', 'point_time', 'shortest_interval']
    """

    address: str
    max_voltage: Magnitude
    max_current: Amperes
    settling: Seconds = 1e-3
    """The time from a change of bias until the samples are valid."""

    steps_bias: ClassVar[bool] = False
    steps_in_order: ClassVar[bool] = False
    plays_waveforms: ClassVar[bool] = False
    buffered: ClassVar[bool] = True
    max_samples: ClassVar[int] = 100_000
    spot_aperture: ClassVar[float] = 0.02

    @property
    @abstractmethod
    def channels(self) -> Mapping[Role, str]:
        """Return the channel that is wired to each role."""

    @property
    @abstractmethod
    def shortest_interval(self) -> float:
        """Return the shortest time between two samples, in seconds."""

    @property
    @abstractmethod
    def point_time(self) -> float:
        """Return the seconds that one point of a sweep takes."""

    @abstractmethod
    def acquisition(self, interval: float, duration: float, points_per_decade: int | None) -> AcquisitionPlan:
        """Return how the instrument will sample a trace.

        Args:
            interval: The seconds between samples. With log spacing, it is the shortest such time.
            duration: The length of the trace, in seconds.
            points_per_decade: The density of log-spaced samples, or None for even spacing.

        Returns:
            The sampling that the instrument will really use.

        Raises:
            ConfigError: If the instrument cannot take this trace. The key path names the argument at fault.
        """

    def waveform(self, burst: Burst, limits: Mapping[Role, Limit]) -> Waveform:
        """Return the waveform that the instrument would play for a burst, starting from 0 V.

        Args:
            burst: The samples, with the stress and the change of bias before them.
            limits: The limits of each role.

        Returns:
            The waveform. Only an instrument with `plays_waveforms` has one.

        Raises:
            ConfigError: If the instrument cannot play it.
        """
        raise ConfigError((), f"a {self.model} plays no waveforms")


class ControllerSettings(InstrumentSettings):
    """The keys of a temperature controller, which the bench file calls the forcer.

    Example:
        >>> settings = ControllerSettings(soak="5 min", window_c="0.5 °C")
        >>> settings.soak, settings.window_c
        (300.0, 0.5)
    """

    rest_c: Annotated[Celsius, Field(ge=20, le=40)] = 25.0
    """The set point after a run. It must be above the room's dew point."""
    window_c: Annotated[Celsius, Field(gt=0)] = 1.0
    """After a reading further than this from the set point, the next trace is flagged."""
    trip_c: Annotated[Celsius, Field(gt=0)] = 10.0
    """The run stops if the temperature is this far from the set point."""
    soak: Duration = 120.0
    """How long the temperature must stay within the window before the run goes on."""
    patience: Duration = 1800.0
    """How long the controller may take to reach the window, before the run stops."""

    @property
    def range_c(self) -> tuple[float, float]:
        """Return the lowest and the highest set point that the controller accepts, in °C."""
        return -273.15, float("inf")


class ProberSettings(InstrumentSettings):
    """The keys of a prober, which moves the probes from one device to the next.

    Example:
        >>> ProberSettings(move_time="1 min").move_time
        60.0
    """

    move_time: Seconds = 30.0
    """The time that a plan allows for moving to the next device."""


class Timing(UserFile):
    """The time that the scheduler allows for each operation.

    `labrtn doctor --outputs` measures these values.
    """

    line_write: Duration = 1.5e-3
    """One write to the DAQ's port."""
    command: Duration = 5e-3
    """One message to or from the analyzer."""
    transfer: BytesPerSecond = 400e3
    """The speed at which the analyzer sends its data."""
    check: Duration = 0.8
    """One routine check of the supply and the temperature."""
    trigger_latency: Seconds = 0.01
    """From the analyzer's trigger to its first sample."""
    data_delay: Seconds = 0.0
    """From the end of a sampling run until its data start to come."""
