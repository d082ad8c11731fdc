"""Runs that an earlier release wrote still open whole, verify, reanalyze and resume.

Each format-N.zip was made by make_archive.py with the code of its release, which for format 1 is commit
630b724.
"""

import json
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import labrtn
from labrtn.store.layout import FORMAT_VERSION
from labrtn.store.verify import find_damage
from tests.benches import violations
from tests.released.make_archive import RUNS, contents


@pytest.fixture(params=range(1, FORMAT_VERSION + 1), ids="format-{}".format)
def released(request, tmp_path):
    """A fresh copy of the runs of one format. Every format so far must have its archive."""
    with zipfile.ZipFile(Path(__file__).with_name(f"format-{request.param}.zip")) as archive:
        archive.extractall(tmp_path)
    return tmp_path


def expected(released, name):
    return json.loads((released / "expected.json").read_text("utf-8"))[name]


@pytest.mark.parametrize("name", RUNS)
def test_it_opens_with_the_values_that_its_release_read(released, name):
    then, now = expected(released, name), contents(released / name)
    assert (now["status"], now["checksums"]) == (then["status"], then["checksums"])
    for table, columns in then["tables"].items():
        same_columns = pd.DataFrame(now["tables"][table])[list(columns)]  # later releases may add columns
        pd.testing.assert_frame_equal(same_columns, pd.DataFrame(columns), check_exact=True, obj=table)
    assert list(find_damage(released / name)) == []


def test_a_finished_run_is_reanalyzed_beside_its_old_results(released):
    path = released / "finished"
    stored = (path / "results/online.jsonl").read_bytes()
    old, new = labrtn.open_run(path), labrtn.reanalyze(path, name="new", workers=1)
    assert new.traces["noise"].notna().all()
    assert new.curves["vth_max_gm"].tolist() == pytest.approx(old.curves["vth_max_gm"].tolist(), abs=1e-3)
    # Both analyses convert the same samples, so they agree on the shifts to within the noise.
    assert ((new.traces["shift_end"] - old.traces["shift_end"]).dropna().abs() < 1e-3).sum() == 6
    assert (path / "results/online.jsonl").read_bytes() == stored


def test_an_imported_run_keeps_its_readers_warning_when_reanalyzed(released):
    run = labrtn.reanalyze(released / "imported", name="new", workers=1)
    codes = dict(zip(run.traces["name"], run.traces["codes"], strict=True))
    assert ("unsteady_bias" in codes["drifting"], "unsteady_bias" in codes["steady"]) == (True, False)
    assert run.traps["amplitude"].tolist() == pytest.approx([1e-7, 1e-7], rel=0.02)  # as it was simulated


def test_an_interrupted_run_resumes_and_keeps_its_traces(released):
    path, then = released / "interrupted", expected(released, "interrupted")
    run = labrtn.resume(path, analyze=False)
    assert (run.status["state"], run.status["stored"]) == ("finished", then["status"]["planned"])
    assert then["checksums"].items() < contents(path)["checksums"].items()
    # The stop came in the second stress. The resumed run adds only the part of it that was missing.
    last = run.traces[run.traces["stress_planned"] == 1000]
    assert last["stress_time"].tolist() == pytest.approx([1000] * 3, rel=0.02)
    assert (list(find_damage(path)), violations(path)) == ([], [])
