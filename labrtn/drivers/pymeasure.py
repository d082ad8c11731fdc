"""Adapters that let PyMeasure's SMUs and temperature controllers serve as drivers.

The bench file names a PyMeasure class under `driver`. Its commands go through labrtn's own `Link`, so they
are logged, repeated and simulated like any others. These adapters have not met real hardware.
"""

from collections.abc import Mapping
from pkgutil import resolve_name
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

from labrtn.config.instruments import Connection, ControllerSettings
from labrtn.core.units import Celsius, Seconds
from labrtn.drivers.bus import Bus
from labrtn.drivers.link import Link
from labrtn.drivers.protocols import MAX_VALID_CELSIUS
from labrtn.drivers.replies import ErrorQueue
from labrtn.drivers.software import SoftwareTimedMeter, SoftwareTimedSettings
from labrtn.errors import BenchError

_ERROR_QUEUE = 64  # the most entries that are read at a time
_SET_POINT_TOLERANCE = 0.1  # °C: a set point is read back with one decimal
_HOT_SLOT, _AMBIENT_SLOT, _COLD_SLOT = 0, 1, 2  # a ThermoStream stores one set point in each


def _instrument_class(name: str) -> Any:
    """Return PyMeasure's class for a name such as keithley.Keithley2400, or raise `ValueError`."""
    module, _, attribute = name.rpartition(".")
    try:
        base = resolve_name("pymeasure.instruments:Instrument")
    except ImportError:
        raise ValueError('PyMeasure is not installed; run: pip install "labrtn[pymeasure]"') from None
    try:
        instrument_class = resolve_name(f"pymeasure.instruments.{module}:{attribute}")
    except (ImportError, AttributeError):
        instrument_class = None
    if not (isinstance(instrument_class, type) and issubclass(instrument_class, base)):
        raise ValueError(f"PyMeasure has no instrument {name}; write for example keithley.Keithley2400")
    return instrument_class


def _with_attributes(*attributes: str) -> AfterValidator:
    """Return a validator that accepts the name of a PyMeasure class only if it has these attributes."""

    def check(name: str) -> str:
        lacking = [attribute for attribute in attributes if not hasattr(_instrument_class(name), attribute)]
        if lacking:
            raise ValueError(f"PyMeasure's {name} lacks {', '.join(lacking)}; write a plug-in for it")
        return name

    return AfterValidator(check)


ClassName = Annotated[str, Field(pattern=r"^[a-z]\w*\.[A-Za-z]\w*$")]


def _connect(name: str, settings: Connection, bus: Bus, pause: float = 0.0) -> tuple[Any, Link]:
    """Open a new link, and return PyMeasure's instrument together with that link."""
    from pymeasure.adapters import Adapter

    link = Link(bus, name.rpartition(".")[2], settings, pause=pause)

    class OverLink(Adapter):  # type: ignore[misc]
        """An adapter that sends a query only when its reply is read, so that `Link.query` can repeat it."""

        query: str | None = None

        def _write(self, command: str, **_: Any) -> None:
            if self.query:
                link.write(self.query)
            self.query = command if "?" in command else None
            if not self.query:
                link.write(command)

        def _read(self, **_: Any) -> str:
            query, self.query = self.query, None
            return link.query(query, str) if query else link.read()

    try:
        return _instrument_class(name)(OverLink()), link
    except BaseException:
        link.close()
        raise


class PyMeasureMeterSettings(SoftwareTimedSettings):
    """The bench file's keys for an SMU that PyMeasure drives."""

    driver: Annotated[
        ClassName,
        _with_attributes(
            "source_mode",
            "source_voltage",
            "source_voltage_range",
            "compliance_current",
            "current",
            "current_range",
            "current_nplc",
            "enable_source",
            "disable_source",
            "source_enabled",
        ),
    ]
    """Its class within pymeasure.instruments, such as keithley.Keithley2400."""
    terminals: Literal["front", "rear"] = "front"


