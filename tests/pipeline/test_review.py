"""Corrections by hand, on imported traces whose traps and emissions are known."""

import json
import shutil
import subprocess
import sys
import time

import numpy as np
import openpyxl
import pandas as pd
import pytest

from labrtn import InputError, open_run, reanalyze, review
from labrtn.reports.lifetime.shifts import read_shifts
from labrtn.reports.statistics import load_runs
from labrtn.store.corrections import Corrections
from labrtn.store.edits import EDITS, identity
from labrtn.store.layout import JOURNAL, REVIEW
from tests.analysis.auto.traces import telegraph
from tests.benches import PMOS, bti, write_yaml
from tests.cli.commands import labrtn
from tests.view.helpers import command

N, DT = 4000, 1e-3
TIMES = DT * np.arange(1, N + 1)
REASON = '=1+1 "probe" <b>slipped</b>\n2. forged \x1b[2J'


def save(folder, name, millivolts):
    table = pd.DataFrame({"time (s)": TIMES, "dVth (mV)": millivolts})
    table.to_csv(file := folder / f"{name}.csv", index=False)
    return file


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    """rtn/0 has traps of 9 and 4 mV. rtn/1 has one of 6 mV, and a stretch of garbage from 1 s to 1.5 s."""
    folder, rng = tmp_path_factory.mktemp("review"), np.random.default_rng(0)
    noise = 0.3 * rng.normal(size=(8, N))
    signals = [9 * telegraph(rng, 60, 30, N) + 4 * telegraph(rng, 40, 20, N)]
    signals += [6 * telegraph(rng, 30, 30, N) + 20 * (abs(TIMES - 1.25) < 0.25) * rng.normal(size=N)]
    signals += [size * telegraph(rng, 30, 30, N) for size in (3, 4, 5, 7, 8)]
    files = [save(folder, f"t{k}", signal + noise[k]) for k, signal in enumerate(signals)]
    recovery = save(folder, "recovery", 5 * (TIMES < 0.1) + 8 * (TIMES < 2) + noise[-1])
    for name, own in ("rtn", files), ("recovery", [recovery]):
        done = labrtn("analyze", *own, "--kind", name, "--out", folder / name, "--workers", 1)
        assert done.code == 0, done.err
    return folder


@pytest.fixture
def run(originals, tmp_path):
    return shutil.copytree(originals / "rtn", tmp_path / "run")


def millivolts(run, trace, **options):
    return (1e3 * open_run(run, **options).traps.query(f"trace == {trace}")["amplitude"]).round().tolist()


def stats(run, *more):
    done = labrtn("stats", run, "--json", *more)
    assert done.code == 0, done.err
    found = json.loads(done.out)
    return found | {section["name"]: section for section in found["sections"]}


def test_corrections_change_the_tables_and_nothing_that_was_stored(run):
    before = {file: file.read_bytes() for file in run.rglob("*") if file.is_file()}
    automatic, reviewer = open_run(run), review(run)
    reviewer.drop_trap("t0", 2, reason=REASON)
    reviewer.exclude_device(3)
    reviewer.cut("rtn/1", 0.99, 1.51)
    assert (millivolts(run, 0), millivolts(run, 1), millivolts(run, 3)) == ([9], [6], [])
    assert open_run(run).traces["trusted"].tolist() == [True] * 3 + [False] + [True] * 3
    assert not automatic.traces["trusted"][1]
    assert all(file.read_bytes() == data for file, data in before.items())
    assert labrtn("verify", run).code == 0
    assert reviewer.corrections["reason"][0] == REASON
    for same in open_run(run, review=False), open_run(run).without_review():
        pd.testing.assert_frame_equal(same.traps, automatic.traps)

    for number in 2, 1, 3:
        reviewer.undo(number)
    pd.testing.assert_frame_equal(open_run(run).traps, automatic.traps)
    pd.testing.assert_frame_equal(open_run(run).traces, automatic.traces)


def test_a_whole_result_follows_the_corrections_and_an_undo_leaves_the_other_refit(run):
    reviewer = review(run)
    reviewer.cut("rtn/0", 0.0, 1.0)
    reviewer.force_traps("rtn/0", 1)
    result = open_run(run).result("rtn", 0)
    assert (len(result.traps), np.isnan(result.values).sum()) == (1, pytest.approx(1000, abs=1))
    assert [trap.amplitude for trap in result.traps] == open_run(run).traps["amplitude"][:1].tolist()
    reviewer.undo(2)
    assert millivolts(run, 0) == [9, 4]
    assert "cut" in open_run(run).traces["codes"][0]
    assert open_run(run).corrections["status"].tolist() == ["applied", "undone"]


