"""`labrtn analyze` on data files and on stored runs."""

import json

import numpy as np
import pytest

from labrtn import analyze_rtn, open_run, read_traces, simulate_trace
from tests.cli.commands import labrtn
from tests.pipeline.helpers import (
    DT,
    GATES,
    STEP,
    TAU_CAPTURE,
    TAU_EMISSION,
    VG,
    VTH,
    copy_of_run,
    drain_current,
    idvg_file,
    recovery_file,
    recovery_shift,
    rtn_file,
    rtn_shift,
    save,
)


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def analyze(*arguments, code=0):
    done = labrtn("analyze", *arguments, "--json")
    assert done.code == code, done.err
    return json.loads(done.out, parse_constant=pytest.fail)


def assert_the_planted_trap(trace, amplitude, unit):
    (trap,) = trace["traps"]
    assert (trace["unit"], trace["trusted"]) == (unit, True)
    assert trap["amplitude"] == pytest.approx(amplitude, rel=0.02)
    # About 40 stays of each kind give 16% of scatter, and the two times are a factor of 3 apart.
    assert (trap["tau_capture"], trap["tau_emission"]) == pytest.approx((TAU_CAPTURE, TAU_EMISSION), rel=0.4)


def test_a_file_gives_its_trap_and_says_what_was_read(here):
    rtn_file(here / "dev.csv")
    (trace,) = analyze("dev.csv")["traces"]
    assert (trace["name"], trace["samples"], trace["emissions"]) == ("dev", 3000, [])
    assert_the_planted_trap(trace, 20e-6 * STEP, "A")
    (same,) = analyze_rtn(read_traces("dev.csv")[0].values, DT).traps
    assert trace["traps"][0]["tau_capture"] == pytest.approx(same.tau_capture, rel=1e-9)
    text = labrtn("analyze", "dev.csv").out
    assert all(words in text for words in ("'Time'", "'Id'", "1 trap, 2 levels; trusted", " nA ["))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("how", [("--gm", "20uS"), ("--gm", "2e-5 A/V"), ("--idvg", "iv.csv")])
def test_currents_become_threshold_shifts(here, how, sign):
    rtn_file(here / "dev.csv", sign=sign)
    idvg_file(here / "iv.csv", sign=sign)
    (trace,) = analyze("dev.csv", *how)["traces"]
    assert_the_planted_trap(trace, STEP, "V")
    assert trace["gm"] == pytest.approx(20e-6, rel=0.02)


def test_an_interval_in_volts_allows_for_the_error_of_the_curve(here):
    rtn_file(here / "dev.csv")
    noise = np.random.default_rng(0).normal(1, 0.03, len(GATES))
    save(here / "iv.csv", "Vg (V),Id (A)", GATES, drain_current(GATES) * noise)
    (stated,), (fitted,) = (
        analyze("dev.csv", *how)["traces"] for how in (["--gm", "20uS"], ["--idvg", "iv.csv"])
    )
    (narrow,), (wide,) = stated["traps"], fitted["traps"]
    assert wide["amplitude_low"] < STEP < wide["amplitude_high"]
    shares = [trap["amplitude_high"] / trap["amplitude"] - 1 for trap in (narrow, wide)]
    assert shares[1] == pytest.approx(np.hypot(shares[0], 1.96 * fitted["gm_error"]), rel=0.05)
    assert shares[1] > 2 * shares[0]


def test_the_total_shift_is_given_only_when_its_zero_is_known(here):
    recovery_file(here / "relax.csv")
    idvg_file(here / "iv.csv")
    (known,) = analyze("relax.csv", "--idvg", "iv.csv", "--vg", VG)["traces"]
    assert (known["shift_start"], known["shift_end"]) == pytest.approx((14e-3, 0), abs=5e-4)
    assert [(e["time"], e["amplitude"]) for e in known["emissions"]] == [
        pytest.approx(planted, rel=0.03) for planted in ((0.1, 5e-3), (0.4, 9e-3))
    ]
    for how in (("--idvg", "iv.csv"), ("--gm", "20uS")):
        (unknown,) = analyze("relax.csv", *how)["traces"]
        assert ("shift_start" in unknown, len(unknown["emissions"])) == (False, 2)
    (off,) = analyze("relax.csv", "--idvg", "iv.csv", "--vg", -VG)["traces"]
    assert (off["unit"], "gate voltage lies outside" in " ".join(off["warnings"])) == ("A", True)


