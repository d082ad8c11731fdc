"""Everything that a plug-in imports. A plug-in adds a lab's own instrument, recipe step or analysis method.

Mark each class or function with `instrument`, `step` or `method`, and name its Python file under `plugins:`
in the bench file. An installed package uses the entry points `labrtn.instruments`, `labrtn.steps` and
`labrtn.methods` instead.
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
    """Mark a driver class, which a bench file can then name as `model: NAME`.

    labrtn builds the driver as `Driver(settings, bus)`. Its attribute `Settings` is the schema of its section
    in the bench file. The base class of that schema says whether it is an SMU, a temperature controller, a
    prober or, by default, any other `Instrument`.

    Args:
        name: The model's name. Upper and lower case mean the same.

    Returns:
        A decorator that returns the class itself.

    Example:
        >>> @instrument("hygrometer")
        ... class Hygrometer:
        ...     def __init__(self, settings, bus):
        ...         self.link = Link(bus, "hygrometer", settings)
        ...     def identify(self):
        ...         return self.link.query("*IDN?", str)
        ...     def check(self):
        ...         return {"percent": self.link.query("HUM?", float)}
        ...     def make_safe(self):
        ...         pass
        ...     def close(self):
        ...         self.link.close()
    """
    return provides("instrument", name)


def step(name: str) -> Callable[[T], T]:
    """Mark a subclass of `Step`, which a recipe can then use as `- NAME: {KEY: VALUE}`.

    Args:
        name: The step's name in recipes.

    Returns:
        A decorator that returns the class itself.

    Example:
        >>> @step("linear_and_saturation")
        ... class TwoSweeps(Step):
        ...     stop: Volts
        ...     def plan(self, context):
        ...         for vd in (-0.05, self.stop):
        ...             yield from Sweep(stop=self.stop, vd=vd).plan(context)
        >>> TwoSweeps(stop="-1200 mV").stop
        -1.2
    """
    return provides("step", name)


def method(name: str) -> Callable[[T], T]:
    """Mark a function that analyzes RTN traces, which `labrtn analyze --method NAME` can then use.

    The function takes two arrays: the values, and their times in seconds. Missing samples are left out, and a
    trapped charge raises the values. It returns the noise-free level of each sample. labrtn finds the traps
    that explain those levels, and checks them as it does for the published methods.

    Args:
        name: The method's name.

    Returns:
        A decorator that returns the function itself.

    Example:
        >>> import numpy as np
        >>> @method("threshold")
        ... def threshold(values, times):
        ...     high = values > values.mean()
        ...     return np.where(high, values[high].mean(), values[~high].mean())
        >>> threshold(np.array([0.0, 2.0, 10.0, 12.0]), np.arange(4.0))
        array([ 1.,  1., 11., 11.])
    """
    return provides("method", name)
