"""Recipes: what to do, to which devices. Voltages are as applied, so those of a pMOS are negative."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from labrtn.drivers.chipfile import DeviceType, Ranges
from labrtn.drivers.flex import Sampling
from labrtn.errors import InputError
from labrtn.userfiles import builtin
from labrtn.userfiles.models import AnyCase, MistakeError, OneOrMany, Section, UserFile, choices
from labrtn.userfiles.units import Celsius, Duration, Volts
from labrtn.userfiles.yamlfile import Source

_MOST_CYCLES = 2000


class Selection(Section):
    """The devices that meet every condition given."""

    type: DeviceType | None = None
    geometry: Annotated[tuple[Annotated[str, AnyCase], ...], OneOrMany] | None = None
    rows: Ranges | None = None
    columns: Ranges | None = None
    numbers: Ranges | None = None
    first: int | None = Field(None, ge=1)
    """Keep only this many, in order of number."""


class Sweep(Section):
    start: Volts = 0.0
    stop: Volts
    points: int = Field(61, ge=2, le=10_001)
    vd: Volts


class Recording(Section):
    """The drain current over time, at constant bias."""

    vg: Volts
    vd: Volts
    duration: Duration
    interval: Duration
    points_per_decade: int | None = None
    """Keep only log-spaced samples."""

    @property
    def sampling(self) -> Sampling:
        return Sampling(self.interval, self.duration, self.points_per_decade)

    @model_validator(mode="after")
    def _the_analyzer_can(self) -> Self:
        try:
            _ = self.sampling
        except ValueError as error:
            raise MistakeError(
                ("points_per_decade" if "log" in str(error) else "interval",), str(error)
            ) from None
        return self


class Stress(Section):
    """Cycles of stress, each followed at once by a recovery trace."""

    vg: Volts
    vd: Volts = 0.0
    """Other than 0 V, this is hot-carrier stress."""
    times: Annotated[tuple[Duration, ...], OneOrMany] = Field(min_length=1)
    repeat: int = Field(1, ge=1)
    """Cycles at each stress time."""
    strict: bool = False
    """Allow no standby pause between a recovery trace and the next stress."""
    recovery: Recording

    @property
    def cycles(self) -> tuple[float, ...]:
        return tuple(time for time in self.times for _ in range(self.repeat))

    @model_validator(mode="after")
    def _not_too_many(self) -> Self:
        if len(self.times) * self.repeat > _MOST_CYCLES:
            raise MistakeError(
                ("repeat",), f"one step holds up to {_MOST_CYCLES:,} cycles; use several steps"
            )
        return self


class Step(Section):
    """One action. `devices` replaces the recipe's selection for this step."""

    temperature: Celsius | None = None
    idvg: Sweep | None = None
    stress: Stress | None = None
    rtn: Recording | None = None
    devices: Selection | None = None

    @model_validator(mode="after")
    def _one_action(self) -> Self:
        actions = [name for name in type(self).model_fields if name != "devices"]
        if sum(getattr(self, name) is not None for name in actions) != 1:
            raise ValueError(f"a step starts with '- ' and holds exactly one of: {', '.join(actions)}")
        if self.rtn and self.rtn.points_per_decade:
            raise MistakeError(("rtn", "points_per_decade"), "RTN needs evenly spaced samples")
        return self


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
