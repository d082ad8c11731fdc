"""Kills, hangs and locks, against a simulated bench that outlives the runner."""

import ctypes
import math
import os
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import psutil
import pytest

import labrtn
from labrtn.config.bench import BenchFile
from labrtn.engine.connection.setup import Setup
from labrtn.engine.processes.children import spawn
from labrtn.engine.safety.locks import holding_bench, requesting_stop
from labrtn.engine.safety.switch_off import make_safe
from labrtn.sim.server import serving
from labrtn.sim.world import World
from labrtn.store.journal import Journal
from labrtn.store.verify import find_damage
from tests.benches import (
    bti,
    simulator,
    sources_left_on,
    stored,
    stress_seen,
    violations,
    wait_for,
    write_yaml,
)
from tests.mailbox import NOTIFY, mailbox

QUICK = {
    "hardware__line_write": 0,
    "bench__timing": {"line_write": 2e-3, "command": 0.01, "check": 0.5},
}


# Each write to the DAQ is a round trip in real time, so most tests take a chip with short frames.
FOUR_DEVICES = {
    "bench__chip__rows": 1,
    "bench__chip__columns": 4,
    "bench__chip__blocks": [{"type": "pmos", "geometry": "80x60", "rows": 0, "columns": "0-3"}],
    "bench__chip__frame": [
        {"field": name, "bits": bits} for name, bits in (("row", 1), ("column", 2), ("mode", 2))
    ],
    "bench__chip__modes": {"standby": 0, "stress": 1, "measure": 2},
}
SIXTEEN_DEVICES = FOUR_DEVICES | {  # enough to tell one die from another
    "bench__chip__rows": 4,
    "bench__chip__blocks": [{"type": "pmos", "geometry": "80x60", "rows": "0-3", "columns": "0-3"}],
    "bench__chip__frame": [{"field": name, "bits": 2} for name in ("row", "column", "mode")],
}


@contextmanager
def served(folder, seed=0, chip=FOUR_DEVICES, **changes):
    with serving(simulator(**QUICK, **chip, **changes), seed, folder) as bench:
        yield write_yaml(folder / "bench.yaml", bench)


def has_stressed(run, traces):
    return (
        (run / "journal.jsonl").exists()
        and "stress_began" in Journal(run).latest
        and len(stored(run)) >= traces
    )


@contextmanager
def under_stress(folder, recipe, *, traces=0, program=("-m", "labrtn")):
    """A runner in its own process, once it has stored so many traces and has a device under stress."""
    arguments = (
        write_yaml(folder / "recipe.yaml", recipe),
        "--bench",
        folder / "bench.yaml",
        "--out",
        folder / "run",
    )
    command = [sys.executable, *program, "run", *arguments, "--yes", "--no-analyze"]
    with (folder / "said.txt").open("w") as said, subprocess.Popen(command, stderr=said) as runner:
        try:
            wait_for(lambda: runner.poll() is not None or has_stressed(folder / "run", traces))
            assert runner.poll() is None, (folder / "said.txt").read_text(errors="replace")
            yield runner
        finally:
            runner.kill()


@pytest.mark.parametrize("traces", [0, 2])
def test_after_a_kill_the_watchdog_makes_the_bench_safe_and_the_run_resumes(tmp_path, traces):
    run = tmp_path / "run"
    with served(tmp_path):
        with under_stress(tmp_path, bti(3, (1, 3), 0.5), traces=traces) as runner:
            reported = stored(run)
            runner.kill()
        wait_for(lambda: "ended" in Journal(run).latest)
        assert sources_left_on(tmp_path) == {}
        assert "the watchdog made the bench safe" in labrtn.open_run(run).status["reason"]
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
    with served(tmp_path, bench__hang_timeout=6), under_stress(tmp_path, bti(1, (1000,))) as runner:
        psutil.Process(Journal(tmp_path / "run").latest["started"]["pid"]).suspend()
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
        assert runner.wait() == 130
    said = (tmp_path / "said.txt").read_text()
    assert f"To continue: labrtn resume {tmp_path / 'run'}" in said
    assert "Traceback" not in said
    assert (sources_left_on(tmp_path), violations(tmp_path)) == ({}, [])


