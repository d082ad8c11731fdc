"""Properties of the array chip's schedule, for random recipes and after a stop at a random time."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import labrtn
from labrtn.engine.execution.history import History, StressTimeBounds
from labrtn.engine.execution.timeline import busy, timeline
from labrtn.sequences.recipe.planning import make_plan
from labrtn.sequences.recipe.schema import load_recipe
from tests.benches import bti, simulator

DAY = 86400
BENCH = simulator().bench


@st.composite
def stages(draw):
    strict, (duration, interval) = (
        draw(st.booleans()),
        draw(st.sampled_from([(0.01, 1e-3), (1, 0.01), (100, 0.01), (25, 1e-4)])),
    )
    times = draw(
        st.lists(st.floats(np.log(12 if strict else 0.08), np.log(3e4)).map(np.exp), min_size=1, max_size=6)
    )
    options = {"strict": strict, "repeat": draw(st.integers(1, 3)), "vd": draw(st.sampled_from([0, -1]))}
    return make_plan(
        load_recipe(bti(draw(st.integers(1, 60)), map(float, times), duration, interval, **options)), BENCH
    ).stages[0]


def assert_one_thing_at_a_time(actions, window):
    for earlier, later in pairwise(actions):
        assert busy(earlier, window)[1] <= busy(later, window)[0] + 1e-5


def replay(actions):
    """Return each device's (mode, seconds) spells, and the largest number of cells on each path at once."""
    spells, now, most = {}, {}, {"stress": 0, "measure": 0}
    for action in actions:
        if action.kind != "retrigger":
            if action.device in now:
                spells.setdefault(action.device, []).append(
                    (now[action.device][0], action.at - now[action.device][1])
                )
            now[action.device] = (
                {"release": "standby", "restress": "stress"}.get(action.kind, action.kind),
                action.at,
            )
            most = {
                path: max(count, sum(mode == path for mode, _ in now.values()))
                for path, count in most.items()
            }
    assert {mode for mode, _ in now.values()} <= {"standby"}
    return spells, most


@settings(max_examples=150)
@given(stages())
def test_every_device_gets_the_same_history_and_nothing_overlaps(stage):
    actions = timeline(stage, stage.schedule, History())
    assert_one_thing_at_a_time(actions, stage.schedule.window)
    spells, most = replay(actions)
    assert most["measure"] == 1
    assert most["stress"] <= (16 if stage.stress.vd else len(stage.devices))
    modes, seconds = zip(*spells[stage.devices[0].number], strict=True)
    one_cycle = ("stress", "measure") if stage.stress.strict else ("stress", "measure", "standby")
    assert modes == (one_cycle * len(stage.stress.cycles))[: len(modes)]
    assert [s for mode, s in zip(modes, seconds, strict=True) if mode == "stress"] == pytest.approx(
        stage.stress.cycles, abs=1e-6
    )
    for device in stage.devices:
        assert [s for _, s in spells[device.number]] == pytest.approx(seconds, abs=1e-6)
    assert stage.lower_bound_s <= stage.duration + 1e-6


@settings(max_examples=100)
@given(stages(), st.floats(0, 1))
def test_after_a_stop_no_stress_is_repeated_and_no_trace_is_measured_twice(stage, share):
    planned, history, began = timeline(stage, stage.schedule, History()), History(), {}
    stop = share * planned[-1].at
    for action in (action for action in planned if action.at < stop):
        cycle = 0, action.device, action.cycle
        if action.kind in ("stress", "restress"):
            began[0, action.device, action.cycle + (action.kind == "restress")] = action.at
        if action.kind == "measure":
            history.stress_bounds[cycle] = StressTimeBounds(upper=action.at - began.pop(cycle))
        if action.kind in ("release", "restress"):
            history.stored.add(cycle)
    history.stress_bounds |= {cycle: StressTimeBounds(upper=stop - at) for cycle, at in began.items()}
    actions = timeline(stage, stage.schedule, history)
    assert_one_thing_at_a_time(actions, stage.schedule.window)
    measured = [(0, a.device, a.cycle) for a in actions if a.kind == "measure"]
    assert (
        len({*measured, *history.stored})
        == len(measured) + len(history.stored)
        == len(stage.devices) * len(stage.stress.cycles)
    )
    for device, spells in replay(actions)[0].items():
        had = sum(
            bounds.upper for (_, number, _), bounds in history.stress_bounds.items() if number == device
        )
        assert (
            had + sum(seconds for mode, seconds in spells if mode == "stress")
            <= sum(stage.stress.cycles) + 1e-5
        )


def test_bti_784_is_near_its_lower_bound():
    summary = labrtn.plan("bti-784", sim=True).summary()
    assert summary["traces"] == 3920
    assert summary["serial_s"] / DAY == pytest.approx(105, abs=1)
    assert 4.54 < summary["lower_bound_s"] / DAY < 4.7
    assert summary["duration_s"] <= 1.10 * summary["lower_bound_s"]


def test_bti_784_without_pauses_beats_the_greedy_schedule():
    recipe = load_recipe("bti-784").model_dump()
    recipe["steps"][2]["stress"]["strict"] = True
    plan = labrtn.plan(recipe, sim=True)
    assert plan.summary()["duration_s"] / DAY < 7.7
    assert not plan.stages[2].schedule.pauses.any()
    assert_one_thing_at_a_time(
        timeline(plan.stages[2], plan.stages[2].schedule, History()), plan.stages[2].schedule.window
    )
