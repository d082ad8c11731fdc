"""The B1530A: its library layer, its waveform compiler, and runs on its model."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import labrtn
from benchmarks import fast_emissions
from benchmarks.probe import emissions
from labrtn.config.models import ConfigError
from labrtn.core.acquisition import Burst, Change, Limit, TimedStress
from labrtn.drivers.keysight import wgfmu_library
from labrtn.drivers.keysight.b1530a import B1530ASettings
from labrtn.engine.connection.setup import Setup
from labrtn.engine.doctor.checks import BenchCheck
from labrtn.reports.lifetime.ac import ac_shifts
from labrtn.reports.statistics import load_runs, run_statistics
from labrtn.sim.physics import telegraph
from labrtn.stats.bti.defects.cycles import Cycles
from labrtn.store.layout import Flag
from tests.benches import READ, SWEEP, interrupt_at
from tests.cli.commands import labrtn as command
from tests.engine.test_probe import assert_safe, fixture, recipe

FAST = READ | {"duration": 1, "interval": 1e-6, "points_per_decade": 25}


def stress(times=(2,), **keys):
    return {"stress": {"vg": -2.5, "times": list(times), "recovery": FAST, **keys}}


# The signatures as the vendor's header documents them. Each function tells what it was given.
C_SOURCE = r"""
#include <stdio.h>
#include <string.h>
static char said[200];
#define CALL(name, parameters, ...) int WGFMU_##name parameters { sprintf(said, __VA_ARGS__); return 0; }
#define BARE(name) CALL(name, (void), #name)
#define SETTING(name) CALL(name, (int channel, int code), "%d %d", channel, code)
BARE(closeSession) BARE(initialize) BARE(clear) BARE(execute)
SETTING(setOperationMode) SETTING(setForceVoltageRange)
SETTING(setMeasureMode) SETTING(setMeasureCurrentRange)
CALL(openSession, (const char *address), "%s", address)
CALL(setTimeout, (double seconds), "%g", seconds)
CALL(connect, (int channel), "%d", channel)
CALL(disconnect, (int channel), "%d", channel)
CALL(createPattern, (const char *name, double volts), "%s %g", name, volts)
CALL(addVectors, (const char *name, double *t, double *v, int n), "%s %g %g %d", name, t[n - 1], v[0], n)
CALL(addSequence, (int channel, const char *name, double loops), "%d %s %g", channel, name, loops)
CALL(setMeasureEvent, (const char *p, const char *e, double t, int n, double step, double mean, int kind),
     "%s %s %g %d %g %g %d", p, e, t, n, step, mean, kind)