def test_the_curve_is_the_one_at_the_traces_drain_voltage(here):
    drains = np.repeat([0.05, 0.1], len(GATES))
    save(
        here / "iv.csv",
        "Vg (V),Vd (V),Id (A)",
        np.tile(GATES, 2),
        drains,
        np.tile(drain_current(GATES), 2) * drains * 10,
    )
    rtn_file(here / "dev.csv")
    assert "--vd" in analyze("dev.csv", "--idvg", "iv.csv", code=2)["errors"][0]["message"]
    assert (
        "0.05, 0.1 V" in analyze("dev.csv", "--idvg", "iv.csv", "--vd", "1 V", code=2)["errors"][0]["message"]
    )
    assert_the_planted_trap(analyze("dev.csv", "--idvg", "iv.csv", "--vd", "100mV")["traces"][0], STEP, "V")


def test_each_folder_can_have_its_own_curve(here):
    times, shift = rtn_shift()
    for folder, scale in (("a", 1), ("b", 3)):
        save(here / "w" / folder / "dev.csv", "t,Id", times, scale * drain_current(VG, shift))
        idvg_file(here / "w" / folder / "iv.csv", scale)
    found = analyze("w", "--idvg", "iv.csv")
    assert [each["name"] for each in found["traces"] + found["sweeps"]] == ["a/dev", "b/dev", "a/iv", "b/iv"]
    for trace in found["traces"]:
        assert_the_planted_trap(trace, STEP, "V")


@pytest.mark.parametrize("offset", [0.0, 0.45])
def test_a_negative_threshold_keeps_its_emissions_and_its_captures(here, offset):
    times, shift = recovery_shift()
    (trace,) = analyze(save(here / "a.csv", "t,Vth (V)", times, -offset - shift), "--kind", "recovery")[
        "traces"
    ]
    assert [e["amplitude"] for e in trace["emissions"]] == pytest.approx([5e-3, 9e-3], rel=0.03)
    assert trace.get("shift_start") == (None if offset else pytest.approx(14e-3, rel=0.03))
    times, shift = rtn_shift()
    signed = -offset - shift if offset else shift - 0.004  # a shift about zero is not a negative threshold
    assert_the_planted_trap(analyze(save(here / "b.csv", "t,Vth (V)", times, signed))["traces"][0], STEP, "V")


def test_a_recovery_is_known_by_early_steps_or_a_stress_time_and_else_suspected(here):
    times = DT * np.arange(1, 5001)
    for name, emissions in (("early", [(0.006, 5e-3), (0.015, 9e-3)]), ("lone", [(1.0, 5e-3)])):
        shift = simulate_trace(times, emissions=emissions, noise=3e-4).values
        save(here / f"{name}.csv", "t,Id", times, drain_current(VG, shift))
    early, lone = analyze("early.csv", "lone.csv")["traces"]
    assert (early["kind"], len(early["emissions"])) == ("recovery", 2)
    assert (lone["kind"], lone["trusted"], "--kind recovery" in lone["warnings"][0]) == ("rtn", False, True)
    assert len(analyze("lone.csv", "--stress-time", "10s")["traces"][0]["emissions"]) == 1


def test_dated_stamps_do_not_become_emission_times(here):
    times, shift = recovery_shift()
    save(here / "relax.csv", "Time (s),dVth (V)", times + 1.7e9, shift)
    (trace,) = analyze("relax.csv")["traces"]
    assert [e["time"] for e in trace["emissions"]] == pytest.approx([0.1, 0.4], abs=1.5 * DT)


def test_steps_that_the_bias_drives_are_not_trusted(here):
    times, shift = rtn_shift()
    save(here / "driven.csv", "t,Vg,Id", times, VG - 0.05 * (shift > STEP / 2), drain_current(VG, shift))
    (trace,) = analyze("driven.csv")["traces"]
    assert (len(trace["traps"]), trace["trusted"]) == (1, False)


def test_levels_that_traps_do_not_explain_come_with_their_rates(here):
    rng = np.random.default_rng(0)
    states = np.repeat(np.cumsum(rng.integers(1, 3, 150)) % 3, rng.geometric(1 / 30, 150))
    values = np.array([0, 1, 2.7])[states] + rng.normal(0, 0.05, len(states))
    (trace,) = analyze(save(here / "three.csv", "t,dVth (mV)", DT * np.arange(len(states)), values))["traces"]
    leaving = np.clip(trace["rates"], 0, None).sum(axis=1)
    assert (trace["independent"], leaving) == (False, pytest.approx([1 / (30 * DT)] * 3, rel=0.4))
    assert "mean dwell" in labrtn("analyze", "three.csv").out


