"""Replaces a recipe's `matrix` steps and `fresh` selections by plain steps on numbered devices.

Which devices are fresh (never stressed) changes as a run goes on. A run therefore stores the expanded recipe,
and resumes on the same devices whatever has been stressed since.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field

from labrtn.config.bench import BenchFile
from labrtn.config.models import ConfigError
from labrtn.config.yamlfile import SourceMap
from labrtn.core.device import Device
from labrtn.sequences.matrix import Matrix, assign_devices
from labrtn.sequences.recipe.schema import Recipe, RecipeStep, Selection
from labrtn.sequences.recipe.selection import devices_of_step
from labrtn.sequences.stress import Stress
from labrtn.sequences.sweeps import Sweep


@dataclass
class _ExpandedSource(SourceMap):
    """The source of an expanded recipe. It reports an error at the step that the user wrote."""

    # For each expanded step: the index of the written step, and whether that is a matrix.
    origins: list[tuple[int, bool]] = field(default_factory=list)

    def describe(self, key_path: Sequence[str | int], problem: str) -> str:
        if len(key_path) > 1 and key_path[0] == "steps":
            index, is_matrix = self.origins[int(key_path[1])]
            keys = key_path[2:]
            if is_matrix:
                keys = ["matrix", *(key for key in keys if key != "stress")]
            key_path = ("steps", index, *keys)
        return super().describe(key_path, problem)


def expand(recipe: Recipe, bench: BenchFile, stressed_before: Collection[int] = ()) -> Recipe:
    """Return the recipe with no `matrix` and no `fresh`. A recipe that has neither is returned as it is.

    In the recipe's own selection, `fresh` means fresh when the run begins. In a step's selection, it means
    fresh when that step begins. `stressed_before` holds the devices that earlier runs have stressed.
    """
    selections = [recipe.devices, *(step.devices for step in recipe.steps)]
    has_fresh = any(selection and selection.fresh for selection in selections)
    if not has_fresh and not any(step.matrix for step in recipe.steps):
        return recipe
    steps: list[RecipeStep] = []
    origins: list[tuple[int, bool]] = []
    stressed = set(stressed_before)
    for index, step in enumerate(recipe.steps):
        plain = [step]
        is_pause = step.wait and not step.wait.has_bias
        if step.temperature is None and not is_pause:
            try:
                devices = devices_of_step(recipe, index, bench, stressed if step.devices else stressed_before)
                if step.matrix:
                    cells = assign_devices(
                        [d for d in devices if d.number not in stressed], step.matrix, index
                    )
                    plain = list(_cell_steps(step.matrix, cells, bench))
                else:
                    plain = [step.model_copy(update={"devices": _selection_of(devices)})]
            except ConfigError as error:
                raise recipe.input_error(error.key_path, str(error)) from None
        for plain_step in plain:
            if plain_step.stress and plain_step.devices:
                stressed.update(plain_step.devices.numbers or ())
        steps += plain
        origins += [(index, step.matrix is not None)] * len(plain)
    expanded = recipe.model_copy(update={"steps": tuple(steps), "devices": None})
    expanded._source = _ExpandedSource(recipe._source.name, recipe._source.lines, origins)
    return expanded


def _selection_of(devices: Sequence[Device]) -> Selection:
    return Selection(numbers=tuple(sorted(device.number for device in devices)))


def _cell_steps(matrix: Matrix, cells: list[list[Device]], bench: BenchFile) -> Iterator[RecipeStep]:
    """Yield a matrix's plain steps: each temperature, and for each cell a sweep, the stress and a sweep."""
    recovery = matrix.recovery
    any_device = cells[0][0]
    limit = bench.limit(bench.role(any_device.number, "measure", "gate")).volts
    stop = math.copysign(min(2 * abs(recovery.vg), limit), recovery.vg)
    sweep = matrix.idvg or Sweep(stop=stop, vd=recovery.vd)
    assigned = iter(cells)
    shared = {name: getattr(matrix, name) for name in Stress.model_fields if name != "vg"}
    for celsius in matrix.temperature or [None]:
        if celsius is not None:
            yield RecipeStep(temperature=celsius)
        for vg in matrix.vg:
            devices = _selection_of(next(assigned))
            yield RecipeStep(idvg=sweep, devices=devices)
            yield RecipeStep(stress=Stress(vg=vg, **shared), devices=devices)
            yield RecipeStep(idvg=sweep, devices=devices)
