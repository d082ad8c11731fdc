"""The manual's plug-ins, and plug-ins that misbehave."""

import hashlib
import re
from importlib.metadata import EntryPoint
from pathlib import Path

import pytest

import labrtn
from labrtn.sim.truth import planted_activity
from tests.benches import READ, SWEEP, interrupt_at
from tests.cli.commands import labrtn as command
from tests.engine.test_probe import assert_safe, fixture, recipe, stress

MANUAL = (Path(__file__).parents[2] / "docs/how-to/plugins.md").read_text("utf-8")
FILES = {name: code for code, name in re.findall(r"^```python\n(# (\S+)\n.*?)^```", MANUAL, re.M | re.S)}
STEP = {"vg": -2.5, "read_vg": -0.6, "read_vd": -0.1, "loss": 1, "each": 10, "cycles": 3}

pytest_plugins = ["pytester"]


def plugin(folder, code, name="lab.py"):
    (folder / name).write_text(code, "utf-8")
    return {"plugins": [str(folder / name)]}


def procedure(body, plan=""):
    return f"""
from labrtn.plugins import *

RECORD = Recording(vg=-0.6, vd=-0.1, duration=1, interval=0.05)

@step("mine")
class Mine(Step):
    def plan(self, context):
        {plan}
        yield on_each_device(context, self.run, text="Mine", duration=1, records=[RECORD] * 2)

    def run(self, device):
        {body}
"""


def test_the_manuals_driver_and_step_are_short_and_pass_its_tests_with_a_kill(pytester):
    assert len(FILES["my_smu.py"].splitlines()) < 80
    assert len(FILES["my_step.py"].splitlines()) < 40
    for name, code in FILES.items():
        (pytester.path / name).write_text(code, "utf-8")
    pytester.makeconftest('pytest_plugins = ["labrtn.testing"]')
    outcomes = pytester.runpytest_subprocess("-p", "no:xdist", "-p", "no:hypothesispytest").parseoutcomes()
    assert (outcomes["passed"], outcomes.get("failed"), outcomes.get("errors")) == (16, None, None)


@pytest.mark.parametrize(("simulator", "device"), [("simulator", 28), ("probe-b1500a", 0)])
def test_a_step_resumes_where_it_was_with_its_earlier_readings(
    simulated_bench, tmp_path, monkeypatch, simulator, device
):
    bench = simulated_bench(simulator, bench=plugin(tmp_path, FILES["my_step.py"]))
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        interrupt_at(patch, 19)
        bench.run(recipe({"stress_until": STEP}) | {"devices": {"numbers": device}})
    assert 10 < sum(bench.chip.stress(-2.5, device)) < 20
    calls = bench.resume().events.query("event == 'call'")
    assert [note["seconds"] for note in calls.query("call == 'note'")["result"]] == [10, 20, 30]
    assert calls["call"].str.startswith("current").sum() == 4
    bench.chip.assert_stress(-2.5, 30, device)
    assert_safe(bench)


@pytest.mark.parametrize(
    ("body", "error", "message"),
    [
        ("device.stress(-2.5, 0, 5); 1 / 0", ZeroDivisionError, None),
        ("device.stress(-2.5, 0, 5); raise SystemExit", SystemExit, None),
        ("device.stress(-3.1, 0, 5)", labrtn.BenchError, "refused"),
        ("device.current(2, -1.5)", labrtn.BenchError, "3 V apart"),
        ("device.stress(-2.5, 0, float('nan'))", labrtn.BenchError, "nan seconds"),
        ("device.instrument('analyzer')", labrtn.BenchError, "is an SMU"),
        ("[device.record(RECORD) for _ in range(3)]", labrtn.BenchError, "had not listed"),
    ],
)
def test_a_step_that_raises_or_oversteps_leaves_the_bench_safe(
    simulated_bench, tmp_path, body, error, message
):
    bench = simulated_bench(bench=plugin(tmp_path, procedure(body)))
    with pytest.raises(error, match=message):
        bench.run(recipe({"mine": {}}))
    assert labrtn.open_run(bench.path).status["state"] == "failed"
    assert_safe(bench)


def test_a_mended_step_goes_on_with_its_new_hash_but_one_that_asks_otherwise_is_refused(
    simulated_bench, tmp_path
):
    first = "device.stress(-2.5, 0, 5); device.record(RECORD)"
    versions = [
        procedure(body, "yield from Sweep(stop=-1.2, vd=-0.1).plan(context)")
        for body in (f"{first}; 1 / 0", "device.stress(-2, 0, 5)", first)
    ]
    bench = simulated_bench(bench=plugin(tmp_path, versions[0]))
    with pytest.raises(ZeroDivisionError):
        bench.run(recipe({"mine": {}}))
    plugin(tmp_path, versions[1])
    with pytest.raises(labrtn.InputError, match="now asks for stress"):
        bench.resume()
    plugin(tmp_path, versions[2])
    run = bench.resume()
    hashes = [{str(tmp_path / "lab.py"): hashlib.sha256(code.encode()).hexdigest()} for code in versions]
    assert (run.attributes["plugins"], run.events["plugins"].dropna().tolist()) == (hashes[0], hashes)
    assert (run.status["planned"], run.status["stored"], len(run.curves)) == (1, 1, 1)
    assert (bench.chip.stress(-2.5), bench.chip.stress(-2)) == (pytest.approx([5], abs=0.01), [])


