"""Turns a stage's schedule into the list of timed actions that are still to do on an array chip.

`labrtn.engine.execution.parallel` executes the list. After a stop, the same schedule continues at a later
time, without the cycles that are done. A stress that was cut short gets only its remaining time. Times are in
seconds from the start of the schedule.
"""

from bisect import bisect_left, insort
from typing import Literal, NamedTuple

from labrtn.engine.execution.history import History
from labrtn.engine.execution.stages import Stage
from labrtn.engine.scheduling.scheduler import Schedule
from labrtn.engine.scheduling.window import Window


class Action(NamedTuple):
    """One thing that the runner does to one device.

    * "stress" switches the device to the stress bias.
    * "measure" connects it to the measuring SMUs, and starts its trace.
    * "retrigger" reads the analyzer's full buffer, and starts the next burst of the same trace.
    * "release" ends the trace, and puts the device in standby.
    * "restress" ends the trace, and switches the device straight to its next stress.
    """

    at: float
    kind: Literal["stress", "measure", "retrigger", "release", "restress"]
    device: int
    cycle: int  # the cycle's index within the stage


def timeline(stage: Stage, schedule: Schedule, history: History) -> list[Action]:
    """Return the actions for the cycles that have no trace yet, in order of time."""
    window = schedule.window
    offsets, stress = schedule.offsets.tolist(), schedule.stress.tolist()
    own_switch = schedule.own_switch.tolist()
    actions: list[Action] = []
    # The rest of each interrupted stress, with the start of its window. The schedule has no place for these.
    unplanned: list[tuple[Action, float]] = []
    for start, device in zip(schedule.starts.tolist(), stage.devices, strict=True):
        number = device.number
        if number in history.retired:
            continue
        for cycle in range(len(stress)):
            key = stage.step, number, stage.cycles[cycle]
            if key in history.stored:
                continue
            opens = start + offsets[cycle]
            bounds = history.stress_bounds.get(key)  # None if this cycle has had no stress yet
            applied = bounds.upper if bounds else 0.0
            follows_on = bool(actions) and actions[-1].device == number and actions[-1].cycle == cycle - 1
            if bounds is None and own_switch[cycle]:
                actions.append(Action(opens - stress[cycle], "stress", number, cycle))
            elif bounds is None and follows_on:
                actions[-1] = actions[-1]._replace(kind="restress")
            elif stress[cycle] > applied:
                unplanned.append((Action(opens - stress[cycle] + applied, "stress", number, cycle), opens))
            actions.append(Action(opens, "measure", number, cycle))
            actions += [Action(opens + begin, "retrigger", number, cycle) for begin, _ in window.retriggers]
            actions.append(Action(opens + window.length, "release", number, cycle))
    actions.sort()
    for action, opens in sorted(unplanned):
        _fit_in(actions, action, opens, window)
    return actions


class Span(NamedTuple):
    begin: float
    end: float


def busy(action: Action, window: Window) -> Span:
    """Return when the runner starts and ends its work on an action."""
    if action.kind == "retrigger":
        return Span(action.at, action.at + max(end - begin for begin, end in window.retriggers))
    before = window.lead if action.kind == "measure" else window.switch
    after = window.settle if action.kind in ("stress", "measure") else window.tail
    return Span(action.at - before, action.at + after)


def _fit_in(actions: list[Action], stress: Action, opens: float, window: Window) -> None:
    """Insert a stress into the actions at the first time that the runner is free.

    The delay can only shorten the stress, which ends at `opens`. If no time is left, it is not inserted.
    """
    for index in range(max(bisect_left(actions, stress) - 1, 0), len(actions)):
        begin, end = busy(actions[index], window)
        if stress.at + window.settle <= begin:
            break
        stress = stress._replace(at=max(stress.at, end + window.switch))
    if stress.at <= opens - window.shortest_stress:
        insort(actions, stress)