@pytest.mark.parametrize("taus", [(200, 20), (20, 200)])
def test_merged_traps_have_the_time_constants_of_the_one_trap_that_they_are(taus):
    """Its excursions are dealt at random to two parts, which are then timed as an analysis would."""
    rng, length = np.random.default_rng(0), 400_000
    away = telegraph(rng, max(taus), min(taus), length)
    second = (rng.random(length) < 0.3)[np.cumsum(np.diff(away, prepend=False) & away)]
    parts = []
    for size, own in (5.0, away & ~second), (4.0, away & second):
        switches = np.count_nonzero(np.diff(own))
        times = sorted([2 * own.sum() / switches, 2 * (~own).sum() / switches], reverse=taus[0] > taus[1])
        sizes = {"amplitude": size, "amplitude_low": size - 0.1, "amplitude_high": size + 0.1}
        parts.append(
            sizes | dict(zip(("tau_capture", "tau_emission"), times, strict=True)) | {"switches": switches}
        )
    [trap] = EDITS["merge_traps"]({"traps": parts}, {"traps": list(map(identity, parts)), "unit": ""})[
        "traps"
    ]
    assert (trap["tau_capture"], trap["tau_emission"]) == pytest.approx(taus, rel=0.1)
    assert trap["tau_capture_high"] / trap["tau_capture_low"] == pytest.approx(1.1, abs=0.02)
    assert (trap["amplitude"], trap["amplitude_low"]) == pytest.approx((4.7, 3.9), abs=0.05)


def test_an_emission_is_dropped_and_two_traps_are_merged_from_the_command_line(run, originals, tmp_path):
    recovery = shutil.copytree(originals / "recovery", tmp_path / "recovery")
    assert (
        "drop the emission of 5.0"
        in labrtn("review", recovery, "--trace", "recovery/0", "--drop-emission", 1).out
    )
    assert open_run(recovery).emissions["time"].tolist() == pytest.approx([2], abs=0.002)
    assert [each.time for each in open_run(recovery).result("recovery", 0).emissions] == pytest.approx(
        [2], abs=0.002
    )
    assert "1 trap," in labrtn("review", run, "--trace", "rtn/0", "--merge-traps", "1,2").out
    assert len(open_run(run).result("rtn", 0).defects) == 1


def test_statistics_and_exports_follow_the_corrections_and_say_how_far_they_moved(run, tmp_path):
    automatic = stats(run)
    assert labrtn("review", run, "--exclude-trace", "rtn/0", "--reason", REASON).code == 0
    assert labrtn("review", run, "--trace", "rtn/1", "--accept").code == 0
    reviewed = stats(run)
    [tally] = reviewed["traces"]["rows"]
    assert (tally["used"], tally["excluded"], tally["untrusted"]) == (6, 1, 0)
    assert [row["reason"] for row in reviewed["corrections"]["rows"]] == [REASON, ""]
    moved = next(row for row in reviewed["review_effect"] if row["figure"].endswith("as detected"))
    traps = open_run(run).traces["traps"]
    assert (moved["automatic"], moved["reviewed"]) == pytest.approx((7 / 6, traps.mean()))
    assert stats(run, "--no-review") == automatic

    brief, whole = (labrtn("stats", run, *more).out for more in (["--brief"], []))
    assert whole.startswith(brief)
    assert len(brief.splitlines()) < 24
    assert "RTN: 6 of 7 traces used; left out: 1 excluded by hand" in brief
    assert "\x1b" not in whole
    assert "\n2. forged" not in labrtn("review", run, "--list").out

    assert labrtn("export", run, "--out", tmp_path / "all.xlsx").code == 0
    book = openpyxl.load_workbook(tmp_path / "all.xlsx")
    assert [cell.data_type for cell in book["corrections"][2] if str(cell.value).startswith("=1+1")] == ["s"]
    assert book["review_effect"].max_row > 1
    assert book["traps"].max_row - 1 == traps.sum()


def test_samples_that_were_cut_count_in_no_mean_shift(tmp_path):
    rng, run = np.random.default_rng(0), tmp_path / "run"
    shift = 10 + 3 * (telegraph(rng, 60, 30, N) & (TIMES > 0.1)) + 0.3 * rng.normal(size=N)
    file = save(tmp_path, "glitch", shift + 40 * (TIMES < 0.02))
    assert (
        labrtn("analyze", file, "--kind", "recovery", "--stress-time", 100, "--out", run, "--workers", 1).code
        == 0
    )

    def largest():
        pool = load_runs(run)
        measured = read_shifts(pool, hot_carriers=False, sign=1.0).table["shift"]
        return 1e3 * pool.with_measured_ends(pool.stored)["shift_start"][0], 1e3 * measured.max()

    assert largest() == pytest.approx((50, 50), abs=1.5)
    review(run).cut("recovery/0", 0.0, 0.03)
    assert largest() == pytest.approx((10, 13), abs=1.5)  # 13 mV while the trap is occupied


