"""All that a plug-in imports: a lab's own instrument, step or analysis method, in one Python file.

Mark each with `instrument`, `step` or `method`, and name the file under `plugins:` in the bench file.
An installed package uses the entry points `labrtn.instruments`, `labrtn.steps` and `labrtn.methods` instead.
"""

from collections.abc import Callable
from typing import TypeVar

from labrtn.config.direct import Site
from labrtn.config.instruments import ControllerSettings, InstrumentSettings, MeterSettings, ProberSettings
from labrtn.config.models import ConfigError
from labrtn.core.acquisition import AcquisitionPlan, Burst, Limit
from labrtn.core.readings import Readings
from labrtn.core.registry import provides
from labrtn.core.units import Amperes, Celsius, Duration, Hertz, Seconds, Volts
from labrtn.drivers.bus import Bus
from labrtn.drivers.link import Link
from labrtn.drivers.protocols import Instrument, Prober, SourceMeter, TemperatureController
from labrtn.drivers.software import SoftwareTimedMeter, SoftwareTimedSettings
from labrtn.engine.planning.step import PlanContext, Step
from labrtn.sequences.procedure import RunContext, on_each_device
from labrtn.sequences.rtn import Recording
from labrtn.sequences.stress import Stress
from labrtn.sequences.sweeps import OutputSweep, Sweep

__all__ = [
    "AcquisitionPlan",
    "Amperes",
    "Burst",
    "Bus",
    "Celsius",
    "ConfigError",
    "ControllerSettings",
    "Duration",
    "Hertz",
    "Instrument",
    "InstrumentSettings",
    "Limit",
    "Link",
    "MeterSettings",
    "MistakeError",
    "OutputSweep",
    "PlanContext",
    "Prober",
    "ProberSettings",
    "Readings",
    "Recording",
    "RunContext",
    "Seconds",
    "Site",
    "SoftwareTimedMeter",
    "SoftwareTimedSettings",
    "SourceMeter",
    "Step",
    "Stress",
    "Sweep",
    "TemperatureController",
    "Volts",
    "instrument",
    "method",
    "on_each_device",
    "step",
]

T = TypeVar("T")

MistakeError = ConfigError  # the older name, which plug-ins may use


def instrument(name: str) -> Callable[[T], T]:
    """Mark a driver class, which a bench file then names as `model: NAME`.

    labrtn builds it as `Driver(settings, bus)`. Its attribute `Settings` is the schema of its section, and
    tells what it is: an SMU, a temperature controller, a prober or, by default, any other `Instrument`.
    """
    return provides("instrument", name)


def step(name: str) -> Callable[[T], T]:
    """Mark a subclass of `Step`, which a recipe then uses as `- NAME: {KEY: VALUE}`."""
    return provides("step", name)


def method(name: str) -> Callable[[T], T]:
    """Mark a function for RTN traces, which `labrtn analyze --method NAME` then uses.

    It takes two arrays, the values and their times in seconds, with missing samples left out and with a
    trapped charge raising the values. It returns the noise-free level of each sample. labrtn finds the traps
    behind those levels, and checks them as it does for the published methods.
    """
    return provides("method", name)
