"""Whole campaigns, checked against the virtual chip's own record."""

import shutil
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import labrtn
from labrtn.sim.truth import planted_activity
from labrtn.store.journal import Journal
from labrtn.store.results import ResultReader
from labrtn.store.status import status
from labrtn.store.verify import find_damage
from tests.benches import (
    READ,
    SWEEP,
    bti,
    simulator_file,
    sources_left_on,
    spells,
    stored,
    violations,
    write_yaml,
)

WRITE = 1e-3  # one write to the simulated DAQ, to which a switch's time is known


@pytest.fixture(scope="module")
def campaign(tmp_path_factory):
    rtn = {"rtn": {"vg": -0.9, "vd": -0.1, "duration": 20, "interval": 0.01}}
    recipe = bti(6, (10, 1000), 20, before=[{"temperature": 50}, SWEEP, rtn])
    return labrtn.run(recipe, tmp_path_factory.mktemp("campaign") / "run", sim=True, seed=1)


@pytest.mark.parametrize("options", [{}, {"strict": True}, {"vd": -1.5}, {"repeat": 2}], ids=str)
def test_every_cell_saw_the_same_history_and_the_store_tells_it_truly(tmp_path, options):
    recipe = bti(18, (0.1, 3, 40), 1, **options)
    labrtn.run(recipe, tmp_path, sim=True, analyze=False)
    schedule, traces = labrtn.plan(recipe, sim=True).stages[0].schedule, stored(tmp_path)
    seen = {device: own[-2 * len(schedule.stress) :] for device, own in spells(tmp_path).items()}
    for trace in traces:
        (mode, vg, began, ended), window = seen[trace["device"]][2 * trace["cycle"] :][:2]
        assert (mode, vg, window[:3]) == ("stress", -2.5, ("measure", -0.6, ended))
        assert ended - began == pytest.approx(schedule.stress[trace["cycle"]], abs=WRITE)
        assert trace["stress_time"] == pytest.approx(ended - began, abs=1e-6)
        assert trace["delay"] == pytest.approx(trace["t_start"] - ended, abs=1e-6)
        assert trace["delay"] < 0.01
        assert trace["flags"] == 0
        if trace["cycle"]:
            pause = began - seen[trace["device"]][2 * trace["cycle"] - 1][3]
            assert [trace["pause"], schedule.pauses[trace["cycle"]]] == pytest.approx([pause] * 2, abs=WRITE)
    assert len(traces) == 18 * len(schedule.stress)
    assert (violations(tmp_path), sources_left_on(tmp_path)) == ([], {})


def test_a_chained_record_keeps_its_real_times(tmp_path):
    recipe = bti(1) | {"steps": [{"rtn": READ | {"duration": 12, "interval": 1e-4}}]}
    trace = labrtn.run(recipe, tmp_path, sim=True, analyze=False).trace("rtn", 0)
    steps = np.diff(trace["time"])
    assert np.isfinite(trace).sum() == 120_000
    assert np.flatnonzero(steps > 1.1e-4).tolist() == [100_000]
    assert steps.max() == pytest.approx(100_001 * 51 / 500e3, rel=0.02)  # the read-out of the first run


def test_the_plan_tells_the_duration(tmp_path):
    recipe = bti(8, (1, 100), 30, interval=0.1)
    run = labrtn.run(recipe, tmp_path, sim=True, analyze=False)
    assert run.status["elapsed_s"] == pytest.approx(
        labrtn.plan(recipe, sim=True).summary()["duration_s"], rel=0.02
    )


def test_text_columns_are_text_before_anything_is_analyzed(tmp_path):
    traces = labrtn.run(bti(1), tmp_path, sim=True, analyze=False).traces
    assert not {"unit", "quantity"} & set(traces.select_dtypes("number"))


def test_the_seed_alone_decides_the_data(tmp_path):
    runs = [
        labrtn.run(bti(2), tmp_path / name, sim=True, seed=seed, speed=speed, analyze=False)
        for name, seed, speed in (("a", 1, None), ("b", 1, 500), ("c", 2, None))
    ]
    a, b, c = ([trace["checksum"] for trace in stored(run.path)] for run in runs)
    assert a == b != c


def test_the_run_records_its_setting(campaign):
    about = campaign.attributes
    assert (about["format_version"], about["seed"], about["versions"]["labrtn"]) == (1, 1, labrtn.__version__)
    assert "B1500A" in about["instruments"]["analyzer"]
    assert about["recipe"]["steps"][3]["stress"]["times"] == [10, 1000]
    assert about["bench"]["chip"]["rows"] == 56
    assert campaign.traces["temperature_c"].to_numpy() == pytest.approx(50, abs=0.1)
    assert (campaign.status["state"], campaign.status["analyzed"]) == ("finished", 18)
    assert list(find_damage(campaign.path)) == []
    assert (campaign.path / "traffic.log").read_text().count("B1500A < XE") == 24 + 4  # and the rehearsal


