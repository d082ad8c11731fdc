"""The recipe step `matrix`: the same stress cycles at several gate voltages and temperatures.

Each pair of a voltage and a temperature is a cell of the matrix, and gets its own fresh (never stressed)
devices. `labrtn.sequences.recipe.expansion` replaces the step by plain steps before the recipe is planned.
"""

from typing import Annotated

import numpy as np
from pydantic import Field

from labrtn.config.models import ConfigError, OneOrMany
from labrtn.core.device import Device
from labrtn.core.units import Celsius, Volts
from labrtn.sequences.stress import Stress
from labrtn.sequences.sweeps import Sweep

_MAX_LEVELS = 30  # the largest number of voltages, and of temperatures


class Matrix(Stress):
    """Stress cycles at each pair of a gate voltage and a temperature.

    Each such cell gets its own fresh devices.
    """

    vg: Annotated[tuple[Volts, ...], OneOrMany] = Field(min_length=1, max_length=_MAX_LEVELS)  # type: ignore[assignment]
    temperature: Annotated[tuple[Celsius, ...], OneOrMany] = Field((), max_length=_MAX_LEVELS)
    """The temperatures. Without this key, the temperature stays as it is."""
    per_cell: int | None = Field(None, ge=1)
    """The number of devices of each geometry in each cell. By default, all fresh devices are shared out."""
    idvg: Sweep | None = None
    """The sweep before and after the stress. By default it goes from 0 V to twice the recovery's `vg`."""


def assign_devices(fresh: list[Device], matrix: Matrix, step: int) -> list[list[Device]]:
    """Return the devices of each cell, chosen in a randomized block design.

    Each block of neighbouring devices gives one device to every cell, so a gradient across the chip biases no
    cell. `step` is the matrix's position in the recipe, for the error message.

    Raises:
        ConfigError: If there are too few fresh devices.
    """
    cells: list[list[Device]] = [[] for _ in range(len(matrix.vg) * max(len(matrix.temperature), 1))]
    rng = np.random.default_rng(0)  # the same recipe on the same die gets the same devices
    for geometry in dict.fromkeys(device.geometry for device in fresh) or ["any size"]:
        same_size = [device for device in fresh if device.geometry == geometry]
        blocks = matrix.per_cell or max(len(same_size) // len(cells), 1)
        if len(same_size) < blocks * len(cells):
            raise ConfigError(
                ("steps", step, "matrix", "per_cell"),
                f"{len(cells)} cells of {blocks} need {blocks * len(cells)} fresh devices of {geometry}, "
                f"but the selection has {len(same_size)}",
            )
        for block in np.array_split(np.arange(len(same_size)), blocks):
            for cell, position in zip(cells, rng.permutation(block), strict=False):
                cell.append(same_size[position])
    return cells
