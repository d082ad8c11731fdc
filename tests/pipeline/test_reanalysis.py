import os
import shutil
import tracemalloc
from contextlib import closing

import pytest

import labrtn
from labrtn import InputError, open_run, reanalyze
from labrtn.pipeline.result_sets import reanalysis
from labrtn.pipeline.result_sets import writer as result_set
from labrtn.pipeline.trace.analyzer import TraceAnalyzer
from labrtn.pipeline.workers.tasks import Task
from labrtn.store.journal import Journal, this_process
from labrtn.store.lines import LineWriter
from labrtn.store.results import ResultReader, writing_results
from labrtn.store.verify import find_damage
from tests.pipeline.helpers import copy_of_run, keys, lines


@pytest.fixture
def run(tmp_path):
    return copy_of_run(tmp_path)


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    return lines(reanalyze(copy_of_run(tmp_path_factory.mktemp("whole")), name="x").path, "x")


def raw_bytes(run):
    return {
        file: file.read_bytes() for file in run.rglob("*") if file.is_file() and "results" not in file.parts
    }


def test_each_set_records_how_it_was_made_and_the_raw_data_stay(run):
    before, version = raw_bytes(run), labrtn.__version__
    shifts, amperes = reanalyze(run), reanalyze(run, method="mle", amperes=True)
    assert (set(shifts.traces["unit"]), set(amperes.traces["unit"])) == ({"V"}, {"A"})
    assert amperes.result_sets.drop(columns="created").to_numpy().tolist() == [
        [f"auto-{version}", "auto", "", version, 16],
        [f"mle-{version}-amperes", "mle", "amperes=True", version, 16],
    ]
    assert open_run(run).results == f"auto-{version}"
    assert (raw_bytes(run) == before, list(find_damage(run))) == (True, [])


def test_a_set_never_mixes_settings_or_versions(run, monkeypatch):
    reanalyze(run, name="x", select="trace=0")
    for other in ({"method": "mle"}, {"gm": 1e-5}, {"threshold_current": 1e-6}):
        with pytest.raises(InputError, match="was made with method auto, not"):
            reanalyze(run, name="x", **other)
    monkeypatch.setattr(result_set, "versions", lambda: {"labrtn": "99"})
    with pytest.raises(InputError, match="made with labrtn"):
        reanalyze(run, name="x")
    assert len(keys(run, "x")) == 3


def test_it_continues_after_an_interruption_and_a_partly_written_line(run, expected):
    def stop(done, total):
        if done == 7:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        reanalyze(run, name="x", progress=stop)
    with (run / "results/x.jsonl").open("ab") as file:
        file.write(b'{"event":"result","kind":"rec')
    seen = []
    summary = reanalyze(run, name="x", progress=lambda *counts: seen.append(counts)).status["summary"]
    assert (lines(run, "x"), seen[0], seen[-1]) == (expected, (1, 9), (9, 9))
    assert summary == reanalyze(run, name="y").status["summary"]
    finished = (run / "results/x.jsonl").read_bytes()
    reanalyze(run, name="x")
    assert (run / "results/x.jsonl").read_bytes() == finished


def test_a_selection_still_finds_its_curves_and_can_be_widened(run, expected):
    some = reanalyze(run, name="x", select=["kind=recovery", "stress_planned>1ks", "device!=28"]).traces
    assert some.loc[some["analyzed"], ["device", "cycle"]].to_numpy().tolist() == [[29, 1], [30, 1], [31, 1]]
    reanalyze(run, name="x")
    assert sorted(map(str, lines(run, "x"))) == sorted(map(str, expected))


def test_a_trace_that_failed_is_tried_again(run, expected):
    chunk = run / "data.zarr/recovery/current/c.2.0"
    chunk.rename(run / "away")
    assert reanalyze(run, name="x").traces["warnings"].str.contains("damaged").sum() == 1
    (run / "away").rename(chunk)
    assert not reanalyze(run, name="x").traces["warnings"].str.contains("damaged").any()
    assert keys(run, "x")[16:] == [("recovery", 2)]
    assert lines(run, "x")[-1] in expected


@pytest.mark.parametrize(("line", "redone"), [(0, 16), (1, 1)])
def test_a_damaged_set_is_repaired(run, expected, line, redone):
    reanalyze(run, name="x")
    file, seen = run / "results/x.jsonl", []
    stored = file.read_bytes().splitlines(keepends=True)
    stored[line] = stored[line].replace(b"event", b"evenT")
    file.write_bytes(b"".join(stored))
    reanalyze(run, name="x", progress=lambda done, total: seen.append(done))
    assert (len(seen), list(find_damage(run))) == (redone, [])
    assert sorted(map(str, lines(run, "x"))) == sorted(map(str, expected))