@contextmanager
def in_a_trace(folder, **options):
    """A runner whose only device is some way into a long recovery trace."""
    with under_stress(folder, bti(1, (2,), 30), **options) as runner:
        wait_for(lambda: "stress_ended" in Journal(folder / "run").latest)
        time.sleep(0.5)
        yield runner


def assert_stopped_safely(folder, cause):
    run = labrtn.open_run(folder / "run")
    assert cause in run.status["reason"]
    assert run.trace("recovery", 0).notnull().sum() > 20
    assert (sources_left_on(folder), violations(folder)) == ({}, [])


def test_a_bench_is_not_shared_and_safe_stops_its_run_without_losing_the_open_trace(tmp_path):
    with served(tmp_path) as bench, in_a_trace(tmp_path) as runner:
        pid = Journal(tmp_path / "run").latest["started"]["pid"]
        with pytest.raises(labrtn.InputError, match=rf"in use by the run in .*process {pid}"):
            labrtn.run(bti(), tmp_path / "second", bench=bench)
        assert sources_left_on(tmp_path)["stress_gate"] == -2.5
        assert make_safe(Setup.choose(bench, False), force=True) == []
        assert sources_left_on(tmp_path) == {}
        runner.wait()
    assert runner.returncode == 143
    assert_stopped_safely(tmp_path, "labrtn safe --force")


# Windows calls CtrlRoutine on a new thread, and ends the process when that returns.
CLOSING_CONSOLE = """
import ctypes, os, sys, threading
from labrtn.cli import main

def close():
    while not os.path.exists(os.path.join(os.path.dirname(sys.argv[2]), "close")):
        threading.Event().wait(0.05)
    ctypes.WinDLL("kernelbase").CtrlRoutine(2)
    os.kill(os.getpid(), 9)

threading.Thread(target=close, daemon=True).start()
main()
"""
on_windows = pytest.mark.skipif(sys.platform != "win32", reason="other systems send a signal")


def window_of(pid):
    user32 = ctypes.WinDLL("user32")
    user32.FindWindowW.restype = ctypes.c_void_p
    return user32.FindWindowW(None, f"labrtn {pid}")


def end_session(pid, flags):
    """Tell a process's window that the session ends, as Windows does, and wait for its answer."""
    user32, window = ctypes.WinDLL("user32"), ctypes.c_void_p(window_of(pid))
    assert user32.SendMessageW(window, 0x11, None, ctypes.c_size_t(flags))
    user32.SendMessageW(window, 0x16, ctypes.c_size_t(1), ctypes.c_size_t(flags))


@on_windows
def test_closing_the_console_stops_the_run_safely(tmp_path):
    with served(tmp_path), in_a_trace(tmp_path, program=("-c", CLOSING_CONSOLE)) as runner:
        (tmp_path / "close").touch()
        runner.wait()
    assert_stopped_safely(tmp_path, "the closing of its console")


@on_windows
@pytest.mark.parametrize(("flags", "cause"), [(0x80000000, "a logoff"), (0, "a shutdown or restart")])
def test_windows_is_kept_waiting_until_the_bench_is_safe(tmp_path, flags, cause):
    with served(tmp_path), in_a_trace(tmp_path):
        started = Journal(tmp_path / "run").latest["started"]
        assert started["kept_awake"]
        end_session(started["pid"], flags)
        assert_stopped_safely(tmp_path, cause)


@on_windows
def test_a_watchdog_that_is_told_first_has_the_runner_stop_and_holds_on(tmp_path):
    with served(tmp_path), in_a_trace(tmp_path) as runner:
        children = psutil.Process(Journal(tmp_path / "run").latest["started"]["pid"]).children()
        (watchdog,) = (child for child in children if window_of(child.pid))
        end_session(watchdog.pid, 0)
        assert sources_left_on(tmp_path) == {}
        runner.wait()
    assert_stopped_safely(tmp_path, "another labrtn process")


