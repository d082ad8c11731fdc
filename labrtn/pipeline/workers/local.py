"""Runs analysis tasks in worker processes on this computer.

Each worker is a plain Python subprocess that reads pickled tasks from its standard input, and writes their
results to its standard output. One thread of the parent talks to each worker.

The pool is written by hand because the ready-made ones lack what a long analysis needs:

- If one worker dies, as on a trace too large for the memory, `concurrent.futures` and loky fail every
  pending task, and do not say which was the cause. Here only that task is tried again, and then marked as
  failed.
- If the parent is killed, loky's workers live on. The workers here exit when their input closes.
- The "spawn" start method of `multiprocessing`, which Windows needs, runs the user's main script again in
  each worker.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from labrtn.core.records import ResultLine
from labrtn.pipeline.trace.result_lines import failure_line
from labrtn.pipeline.workers.tasks import Task

_MAX_ATTEMPTS = 3  # for each task
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_READY = "ready"
_STDOUT, _STDERR = 1, 2  # file descriptors


class LocalPool:
    """Up to `size` worker processes. Each is started when a thread first needs it, or after it has died."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._threads = ThreadPoolExecutor(size, "labrtn-worker")
        self._processes: dict[int, subprocess.Popen[bytes]] = {}  # by thread
        self._lock = threading.Lock()
        self._closed = False

    def submit(self, task: Task) -> Callable[[], ResultLine]:
        """Start a task, and return a function that waits for its result."""
        return self._threads.submit(self._run_in_worker, task).result

    def close(self) -> None:
        """Kill the workers, and cancel the tasks that have not begun."""
        with self._lock:
            self._closed = True
            for process in self._processes.values():
                process.kill()
        self._threads.shutdown(cancel_futures=True)
        for thread in list(self._processes):
            self._reap(thread)

    def _run_in_worker(self, task: Task) -> ResultLine:
        """Send a task to this thread's worker and return its result. Replace the worker if it dies."""
        thread = threading.get_ident()
        for _ in range(_MAX_ATTEMPTS):
            ready = False
            try:
                process = self._processes.get(thread) or self._start(thread)
                assert process.stdin
                assert process.stdout
                ready = True
                pickle.dump(task, process.stdin)
                process.stdin.flush()
                line: ResultLine = pickle.load(process.stdout)
                return line
            except (EOFError, OSError, pickle.UnpicklingError) as error:
                cause_of_death = self._reap(thread) or str(error)
        if not ready:
            raise ChildProcessError(f"no worker process could be started ({cause_of_death}); try --workers 1")
        cause = f"its worker died {_MAX_ATTEMPTS} times ({cause_of_death}), perhaps for lack of memory"
        return failure_line(task.job.trace, ChildProcessError(cause))

    def _start(self, thread: int) -> "subprocess.Popen[bytes]":
        """Start a worker for this thread, and return it once it is ready."""
        # In a process group of its own, a worker does not receive the user's Ctrl-C.
        own_group: dict[str, Any] = {"start_new_session": True}
        if sys.platform == "win32":
            own_group = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
        with self._lock:
            if self._closed:
                raise ChildProcessError("the work was cancelled")
            # -P keeps the files in the user's current folder from being imported.
            process = self._processes[thread] = subprocess.Popen(
                [sys.executable, "-P", "-c", "from labrtn.pipeline.workers.local import serve; serve()"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | dict.fromkeys(_THREAD_VARIABLES, "1"),
                **own_group,
            )
        assert process.stdout
        pickle.load(process.stdout)  # wait until it says that it is ready
        return process

    def _reap(self, thread: int) -> str:
        """Kill a thread's worker if it has one, wait for it, and return its exit code in words."""
        with self._lock:
            process = self._processes.pop(thread, None)
        if process is None:
            return ""
        with suppress(OSError), process:  # closes its pipes, and waits
            process.kill()
        return f"exit code {process.wait()}"


def serve() -> None:
    """Run the worker loop: read pickled tasks from stdin and write their results to stdout until EOF."""
    with suppress(EOFError, OSError, pickle.UnpicklingError), os.fdopen(os.dup(_STDOUT), "wb") as replies:
        os.dup2(_STDERR, _STDOUT)  # anything that a library prints must not end up among the replies
        reply: object = _READY
        while True:
            pickle.dump(reply, replies)
            replies.flush()
            reply = pickle.load(sys.stdin.buffer).run()
