"""`labrtn lifetime` on simulated campaigns and on imported files."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import yaml

import labrtn
from labrtn.sequences.recipe.schema import builtin_recipes
from labrtn.sim import truth
from tests.cli.commands import labrtn as command

HOW_TO = Path(__file__).parents[2] / "docs/how-to/predict-lifetime.md"
TIMES = np.logspace(-2, 2, 41)
NAMES = "dev{device}_{stress_vg}_{stress_time}"


def recipe(name):
    return yaml.safe_load(builtin_recipes()[name].read_text("utf-8"))


def answer(*arguments):
    done = command("lifetime", *arguments, "--json")
    assert done.code == 0, done.err
    return json.loads(done.out)


def codes(found):
    return {diagnostic["code"] for diagnostic in found["diagnostics"]}


def verdicts(found):
    return {row["verdict"]: row["traces"] for row in found["traces"]}


def law(volts, stress, recovery):
    return 0.01 * (volts / 2) ** 3 * stress**0.2 * (0.5 + 0.5 / (1 + 2 * (recovery / stress) ** 0.25))


def collect(folder, files, *flags):
    (folder / "files").mkdir(parents=True)
    rng = np.random.default_rng(0)
    for name, (times, shifts) in files.items():
        table = np.c_[times, rng.normal(shifts, 5e-5)]
        np.savetxt(
            folder / "files" / f"{name}.csv", table, "%.6g", ",", header="time (s),dVth (V)", comments=""
        )
    done = command("analyze", folder / "files", *flags, "--out", folder / "run", "--workers", 1)
    assert done.code == 0, done.err
    return folder / "run"


def cycles(device, volts):
    totals = {10: 10, 100: 110, 1000: 1110}
    return {f"dev{device}_-{volts}V_{t}s": (TIMES, law(volts, total, TIMES)) for t, total in totals.items()}


@pytest.fixture(scope="module")
def imported(tmp_path_factory):
    """Device 9 was stressed at two voltages."""
    files = cycles(1, 1.6) | cycles(2, 2.0) | cycles(3, 2.4) | cycles(9, 1.6) | cycles(9, 2.4)
    return collect(tmp_path_factory.mktemp("imported"), files, "--names", NAMES, "--kind", "recovery")


@pytest.fixture(scope="module")
def matrix(tmp_path_factory):
    """A small nbti-matrix, on devices large enough for one to stand for the mean."""
    small = recipe("nbti-matrix") | {"devices": {"type": "pmos", "geometry": "1000x100"}}
    step = small["steps"][0]["matrix"]
    step |= {"per_cell": 1, "temperature": ["75 °C", "125 °C"], "times": ["10 s", "300 s", "10000 s"]}
    step["recovery"] |= {"duration": "10 s", "points_per_decade": 10}
    return labrtn.run(small, tmp_path_factory.mktemp("matrix") / "matrix", sim=True, analyze=False)


def test_a_matrix_shows_the_trends_of_nbti_and_the_chips_own_shifts(matrix):
    found = answer(matrix.path, "--vg", "-1.2", "--temperature", "100C")
    assert 0.15 < found["time_exponent"] < 0.25
    assert 2.5 < found["voltage_exponent"] < 4.5
    assert 0.04 < found["activation_energy"] < 0.16
    assert found["mean_shift_low"] < 0.0255 < found["mean_shift_high"]  # from the population's closed form
    assert verdicts(found) == {"used": 18}
    planted = truth.planted_shifts(matrix.path / truth.FOLDER)["shift"].max()
    assert max(row["mean_shift"] for row in found["measured"]) == pytest.approx(planted, rel=0.15)


def test_the_how_to_runs_and_its_report_has_the_lifetime(matrix, monkeypatch):
    monkeypatch.chdir(matrix.path.parent)
    lines = re.findall(r"^labrtn ((?:lifetime|report) .*)", HOW_TO.read_text("utf-8"), re.MULTILINE)
    done = [command(*shlex.split(line)) for line in lines]
    assert [each.code for each in done] == [0] * 4
    steady, _, daily = (float(re.search(r"Mean threshold shift +(\S+)", each.out)[1]) for each in done[:3])
    page = Path("matrix.html").read_text("utf-8")
    assert daily < steady
    assert f"{steady:.1f} mV" in page
    assert all(title in page for title in ("Arrhenius plot", "Shift against voltage", "Measured CET map"))


def test_files_give_their_law_and_a_reused_device_is_left_out(imported):
    found = answer(imported, "--vg=-1.2V", "--years=0.1")
    assert found["mean_shift_low"] < law(1.2, 3.156e6, 0.01) < found["mean_shift_high"]
    assert verdicts(found) == {"used": 9, "earlier_stress": 6}
    assert {"earlier_stress", "few_devices"} <= codes(found)
    assert (found["activation_energy"], found["percentile_shift"], found["use"]["percentile"]) == (None,) * 3
    assert [row["device"] for row in found["devices"]] == ["1", "2", "3"]


def test_a_selection_still_counts_the_stress_before_it(imported):
    found = labrtn.lifetime(imported, select=["stress_planned>=100", "stress_vg=-2"], temperature_c=85)
    assert sorted(set(found.fit.measured["stress_time"])) == [110, 1110]
    assert "cannot answer" in str(found)
    assert "unknown_temperature" in codes(found.as_dict())


def test_a_stress_trace_and_its_recovery_give_one_devices_laws(tmp_path):
    stress = np.logspace(-2, 3, 51)
    files = {"dev1_stress": (stress, law(2, stress, 0)), "dev1_relax": (TIMES, law(2, 1000, TIMES))}
    run = collect(tmp_path, files, "--names", "dev{device}_*")
    found = answer(run, "--years", 1e6 / 31557600)
    assert found["time_exponent"] == pytest.approx(0.2, abs=0.01)
    assert found["recovery_exponent_low"] < 0.25 < found["recovery_exponent_high"]
    assert found["mean_shift_low"] < law(2, 1e6, 0) < found["mean_shift_high"]
    assert verdicts(found) == {"used": 2}


def test_hot_carriers_give_the_losses_that_the_threshold_shift_implies(tmp_path):
    small = recipe("hci") | {"devices": {"type": "nmos", "geometry": "1000x100", "first": 1}}
    small["steps"][3]["stress"]["recovery"] |= {
        "duration": "1 s",
        "points_per_decade": 10,
    }  # the others share it
    run = labrtn.run(small, tmp_path / "hci", sim=True, analyze=False)
    found = answer(run.path, "--loss", "0.5%")
    last = {row["quantity"]: row["mean_loss"] for row in found["losses"] if row["stress_time"] > 1000}
    left = found["measured"][-1]["mean_shift"]
    # The current goes as the overdrive of 0.78 V in the linear region, and as its square in saturation.
    assert 0.3 * left / 0.78 < last["idlin"] < left / 0.78
    assert 1.5 * last["idlin"] < last["idsat"] < 2 * left / 0.78
    assert set(last) == {row["quantity"] for row in found["loss_lifetimes"]} == {"idlin", "idsat", "gm"}
    assert 10 < found["loss_lifetimes"][1]["seconds"] < 1110
    assert found["hot_carriers"]


def test_a_sweep_after_the_stress_is_no_reference(tmp_path):
    sweep = {"idvg": {"stop": "-1.2 V", "vd": "-0.1 V"}}
    read = {"vg": "-0.6 V", "vd": "-0.1 V", "duration": "1 s", "interval": "10 ms"}
    stress = {"stress": {"vg": "-2.5 V", "times": ["100 s"], "recovery": read}}
    late = {"name": "late", "devices": {"type": "pmos", "first": 1}, "steps": [stress, sweep, stress]}
    done = command("lifetime", labrtn.run(late, tmp_path / "late", sim=True, analyze=False).path)
    assert done.code == 2
    assert "1 trace left out: the threshold of the fresh device is not known" in done.err
    assert "1 trace left out: the reference sweep" in done.err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--vg", "high"], "--vg"),
        (["--duty", "50"], "duty"),
        (["--duty", "half"], "--duty"),
        (["--frequency", "1kHz"], "only with --duty"),
        (["--phase", "1V,85C"], "--phase"),
        (["--loss", "150%"], "loss"),
        (["--vd", "1.2"], "no stress had a drain bias"),
        (["--select", "device=77"], "no trace"),
    ],
)
def test_bad_options_are_named(imported, flags, cause):
    done = command("lifetime", imported, *flags)
    assert (done.code, done.out) == (2, "")
    assert cause in done.err
