"""Whole RTN surveys on the simulated chip, with the online analysis and without it."""

import pytest

import labrtn
from labrtn.reports.statistics import run_statistics
from labrtn.sequences.survey_decisions import is_precise
from labrtn.sim.truth import read_record
from labrtn.store.verify import find_damage
from tests.benches import READ, SWEEP, bti, interrupt_at, simulator_file

SURVEY = READ | {
    "screen": {"duration": 10, "interval": 0.01},
    "fixed": {"duration": 20, "interval": 0.01},
    "budget": 400,
    "precision": 0.3,
}
RECIPE = bti(6) | {"steps": [SWEEP, {"survey": SURVEY}, {"survey": SURVEY | {"vg": [-0.62], "follow": True}}]}
TAU = {"median": 0.4, "decades": 0}
# Defects at no depth ignore the bias, so each is a trap with these time constants.
TRAPS = [
    {
        "count": 0.8,
        "amplitude": 0.01,
        "capture": TAU,
        "emission": TAU,
        "depth": [0, 0],
        "capture_energy": [0, 0],
        "emission_energy": [0, 0],
    }
]


def decisions(run):
    return run.events.query("event == 'decision'")


def test_quiet_devices_are_left_and_the_others_are_timed_to_the_precision(tmp_path):
    run = labrtn.run(RECIPE, tmp_path / "run", sim=simulator_file(tmp_path, population__pmos=TRAPS))
    first, second = (run.traces.query("step == @step") for step in (1, 2))
    quiet = set(decisions(run).query("reason.str.startswith('quiet')")["device"])
    assert 0 < len(quiet) < 6
    assert first[first["device"].isin(quiet)]["duration"].tolist() == [10] * len(quiet)
    assert set(second["device"]) == set(first["device"]) - quiet
    timed = run.traps.merge(first.groupby("device").tail(1)[["kind", "trace"]])
    timed = timed[[is_precise(trap, 0.3) for trap in timed.to_dict("records")]]
    surveyed = [
        each for each in read_record(run.path / "truth", "device") if each["device"] in set(first["device"])
    ]
    planted = [size for device in surveyed for size in device["amplitude"]]
    # RTN during a coarse sweep bends the curve that converts the amplitudes.
    assert sorted(timed["amplitude"]) == pytest.approx(sorted(a for a in planted if a > 1e-3), rel=0.15)
    assert timed["tau_capture"].to_numpy() == pytest.approx(0.4, rel=0.45)  # three standard errors
    chosen = [any("chosen" in text for text in part.warnings) for part in run_statistics(run)["counts"]]
    assert chosen == [True, False]  # by rising Vg
    plan = labrtn.plan(RECIPE, sim=True).summary()
    assert plan["shortest_s"] < run.status["elapsed_s"] < plan["duration_s"]
    assert run.status["planned"] == run.status["stored"] == len(run.traces) < plan["traces"]


@pytest.mark.parametrize(
    "multistate",
    [{"three_level": {"share": 1}}, {"volatile": {"share": 1, "active": 12, "inactive": 6}}],
    ids=str,
)
def test_a_device_with_a_multi_state_defect_is_followed_through_hum_and_settling(tmp_path, multistate):
    noise = {
        "hum": {"amplitude": 5e-4, "frequency": 47},
        "settling": {"amplitude": 2e-3, "time_constant": 0.03},
    }
    chip = simulator_file(
        tmp_path,
        population__pmos=TRAPS,
        multistate=multistate,
        **{f"noise__{k}": v for k, v in noise.items()},
    )
    run = labrtn.run(bti(6) | {"steps": [SWEEP, {"survey": SURVEY}]}, tmp_path / "run", sim=chip)
    planted = {each["device"]: each["amplitude"] for each in read_record(run.path / "truth", "device")}
    surveyed = set(run.traces["device"])
    active = {device for device in surveyed if max(planted[device], default=0) > 2e-3}
    first = decisions(run).groupby("device").head(1)
    assert active
    assert active <= set(first[first["next"].notna()]["device"])
    assert not any(planted[device] for device in surveyed - set(first.query("traps > 0")["device"]))
    assert set(first.query("traps > 0")["device"]) <= {device for device in surveyed if planted[device]}
    assert len(run.defects)
    assert all(planted[device] for device in run.defects["device"])  # every planted defect is multi-state


@pytest.mark.parametrize("stop", [40, 120])
def test_without_analysis_the_fixed_schedule_takes_over_and_a_stop_loses_nothing(tmp_path, monkeypatch, stop):
    with monkeypatch.context() as patch:
        interrupt_at(patch, stop)
        with pytest.raises(KeyboardInterrupt):
            labrtn.run(RECIPE, tmp_path, sim=True, analyze=False)
    run = labrtn.resume(tmp_path, analyze=False)
    whole = run.traces.query("flags == 0")
    assert whole.groupby("device")["duration"].agg(list).tolist() == [[10, 20]] * 6
    assert len(run.traces) == run.status["planned"] == 13  # the record that was cut short is kept too
    assert decisions(run)["reason"].str.contains("so the fixed trace is taken").sum() == 6
    assert list(find_damage(tmp_path)) == []
