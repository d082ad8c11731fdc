"""Probe stations, checked against the virtual devices' own record."""

import io
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import labrtn
from benchmarks.probe import emissions
from labrtn.clock import RealClock
from labrtn.drivers.bus import Request
from labrtn.drivers.fixtures.direct import ordered
from labrtn.drivers.link import Link
from labrtn.engine.connection.operator import ConsoleOperator
from labrtn.engine.connection.setup import Setup
from labrtn.engine.doctor.checks import BenchCheck
from labrtn.store.layout import Flag
from labrtn.store.verify import find_damage
from tests.benches import LIMITS, READ, SWEEP, interrupt_at, keithley, pymeasure_pair
from tests.cli.commands import labrtn as command

STATIONS = {
    "b1500a": ("probe-b1500a", {}),
    "2600B": ("probe-keithley", {}),
    "two 2600B": (
        "probe-keithley",
        {"analyzer": keithley(26, drain="smua"), "instruments": {"other": keithley(27, gate="smua")}},
    ),
    "PyMeasure": ("probe-keithley", pymeasure_pair(2400, 2450)),
}
RECOVERY = READ | {"duration": 2, "interval": 0.05}


@pytest.fixture(params=STATIONS)
def station(request, simulated_bench):
    simulator, own = STATIONS[request.param]
    return lambda bench=None, **changes: simulated_bench(simulator, bench=own | (bench or {}), **changes)


def recipe(*steps):
    return {"name": "test", "steps": list(steps)}


def stress(times=(3, 20), **keys):
    return {"stress": {"vg": -2.5, "times": list(times), "recovery": RECOVERY, **keys}}


def fixture(*devices, **limits):
    sites = [
        {"name": f"T{n}", "type": "pmos", "width": 8e-8, "length": 6e-8} | d for n, d in enumerate(devices)
    ]
    return {
        "devices": sites,
        "limits": {"gate": 3, "drain": 2, "current": 5e-3} | limits,
        "probe": {"vg": 0.6, "vd": 0.1},
    }


def assert_safe(bench):
    bench.chip.assert_no_violation()
    bench.chip.assert_all_off()


@pytest.mark.parametrize("simulator", ["probe-b1500a", "probe-keithley"])
def test_the_shipped_recipes_return_the_planted_defects(simulated_bench, simulator):
    bench = simulated_bench(simulator, seed=3)
    run = labrtn.reanalyze(bench.run("probe-nbti").path, workers=1)
    hits = [returned for _, returned in emissions(run, log_spaced=False)]
    assert len(hits) >= 3
    assert np.mean(hits) >= 0.6
    assert bench.chip.stress(-2.5) == pytest.approx([1, 10, 100, 1000], abs=0.01)
    assert (len(run.curves), run.status["flags"]) == (5, {})
    assert run.status["elapsed_s"] == pytest.approx(run.attributes["plan"]["duration_s"], rel=0.02)
    assert_safe(bench)

    trap = {
        "count": 1,
        "amplitude": 5e-3,
        "depth": [0.01, 0.01],
        "capture": {"median": 0.6, "decades": 0},
        "emission": {"median": 0.3, "decades": 0},
    }
    bench = simulated_bench(simulator, seed=6, population={"pmos": [trap]})
    traps = labrtn.reanalyze(bench.run("probe-rtn").path, workers=1).traps
    (amplitude,) = bench.chip.events("device")[0]["amplitude"]
    assert traps["amplitude"].to_numpy() == pytest.approx([amplitude] * 3, rel=0.1)
    assert traps["tau_emission"].to_numpy() == pytest.approx([0.3] * 3, rel=0.4)  # 200 dwells, and the bias


@pytest.mark.parametrize("simulator", ["probe-b1500a", "probe-keithley"])
def test_a_kill_under_stress_ends_at_zero_and_the_run_resumes(simulated_bench, simulator):
    bench, quick = simulated_bench(simulator), {"idvg": SWEEP["idvg"] | {"points": 5}}
    killed = bench.run_and_kill(
        recipe(stress((0.3, 2), recovery=READ | {"duration": 0.2, "interval": 0.01}, sweep=quick["idvg"])),
        count=2,
    )
    assert "the watchdog made the bench safe" in killed.status["reason"]
    assert_safe(bench)
    run = bench.resume()
    assert (run.status["state"], run.traces["cycle"].tolist(), len(run.curves)) == ("finished", [0, 1], 2)
    assert run.traces["flags"][1] & Flag.INTERRUPTED
    doubt = (
        run.traces["stress_time_error"].sum() + 0.25
    )  # the two processes read their clocks at different moments
    bench.chip.assert_stress(-2.5, run.traces["stress_time"].sum(), within=doubt)
    assert list(find_damage(run.path)) == []
    assert_safe(bench)


