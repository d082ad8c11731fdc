"""Local workers and a Dask cluster give the same results as one process, even if a worker dies."""

import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack

import psutil
import pytest

from labrtn import InputError, reanalyze
from labrtn.pipeline.trace.jobs import Job
from labrtn.pipeline.trace.settings import Settings
from labrtn.pipeline.workers import cluster, local
from labrtn.pipeline.workers import executor as workers
from labrtn.pipeline.workers.tasks import InMemorySamples, Task
from tests.pipeline.helpers import copy_of_run, lines


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return reanalyze(copy_of_run(tmp_path_factory.mktemp("workers")), name="alone", workers=1).path


def local_workers():
    return [
        child
        for child in psutil.Process().children()
        if "labrtn.pipeline.workers.local" in str(command_of(child))
    ]


def command_of(process):
    try:
        return process.cmdline()
    except psutil.Error:
        return []


def task(samples=1000, source=None, method="auto"):
    return Task(
        Job({"kind": "rtn", "row": 0, "n_valid": samples}, None),
        source or InMemorySamples({}),
        Settings(method),
    )


def test_local_workers_give_identical_results_though_one_is_killed(run, monkeypatch):
    monkeypatch.setattr(workers, "_MAX_TASKS_AHEAD", 2)
    seen = []

    def kill_one(done, total):
        if done == 5:
            seen.extend(local_workers())
            assert seen[0].environ()["OPENBLAS_NUM_THREADS"] == "1"
            seen[0].kill()

    reanalyze(run, name="local", workers=2, progress=kill_one)
    assert (len(seen), lines(run, "local"), local_workers()) == (2, lines(run, "alone"), [])


def test_an_unguarded_script_runs_once_and_its_neighbours_are_not_imported(run, tmp_path):
    (tmp_path / "numpy.py").write_text("raise SystemExit('the wrong numpy')")
    (tmp_path / "scripts").mkdir()
    call = f"labrtn.reanalyze({str(run)!r}, name='s', select=['kind=idvg', 'trace=0'], workers=2)"
    script = f"import labrtn\nprint('ran')\n{call}"
    (tmp_path / "scripts/mine.py").write_text(script)
    done = subprocess.run([sys.executable, "scripts/mine.py"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.stdout.split(), done.stderr, lines(run, "s")) == (["ran"], "", lines(run, "alone")[:1])


@pytest.mark.parametrize(
    ("tasks", "count"),
    [
        ([task(10_000)] * 12, 1),
        ([task(10**7)], 1),
        ([task(10_000)] * 100, 8),
        ([task(10**6)] * 3, 8),
        ([task(10_000, method="mcmc")] * 4, 8),
    ],
)
def test_workers_start_only_for_enough_work(monkeypatch, tasks, count):
    monkeypatch.setattr(workers, "available_cores", lambda: 8)
    chosen, rest = workers.Executor()._choose_worker_count(iter(tasks))
    assert (chosen, list(rest)) == (count, tasks)


class Fatal:
    """Ends the worker that receives it, as a trace too large for the memory would."""

    def __reduce__(self):
        return os._exit, (9,)


def test_a_trace_that_kills_its_workers_costs_only_itself(monkeypatch):
    monkeypatch.setattr(local, "_MAX_ATTEMPTS", 1)
    with workers.Executor(2) as executor:
        (_, fatal), (_, other) = executor.results([task(source=Fatal()), task()])
    assert (fatal["failed"], "worker died" in fatal["warnings"][0]) == ("fault", True)
    assert "worker died" not in other["warnings"][0]


def test_workers_that_cannot_start_are_a_fault(monkeypatch):
    monkeypatch.setattr(sys, "executable", "no-such-python")
    with workers.Executor(2) as executor, pytest.raises(ChildProcessError, match="--workers 1"):
        list(executor.results([task()] * 5))


def test_without_dask_the_message_names_the_extra(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"\.\[cluster\]"):
        reanalyze(run, scheduler="tcp://127.0.0.1:8786")


def test_a_dask_cluster_gives_identical_results_though_a_worker_is_killed(run, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(workers, "_MAX_TASKS_AHEAD", 3)
    about = tmp_path / "scheduler.json"
    with ExitStack() as stack:

        def start(role, *options):
            command = [
                sys.executable,
                "-m",
                f"distributed.cli.dask_{role}",
                "--scheduler-file",
                about,
                *options,
            ]
            loopback = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
            process = stack.enter_context(subprocess.Popen(command + loopback, stderr=subprocess.DEVNULL))
            stack.callback(process.kill)
            return process

        scheduler = start("scheduler", "--port", "0")
        dask_workers = [
            start("worker", "--no-nanny", "--nthreads", "1", "--local-directory", tmp_path) for _ in "ab"
        ]
        while not (about.exists() and about.read_text().endswith("}")):
            assert scheduler.poll() is None
            time.sleep(0.1)
        address = json.loads(about.read_text())["address"]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)

        reanalyze(
            run, name="dask", scheduler=address, progress=lambda done, _: done == 6 and dask_workers[0].kill()
        )
        assert (dask_workers[0].wait() != 0, lines(run, "dask")) == (True, lines(run, "alone"))

        with monkeypatch.context() as older:
            older.setattr(cluster, "version", lambda name: "0.0.1")
            with pytest.raises(InputError, match=r"this computer has 0\.0\.1"):
                reanalyze(run, name="older", scheduler=address)

        monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 1)
        with pytest.raises(ConnectionError, match="again to continue"):
            reanalyze(
                run, name="lost", scheduler=address, progress=lambda done, _: done == 2 and scheduler.kill()
            )
        with pytest.raises(InputError, match="no Dask scheduler answers"):
            reanalyze(run, name="lost", scheduler=address)
    reanalyze(run, name="lost")
    assert lines(run, "lost") == lines(run, "alone")
