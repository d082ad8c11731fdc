"""Recipes: what to do, to which devices. Voltages are as applied, so those of a pMOS are negative."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import ConfigDict, Field, model_validator

from labrtn.config import builtin
from labrtn.config.chip import DeviceType, Ranges
from labrtn.config.models import AnyCase, MistakeError, OneOrMany, Section, UserFile, choices
from labrtn.config.yamlfile import Source
from labrtn.core.units import Celsius, Volts
from labrtn.errors import InputError
from labrtn.sequences.ring import Counts
from labrtn.sequences.stress import Recording, Stress
from labrtn.sequences.survey import Survey
from labrtn.sequences.sweeps import OutputSweep, Sweep
from labrtn.sequences.wait import WaitOrDuration

_MAX_LEVELS = 30  # of a matrix's voltages, and of its temperatures


class Selection(Section):
    """The devices that meet every condition given."""

    type: DeviceType | None = None
    geometry: Annotated[tuple[Annotated[str, AnyCase], ...], OneOrMany] | None = None
    rows: Ranges | None = None
    columns: Ranges | None = None
    numbers: Ranges | None = None
    fresh: bool = False
    """Keep only devices that have never been stressed, by the die's ledger and this recipe."""
    first: int | None = Field(None, ge=1)
    """Keep only this many, in order of number."""


class Matrix(Stress):
    """Cycles at each pair of a gate voltage and a temperature. Each such cell gets its own fresh devices."""

    vg: Annotated[tuple[Volts, ...], OneOrMany] = Field(min_length=1, max_length=_MAX_LEVELS)  # type: ignore[assignment]
    temperature: Annotated[tuple[Celsius, ...], OneOrMany] = Field((), max_length=_MAX_LEVELS)
    """Without it, the temperature stays as it is."""
    per_cell: int | None = Field(None, ge=1)
    """Devices of each geometry in each cell. Without it, all the fresh ones are shared out."""
    idvg: Sweep | None = None
    """Taken before and after the stress. By default it runs from 0 V to twice the recovery's gate voltage."""


class Step(Section):
    """One action. `devices` replaces the recipe's selection for this step.

    Any other single key names the step of a plug-in, whose keys stay plain data until the recipe is planned.
    """

    model_config = ConfigDict(extra="allow")

    temperature: Celsius | None = None
    idvg: Sweep | None = None
    stress: Stress | None = None
    rtn: Recording | None = None
    survey: Survey | None = None
    ring: Counts | None = None
    matrix: Matrix | None = None
    idvd: OutputSweep | None = None
    wait: WaitOrDuration | None = None
    devices: Selection | None = None

    @property
    def key(self) -> str:
        """The name of its action."""
        return self._keys[0]

    @property
    def _keys(self) -> list[str]:
        return [*(name for name in ACTIONS if getattr(self, name) is not None), *(self.model_extra or ())]

    @model_validator(mode="after")
    def _one_action(self) -> Self:
        if len(self._keys) > 1 and self.model_extra:
            key = self._keys[-1]
            raise MistakeError((key,), f"unknown key; {choices(key, type(self).model_fields)}")
        if len(self._keys) != 1:
            raise ValueError(f"a step starts with '- ' and holds exactly one of: {', '.join(ACTIONS)}")
        return self


ACTIONS = [name for name in Step.model_fields if name != "devices"]


class Recipe(UserFile):
    name: str
    notes: str = ""
    devices: Selection | None = None
    steps: tuple[Step, ...] = Field(min_length=1)


RecipeLike = str | os.PathLike[str] | Mapping[str, Any]


def builtin_recipes() -> dict[str, Path]:
    return {path.stem: path for path in sorted((builtin.ROOT / "sequences").glob("*.yaml"))}


def load_recipe(recipe: RecipeLike) -> Recipe:
    """From a file, a built-in name, or a dict that is laid out like the file."""
    if isinstance(recipe, Mapping):
        return Recipe.parse(recipe, Source("the recipe"))
    if Path(recipe).is_file():
        return Recipe.load(Path(recipe))
    names = builtin_recipes()
    if str(recipe).lower() not in names:
        raise InputError(f"'{recipe}' is neither a file nor a built-in recipe; {choices(str(recipe), names)}")
    return Recipe.load(names[str(recipe).lower()])