@pytest.mark.parametrize("log", [{}, {"points_per_decade": 10}])
def test_each_stress_delay_and_sample_is_as_the_device_saw_it(station, log):
    bench = station(record_samples=True)
    run = bench.run(recipe(stress(recovery=RECOVERY | log)))
    ends = [spell.end for spell in bench.chip.spells() if spell.vg == -2.5 and spell.end - spell.start > 1]
    samples = bench.chip.events("samples")
    times, currents = (np.concatenate([entry[key] for entry in samples]) for key in ("times", "current"))
    for row, had, end in zip(run.traces.itertuples(), bench.chip.stress(-2.5), ends, strict=True):
        trace = run.trace("recovery", row.trace)
        first = np.abs(times - row.t_start).argmin()
        taken = slice(first, first + len(trace))
        assert abs(row.stress_time - had) <= row.stress_time_error < 0.02
        assert abs(row.delay - (times[first] - end)) <= row.delay_error + 1e-9 < 0.01
        assert trace["time"].to_numpy() == pytest.approx(times[taken] - times[first], abs=2e-4)
        assert trace.to_numpy() == pytest.approx(currents[taken], rel=0.01)
    assert run.status["flags"] == {}
    assert_safe(bench)


@given(*[st.floats(-3, 3)] * 2, *[st.floats(0, 3)] * 2)
def test_no_bias_on_the_way_is_worse_than_the_ends(vg_before, vg_after, vd_before, vd_after):
    bias = {"gate": vg_before, "drain": vd_before}
    worst = max(abs(vg_before), abs(vg_after), abs(vg_before - vd_before), abs(vg_after - vd_after))
    for terminal, volts in ordered((vg_before, vd_before), (vg_after, vd_after)):
        bias[terminal] = volts
        assert abs(bias["gate"] - bias["drain"]) <= worst
    assert bias == {"gate": vg_after, "drain": vd_after}


def test_hot_carrier_stress_goes_to_accumulation_within_the_limits(station):
    """With the gate first, gate and drain would be 3.5 V apart."""
    bench = station(
        {
            "fixture": fixture({}),
            **({"analyzer": B1500A} if station().settings.bench.analyzer.model == "b1500a" else {}),
        }
    )
    run = bench.run(recipe(stress((3,), vg=-2, vd=-2, recovery=RECOVERY | {"vg": 1.5})))
    assert [spell[:2] for spell in bench.chip.spells()][-4:] == [(-2, -2), (-2, -0.1), (1.5, -0.1), (1.5, 0)]
    assert (run.status["retired"], run.status["stored"]) == ({}, 1)
    assert_safe(bench)


B1500A = LIMITS | {"address": "GPIB0::17::INSTR", "roles": {"gate": "SMU1", "drain": "SMU2"}}


@pytest.mark.parametrize("moment", [12, 16, 36.2])
def test_after_a_stop_no_stress_is_repeated(station, monkeypatch, moment):
    bench = station()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        interrupt_at(patch, moment)
        bench.run(recipe(stress((10, 20), recovery=RECOVERY | {"duration": 5})))
    assert_safe(bench)
    traces = bench.resume().traces
    assert traces["cycle"].tolist() == [0, 1]
    bench.chip.assert_stress(-2.5, 30)
    bench.chip.assert_stress(
        -2.5, traces["stress_time"].sum(), within=traces["stress_time_error"].sum() + 0.01
    )
    assert_safe(bench)


@pytest.mark.parametrize(
    ("kind", "message"), [("power_cycle", "is off|refused|did not answer"), ("short", "shorted")]
)
def test_a_fault_under_stress_stops_the_run_safely(station, kind, message):
    bench = station(faults=[{"kind": kind, "device": 0, "at": 30}])
    with pytest.raises(labrtn.BenchError, match=message):
        bench.run(recipe(stress((200,))))
    assert_safe(bench)
    assert bench.resume().status["retired"] == ({"0": "shorted"} if kind == "short" else {})


def test_an_error_in_the_queue_flags_the_trace(station):
    bench = station(faults=[{"kind": "instrument_error", "at": 20}])
    run = bench.run(recipe({"rtn": READ | {"duration": 25, "interval": 0.1}}))
    assert run.status["flags"] == {"instrument_error": 1}


