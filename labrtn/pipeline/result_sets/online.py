"""The online analysis, as a process of its own: `python -m labrtn.pipeline.result_sets.online RUN`.

A line on its standard input asks it to catch up and exit. If the input just closes, the runner has died.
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

_POLL = 0.05
_PATIENCE = 60.0  # for the follower of an earlier runner to leave


def follow(run: Path, finishing: threading.Event) -> None:
    with open_set(run, ONLINE, timeout=_PATIENCE) as results:
        analyzer = TraceAnalyzer(SampleReader(run, results.journal.groups), **asdict(results.settings))
        while True:
            last_round = finishing.is_set()
            for job in results.new_jobs():
                results.add(analyzer.analyze(job))
            results.summarize()
            if last_round:
                return
            time.sleep(_POLL)


def _warm_up() -> None:
    """Compile or load the kernels now, so that the first trace does not wait for them."""
    ticks = np.arange(1, 2001)
    values = (ticks // 100 % 2) + (ticks < 50) * 2 + np.random.default_rng(0).normal(0, 0.1, len(ticks))
    analyze_rtn(values, 1.0, quantity="vth")
    analyze_recovery(ticks, values, quantity="vth")


def _obey(finishing: threading.Event) -> None:
    while (heard := read_waiting(sys.stdin.fileno())) is not None:
        if heard:
            finishing.set()
        time.sleep(_POLL)
    os._exit(0)  # result lines are safe against this


if __name__ == "__main__":
    asked_to_finish = threading.Event()
    threading.Thread(target=_obey, args=(asked_to_finish,), daemon=True).start()
    _warm_up()
    follow(Path(sys.argv[1]), asked_to_finish)
