"""Each fault has its documented outcome, and none harms the chip."""

import errno
import signal
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import labrtn
from labrtn.drivers.bus import PostponedError
from labrtn.drivers.meters import Meters
from labrtn.engine.processes import online
from labrtn.errors import TooSlowError
from labrtn.sim.truth import read_record
from labrtn.store import arrays
from labrtn.store.journal import Journal
from labrtn.store.layout import Flag
from labrtn.store.verify import find_damage
from labrtn.store.writer import RunWriter
from tests.benches import (
    PMOS,
    READ,
    SWEEP,
    bti,
    interrupt_at,
    simulator_file,
    sources_left_on,
    stored,
    stress_seen,
    violations,
)

RECIPE = bti(4, (20, 100), 10, interval=0.1, before=[{"temperature": 25}])


@pytest.fixture(scope="module")
def mid_window(tmp_path_factory):
    """When the first device is half-way through its first trace, and the next is under stress."""
    return stored(attempt(tmp_path_factory.mktemp("clean")).path)[0]["t_start"] + 5


def attempt(folder, recipe=RECIPE, **changes):
    return labrtn.run(recipe, folder / "run", sim=simulator_file(folder, **changes), analyze=False)


def flags(folder):
    return [Flag(trace["flags"]) for trace in stored(folder / "run") if trace["flags"]]


def assert_complete_and_true(run, planned=8):
    """No trace twice, no stress repeated, and the chip's own record lies within the stored bounds."""
    traces, retired = stored(run), Journal(run).retired
    assert Journal(run).state() == "finished"
    assert len({(trace["device"], trace["cycle"]) for trace in traces}) == len(traces)
    assert retired or len(traces) == planned
    for device in {trace["device"] for trace in traces} - set(retired):
        own = [trace for trace in traces if trace["device"] == device]
        claimed, doubt, asked = (
            sum(t[key] for t in own) for key in ("stress_time", "stress_time_error", "stress_planned")
        )
        seen = stress_seen(run, device).sum()
        assert abs(seen - claimed) <= doubt + 0.02
        assert abs(seen - asked) <= len(own) * 0.05 + 0.02 * asked or any(trace["flags"] for trace in own)
    assert sources_left_on(run) == {}
    assert list(find_damage(run)) == []


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        ({"kind": "timeout", "instrument": "supply"}, []),
        ({"kind": "late_reply", "instrument": "forcer", "duration": 1.5}, []),
        ({"kind": "timeout"}, [Flag.INCOMPLETE]),
        ({"kind": "truncated_reply"}, [Flag.INCOMPLETE]),
        ({"kind": "instrument_error"}, [Flag.INSTRUMENT_ERROR]),
        ({"kind": "compliance"}, [Flag.COMPLIANCE]),
        ({"kind": "overflow"}, [Flag.OVERFLOW]),
        ({"kind": "temperature", "duration": 6}, [Flag.TEMPERATURE]),
    ],
    ids=str,
)
def test_a_passing_fault_costs_only_a_flag(tmp_path, mid_window, fault, expected):
    attempt(tmp_path, faults=[fault | {"at": mid_window}])
    own, others = flags(tmp_path)[:1], flags(tmp_path)[1:]
    assert own == expected
    # Waiting for a trace's lost data may make the next device late, and so cost it its last samples.
    assert len(others) <= (expected == [Flag.INCOMPLETE])
    assert not any(flag & ~(Flag.LATE | Flag.INCOMPLETE) for flag in others)
    assert_complete_and_true(tmp_path / "run")
    assert violations(tmp_path / "run") == []


def test_a_repeated_check_keeps_the_errors_that_the_postponed_one_read(tmp_path, monkeypatch):
    queued = [(1, "first"), (2, "second")]

    def errors(_):
        if queued:
            yield queued.pop(0)
        if queued:
            raise PostponedError

    monkeypatch.setattr(Meters, "errors", errors)
    run = attempt(tmp_path, bti(1, (20, 100), 1, interval=0.1))
    assert stored(run.path)[0]["errors"] == {"1": "first", "2": "second"}


def test_a_trace_that_could_not_be_queued_is_saved_at_the_shutdown(tmp_path, monkeypatch):
    def fail_once(*_):
        monkeypatch.undo()
        raise MemoryError

    monkeypatch.setattr(RunWriter, "add", fail_once)
    with pytest.raises(MemoryError):
        attempt(tmp_path, bti(1, (3,), 1, interval=0.1))
    assert [trace["n_valid"] for trace in stored(tmp_path / "run")] == [10]


