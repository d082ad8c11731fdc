"""A stage's schedule as the timed actions that are still to do.

After a stop the same schedule goes on, moved in time. A stress that was cut short gets only what it lacks.
"""

from bisect import bisect_left, insort
from typing import Literal, NamedTuple

from labrtn.engine.execution.history import History
from labrtn.engine.execution.stages import Stage
from labrtn.engine.scheduling.scheduler import Schedule
from labrtn.engine.scheduling.window import Window


class Action(NamedTuple):
    at: float
    what: Literal[
        "stress", "measure", "retrigger", "release", "restress"
    ]  # restress: from the window straight to stress
    device: int
    cycle: int  # its index within the stage


def timeline(stage: Stage, schedule: Schedule, history: History) -> list[Action]:
    window = schedule.window
    offsets, stress, own_switch = (
        schedule.offsets.tolist(),
        schedule.stress.tolist(),
        schedule.own_switch.tolist(),
    )
    actions: list[Action] = []
    unplanned: list[tuple[Action, float]] = []  # stresses to fit in, each with its window's time
    for start, number in zip(
        schedule.starts.tolist(), (device.number for device in stage.devices), strict=True
    ):
        to_do = [] if number in history.retired else range(len(stress))
        for cycle in (
            cycle for cycle in to_do if (stage.step, number, stage.cycles[cycle]) not in history.stored
        ):
            opens, bounds = (
                start + offsets[cycle],
                history.stress_bounds.get((stage.step, number, stage.cycles[cycle])),
            )
            follows_on = bool(actions) and actions[-1][2:] == (number, cycle - 1)
            if bounds is None and own_switch[cycle]:
                actions.append(Action(opens - stress[cycle], "stress", number, cycle))
            elif bounds is None and follows_on:
                actions[-1] = actions[-1]._replace(what="restress")
            elif stress[cycle] > (had := bounds.upper if bounds else 0.0):
                unplanned.append((Action(opens - stress[cycle] + had, "stress", number, cycle), opens))
            actions.append(Action(opens, "measure", number, cycle))
            actions += [Action(opens + begin, "retrigger", number, cycle) for begin, _ in window.retriggers]
            actions.append(Action(opens + window.length, "release", number, cycle))
    actions.sort()
    for action, opens in sorted(unplanned):
        _fit_in(actions, action, opens, window)
    return actions


def busy(action: Action, window: Window) -> tuple[float, float]:
    """When the runner starts and ends its work on an action."""
    if action.what == "retrigger":
        return action.at, action.at + max(end - begin for begin, end in window.retriggers)
    before = window.lead if action.what == "measure" else window.switch
    return action.at - before, action.at + (
        window.settle if action.what in ("stress", "measure") else window.tail
    )


def _fit_in(actions: list[Action], stress: Action, opens: float, window: Window) -> None:
    """Delay a stress until the runner is free, which can only shorten it. Leave it out if no time remains."""
    for index in range(max(bisect_left(actions, stress) - 1, 0), len(actions)):
        begin, end = busy(actions[index], window)
        if stress.at + window.settle <= begin:
            break
        stress = stress._replace(at=max(stress.at, end + window.switch))
    if stress.at <= opens - window.shortest_stress:
        insort(actions, stress)