class PyMeasureMeter(SoftwareTimedMeter):
    """A driver for an SMU whose PyMeasure class has the properties of the Keithley 2400 and 2450.

    A few SCPI commands are sent directly, because the two classes have no common property for them.
    Unverified: that reading `current` leaves the range and the integration time as they were set.
    """

    Settings = PyMeasureMeterSettings

    def __init__(self, settings: PyMeasureMeterSettings, bus: Bus) -> None:
        super().__init__(settings, bus)
        self._settings = settings
        self._smu, self._link = _connect(settings.driver, settings, bus)
        self._error_queue = ErrorQueue(self._link, "SYST:ERR?", _ERROR_QUEUE)

    def identify(self) -> str:
        return str(self._smu.id)

    def switch_on(self, volts: float, amperes: float) -> None:
        smu = self._smu
        smu.reset()
        if hasattr(smu, "reset_data_format"):
            smu.reset_data_format()
        smu.write(f":ROUT:TERM {self._settings.terminals[:4].upper()}")
        smu.source_mode = "voltage"
        smu.write(":SENS:FUNC 'CURR'")
        smu.write(":SENS:CURR:RANG:AUTO 1")
        smu.source_voltage_range = volts
        smu.source_voltage = 0
        smu.compliance_current = amperes
        smu.enable_source()

    def switch_off(self) -> None:
        self._smu.disable_source()

    def is_on(self) -> bool:
        return bool(self._smu.source_enabled)

    def set_voltage(self, volts: float) -> None:
        self._smu.source_voltage = volts

    def set_measurement(self, cycles: float, amperes: float | None) -> None:
        self._smu.current_nplc = round(cycles, 6)
        if amperes is None:
            self._smu.write(":SENS:CURR:RANG:AUTO 1")
        else:  # a range above the compliance's is refused
            self._smu.current_range = min(amperes, self._compliance)

    def read_current(self) -> float:
        try:
            return float(self._smu.current)
        except (ValueError, TypeError, IndexError) as error:
            raise BenchError(f"{self._link.name} sent no current: {error}") from None

    def errors(self) -> Mapping[int, str]:
        return self._error_queue.drain()

    def close(self) -> None:
        self._link.close()


class PyMeasureControllerSettings(ControllerSettings):
    """The bench file's keys for a temperature controller that PyMeasure drives."""

    address: str
    driver: Annotated[ClassName, _with_attributes("temperature", "temperature_setpoint")]
    """Its class within pymeasure.instruments, such as temptronic.ATS545."""
    limits_c: tuple[Celsius, Celsius]
    """The lowest and the highest set point."""
    pause: Seconds = 0.12
    """The wait after each command."""

    @property
    def range_c(self) -> tuple[float, float]:
        return self.limits_c


class PyMeasureController:
    """A `TemperatureController` with the properties of PyMeasure's Temptronic classes.

    Its head, its compressor and its own limits are left as they were set at the front panel.
    """

    Settings = PyMeasureControllerSettings

    def __init__(self, settings: PyMeasureControllerSettings, bus: Bus) -> None:
        self._settings = settings
        self._unit, self._link = _connect(settings.driver, settings, bus, settings.pause)

    def identify(self) -> str:
        self.temperature()
        return self._settings.driver

    def check(self) -> Mapping[str, float]:
        return {}

    def set_temperature(self, celsius: float) -> None:
        self._set(celsius)
        if hasattr(type(self._unit), "enable_air_flow"):
            self._unit.enable_air_flow = True

    def temperature(self) -> float:
        celsius = self._unit.temperature
        if not (isinstance(celsius, float) and celsius < MAX_VALID_CELSIUS):
            raise BenchError(f"{self._link.name} has no valid temperature: {celsius!r}")
        return celsius

    def make_safe(self) -> None:
        """Set the rest temperature. PyMeasure's own shutdown would stop the dry air over a cold chip."""
        self._set(self._settings.rest_c)

    def close(self) -> None:
        self._link.close()

    def _set(self, celsius: float) -> None:
        """Send a set point, and read it back."""
        if hasattr(type(self._unit), "set_point_number"):
            self._unit.set_point_number = _slot_for(celsius)
        self._unit.temperature_setpoint = celsius
        read_back = self._unit.temperature_setpoint
        if not (isinstance(read_back, float) and abs(read_back - celsius) < _SET_POINT_TOLERANCE):
            raise BenchError(f"{self._link.name} did not take the set point {celsius:g} °C")


def _slot_for(celsius: float) -> int:
    """Return the number of the ThermoStream's slot that takes this set point."""
    if celsius >= 30:
        return _HOT_SLOT
    return _AMBIENT_SLOT if celsius > 20 else _COLD_SLOT
