"""Turns `matrix` steps and `fresh` selections into plain steps on numbered devices.

A run stores the result, so it resumes on the same devices whatever has been stressed since.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from labrtn.config.bench import BenchFile
from labrtn.config.models import MistakeError
from labrtn.config.yamlfile import Source
from labrtn.core.device import Device
from labrtn.sequences.recipe.schema import Matrix, Recipe, Selection, Step
from labrtn.sequences.recipe.selection import devices_of_step
from labrtn.sequences.stress import Stress
from labrtn.sequences.sweeps import Sweep


@dataclass
class _ExpandedSource(Source):
    """Points a mistake in an expanded step at the step that the user wrote."""

    origins: list[tuple[int, bool]] = field(default_factory=list)  # its index, and whether it is a matrix

    def describe(self, place: Sequence[str | int], problem: str) -> str:
        if len(place) > 1 and place[0] == "steps":
            (index, is_matrix), keys = self.origins[int(place[1])], place[2:]
            if is_matrix:
                keys = ["matrix", *(key for key in keys if key != "stress")]
            place = ("steps", index, *keys)
        return super().describe(place, problem)


def expand(recipe: Recipe, bench: BenchFile, stressed_before: Collection[int] = ()) -> Recipe:
    """Return the recipe with no `matrix` and no `fresh`.

    The recipe's own selection is fresh as the run begins, and a step's selection is fresh as the step begins.
    """
    selections = [recipe.devices, *(step.devices for step in recipe.steps)]
    if not any(step.matrix for step in recipe.steps) and not any(each and each.fresh for each in selections):
        return recipe
    steps, origins, stressed = list[Step](), list[tuple[int, bool]](), set(stressed_before)
    for index, step in enumerate(recipe.steps):
        plain = [step]
        if step.temperature is None and not (step.wait and not step.wait.has_bias):
            try:
                devices = devices_of_step(recipe, index, bench, stressed if step.devices else stressed_before)
                if step.matrix:
                    cells = _deal([d for d in devices if d.number not in stressed], step.matrix, index)
                    plain = list(_cell_steps(step.matrix, cells, bench))
                else:
                    plain = [step.model_copy(update={"devices": _numbered(devices)})]
            except MistakeError as error:
                raise recipe.mistake(error.place, str(error)) from None
        stressed.update(
            n for each in plain if each.stress and each.devices for n in each.devices.numbers or ()
        )
        steps += plain
        origins += [(index, step.matrix is not None)] * len(plain)
    expanded = recipe.model_copy(update={"steps": tuple(steps), "devices": None})
    expanded._source = _ExpandedSource(recipe._source.name, recipe._source.lines, origins)
    return expanded


def _numbered(devices: Sequence[Device]) -> Selection:
    return Selection(numbers=tuple(sorted(device.number for device in devices)))


def _deal(fresh: list[Device], matrix: Matrix, step: int) -> list[list[Device]]:
    """Deal devices to the cells in a randomised block design.

    Each block of neighbours gives one device to every cell, so a gradient across the chip biases no cell.
    """
    cells: list[list[Device]] = [[] for _ in range(len(matrix.vg) * max(len(matrix.temperature), 1))]
    rng = np.random.default_rng(0)  # the same recipe on the same die gets the same devices
    for geometry in dict.fromkeys(device.geometry for device in fresh) or ["any size"]:
        alike = [device for device in fresh if device.geometry == geometry]
        blocks = matrix.per_cell or max(len(alike) // len(cells), 1)
        if len(alike) < blocks * len(cells):
            raise MistakeError(
                ("steps", step, "matrix", "per_cell"),
                f"{len(cells)} cells of {blocks} need {blocks * len(cells)} fresh devices of {geometry}, "
                f"but the selection has {len(alike)}",
            )
        for block in np.array_split(np.arange(len(alike)), blocks):
            for cell, position in zip(cells, rng.permutation(block), strict=False):
                cell.append(alike[position])
    return cells


def _cell_steps(matrix: Matrix, cells: list[list[Device]], bench: BenchFile) -> Iterator[Step]:
    read = matrix.recovery
    limit = bench.limit(bench.role(cells[0][0].number, "measure", "gate")).volts
    stop = math.copysign(min(2 * abs(read.vg), limit), read.vg)
    sweep, dealt = matrix.idvg or Sweep(stop=stop, vd=read.vd), iter(cells)
    shared = {name: getattr(matrix, name) for name in Stress.model_fields if name != "vg"}
    for celsius in matrix.temperature or [None]:
        if celsius is not None:
            yield Step(temperature=celsius)
        for vg in matrix.vg:
            devices = _numbered(next(dealt))
            yield Step(idvg=sweep, devices=devices)
            yield Step(stress=Stress(vg=vg, **shared), devices=devices)
            yield Step(idvg=sweep, devices=devices)