def test_a_wrong_temperature_during_a_stress_flags_only_the_trace_after_it(tmp_path):
    recipe = bti(1, (1000, 10), 1, interval=0.1, before=[{"temperature": 25}])
    run = attempt(tmp_path, recipe, faults=[{"kind": "temperature", "at": 400, "duration": 100}])
    assert [trace["flags"] for trace in stored(run.path)] == [Flag.TEMPERATURE, 0]


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"kind": "power_cycle"}, "is off; was the instrument reset"),
        ({"kind": "power_cycle", "instrument": "supply"}, "switched off and on"),
        ({"kind": "current_limit"}, "current limit"),
        ({"kind": "temperature", "offset_c": 30, "duration": 12}, "far from the set point"),
        ({"kind": "daq_unplugged"}, "DAQ at"),
        ({"kind": "short", "device": PMOS + 1}, "may have shorted"),
    ],
    ids=str,
)
def test_a_fault_of_the_bench_stops_the_run_safely_and_it_resumes(tmp_path, mid_window, fault, message):
    with pytest.raises(labrtn.BenchError, match=message):
        attempt(tmp_path, faults=[fault | {"at": mid_window}])
    run = tmp_path / "run"
    assert (Journal(run).state(), sources_left_on(run)) == ("failed", {})
    assert all(flag & Flag.BENCH_FAULT for flag in flags(tmp_path))
    labrtn.resume(run, analyze=False)
    assert Journal(run).retired == ({PMOS + 1: "shorted"} if fault["kind"] == "short" else {})
    if fault["kind"] != "short":  # a shorted path stays on, at a low voltage
        assert_complete_and_true(run)
    assert len(stored(run)) == 8 - 2 * len(Journal(run).retired)


@pytest.mark.parametrize(
    "fault", [{"kind": "power_cycle", "instrument": "supply"}, {"kind": "current_limit"}]
)
@pytest.mark.parametrize("at", [20, 47, 130, 161])  # two under stress, and two in the trace
def test_a_failed_supply_is_noticed_within_seconds(tmp_path, fault, at):
    with pytest.raises(labrtn.BenchError, match=r"switched off and on|current limit"):
        attempt(tmp_path, bti(1, (100,), 100, interval=0.1), faults=[fault | {"at": at, "duration": 100}])
    changes = list(read_record(tmp_path / "run/truth", "source"))
    before, after = ({c["role"]: c["volts"] for c in changes if c["t"] < t} for t in (at, at + 6))
    assert (before["stress_gate"], any(after.values())) == (-2.5, False)


@pytest.mark.parametrize(("kind", "reason"), [("short", "shorted"), ("open", "open")])
def test_a_broken_device_is_retired_before_any_stress(tmp_path, kind, reason):
    run = attempt(tmp_path, faults=[{"kind": kind, "device": PMOS + 2}])
    assert run.status["retired"] == {str(PMOS + 2): reason}
    assert (len(stress_seen(run.path, PMOS + 2)), run.status["stored"], flags(tmp_path)) == (0, 6, [])


@pytest.mark.parametrize("strict", [False, True])
def test_a_device_that_dies_is_retired_and_the_others_go_on(tmp_path, strict):
    recipe = bti(4, (20, 100), 10, interval=0.1, strict=strict)
    run = attempt(tmp_path, recipe, faults=[{"kind": "open", "device": PMOS, "at": 15}])
    assert (list(run.status["retired"]), flags(tmp_path)) == ([str(PMOS)], [Flag.DEVICE_FAILED])
    assert stress_seen(run.path, PMOS).sum() < 21
    assert_complete_and_true(run.path)


def test_a_device_far_below_threshold_is_not_taken_for_open(tmp_path):
    recipe = bti(2) | {"steps": [{"rtn": {"vg": -0.05, "vd": -0.1, "duration": 1, "interval": 0.01}}]}
    run = attempt(tmp_path, recipe)
    assert (run.status["retired"], run.status["stored"], run.status["flags"]) == ({}, 2, {})


def test_an_empty_socket_is_noticed_before_any_stress(tmp_path):
    with pytest.raises(labrtn.BenchError, match="0 of 16 devices work"):
        attempt(tmp_path, nmos__gain=1e-15)


@pytest.mark.parametrize("duration", [2, 3000])
def test_a_stall_never_stretches_a_stress_unnoticed(tmp_path, mid_window, duration):
    run = attempt(tmp_path, faults=[{"kind": "stall", "at": mid_window - 5.03, "duration": duration}])
    assert stress_seen(run.path, PMOS)[0] > 20 + duration - 0.1
    assert stored(run.path)[0]["flags"] & Flag.LATE
    assert len(flags(tmp_path)) == 1 or duration > 10
    assert_complete_and_true(run.path)


