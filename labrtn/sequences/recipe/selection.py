"""Finds the devices on a bench that meet the conditions under `devices` in a recipe."""

from collections.abc import Container

from labrtn.config.bench import BenchFile
from labrtn.config.models import ConfigError, choices
from labrtn.config.yamlfile import KeyPath
from labrtn.core.device import Device
from labrtn.sequences.recipe.schema import Recipe, Selection


def devices_of_step(
    recipe: Recipe, step: int, bench: BenchFile, stressed: Container[int] = ()
) -> tuple[Device, ...]:
    """Return the devices of the step with this index.

    `stressed` holds the numbers of those that are not fresh.

    A step's own selection replaces the recipe's. On a probe station, no selection means every device.

    Raises:
        ConfigError: If no device is selected, or if the devices are not all of one type.
    """
    own = recipe.steps[step].devices
    key_path: KeyPath = ("steps", step, "devices") if own else ("devices",)
    default = Selection() if bench.fixture else None
    selection = own or recipe.devices or default
    if selection is None:
        raise ConfigError(
            ("steps", step), "no devices are selected; add `devices:` to the recipe or to this step"
        )
    devices = _select(selection, bench, key_path, stressed)
    if len({device.type for device in devices}) > 1:
        raise ConfigError(
            key_path, "nMOS and pMOS need voltages of opposite sign; add `type: nmos` or `type: pmos`"
        )
    return devices


def _select(
    selection: Selection, bench: BenchFile, key_path: KeyPath, stressed: Container[int]
) -> tuple[Device, ...]:
    """Return the devices that meet every condition. `key_path` leads to the selection, for error messages."""
    devices = list(bench.devices.values())
    conditions = {"geometry": "geometry", "rows": "row", "columns": "column", "numbers": "number"}
    chosen = [device for device in devices if selection.type in (None, device.type)]
    for key, attribute in conditions.items():
        if (wanted := getattr(selection, key)) is not None:
            present = dict.fromkeys(getattr(device, attribute) for device in devices)
            if unknown := [value for value in wanted if value not in present]:
                allowed = (
                    choices(unknown[0], present)
                    if key == "geometry"
                    else f"it has {min(present)} to {max(present)}"
                )
                raise ConfigError((*key_path, key), f"the chip has no {attribute} {unknown[0]}; {allowed}")
            members = set(wanted)
            chosen = [device for device in chosen if getattr(device, attribute) in members]
    if not chosen:
        raise ConfigError(key_path, "no device meets all these conditions")
    if selection.fresh:
        chosen = [device for device in chosen if device.number not in stressed]
    if not chosen:
        raise ConfigError(
            (*key_path, "fresh"), "every device that meets the other conditions has been stressed"
        )
    if selection.first and selection.first > len(chosen):
        raise ConfigError((*key_path, "first"), f"only {len(chosen)} devices meet the other conditions")
    return tuple(chosen[: selection.first])
