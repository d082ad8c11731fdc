"""Does tasks in this process, on local workers or on a cluster. Results come back in the tasks' order."""

import os
import pickle
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, suppress
from itertools import chain
from typing import Any, Protocol

from labrtn.core.records import ResultLine
from labrtn.errors import InputError
from labrtn.pipeline.trace.analyzer import failure_line
from labrtn.pipeline.workers.tasks import Task, blas

# Starting a worker costs as much as analysing this many samples.
_SAMPLES_WORTH_WORKERS = 500_000
_SAMPLES_FOR_ANY_TRACE = 3000  # what even the shortest trace costs
_SLOWNESS = {"mcmc": 30}
_AHEAD = 300  # tasks for each worker: a slow trace takes as long as that many, and must leave no other idle
_MOST_SAMPLES_AHEAD = 20_000_000
_ATTEMPTS = 3
_ONE_THREAD = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class WorkerPool(Protocol):
    @property
    def size(self) -> int: ...

    def submit(self, task: Task) -> Callable[[], ResultLine]:
        """Returns the function that waits for the result."""

    def close(self) -> None: ...


class Executor:
    """`workers` local processes, or the Dask cluster at `scheduler`. By default, all cores when it pays."""

    def __init__(self, workers: int | None = None, scheduler: str | None = None) -> None:
        if workers is not None and scheduler is not None:
            raise InputError("give --workers or --scheduler, not both")
        if workers is not None and not (isinstance(workers, int) and workers >= 1):
            raise InputError(f"--workers must be a whole number from 1, not {workers!r}")
        self._workers, self._stack = workers, ExitStack()
        self._pool: WorkerPool | None = None
        if scheduler is not None:
            from labrtn.pipeline.workers.cluster import Cluster

            self._pool = self._stack.enter_context(closing(Cluster(scheduler)))

    def __enter__(self) -> "Executor":
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def results(self, tasks: Iterable[Task]) -> Generator[tuple[Task, ResultLine], None, None]:
        waiting = iter(tasks)
        if not self._pool:
            count, waiting = self._staff(waiting)
            if count > 1:
                self._pool = self._stack.enter_context(closing(_Local(count)))
        if self._pool:
            yield from _in_order(self._pool, waiting)
            return
        for task in waiting:
            with blas().limit(limits=1):
                line = task.perform()
            yield task, line

    def _staff(self, tasks: Iterator[Task]) -> tuple[int, Iterator[Task]]:
        """How many workers it pays to start, from a look at the first tasks."""
        if self._workers:
            return self._workers, tasks
        seen, work = deque[Task](), 0
        for task in tasks:
            seen.append(task)
            work += (task.size + _SAMPLES_FOR_ANY_TRACE) * _SLOWNESS.get(task.settings.method, 1)
            if work > _SAMPLES_WORTH_WORKERS and len(seen) > 2:
                return cores(), chain((seen.popleft() for _ in range(len(seen))), tasks)
        return 1, iter(seen)


def cores() -> int:
    """Those that this process may use."""
    affinity = getattr(os, "sched_getaffinity", None)
    return len(affinity(0)) if affinity else os.cpu_count() or 1


def _in_order(pool: WorkerPool, tasks: Iterator[Task]) -> Iterator[tuple[Task, ResultLine]]:
    """Only so many tasks are out at a time, so that memory stays flat."""
    out, samples = deque[tuple[Task, Callable[[], ResultLine]]](), 0
    for task in tasks:
        out.append((task, pool.submit(task)))
        samples += task.size
        while len(out) >= _AHEAD * pool.size or (samples > _MOST_SAMPLES_AHEAD and len(out) > pool.size):
            first, wait = out.popleft()
            samples -= first.size
            yield first, wait()
    for task, wait in out:
        yield task, wait()


class _Local:
    """Workers are started as they are needed, each by the thread that then talks to it.

    The standard library's process pool would run the user's main script again in each worker, and gives up
    for good when one of them dies.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self._threads = ThreadPoolExecutor(size, "labrtn-worker")
        self._processes: dict[int, subprocess.Popen[bytes]] = {}  # by thread
        self._lock, self._closed = threading.Lock(), False

    def submit(self, task: Task) -> Callable[[], ResultLine]:
        return self._threads.submit(self._delegate, task).result

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for process in self._processes.values():
                process.kill()
        self._threads.shutdown(cancel_futures=True)
        for thread in list(self._processes):
            self._bury(thread)

    def _delegate(self, task: Task) -> ResultLine:
        thread = threading.get_ident()
        for _ in range(_ATTEMPTS):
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
                ending = self._bury(thread) or str(error)
        if not ready:
            raise ChildProcessError(f"no worker process would start ({ending}); try --workers 1")
        cause = f"its worker died {_ATTEMPTS} times ({ending}), perhaps for lack of memory"
        return failure_line(task.job.trace, ChildProcessError(cause))

    def _start(self, thread: int) -> "subprocess.Popen[bytes]":
        deaf_to_ctrl_c: dict[str, Any] = {"start_new_session": True}
        if sys.platform == "win32":
            deaf_to_ctrl_c = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
        with self._lock:
            if self._closed:
                raise ChildProcessError("the work was called off")
            process = self._processes[thread] = subprocess.Popen(
                [sys.executable, "-P", "-c", "from labrtn.pipeline.workers.tasks import serve; serve()"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | dict.fromkeys(_ONE_THREAD, "1"),
                **deaf_to_ctrl_c,
            )
        assert process.stdout
        pickle.load(process.stdout)  # its word that it is ready
        return process

    def _bury(self, thread: int) -> str:
        with self._lock:
            process = self._processes.pop(thread, None)
        if process is None:
            return ""
        with suppress(OSError), process:  # closes its pipes, and waits
            process.kill()
        return f"exit code {process.wait()}"
