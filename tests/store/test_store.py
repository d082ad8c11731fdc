import json
import shutil

import numpy as np
import pytest

import labrtn
from labrtn.store.layout import COLUMNS
from labrtn.store.lines import LineReader, LineWriter
from labrtn.store.verify import find_damage
from labrtn.store.writer import RunWriter
from tests.benches import SWEEP, bti, interrupt_at


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    return labrtn.run(bti(2, before=[SWEEP]), tmp_path_factory.mktemp("store") / "run", sim=True).path


@pytest.fixture
def run(original, tmp_path):
    return shutil.copytree(original, tmp_path / "run")


def flip(path, bit):
    data = bytearray(path.read_bytes())
    data[bit // 8 % len(data)] ^= 1 << bit % 8
    path.write_bytes(data)


def test_a_flipped_bit_anywhere_is_found(run):
    rng = np.random.default_rng(0)
    chunks = [file for file in sorted((run / "data.zarr").rglob("*")) if file.is_file()]
    for file in [
        *rng.choice(chunks, 12),
        run / "data.zarr/zarr.json",
        run / "journal.jsonl",
        run / "results/online.jsonl",
    ]:
        for bit in (int(rng.integers(8 * file.stat().st_size)), -8):  # -8 is in the last byte
            flip(file, bit)
            assert next(find_damage(run), None), (file, bit)
            flip(file, bit)
    assert list(find_damage(run)) == []


@pytest.mark.parametrize("array", ["current", "time", "status"])
@pytest.mark.parametrize(
    "harm", [lambda path: path.unlink(), lambda path: path.write_bytes(b""), lambda path: flip(path, 99)]
)
def test_damage_names_its_trace_and_spares_the_rest(run, array, harm):
    harm(run / f"data.zarr/recovery/{array}/c.2.0")
    (problem,) = find_damage(run)
    assert problem.startswith("trace recovery/2 (device")
    with pytest.raises(labrtn.DamagedRunError, match="recovery/2"):
        labrtn.open_run(run).trace("recovery", 2)
    assert labrtn.open_run(run).trace("recovery", 3).notnull().all()


def test_reanalysis_reports_a_damaged_trace_and_goes_on(run):
    (run / "data.zarr/recovery/current/c.2.0").unlink()
    traces = labrtn.reanalyze(run).traces
    assert traces["warnings"].str.contains("damaged").tolist() == [False, False, True, False]
    assert not traces["trusted"][2]


def test_a_missing_column_is_found_and_the_journal_stands_in(run):
    (run / "data.zarr/recovery/stress_time/c.0").unlink()
    assert "recovery/stress_time differs" in next(find_damage(run))
    assert sorted(labrtn.open_run(run).data["recovery"]["stress_time"].values.round()) == [3, 3, 20, 20]


def test_a_damaged_journal_line_names_its_trace_and_spares_the_rest(run):
    journal = run / "journal.jsonl"
    flip(journal, 8 * journal.read_bytes().index(b'"kind":"recovery"'))
    assert "trace recovery/0 has lost its journal line" in list(find_damage(run))
    assert labrtn.open_run(run).data["recovery"]["trace"].values.tolist() == [1, 2, 3]


def test_a_newer_format_is_refused(run):
    root = json.loads((run / "data.zarr/zarr.json").read_text())
    root["attributes"]["format_version"] = 99
    (run / "data.zarr/zarr.json").write_text(json.dumps(root))
    with pytest.raises(labrtn.InputError, match="Upgrade labrtn"):
        labrtn.open_run(run)


def test_a_line_cut_off_anywhere_is_neither_read_nor_kept(tmp_path):
    def append(entry):
        writer = LineWriter(path)
        writer.append(entry)
        writer.close()

    path = tmp_path / "lines.jsonl"
    append({"n": 1})
    first = path.stat().st_size
    append({"n": 2, "nothing": np.nan, "text": "µ\n"})
    whole = path.read_bytes()
    assert list(LineReader(path).new_entries())[1] == {"n": 2, "nothing": None, "text": "µ\n"}
    for length in range(first, len(whole)):
        path.write_bytes(whole[:length])
        reader = LineReader(path)
        assert list(reader.new_entries()) == [{"n": 1}]
        append({"n": 3})
        assert (list(reader.new_entries()), reader.damaged) == ([{"n": 3}], [])


def test_each_trace_has_its_aperture(original):
    run = labrtn.open_run(original)
    assert run.traces["aperture"].tolist() == [0.005] * 4  # half of the interval of 10 ms
    assert run.trace("recovery", 0).attrs["aperture"] == 0.005
    assert run.data["recovery"]["aperture"].values.tolist() == [0.005] * 4


def test_a_run_made_before_a_column_existed_opens_and_resumes(tmp_path, monkeypatch):
    path, add = tmp_path / "run", RunWriter.add
    with monkeypatch.context() as older:
        first = {name: column for name, column in COLUMNS.items() if not column.optional}
        older.setattr("labrtn.store.arrays.COLUMNS", first)
        older.setattr(RunWriter, "add", lambda w, entry, samples: add(w, entry | {"aperture": None}, samples))
        interrupt_at(older, 20)
        with pytest.raises(KeyboardInterrupt):
            labrtn.run(bti(2), path, sim=True, analyze=False)
    assert not (path / "data.zarr/recovery/aperture").exists()
    assert np.isnan(labrtn.open_run(path).trace("recovery", 0).attrs["aperture"])
    run = labrtn.resume(path, analyze=False)
    assert run.traces["aperture"].isna().tolist() == [True, True, False, False]
    assert run.data["recovery"]["aperture"].attrs["units"] == "s"
    assert list(find_damage(path)) == []


"""Any damage to a stored run is found and named, and leaves the rest of the run readable."""
