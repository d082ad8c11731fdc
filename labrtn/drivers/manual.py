"""Drivers for a probe station and a chuck that a person operates. They ask the operator for each action."""

import logging
import math
from collections.abc import Mapping

from labrtn.config.direct import Site
from labrtn.config.instruments import ControllerSettings, ProberSettings
from labrtn.drivers.bus import Bus, Request


class _Manual:
    """The methods of `Instrument` for equipment that has no connection to the computer."""

    def identify(self) -> str:
        return "manual"

    def check(self) -> Mapping[str, float]:
        return {}

    def close(self) -> None:
        """Do nothing, as there is no connection."""


class ManualProber(_Manual):
    """A `Prober` that asks the operator to move the probes."""

    Settings = ProberSettings

    def __init__(self, settings: ProberSettings, bus: Bus) -> None:
        self._operator = bus.operator

    def move_to(self, site: Site, number: int) -> None:
        text = f"Put the probes on {site.name} (device {number}), and check their contact."
        self._operator.ask(Request(text, device=number))

    def make_safe(self) -> None:
        """Do nothing: the probes stay where they are."""


class ManualController(_Manual):
    """A `TemperatureController` with no sensor. It reports the set point that the operator has confirmed."""

    Settings = ControllerSettings

    def __init__(self, settings: ControllerSettings, bus: Bus) -> None:
        self._settings, self._operator = settings, bus.operator
        self._celsius = math.nan  # unknown until the operator confirms a set point

    def set_temperature(self, celsius: float) -> None:
        text = f"Set the chuck to {celsius:g} °C, and wait until it is there."
        self._operator.ask(Request(text, celsius=celsius))
        self._celsius = celsius

    def temperature(self) -> float:
        return self._celsius

    def make_safe(self) -> None:
        """Warn the operator if the chuck is not at rest.

        Do not wait, as a shutdown must not need a person.
        """
        if abs(self._celsius - self._settings.rest_c) > self._settings.window_c:
            message = "labrtn: the chuck is still at %g °C; set it to %g °C by hand"
            logging.getLogger("labrtn").warning(message, self._celsius, self._settings.rest_c)
        self._celsius = math.nan