def test_a_short_trace_that_starts_late_loses_only_its_last_samples(tmp_path):
    recipe = bti(2, (6,), 1, interval=0.01)
    (tmp_path / "clean").mkdir()
    clean = stored(attempt(tmp_path / "clean", recipe).path)[0]
    stall = {"kind": "stall", "at": clean["t_start"] - 0.03, "duration": 0.09}
    run = attempt(tmp_path, recipe, faults=[stall])
    late_by = stored(run.path)[0]["t_start"] - clean["t_start"]
    missing = np.flatnonzero(np.isnan(run.trace("recovery", 0).values))
    assert flags(tmp_path) == [Flag.INCOMPLETE]  # the stress is within 2%, so it is not `late`
    assert 1 < len(missing) <= late_by / 0.01 + 1
    assert list(missing) == list(range(100 - len(missing), 100))
    assert_complete_and_true(run.path, planned=2)


def test_lines_slower_than_the_bench_file_says_still_switch_on_time(tmp_path):
    run = attempt(tmp_path, hardware__line_write=4e-3)  # a frame takes some 70 ms longer than was allowed
    assert run.traces["lateness"].max() < 5e-3
    assert_complete_and_true(run.path)


def test_a_bench_too_slow_for_the_recipe_is_refused_before_any_stress(tmp_path):
    with pytest.raises(TooSlowError, match=r"needs timing.line_write: 39 ms.* does not fit"):
        attempt(tmp_path, bti(8, (1, 2), 0.2), hardware__line_write=0.03)
    assert not len(stress_seen(tmp_path / "run", PMOS))


def test_a_runner_that_keeps_stalling_is_stopped(tmp_path):
    stalls = [{"kind": "stall", "at": at, "duration": 2} for at in range(8, 60, 4)]
    with pytest.raises(TooSlowError, match="keeps falling behind"):
        attempt(tmp_path, bti(8, (1, 2), 0.2), faults=stalls)


@pytest.mark.parametrize("duration", [30, 1e4])
def test_without_the_analyzer_the_cells_go_to_standby_and_the_rails_stay_up(
    tmp_path, mid_window, duration, caplog
):
    with pytest.raises(labrtn.BenchError) as caught:
        attempt(tmp_path, faults=[{"kind": "unreachable", "at": mid_window, "duration": duration}])
    run, came_back = tmp_path / "run", duration < 60
    assert violations(run) == []
    assert "Every cell is in standby" in caplog.text
    assert ("MAY NOT BE SAFE" in "".join(getattr(caught.value, "__notes__", []))) != came_back
    assert sources_left_on(run).get("stress_gate") == (None if came_back else -2.5)
    cut = next(event for event in Journal(run).events() if event["event"] == "stress_cut")
    assert cut["least"] <= stress_seen(run, cut["device"]).sum() <= cut["most"] < 20
    labrtn.resume(run, analyze=False)
    assert_complete_and_true(run)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_stop_zeroes_the_sources_at_once_and_saves_the_trace_in_hand(
    tmp_path, mid_window, monkeypatch, number
):
    run = tmp_path / "run"
    with monkeypatch.context() as patch:
        interrupt_at(patch, mid_window, number)
        with pytest.raises(KeyboardInterrupt):
            attempt(tmp_path)
    changes = [entry for entry in read_record(run / "truth", "source") if entry["t"] >= mid_window]
    assert {entry["role"] for entry in changes if entry["t"] < mid_window + 0.1} >= {
        "stress_gate",
        "measure_gate",
    }
    assert not any(entry["volts"] for entry in changes)
    assert flags(tmp_path) == [Flag.INTERRUPTED | Flag.INCOMPLETE]
    assert Journal(run).state() == "interrupted"
    traces = labrtn.resume(run, analyze=False).traces
    assert_complete_and_true(run)
    assert set(traces.query("flags > 0")["device"]) < set(traces["device"])  # the last device had not begun
    assert violations(run) == []


def test_a_stop_during_a_long_read_out_loses_no_sample(tmp_path, monkeypatch):
    interrupt_at(monkeypatch, 42)  # the read-out lasts from 37 to 47 s
    with pytest.raises(KeyboardInterrupt):
        attempt(tmp_path, bti(1) | {"steps": [{"rtn": READ | {"duration": 10, "interval": 1e-4}}]})
    zeroed = next(entry for entry in read_record(tmp_path / "run/truth", "source") if entry["t"] > 42)
    assert (zeroed["volts"], zeroed["t"]) == (0, pytest.approx(42, abs=0.1))
    assert labrtn.open_run(tmp_path / "run").trace("rtn", 0).notnull().sum() == 100_000


