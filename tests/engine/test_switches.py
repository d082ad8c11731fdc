"""Campaigns on simulated instruments that are slower or odder than the default, checked against the truth."""

import json

import numpy as np
import pytest

import labrtn
from benchmarks import switches
from labrtn.sim.hardware import Hardware
from labrtn.store.journal import Journal
from labrtn.store.layout import Flag
from tests.benches import bti, interrupt_at, simulator_file, stored, stress_seen, violations


def attempt(folder, recipe, **changes):
    file = simulator_file(folder, record_samples=True, **changes)
    return labrtn.run(recipe, folder / "run", sim=file, analyze=False)


def test_the_benchmark_knows_every_switch():
    assert set(switches.WORKABLE) == set(Hardware.model_fields)


@pytest.mark.parametrize("number", range(4))
def test_a_campaign_is_true_under_random_switches(tmp_path, number):
    _, _, wrong = switches.combination(tmp_path, [1, number])
    assert wrong == []


@pytest.mark.parametrize(("name", "value", "refusal"), switches.UNWORKABLE)
def test_a_bench_that_would_lose_data_is_refused_before_any_stress(tmp_path, name, value, refusal):
    assert switches.attempt(tmp_path, {name: value}, refusal) == ("refused", [])


def test_the_comparison_with_the_chip_notices_wrong_times_and_currents(tmp_path):
    record = attempt(tmp_path, bti(1, (3,), 0.5)).path / "truth/chip.jsonl"
    lines = [json.loads(line) for line in record.read_text().splitlines() if line]
    for key, change, noticed in (
        ("times", lambda times: np.add(times, 0.004), "delay is"),
        ("times", lambda times: np.add(times, 2e-5 * np.arange(len(times))), "sample times differ"),
        ("current", lambda currents: np.roll(currents, 1), "currents differ"),
    ):
        changed = (line | {key: change(line[key]).tolist()} if key in line else line for line in lines)
        record.write_text("\n".join(map(json.dumps, changed)))
        assert any(noticed in problem for problem in switches.differences(tmp_path / "run", 1))


@pytest.mark.parametrize("latency", [0.06, 0.2])
def test_a_late_first_sample_is_measured_and_the_window_waits_for_it(tmp_path, latency):
    run = attempt(tmp_path, bti(2), hardware__trigger_latency=latency)
    assert run.traces["delay"].to_numpy() == pytest.approx(latency + 0.003, abs=0.002)
    assert run.traces["delay_error"].max() < 0.003
    assert np.all(np.abs(run.data["recovery"]["current"]) > 1e-7)
    assert list(switches.differences(run.path, 4)) == []


def test_no_sample_from_after_the_window_counts_when_the_latency_grows_unforeseen(tmp_path, monkeypatch):
    monkeypatch.setattr("labrtn.engine.running.runner.rehearse", lambda recorder, plan, stages: plan)
    run = attempt(tmp_path, bti(1, (3,)), hardware__trigger_latency=0.1)
    trace = run.trace("recovery", 0)
    assert trace.attrs["flags"] == Flag.LATE | Flag.INCOMPLETE
    assert np.isnan(trace).sum() == (trace["status"] == 0).sum() == 8  # 100 ms, less the 20 ms to spare
    assert np.abs(trace).min() > 1e-7


def test_traces_arrive_whole_at_one_kilobyte_a_second(tmp_path):
    run = attempt(tmp_path, bti(2, (3,), 5), hardware__transfer=1e3)
    assert list(switches.differences(run.path, 2)) == []


def test_a_link_that_would_stretch_the_plan_is_refused_and_the_figure_that_it_names_works(tmp_path):
    recipe = bti(6, (3,), 50)
    with pytest.raises(labrtn.BenchError, match=r"timing.transfer: 7[67]\d B/s. The plan would take"):
        attempt(tmp_path, recipe, hardware__transfer=1e3)
    assert not len(stress_seen(tmp_path / "run", 28))
    (tmp_path / "again").mkdir()
    run = attempt(tmp_path / "again", recipe, hardware__transfer=1e3, bench__timing__transfer=770)
    assert (run.status["stored"], run.status["flags"]) == (6, {})


