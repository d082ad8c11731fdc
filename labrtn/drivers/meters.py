"""All the SMUs of a bench, used as if they were one instrument.

The engine and the fixtures address an SMU channel by its *role*, such as "gate". `Meters` finds the
instrument that has this role, and checks every voltage against its limit before a driver gets it.
"""

from collections.abc import Callable, Collection, Iterator, Mapping
from itertools import groupby

import numpy as np

from labrtn.clock import Clock, sleep
from labrtn.config.bench import BenchFile
from labrtn.config.models import ConfigError
from labrtn.core.acquisition import Burst, Role
from labrtn.core.readings import Readings
from labrtn.drivers.protocols import SourceMeter
from labrtn.errors import BenchError


class Meters:
    """Routes each call to the instrument that has the role. `connected` returns a driver by its name."""

    def __init__(self, settings: BenchFile, connected: Callable[[str], SourceMeter], clock: Clock) -> None:
        self._settings, self._connected, self._clock = settings, connected, clock
        self._limits = {role: settings.limit(role) for role in settings.meter_names}

    def of(self, role: Role) -> SourceMeter:
        """Return the driver of the instrument that has this role."""
        return self._connected(self._settings.meter_names[role])

    def reset(self) -> None:
        for name in self._settings.meters:
            self._connected(name).reset()

    def enable(self) -> None:
        """Turn every output on at 0 V, each with its role's limits."""
        for name, meter in self._settings.meters.items():
            self._connected(name).enable({role: self._limits[role] for role in meter.channels})

    def force(self, volts: Mapping[Role, float]) -> None:
        """Force voltages in the order given. If one is beyond its limit, none is forced."""
        for role, value in volts.items():
            self._check_voltage(role, value)
        for name, roles in groupby(volts, self._settings.meter_names.__getitem__):
            self._connected(name).force({role: volts[role] for role in roles})

    def spot(self, role: Role) -> tuple[float, str]:
        return self.of(role).spot(role)

    def sweep(self, swept: Role, measured: Role, start: float, stop: float, points: int) -> Readings | None:
        """Take a staircase sweep, or return None if its reply was lost.

        If the two roles are on different instruments, the computer times the sweep point by point.
        """
        for volts in (start, stop):
            self._check_voltage(swept, volts)
        source, meter = self.of(swept), self.of(measured)
        if source is meter:
            return meter.sweep(swept, measured, start, stop, points)
        settling = self._settings.meter(swept).settling
        return point_by_point(
            source, swept, meter, measured, np.linspace(start, stop, points).tolist(), self._clock, settling
        )

    def arm(self, burst: Burst) -> SourceMeter:
        """Check a burst's voltages and prepare it. Return the instrument that will take it."""
        changes = list(burst.step)
        if burst.stress:
            changes += [*burst.stress.high, *burst.stress.low]
        for role, volts in changes:
            self._check_voltage(role, volts)
        meter = self.of(burst.plan.role)
        meter.arm(burst)
        return meter

    def errors(self) -> Iterator[tuple[int, str]]:
        """Yield the code and the text of each error, emptying one instrument's queue after another."""
        for name in self._settings.meters:
            yield from self._connected(name).errors().items()

    def check(self, stressed: Collection[Role]) -> None:
        """Raise `BenchError` if an output is off, or if one of the `stressed` roles is in compliance."""
        for name, meter in self._settings.meters.items():
            for role, state in self._connected(name).outputs().items():
                where = f"{meter.model.upper()} at {meter.address}: {role}"
                if state == "off":
                    raise BenchError(f"{where} is off; was the instrument reset or switched off?")
                if state == "compliance" and role in stressed:
                    raise BenchError(f"{where} is in compliance; a device may have shorted")

    def zero(self) -> None:
        """Abort and force 0 V on every instrument. The first fault is raised only after all were tried."""
        failure = None
        for name in self._settings.meters:
            try:
                self._connected(name).zero()
            except Exception as error:
                failure = failure or error
        if failure:
            raise failure

    def _check_voltage(self, role: Role, volts: float) -> None:
        limit = self._limits[role].volts
        if not abs(volts) <= limit:  # written so that NaN is refused too
            raise BenchError(f"{volts:g} V on {role} is refused: the limit is {limit:g} V")


def check_distinct(channels: Mapping[Role, object]) -> None:
    """Raise `ConfigError` if two roles of one instrument name the same channel."""
    if len(set(channels.values())) < len(channels):
        raise ConfigError(("roles",), "two roles share one channel")


def point_by_point(
    source: SourceMeter,
    swept: Role,
    meter: SourceMeter,
    measured: Role,
    levels: list[float],
    clock: Clock,
    settling: float,
) -> Readings:
    """Take a sweep that the computer times, and then go back to its first voltage.

    Each of the `levels` is forced by `source`. After `settling` seconds, `meter` measures the current.
    """
    readings = Readings.missing(np.array(levels))
    for index, volts in enumerate(levels):
        source.force({swept: volts})
        sleep(clock, settling)
        readings.current[index], letter = meter.spot(measured)
        readings.status[index] = ord(letter)
    source.force({swept: levels[0]})
    return readings
