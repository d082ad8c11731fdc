"""Chooses the simulated bench on which a recipe runs when the user gives `--sim` and no simulator file."""

from labrtn.sequences.recipe.schema import Recipe

_MIN_SMU_INTERVAL = 1e-4  # seconds; faster sampling needs the B1530A


def suitable_simulator(recipe: Recipe) -> str:
    """Return the name of the built-in simulator file whose bench can run this recipe.

    A recipe that selects no devices is meant for a probe station.
    """
    steps = recipe.steps
    stresses = [step.stress for step in steps if step.stress]
    measuring = [step for step in steps if step.temperature is None]
    selects_none = bool(measuring) and recipe.devices is None and not any(step.devices for step in measuring)
    if any(step.ring for step in steps):
        return "simulator-rings"
    if any(step.matrix for step in steps):
        return "simulator-nbti"
    if selects_none and any(s.frequency or s.recovery.interval < _MIN_SMU_INTERVAL for s in stresses):
        return "probe-wgfmu"
    if selects_none or any(stress.on_the_fly for stress in stresses):
        return "probe-b1500a"
    return "simulator"