def test_a_programming_error_also_leaves_the_bench_safe(tmp_path, monkeypatch):
    monkeypatch.setattr("labrtn.engine.execution.parallel._ParallelRunner._release", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        attempt(tmp_path)
    assert (sources_left_on(tmp_path / "run"), Journal(tmp_path / "run").state()) == ({}, "failed")


FAULTS = st.fixed_dictionaries(
    {
        "kind": st.sampled_from(
            [
                "timeout",
                "late_reply",
                "truncated_reply",
                "instrument_error",
                "compliance",
                "overflow",
                "skipped_samples",
                "power_cycle",
                "current_limit",
                "temperature",
                "daq_unplugged",
                "unreachable",
                "open",
                "stall",
            ]
        ),
        "instrument": st.sampled_from(["analyzer", "supply", "forcer"]),
        "at": st.floats(0, 40),
        "duration": st.sampled_from([0.3, 1.5, 20]),
        "device": st.just(PMOS),
    }
)


@settings(max_examples=25)
@given(
    faults=st.lists(FAULTS, max_size=3),
    stop=st.floats(0, 60),
    strict=st.booleans(),
    vg=st.floats(-3.3, -1),
    before=st.sampled_from([[], [SWEEP]]),
)
def test_no_recipe_fault_or_stop_harms_the_chip(tmp_path_factory, faults, stop, strict, vg, before):
    folder = tmp_path_factory.mktemp("fuzz")
    run, recipe = folder / "run", bti(3, (2, 9), 2, interval=0.05, strict=strict, vg=vg, before=before)
    with (
        pytest.MonkeyPatch.context() as patch,
        suppress(KeyboardInterrupt, labrtn.BenchError, labrtn.InputError),
    ):
        interrupt_at(patch, stop)
        attempt(folder, recipe, faults=faults)
    if not run.exists():
        return
    assert vg >= -3
    for _ in range(len(faults) + 1):
        with suppress(labrtn.BenchError):
            labrtn.resume(run, analyze=False)
    assert_complete_and_true(run, planned=6)
    # When the supply itself drops out, nothing can take the signals away first.
    unavoidable = any((fault["kind"], fault["instrument"]) == ("power_cycle", "supply") for fault in faults)
    assert [what for what in violations(run) if not (unavoidable and "unpowered" in what)] == []


def test_a_full_disk_stops_the_run_and_the_reserve_saves_what_is_in_hand(tmp_path, mid_window, monkeypatch):
    write = arrays.write_durably

    def write_until_full(path, data):
        if path.name == "c.2.0" and (tmp_path / "run/reserve").exists():
            raise OSError(errno.ENOSPC, "No space left on device")
        write(path, data)

    with monkeypatch.context() as patch:
        patch.setattr(arrays, "write_durably", write_until_full)
        with pytest.raises(labrtn.BenchError, match=r"disk .* is full"):
            attempt(tmp_path, bti(20))
    windows = sum(event["event"] == "stress_ended" for event in Journal(tmp_path / "run").events())
    assert 3 <= windows - 1 <= len(stored(tmp_path / "run")) < 40
    labrtn.resume(tmp_path / "run", analyze=False)
    assert_complete_and_true(tmp_path / "run", planned=40)


def test_a_file_that_windows_holds_open_for_a_moment_costs_nothing(tmp_path, monkeypatch):
    replace, refused = Path.replace, set()

    def replace_the_second_time(path, target):
        if target.name.startswith("c.") and target not in refused:
            refused.add(target)
            raise PermissionError(errno.EACCES, "The file is being used by another process")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", replace_the_second_time)
    attempt(tmp_path)
    assert len(refused) > 24
    assert_complete_and_true(tmp_path / "run")


@pytest.mark.parametrize("deaths", [1, 99])
def test_a_dead_analysis_is_restarted_and_cannot_stop_the_run(tmp_path, monkeypatch, deaths):
    spawn, started = online.spawn, []

    def spawn_and_kill(*arguments, **options):
        started.append(process := spawn(*arguments, **options))
        if len(started) <= deaths:
            psutil.Process(process.pid).kill()
        return process

    with monkeypatch.context() as patch:
        patch.setattr(online, "spawn", spawn_and_kill)
        now = labrtn.run(bti(2), tmp_path, sim=True).status
    assert (now["state"], now["stored"], now["analyzed"]) == ("finished", 4, 4 * (deaths == 1))
    assert deaths == 1 or "kept failing" in now["reason"]
    assert labrtn.resume(tmp_path).status["analyzed"] == 4