def test_a_resumed_run_keeps_the_allowances_that_it_began_with(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        interrupt_at(patch, 20)
        with pytest.raises(KeyboardInterrupt):
            attempt(tmp_path, bti(2), hardware__line_write=0.002, hardware__line_jitter=0.001)
    labrtn.resume(tmp_path / "run", analyze=False)
    first, second = (event for event in Journal(tmp_path / "run").events() if event["event"] == "timing")
    assert first["measured"] != second["measured"]
    assert first["allowed"] == second["allowed"] != {}


@pytest.mark.parametrize("instrument", ["supply", "forcer", "analyzer"])
@pytest.mark.parametrize("kind", ["late_reply", "timeout"])
def test_a_slow_answer_to_a_routine_check_costs_nothing(tmp_path, instrument, kind):
    recipe = bti(8, (10, 100), 3, interval=0.1)
    fault = {"kind": kind, "instrument": instrument, "at": 22}
    if instrument == "analyzer":  # only its answer to the check, not a trace's data
        fault["at"] = 60
    run = attempt(tmp_path, recipe, faults=[fault])
    assert "re-synchronising" in (run.path / "traffic.log").read_text()
    assert (run.status["stored"], run.status["flags"]) == (16, {})
    assert run.traces["lateness"].max() < 2e-3
    assert violations(run.path) == []


def test_an_overload_is_caught_even_if_the_answer_that_tells_of_it_comes_late(tmp_path):
    (tmp_path / "clean").mkdir()
    recipe = bti(4, (10,), 3, interval=0.1)
    ends = stored(attempt(tmp_path / "clean", recipe).path)[0]["t_start"] + 3
    # The check after the first trace asks *ESR?, and 20 ms later for the latched overload.
    late = {"kind": "late_reply", "instrument": "supply", "at": ends + 0.06, "duration": 0.9}
    with pytest.raises(labrtn.BenchError, match="went into current limit"):
        attempt(tmp_path, recipe, faults=[{"kind": "current_limit", "at": ends, "duration": 0.03}, late])
    assert stored(tmp_path / "run")[0]["flags"] & Flag.BENCH_FAULT


def test_a_supply_that_stays_silent_stops_the_run_and_no_trace_passes_unchecked(tmp_path):
    faults = [{"kind": "timeout", "instrument": "supply", "at": 22}] * 12
    with pytest.raises(labrtn.BenchError, match=r"E3631A .* did not answer"):
        attempt(tmp_path, bti(8, (10, 100), 3, interval=0.1), faults=faults)
    late = [trace["flags"] for trace in stored(tmp_path / "run") if trace["t_start"] > 20]
    assert 1 < len(late) < 6
    assert all(flags & Flag.BENCH_FAULT for flags in late)


def test_one_hiccup_in_the_rehearsal_does_not_stretch_the_plan(tmp_path):
    log = (attempt(tmp_path, bti(1, (3,))).path / "traffic.log").read_text().splitlines()
    trigger = next(float(line.split()[0]) for line in log if line.endswith("< XE"))
    (tmp_path / "again").mkdir()
    run = attempt(
        tmp_path / "again", bti(1, (3,)), faults=[{"kind": "stall", "at": trigger, "duration": 0.5}]
    )
    assert (run.path / "traffic.log").read_text().count("< XE") > sum("< XE" in line for line in log)
    assert Journal(run.path).latest["timing"]["allowed"] == {}


def test_a_long_latency_does_not_hide_the_cause_of_a_refusal(tmp_path):
    assert switches.attempt(tmp_path, {"trigger_latency": 1, "buffer_items": 700}, "error 260") == (
        "refused",
        [],
    )
