"""Has each step of a recipe check and time itself against the bench, and puts the stages in order."""

from collections.abc import Iterator
from typing import Any

from labrtn.config.bench import BenchFile
from labrtn.config.models import MistakeError, choices
from labrtn.core import registry
from labrtn.core.device import Device
from labrtn.engine.execution.stages import Stage
from labrtn.engine.planning.step import Action, PlanContext, within
from labrtn.errors import InputError
from labrtn.sequences.recipe.schema import ACTIONS, Recipe
from labrtn.sequences.recipe.selection import devices_of_step
from labrtn.sequences.ring import Counts
from labrtn.sequences.temperature import ROOM, plan_temperature
from labrtn.sequences.wait import Wait


def plan_stages(recipe: Recipe, bench: BenchFile) -> Iterator[Stage]:
    """Yield the stages in the order of running.

    On a probe station each device goes through all the steps up to the next `temperature` before the probes
    move on, so that no other device's turn comes between its stress and its next measurement.
    """
    celsius, earlier, stages = ROOM, list[Action](), list[Stage]()
    try:
        for index, step in enumerate(recipe.steps):
            if step.temperature is not None:
                yield from _in_order(stages, bench)
                with within("steps", index, "temperature"):
                    yield plan_temperature(bench, index, celsius, step.temperature)
                celsius, stages = step.temperature, []
                continue
            action = action_of(recipe, index, bench)
            for devices in _groups(recipe, index, bench, action, stages):
                with within("steps", index, step.key):
                    stages += _planned(action, PlanContext(bench, index, devices, tuple(earlier)))
            earlier.append(action)
    except MistakeError as error:
        raise recipe.mistake(error.place, str(error)) from None
    yield from _in_order(stages, bench)


def action_of(recipe: Recipe, index: int, bench: BenchFile) -> Action:
    """Return a step's action. That of a plug-in is checked against its schema only now."""
    key = recipe.steps[index].key
    value: Any = getattr(recipe.steps[index], key) if key in ACTIONS else None
    if isinstance(value, Action):
        return value
    if (schema := registry.find("step", key, bench.plugins)) is None:
        known = choices(key, [*ACTIONS, "devices", *registry.names("step", bench.plugins)])
        raise MistakeError(("steps", index, key), f"unknown key; {known}")
    if not (isinstance(schema, type) and issubclass(schema, Action)):
        raise InputError(f"the plug-in step '{key}' must be a subclass of labrtn.plugins.Step")
    data = (recipe.steps[index].model_extra or {})[key]
    return recipe.part(schema, {} if data is None else data, ("steps", index, key))


def _groups(
    recipe: Recipe, index: int, bench: BenchFile, action: Action, before: list[Stage]
) -> list[tuple[Device, ...]]:
    """List the sets of devices for which a step is planned. `before` holds this temperature's stages."""
    if isinstance(action, Wait) and not action.has_bias:
        visited = {device.number: device for stage in before for device in stage.devices}
        return [(device,) for device in visited.values()] if bench.fixture and visited else [()]
    if bool(bench.rings) != isinstance(action, Counts):
        has = "only ring oscillators" if bench.rings else "no ring oscillators; see drivers/bench-rings.yaml"
        raise MistakeError(("steps", index, recipe.steps[index].key), f"the chip ({bench.name}) has {has}")
    devices = devices_of_step(recipe, index, bench)
    return [(device,) for device in devices] if bench.fixture else [devices]


def _planned(action: Action, context: PlanContext) -> list[Stage]:
    stages = list(action.plan(context))
    if not all(isinstance(stage, Stage) for stage in stages):
        raise MistakeError((), "the plug-in's `plan` must yield stages, such as those of `on_each_device`")
    return stages


def _in_order(stages: list[Stage], bench: BenchFile) -> list[Stage]:
    return sorted(stages, key=lambda s: [d.number for d in s.devices]) if bench.fixture else stages
