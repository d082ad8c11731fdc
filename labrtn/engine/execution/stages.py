"""The base classes of stages. A stage is a timed piece of work that the runner can execute and resume.

A step of a recipe yields one or more stages when it is planned. The plan adds up their times and sizes, and
the runner calls their `run` in order. All times are in seconds.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

from labrtn.core.acquisition import AcquisitionPlan
from labrtn.core.device import Device
from labrtn.engine.execution.history import History
from labrtn.engine.execution.recorder import Recorder
from labrtn.store.layout import Group


@dataclass(frozen=True, kw_only=True)
class Stage(ABC):
    """A piece of work for some devices. The journal identifies its parts by step, device and cycle."""

    step: int  # the position of its step in the recipe
    text: str  # its description in the printed plan
    devices: tuple[Device, ...] = ()
    cycles: range = range(0)  # the cycle numbers that each device goes through
    duration: float
    serial_s: float | None = None  # the duration if no two devices were stressed at once
    lower_bound_s: float | None = None  # a duration that no schedule could beat
    shortest_s: float | None = None  # the shortest duration of a stage that may end early
    stress_time: float = 0.0  # the longest total stress of one device

    @abstractmethod
    def run(self, recorder: Recorder) -> None:
        """Do the work that the journal does not show as done, and leave every source at 0 V."""

    def storage_needed(self) -> dict[str, Group]:
        """Return the number and length of the rows that it needs in the store, by kind of trace."""
        return {}

    def samplings(self) -> list[AcquisitionPlan]:
        """List the ways in which it samples, so that the rehearsal can try them before any stress."""
        return []

    def pending_devices(self, history: History) -> list[Device]:
        """List the devices that have work left, and that have not failed."""
        alive = (device for device in self.devices if device.number not in history.retired)
        return [device for device in alive if not self._is_done(device.number, history)]

    def has_work(self, history: History) -> bool:
        """Return whether any of its work is left."""
        return bool(self.pending_devices(history))

    def _is_done(self, device: int, history: History) -> bool:
        return all((self.step, device, cycle) in history.stored for cycle in self.cycles)

    @property
    def _rows(self) -> int:
        """Return the number of traces, if there is one for each device and cycle."""
        return len(self.devices) * len(self.cycles)


class StressCycles(NamedTuple):
    """The stress before the traces of a stage: its bias in volts, and its times."""

    vg: float
    vd: float
    cycles: tuple[float, ...]  # the stress time of each cycle
    strict: bool = False  # whether each stress must follow the last trace with no pause
    is_last: bool = True  # whether this is the last stage of its step that stresses


@dataclass(frozen=True, kw_only=True)
class TraceStage(Stage):
    """A stage of traces of the drain current at the bias `vg` and `vd`. A stress may come before each."""

    vg: float
    vd: float
    sampling: AcquisitionPlan
    stress: StressCycles | None

    @property
    def kind(self) -> str:
        """Return the kind of its traces in the store."""
        return "recovery" if self.stress else "rtn"

    def storage_needed(self) -> dict[str, Group]:
        return {self.kind: Group(self._rows, self.sampling.samples)}

    def samplings(self) -> list[AcquisitionPlan]:
        return [self.sampling]
