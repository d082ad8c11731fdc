"""Turns a recipe into a plan for one bench.

It expands `matrix` steps, finds each step's class and devices, and hands them to the engine's planner.
`labrtn.plan`, `labrtn.run` and `labrtn.resume` all get their plan here.
"""

from collections.abc import Collection, Iterator
from functools import partial

from labrtn.config.bench import BenchFile
from labrtn.config.models import ConfigError, choices
from labrtn.core import registry
from labrtn.core.device import Device
from labrtn.engine.planning.plan import Plan
from labrtn.engine.planning.planner import StepOnDevices, plan_stages
from labrtn.engine.planning.step import Step
from labrtn.errors import InputError
from labrtn.sequences.recipe.expansion import expand
from labrtn.sequences.recipe.plan_warnings import plan_warnings
from labrtn.sequences.recipe.schema import BUILT_IN_STEPS, Recipe
from labrtn.sequences.recipe.selection import devices_of_step
from labrtn.sequences.ring import Counts
from labrtn.sequences.temperature import SetTemperature
from labrtn.sequences.wait import Wait


def make_plan(recipe: Recipe, bench: BenchFile, stressed_before: Collection[int] = ()) -> Plan:
    """Check a recipe against a bench and compute its times.

    Args:
        recipe: The recipe as the user wrote it.
        bench: The bench file.
        stressed_before: The numbers of the devices that earlier runs have stressed.

    Raises:
        InputError: If the bench cannot run the recipe. The message names the recipe's line.
    """
    expanded = expand(recipe, bench, stressed_before)
    try:
        stages = tuple(plan_stages(_steps_on_devices(expanded, bench), bench))
    except ConfigError as error:
        raise expanded.input_error(error.key_path, str(error)) from None
    return Plan(
        name=recipe.name,
        notes=recipe.notes,
        recipe=expanded,
        as_written=recipe,
        bench=bench,
        stages=stages,
        diagnostics=tuple(plan_warnings(stages, stressed_before)),
        plugins=_plugin_hashes(expanded, bench),
        replan=partial(make_plan, expanded),
    )


def _steps_on_devices(recipe: Recipe, bench: BenchFile) -> Iterator[StepOnDevices]:
    for index, written in enumerate(recipe.steps):
        step = _step(recipe, index, bench)
        yield StepOnDevices(written.key, step, _devices(recipe, index, bench, step))


def _step(recipe: Recipe, index: int, bench: BenchFile) -> Step:
    """Return the step with this index. A plug-in's step is validated only now, when its class is known."""
    written, key = recipe.steps[index], recipe.steps[index].key
    if written.temperature is not None:
        return SetTemperature(celsius=written.temperature)
    if key in BUILT_IN_STEPS:
        built_in: Step = getattr(written, key)
        return built_in
    if (schema := registry.find("step", key, bench.plugins)) is None:
        known = choices(key, [*BUILT_IN_STEPS, "devices", *registry.names("step", bench.plugins)])
        raise ConfigError(("steps", index, key), f"unknown key; {known}")
    if not (isinstance(schema, type) and issubclass(schema, Step)):
        raise InputError(f"the plug-in step '{key}' must be a subclass of labrtn.plugins.Step")
    data = (written.model_extra or {})[key]
    return recipe.part(schema, {} if data is None else data, ("steps", index, key))


def _devices(recipe: Recipe, index: int, bench: BenchFile, step: Step) -> tuple[Device, ...] | None:
    """Return a step's devices, as `StepOnDevices` holds them. Refuse a step that does not suit the chip."""
    if isinstance(step, SetTemperature):
        return ()
    if isinstance(step, Wait) and not step.has_bias:
        return None
    if bool(bench.rings) != isinstance(step, Counts):
        has = "only ring oscillators" if bench.rings else "no ring oscillators; see drivers/bench-rings.yaml"
        raise ConfigError(("steps", index, recipe.steps[index].key), f"the chip ({bench.name}) has {has}")
    return devices_of_step(recipe, index, bench)


def _plugin_hashes(recipe: Recipe, bench: BenchFile) -> dict[str, str]:
    keys = {step.key for step in recipe.steps} - set(BUILT_IN_STEPS)
    steps = [registry.find("step", key, bench.plugins) for key in keys]
    return registry.hashes(
        bench.plugins, [*steps, *(section.driver_class for section in bench.sections.values())]
    )
