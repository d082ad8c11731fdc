"""Kills, hangs and locks, against a simulated bench that outlives the runner."""

import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import psutil
import pytest

import labrtn
from labrtn.campaign.children import spawn
from labrtn.campaign.doctor import make_safe
from labrtn.campaign.setup import Setup
from labrtn.drivers.benchfile import BenchFile
from labrtn.sim.server import serving
from labrtn.store.journal import Journal
from labrtn.store.verify import find_damage
from tests.benches import bti, simulator, sources_left_on, stored, stress_seen, violations, write_yaml

QUICK = {
    "hardware__line_write": 0,
    "bench__timing": {"line_write": 2e-3, "command": 0.01, "check": 0.5},
    "bench__hang_timeout": 4,
}


@contextmanager
def served(folder, seed=0):
    with serving(simulator(**QUICK), seed, folder) as bench:
        yield write_yaml(folder / "bench.yaml", bench)


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@contextmanager
def under_stress(folder, recipe, *, traces=0):
    """A runner in its own process, once it has stored so many traces and has a device under stress."""
    arguments = (
        write_yaml(folder / "recipe.yaml", recipe),
        "--bench",
        folder / "bench.yaml",
        "--out",
        folder / "run",
    )
    command = [sys.executable, "-m", "labrtn", "run", *arguments, "--yes", "--no-analyze"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as runner:
        try:
            wait_for((folder / "run/journal.jsonl").exists)
            wait_for(
                lambda: (
                    "stress_began" in Journal(folder / "run").latest and len(stored(folder / "run")) >= traces
                )
            )
            yield runner
        finally:
            runner.kill()


@pytest.mark.parametrize("traces", [0, 2])
def test_after_a_kill_the_guardian_makes_the_bench_safe_and_the_run_resumes(tmp_path, traces):
    run = tmp_path / "run"
    with served(tmp_path):
        with under_stress(tmp_path, bti(3, (1, 3), 0.5), traces=traces) as runner:
            reported = stored(run)
            runner.kill()
        wait_for(lambda: "ended" in Journal(run).latest)
        assert sources_left_on(tmp_path) == {}
        assert "the guardian made the bench safe" in labrtn.open_run(run).status["reason"]
        table = labrtn.resume(run, analyze=False).traces
    assert stored(run)[: len(reported)] == reported
    assert len(table) == len(table.drop_duplicates(["device", "cycle"])) == 6
    for device, own in table.groupby("device"):
        doubt = (
            own["stress_time_error"].sum() + 0.25
        )  # the two processes read their clocks at different moments
        assert stress_seen(tmp_path, device).sum() == pytest.approx(own["stress_time"].sum(), abs=doubt)
    assert table["flags"].any()
    assert (list(find_damage(run)), violations(tmp_path), sources_left_on(tmp_path)) == ([], [], {})


def test_a_hung_runner_is_ended_and_the_bench_made_safe(tmp_path):
    with served(tmp_path), under_stress(tmp_path, bti(1, (1000,))) as runner:
        psutil.Process(runner.pid).suspend()
        wait_for(lambda: "ended" in Journal(tmp_path / "run").latest)
        assert runner.poll() is not None
    assert "hung" in labrtn.open_run(tmp_path / "run").status["reason"]
    assert (sources_left_on(tmp_path), violations(tmp_path)) == ({}, [])


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send Ctrl-C to one process")
def test_ctrl_c_twice_exits_with_130_and_says_how_to_go_on(tmp_path):
    with served(tmp_path), under_stress(tmp_path, bti(1, (1000,))) as runner:
        for _ in range(2):
            runner.send_signal(signal.SIGINT)
            time.sleep(0.3)
        said = runner.communicate()[1]
        assert runner.returncode == 130
    assert f"To carry on: labrtn resume {tmp_path / 'run'}" in said
    assert "Traceback" not in said
    assert (sources_left_on(tmp_path), violations(tmp_path)) == ({}, [])


def test_a_bench_is_not_shared_and_safe_can_stop_its_run(tmp_path):
    with served(tmp_path) as bench, under_stress(tmp_path, bti(1, (1000,))) as runner:
        with pytest.raises(labrtn.InputError, match=rf"in use by the run in .*process {runner.pid}"):
            labrtn.run(bti(), tmp_path / "second", bench=bench)
        assert sources_left_on(tmp_path)["stress_gate"] == -2.5
        assert make_safe(Setup.choose(bench, False), evict=True) == []
        assert sources_left_on(tmp_path) == {}


def test_resume_refuses_a_changed_bench_or_another_die(tmp_path):
    run = tmp_path / "run"
    with served(tmp_path) as bench:
        with under_stress(tmp_path, bti(1, (1000,))):
            pass
        wait_for(lambda: "ended" in Journal(run).latest)
        edited = BenchFile.load(bench).model_dump(mode="json") | {"chip_id": "die-02"}
        with pytest.raises(labrtn.InputError, match="chip_id was die-01 and is now die-02"):
            labrtn.resume(run, bench=write_yaml(tmp_path / "edited.yaml", edited))
    (other := tmp_path / "other").mkdir()
    with (
        served(other, seed=1) as bench,
        pytest.raises(labrtn.InputError, match="not the die that the run began on"),
    ):
        labrtn.resume(run, bench=bench, analyze=False)
    assert (len(stress_seen(other, 28)), sources_left_on(other)) == (0, {})


def test_a_guardian_whose_runner_died_before_it_was_ready_leaves_the_bench_alone(tmp_path):
    with served(tmp_path) as bench:
        (tmp_path / "guardian.json").write_text(BenchFile.load(bench).model_dump_json())
        guardian = spawn(
            "labrtn.campaign.guardian",
            str(tmp_path),
            "0",
            str(os.getpid()),
            stdout=subprocess.PIPE,
            stderr=None,
        )
        with guardian:
            guardian.stdout.close()
    assert guardian.returncode == 0
    assert not (tmp_path / "journal.jsonl").exists()
