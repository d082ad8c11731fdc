"""`labrtn stats`, and the loop from a planted population through drivers, store and analysis."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
import yaml

import labrtn
from labrtn.cli import main
from labrtn.config import builtin
from labrtn.sequences.recipe.schema import builtin_recipes
from labrtn.sim.truth import read_record
from labrtn.stats import DefectCentric
from labrtn.stats.rings.ranges import RingDesign
from tests.benches import SWEEP, bti, write_yaml

PLANTED = {
    "count": 4,
    "amplitude": 4e-3,
    "capture": {"median": 20, "decades": 0.8},
    "emission": {"median": 0.5, "decades": 0.6},
}


@pytest.fixture(autouse=True)
def _few_trials(monkeypatch):
    monkeypatch.setattr("labrtn.reports.statistics.amplitudes._GUARD_TRIALS", 20)


@pytest.fixture
def stats(monkeypatch, capsys):
    def call(*words, code=0, command="stats"):
        monkeypatch.setattr(sys, "argv", ["labrtn", command, *map(str, words)])
        with pytest.raises(SystemExit) as stopped:
            main()
        printed = capsys.readouterr()
        assert stopped.value.code == code, printed.err
        return printed.err if code else printed.out

    return call


def simulator_file(folder, population):
    bench = str(builtin.ROOT / "drivers" / "bench.yaml")
    return write_yaml(folder / "simulator.yaml", {"bench": bench, "population": population})


def planted_defects(run):
    measured = set(labrtn.open_run(run).devices["device"])
    devices = [entry for entry in read_record(run / "truth", "device") if entry["device"] in measured]
    return pd.concat(
        pd.DataFrame(entry, columns=["amplitude", "tau_capture", "tau_emission"]) for entry in devices
    )


def rows(printed, name):
    return next(section["rows"] for section in json.loads(printed)["sections"] if section["name"] == name)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stats")
    recipe = bti(devices=25, times=(3, 30, 1000, 30_000), duration=5.0, before=[SWEEP])
    return labrtn.run(recipe, folder / "run", sim=simulator_file(folder, {"pmos": [PLANTED]})).path


def test_the_planted_population_comes_back_and_can_be_simulated_again(stats, run, tmp_path):
    file = tmp_path / "fitted.yaml"
    fitted = {row["quantity"]: row for row in rows(stats(run, "--json", "--population", file), "population")}
    planted = planted_defects(run)
    for name, truth in (("count", len(planted) / 25), ("amplitude", planted["amplitude"].mean())):
        low, high = fitted[name]["corrected_low"], fitted[name]["corrected_high"]
        assert low < truth < high < 3 * low
    again = labrtn.run(
        bti(devices=1), tmp_path / "again", sim=simulator_file(tmp_path, str(file)), analyze=False
    )
    component = again.attributes["simulator"]["population"]["pmos"][0]
    assert component["count"] == pytest.approx(fitted["count"]["corrected"], rel=1e-3)


def test_the_text_marks_an_extrapolated_lifetime(stats, run):
    printed = stats(run, "--shift", "200 mV", "--percentile", "99")
    assert "percentile 99 of the shift reaches 0.2, at the measured stress: EXTRAPOLATED" in printed
    assert "corrected" in printed


def test_the_tdds_recipe_returns_the_planted_defects(stats, tmp_path):
    recipe = yaml.safe_load(builtin_recipes()["tdds"].read_text(encoding="utf-8"))
    recipe["devices"]["first"] = 1
    recipe["steps"][2]["stress"] |= {"times": [3, 20, 300], "repeat": 20}
    recipe["steps"][2]["stress"]["recovery"]["duration"] = 5
    narrow = PLANTED | {
        "capture": {"median": 20, "decades": 0.2},
        "emission": {"median": 0.5, "decades": 0.3},
    }
    run = labrtn.run(recipe, tmp_path / "run", sim=simulator_file(tmp_path, {"pmos": [narrow]}), seed=1)
    planted = planted_defects(run.path)
    heights = planted["amplitude"].to_numpy()
    alone = np.isclose(heights[:, None], heights, rtol=0.1).sum(axis=1) == 1
    large = planted[alone & (heights > 2e-3)]
    found = pd.DataFrame(rows(stats(run.path, "--json"), "tdds"))
    assert len(large) >= 2
    for _, defect in large.iterrows():
        errors = np.abs(np.log(found[defect.index].astype(float) / defect))
        assert (errors < np.log([1.03, 2.5, 2.5])).all(axis=1).any()
    for amplitude in found.loc[found["trusted"], "amplitude"]:
        assert np.isclose(planted["amplitude"], amplitude, rtol=0.03, atol=1e-4).any()


def test_imported_files_bring_their_own_times(stats, tmp_path):
    rng, times = np.random.default_rng(0), np.geomspace(0.2, 200, 150)
    steps = rng.exponential(3e-9, (20, 4))
    for device, sizes in enumerate(steps):
        current = 1e-6 + (times[:, None] > 10 ** rng.normal(0.8, 0.5, 4)) @ sizes + rng.normal(0, 1e-10, 150)
        table = np.column_stack([times, current])
        np.savetxt(tmp_path / f"{device}.csv", table, delimiter=",", header="time (s),Id (A)", comments="")
    options = ["--kind", "recovery", "--stress-time", "100s", "--workers", "1", "--out", tmp_path / "run"]
    stats(*tmp_path.glob("*.csv"), *options, command="analyze")
    cycle = rows(stats(tmp_path / "run", "--json"), "cycles")[0]
    for name, truth in ("window_count", 4), ("amplitude", steps.mean()):
        assert cycle[f"{name}_low"] < truth < cycle[f"{name}_high"] < 3 * cycle[f"{name}_low"]


def test_file_names_give_the_order_the_pause_and_the_size_and_large_shifts_count(stats, tmp_path):
    rng, times = np.random.default_rng(0), np.geomspace(0.01, 10, 40)
    for device in range(5):
        for cycle, stress, shift in ((1, 100, 0.2), (2, 10, 0.25)):  # the longer stress came first
            table = np.column_stack([times, shift + device / 100 + rng.normal(0, 1e-4, 40)])
            path = tmp_path / f"d{device}_80nmx0p06um_{cycle}_{stress}s_2min.csv"
            np.savetxt(path, table, delimiter=",", header="time (s),dVth (V)", comments="")
    names = "d{device}_{width}x{length}_{cycle}_{stress_time}_{pause}"
    options = ["--names", names, "--kind", "recovery", "--workers", "1"]
    for out in "ab":
        stats(*sorted(tmp_path.glob("*.csv")), *options, "--out", tmp_path / out, command="analyze")
    first = labrtn.open_run(tmp_path / "a").traces.iloc[0]
    assert (first["geometry"], first["pause"], first["length"]) == ("80x60", 120, pytest.approx(60e-9))
    pooled = [tmp_path / "a", tmp_path / "b", "--select", "device=0-3"]
    printed = stats(*pooled, "--json")
    assert [row["stress_time"] for row in rows(printed, "power_law")] == [100, 110]
    for row, mean in zip(rows(printed, "shifts"), (0.215, 0.265), strict=True):
        assert (row["traces"], row["total"]) == (8, pytest.approx(mean, abs=1e-3))
        assert row["sigma"] == pytest.approx(np.std([0, 0.01, 0.02, 0.03] * 2, ddof=1), rel=0.02)
    stats(*pooled, "--out", tmp_path / "report.html", command="report")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert all(words in page for words in ("combine this run with b", "of the 2 dies", "device=0-3"))


def test_the_total_shift_holds_the_charge_of_a_trap_that_switches(stats, tmp_path):
    rng, times = np.random.default_rng(0), 0.01 * np.arange(1, 501)
    occupied = np.searchsorted([0.4, 0.7, 1.5, 1.9, 2.2, 3, 3.3, 4.1, 4.6], times) % 2 == 0
    table = np.column_stack([times, 0.01 + 5e-3 * occupied + rng.normal(0, 1e-4, 500)])
    np.savetxt(tmp_path / "a.csv", table, delimiter=",", header="time (s),dVth (V)", comments="")
    stats(tmp_path / "a.csv", "--kind", "recovery", "--out", tmp_path / "run", command="analyze")
    shifts = rows(stats(tmp_path / "run", "--json"), "shifts")[0]
    assert (shifts["total"], shifts["remainder"]) == pytest.approx((0.015, 0.01), abs=4e-4)


@pytest.fixture
def table(tmp_path):
    millivolts = np.random.default_rng(0).exponential(3, 90)
    path = tmp_path / "traps.csv"
    path.write_text("device;amplitude (mV)\n" + "".join(f"{i};{x:.5f}\n" for i, x in enumerate(millivolts)))
    return path, millivolts


def test_a_table_is_read_in_its_own_unit(stats, table):
    path, millivolts = table
    eta = (millivolts[millivolts > 1] - 1).mean()
    tails = rows(stats(path, "--json", "--limit", "10 mV", "--detection-limit", "1 mV"), "tails")
    exponential = next(row for row in tails if row["model"] == "exponential")
    assert exponential["ppm_above"] == pytest.approx(1e6 * np.exp(-10 / eta), rel=0.01)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--population", "x.yaml"], "applies only to a run"),
        (["--limit", "3 s"], "--limit"),
        (["--limit", "0"], "positive"),
        (["--column", "nothing"], "nothing"),
        (["--detection-limit", "1 V"], "above the detection limit"),
    ],
)
def test_bad_options_for_a_table(stats, table, words, message):
    assert message in stats(table[0], *words, code=2)


@pytest.mark.parametrize(
    ("words", "message"),
    [(["--column", "1"], "only to a table"), (["--percentile", "100"], "between 0 and 100")],
)
def test_bad_options_for_a_run(stats, run, words, message):
    assert message in stats(run, *words, code=2)


def test_a_table_of_oscillator_shifts_needs_its_ring_and_gives_its_defects(stats, tmp_path):
    ring = RingDesign(stages=7, k_n=0.8, k_p=1.8)
    shifts = ring.shifts(DefectCentric([4, 0.15], [1.2e-4, 3e-3])).sample(840, seed=0)
    pd.DataFrame({"dF/Fmax (%)": 100 * shifts}).to_csv(path := tmp_path / "rings.csv", index=False)
    assert "--stages, --k-n and --k-p" in stats(path, code=2)
    printed = stats(path, "--stages", 7, "--k-n", 0.8, "--k-p", 1.8, "--detection-limit", "0.01%", "--json")
    large = json.loads(printed)["sections"][0]["rows"][1]
    assert (large["n"], large["eta"]) == pytest.approx((0.15, 3e-3), rel=0.25)
