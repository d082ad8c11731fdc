"""What a step is, and what it may ask while it is planned."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from labrtn.config.bench import BenchFile
from labrtn.config.models import ConfigError, Section
from labrtn.core.acquisition import AcquisitionPlan
from labrtn.core.device import Device, Mode
from labrtn.engine.execution.stages import Stage


class Step(Section):
    """A step of a recipe. Its fields are the recipe's keys."""

    @abstractmethod
    def plan(self, context: "PlanContext") -> Iterable[Stage]:
        """Check this step against the bench, and yield its stages. Touch no instrument.

        Raises:
            ConfigError: At the key at fault, if the bench or its limits do not allow the step.
        """


@dataclass
class PlanContext:
    """One step on its devices. On a probe station, a step is planned once for each device."""

    bench: BenchFile
    step: int
    devices: tuple[Device, ...]
    earlier: tuple[Step, ...] = ()  # the recipe's steps before this one
    _cycles: Counter[str] = field(default_factory=Counter)

    def check_bias(self, mode: Mode, vg: float, vd: float, *, any_sign: bool = True) -> None:
        """Raise ConfigError, at `vg` or `vd`, unless the devices may have this bias in this mode.

        `mode` is "stress" or "measure". Without `any_sign`, the gate must be driven towards inversion.
        """
        self.bench.check_bias(self.devices[0].number, mode, vg, vd, any_sign=any_sign)
        if mode == "measure" and vd == 0:
            raise ConfigError(("vd",), "no current flows at 0 V")

    def acquisition(
        self, interval: float, duration: float, points_per_decade: int | None = None
    ) -> AcquisitionPlan:
        """Return how the drain's meter takes this record. Raises ConfigError if it cannot."""
        role = self.bench.role(self.devices[0].number, "measure", "drain")
        return self.bench.acquisition(role, interval, duration, points_per_decade)

    def cycles(self, count: int, series: str = "") -> range:
        """Return unused cycle numbers. Each kind of sweep is a series of its own."""
        self._cycles[series] += count
        return range(self._cycles[series] - count, self._cycles[series])


@contextmanager
def at_key(*key_path: str | int, **renamed: str) -> Iterator[None]:
    """Put the mistakes of this block below `key_path`, and rename their key, as in `vg="stop"`."""
    try:
        yield
    except ConfigError as error:
        keys = (renamed.get(str(key), key) for key in error.key_path)
        raise ConfigError((*key_path, *keys), str(error)) from None
