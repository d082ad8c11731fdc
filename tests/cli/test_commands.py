"""The commands that plan, run and check a campaign or a bench, with their exit codes and their help."""

import json
import re
import subprocess
import sys

import pytest

from labrtn.cli import app
from labrtn.sim.server import serving
from labrtn.sim.truth import read_record
from tests.benches import (
    SWEEP,
    bti,
    simulator,
    simulator_dict,
    simulator_file,
    sources_left_on,
    violations,
    write_yaml,
)
from tests.cli.commands import labrtn


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_demo_finds_what_was_planted_beside_a_labs_own_modules(tmp_path):
    for name in ("drivers.py", "sim.py", "numpy.py"):
        (tmp_path / name).write_text("raise SystemExit('the wrong module')")
    printed = subprocess.check_output([sys.executable, "-P", "-m", "labrtn", "demo"], text=True)
    assert "288 of 288 traces stored, 288 analyzed" in printed
    rows = re.findall(r"  +([\d.]+)(?: mV)?  +([\d.]+)(?: mV)?$", printed, re.MULTILINE)
    assert len(rows) == 5
    for (extracted, planted), tolerance in zip(
        rows, (0.1, 0.05, 0.35, 0.35, 0.05), strict=True
    ):  # only ten RTN traps
        assert float(extracted) == pytest.approx(float(planted), rel=tolerance)