def test_plain_xarray_opens_the_run(campaign):
    script = """
import sys, warnings, xarray
warnings.simplefilter("error", UserWarning)
tree = xarray.open_datatree(sys.argv[1], engine="zarr", consolidated=False)
recovery = tree["recovery"].dataset
assert "labrtn" not in sys.modules and tree.attrs["format_version"] == 1
assert all("units" in array.attrs for node in tree.leaves for array in node.variables.values())
assert recovery["current"].dims == recovery["time"].dims == ("trace", "sample")
print(sorted(tree.children), float(recovery["current"][3].mean()), end=" ")
print(recovery["stress_planned"].values.max(), int(recovery["stored"].sum()))
"""
    printed = subprocess.check_output([sys.executable, "-c", script, campaign.path / "data.zarr"], text=True)
    assert (
        printed.strip()
        == f"['idvg', 'recovery', 'rtn'] {float(campaign.data['recovery']['current'][3].mean())} 1000.0 12"
    )


def test_reanalysis_gives_the_online_numbers(campaign):
    again = labrtn.reanalyze(campaign.path, name="again")
    assert len(campaign.emissions) > 5
    for table in ("traces", "traps", "emissions", "curves"):
        pd.testing.assert_frame_equal(getattr(again, table), getattr(campaign, table), check_exact=True)
    assert again.status["summary"] == campaign.status["summary"]


def test_large_steps_come_back_as_the_planted_threshold_shifts(campaign):
    """Each emission is matched by its time alone, to the defect that let its charge go then."""
    found = campaign.emissions.merge(campaign.traces[["kind", "trace", "t_start", "delay", "dt"]])
    found["t"] = found["t_start"] + found["time"] - found["delay"]
    emitted = planted_activity(campaign.path / "truth").query("occupied_at_start and switches == 1")
    large = emitted.query("amplitude > 3e-3 and t_first_switch - t_start > 0.2").sort_values("t_first_switch")
    pairs = pd.merge_asof(
        large,
        found.sort_values("t"),
        left_on="t_first_switch",
        right_on="t",
        by="device",
        direction="nearest",
        tolerance=2 * found["dt"].max(),
        suffixes=("_planted", ""),
    ).dropna(subset="amplitude")
    assert len(pairs) >= max(3, 0.8 * len(large))
    errors = (pairs["amplitude"] / pairs["amplitude_planted"] - 1).abs()
    assert errors.median() < 0.04  # the slope of the fitted curve is good to a few percent
    assert set(campaign.traces["unit"]) == {"V"}


def test_results_appear_while_the_campaign_still_runs(tmp_path):
    recipe, run = (
        write_yaml(tmp_path / "long.yaml", bti(400, before=[SWEEP | {"devices": {"numbers": 28}}])),
        tmp_path / "run",
    )
    command = [sys.executable, "-m", "labrtn", "run", recipe, "--sim", "--speed", "8", "--out", run]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as runner:
        try:
            now = {}
            while not now.get("analyzed") and runner.poll() is None:
                time.sleep(0.2)
                now = status(Journal(run), ResultReader(run)) if (run / "journal.jsonl").exists() else {}
            assert now["state"] == "running"
            assert 0 < now["analyzed"] <= now["stored"] < now["planned"]
            assert np.isfinite(labrtn.open_run(run).data["recovery"]["current"][0]).all()
            with pytest.raises(labrtn.InputError, match="still going"):
                labrtn.resume(run)
        finally:
            runner.kill()
    assert labrtn.open_run(run).status["state"] == "interrupted"


def test_nothing_is_ever_overwritten(campaign, tmp_path):
    with pytest.raises(labrtn.InputError, match="never overwritten"):
        labrtn.run(bti(), campaign.path, sim=True)
    (tmp_path / "thesis.tex").write_text("...")
    with pytest.raises(labrtn.InputError, match="not an empty folder"):
        labrtn.run(bti(), tmp_path, sim=True)
    assert [file.name for file in tmp_path.iterdir()] == ["thesis.tex"]


def test_a_start_that_fails_leaves_no_folder(tmp_path):
    with pytest.raises(labrtn.BenchError, match="not an SMU"):
        labrtn.run(bti(), tmp_path / "run", sim=simulator_file(tmp_path, hardware__modules=["B1517A"]))
    assert not (tmp_path / "run").exists()


def test_a_kill_while_the_run_is_being_created_needs_no_tidying(tmp_path):
    labrtn.run(bti(1), tmp_path / "whole", sim=True, analyze=False)
    for name in ("early", "late"):
        (tmp_path / name / "data.zarr").mkdir(parents=True)
        (tmp_path / name / "run.lock").touch()
    shutil.copy(tmp_path / "whole/data.zarr/zarr.json", tmp_path / "late/data.zarr")
    labrtn.run(bti(1), tmp_path / "early", sim=True, analyze=False)
    labrtn.resume(tmp_path / "late", analyze=False)
    for name in ("early", "late"):
        assert (stored(tmp_path / name), list(find_damage(tmp_path / name))) == (
            stored(tmp_path / "whole"),
            [],
        )
    (tmp_path / "whole/journal.jsonl").unlink()
    with pytest.raises(labrtn.InputError, match="has lost its journal"):
        labrtn.resume(tmp_path / "whole")
