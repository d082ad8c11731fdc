"""The traffic log and the child processes' pipes, in the cases in which Windows differs."""

import os
import sys
import threading
from pathlib import Path

import pytest

from labrtn.clock import VirtualClock
from labrtn.core.pipes import read_waiting
from labrtn.engine.connection.traffic import traffic_log


def logged(path):
    files = (file for file in (path.with_name("traffic.log.1"), path) if file.exists())
    return [int(line.split()[1]) for file in files for line in file.read_text().splitlines()]


def refuse(*_, **__):
    raise PermissionError(13, "The file is being used by another process")


def test_the_log_loses_no_line_while_another_program_has_it_open(tmp_path, monkeypatch):
    path, count = tmp_path / "traffic.log", 1500
    with traffic_log(path, VirtualClock()) as log:
        log(f"0 {'x' * 1000}")
        with path.open("rb"), monkeypatch.context() as patch:
            if sys.platform != "win32":
                patch.setattr(os, "rename", refuse)
                patch.setattr(os, "replace", refuse)
            for number in range(1, count):
                log(f"{number} {'x' * 1000}")
        assert logged(path) == list(range(count))
        for number in range(count, 3 * count):
            log(f"{number} {'x' * 1000}")
    assert logged(path) == list(range(3 * count))[-len(logged(path)) :]
    assert 1000 < len(logged(path)) < 2000


def test_lines_wait_while_the_log_cannot_be_opened(tmp_path, monkeypatch):
    with traffic_log(tmp_path / "traffic.log", VirtualClock()) as log, monkeypatch.context() as patch:
        patch.setattr(Path, "open", refuse)
        log("0")
        log("1")
    assert logged(tmp_path / "traffic.log") == [0, 1]


def test_a_pipe_is_read_without_waiting():
    reading, writing = os.pipe()
    assert read_waiting(reading) == b""
    os.write(writing, b"..")
    os.close(writing)
    assert (read_waiting(reading), read_waiting(reading)) == (b"..", None)
    os.close(reading)


def test_the_online_analysis_keeps_no_thread_waiting_in_a_read(monkeypatch):
    """On Windows such a thread hangs the loading of numba's libraries."""
    from labrtn.pipeline.result_sets import online

    reading, writing = os.pipe()
    sent, early_reads, read = threading.Event(), [], os.read

    def send():
        sent.set()
        os.write(writing, b"\n")
        os.close(writing)

    def spy(descriptor, size):
        early_reads.append(descriptor == reading and not sent.is_set())
        return read(descriptor, size)

    with os.fdopen(reading) as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdin", pipe)
        patch.setattr(os, "read", spy)
        patch.setattr(os, "_exit", sys.exit)
        threading.Timer(0.3, send).start()
        with pytest.raises(SystemExit):
            online._watch_stdin(finishing := threading.Event())
    assert (finishing.is_set(), any(early_reads)) == (True, False)
