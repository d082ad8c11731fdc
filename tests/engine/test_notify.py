"""Messages about a run, against a server on loopback."""

import threading

import pytest

import labrtn
from labrtn.engine.connection.setup import Setup
from labrtn.engine.doctor.checks import BenchCheck
from tests.benches import bti, simulator, simulator_file, wait_for
from tests.mailbox import NOTIFY, SECRET, VARIABLE, mailbox


def attempt(folder, **changes):
    return labrtn.run(bti(1), folder / "run", sim=simulator_file(folder, **NOTIFY, **changes), analyze=False)


def outcome(folder):
    log = folder / "run/notifications.log"
    wait_for(lambda: log.exists() and log.read_text().endswith("\n"))
    return log.read_text()


def assert_no_secret_in(folder):
    files = [file for file in folder.rglob("*") if file.is_file()]
    assert len(files) > 2
    assert [file for file in files if SECRET.encode() in file.read_bytes()] == []


def test_a_finished_run_says_so_and_does_not_wait_for_a_slow_server(tmp_path, monkeypatch):
    with mailbox(monkeypatch, answer=(answer := threading.Event())) as messages:
        assert attempt(tmp_path).status["state"] == "finished"
        wait_for(lambda: messages)
        assert not (tmp_path / "run/notifications.log").exists()
        answer.set()
        assert f"sent to {VARIABLE}" in outcome(tmp_path)
    assert [(m["title"], m["path"]) for m in messages] == [("labrtn: run finished (simulated)", f"/{SECRET}")]
    assert_no_secret_in(tmp_path)


def test_a_failed_run_gives_its_reason_and_a_failed_message_is_noted(tmp_path, monkeypatch, capfd):
    with mailbox(monkeypatch, status=500) as messages:
        with pytest.raises(labrtn.BenchError, match="current limit"):
            attempt(tmp_path, faults=[{"kind": "current_limit", "at": 12}])
        assert f"NOT SENT to {VARIABLE}" in outcome(tmp_path)
    assert messages[0]["title"] == "labrtn: run failed (simulated)"
    assert "current limit" in messages[0]["message"]
    assert SECRET not in "".join(capfd.readouterr())
    assert_no_secret_in(tmp_path)


@pytest.mark.parametrize("url", ["", f"nonsense://{SECRET}"])
def test_a_variable_that_cannot_be_used_is_a_warning(tmp_path, monkeypatch, caplog, url):
    monkeypatch.setenv(VARIABLE, url)
    caplog.set_level("DEBUG")
    assert attempt(tmp_path).status["state"] == "finished"
    assert VARIABLE in caplog.text
    assert SECRET not in caplog.text


@pytest.mark.parametrize(
    "written", [f"slack://{SECRET}", [f"slack://{SECRET}"], {"variables": f"slack://{SECRET}"}]
)
def test_a_url_in_the_bench_file_is_refused_and_not_repeated(written):
    with pytest.raises(labrtn.InputError, match="name of an environment variable") as caught:
        simulator(bench__notify=written)
    assert SECRET not in str(caught.value)


def test_the_doctor_sends_a_test_message_and_keeps_the_secret_out_of_its_report(tmp_path, monkeypatch):
    setup = Setup.choose(None, simulator_file(tmp_path, **NOTIFY))
    with mailbox(monkeypatch) as messages:
        check = BenchCheck(setup, tmp_path, outputs=True, notify=True)
        assert [finding.ok for finding in check.findings() if finding.subject == "notify"] == [True]
        check.write_files()
    assert [message["title"] for message in messages] == ["labrtn: a test"]
    assert_no_secret_in(tmp_path)