def test_a_correction_that_no_longer_fits_after_a_reanalysis_is_reported(run):
    reviewer = review(run)
    reviewer.drop_trap("rtn/0", 2)
    reviewer.cut("rtn/4", 0.0, 0.5)
    reanalyze(run, traps=0, name="none", workers=1)
    assert "no such trap" in open_run(run, results="none").corrections["problem"][0]
    assert reanalyze(run, method="mle", name="mle", workers=1).corrections["status"][1] == "does not fit"
    assert millivolts(run, 0, results="mle") == [9]
    assert stats(run, "--results", "mle")["corrections"]["codes"] == ["reviewed", "correction_not_followed"]
    assert "Refitted 1 " in labrtn("review", run, "--results", "mle", "--refit").out
    assert set(open_run(run, results="mle").corrections["status"]) == {"applied"}
    assert set(reviewer.corrections["status"]) == {"applied"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--exclude-device", 99], "no device 99"),
        (["--exclude-trace", "rtn/99"], "no traces named 'rtn/99'"),
        (["--trace", "rtn/0", "--drop-trap", 0], "no trap 0; it has 2"),
        (["--trace", "rtn/0", "--drop-emission", 1], "no emission 1"),
        (["--trace", "rtn/0", "--merge-traps", "1,1"], "different traps"),
        (["--trace", "rtn/0", "--traps", -1], "whole number"),
        (["--trace", "rtn/0", "--cut", "9s,10s"], "none of the samples"),
        (["--trace", "rtn/0", "--cut", "2s"], "two times"),
        (["--trace", "rtn/0", "--accept"], "trusted already"),
        (["--trace", "rtn/0", "--drop-trap", 1, "--drop-trap", 2], "one correction of one trace at a time"),
        (["--traps", 1], "which trace"),
        (["--undo", 1], "no correction 1"),
    ],
)
def test_a_bad_correction_is_refused_and_none_is_stored(run, arguments, message):
    refused = labrtn("review", run, *arguments)
    assert (refused.code, message in refused.err) == (2, True), refused.err
    assert open_run(run).corrections.empty


def test_the_file_cut_off_anywhere_holds_whole_corrections_and_takes_more(run):
    reviewer = review(run)
    reviewer.exclude_trace("rtn/2")
    reviewer.force_traps("rtn/0", 1)
    whole = (run / REVIEW).read_bytes()
    first = whole.index(b"\n") + 1
    for length in [*range(first, len(whole), 97), len(whole) - 1]:
        (run / REVIEW).write_bytes(whole[:length])
        found = Corrections(run)
        assert (list(found.all), found.damaged_lines) == ([1], [])
    assert review(run).exclude_trace("rtn/3").number == 2
    assert (millivolts(run, 0), millivolts(run, 2), millivolts(run, 3)) == ([9, 4], [], [])


def test_a_damaged_correction_is_reported(run):
    review(run).exclude_trace("rtn/2")
    (run / REVIEW).write_bytes((run / REVIEW).read_bytes().replace(b"rtn/2", b"rtn/3"))
    assert open_run(run).corrections["status"].tolist() == ["damaged"]
    assert "review.jsonl is damaged at line 1" in "".join(
        vars(labrtn("verify", run))[k] for k in ("out", "err")
    )
    with pytest.raises(InputError, match="no correction 1"):
        review(run).undo(1)


KILLED_WHILE_WRITING = """
import os, sys, labrtn
from labrtn.store.lines import LineWriter
LineWriter.append = lambda self, entry: (self._file.write(b'{"event":"corr'), os._exit(9))
labrtn.review(sys.argv[1]).exclude_device(int(sys.argv[2]))
"""


def test_reviewing_during_a_run_and_a_kill_in_mid_correction_lose_nothing(tmp_path):
    run, recipe = tmp_path / "run", write_yaml(tmp_path / "recipe.yaml", bti(devices=3, times=(3, 6, 9)))
    with command("run", recipe, "--sim", "--speed", 8, "--out", run) as runner:
        while not (run / JOURNAL).exists() or b'"started"' not in (run / JOURNAL).read_bytes():
            assert runner.poll() is None
            time.sleep(0.05)
        review(run).exclude_device(PMOS, reason="leaky")
        assert open_run(run).status["state"] == "running"
        assert (
            subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING, run, str(PMOS + 1)]).returncode == 9
        )
        review(run).exclude_device(PMOS + 2)
        assert runner.wait() == 0
    traces = open_run(run).traces
    assert traces.groupby("device")["excluded"].sum().tolist() == [3, 0, 3]
    assert traces["analyzed"].all()
    assert labrtn("verify", run).code == 0
