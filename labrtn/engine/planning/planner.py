"""The planner: it asks each step of a recipe for its stages, and puts the stages in the order of running.

`labrtn.sequences.recipe.planning` calls it. The planner treats built-in steps and plug-ins' steps alike.
"""

from collections.abc import Iterable
from itertools import groupby, takewhile
from typing import NamedTuple

from labrtn.config.bench import BenchFile
from labrtn.config.models import ConfigError
from labrtn.core.device import Device
from labrtn.engine.execution.stages import Stage
from labrtn.engine.execution.temperature import TemperatureStage
from labrtn.engine.planning.step import PlanContext, Step, at_key


class StepOnDevices(NamedTuple):
    """A step of a recipe, with the devices that the recipe selects for it."""

    key: str  # its name in the recipe, such as "stress"
    step: Step
    # Empty for a change of temperature. None for a pause, which a probe station repeats for each device.
    devices: tuple[Device, ...] | None


def plan_stages(steps: Iterable[StepOnDevices], bench: BenchFile) -> list[Stage]:
    """Return the stages of these steps in the order of running.

    On a probe station, each device goes through all the steps up to the next change of temperature before
    the probes move on. No other device is then measured between a stress and the measurement after it.

    Raises:
        ConfigError: If the bench does not allow a step. The error's key path leads to that step.
    """
    stages, earlier = list[Stage](), list[Step]()
    for index, (key, step, devices) in enumerate(steps):
        for group in _device_groups(devices, bench, stages):
            with at_key("steps", index, key):
                stages += _plan_step(step, PlanContext(bench, index, group, tuple(earlier)))
        earlier.append(step)
    if not bench.fixture:  # an array chip; only a probe station's bench file has that section
        return stages
    # The sort is stable, so each device keeps the order of its own stages.
    blocks = (block for _, block in groupby(stages, _keeps_temperature))
    return [stage for block in blocks for stage in sorted(block, key=lambda s: [d.number for d in s.devices])]


def _device_groups(
    devices: tuple[Device, ...] | None, bench: BenchFile, before: list[Stage]
) -> list[tuple[Device, ...]]:
    """List the groups of devices for which a step is planned: one on an array chip, else one per device."""
    if not bench.fixture:
        return [devices or ()]
    if devices is None:  # each device that has been probed at this temperature gets its own pause
        at_this_temperature = takewhile(_keeps_temperature, reversed(before))
        devices = tuple({device: None for stage in at_this_temperature for device in stage.devices})
    return [(device,) for device in devices] or [()]


def _keeps_temperature(stage: Stage) -> bool:
    return not isinstance(stage, TemperatureStage)


def _plan_step(step: Step, context: PlanContext) -> list[Stage]:
    stages = list(step.plan(context))
    if not all(isinstance(stage, Stage) for stage in stages):
        raise ConfigError((), "the plug-in's `plan` must yield stages, such as those of `on_each_device`")
    return stages
