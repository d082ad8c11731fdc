"""The plan: a recipe's stages with their times, computed before any output is switched on.

`labrtn.sequences.recipe.planning` makes a plan, `labrtn plan` prints it, and the runner executes it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import TypedDict

from labrtn.config.bench import BenchFile
from labrtn.config.instruments import ProberSettings
from labrtn.config.models import UserFile
from labrtn.core.device import Device
from labrtn.core.units import show
from labrtn.core.waveform import Waveform
from labrtn.engine.execution.fingerprint import REFERENCE_DEVICES
from labrtn.engine.execution.screening import screening_time
from labrtn.engine.execution.stages import Stage
from labrtn.engine.execution.timed import TimedStage
from labrtn.errors import Diagnostic
from labrtn.store.layout import SWEEPS, Group

_BYTES_PER_SAMPLE = 13  # before compression: current, time and status
_BYTES_PER_TRACE = 16_000  # for file-system blocks, journal lines and results
_TEXT_COLUMN = 28  # where a step's description begins in the printed plan
_TYPES = {"nmos": "nMOS", "pmos": "pMOS", "ring": "rings"}


class PlanSummary(TypedDict):
    """The totals of a plan. `Plan.summary` explains the keys."""

    name: str
    duration_s: float
    shortest_s: float
    serial_s: float
    lower_bound_s: float
    devices: int
    traces: int
    sweeps: int
    bytes: int
    warnings: list[str]
    codes: list[str]


@dataclass(frozen=True, kw_only=True)
class Plan:
    """A recipe that has been checked against a bench and scheduled. Print it to read it.

    Attributes:
        name: The recipe's name.
        notes: The recipe's notes.
        recipe: The recipe, with `matrix` and `fresh` expanded into plain steps.
        as_written: The recipe as the user wrote it.
        bench: The bench file.
        stages: The pieces of work, in the order of running.
        diagnostics: The warnings, each with its code.
        plugins: The SHA-256 of each plug-in's file, by path.
        replan: A function that plans the same recipe for another bench file.

    Example:
        >>> import labrtn
        >>> plan = labrtn.plan({"name": "pause", "steps": [{"wait": "1 h"}]}, sim=True)
        >>> round(plan.summary()["duration_s"] / 60), plan.warnings
        (60, [])
    """

    name: str
    notes: str
    recipe: UserFile
    as_written: UserFile
    bench: BenchFile
    stages: tuple[Stage, ...]
    diagnostics: tuple[Diagnostic, ...]
    plugins: dict[str, str]
    replan: Callable[[BenchFile], "Plan"] = field(compare=False)

    @property
    def warnings(self) -> list[str]:
        """Return the message of each warning."""
        return [diagnostic.message for diagnostic in self.diagnostics]

    @property
    def stress(self) -> dict[int, float]:
        """Return the planned stress time of each device, in seconds, by device number."""
        seconds: dict[int, float] = {}
        for stage in self.stages:
            if not stage.stress_time:
                continue
            for device in stage.devices:
                seconds[device.number] = seconds.get(device.number, 0.0) + stage.stress_time
        return seconds

    @property
    def devices(self) -> list[Device]:
        """Return the devices that the plan uses, in order of number."""
        return sorted({device for stage in self.stages for device in stage.devices}, key=lambda d: d.number)

    @property
    def groups(self) -> dict[str, Group]:
        """Return the size of the arrays that the run needs for each kind of trace or sweep."""
        groups: dict[str, Group] = {}
        for kind, need in self._storage_needs():
            before = groups.get(kind, Group(0, 0))
            groups[kind] = replace(
                need, rows=before.rows + need.rows, samples=max(before.samples, need.samples)
            )
        return groups

    @property
    def waveforms(self) -> list[Waveform]:
        """Return the waveforms that a B1530A will play, one for each stress cycle."""
        return [
            waveform for stage in self.stages if isinstance(stage, TimedStage) for waveform in stage.waveforms
        ]

    def summary(self) -> PlanSummary:
        """Return the plan's totals, as `labrtn plan --json` prints them.

        Returns:
            A dict with the recipe's `name`, the counts `devices`, `traces` and `sweeps`, the size `bytes`
            before compression, and the `warnings` with their `codes`. It has four times in seconds.
            `duration_s` is the planned duration. `serial_s` is the duration if the devices were stressed one
            at a time. No schedule can be shorter than `lower_bound_s`. A survey can end early, so its counts
            and duration are upper limits, and `shortest_s` is the duration if it ends as early as it can.
        """
        storage, stages = self._storage_needs(), self.stages
        overhead = self.bench.power_time
        if self.bench.fixture:
            overhead += self._prober_time()
        else:
            overhead += REFERENCE_DEVICES * screening_time(self.bench)  # the die's fingerprint
        return {
            "name": self.name,
            "duration_s": overhead + sum(stage.duration for stage in stages),
            "shortest_s": overhead + sum(stage.shortest_s or stage.duration for stage in stages),
            "serial_s": overhead + sum(stage.serial_s or stage.duration for stage in stages),
            "lower_bound_s": overhead
            + sum(stage.lower_bound_s or stage.shortest_s or stage.duration for stage in stages),
            "devices": len(self.devices),
            "traces": sum(need.rows for kind, need in storage if kind not in SWEEPS),
            "sweeps": sum(need.rows for kind, need in storage if kind in SWEEPS),
            "bytes": sum(
                need.rows * (_BYTES_PER_TRACE + need.samples * _BYTES_PER_SAMPLE) for _, need in storage
            ),
            "warnings": self.warnings,
            "codes": [diagnostic.code for diagnostic in self.diagnostics],
        }

    def __str__(self) -> str:
        """Return the plan as text: a line for each step, then the totals and the warnings."""
        lines = [f"{self.name}, on chip {self.bench.chip_id} ({self.bench.name})"]
        total = self.summary()
        by_line: dict[tuple[int, str], list[Stage]] = {}
        for stage in sorted(self.stages, key=lambda stage: stage.step):
            by_line.setdefault((stage.step, stage.text), []).append(stage)
        for (step, text), stages in by_line.items():
            first, *rest = text.splitlines() or [""]
            devices = list({device for stage in stages for device in stage.devices})
            device_text = f"{len(devices)} {_TYPES[devices[0].type]}" if devices else ""
            lines.append(
                f"{step + 1:3}. {show(sum(s.duration for s in stages), 's'):>10}  {device_text:<10} {first}"
            )
            lines += [" " * _TEXT_COLUMN + line for line in rest]
        if self.bench.fixture and len(self.devices) > 1:
            lines.append(
                "At each temperature, one device goes through all the steps before the next device starts"
            )
        longest, shortest = show(total["duration_s"], "s"), show(total["shortest_s"], "s")
        serial, bound = show(total["serial_s"], "s"), show(total["lower_bound_s"], "s")
        sizes = (
            f"{total['traces']:,} traces and {total['sweeps']:,} sweeps, up to {show(total['bytes'], 'B')}"
        )
        if shortest != longest:
            lines += [f"Duration between {shortest} and {longest}", f"At most {sizes}"]
        else:
            lines += [f"Duration {longest} (in series {serial}; lower bound {bound})", sizes]
        return "\n".join([*lines, *(f"! {warning}" for warning in self.warnings)])

    __repr__ = __str__

    def _prober_time(self) -> float:
        """Return the seconds spent moving the probes."""
        direct, prober = self.bench.fixture, self.bench.prober or ProberSettings()
        visits = groupby(stage.devices[0].number for stage in self.stages if stage.devices)
        return prober.move_time * sum(len(direct.sharing(device)) > 1 for device, _ in visits if direct)

    def _storage_needs(self) -> list[tuple[str, Group]]:
        return [need for stage in self.stages for need in stage.storage_needed().items()]
