"""A stage: a step, or part of one, once it is planned. Times are in seconds."""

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
    step: int
    text: str  # for the printed plan
    devices: tuple[Device, ...] = ()
    cycles: range = range(0)  # that each device goes through
    duration: float
    serial_s: float | None = None  # if no two devices were stressed at once
    lower_bound_s: float | None = None  # measuring and overheads alone
    shortest_s: float | None = None  # of a stage that decides as it goes
    stress_time: float = 0.0  # of each device, at most

    @abstractmethod
    def run(self, recorder: Recorder) -> None:
        """Do what the journal shows to be still undone, and leave every source at 0 V."""

    def storage_needed(self) -> dict[str, Group]:
        """Return what it needs in the store."""
        return {}

    def samplings(self) -> list[AcquisitionPlan]:
        """List what it asks of the meters' sampling, so that this can be tried before any stress."""
        return []

    def pending_devices(self, history: History) -> list[Device]:
        """List the devices with work left."""
        alive = (device for device in self.devices if device.number not in history.retired)
        return [device for device in alive if not self._is_done(device.number, history)]

    def has_work(self, history: History) -> bool:
        return bool(self.pending_devices(history))

    def _is_done(self, device: int, history: History) -> bool:
        return all((self.step, device, cycle) in history.stored for cycle in self.cycles)

    @property
    def _rows(self) -> int:
        return len(self.devices) * len(self.cycles)


class StressCycles(NamedTuple):
    vg: float
    vd: float
    cycles: tuple[float, ...]  # the seconds of each
    strict: bool = False
    is_last: bool = True  # whether no later stage goes on with this stress


@dataclass(frozen=True, kw_only=True)
class TraceStage(Stage):
    """Records of the drain current at one bias, each after a stress if there is one."""

    vg: float
    vd: float
    sampling: AcquisitionPlan
    stress: StressCycles | None

    @property
    def kind(self) -> str:
        return "recovery" if self.stress else "rtn"

    def storage_needed(self) -> dict[str, Group]:
        return {self.kind: Group(self._rows, self.sampling.samples)}

    def samplings(self) -> list[AcquisitionPlan]:
        return [self.sampling]
