"""The base class of every recipe step, and the context in which a step is planned.

The built-in steps in `labrtn.sequences` and the steps of plug-ins extend the same class.
"""

from abc import abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from labrtn.config.bench import BenchFile
from labrtn.config.models import ConfigError, ConfigSection
from labrtn.core.acquisition import AcquisitionPlan
from labrtn.core.device import Device, Mode
from labrtn.engine.execution.stages import Stage


class Step(ConfigSection):
    """A step of a recipe. A subclass declares the step's keys as pydantic fields, and defines `plan`.

    Example:
        >>> from labrtn.plugins import Duration, on_each_device
        >>> class Rest(Step):
        ...     time: Duration
        ...     def plan(self, context):
        ...         yield on_each_device(context, self.run, text="Rest", duration=self.time)
        ...     def run(self, device):
        ...         device.wait(self.time)
        >>> Rest(time="2 min").time
        120.0
    """

    @abstractmethod
    def plan(self, context: "PlanContext") -> Iterable[Stage]:
        """Check this step against the bench, and yield its stages. It must not use an instrument.

        Args:
            context: The bench, and the devices to which the step applies.

        Yields:
            The stages, such as that of `on_each_device` or those of another step's `plan`.

        Raises:
            ConfigError: If the bench or its limits do not allow the step. The key path names the key at
                fault.
        """


@dataclass
class PlanContext:
    """What a step is given when it is planned. On a probe station, a step is planned once for each device.

    Attributes:
        bench: The bench file.
        step: The step's position in the recipe, counted from 0.
        devices: The devices to which the step applies. They are all of one type.
        earlier: The recipe's steps before this one.

    Example:
        >>> import labrtn
        >>> bench = labrtn.plan({"name": "pause", "steps": [{"wait": 1}]}, sim=True).bench
        >>> context = PlanContext(bench, step=0, devices=(bench.devices[0],))
        >>> context.acquisition(interval=0.01, duration=2).samples
        200
        >>> context.cycles(2), context.cycles(1)
        (range(0, 2), range(2, 3))
        >>> context.check_bias("stress", vg=-25, vd=0)
        Traceback (most recent call last):
        labrtn.config.models.ConfigError: the bench and chip allow -3 to 3 V, not -25 V
    """

    bench: BenchFile
    step: int
    devices: tuple[Device, ...]
    earlier: tuple[Step, ...] = ()
    _cycles: Counter[str] = field(default_factory=Counter)

    def check_bias(self, mode: Mode, vg: float, vd: float, *, any_sign: bool = True) -> None:
        """Check that the devices may have a bias.

        Args:
            mode: "stress" or "measure".
            vg: The gate voltage, in volts.
            vd: The drain voltage, in volts.
            any_sign: If False, the gate voltage must have the sign that turns the devices on.

        Raises:
            ConfigError: For the key `vg` or `vd`, if the bias is beyond the limits or has the wrong sign, or
                if a measurement has a drain voltage of 0 V.
        """
        self.bench.check_bias(self.devices[0].number, mode, vg, vd, any_sign=any_sign)
        if mode == "measure" and vd == 0:
            raise ConfigError(("vd",), "no current flows at 0 V")

    def acquisition(
        self, interval: float, duration: float, points_per_decade: int | None = None
    ) -> AcquisitionPlan:
        """Return how the drain's meter samples a trace.

        Args:
            interval: The seconds between samples. With log spacing, it is the shortest such time.
            duration: The length of the trace, in seconds.
            points_per_decade: The density of log-spaced samples, or None for even spacing.

        Returns:
            The sampling that the meter will really use.

        Raises:
            ConfigError: If the meter cannot take this trace.
        """
        role = self.bench.role(self.devices[0].number, "measure", "drain")
        return self.bench.acquisition(role, interval, duration, points_per_decade)

    def cycles(self, count: int, series: str = "") -> range:
        """Reserve cycle numbers. The journal identifies each piece of work by its step, device and cycle.

        Args:
            count: How many numbers to reserve.
            series: The name of a separate series of numbers. Each kind of sweep has its own.

        Returns:
            Numbers that this step has not used yet.
        """
        self._cycles[series] += count
        return range(self._cycles[series] - count, self._cycles[series])


@contextmanager
def at_key(*key_path: str | int, **renamed: str) -> Iterator[None]:
    """Put `key_path` in front of the key path of any ConfigError from this block.

    `renamed` replaces keys in that error. With `vg="stop"`, an error about `vg` is reported for `stop`.
    """
    try:
        yield
    except ConfigError as error:
        keys = (renamed.get(str(key), key) for key in error.key_path)
        raise ConfigError((*key_path, *keys), str(error)) from None
