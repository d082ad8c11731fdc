"""Finds the warnings for a plan that is safe to run, but whose data would be less useful than expected.

`make_plan` calls `plan_warnings`, and the warnings are printed below the plan.
"""

from collections.abc import Collection, Iterator, Sequence

from labrtn.engine.execution.stages import Stage, TraceStage
from labrtn.engine.execution.temperature import TemperatureStage
from labrtn.engine.execution.timed import TimedStage
from labrtn.errors import Diagnostic
from labrtn.sequences.survey import SurveyStage
from labrtn.sequences.sweeps import SweepStage
from labrtn.sequences.temperature import ROOM_CELSIUS
from labrtn.store.layout import SAME_CELSIUS, SWEEP

_MAX_NAMED = 8  # devices that a message lists by number


def plan_warnings(stages: Sequence[Stage], stressed_before: Collection[int]) -> Iterator[Diagnostic]:
    """Yield a warning for each of these cases.

    * The plan uses a device that an earlier run has stressed. `stressed_before` holds their numbers.
    * A step stresses a device that an earlier step has stressed under other conditions.
    * A step measures a device that has no matching Id-Vg sweep to convert its currents to threshold shifts.
    """
    if reused := {device.number for stage in stages for device in stage.devices} & set(stressed_before):
        yield Diagnostic(
            "stressed_in_earlier_run",
            f"The die's ledger shows that an earlier run stressed {_device_list(reused)}. "
            "Add `fresh: true` to `devices` to take unused ones.",
        )
    celsius = ROOM_CELSIUS
    sweeps: dict[int, list[tuple[float, float]]] = {}  # by device: drain voltage and temperature
    stresses: dict[int, set[tuple[float, ...]]] = {}  # by device: the conditions of each stress
    # The stages by step and kind; a step has one for each bias, cycle or probed device.
    parts: dict[tuple[int, object], list[Stage]] = {}
    for stage in stages:
        parts.setdefault((stage.step, getattr(stage, "kind", None)), []).append(stage)
    for group in sorted(parts.values(), key=lambda group: group[0].step):
        stage = group[0]
        numbers = list(dict.fromkeys(device.number for member in group for device in member.devices))
        if isinstance(stage, TemperatureStage):
            celsius = stage.celsius
        elif isinstance(stage, SweepStage) and stage.kind == SWEEP:
            for number in numbers:
                sweeps.setdefault(number, []).append((stage.held[0], celsius))
        elif isinstance(stage, TraceStage | SurveyStage):
            vd = stage.vd if isinstance(stage, TraceStage) else stage.survey.vd
            yield from _missing_sweep_warning(
                stage.step, {n: sweeps.get(n, []) for n in numbers}, vd, celsius
            )
        if isinstance(stage, TraceStage) and stage.stress:
            wave = (stage.timed.frequency or 0.0, stage.timed.duty) if isinstance(stage, TimedStage) else ()
            for number in numbers:
                stresses.setdefault(number, set()).add((stage.stress.vg, stage.stress.vd, celsius, *wave))
            if reused := {number for number in numbers if len(stresses[number]) > 1}:
                yield Diagnostic(
                    "stressed_in_earlier_step",
                    f"Step {stage.step + 1} stresses {_device_list(reused)} after a stress under other "
                    "conditions, so the statistics that assume fresh devices will leave these traces out. "
                    "A `matrix` step gives each condition its own devices.",
                )


def _missing_sweep_warning(
    step: int, sweeps: dict[int, list[tuple[float, float]]], vd: float, celsius: float
) -> Iterator[Diagnostic]:
    """Yield a warning if some devices have no sweep at this drain voltage and temperature."""
    without_sweep = [
        number
        for number, taken in sweeps.items()
        if not any(drain == vd and abs(at - celsius) <= SAME_CELSIUS for drain, at in taken)
    ]
    if without_sweep:
        others = sweeps[without_sweep[0]]
        nearest = " (the last one is at Vd {:g} V and {:g} °C)".format(*others[-1]) if others else ""
        yield Diagnostic(
            "no_matching_sweep",
            f"Step {step + 1} measures {_device_list(without_sweep)} at Vd {vd:g} V and {celsius:g} °C, "
            f"with no earlier Id-Vg sweep under those conditions{nearest}. The results will be in amperes, "
            "not threshold shifts. Add an `idvg` step just before it.",
        )


def _device_list(devices: Collection[int]) -> str:
    listed = ", ".join(map(str, sorted(devices)[:_MAX_NAMED]))
    if len(devices) > _MAX_NAMED:
        listed += ", ..."
    return f"device {listed}" if len(devices) == 1 else f"{len(devices)} devices ({listed})"