def test_a_running_run_is_analyzed_as_far_as_it_goes(run, expected, caplog):
    events = list(Journal(run).events())
    cut = [n for n, event in enumerate(events) if event["event"] == "trace"][10]
    (run / "journal.jsonl").unlink()
    with closing(LineWriter(run / "journal.jsonl")) as journal, writing_results(run, "online"):
        for event in events[:cut]:
            journal.append(event | (this_process() if event["event"] == "started" else {}))
        arriving = iter(events[cut:])
        reanalyze(run, name="x", progress=lambda done, total: done < 4 and journal.append(next(arriving)))
        assert (lines(run, "x"), "still running" in caplog.text) == (expected[:10], True)
        with pytest.raises(InputError, match="another process"):
            reanalyze(run, name="online")
        for event in arriving:
            journal.append(event)
    reanalyze(run, name="x")
    assert lines(run, "x") == expected


def test_a_read_only_run_keeps_its_results_elsewhere(run, expected, tmp_path, monkeypatch):
    reanalyze(run, name="x", select="kind=idvg")
    inside = (run / "results/x.jsonl").read_bytes()
    (run / "results/x.jsonl").chmod(0o444)
    if os.access(run / "results/x.jsonl", os.W_OK):  # permissions do not bind an administrator
        can_write = reanalysis._can_write
        monkeypatch.setattr(
            reanalysis, "_can_write", lambda file: run not in file.parents and can_write(file)
        )
    monkeypatch.chdir(tmp_path)
    seen = []
    assert reanalyze(run, name="x", progress=lambda done, total: seen.append(done)).traces["analyzed"].all()
    (file,) = tmp_path.glob("run-*-results/x.jsonl")
    assert (lines(run, file), len(seen), (run / "results/x.jsonl").read_bytes()) == (expected, 12, inside)
    assert open_run(run, results=file).status["analyzed"] == 12


def test_a_set_kept_elsewhere_fits_only_its_own_run(run, tmp_path):
    reanalyze(run, name="x", select="trace=0", into=tmp_path / "sets")
    assert not (run / "results").exists()
    other = shutil.copytree(run, tmp_path / "other")
    assert open_run(other, results=tmp_path / "sets/x.jsonl").status["analyzed"] == 2
    about = other / "data.zarr/zarr.json"
    about.write_text(about.read_text("utf-8").replace('"test"', '"another"'), "utf-8")
    with pytest.raises(InputError, match="not a result set of"):
        open_run(other, results=tmp_path / "sets/x.jsonl")
    with pytest.raises(InputError, match="not a result set of"):
        reanalyze(other, name="x", into=tmp_path / "sets")


def test_a_reader_changes_to_the_online_set_when_it_appears(run):
    reanalyze(run, name="x", select="trace=0")
    reader = ResultReader(run)
    assert (len(reader.refresh()), reader.name) == (3, "x")
    reanalyze(run, name="online", select="kind=idvg")
    assert (len(reader.refresh()), len(reader.done), reader.name) == (4, 4, "online")


def test_a_stored_line_can_be_fitted_again_with_its_sets_settings(run):
    reanalyze(run, name="x", method="mle", gm=1e-5, select="kind=recovery")
    journal, results = Journal(run), ResultReader(run, "x").caught_up()
    samples = reanalysis.OnDiskSamples(run, tuple(journal.groups.items()))
    *_, job = result_set.JobMaker().jobs(journal.traces)
    result, _ = TraceAnalyzer(samples, results.about["method"], **results.about["settings"]).fit(job)
    assert (result.method, result.noise) == ("mle", results.get(("recovery", job.trace["row"]))["noise"])


def test_memory_does_not_grow_with_the_number_of_traces(run, expected, monkeypatch):
    """The analysis is left out, as only the bookkeeping could grow."""
    template = Journal(run).traces[-1]
    monkeypatch.setattr(Task, "run", lambda task: expected[-1] | {"row": task.job.trace["row"]})

    def peak(rows):
        with closing(LineWriter(run / "journal.jsonl")) as journal:
            for row in rows:
                journal.append(template | {"row": row})
        tracemalloc.start()
        try:
            reanalyze(run, name=f"x{rows.stop}", workers=1)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(range(8, 10))  # fills the caches
    small, large = peak(range(10, 60)), peak(range(60, 660))
    assert large - small < 100 * 600  # bytes a trace; its journal entry alone takes over 2,000


"""Result sets: how they are made, continued, repaired, and kept outside a read-only run."""
