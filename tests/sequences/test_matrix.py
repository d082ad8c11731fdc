"""The matrix step, fresh devices, the die's ledger, and the plan's warnings."""

import numpy as np
import pytest

import labrtn
from labrtn.engine.connection.setup import Setup
from labrtn.engine.execution.history import History
from labrtn.engine.execution.stages import TraceStage
from labrtn.engine.running.ledger import Ledger
from labrtn.sequences.recipe.planning import make_plan
from labrtn.sequences.recipe.schema import builtin_recipes, load_recipe
from tests.benches import (
    PMOS,
    READ,
    SWEEP,
    bti,
    interrupt_at,
    simulator,
    simulator_dict,
    spells,
    stress_seen,
    write_yaml,
)

BENCH = simulator().bench


def matrix(**changes):
    recovery = READ | {"duration": 0.2, "interval": 0.01}
    cells = {
        "vg": [-1.8, -2.4],
        "temperature": [50, 100],
        "per_cell": 2,
        "times": [3, 20],
        "recovery": recovery,
    }
    return bti() | {"devices": {"type": "pmos", "geometry": "80x60"}, "steps": [{"matrix": cells | changes}]}


def stressed_sets(plan):
    return [stage.devices for stage in plan.stages if isinstance(stage, TraceStage)]


@pytest.fixture
def bench_with_ledger(tmp_path, monkeypatch):
    """A simulated run keeps this bench file's ledger, as a run on its instruments would."""
    path = write_yaml(tmp_path / "bench.yaml", simulator_dict(bench__chip_id="Lot 7/die:1")["bench"])
    ledger = Ledger.of(Setup.choose(path, False))
    monkeypatch.setattr(Ledger, "of", lambda _: ledger)
    assert ledger.path.parent == tmp_path
    assert ":" not in ledger.path.name
    return path


def test_each_cell_gets_its_own_fresh_devices_from_all_over_the_chip():
    used = range(PMOS, 3136, 5)
    plan = make_plan(load_recipe("nbti-matrix"), BENCH, used)
    cells = stressed_sets(plan)
    numbers = [device.number for cell in cells for device in cell]
    assert [len(cell) for cell in cells] == [24] * 9
    assert len(set(numbers) - set(used)) == 216
    assert plan.warnings == []
    for cell in cells:
        assert np.mean([device.row for device in cell]) == pytest.approx(27.5, abs=1.5)
        assert len({device.column for device in cell}) >= 10  # of 14


def test_a_matrix_shares_out_each_geometry_equally():
    recipe = matrix(per_cell=None) | {"devices": {"type": "pmos", "geometry": ["80x60", "200x60"]}}
    for cell in stressed_sets(labrtn.plan(recipe, sim=True)):
        assert [sum(d.geometry == name for d in cell) for name in ("80x60", "200x60")] == [196, 28]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-2.4 V", "-4 V", "line 8: steps.matrix.vg: .*-3 to 0 V"),
        ("125 °C", "185 °C", "line 9: steps.matrix.temperature: .*150 °C"),
        (
            "per_cell: 24",
            "per_cell: 90",
            "line 10: .*need 810 fresh devices of 80x60, but the selection has 784",
        ),
        ("vg: -0.6 V", "vg: -2 V", "line 13: steps.matrix.recovery.vg"),
        ("temperature: 25", "temperature: 250", "line 20: steps.temperature"),
    ],
)
def test_a_mistake_in_a_matrix_points_at_the_line_that_was_written(tmp_path, old, new, message):
    path = tmp_path / "recipe.yaml"
    path.write_text(builtin_recipes()["nbti-matrix"].read_text("utf-8").replace(old, new), "utf-8")
    with pytest.raises(labrtn.InputError, match=message):
        labrtn.plan(path, sim=True)


def test_a_matrix_resumes_on_its_own_devices_and_each_sees_one_voltage(
    tmp_path, monkeypatch, bench_with_ledger
):
    with monkeypatch.context() as patch:
        interrupt_at(patch, 300)
        with pytest.raises(KeyboardInterrupt):
            labrtn.run(matrix(), tmp_path / "run", sim=True, analyze=False)
    assert 0 < len(Ledger.of(None).stress()) < 8
    traces = labrtn.resume(tmp_path / "run", analyze=False).traces
    assert (
        traces.groupby(["stress_vg", traces["temperature_c"].round(-1)])["device"].nunique().tolist()
        == [2] * 4
    )
    for device, own in traces.groupby("device"):
        seen = {vg for mode, vg, *_ in spells(tmp_path / "run")[device] if mode == "stress"}
        assert list(seen) == pytest.approx([own["stress_vg"].iloc[0]])
    assert set(Ledger.of(None).stress()) == set(traces["device"])


def test_the_ledger_warns_picks_fresh_devices_and_fills_in_earlier_stress(tmp_path, bench_with_ledger):
    recipe = bti(devices=2, duration=0.2, before=[SWEEP])
    first = labrtn.run(recipe, tmp_path / "first", sim=True, analyze=False).traces
    truth = stress_seen(tmp_path / "first", PMOS)
    assert first.query("device == @PMOS")["earlier_stress"].tolist() == pytest.approx([0, truth[0]], abs=0.02)

    again = labrtn.plan(recipe, bench=bench_with_ledger)
    assert again.summary()["codes"] == ["stressed_in_earlier_run"]
    assert "2 devices (28, 29)" in str(again)
    recipe["devices"] |= {"fresh": True}
    fresh = labrtn.plan(recipe, bench=bench_with_ledger)
    assert ([device.number for device in fresh.devices], fresh.warnings) == ([30, 31], [])

    second = labrtn.run(bti(devices=3, times=[3], duration=0.2), tmp_path / "second", sim=True, analyze=False)
    assert second.traces["earlier_stress"].tolist() == pytest.approx([truth.sum(), truth.sum(), 0], abs=0.05)


def test_planned_stress_stands_while_the_real_stress_is_unknown(tmp_path):
    ledger, history = Ledger(tmp_path / "ledger.jsonl"), History()
    with ledger.recording(tmp_path, 1.0, {5: 100.0, 6: 100.0}, history):
        assert ledger.stress() == {5: 100, 6: 100}  # as a kill would leave it
        history.apply({"event": "stress_due", "t": 0, "step": 0, "device": 5, "cycle": 0})
    assert (ledger.stress(), ledger.stress(without=1.0)) == ({5: 100, 6: 100}, {})


def test_fresh_in_a_step_skips_what_earlier_steps_stress_and_reuse_is_warned_of():
    recipe = bti(devices=2, before=[SWEEP | {"devices": {"type": "pmos", "first": 4}}])
    recipe["steps"].append({"stress": recipe["steps"][1]["stress"] | {"vg": -1.8}})
    assert labrtn.plan(recipe, sim=True).summary()["codes"] == ["stressed_in_earlier_step"]
    recipe["steps"][2]["devices"] = recipe["devices"] | {"fresh": True}
    plan = labrtn.plan(recipe, sim=True)
    assert ([device.number for device in stressed_sets(plan)[1]], plan.warnings) == ([30, 31], [])


def test_a_sweep_at_another_temperature_is_warned_of():
    hot = {"temperature": 125}
    assert labrtn.plan(bti(before=[hot, SWEEP]), sim=True).warnings == []
    plan = labrtn.plan(bti(before=[SWEEP, hot]), sim=True)
    assert plan.summary()["codes"] == ["no_matching_sweep"]
    assert all(words in str(plan) for words in ("125 °C", "and 25 °C", "amperes"))