def test_a_sweep_is_never_a_trace(here):
    idvg_file(here / "iv.csv")
    save(here / "output.csv", "Vd (V),Id (A)", GATES, drain_current(GATES))
    save(here / "diode.csv", "V2 (V),I2 (A)", GATES, drain_current(GATES))
    found = analyze("iv.csv", "output.csv", "diode.csv", code=2)
    assert (found["traces"], [sweep["name"] for sweep in found["sweeps"]]) == ([], ["iv"])
    assert found["sweeps"][0]["vth_max_gm"] == pytest.approx(VTH, abs=0.01)
    assert ["drain" in found["errors"][0]["message"], "--kind sweep" in found["errors"][1]["message"]] == [
        True
    ] * 2
    assert analyze("iv.csv", "--kind", "rtn", code=2)["traces"] == []
    (sweep,) = analyze("diode.csv", "--kind", "sweep", "--threshold-current", "2uA")["sweeps"]
    assert drain_current(sweep["vth_constant_current"]) == pytest.approx(2e-6, rel=0.02)


def test_flags_settle_what_a_file_leaves_open(here):
    _, shift = rtn_shift()
    save(here / "bare.csv", "", shift * 1e3, rtn_shift(seed=1)[1])
    assert "--signal" in analyze("bare.csv", code=2)["errors"][0]["message"]
    assert "--dt" in analyze("bare.csv", "--signal", 1, code=2)["errors"][0]["message"]
    flags = "--signal", "1 (mV)", "--dt", "1ms", "--quantity", "vth"
    assert_the_planted_trap(analyze("bare.csv", *flags)["traces"][0], STEP, "V")
    (trap,) = analyze("bare.csv", *flags, "--method", "gmm")["traces"][0]["traps"]
    assert trap["amplitude"] == pytest.approx(STEP, rel=0.02)


def test_a_bad_file_does_not_stop_the_batch(here):
    for number in (2, 10):
        rtn_file(here / f"w [1]/dev{number}.csv", samples=500)
    (here / "w [1]/dev5.csv").write_bytes(b"\x01\x02" * 99)
    done = labrtn("analyze", "w [1]/*.csv", "w [1]", "none/*.csv", "gone.csv", "--json")
    found = json.loads(done.out)
    assert (done.code, [trace["name"] for trace in found["traces"]]) == (2, ["dev2", "dev10"])
    assert [error["path"][-8:] for error in found["errors"]] == ["ne/*.csv", "dev5.csv", "gone.csv"]
    assert len(done.err.splitlines()) == 3


def test_collected_files_lose_nothing_and_give_the_same_numbers(here):
    times, shift = rtn_shift()
    kept = np.r_[:1000, 1040:3000]
    jittered = times + np.random.default_rng(0).uniform(0, 1e-5, len(times))
    current = np.where(np.arange(3000) == 7, 9.9e37, drain_current(VG, shift))
    save(here / "w/gaps.csv", "t,Id", jittered[kept] + 1e6, current[kept])
    save(here / "w/ring.csv", "t,f (Hz)", times[:900], 1e9 - 1e4 * shift[:900])  # beyond float32
    save(here / "w/stress.csv", "t,Id", np.logspace(-2, 3, 60), drain_current(VG, np.logspace(-3, -1, 60)))
    recovery_file(here / "w/relax.csv")
    idvg_file(here / "w/iv.csv")
    flags = "w", "--idvg", "w/iv.csv", "--vg", VG
    direct, collected = analyze(*flags), analyze(*flags, "--out", "run")
    assert (collected["traces"], collected["sweeps"]) == (direct["traces"], direct["sweeps"])
    assert [trace["unit"] for trace in direct["traces"]] == ["V", "V", "Hz", "V"]
    assert "1 gaps" in " ".join(direct["traces"][0]["warnings"])
    assert direct["traces"][3]["shift_end"] == pytest.approx(0.1, rel=0.02)

    run = open_run("run")
    for row in [*run.traces.itertuples(), *run.curves.itertuples()]:
        (read,), stored = read_traces(row.source), run.trace(row.kind, row.trace)
        np.testing.assert_array_equal(stored.values, read.values, strict=True)
        axis = read.voltage if row.kind == "idvg" else read.times
        np.testing.assert_array_equal(stored[stored.dims[0]].values, axis)
        assert stored.attrs["units"] == read.unit
    now = json.loads(labrtn("status", "run", "--json").out)
    assert [now[key] for key in ("state", "planned", "stored", "analyzed")] == ["finished", 4, 4, 4]
    assert [labrtn(command, "run").code for command in ("verify", "stats", "resume")] == [0, 0, 0]
    again = analyze("run")
    assert (again["traces"], again["sweeps"]) == (direct["traces"], [])
    assert "never overwritten" in labrtn("analyze", "w", "--out", "run").err