@pytest.mark.parametrize("kind", ["timeout", "late_reply", "truncated_reply"])
def test_the_2600b_sends_a_lost_trace_again(simulated_bench, kind):
    bench = simulated_bench(faults=[{"kind": kind, "at": 20, "duration": 1.5}])
    run = bench.run(recipe({"rtn": READ | {"duration": 30, "interval": 0.05}}))
    assert (int(run.trace("rtn", 0).notnull().sum()), run.status["flags"]) == (600, {})
    assert "re-synchronising" in (run.path / "traffic.log").read_text()


@pytest.mark.parametrize(
    ("switch", "message"),
    [
        ({"abort_keeps_readings": False}, "aborted"),
        ({"buffer_readings": 20}, "holds 20 samples"),
        ({"line_frequency": 60}, "set line_frequency"),
        ({"model": "2635B"}, "has no smub"),
    ],
    ids=str,
)
def test_a_2600b_that_would_lose_data_is_refused_before_any_stress(simulated_bench, switch, message):
    bench = simulated_bench(keithley=switch)
    with pytest.raises(labrtn.BenchError, match=message):
        bench.run(recipe(stress(recovery=RECOVERY | {"duration": 20, "points_per_decade": 25})))
    assert bench.chip.stress(-2.5) == []


def test_a_2600b_record_longer_than_its_time_stamps_keeps_its_times(simulated_bench):
    run = simulated_bench().run(recipe({"rtn": READ | {"duration": 6000, "interval": 20}}))
    assert run.trace("rtn", 0)["time"].to_numpy() == pytest.approx(20 * np.arange(300), abs=1e-3)


def test_each_device_has_all_its_steps_at_a_temperature_before_the_probes_move(simulated_bench):
    own = {"gate": "gate2", "drain": "drain2"}
    analyzer = B1500A | {"roles": B1500A["roles"] | {"gate2": "SMU3", "drain2": "SMU4"}}
    changes = {
        "fixture": fixture({}, own, {}),
        "analyzer": analyzer,
        "forcer": {"model": "manual", "soak": 10},
    }
    bench = simulated_bench("probe-b1500a", bench=changes)
    run = bench.run(
        recipe(
            {"temperature": 85},
            {"wait": 500},
            SWEEP,
            stress((3,)),
            {"wait": 100},
            SWEEP,
            {"temperature": 25},
            SWEEP,
        )
    )
    assert [entry["device"] for entry in bench.chip.events("contact")] == [0, 2, 0, 2]
    assert run.curves[["device", "temperature_c"]].values.tolist() == [
        [n, 85] for n in (0, 0, 1, 1, 2, 2)
    ] + [[n, 25] for n in range(3)]
    assert np.diff(run.curves["t_start"])[[0, 2, 4]] == pytest.approx([106] * 3, abs=2)
    assert run.curves["t_start"][0] == pytest.approx(515, abs=10)
    assert [bench.chip.stress(-2.5, n) for n in range(3)] == [pytest.approx([3], abs=0.01)] * 3
    assert_safe(bench)


def test_a_device_without_contact_is_probed_again_and_then_retired(simulated_bench):
    bench = simulated_bench(bench={"fixture": fixture({}, {})}, faults=[{"kind": "open", "device": 0}])
    run = bench.run(recipe(SWEEP, stress((3,))))
    assert [entry["device"] for entry in bench.chip.events("contact")] == [0, 0, 1]
    assert (run.status["retired"], bench.chip.stress(-2.5)) == ({"0": "open"}, [])


def test_the_operator_must_type_a_word_and_a_closed_terminal_stops_the_run(monkeypatch, capsys):
    monkeypatch.setattr(sys, "stdin", io.StringIO("\nDone\n\n"))
    operator = ConsoleOperator(RealClock(0), (told := []).append)
    operator.ask(Request("Move."))
    with pytest.raises(labrtn.BenchError, match="nobody is at the terminal"):
        operator.ask(Request("Move again."))
    assert told == ["Move.", "Move again."]
    assert "Move again." in capsys.readouterr().err


