"""The online analysis, which analyzes each trace as soon as it is stored and fills the result set "online".

The runner starts it as a process of its own, `python -m labrtn.pipeline.result_sets.online RUN`, so that no
fault in the analysis can disturb the measurement. A line on its standard input asks it to analyze the
remaining traces and exit. If that input closes, the runner has died, and it exits at once.
"""

import os
import sys
import threading
import time
from dataclasses import asdict
from pathlib import Path

import numpy as np

from labrtn.analysis import analyze_recovery, analyze_rtn
from labrtn.core.pipes import read_waiting
from labrtn.pipeline.result_sets.writer import open_set
from labrtn.pipeline.trace.analyzer import TraceAnalyzer
from labrtn.store.reader import SampleReader
from labrtn.store.results import ONLINE

_POLL_PERIOD = 0.05  # seconds
_LOCK_TIMEOUT = 60.0  # seconds to wait for the online analysis of an earlier session to exit


def analyze_online(run: Path, finishing: threading.Event) -> None:
    """Analyze a run's traces as they appear, until `finishing` is set and none are left."""
    with open_set(run, ONLINE, timeout=_LOCK_TIMEOUT) as results:
        analyzer = TraceAnalyzer(SampleReader(run, results.journal.groups), **asdict(results.settings))
        while True:
            last_round = finishing.is_set()
            for job in results.new_jobs():
                results.add(analyzer.analyze(job))
            results.summarize()
            if last_round:
                return
            time.sleep(_POLL_PERIOD)


def _warm_up() -> None:
    """Compile or load the kernels now, so that the first trace does not wait for them."""
    times = np.arange(1, 2001)
    rtn = times // 100 % 2
    emission = np.where(times < 50, 2, 0)
    values = rtn + emission + np.random.default_rng(0).normal(0, 0.1, len(times))
    analyze_rtn(values, 1.0, quantity="vth")
    analyze_recovery(times, values, quantity="vth")


def _watch_stdin(finishing: threading.Event) -> None:
    """Set `finishing` when the runner writes a line, and exit the process when the input closes."""
    while (received := read_waiting(sys.stdin.fileno())) is not None:
        if received:
            finishing.set()
        time.sleep(_POLL_PERIOD)
    os._exit(0)  # a partly written result line is dropped when the set is next opened


if __name__ == "__main__":
    asked_to_finish = threading.Event()
    threading.Thread(target=_watch_stdin, args=(asked_to_finish,), daemon=True).start()
    _warm_up()
    analyze_online(Path(sys.argv[1]), asked_to_finish)
