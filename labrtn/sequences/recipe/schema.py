"""The schema of a recipe, which is the file that says what to do and to which devices, and how to load one.

Voltages in a recipe are as applied, so those of a pMOS are negative.
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import ConfigDict, Field, model_validator

from labrtn.config import builtin
from labrtn.config.chip import DeviceType, Ranges
from labrtn.config.models import AnyCase, ConfigError, ConfigSection, OneOrMany, UserFile, choices
from labrtn.config.yamlfile import SourceMap
from labrtn.core.units import Celsius
from labrtn.errors import InputError
from labrtn.sequences.matrix import Matrix
from labrtn.sequences.ring import Counts
from labrtn.sequences.rtn import Recording
from labrtn.sequences.stress import Stress
from labrtn.sequences.survey import Survey
from labrtn.sequences.sweeps import OutputSweep, Sweep
from labrtn.sequences.wait import WaitOrDuration


class Selection(ConfigSection):
    """The devices that meet every condition given."""

    type: DeviceType | None = None
    geometry: Annotated[tuple[Annotated[str, AnyCase], ...], OneOrMany] | None = None
    rows: Ranges | None = None
    columns: Ranges | None = None
    numbers: Ranges | None = None
    fresh: bool = False
    """Keep only the devices that neither this recipe nor, by the die's ledger, an earlier run has stressed.
    """
    first: int | None = Field(None, ge=1)
    """Keep only this many, in order of number."""


class RecipeStep(ConfigSection):
    """One entry of `steps`. It holds one step, and may hold `devices` to replace the recipe's selection.

    A key that is not built in names a plug-in's step. Its value stays plain data until the recipe is planned,
    because only the bench file says which plug-ins there are.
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
        """Return the step's name, such as "stress"."""
        return self._keys[0]

    @property
    def _keys(self) -> list[str]:
        return [
            *(name for name in BUILT_IN_STEPS if getattr(self, name) is not None),
            *(self.model_extra or ()),
        ]

    @model_validator(mode="after")
    def _one_step(self) -> Self:
        if len(self._keys) > 1 and self.model_extra:
            key = self._keys[-1]
            raise ConfigError((key,), f"unknown key; {choices(key, type(self).model_fields)}")
        if len(self._keys) != 1:
            raise ValueError(f"a step starts with '- ' and holds exactly one of: {', '.join(BUILT_IN_STEPS)}")
        return self


BUILT_IN_STEPS = [name for name in RecipeStep.model_fields if name != "devices"]


class Recipe(UserFile):
    """An experiment: a list of steps, and the devices to which they apply."""

    name: str
    notes: str = ""
    devices: Selection | None = None
    steps: tuple[RecipeStep, ...] = Field(min_length=1)


RecipeLike = str | os.PathLike[str] | Mapping[str, Any]


def builtin_recipes() -> dict[str, Path]:
    """Return the file of each built-in recipe, by name."""
    return {path.stem: path for path in sorted((builtin.ROOT / "sequences").glob("*.yaml"))}


def load_recipe(recipe: RecipeLike) -> Recipe:
    """Load a recipe from a file, a built-in name or a dict. Raises InputError if it is not valid."""
    if isinstance(recipe, Mapping):
        return Recipe.parse(recipe, SourceMap("the recipe"))
    if Path(recipe).is_file():
        return Recipe.load(Path(recipe))
    names = builtin_recipes()
    if str(recipe).lower() not in names:
        raise InputError(f"'{recipe}' is neither a file nor a built-in recipe; {choices(str(recipe), names)}")
    return Recipe.load(names[str(recipe).lower()])
