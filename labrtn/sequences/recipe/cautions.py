"""Warns of plans that are safe to run, but whose data would be worth less than the user expects."""

from collections.abc import Collection, Iterator, Sequence

from labrtn.engine.execution.stages import Stage, TraceStage
from labrtn.engine.execution.temperature import TemperatureStage
from labrtn.engine.execution.timed import TimedStage
from labrtn.errors import Diagnostic
from labrtn.sequences.survey import SurveyStage
from labrtn.sequences.sweeps import SweepStage
from labrtn.sequences.temperature import ROOM_CELSIUS
from labrtn.store.layout import SAME_CELSIUS, SWEEP

_MAX_NAMED = 8


def plan_warnings(stages: Sequence[Stage], stressed_before: Collection[int]) -> Iterator[Diagnostic]:
    """Yield a warning for devices that are not fresh, and for traces that no sweep can convert."""
    if reused := {device.number for stage in stages for device in stage.devices} & set(stressed_before):
        yield Diagnostic(
            "stressed_in_earlier_run",
            f"The die's ledger shows that an earlier run stressed {_named(reused)}. "
            "Add `fresh: true` to `devices` to take unused ones.",
        )
    celsius = ROOM_CELSIUS
    sweeps: dict[int, list[tuple[float, float]]] = {}  # by device: drain voltage and temperature
    stresses: dict[int, set[tuple[float, ...]]] = {}
    parts: dict[
        tuple[int, object], list[Stage]
    ] = {}  # a step has a stage for each bias, cycle or probed device
    for stage in stages:
        parts.setdefault((stage.step, getattr(stage, "kind", None)), []).append(stage)
    for _, alike in sorted(parts.items(), key=lambda part: part[0][0]):
        stage, numbers = alike[0], list({device.number: None for each in alike for device in each.devices})
        if isinstance(stage, TemperatureStage):
            celsius = stage.celsius
        elif isinstance(stage, SweepStage) and stage.kind == SWEEP:
            for number in numbers:
                sweeps.setdefault(number, []).append((stage.held[0], celsius))
        elif isinstance(stage, TraceStage | SurveyStage):
            vd = stage.vd if isinstance(stage, TraceStage) else stage.survey.vd
            yield from _unconverted(stage.step, {n: sweeps.get(n, []) for n in numbers}, vd, celsius)
        if isinstance(stage, TraceStage) and stage.stress:
            wave = (stage.timed.frequency or 0.0, stage.timed.duty) if isinstance(stage, TimedStage) else ()
            for number in numbers:
                stresses.setdefault(number, set()).add((stage.stress.vg, stage.stress.vd, celsius, *wave))
            if reused := {number for number in numbers if len(stresses[number]) > 1}:
                yield Diagnostic(
                    "stressed_in_earlier_step",
                    f"Step {stage.step + 1} stresses {_named(reused)} after a stress under other conditions, "
                    "so the statistics that assume fresh devices will leave these traces out. "
                    "A `matrix` step gives each condition its own devices.",
                )


def _unconverted(
    step: int, sweeps: dict[int, list[tuple[float, float]]], vd: float, celsius: float
) -> Iterator[Diagnostic]:
    lacking = [
        number
        for number, taken in sweeps.items()
        if not any(drain == vd and abs(at - celsius) <= SAME_CELSIUS for drain, at in taken)
    ]
    if lacking:
        others = sweeps[lacking[0]]
        nearest = " (the last one is at Vd {:g} V and {:g} °C)".format(*others[-1]) if others else ""
        yield Diagnostic(
            "no_matching_sweep",
            f"Step {step + 1} measures {_named(lacking)} at Vd {vd:g} V and {celsius:g} °C, with no earlier "
            f"Id-Vg sweep under those conditions{nearest}. The results will be in amperes, not threshold "
            "shifts. Add an `idvg` step just before it.",
        )


def _named(devices: Collection[int]) -> str:
    listed = ", ".join(map(str, sorted(devices)[:_MAX_NAMED])) + ", ..." * (len(devices) > _MAX_NAMED)
    return f"device {listed}" if len(devices) == 1 else f"{len(devices)} devices ({listed})"