int WGFMU_abort(void) { return -13; }
int WGFMU_getChannelIdSize(int *n) { *n = 2; return 0; }
int WGFMU_getChannelIds(int *ids, int *n) { for (int i = 0; i < *n; i++) ids[i] = 101 + i; return 0; }
int WGFMU_getOperationMode(int channel, int *mode) { *mode = 1900 + channel; return 0; }
int WGFMU_getStatus(int *status, double *now, double *all) { *status = 10002; *now = .5; *all = 2; return 0; }
int WGFMU_getMeasureValueSize(int channel, int *done, int *all) { *done = channel; *all = 7; return 0; }
int WGFMU_getMeasureValues(int channel, int offset, int *n, double *times, double *values) {
    *n -= 1;
    for (int i = 0; i < *n; i++) { times[i] = offset + i; values[i] = channel / 2.0; }
    return 0;
}
int WGFMU_getErrorSummarySize(int *n) { *n = strlen(said); return 0; }
int WGFMU_getErrorSummary(char *text, int *n) { strncpy(text, said, *n); return 0; }
"""
SENT = {
    **{name: ((), name) for name in ("closeSession", "initialize", "clear", "execute")},
    **dict.fromkeys(
        ("setOperationMode", "setForceVoltageRange", "setMeasureMode", "setMeasureCurrentRange"),
        ((101, 2001), "101 2001"),
    ),
    **dict.fromkeys(("connect", "disconnect"), ((102,), "102")),
    "openSession": (("GPIB0::17::INSTR",), "GPIB0::17::INSTR"),
    "setTimeout": ((10,), "10"),
    "createPattern": (("p", -1), "p -1"),
    "addVectors": (("p", [1e-8, 2e-8], [-2.5, 0], 2), "p 2e-08 -2.5 2"),
    "addSequence": ((101, "p", 10**12), "101 p 1e+12"),
    "setMeasureEvent": (("p", "e", 0, 5, 1e-6, 5e-7, 12000), "p e 0 5 1e-06 5e-07 12000"),
}
RETURNED = {
    "getChannelIdSize": ((), [2]),
    "getChannelIds": ((2,), [[101, 102]]),
    "getOperationMode": ((101,), [2001]),
    "getStatus": ((), [10002, 0.5, 2.0]),
    "getMeasureValueSize": ((101,), [101, 7]),
    "getMeasureValues": ((101, 5, 3), [[5, 6], [50.5, 50.5]]),
}


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_every_call_reaches_a_c_library_with_the_documented_types(tmp_path, monkeypatch):
    (tmp_path / "wgfmu.c").write_text(C_SOURCE)
    subprocess.run(["cc", "-shared", "-fPIC", "-o", tmp_path / "wgfmu.so", tmp_path / "wgfmu.c"], check=True)

    def heard(name):
        call = wgfmu_library.load(str(tmp_path / "wgfmu.so"))
        assert call(name, *SENT[name][0]) == (0, [])
        return call("getErrorSummary", *call("getErrorSummarySize")[1])[1][0]

    call = wgfmu_library.load(str(tmp_path / "wgfmu.so"))
    assert {*SENT, *RETURNED, "abort", "getErrorSummary", "getErrorSummarySize"} == set(
        wgfmu_library.SIGNATURES
    )
    assert {name: heard(name) for name in SENT} == {name: text for name, (_, text) in SENT.items()}
    for name, (inputs, outputs) in RETURNED.items():
        assert [np.asarray(value).tolist() for value in call(name, *inputs)[1]] == outputs
    assert call("abort") == (-13, [])
    monkeypatch.setitem(wgfmu_library.SIGNATURES, "addSequence", "isi")
    assert heard("addSequence") != SENT["addSequence"][1]


def test_a_missing_library_says_what_to_install(tmp_path):
    with pytest.raises(labrtn.BenchError, match="Install Keysight's B1530A"):
        wgfmu_library.load(str(tmp_path / "none.dll"))


UNIT = B1530ASettings(address="", roles={"gate": 101, "drain": 102}, max_voltage=3, max_current=0.01)
BIASES = st.tuples(st.floats(-3.2, 3.2), st.floats(-2.1, 0)).map(
    lambda v: (Change("gate", v[0]), Change("drain", v[1]))
)
POWERS = st.floats(-7, 8).map(lambda power: 10.0**power)


@settings(max_examples=100)
@given(
    BIASES,
    BIASES,
    BIASES,
    POWERS,
    st.none() | st.integers(0, 26).map(lambda n: 1e8 / 2**n),
    st.floats(0.01, 0.99),
    st.floats(0.001, 1),
    st.integers(10, 10**9),
    st.integers(2, 3000),
    st.none() | st.integers(1, 100),
)
def test_no_waveform_leaves_the_limits_or_ends_at_a_stress_level(
    high, low, read, seconds, hertz, duty, phase, ticks, count, spacing
):
    plan = UNIT.acquisition(ticks * 1e-8, count * ticks * 1e-8, spacing)
    burst = Burst(plan, plan.samples, 1e-6, read, TimedStress(high, seconds, low, hertz, duty, phase))
    try:
        wave = UNIT.waveform(burst, {"gate": Limit(3, 1), "drain": Limit(2, 1)})
    except ConfigError:
        assume(False)
    for pattern in wave.patterns:
        assert np.abs(pattern.levels["gate"]).max() <= 3
        assert np.abs(pattern.levels["drain"]).max() <= 2
        assert {len(levels) for levels in pattern.levels.values()} == {len(pattern.ticks) + 1}
        assert all(isinstance(length, int) and 0 < length < 2**40 for length in pattern.ticks)
        assert all(
            e.start + e.interval * (e.points - 1) + e.average <= sum(pattern.ticks) for e in pattern.events
        )
        assert all(e.average <= e.interval <= 2**27 for e in pattern.events)
    assert sum(len(pattern.ticks) for pattern in wave.patterns) <= 2048
    assert wave.end == {"gate": 0, "drain": 0}
    assert wave.stress_time == pytest.approx(seconds, abs=max(1 / hertz if hertz else 0, 3e-7) + 1e-7)
    times = wave.sample_times
    assert times - wave.step_time == pytest.approx(1e-6 + plan.times(plan.samples), abs=5e-8, rel=1e-9)
    apertures = 1e-8 * np.concatenate([np.full(e.points, e.average) for e in wave.patterns[-1].events])
    assert apertures == pytest.approx(plan.apertures(plan.samples))
    assert np.all(np.diff(apertures) >= 0)
    assert np.all(apertures[:-1] <= 0.51 * np.diff(times))
    assert set(np.interp(times, *wave.corners("gate", times[0], times[-1]))) == {read[0].volts}


def test_the_closed_form_agrees_with_defects_that_are_followed_period_by_period():
    taus = np.array([[1e-4, 1e-6, 1e-2], [1, 1e-6, 1e3], [1e3, 1e-5, 1e6], [3e-4, 1e-7, 1e-1]])
    period = [(taus[0], taus[1], 3e-7), (taus[2], taus[3], 7e-7)]
    rng, count, start = np.random.default_rng(0), 3000, np.array([False, False, True])
    occupied = np.tile(start, count)
    for _ in range(400):
        for capture, emission, seconds in period:
            occupied = telegraph.advance(
                rng, occupied, np.tile(capture, count), np.tile(emission, count), seconds
            )
    expected = telegraph.periodic_occupancy(start, period, 400)
    assert 0.2 < expected[0] < 0.8
    assert occupied.reshape(count, 3).mean(axis=0) == pytest.approx(expected, abs=4 * 0.5 / count**0.5)


def test_fast_nbti_returns_emissions_from_ten_microseconds_to_ten_seconds(simulated_bench):
    family = {"count": 1.5, "amplitude": 8e-3, "capture": {"median": 1e-4, "decades": 0}, "depth": [0.9, 0.9]}
    population = {"pmos": [family | {"emission": {"median": tau, "decades": 0}} for tau in (2e-5, 1e-2, 10)]}
    population["pmos"][2]["capture"] = {"median": 1, "decades": 0}
    bench = simulated_bench("probe-wgfmu", seed=303, population=population)  # a device with one of each
    run = labrtn.reanalyze(bench.run("fast-nbti").path, workers=1)
    hits = list(emissions(run, log_spaced=True))
    times = [time for time, hit in hits if hit]
    assert len(times) >= 0.8 * len(hits)
    assert min(times) < 1e-4 < 5 < max(times)
    assert bench.chip.stress(-2.5) == pytest.approx([1e-3, 0.1, 10, 1000], abs=1e-9)
    assert (run.traces["delay"].tolist(), run.status["flags"]) == ([1e-6] * 4, {})
    assert bytes(run.trace("recovery", 0)["status"].to_numpy()[:7]) == b"XXXXXNN"
    assert_safe(bench)


def test_fast_nbti_returns_the_defects_of_every_decade(tmp_path):
    tables, runs = zip(
        *(fast_emissions.measure(tmp_path / str(seed), seed) for seed in range(3)), strict=True
    )
    planted = pd.concat(tables)
    assert sorted(set(planted.query("returned")["tau"])) == pytest.approx(fast_emissions.TIME_CONSTANTS)
    assert planted["returned"].mean() >= 0.85  # the benchmark gives 0.97, and two emissions may coincide
    assert sum(map(fast_emissions.unplanted, runs)) <= 1


@pytest.mark.parametrize("suffix", ["csv", "mat"])
def test_the_aperture_grows_and_is_stored_and_exported(simulated_bench, tmp_path, suffix):
    bench = simulated_bench("probe-wgfmu", population={}, noise={"white": 0, "flicker": 0})
    run = bench.run(recipe(stress(recovery=FAST | {"duration": 10, "points_per_decade": 100})))
    run = labrtn.reanalyze(run.path, workers=1)
    trace = run.trace("recovery", 0)[10:]
    apertures, row = trace["aperture"].to_numpy(), run.traces.iloc[0]
    assert (row["aperture"], apertures[0], apertures[-1]) == pytest.approx((5e-7, 5e-7, 0.02))
    assert np.all(apertures[1:] >= np.minimum(np.diff(trace["time"]) / 5, 0.02))
    # The unit's noise is 2.5 nA in 1 us. A third of the samples gives it to 5%.
    scaled = (trace.to_numpy() - np.median(trace)) * np.sqrt(apertures / 1e-6)
    assert [part.std() for part in np.array_split(scaled, 3)] == pytest.approx([2.5e-9] * 3, rel=0.2)
    assert row["first_noise"] == pytest.approx(2.5e-9 * 2**0.5, rel=0.4)
    assert row["noise"] < row["first_noise"] / 5
    file = tmp_path / f"traces.{suffix}"
    assert command("export", run.path, "--samples", "--out", file).code == 0
    assert command("analyze", file, "--kind", "recovery", "--out", tmp_path / "again").code == 0
    again = labrtn.open_run(tmp_path / "again")
    assert again.trace("recovery", 0)["aperture"][10:].to_numpy() == pytest.approx(apertures)
    assert again.traces["noise"][0] < row["first_noise"] / 5


@pytest.mark.parametrize(("phase", "last"), [(None, -2.5), (0.8, 0.5)])
def test_ac_stress_reaches_the_device_as_asked_and_stops_at_its_phase(simulated_bench, phase, last):
    bench = simulated_bench("probe-wgfmu")
    row = bench.run(recipe(stress((1e4,), frequency=1e6, duty=0.3, phase=phase, vg_off=0.5))).traces.iloc[0]
    *_, periodic = bench.chip.events("periodic")
    seconds = {vg: sum(time for gate, _, time in periodic["period"] if gate == vg) for vg in (-2.5, 0.5)}
    assert seconds == pytest.approx({-2.5: 3e-7, 0.5: 7e-7})
    assert sum(entry["loops"] for entry in bench.chip.events("periodic")) == pytest.approx(1e10, abs=3)
    before, recovery = bench.chip.spells()[-2:]
    assert (before.vg, recovery.vg) == (last, -0.6)
    assert before.end - before.start == pytest.approx(5e-7 if phase else 3e-7, abs=1e-10)
    assert row[["stress_time", "stress_frequency", "stress_duty"]].tolist() == pytest.approx([1e4, 1e6, 0.3])
    assert_safe(bench)


@pytest.mark.parametrize("moment", [10, 25])
def test_a_stop_disconnects_the_unit_and_the_resume_adds_only_what_is_lacking(
    simulated_bench, monkeypatch, moment
):
    bench = simulated_bench("probe-wgfmu")
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        interrupt_at(patch, moment)
        bench.run(recipe(stress((20,), recovery=FAST | {"duration": 30})))
    assert_safe(bench)
    assert max(spell.end for spell in bench.chip.spells()) < moment + 0.1
    assert bench.resume().traces["flags"].tolist() == [Flag.INTERRUPTED | Flag.INCOMPLETE * (moment > 22)]
    bench.chip.assert_stress(-2.5, 20, within=0.02)


def test_after_a_kill_the_watchdog_disconnects_the_unit_and_the_run_resumes(simulated_bench):
    bench = simulated_bench("probe-wgfmu")
    killed = bench.run_and_kill(recipe(stress((3,), recovery=FAST | {"duration": 0.01})))
    assert "the watchdog made the bench safe" in killed.status["reason"]
    assert_safe(bench)
    row = bench.resume().traces.iloc[0]
    bench.chip.assert_stress(-2.5, row["stress_time"], within=row["stress_time_error"] + 0.25)
    assert_safe(bench)


def test_a_fast_rtn_record_has_the_true_currents(simulated_bench):
    bench = simulated_bench("probe-wgfmu", record_samples=True)
    trace = bench.run(recipe({"rtn": READ | {"duration": 0.01, "interval": 1e-6}})).trace("rtn", 0)
    assert trace.to_numpy()[10:] == pytest.approx(
        bench.chip.events("samples")[-1]["current"][10:], abs=2e-8
    )  # 6 sigma


@pytest.mark.parametrize(
    ("simulator", "step", "message"),
    [
        (
            "probe-b1500a",
            stress(frequency=1e3, recovery=READ | {"duration": 1, "interval": 0.01}),
            "needs a B1530A",
        ),
        ("probe-keithley", stress(), "recovery.interval: the 2600B needs"),
        ("probe-wgfmu", stress(frequency=1.5e6), "frequency: .* nearest frequency is 1.49 MHz"),
        ("probe-wgfmu", stress(frequency=1e6, duty=0.1), "duty: .* must last 300 ns"),
        ("probe-wgfmu", stress(frequency=1), "times: 2 s would become 2.5 s"),
        ("probe-wgfmu", stress((2e6,), frequency=1e6), r"2\^40 periods"),
        ("probe-wgfmu", stress((3e7,)), "2,048 vectors"),
        ("probe-wgfmu", stress(duty=0.5), "give `frequency`"),
        ("probe-wgfmu", stress(frequency=1e3, vg_off=3.5), "vg_off"),
        (
            "probe-wgfmu",
            stress(recovery=READ | {"duration": 5, "interval": 1e-6}),
            "give `points_per_decade`",
        ),
        ("probe-wgfmu", stress(strict=True), "one waveform"),
    ],
)
def test_what_does_not_fit_is_refused_by_the_plan(simulated_bench, simulator, step, message):
    with pytest.raises(labrtn.InputError, match=message):
        labrtn.plan(recipe(step), sim=simulated_bench(simulator).file)


@pytest.mark.parametrize(
    ("switch", "contradicted"),
    [
        ({}, set()),
        ({"max_vectors": 1920, "max_entries": 256}, {"vectors", "entries"}),
        ({"abort_keeps_data": False, "max_points": 5000}, {"abort", "buffer"}),
    ],
)
def test_the_doctor_contradicts_a_false_assumption_and_no_other(
    simulated_bench, tmp_path, monkeypatch, switch, contradicted
):
    monkeypatch.setattr(B1530ASettings, "max_samples", 20_000)
    setup = Setup.choose(None, simulated_bench("probe-wgfmu", wgfmu=switch).file)
    findings = BenchCheck(setup, tmp_path, outputs=True).findings()
    assert {f.text.split()[0] for f in findings if not f.ok and f.subject != "clock"} == contradicted


def test_the_plan_draws_a_waveform_and_the_report_sets_ac_beside_dc(simulated_bench, tmp_path):
    bench = simulated_bench("probe-wgfmu", bench={"fixture": fixture(*[{"width": 2e-6}] * 4)})
    waves = [{"times": [0.01, 1, 100]}] * 2 + [
        {"times": [100], "frequency": 1e3, "duty": duty, "vg_off": rest}
        for duty, rest in ((0.1, 0), (0.9, -0.6))
    ]
    steps = recipe(
        {"idvg": SWEEP["idvg"] | {"points": 13}},
        *(stress(**wave) | {"devices": {"numbers": n}} for n, wave in enumerate(waves)),
    )
    run = labrtn.reanalyze(bench.run(steps).path, workers=1)
    sections = run_statistics(run)["shifts"]
    counts = {section.conditions.get("stress_duty"): section.table["traces"].sum() for section in sections}
    assert counts == {None: 6, 0.1: 1, 0.9: 1}
    shifts = ac_shifts(load_runs(run), labrtn.lifetime(run).fit).sort_values("stress_duty", ignore_index=True)
    assert shifts["shift"].to_numpy() == pytest.approx(run.traces["shift_start"][-2:])
    assert 0 < shifts["predicted"][0] < shifts["predicted"][1] < run.traces["shift_start"].max()
    assert shifts["prediction"].tolist() == ["upper bound", "estimate"]
    assert command("report", run.path, "--out", tmp_path / "r.html").code == 0
    assert "Shift against duty" in (tmp_path / "r.html").read_text("utf-8")
    assert command("plan", "fast-nbti", "--sim", "--plot", tmp_path / "w.svg").code == 0
    assert "End of the stress" in (tmp_path / "w.svg").read_text("utf-8")
    assert command("plan", "probe-nbti", "--sim", "--plot", tmp_path / "none.svg").code == 2


def test_the_statistics_follow_the_noise_as_the_aperture_grows():
    plan = UNIT.acquisition(1e-6, 100, 100)
    times, apertures = plan.times(plan.samples), plan.apertures(plan.samples)
    true = np.sqrt(apertures[0] / apertures)
    row = {"device": 0, "cycle": 0, "stress_time": 1, "delay": 1e-6, "dt": 1e-6, "duration": 100}
    row |= {"points_per_decade": 100, "first_noise": 1.0, "noise": np.median(true), "detection_limit": 0.1}
    assumed = Cycles.of(pd.DataFrame([row])).noise_at(np.zeros(len(times), int), times)
    dense = times < 2.5e-4  # the samples are still 1 us apart, so more of them make up for their noise
    assert np.all(assumed[~dense] >= 0.9 * true[~dense])
    assert (assumed[0], assumed[-1]) == pytest.approx((1.0, row["noise"]))
