"""The sections of a bench file that describe one instrument each. A driver's own schema extends one."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

from pydantic import Field, PrivateAttr

from labrtn.config.chip import Magnitude
from labrtn.config.models import AnyCase, ConfigError, Section, UserFile
from labrtn.core.acquisition import AcquisitionPlan, Burst, Limit, Role
from labrtn.core.units import Amperes, BytesPerSecond, Celsius, Duration, Seconds
from labrtn.core.waveform import Waveform


class Connection(Section):
    address: str = ""
    """A VISA resource name."""
    timeout: Duration = 1.0
    """How long a reply may take."""


class InstrumentSettings(Connection):
    """The keys of every instrument. Subclass it to add your own."""

    model: Annotated[str, AnyCase] = ""
    """The name of its driver."""
    _driver: Any = PrivateAttr(None)

    @property
    def driver_class(self) -> Any:
        return self._driver


class MeterSettings(InstrumentSettings):
    """The keys of an SMU instrument, and what a plan must know of it without any I/O."""

    address: str
    max_voltage: Magnitude
    max_current: Amperes
    settling: Seconds = 1e-3
    """From a change of bias until a sample can be believed."""

    steps_bias: ClassVar[bool] = False  # whether it can make a burst's step, and time the samples from it
    steps_in_order: ClassVar[bool] = False  # whether the changes of such a step come in the order given
    plays_waveforms: ClassVar[bool] = False  # whether it can play a burst's stress; see `waveform`
    buffered: ClassVar[bool] = True  # whether it samples without the computer
    max_samples: ClassVar[int] = 100_000  # in one burst
    spot_aperture: ClassVar[float] = 0.02  # seconds, in a spot measurement and in a sweep

    @property
    @abstractmethod
    def channels(self) -> Mapping[Role, str]:
        """The channel that is wired to each role."""

    @property
    @abstractmethod
    def shortest_interval(self) -> float: ...

    @property
    @abstractmethod
    def point_time(self) -> float:
        """The seconds that one point of a sweep takes."""

    @abstractmethod
    def acquisition(self, interval: float, duration: float, points_per_decade: int | None) -> AcquisitionPlan:
        """Return how it will take this record. Raises ConfigError, at the key at fault, if it cannot."""

    def waveform(self, burst: Burst, limits: Mapping[Role, Limit]) -> Waveform:
        """Return what it would play for this burst, from 0 V. Raises ConfigError if that does not fit."""
        raise ConfigError((), f"a {self.model} plays no waveforms")


class ControllerSettings(InstrumentSettings):
    """The keys of a temperature controller."""

    rest_c: Annotated[Celsius, Field(ge=20, le=40)] = 25.0
    """Where it is left. Must be above the room's dew point."""
    window_c: Annotated[Celsius, Field(gt=0)] = 1.0
    """Traces taken further than this from the set point are flagged."""
    trip_c: Annotated[Celsius, Field(gt=0)] = 10.0
    """The run stops this far from the set point."""
    soak: Duration = 120.0
    patience: Duration = 1800.0
    """How long the unit may take to reach the window."""

    @property
    def range_c(self) -> tuple[float, float]:
        """The lowest and highest set point that it takes."""
        return -273.15, float("inf")


class ProberSettings(InstrumentSettings):
    """The keys of a prober."""

    move_time: Seconds = 30.0
    """What a plan allows for moving to the next device."""


class Timing(UserFile):
    """What the scheduler allows for each operation. `labrtn doctor --outputs` measures them."""

    line_write: Duration = 1.5e-3
    """One write to the DAQ's port."""
    command: Duration = 5e-3
    """One message to or from the analyser."""
    transfer: BytesPerSecond = 400e3
    """The analyser's read-out."""
    check: Duration = 0.8
    """One look at the supply and the temperature."""
    trigger_latency: Seconds = 0.01
    """From the analyser's trigger to its first sample."""
    data_delay: Seconds = 0.0
    """From the end of a sampling run until its data start to come."""