INSTRUMENTS = """
from labrtn.drivers.bus import Request
from labrtn.plugins import *

class Quiet:
    def __init__(self, settings, bus): self.bus = bus
    def identify(self): return "mine"
    def check(self): return {}
    def make_safe(self): self.bus.log(f"{type(self).__name__} is safe")
    def close(self): raise OSError

@instrument("robot")
class Robot(Quiet):
    Settings = ProberSettings
    def move_to(self, site, number): self.bus.operator.ask(Request(site.name, device=number))

@instrument("hygrometer")
class Hygrometer(Quiet):
    def check(self): return {"percent": 40 / (self.bus.clock.now() < 100)}
"""


def test_a_prober_moves_and_a_monitor_that_raises_under_stress_stops_the_run_safely(
    simulated_bench, tmp_path
):
    changes = {
        "fixture": fixture({}, {}),
        "prober": {"model": "robot"},
        "instruments": {"air": {"model": "hygrometer"}},
    }
    changes |= plugin(tmp_path, INSTRUMENTS)
    with pytest.raises(labrtn.InputError, match="say what answers for prober"):
        simulated_bench(bench=changes)
    bench = simulated_bench(bench=changes, models={"prober": "none", "air": "none"})
    with pytest.raises(ZeroDivisionError):
        bench.run(recipe(stress((80,))))
    assert [entry["device"] for entry in bench.chip.events("contact")] == [0, 1]
    assert labrtn.open_run(bench.path).events["readings"].dropna().iloc[0] == {"air.percent": 40}
    assert re.search("Hygrometer is safe\n.*Robot is safe\n$", (bench.path / "traffic.log").read_text())
    assert_safe(bench)


def test_a_step_can_come_from_an_entry_point(simulated_bench, tmp_path, monkeypatch):
    plugin(tmp_path, FILES["my_step.py"], "installed_lab.py")
    monkeypatch.syspath_prepend(tmp_path)
    point = EntryPoint("until", "installed_lab:StressUntil", "labrtn.steps")
    monkeypatch.setattr(
        "labrtn.core.registry.entry_points",
        lambda group, name="until": [point] * ((group, name) == (point.group, "until")),
    )
    planned = labrtn.plan(recipe({"until": STEP}), sim=simulated_bench().file)
    assert (planned.stress, list(planned.plugins)) == ({0: 30}, [str(tmp_path / "installed_lab.py")])
    with pytest.raises(labrtn.InputError, match=r"until\.each: 'soon' is not a quantity"):
        labrtn.plan(recipe({"until": STEP | {"each": "soon"}}), sim=simulated_bench().file)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("1 / 0", "failed to load"),
        ("x = 1", "provides nothing"),
        (FILES["my_smu.py"].replace("def switch_off", "def off"), "lacks the methods switch_off"),
    ],
    ids=range(3),
)
def test_a_broken_plug_in_is_refused_when_the_bench_file_is_read(simulated_bench, tmp_path, code, message):
    with pytest.raises(labrtn.InputError, match=message):
        simulated_bench(bench=plugin(tmp_path, code) | {"analyzer": {"model": "my-smu"}})


def test_a_method_finds_the_trap_and_no_reader_of_the_run_executes_a_plug_in(simulated_bench, tmp_path):
    trap = {
        "count": 1,
        "amplitude": 5e-3,
        "depth": [0, 0],
        "capture": {"median": 0.6, "decades": 0},
        "emission": {"median": 0.3, "decades": 0},
    }
    bench = simulated_bench(
        bench=plugin(tmp_path, FILES["my_method.py"]), seed=6, population={"pmos": [trap]}
    )
    bench.run(recipe(SWEEP, {"rtn": READ | {"duration": 100, "interval": 0.01}}))
    run = labrtn.reanalyze(bench.path, method="threshold", plugins=tmp_path / "lab.py", workers=1)
    ((amplitude, capture, emission),) = run.traps[["amplitude", "tau_capture", "tau_emission"]].values
    assert amplitude == pytest.approx(bench.chip.events("device")[0]["amplitude"][0], rel=0.1)
    switches = planted_activity(bench.path / "truth")["switches"].sum()
    assert capture + emission == pytest.approx(
        2 * 100 / switches, rel=0.1
    )  # a few dwells are under one sample
    assert hashlib.sha256(FILES["my_method.py"].encode()).hexdigest() in run.result_sets["settings"][0]

    plugin(tmp_path, f"open({str(tmp_path / 'executed')!r}, 'w')")
    for words in (
        ["status"],
        ["verify"],
        ["stats"],
        ["report", "--out", tmp_path / "r.html"],
        ["export", "--out", tmp_path / "t.xlsx"],
        ["analyze", "--workers", "1"],
    ):
        assert command(words[0], bench.path, *words[1:]).code == 0
    assert not (tmp_path / "executed").exists()