@pytest.mark.parametrize("known", [{}, {"max_current": 1e-4}])
def test_the_current_under_stress_is_recorded_on_the_fly(station, known):
    bench = station(record_samples=True)
    run = bench.run(recipe(stress((3, 10), vd=-0.05, on_the_fly={"interval": 0.05, **known})))
    began = [spell.start for spell in bench.chip.spells() if spell[:2] == (-2.5, -0.05)]
    times = np.concatenate([entry["times"] for entry in bench.chip.events("samples")])
    for row, start, seconds in zip(
        run.traces.query("kind == 'stress'").itertuples(), began, (3, 10), strict=True
    ):
        first = times[np.abs(times - row.t_start).argmin()]
        assert abs(row.delay - (first - start)) <= row.delay_error + 1e-9
        assert seconds - 0.7 < row.duration < seconds
        assert (run.trace("stress", row.trace) < -1e-6).all()
    assert bench.chip.stress(-2.5) == pytest.approx([3, 10], abs=0.02)
    assert run.status["flags"] == {}


def test_a_stop_keeps_the_record_under_stress_and_takes_no_second_one(simulated_bench, monkeypatch):
    bench = simulated_bench()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        interrupt_at(patch, 15)
        bench.run(recipe(stress((20,), vd=-0.05, on_the_fly={"interval": 0.05})))
    run = bench.resume()
    assert run.traces["kind"].tolist() == ["stress", "recovery"]
    assert 100 < run.trace("stress", 0).notnull().sum() < 300
    bench.chip.assert_stress(-2.5, 20)


def test_a_step_that_the_meter_never_made_widens_the_bounds_on_the_stress(simulated_bench, monkeypatch):
    write = Link.write
    monkeypatch.setattr(
        Link, "write", lambda link, line: write(link, line.replace("t1 = timer", "t1 = = timer"))
    )
    bench = simulated_bench()
    row = bench.run(recipe(stress((3,)))).traces.iloc[0]
    assert row["flags"] == Flag.INCOMPLETE | Flag.INSTRUMENT_ERROR | Flag.LATE
    bench.chip.assert_stress(-2.5, 5, within=0.2)
    bench.chip.assert_stress(-2.5, row["stress_time"], within=row["stress_time_error"] + 0.01)


def test_a_chain_of_bursts_and_a_survey_work_on_a_probe_station(simulated_bench, monkeypatch):
    monkeypatch.setattr("labrtn.drivers.keithley.k2600.Keithley2600Settings.max_samples", 50)
    brief = {"duration": 1, "interval": 0.05}
    survey = {"survey": READ | {"screen": brief, "fixed": brief | {"duration": 2}, "budget": 10}}
    run = simulated_bench().run(recipe(stress((3,), recovery=RECOVERY | {"duration": 6}), survey))
    times = run.trace("recovery", 0).dropna("time")["time"].to_numpy()
    assert (len(times), np.flatnonzero(np.diff(times) > 0.06).tolist()) == (120, [49, 99])
    assert run.traces.query("kind == 'rtn'")["duration"].tolist() == [1, 2]


def test_strict_cycles_never_rest_at_zero(simulated_bench):
    bench = simulated_bench()
    bench.run(recipe(stress((3, 0.2, 3), strict=True)))
    gates = [spell.vg for spell in bench.chip.spells()]
    assert set(gates[gates.index(-2.5) : -1]) == {-2.5, -0.6}
    assert bench.chip.stress(-2.5) == pytest.approx([3, 0.2, 3], abs=0.01)


def test_every_command_takes_a_run_with_every_kind_of_record(simulated_bench, tmp_path):
    output = {"vg": [-0.8, -1.2], "stop": -1.2, "points": 13}
    steps = SWEEP, {"idvd": output}, stress(vd=-0.1, on_the_fly={"interval": 0.05}, output_sweep=output)
    bench = simulated_bench()
    run = bench.run(recipe(*steps, {"wait": {"duration": 5, "vg": 1}}), analyze=True)
    status, weak, strong = run.status, run.trace("idvd", 0), run.trace("idvd", 1)
    assert [status[key] for key in ("planned", "stored", "analyzed")] + [*status["sweeps"].values()] == [
        4
    ] * 3 + [7] * 3
    assert weak["drain_voltage"].to_numpy() == pytest.approx(np.linspace(0, -1.2, 13))
    assert strong[-1] < strong[1] < weak[1] < 0
    assert bench.chip.stress(1) == pytest.approx([5], abs=0.01)
    for words in (
        ["verify"],
        ["stats"],
        ["analyze", "--name", "again", "--workers", "1"],
        ["compare", "online", "again"],
        ["report", "--out", tmp_path / "report.html"],
        ["export", "--out", tmp_path / "tables.xlsx"],
    ):
        done = command(words[0], run.path, *words[1:])
        assert done.code == 0, done.err