def test_a_collected_run_remembers_its_gm(here):
    rtn_file(here / "dev.csv")
    analyze("dev.csv", "--gm", "20uS", "--out", "run")
    assert_the_planted_trap(analyze("run")["traces"][0], STEP, "V")
    assert_the_planted_trap(analyze("run", "--gm", "10uS")["traces"][0], 2 * STEP, "V")
    assert_the_planted_trap(analyze("run", "--amperes")["traces"][0], 20e-6 * STEP, "A")


def test_nothing_to_collect_leaves_no_folder(here):
    (here / "empty.csv").touch()
    assert analyze("empty.csv", "--out", "run", code=2)["traces"] == []
    assert [path.name for path in here.iterdir()] == ["empty.csv"]


def test_names_tell_the_device_and_the_stress(here):
    for device in ("A1", "B2"):
        idvg_file(here / f"w/{device}_iv.csv")
        for stress in ("1ks", "0p5s", "20s"):
            recovery_file(here / f"w/{device}_relax_{stress}.csv")
    rtn_file(here / "w/stray.csv", samples=300)
    flags = "--names", "{device}_relax_{stress_time}", "--idvg", "{device}_iv.csv"
    found = analyze("w", *flags, "--out", "run", code=2)
    assert ["stray.csv" in error["message"] for error in found["errors"]] == [True]
    run = open_run("run")
    assert run.devices["label"].tolist() == ["A1", "B2"]
    own = run.traces[run.traces["device"] == 1]
    assert own[["cycle", "stress_time", "unit"]].to_numpy().tolist() == [
        [0, 0.5, "V"],
        [1, 20, "V"],
        [2, 1e3, "V"],
    ]
    sections = json.loads(labrtn("stats", "run", "--json").out)["sections"]
    (counts,) = (section["rows"] for section in sections if section["name"] == "counts")
    assert {row["defects"]: row["devices"] for row in counts if row["devices"]} == {2: 2}


def test_a_run_lists_its_traces_in_time_with_whole_warnings(here):
    run = copy_of_run(here)
    (run / "data.zarr/recovery/current/c.1.0").unlink()
    done = labrtn("analyze", run, "--json")
    found = json.loads(done.out)
    assert (done.code, found["sweeps"], "recovery/1" in done.err) == (1, [], True)
    table = open_run(run).traces
    assert [trace["name"] for trace in found["traces"]] == table["name"].tolist()
    assert [trace["warnings"] for trace in found["traces"]] == table["warning_list"].tolist()
    assert [len(trace["emissions"]) for trace in found["traces"]] == table["emissions"].tolist()
    assert json.loads(labrtn("status", run, "--json").out)["analyzed"] == 12
    assert len(analyze(run, "--select", "kind=rtn", "--select", "device=28-29")["traces"]) == 2


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("a.csv b.csv --dt fast", "--dt must be"),
        ("a.csv b.csv --kind noise", "--kind must be"),
        ("a.csv b.csv --idvg none.csv", "no such file"),
        ("a.csv --idvg b.csv", "not an Id-Vg curve"),
        ("a.csv --idvg b.csv --gm 1e-5", "not both"),
        ("a.csv --gm -1", "positive"),
        ("a.csv --gm 5V", "not a unit"),
        ("a.csv --stress-time 0", "positive"),
        ("a.csv --method best", "mcmc"),
        ("a.csv --name x", "only to a run"),
        ("a.csv --workers 0", "from 1"),
        ("a.csv --workers 2 --scheduler x", "not both"),
        ("a.csv --out b.csv", "not an empty folder"),
        ("a.csv --out b.csv/run", "cannot be made"),
        ("a.csv --names {devise}", "'device'"),
        ("a.csv --names {stress_time}ms", "reads the unit"),
        ("run --dt 1ms", "only to files"),
        ("run a.csv --out new", "one of the paths is a run"),
        ("run --method mcmc", "kind!=recovery"),
        ("run --name ../x", "cannot name"),
        ("run --name online --method mle", "reserved for"),
        ("run --select device=9", "no trace"),
    ],
)
def test_a_mistake_gets_one_message(here, arguments, words):
    for name in "ab":
        rtn_file(here / f"{name}.csv", samples=50)
    if "run" in arguments.split():
        copy_of_run(here)
    done = labrtn("analyze", *arguments.split())
    assert (done.code, done.out, len(done.err.splitlines()), words in done.err) == (2, "", 1, True), done.err