@pytest.mark.parametrize("ending", ["killed", "given up"])
def test_the_watchdog_keeps_the_rails_up_and_keeps_trying_until_the_analyzer_answers(
    tmp_path, monkeypatch, ending
):
    run, worlds = tmp_path / "run", []
    monkeypatch.setattr("labrtn.sim.server.World", lambda *a, **k: worlds.append(World(*a, **k)) or worlds[0])
    impatient = (
        "import labrtn.engine.running.session as s, labrtn.cli; s._SHUTDOWN_RETRY_TIME = 0; labrtn.cli.main()"
    )
    with mailbox(monkeypatch) as messages, served(tmp_path, bench__analyzer__timeout=0.3, **NOTIFY) as bench:
        with under_stress(tmp_path, bti(1, (1000,)), program=("-c", impatient)) as runner:
            worlds[0].models["analyzer"].unreachable_until = math.inf
            if ending == "given up":
                with requesting_stop(psutil.Process(Journal(run).latest["started"]["pid"])):
                    assert runner.wait() == 143
                assert b"The watchdog process goes on trying" in (tmp_path / "said.txt").read_bytes()
        wait_for(lambda: any("COULD NOT BE MADE SAFE" in message["title"] for message in messages))
        assert (worlds[0].chip.powered, worlds[0].chip.modes) == (True, {})
        assert sources_left_on(tmp_path)["stress_gate"] == -2.5
        worlds[0].models["analyzer"].unreachable_until = 0
        wait_for(lambda: any("the watchdog made the bench safe" in message["title"] for message in messages))
        with holding_bench(BenchFile.load(bench), "waiting for the watchdog to end"):
            assert "the watchdog made the bench safe" in labrtn.open_run(run).status["reason"]
    assert (worlds[0].chip.powered, sources_left_on(tmp_path), violations(tmp_path)) == (False, {}, [])


def test_time_left_counts_down_during_a_long_stress(tmp_path):
    with served(tmp_path), under_stress(tmp_path, bti(1, (1000,))) as runner:
        first = labrtn.open_run(tmp_path / "run").status
        time.sleep(1)
        second = labrtn.open_run(tmp_path / "run").status
        runner.kill()
        wait_for(lambda: "ended" in Journal(tmp_path / "run").latest)
    assert first["remaining_s"] - second["remaining_s"] >= 1
    assert first["remaining_s"] == pytest.approx(1000, abs=30)


def test_resume_refuses_a_changed_bench_or_another_die(tmp_path):
    run = tmp_path / "run"
    with served(tmp_path, chip=SIXTEEN_DEVICES) as bench:
        with under_stress(tmp_path, bti(1, (1000,))):
            pass
        wait_for(lambda: "ended" in Journal(run).latest)
        edited = BenchFile.load(bench).model_dump(mode="json") | {"chip_id": "die-02"}
        with pytest.raises(labrtn.InputError, match="chip_id was die-01 and is now die-02"):
            labrtn.resume(run, bench=write_yaml(tmp_path / "edited.yaml", edited))
    (other := tmp_path / "other").mkdir()
    with (
        served(other, seed=1, chip=SIXTEEN_DEVICES) as bench,
        pytest.raises(labrtn.InputError, match="not the die that the run began on"),
    ):
        labrtn.resume(run, bench=bench, analyze=False)
    assert (len(stress_seen(other, 0)), sources_left_on(other)) == (0, {})


def test_a_watchdog_whose_runner_died_before_it_was_ready_leaves_the_bench_alone(tmp_path):
    with served(tmp_path) as bench:
        (tmp_path / "guardian.json").write_text(BenchFile.load(bench).model_dump_json())
        watchdog = spawn(
            "labrtn.engine.safety.watchdog",
            str(tmp_path),
            "0",
            str(os.getpid()),
            stdout=subprocess.PIPE,
            stderr=None,
        )
        with watchdog:
            watchdog.stdout.close()
    assert watchdog.returncode == 0
    assert not (tmp_path / "journal.jsonl").exists()