def test_from_init_to_analysis(tmp_path):
    assert labrtn("init", "lab").code == 0
    recipe = write_yaml(tmp_path / "lab/sequences/demo.yaml", bti(2, before=[SWEEP]))
    assert "wrote" not in labrtn("init", "lab").out
    plan = json.loads(labrtn("plan", recipe, "--bench", "lab/drivers/bench.yaml", "--json").out)
    assert plan["lower_bound_s"] < plan["duration_s"] < plan["serial_s"]
    assert labrtn("run", recipe, "--sim-file", "lab/sim/simulator.yaml", "--out", "my run").code == 0
    now = json.loads(labrtn("status", "my run", "--json").out)
    assert [now[key] for key in ("state", "planned", "stored", "analyzed")] == [
        "finished",
        *[plan["traces"]] * 3,
    ]
    traces = json.loads(labrtn("analyze", "my run", "--json").out)["traces"]
    assert [trace["samples"] for trace in traces] == [200] * 4
    assert {"name", "traps", "emissions", "trusted", "warnings"} <= set(traces[0])
    assert (labrtn("verify", "my run").code, labrtn("resume", "my run").code) == (0, 0)
    (tmp_path / "my run/data.zarr/recovery/current/c.1.0").unlink()
    damaged = labrtn("verify", "my run")
    assert (damaged.code, "recovery/1" in damaged.out) == (1, True)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("plan demo", "choose one bench"),
        ("plan bti784 --sim", "did you mean 'bti-784'"),
        ("plan demo --bench nowhere.yaml", "nowhere.yaml"),
        ("run demo --sim --out run --speed 0", "above 0"),
        ("run demo --bench drivers/bench.yaml --out run --yes", "chip-3136.yaml, line 6: verified: "),
        ("status nowhere", "does not exist"),
        ("resume drivers", "not a run folder"),
        ("verify drivers", "not a run folder"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(tmp_path, command, message):
    labrtn("init")
    done = labrtn(*command.split())
    assert (done.code, done.out, len(done.err.splitlines())) == (2, "", 1)
    assert message in done.err
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("answer", ["", "n\n"])
def test_instruments_are_not_touched_without_a_yes(tmp_path, answer):
    bench = write_yaml(tmp_path / "bench.yaml", simulator_dict(bench__chip__verified=True)["bench"])
    done = labrtn("run", "bti-784", "--bench", bench, "--out", "run", answer=answer)
    assert done.code == 2
    assert all(text in done.err for text in ("Vg -2.5 V", " days", " MB", "--yes"))
    assert not (tmp_path / "run").exists()


def test_a_fault_exits_with_1_and_says_how_to_go_on(tmp_path):
    faulty = simulator_file(tmp_path, faults=[{"kind": "current_limit", "at": 12}])
    done = labrtn(
        "run", write_yaml(tmp_path / "r.yaml", bti()), "--sim-file", faulty, "--out", "run", "--no-analyze"
    )
    assert done.code == 1
    assert all(text in done.err for text in ("current limit", "of 8 traces stored", "labrtn resume run"))


def problems(done):
    return [
        line.split()[1]
        for line in done.out.splitlines()
        if line.startswith("PROBLEM") and "clock" not in line
    ]


def test_the_doctor_reports_every_problem_with_its_remedy(tmp_path):
    assert problems(labrtn("doctor", "--sim", "--outputs")) == []
    slow = {"hardware__line_write": 0.004, "hardware__transfer": 1e5}
    done = labrtn("doctor", "--outputs", "--sim-file", simulator_file(tmp_path, **slow))
    assert (done.code, problems(done)) == (1, ["daq", "outputs"])
    assert "set timing.line_write to 5.2 ms" in done.out
    assert "set timing.transfer to 76.9 kB/s" in done.out


def test_the_doctor_turns_nothing_on_and_goes_past_a_dead_instrument(tmp_path):
    with serving(simulator(faults=[{"kind": "daq_unplugged", "duration": 1e4}]), 0, tmp_path) as bench:
        bench["analyzer"]["roles"]["measure_drain"] = "slot 1"
        bench["forcer"] |= {"dialect": "thermostream", "timeout": 0.05}
        done = labrtn("doctor", "--bench", write_yaml(tmp_path / "bench.yaml", bench))
    assert problems(done) == ["analyzer", "forcer", "daq"]
    assert list(read_record(tmp_path / "truth")) == []


def test_the_doctor_suggests_checking_the_cable_only_for_a_silent_instrument(tmp_path):
    silent = simulator_file(tmp_path, faults=[{"kind": "timeout", "instrument": "supply"}] * 12)
    assert "Check its power, its cable" in labrtn("doctor", "--sim-file", silent).out
    done = labrtn("doctor", "--sim-file", simulator_file(tmp_path, hardware__modules=["B1517A"]))
    assert (problems(done), "Check its power" in done.out) == (["analyzer"], False)


def test_the_doctor_suggests_checking_the_cable_when_gpib_has_no_listener(tmp_path):
    unplugged = simulator_file(tmp_path, faults=[{"kind": "unreachable", "duration": 1e4}])
    (line,) = (
        line for line in labrtn("doctor", "--sim-file", unplugged).out.splitlines() if "LISTEN" in line
    )
    assert "Check its power, its cable" in line


def test_safe_switches_off_a_bench_that_was_left_on(tmp_path):
    from labrtn.clock import RealClock
    from labrtn.engine.connection.setup import Setup

    with serving(simulator(), 0, tmp_path) as bench:
        setup = Setup.choose(write_yaml(tmp_path / "bench.yaml", bench), False)
        with setup.connect(RealClock(0)) as connected:
            connected.identify()
            connected.power_up()
            connected.meters.force({"stress_gate": 2.0})
        assert "run `labrtn safe`" in labrtn("doctor", "--bench", "bench.yaml").out
        assert labrtn("safe", "--bench", "bench.yaml").code == 0
    assert (sources_left_on(tmp_path), violations(tmp_path)) == ({}, [])


@pytest.mark.parametrize("name", [entry.callback.__name__ for entry in app.registered_commands])
def test_help_shows_no_python_type_and_cuts_no_summary_short(name):
    done = labrtn(name, "--help")
    assert done.code == 0
    assert re.fullmatch(
        rf"Usage: labrtn {name} \[OPTIONS\]( [A-Z]+(\.\.\.)?| \[[A-Z]+\])*", done.out.splitlines()[0]
    )
    assert not re.search(r"<\w+.*>", done.out)
    assert re.search(rf"^  {name} .*\w\.$", labrtn("--help").out, re.MULTILINE)


def test_help_imports_nothing_heavy():
    script = (
        "import sys, labrtn.cli; print({'numpy', 'pandas', 'pydantic', 'pyvisa', 'zarr'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "set()"