@pytest.mark.parametrize("simulator", ["simulator", "probe-keithley"])
def test_sweeps_come_between_the_cycles_and_a_stop_repeats_nothing(simulated_bench, monkeypatch, simulator):
    bench, device = simulated_bench(simulator), 28 * (simulator == "simulator")
    steps = recipe(stress((10, 20, 30), sweep=SWEEP["idvg"]), {"wait": 100}, SWEEP) | {
        "devices": {"numbers": device}
    }
    for moment, go in ((35, lambda: bench.run(steps)), (130, bench.resume)):
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
            interrupt_at(patch, moment)
            go()
    run = bench.resume()
    stored = (
        run.traces.assign(kind="t")[["t_start", "kind"]].values.tolist()
        + run.curves[["t_start", "kind"]].values.tolist()
    )
    assert [kind for _, kind in sorted(stored)] == ["t", "idvg"] * 3 + ["idvg"]
    assert run.curves["earlier_stress"].to_numpy() == pytest.approx([10, 30, 60, 60], abs=0.1)
    assert np.diff(run.curves["t_start"])[-1] == pytest.approx(101, abs=2)
    bench.chip.assert_stress(-2.5, 60, device)


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (stress(vg=-3.1), "allow -3 to 0 V"),
        (stress(recovery=RECOVERY | {"vg": 2.95}), "recovery.vg: gate and drain may be 3 V apart"),
        (stress(recovery=RECOVERY | {"interval": 1e-4}), "recovery.interval: the 2600B needs 0.2 ms"),
        (stress(on_the_fly={"interval": 0.01}), "needs a small drain voltage"),
        (stress((0.2,), vd=-0.1, on_the_fly={"interval": 0.01}), "a stress must last"),
        ({"idvd": {"vg": -1, "stop": 1}}, "idvd.stop: for pMOS"),
        ({"wait": {"duration": 1, "vg": 4}}, "wait.vg: .* -3 to 3 V"),
        ({"temperature": 85}, "model: manual"),
        ({"wiat": 1}, "did you mean 'wait'"),
    ],
)
def test_a_step_that_the_bench_cannot_do_is_refused_by_the_plan(simulated_bench, step, message):
    with pytest.raises(labrtn.InputError, match=message):
        labrtn.plan(recipe(step), sim=simulated_bench().file)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"analyzer": keithley(26, gate="smua")}, "no SMU has the role drain"),
        ({"analyzer": keithley(26, gate="smua", drian="smub")}, "did you mean 'drain'"),
        ({"analyzer": keithley(26, gate="smua", drain="smua")}, "share one channel"),
        ({"analyzer": keithley(26) | {"model": "keithley2060"}}, "did you mean 'keithley2600'"),
        ({"instruments": {"more": keithley(27, gate="smua")}}, "has this role too"),
        ({"forcer": {"model": "b1500a"}}, "not a temperature controller"),
        ({"fixture": fixture({}, gate_drain=1)}, "a stop may set either one to 0 V"),
        ({"fixture": fixture({}, {"gate": "other"})}, "both gate and drain"),
        ({"fixture": None}, "unless `fixture`"),
        (pymeasure_pair(2400, 2451), "PyMeasure has no instrument"),
    ],
)
def test_a_mistake_in_a_probe_bench_is_named(simulated_bench, changes, message):
    with pytest.raises(labrtn.InputError, match=message):
        simulated_bench(bench=changes)


def test_the_doctor_finds_no_problem_and_stresses_nothing(station, tmp_path, monkeypatch):
    monkeypatch.setattr("labrtn.drivers.keysight.flex.MAX_SAMPLES", 2000)
    monkeypatch.setattr("labrtn.drivers.keithley.k2600.Keithley2600Settings.max_samples", 2000)
    findings = list(BenchCheck(Setup.choose(None, station().file), tmp_path, outputs=True).findings())
    assert [str(finding) for finding in findings if not finding.ok and finding.subject != "clock"] == []
    assert sum("confirmed" in finding.text for finding in findings) >= 5


def test_planning_for_a_probe_station_needs_no_daq_library(tmp_path):
    command("init", tmp_path)
    script = "import sys, labrtn; [labrtn.plan('probe-nbti', bench=b) for b in sys.argv[1:]]; "
    script += "print('nidaqmx' in sys.modules)"
    benches = sorted(tmp_path.glob("drivers/probe-*.yaml"))
    assert len(benches) >= 2
    assert subprocess.check_output([sys.executable, "-c", script, *benches], text=True).strip() == "False"
